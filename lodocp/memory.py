"""Refusing work that cannot fit, before the memory is taken."""

import ctypes
import logging
import math
import resource
from contextlib import suppress
from pathlib import Path

from mpi4py import MPI

import psutil

from lodocp.control_groups import THIS_PROCESS, control_groups
from lodocp.errors import TooLargeError
from lodocp.parallel import collective

logger = logging.getLogger("lodocp")

# By the type of a control group's file system: the file with its limit, and the entries of its
# memory.stat that count what the kernel cannot reclaim.
_CGROUP_FILES = {
    "cgroup2": ("memory.max", ("anon", "shmem")),
    "cgroup": ("memory.limit_in_bytes", ("total_rss", "total_shmem")),
}
_INHERITED = "hierarchical_memory_limit"
# Below this many bytes, freed memory is better kept: taking it again costs time.
_LARGE_PROCESS = 1e9
# A batch of fewer bytes is not checked, since reading the free memory takes a millisecond.
_SMALL_BATCH = 5e7
# DOLFINx, PETSc, PyAMG and the compiled loops count a rank's entries in 32-bit integers.
MOST_ENTRIES = 2**31 - 1


def available_memory(process: Path = THIS_PROCESS) -> float:
    """Return the bytes left on this machine, or in the container's or the job's share of it.

    Args:
        process: The folder in which Linux describes the process.
    """
    available = float(psutil.virtual_memory().available)
    with suppress(OSError, ValueError):  # Without control groups, the machine's figure stands.
        for kind, group in control_groups("memory", process):
            limit, entries = _CGROUP_FILES[kind]
            with suppress(OSError, ValueError):  # This group sets no limit.
                used = dict(map(str.split, (group / "memory.stat").read_text().splitlines()))
                # Version 1 also tells the limit of ancestors that a container cannot see.
                most = min(int((group / limit).read_text()), float(used.get(_INHERITED, "inf")))
                available = min(available, most - sum(int(used.get(e, 0)) for e in entries))
    return max(available, 0)


def _within_ulimits() -> float:
    """Return the bytes that `ulimit -v` and `ulimit -d` leave to this process."""
    used = psutil.Process().memory_info()
    pairs = ((resource.RLIMIT_AS, used.vms), (resource.RLIMIT_DATA, getattr(used, "data", 0)))
    limits = ((resource.getrlimit(kind)[0], taken) for kind, taken in pairs)
    return min(
        (max(n - taken, 0) for n, taken in limits if n != resource.RLIM_INFINITY), default=math.inf
    )


def release_freed_memory() -> None:
    """Hand back what glibc keeps of many small arrays that are gone, once the process is large."""
    if psutil.Process().memory_info().rss > _LARGE_PROCESS:
        with suppress(OSError, AttributeError):  # Other C libraries have no such function.
            ctypes.CDLL(None).malloc_trim(0)


def memory_at_hand(comm: MPI.Comm) -> float:
    """Return the bytes that all ranks together can take, if each takes as many. Collective."""
    hosts = comm.allgather(MPI.Get_processor_name())
    share = min(available_memory() / hosts.count(hosts[comm.rank]), _within_ulimits())
    return comm.size * comm.allreduce(share, MPI.MIN)


def require_memory(comm: MPI.Comm, total: float, what: str, remedy: str) -> None:
    """Refuse to go on if some more memory is not free on every machine. Collective.

    Args:
        comm: The ranks, which are taken to share the work evenly.
        total: The bytes, on all of them together.
        what: The work, as the subject of the message.
        remedy: What the user can do instead.

    Raises:
        MemoryError: On every rank, with the bytes that are needed and those that are free.
    """
    hosts = comm.allgather(MPI.Get_processor_name())
    neighbours = hosts.count(hosts[comm.rank])
    needed = total * neighbours / comm.size
    logger.debug("%s needs about %.3g GB more on this machine", what, needed / 1e9)
    with collective(comm):
        if needed > (available := min(available_memory(), neighbours * _within_ulimits())):
            raise TooLargeError(
                f"{what} needs about {needed / 1e9:.3g} GB on one machine, which has "
                f"{available / 1e9:.3g} GB free. {remedy}, or spread the ranks over more machines."
            )


def require_batch_memory(comm: MPI.Comm, total: float, count: int) -> None:
    """Refuse a batch of `count` targets that needs `total` more bytes than are free. Collective."""
    if total > _SMALL_BATCH:
        remedy = "Solve fewer targets at a time and keep only what you need of each batch"
        require_memory(comm, total, f"A batch of {count:,} targets", remedy)


def require_countable(comm: MPI.Comm, entries: int, what: str) -> None:
    """Refuse a matrix or a table that 32-bit integers cannot index. Collective.

    Args:
        comm: The ranks.
        entries: This rank's entries.
        what: The matrix or the table, as the subject of the message.

    Raises:
        MemoryError: On every rank, with a number of ranks that would do.
    """
    most = comm.allreduce(entries, MPI.MAX)
    if most > MOST_ENTRIES:
        raise TooLargeError(
            f"{what} would have {most:,} entries on one rank, but indices have 32 bits and end at "
            f"{MOST_ENTRIES:,}. Run on at least {comm.size * most // MOST_ENTRIES + 1} ranks, or "
            "use a coarser mesh."
        )
