"""Compiling UFL with FFCx, whatever an earlier run has left in the cache.

FFCx claims a module by creating its C file, and any other process then waits for the result: in
vain if the first was killed. And loading a library that was cut short ends the process. So lodocp's
modules have a folder of their own, under a lock, and each finished library gets a file with its
checksum. Whoever holds the lock discards every module that has no checksum, or a wrong one.
"""

import os
import re
import sysconfig
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path

from mpi4py import MPI

import dolfinx
import ufl

from lodocp.arrays import Reals
from lodocp.communicators import lasting_communicator
from lodocp.compilers.cache import checksum, locked_folder, private_folder, run_compiler
from lodocp.parallel import collective
from lodocp.progress import announce_compiling

# Interpreters that share a home name their libraries differently, so each has its own folder.
_FOLDER = f"forms-{sysconfig.get_config_var('SOABI')}"
# The modules of each folder that this process has found to be whole. Each is read only once.
_checked: dict[Path, set[str]] = {}


def compile_form(form: ufl.Form, flags: Sequence[str] = ()) -> dolfinx.fem.Form:
    """Return `dolfinx.fem.form(form)`, safe from a damaged or unwritable cache. Collective.

    Args:
        form: The form.
        flags: For the C compiler, after those of DOLFINx's options.
    """
    comm = lasting_communicator(form.ufl_domain().ufl_cargo().comm)
    key = "cffi_extra_compile_args"
    extra = {key: [*dolfinx.jit.get_options()[key], *flags]} if flags else {}
    return _compile(
        comm, lambda options: dolfinx.fem.form(form, jit_options=options | extra, jit_comm=comm)
    )


def compile_expression(
    expression: ufl.core.expr.Expr, points: Reals, comm: MPI.Comm
) -> dolfinx.fem.Expression:
    """Compile an expression at `(points, dimension)` reference points. Collective."""
    return _compile(
        comm, lambda options: dolfinx.fem.Expression(expression, points, comm, jit_options=options)
    )


def _compile[Compiled](comm: MPI.Comm, make: Callable[[dict[str, Path]], Compiled]) -> Compiled:
    """Call `make` with DOLFINx's JIT options, and again if a cached module does not load."""
    comm.barrier()  # A rank that is late may need the lock for a form of its own.
    with ExitStack() as stack:
        folder = None
        with collective(comm):
            if comm.rank == 0:
                folder = stack.enter_context(locked_folder(_FOLDER))
                _discard_damaged(folder)
                if not _checked[folder]:
                    announce_compiling()
                stack.callback(_record_checksums, folder)
        folder = comm.bcast(folder)
        try:
            return make({"cache_dir": folder})
        except Exception as error:
            with collective(comm):
                if comm.rank == 0:
                    _require_compiler()
                    _checked[folder] -= set(re.findall(r"libffcx_\w+", str(error)))
                    _discard(folder, _modules(folder) - _checked[folder])
        return make({"cache_dir": folder})


def _require_compiler() -> None:
    """Say what to install, if the compiler cannot compile a Python extension."""
    source = private_folder() / "empty.c"
    source.write_text("#include <Python.h>\n")
    headers = {sysconfig.get_path(name) for name in ("include", "platinclude")}
    run_compiler(["-fsyntax-only", *(f"-I{path}" for path in headers), str(source)], "a form")


def _modules(folder: Path) -> set[str]:
    return {name.partition(".")[0] for name in os.listdir(folder) if name.startswith("libffcx_")}


def _checksum_of(module: Path) -> str:
    """Return the checksum of a module's library.

    Raises:
        OSError: If the module lacks its source, its library or FFCx's mark of completion.
    """
    module.with_suffix(".c").stat()
    module.with_suffix(".c.cached").stat()
    return checksum(module.with_suffix(sysconfig.get_config_var("EXT_SUFFIX")).read_bytes())


def _discard_damaged(folder: Path) -> None:
    """Remove the modules that are unfinished, or whose libraries have changed since."""
    modules = _modules(folder)
    _checked[folder] = whole = _checked.get(folder, set()) & modules
    for name in modules - whole:
        with suppress(OSError):
            if _checksum_of(folder / name).encode() == (folder / f"{name}.sum").read_bytes():
                whole.add(name)
    _discard(folder, modules - whole)


def _record_checksums(folder: Path) -> None:
    """Give a checksum to each module that has just been compiled."""
    for name in _modules(folder) - _checked[folder]:
        with suppress(OSError):  # The module is then discarded by the next call.
            (folder / f"{name}.sum").write_text(_checksum_of(folder / name))


def _discard(folder: Path, modules: set[str]) -> None:
    for module in modules:
        for path in folder.glob(f"{module}.*"):
            path.unlink(missing_ok=True)
