"""What a build will take in memory."""

import numpy as np

from lodocp.memory import require_memory
from lodocp.multiscale.coordinates import Coordinates
from lodocp.problem.fine import FineProblem

REMEDY = "Lower the refinement, use method='condensed' with fewer layers and coupled=False"


def cell_bytes(fine: FineProblem, size: int, dtype: np.dtype) -> float:
    """Estimate the bytes, on all ranks, of cells condensed to `size` coordinates and of patches."""
    lattice, coarse = fine.hierarchy.lattice, fine.hierarchy.coarse
    interior = lattice.size - lattice.boundary_size
    plane = interior ** (1 - 1 / lattice.dimension)
    around = coarse.cells.size / len(coarse.points)
    # The cells around a vertex share half of their boundary, and the rest is not in the patch.
    patch = around * (size - 0.75 * lattice.boundary_size)
    cell = 8 * interior * (size + plane) + dtype.itemsize * size**2
    return len(coarse.cells) * cell + 8 * len(coarse.points) * patch**2


def require_basis_memory(coordinates: Coordinates, places: int, height: int, reach: float) -> None:
    """Refuse to go on if the basis and the coarse matrix cannot fit. Collective.

    Args:
        coordinates: Those of the basis.
        places: The number of points at which its functions sit.
        height: The details of a cell.
        reach: How many cells far a function reaches from its point.
    """
    fine, functions = coordinates.operator.fine, coordinates.functions
    dimension = fine.hierarchy.dimension
    across = places ** (1 / dimension)

    def within(distance: float) -> float:
        """Return the mean number of functions within a distance, the boundary allowed for."""
        return functions * (1 - max(0.0, 1 - distance / across) ** 2) ** dimension

    details = len(fine.hierarchy.coarse.cells) * height * within(reach)
    # The parts and their sum coexist for a while, as do several copies of the matrix.
    needed = coordinates.operator.dtype.itemsize * (details + 4 * functions * within(2 * reach))
    require_memory(fine.comm, needed, "This build", REMEDY)
