"""What a build will take in memory."""

from lodocp.meshes.tiles import TILE_WIDTH
from lodocp.multiscale.condensation import condensed_sizes
from lodocp.problem.fine import FineProblem


def kernel_bytes(data: FineProblem, coupled: bool, paper: bool) -> float:
    """Estimate the bytes, on all ranks, of the condensation, its sweeps and the patch inverses."""
    lattice, coarse = data.hierarchy.lattice, data.hierarchy.coarse
    kept, moments = condensed_sizes(data, paper)
    size, interior = kept + moments, lattice.size - kept
    band = interior ** (1 - 1 / lattice.dimension)
    around = coarse.cells.size / len(coarse.points)
    # The cells around a vertex share half of their boundary, and the rest is not in the patch.
    patch = around * (size - 0.75 * lattice.boundary_size)
    sweeps = interior * (band + moments) + len(lattice.columns) / 2 + 5 * lattice.size
    cell = interior * (size + band) + (1 + coupled) * size**2 + sweeps
    return 8 * (len(coarse.cells) * cell + len(coarse.points) * patch**2)


def basis_bytes(data: FineProblem, coupled: bool, paper: bool, layers: int) -> float:
    """Estimate the bytes, on all ranks, of the basis and the coarse matrix."""
    lattice, coarse = data.hierarchy.lattice, data.hierarchy.coarse
    dimension, functions = lattice.dimension, len(data.boundary.free_vertices)
    across = functions ** (1 / dimension)

    def within(reach: float) -> float:
        """Return the mean number of vertices within a distance, the boundary allowed for."""
        return (across * (1 - max(0.0, 1 - reach / across) ** 2)) ** dimension

    reach = layers + (2 if paper else (TILE_WIDTH[dimension] + 1) / 2)
    height = lattice.size if paper else sum(condensed_sizes(data, paper))
    details = len(coarse.cells) * height * within(reach)
    # Pieces and their sum coexist for a while, as do several copies of the matrix.
    return 8 * (1 + coupled) * (details + 4 * functions * within(2 * reach))
