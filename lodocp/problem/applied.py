"""The control as it acts: a power for each unit of volume, which may jump between cells."""

import numpy as np

from lodocp.arrays import Reals
from lodocp.data.quadrature import cell_means, corner_volumes
from lodocp.data.shapes.columns import Shapes
from lodocp.problem.fine import FineProblem


def applied_at_corners(fine: FineProblem, control: Reals) -> Reals:
    """Return a density whose integral over the domain is all that a control puts in. Collective.

    In a region of control the density is u, and in all other cells it is zero. A flux through a
    wall and the rate at a point are spread over the cells next to them. A value on a wall is no
    load.

    Args:
        fine: The problem.
        control: `(rows, 1)`, as the control operator takes it.

    Returns:
        `(owned fine cells, vertices)`, the density at the corners of each cell.
    """
    if isinstance(columns := fine.control.columns, Shapes):
        moments = columns.parts.moments @ (control[:, 0] * ~columns.is_value)
        return moments.reshape(fine.hierarchy.cell_dofs.shape) / corner_volumes(fine.hierarchy)
    if fine.controlled_wall is not None:
        return np.zeros(fine.hierarchy.cell_dofs.shape)
    density = fine.control.as_field(control.copy())
    if fine.controlled_facets is not None:
        density = fine.halo.assemble(fine.control.load(density)) / fine.equation.domain.weights
    cells = fine.active if fine.controlled_cells is None else fine.controlled_cells
    corners = density[fine.hierarchy.cell_dofs, 0]
    return corners if cells is None else corners * cells[:, None]


def applied_by_cell(fine: FineProblem, control: Reals) -> Reals:
    """Return `(owned fine cells,)`, each cell's mean of `applied_at_corners`. Collective."""
    return cell_means(fine.hierarchy, applied_at_corners(fine, control))
