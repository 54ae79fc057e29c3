"""Compiling UFL with FFCx, whatever an earlier run has left in the cache.

FFCx claims a module by creating its C file, and any other process then waits for the result: in
vain if the first was killed. So lodocp's modules have a folder of their own, under a lock that
ends with its process. Whoever holds the lock knows that every unfinished module is abandoned.
"""

import fcntl
import functools
import os
import re
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path

from mpi4py import MPI

import dolfinx
import ufl

from lodocp.arrays import Reals
from lodocp.parallel import collective
from lodocp.progress import announce_compiling


def compile_form(form: ufl.Form, flags: Sequence[str] = ()) -> dolfinx.fem.Form:
    """Return `dolfinx.fem.form(form)`, safe from a damaged or unwritable cache. Collective.

    Args:
        form: The form.
        flags: For the C compiler, after those of DOLFINx's options.
    """
    comm, key = form.ufl_domain().ufl_cargo().comm, "cffi_extra_compile_args"
    extra = {key: [*dolfinx.jit.get_options()[key], *flags]} if flags else {}
    return _compile(comm, lambda options: dolfinx.fem.form(form, jit_options=options | extra))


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
                folder = stack.enter_context(_cache_folder())
                if not any(folder.glob("libffcx_*")):
                    announce_compiling()
        folder = comm.bcast(folder)
        try:
            return make({"cache_dir": folder})
        except (ImportError, OSError, RuntimeError) as error:
            with collective(comm):
                if comm.rank == 0:
                    _discard(folder, set(re.findall(r"libffcx_\w+", str(error))))
                    _discard(folder, _unfinished(folder))
        return make({"cache_dir": folder})


@contextmanager
def _cache_folder() -> Iterator[Path]:
    """Yield a folder in which only this process compiles and no module is unfinished."""
    with ExitStack() as stack:
        try:
            folder = dolfinx.jit.get_options()["cache_dir"] / "lodocp"
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            fcntl.flock(stack.enter_context((folder / "lock").open("a")), fcntl.LOCK_EX)
            _discard(folder, _unfinished(folder))
        except OSError:  # The cache is read-only, or on a file system without locks.
            folder = Path(_private_folder().name)
        yield folder


@functools.cache
def _private_folder() -> tempfile.TemporaryDirectory[str]:
    return tempfile.TemporaryDirectory(prefix="lodocp-", ignore_cleanup_errors=True)


def _unfinished(folder: Path) -> set[str]:
    """Return the modules that lack their source, their library or FFCx's mark of completion."""
    names = [name for name in os.listdir(folder) if name.startswith("libffcx_")]
    parts = [
        {name.partition(".")[0] for name in names if name.endswith(suffix)}
        for suffix in (".c", ".so", ".c.cached")
    ]
    return set.union(*parts) - set.intersection(*parts)


def _discard(folder: Path, modules: set[str]) -> None:
    for module in modules:
        for path in folder.glob(f"{module}.*"):
            path.unlink(missing_ok=True)
