"""The cost of a given control, and its gradient: one solve for the state, and one for the adjoint.

The gradient is gamma (u - u_d) - p. Near the optimum the two terms cancel, and at a small gamma so
do y and y_d, so no fixed tolerance on the two solves bounds the gradient's error. They are
therefore tightened until the cost and the gradient have stopped changing.
"""

import math
from typing import NamedTuple

import numpy as np

from lodocp.arrays import Complexes, Reals
from lodocp.optimization.model import Model
from lodocp.optimization.solve_options import SolveOptions
from lodocp.optimization.targets import SampledTargets
from lodocp.parallel import summed
from lodocp.problem.compatibility import require_solvable
from lodocp.systems.solver import Failure, missed
from lodocp.systems.system import Equation, System
from lodocp.systems.tolerance import Tolerance

# Each round tightens the solves by this factor, down to the last tolerance.
_TIGHTENING = 30
_TIGHTEST = 1e-13
# Once rounding stops the solves, a gradient this small beside p counts as zero.
_NEGLIGIBLE = 1e-3
# A target that is missed by less than this share of itself is met, and the adjoint is rounding.
_MET = 1e-11


class Evaluation(NamedTuple):
    """The cost and the `(rows, 1)` gradient, with the solves behind them."""

    cost: float
    gradient: Reals
    state: Complexes
    adjoint: Complexes
    is_met: bool
    failure: Failure | None


class CostFunction:
    """The cost of one `(rows, 1)` control for one target. Collective."""

    def __init__(
        self, model: Model, options: SolveOptions, control: Reals, target: SampledTargets
    ) -> None:
        self._model = model
        self._fine = model.fine
        self._options = options
        self._control = control
        self._target = target
        self._system = System(model.fine, 0)
        require_solvable(self._fine.equation, self._fine.control.load(control))

    def evaluate(self) -> Evaluation:
        """Return the cost and the gradient, within the call's tolerance."""
        rtol = self._options.rtol
        operator = self._fine.control
        if not self._model.solver.is_iterative:
            return self._round(math.inf, None)
        tolerance = rtol
        found = self._round(rtol, None)
        while True:
            tolerance = tolerance / _TIGHTENING
            earlier = found
            found = self._round(tolerance, earlier)
            parts = [
                found.gradient - earlier.gradient,
                found.gradient,
                operator.trace(found.adjoint.imag),
            ]
            change, size, adjoint = np.sqrt(operator.squares(np.hstack(parts)))
            is_last = bool(found.failure) or tolerance < _TIGHTEST
            size = max(size, _NEGLIGIBLE * adjoint) if is_last else size
            if change <= rtol * size and abs(found.cost - earlier.cost) <= rtol * found.cost:
                return found._replace(failure=None)
            if is_last and found.is_met:
                return found._replace(failure=None)
            if is_last:
                return found._replace(failure=missed(rtol, 0, change / max(size, 1e-300)))

    def _round(self, rtol: float, near: Evaluation | None) -> Evaluation:
        """Solve for the state and the adjoint, from an earlier round if there is one.

        If A is singular, the state takes the constants that suit the target best. The control may
        then move only in ways that keep the equation solvable.
        """
        fine = self._fine
        system = self._system
        gamma = self._options.gamma
        solve = self._model.solver.solve
        stop = Tolerance(fine, rtol)

        state = solve(system, system.load(None, self._control), near.state if near else None, stop)
        seen = fine.observation.trace(state.w.imag + fine.control.lifted(self._control))
        deviation = fine.equation.centred_in(fine.observation, self._target.values - seen)

        load = 1j * fine.observation.load(deviation)
        first = near.adjoint if near else np.zeros_like(load)
        adjoint = solve(System.of(fine, Equation.ADJOINT), load, first, stop)
        effort = self._control - self._options.origin
        unconstrained = gamma * effort - fine.control.trace(adjoint.w.imag)
        if (
            columns := fine.control.columns
        ) is not None:  # Those that set y are also seen directly.
            unconstrained -= summed(fine.comm, columns.lifting.T @ load.imag)
        gradient = fine.equation.centred_in(fine.control, unconstrained)

        missing, wanted = fine.observation.squares(np.hstack([deviation, self._target.values]))
        cost = missing + self._target.unsampled + gamma * fine.control.squares(effort)
        is_met = bool(missing <= _MET**2 * wanted)
        failure = state.failure or adjoint.failure
        return Evaluation(float(cost[0]) / 2, gradient, state.w, adjoint.w, is_met, failure)
