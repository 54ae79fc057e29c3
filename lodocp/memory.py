"""Refusing work that cannot fit, before the memory is taken."""

from pathlib import Path

from mpi4py import MPI

import psutil

from lodocp.parallel import collective


def available_memory() -> float:
    """Return the bytes left on this machine, or in the container's or the job's share of it."""
    available = float(psutil.virtual_memory().available)
    root = Path("/sys/fs/cgroup")
    try:
        own = root / Path("/proc/self/cgroup").read_text().split("0::/")[-1].strip()
        for group in (own, *own.parents):
            if (group / "memory.max").exists() and (
                limit := (group / "memory.max").read_text()
            ) != "max\n":
                statistics = (group / "memory.stat").read_text().split()
                available = min(
                    available, int(limit) - int(statistics[statistics.index("anon") + 1])
                )
    except (OSError, ValueError):
        pass  # No control groups here: the machine's figure stands.
    return available


def require_memory(comm: MPI.Comm, total: float, what: str, remedy: str) -> None:
    """Refuse to go on if `total` more bytes, shared evenly, exceed some machine. Collective."""
    hosts = comm.allgather(MPI.Get_processor_name())
    needed = total * hosts.count(hosts[comm.rank]) / comm.size
    with collective(comm):
        if needed > (available := available_memory()):
            raise MemoryError(
                f"{what} needs about {needed / 1e9:.3g} GB on one machine, which has "
                f"{available / 1e9:.3g} GB free. {remedy}, or spread the ranks over more machines."
            )
