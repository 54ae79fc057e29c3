"""What a build will take in memory, in bytes on all ranks together."""

from typing import NamedTuple

import numpy as np

from lodocp.arrays import Indices, Reals
from lodocp.linalg.coarse_solver import coarse_solver_bytes
from lodocp.memory import require_memory
from lodocp.meshes.cell_graph import CellGraph
from lodocp.meshes.tiles import TILE_WIDTH
from lodocp.multiscale.lod.correctors import Tile
from lodocp.problem.fine import FineProblem
from lodocp.substructure.decomposition import CellKeys, Decomposition
from lodocp.systems.system import System

# For each fine node, the vectors of the sample solutions that a compressed space is compressed to.
_SAMPLE_BYTES = 750


def require_build_memory(fine: FineProblem, needed: float, layers: int = 1) -> None:
    """Refuse to go on if a build needs more memory than is free. Collective.

    Args:
        fine: The problem.
        needed: The bytes, on all ranks together.
        layers: The layers of the windows. If there are several, the message suggests fewer.
    """
    remedy = "Use FineSolver(problem, rtol=0.01) or --solver fine, which builds no space"
    remedy += f", or layers={min(layers - 1, 2)}" * (layers > 1)
    require_memory(fine.comm, needed, "This build", f"{remedy}, or fewer fine cells")


def interior_sizes(decomposition: Decomposition) -> tuple[float, float]:
    """Return the number of interior nodes, and of entries in the interiors' factors. Collective."""
    sums = np.zeros(2)
    for group in decomposition.alike(decomposition.positions):
        shape = decomposition.shape(group[0])
        planes = np.diff(shape.planes)
        couplings = len(shape.columns) * planes.sum() / shape.size
        sums += len(group) * np.array([planes.sum(), planes @ planes + couplings])
    nodes, entries = decomposition.graph.comm.allreduce(sums)
    return float(nodes), float(entries)


def patch_entries(keys: CellKeys) -> float:
    """Return the number of entries in the matrices of all patches, from a sample of them."""
    graph = keys.graph
    squares = []
    for vertex in _sample(len(graph.points), 48):
        inside = keys.in_patches(graph.stars[vertex], np.full(len(graph.stars[vertex]), vertex))
        squares.append(len(np.unique(inside[inside >= 0])) ** 2)
    return len(graph.points) * float(np.mean(squares))


class BasisBytes(NamedTuple):
    """The memory of a basis, in the order in which it is taken.

    Attributes:
        summands: What the tiles compute, which is freed as it is summed.
        details: The sum.
        matrix: The coarse matrix.
        solver: The solver of the coarse matrix.
    """

    summands: float
    details: float
    matrix: float
    solver: float


def basis_bytes(
    decomposition: Decomposition, functions: int, own: int, reach: float, dtype: np.dtype
) -> BasisBytes:
    """Estimate the memory of a basis. Collective.

    Args:
        decomposition: The cells.
        functions: The number of the basis functions.
        own: The details of a cell that are not on the cell's boundary.
        reach: How many layers of cells a function covers.
        dtype: The type of the details.
    """
    hierarchy = decomposition.hierarchy
    graph = decomposition.graph
    rows = hierarchy.node_count - interior_sizes(decomposition)[0] + graph.count * own
    alive, met = functions * _shares_within(graph, [reach, 2 * reach - 1])
    details = dtype.itemsize * rows * alive
    entries = functions * met
    solver = coarse_solver_bytes(functions, entries, hierarchy.dimension)
    return BasisBytes(1.25**hierarchy.dimension * details, details, 20 * entries, solver)


def _shares_within(graph: CellGraph, distances: list[float]) -> Reals:
    """Return the mean share of all cells that lie within each of some numbers of layers of one."""
    counts = []
    for cell in _sample(graph.count, 12):
        tile = Tile(np.array([cell]), np.empty(0, int), int(max(distances)) + 1)
        sizes = [len(cells) for cells in tile.surroundings(graph)]
        counts.append(np.interp(distances, range(len(sizes)), sizes))
    return np.mean(counts, axis=0) / graph.count


def _sample(count: int, size: int) -> Indices:
    """Return numbers below `count` that are spread evenly, and in step with no grid."""
    return (np.arange(1, size + 1) * (5**0.5 - 1) / 2 % 1 * count).astype(int)


class Footprint:
    """The bytes that a build on condensed cells takes, on all ranks together. Collective.

    The size of the basis is known only once the cells have been condensed and have shown their
    eigenfunctions, so the two stages are apart.
    """

    def __init__(self, operator: System, decomposition: Decomposition) -> None:
        self._fine = operator.fine
        self._operator = operator
        self._cells = decomposition
        self._interiors = interior_sizes(decomposition)[1]
        self._patches = patch_entries(decomposition.keys)
        self._schur = float(decomposition.widths @ decomposition.widths)

    def cells(self) -> float:
        """Return the bytes of the condensed cells."""
        return self._operator.dtype.itemsize * (self._interiors + self._schur)

    def rest(self, functions: int, layers: int, dtype: np.dtype) -> float:
        """Return the peak bytes of a whole space's build, beside its condensed cells.

        Args:
            functions: The number of basis functions.
            layers: The layers of the correctors' windows.
            dtype: The type of the correctors.
        """
        correcting, basis = self._stages(functions, layers, dtype)
        return max(correcting, basis.details + basis.matrix + basis.solver)

    def compressed(self, functions: int, layers: int) -> float:
        """Return the peak of a compressed build, which frees the cells before it factors."""
        correcting, basis = self._stages(functions, layers, np.dtype(float))
        nodes = self._fine.hierarchy.node_count
        compressing = basis.details + basis.matrix + _SAMPLE_BYTES * nodes
        return max(self.cells() + max(correcting, compressing), basis.matrix + basis.solver)

    def _stages(self, functions: int, layers: int, dtype: np.dtype) -> tuple[float, BasisBytes]:
        """Return the bytes that the correctors take at the peak, and the bytes of the basis."""
        reach = layers + (TILE_WIDTH[self._fine.hierarchy.dimension] + 1) / 2
        basis = basis_bytes(self._cells, functions, 0, reach, dtype)
        forms = self._schur * (24 if dtype.kind == "c" else 8)
        # Forms and patches are kept only along the front between the tiles done and the others.
        across = self._cells.graph.count ** (1 / self._fine.hierarchy.dimension)
        front = min(0.6, 2 * reach / across) * (forms + 8 * self._patches)
        return front + basis.summands, basis
