"""Signs of life during long waits, from one rank. Bars show in a terminal or a notebook only."""

import functools
import importlib
import logging
import os
import sys
from collections.abc import Iterator, Sequence

from mpi4py import MPI

import psutil
import tqdm

_LAUNCHERS = ("mpirun", "mpiexec", "hydra", "orte", "prte")
# Seconds before the bar appears, so that quick builds stay silent.
DELAY = 1.5


def _is_watched() -> bool:
    """Return whether standard error ends up in front of a person."""
    return "ipykernel" in sys.modules or sys.stderr.isatty() or _launcher_has_terminal()


@functools.cache
def _launcher_has_terminal() -> bool:
    """Return whether the MPI launcher, which hands its ranks pipes, writes to a terminal."""
    try:
        launcher = None
        for parent in psutil.Process().parents():
            if not parent.name().startswith(_LAUNCHERS):
                break
            launcher = parent.pid
        terminals = ("/dev/pts/", "/dev/tty")
        return launcher is not None and os.readlink(f"/proc/{launcher}/fd/2").startswith(terminals)
    except (OSError, psutil.Error):
        return False


def progress_bar(comm: MPI.Comm, total: int | None, description: str) -> tqdm.tqdm:
    """Return a tqdm bar, for use in `with`, that is disabled where nobody would see it.

    Args:
        comm: The ranks, of which only the first shows it.
        total: The items of work; None if that is not known.
        description: The name of the stage.
    """
    # Without ipywidgets, importing tqdm.auto in a notebook prints a warning.
    module = importlib.import_module("tqdm.auto") if "ipywidgets" in sys.modules else tqdm
    hidden = comm.rank > 0 or not _is_watched()
    return module.tqdm(total=total, desc=description, disable=hidden, delay=DELAY, leave=False)


def shown[T](comm: MPI.Comm, items: Sequence[T], description: str) -> Iterator[T]:
    """Yield this rank's items of work, under a bar on which the first rank's stand for all."""
    with progress_bar(comm, len(items), description) as bar:
        for item in items:
            yield item
            bar.update()


@functools.cache
def announce_compiling() -> None:
    """Say, once in a process, that a wait for the compilers begins; by default on stderr."""
    if MPI.COMM_WORLD.rank == 0:
        logging.getLogger("lodocp").warning(
            "lodocp: compiling its loops, which later runs reuse. That takes a few seconds."
        )
