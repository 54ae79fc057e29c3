"""The flows of an optimum, for the exact state of its control.

An error of 1% in the state can be a far larger one in the residual at a wall. So the state is first
corrected, by the solver that found it.
"""

from collections.abc import Callable

from lodocp.arrays import Reals
from lodocp.optimization.model import Model
from lodocp.optimization.optima import Optima
from lodocp.problem.flows import Flows, Loads

# The tolerance of each correction, relative to that correction.
_RTOL = 1e-6


def state_corrector(model: Model) -> Callable[[Reals], Reals]:
    """Return the map from an additive `(local dofs, 1)` residual to a correction of the state."""
    return lambda residual: model.exact.state_correction(1j * residual, _RTOL)


def flows_of(optimum: Optima) -> Flows:
    """Return the flows of the optimum for one target. Collective."""
    fine = optimum.model.fine
    control = optimum.control_values()
    correct = state_corrector(optimum.model)
    return Flows(fine, control, optimum.relative_states(), Loads.of(fine), correct)
