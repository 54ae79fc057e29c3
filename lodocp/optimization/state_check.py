"""The last check of an answer with inequalities: does it have y = y(u)?

Newton's method and the interior point method end with a control and a state that are each clipped
to their bounds. If the bounds cannot all be met, the two no longer belong together. The check here
solves the state equation for the residual of that pair, and does not rely on the method that made
them.
"""

import math

import numpy as np

from lodocp.arrays import Complexes, Reals
from lodocp.multigrid.block_system import relative
from lodocp.optimization.bounds import Bounds
from lodocp.optimization.model import Model
from lodocp.optimization.solve_options import SolveOptions
from lodocp.parallel import maximum_norm
from lodocp.problem.fine import FineProblem
from lodocp.systems.system import System
from lodocp.systems.tolerance import DEFAULT_RTOL

# The tolerance of the solve for the residual. It only has to show the size of the mismatch.
_CHECK_RTOL = 0.1


def allowed_mismatch(model: Model, options: SolveOptions) -> float:
    """Return the tolerance of the call, or the default one for a solver that has none."""
    return options.rtol if model.solver.is_iterative else DEFAULT_RTOL


def state_of(model: Model, control: Reals, near: Reals, rtol: float) -> Reals:
    """Return the state of a control, as a correction of a nearby state. Collective.

    If A is singular, the result has the same part in its null space as the nearby state.

    Args:
        model: The problem and its linear solver.
        control: `(local dofs, 1)`, u.
        near: `(local dofs, 1)`, some state that has the boundary values.
        rtol: The error allowed, relative to the correction.
    """
    fine = model.fine
    system = System(fine, 0)
    residual = system.load(None, control) - 1j * fine.stiffness.by_differences(near)
    return near + model.state_correction(residual, rtol)


def largest_violation(fine: FineProblem, bounds: Bounds, state: Reals) -> float:
    """Return how far a `(local dofs, 1)` state passes its bounds at any node. Collective."""
    return maximum_norm(fine.comm, state - bounds.project(state))


def state_mismatch(model: Model, options: SolveOptions, w: Complexes, size: float) -> float:
    """Return how far an answer is from obeying the state equation and its bounds. Collective.

    With y the answer's state and y(u) the state of its control, that is the largest of

    - |y - y(u)| in L2, relative to `size`;
    - the violation of the state bounds by y(u) at any node, relative to the range of y;
    - where A is singular, the net flow into the domain, relative to the gross flow.

    Args:
        model: The problem and its linear solver.
        options: Gamma and the bounds of this solve.
        w: `(local dofs, 1)`, the answer p + i s y.
        size: The L2 norm that an error in s y is relative to.
    """
    fine = model.fine
    size /= math.sqrt(options.gamma)
    state = w.imag / math.sqrt(options.gamma)
    control = options.clip(options.unclipped(w.real))
    true_state = state_of(model, control, state, _CHECK_RTOL)
    errors = [math.sqrt(fine.mass.squares(true_state - state)[0])]
    sizes = [size]
    if options.state_bounds is not None:
        inside = state[fine.equation.domain.rows]
        ends = fine.comm.allgather([inside.max(initial=-np.inf), -inside.min(initial=np.inf)])
        errors.append(largest_violation(fine, options.state_bounds, true_state))
        sizes.append(max(np.max(ends, axis=0).sum(), size / math.sqrt(fine.equation.volume)))
    net, gross = fine.equation.inflows(fine.control.load(control))
    # A flow that is too small to move the state by its tolerance counts as none.
    least = fine.equation.typical_stiffness * size / math.sqrt(fine.equation.volume)
    errors.append(float(abs(net).max(initial=0)))
    sizes.append(float(gross.max(initial=least)))
    return float(relative(np.array(errors), np.array(sizes)).max())
