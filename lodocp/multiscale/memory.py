"""Refusing a build that cannot fit, before the memory is taken."""

from pathlib import Path

from mpi4py import MPI

import numpy as np
import psutil

from lodocp.meshes.tiles import TILE_WIDTH
from lodocp.multiscale.condensation import condensed_sizes
from lodocp.parallel import collective
from lodocp.problem.discrete import Discrete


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


def cell_bytes(data: Discrete, coupled: bool, paper: bool) -> float:
    """Estimate the bytes, for one coarse cell, of the condensation and the patch inverses."""
    lattice, coarse = data.hierarchy.lattice, data.hierarchy.coarse
    kept, moments = condensed_sizes(data, paper)
    size, interior = kept + moments, lattice.size - kept
    band = interior ** (1 - 1 / lattice.dimension)
    around = coarse.cells.size / len(coarse.points)
    # The cells around a vertex share half of their boundary, and the rest is not in the patch.
    patch = around * (size - 0.75 * lattice.boundary_size)
    patches = len(coarse.points) / len(coarse.cells)
    return 8 * (interior * (size + band) + (1 + coupled) * size**2 + patches * patch**2)


def basis_bytes(data: Discrete, coupled: bool, paper: bool, layers: int) -> float:
    """Estimate the bytes, for one coarse cell, of the basis and the coarse matrix."""
    lattice, coarse = data.hierarchy.lattice, data.hierarchy.coarse
    dimension, functions = lattice.dimension, len(data.boundary.free_vertices)
    across = functions ** (1 / dimension)

    def within(reach: float) -> float:
        """Return the mean number of vertices within a distance, the boundary allowed for."""
        return (across * (1 - max(0.0, 1 - reach / across) ** 2)) ** dimension

    reach = layers + (2 if paper else (TILE_WIDTH[dimension] + 1) / 2)
    height = lattice.size if paper else sum(condensed_sizes(data, paper))
    matrix = within(2 * reach) * functions / len(coarse.cells)
    return 8 * (1 + coupled) * (1.2 * height * within(reach) + 8 * matrix)


def require_memory(data: Discrete, per_cell: float, remedy: str) -> None:
    """Refuse to go on if the ranks on some machine cannot have this much more. Collective."""
    name, needed = MPI.Get_processor_name(), per_cell * len(data.hierarchy.coarse.owned)
    needed = np.sum(
        [amount for host, amount in data.comm.allgather((name, needed)) if host == name]
    )
    with collective(data.comm):
        if needed > (available := available_memory()):
            raise MemoryError(
                f"This build needs about {needed / 1e9:.3g} GB on one machine, which has "
                f"{available / 1e9:.3g} GB free. {remedy}, or spread the ranks over more machines."
            )
