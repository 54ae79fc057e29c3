"""The cost of a given control, and its gradient: one solve for the state, and one for the adjoint.

The gradient is gamma (u - u_d) - p. Near the optimum its two terms cancel, and at a small gamma so
do y and y_d, so no fixed tolerance on the two solves bounds its error. They are therefore tightened
until the cost and the gradient have stopped changing.
"""

import math
from typing import NamedTuple

import numpy as np

from lodocp.arrays import Complexes, Reals
from lodocp.optimization.model import Model
from lodocp.optimization.solve_options import SolveOptions
from lodocp.optimization.targets import SampledTargets
from lodocp.problem.sites import Site
from lodocp.systems.iteration import Failure, Tolerance, missed
from lodocp.systems.system import System

# Each round tightens the solves by this factor, down to the last tolerance.
_TIGHTENING, _TIGHTEST = 30, 1e-13
# Once rounding stops the solves, a gradient this small beside p counts as zero.
_NEGLIGIBLE = 1e-3
# A target that is missed by less than this share of itself is met, and the adjoint is rounding.
_MET = 1e-11


class Evaluation(NamedTuple):
    """The cost and the `(rows, 1)` gradient on the control's site, with the solves behind them."""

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
        self._model, self._fine, self._options = model, model.fine, options
        self._control, self._target, self._system = control, target, System(model.fine, 0)
        net, gross = self._fine.inflows(self._fine.control_site.load(control))
        self._fine.floating.require_balance("This control", net, net, gross)

    def evaluate(self) -> Evaluation:
        """Return the cost and the gradient, within the call's tolerance."""
        rtol, site = self._options.rtol, self._fine.control_site
        if rtol == math.inf or not self._model.iteration.improves:
            return self._round(math.inf, None)
        tolerance, found = rtol, self._round(rtol, None)
        while True:
            tolerance, earlier = tolerance / _TIGHTENING, found
            found = self._round(tolerance, earlier)
            parts = [
                found.gradient - earlier.gradient,
                found.gradient,
                site.trace(found.adjoint.imag),
            ]
            change, size, adjoint = np.sqrt(site.squares(np.hstack(parts)))
            is_last = bool(found.failure) or tolerance < _TIGHTEST
            size = max(size, _NEGLIGIBLE * adjoint) if is_last else size
            if change <= rtol * size and abs(found.cost - earlier.cost) <= rtol * found.cost:
                return found._replace(failure=None)
            if is_last and found.is_met:
                return found._replace(failure=None)
            if is_last:
                return found._replace(failure=missed(rtol, 0, change / max(size, 1e-300)))

    def _round(self, rtol: float, near: Evaluation | None) -> Evaluation:
        fine, system, options, seen = (
            self._fine,
            self._system,
            self._options,
            self._fine.observed_site,
        )
        tolerance, load = Tolerance(fine, rtol), system.solvable(system.load(None, self._control))
        state = self._model.solve(system, load, tolerance, near.state if near else None)
        deviation = self._target.values - fine.baseline - seen.trace(state.w.imag)
        deviation = self._without_constants(seen, deviation)
        load = system.solvable(1j * seen.load(deviation))
        adjoint = self._model.correct(system, load, tolerance, near.adjoint if near else None)
        effort, site = self._control - options.origin, fine.control_site
        gradient = self._without_constants(
            site, options.gamma * effort - site.trace(adjoint.w.imag)
        )
        missing, wanted = seen.squares(np.hstack([deviation, self._target.values - fine.baseline]))
        cost = missing + self._target.unsampled + options.gamma * site.squares(effort)
        is_met, failure = bool(missing <= _MET**2 * wanted), state.failure or adjoint.failure
        return Evaluation(float(cost[0]) / 2, gradient, state.w, adjoint.w, is_met, failure)

    def _without_constants(self, site: Site, values: Reals) -> Reals:
        """Return values on a site less their mean on each floating piece.

        There the state takes the constant that suits the target best, and the control may move only
        in ways that keep it balanced.
        """
        floating = self._fine.floating
        if not floating.count:
            return values
        means = floating.totals(site.load(values)) / floating.totals(
            site.load(np.ones_like(values))
        )
        return values - site.trace(floating.indicators @ means)
