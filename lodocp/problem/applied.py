"""The control as it acts: a power for each unit of volume, which may jump between cells."""

from lodocp.arrays import Reals
from lodocp.data.quadrature import cell_means
from lodocp.problem.fine import FineProblem


def applied_at_corners(fine: FineProblem, control: Reals) -> Reals:
    """Return a density whose integral over the domain is all that a control puts in. Collective.

    In a region of control the density is u, and in all other cells it is zero. A flux through a
    wall is spread over the nodes of that wall, as a well's rate is over the nodes around the well.

    Args:
        fine: The problem.
        control: `(local dofs,)`, the consistent values of `Solution.control`.

    Returns:
        `(owned fine cells, vertices)`, the density at the corners of each cell.
    """
    if fine.controlled_facets is not None:
        loads = fine.halo.assemble(fine.control.load(control[:, None]))
        control = (loads / fine.equation.domain.weights)[:, 0]
    cells = fine.active if fine.controlled_cells is None else fine.controlled_cells
    corners = control[fine.hierarchy.cell_dofs]
    return corners if cells is None else corners * cells[:, None]


def applied_by_cell(fine: FineProblem, control: Reals) -> Reals:
    """Return `(owned fine cells,)`, each cell's mean of `applied_at_corners`. Collective."""
    return cell_means(fine.hierarchy, applied_at_corners(fine, control))
