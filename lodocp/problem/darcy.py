"""The Darcy velocity of a solved state, so that one solve can drive the next."""

import basix
import dolfinx
import numpy as np
import ufl

from lodocp.data.coefficient import Samples
from lodocp.data.data_types import Field
from lodocp.data.expressions import evaluate_ufl
from lodocp.data.sampling import nodal_values
from lodocp.parallel import numerical_work
from lodocp.problem.control import ControlProblem, agreed_data_of


def darcy_velocity(problem: ControlProblem, state: Field) -> dolfinx.fem.Function:
    """Return -A grad y as a discontinuous Function, to be another problem's `velocity`. Collective.

    That is the flow through a unit of area. For the speed of the water itself, divide by the
    porosity. In each cell A is the mean of the problem's coefficient, and zero if it is inactive.

    Args:
        problem: The problem of the flow.
        state: The head y: a solution's `.state`, what `solve_state` returns, or any other field.

    Example:
        >>> import lodocp
        >>> rod = lodocp.mesh_of(lodocp.Raster([1.0] * 64))
        >>> aquifer = lodocp.ControlProblem(rod, 3.0, boundary_values=lambda x: 1 - x[0])
        >>> flow = lodocp.darcy_velocity(aquifer, lodocp.FineSolver(aquifer).solve_state(0.0))
        >>> float(flow.x.array.mean().round(6))
        3.0
    """
    fine = agreed_data_of(problem)
    hierarchy = fine.hierarchy
    with numerical_work(fine.comm):
        head = hierarchy.function("head", nodal_values("state", state, hierarchy))
        means = np.nan_to_num(fine.samples.means())[:, None]
        flow = -Samples(means).as_ufl(hierarchy) * ufl.grad(head)
        corners = np.asarray(basix.geometry(hierarchy.fine_mesh.basix_cell()))
        if hierarchy.lattice.simplex:  # The gradient is then constant in each cell.
            return hierarchy.cell_function("velocity", evaluate_ufl(flow, corners[:1], hierarchy))
        return hierarchy.corner_function("velocity", evaluate_ufl(flow, corners, hierarchy))
