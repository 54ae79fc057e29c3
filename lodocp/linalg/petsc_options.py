"""lodocp's entries in PETSc's options database: each one works, is refused, or draws a warning."""

import atexit
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager

from mpi4py import MPI

from petsc4py import PETSc

from lodocp.errors import warn_user

PREFIX = "lodocp_"
# What follows the prefix for each solver but that of the correctors.
_SOLVERS = ("coarse_", "direct_", "kernel_", "projection_", "spectrum_")
_OWN_PC = "the method rests on its own preconditioner"
# Options that have one possible value, or none, and why.
_FIXED_ITERATIVE = {
    "pc_type": ("python", _OWN_PC),
    "pc_python_type": (None, _OWN_PC),
    "ksp_pc_side": ("left", "the stopping tests need the preconditioned residual"),
    "ksp_convergence_test": ("default", "lodocp has its own tests; see ksp_rtol and ksp_max_it"),
    "ksp_initial_guess_nonzero": (None, "lodocp chooses the first iterate"),
    "ksp_diagonal_scale": (None, "the operator is not assembled"),
}
_FIXED_DIRECT = {
    "pc_type": (None, "lodocp chooses between LU and Cholesky by the matrix"),
    "pc_factor_mat_solver_type": ("mumps", "this solver is MUMPS"),
}
_NOT_NEGATIVE = ("ksp_rtol", "ksp_atol", "ksp_divtol", "ksp_max_it", "ksp_min_it")
_reported: set[str] = set()


def split_command_line(words: Sequence[str]) -> tuple[dict[str, str | None], list[str]]:
    """Return the options that start with -lodocp_, with their values, and all other words."""
    options: dict[str, str | None] = {}
    others = []
    name = None
    for word in words:
        if word.startswith(f"-{PREFIX}"):
            name = word
            options[word] = None
            continue
        if name is None or re.match(r"-(?![\d.]|inf)", word):
            others.append(word)
        else:
            options[name] = word
        name = None
    return options, others


def adopt_command_line(words: Sequence[str]) -> None:
    """Hand a script's -lodocp_ options to PETSc, and report at exit any that nothing read."""
    for name, value in split_command_line(words)[0].items():
        PETSc.Options().setValue(name, value)
    atexit.register(_warn_at_exit)


def _warn_at_exit() -> None:
    if not (PETSc.Sys.isFinalized() or MPI.Is_finalized() or MPI.COMM_WORLD.rank > 0):
        _report(_unread(name for name in _entries() if name.startswith(PREFIX)) - _reported)


def _entries() -> dict[str, str]:
    """Return the whole database. Unlike a look-up by name, this marks nothing as read."""
    return {name.lower(): value or "" for name, value in PETSc.Options().getAll().items()}


def given_options(prefix: str) -> dict[str, str]:
    """Return the options that are set for one solver, by their names after its prefix."""
    others = tuple(PREFIX + solver for solver in _SOLVERS if PREFIX + solver != prefix)
    return {
        name.removeprefix(prefix): value
        for name, value in _entries().items()
        if name.startswith(prefix) and not name.startswith(others)
    }


def fixed_steps() -> int | None:
    """Return the steps of every corrector, if `ksp_norm_type none` and `ksp_max_it` fix them."""
    given = given_options(PREFIX)
    limit = given.get("ksp_max_it", "")
    return int(limit) if given.get("ksp_norm_type") == "none" and limit.isdigit() else None


def check_options() -> None:
    """Refuse, by name, the options that lodocp's solvers cannot follow.

    Raises:
        ValueError: For the first such option in PETSc's database, with the reason.
    """
    for full, value in _entries().items():
        if not full.startswith(PREFIX):
            continue
        solver = next((s for s in _SOLVERS if full.startswith(PREFIX + s)), "")
        name = full.removeprefix(PREFIX + solver)
        fixed = _FIXED_DIRECT if solver == "direct_" else _FIXED_ITERATIVE
        allowed, reason = fixed.get(name, (value.lower(), ""))
        if name in _NOT_NEGATIVE and value.startswith("-"):
            allowed = None
            reason = "it cannot be negative"
        if value.lower() != allowed:
            option = f"-{full} {value}".strip()
            raise ValueError(f"The PETSc option {option} is refused: {reason}. Leave it out.")


@contextmanager
def temporary_options(prefix: str, options: Mapping[str, object]) -> Iterator[None]:
    """Put options into PETSc's database for the block, unless the command line has set them.

    Raises:
        ValueError: If any of lodocp's options, from either source, cannot be followed.
    """
    database = PETSc.Options(prefix)
    present = _entries()
    names = {str(name).lstrip("-").removeprefix(prefix): value for name, value in options.items()}
    added = [name for name in names if f"{prefix}{name}".lower() not in present]
    try:
        for name in added:
            database[name] = names[name]
        check_options()
        yield
    finally:
        for name in added:
            del database[name]


def mark_read(name: str) -> None:
    """Record that lodocp itself has acted on an option, which PETSc does by looking it up."""
    PETSc.Options().getString(name)


def warn_unread(comm: MPI.Comm, prefix: str = PREFIX) -> None:
    """Warn of the options for one solver that no rank has read. Collective."""
    mine = _unread(prefix + name for name in given_options(prefix))
    _report(set.intersection(*comm.allgather(mine)))


def _unread(names: Iterable[str]) -> set[str]:
    database = PETSc.Options()  # With a prefix of its own, `used` would not find the names.
    return {name for name in names if not database.used(name)}


def _report(names: set[str]) -> None:
    if names:
        _reported.update(names)
        warn_user(
            f"Nothing read the PETSc options -{', -'.join(sorted(names))}. Check their spelling, "
            "and that the solver with this prefix runs."
        )
