"""The flows of an optimum, for the exact state of its control.

An error of 1% in the state can be a far larger one in the residual at a wall. So the state is first
corrected, by the solver that found it.
"""

from lodocp.arrays import Reals
from lodocp.optimization.optima import Optima
from lodocp.problem.flows import Flows

# The tolerance of each correction, relative to that correction.
_RTOL = 1e-6


def flows_of(optimum: Optima) -> Flows:
    """Return the flows of the optimum for one target. Collective."""
    model = optimum.model.exact

    def correct(residual: Reals) -> Reals:
        return model.state_correction(1j * residual, _RTOL)

    return Flows(model.fine, optimum.control_values(), optimum.relative_states(), correct)
