"""What a build will take in memory, in bytes on all ranks together."""

from typing import NamedTuple

import numpy as np

from lodocp.arrays import Indices, Reals
from lodocp.linalg.coarse_solver import coarse_solver_bytes
from lodocp.memory import require_memory
from lodocp.meshes.coarse import CoarseMesh
from lodocp.multiscale.correctors import Tile
from lodocp.multiscale.keys import Keys
from lodocp.problem.fine import FineProblem

_REMEDY = "Lower the refinement, use method='condensed' with fewer layers and coupled=False"


def require_build_memory(fine: FineProblem, needed: float) -> None:
    """Refuse to go on if a build needs more than is free. Collective."""
    require_memory(fine.comm, needed, "This build", _REMEDY)


def interior_entries(fine: FineProblem) -> float:
    """Return the number of entries in the factors of all cells' interiors."""
    lattice = fine.hierarchy.lattice
    interior = lattice.size - lattice.boundary_size
    couplings = len(lattice.rows) * (1 - lattice.boundary_size / lattice.size)
    return len(fine.hierarchy.coarse.cells) * (interior ** (2 - 1 / lattice.dimension) + couplings)


def patch_entries(keys: Keys) -> float:
    """Return the number of entries in the matrices of all patches, from a sample of them."""
    coarse, squares = keys.coarse, []
    for vertex in _sample(len(coarse.points), 48):
        cells = coarse.stars[vertex]
        inside = keys.of(cells)[keys.around[(coarse.cells[cells] == vertex).argmax(axis=1)]]
        squares.append(len(np.unique(inside[inside >= 0])) ** 2)
    return len(coarse.points) * float(np.mean(squares))


class BasisBytes(NamedTuple):
    """The memory of a basis, in the order in which it is taken.

    Attributes:
        parts: What the tiles compute, which is freed as it is summed.
        details: The sum.
        matrix: The coarse matrix.
        solver: Its solver.
    """

    parts: float
    details: float
    matrix: float
    solver: float


def basis_bytes(
    fine: FineProblem, functions: int, own: int, reach: float, dtype: np.dtype
) -> BasisBytes:
    """Estimate the memory of a basis.

    Args:
        fine: The problem.
        functions: The number of its functions.
        own: The details of a cell beside those of its boundary.
        reach: How many layers of cells a function covers.
        dtype: The type of the details.
    """
    hierarchy, coarse = fine.hierarchy, fine.hierarchy.coarse
    interior = hierarchy.lattice.size - hierarchy.lattice.boundary_size
    rows = hierarchy.space.dofmap.index_map.size_global + len(coarse.cells) * (own - interior)
    alive, met = functions * _shares_within(coarse, [reach, 2 * reach - 1])
    details, entries = dtype.itemsize * rows * alive, functions * met
    solver = coarse_solver_bytes(functions, entries, hierarchy.dimension)
    return BasisBytes(1.25**hierarchy.dimension * details, details, 20 * entries, solver)


def _shares_within(coarse: CoarseMesh, distances: list[float]) -> Reals:
    """Return the mean share of all cells that lie within each of some numbers of layers of one."""
    counts = []
    for cell in _sample(len(coarse.cells), 12):
        tile = Tile(np.array([cell]), np.empty(0, int), int(max(distances)) + 1)
        sizes = [len(cells) for cells in tile.surroundings(coarse)]
        counts.append(np.interp(distances, range(len(sizes)), sizes))
    return np.mean(counts, axis=0) / len(coarse.cells)


def _sample(count: int, size: int) -> Indices:
    """Return numbers below `count` that are spread evenly, and in step with no grid."""
    return (np.arange(1, size + 1) * (5**0.5 - 1) / 2 % 1 * count).astype(int)
