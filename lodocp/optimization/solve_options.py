"""The options of one call, and the control that they make of an adjoint."""

import math
from dataclasses import dataclass

from lodocp.arrays import Reals
from lodocp.data.loads import Sampled
from lodocp.errors import BEST_ITERATE, ConvergenceError, warn_inaccurate
from lodocp.optimization.bounds import Bounds
from lodocp.problem.fine import FineProblem
from lodocp.systems.iteration import MISSED, Tolerance
from lodocp.systems.system import System


@dataclass(frozen=True)
class SolveOptions:
    """The checked options of one call. At the optimum, u = clip(u_d + p / gamma).

    Attributes:
        gamma: The price of the control.
        rtol: The tolerance; infinite for the plain Galerkin solution.
        named: Whether the call named the tolerance, so that missing it is an error.
        bounds: Those on the control, if any.
        desired: The control u_d from which its price is counted, if that is not zero.
        state_bounds: Those on y - level, if any.
        has_default_gamma: Whether neither the problem nor the call named gamma.
    """

    gamma: float
    rtol: float
    named: bool
    bounds: Bounds | None = None
    desired: Sampled | None = None
    state_bounds: Bounds | None = None
    has_default_gamma: bool = False

    @property
    def is_linear(self) -> bool:
        """Whether there are no inequalities."""
        return self.bounds is None and self.state_bounds is None

    @property
    def desired_values(self) -> Reals | None:
        """u_d, as `(rows, 1)` on the control's site."""
        return None if self.desired is None else self.desired.values[:, None]

    @property
    def origin(self) -> Reals | float:
        """u_d as `(rows, 1)`, or zero if there is none."""
        return 0.0 if self.desired is None else self.desired.values[:, None]

    def system(self, fine: FineProblem, slopes: Reals | None = None) -> System:
        """Return the optimality system for this gamma."""
        return System(fine, 1 / math.sqrt(self.gamma), slopes)

    def unclipped(self, adjoint: Reals) -> Reals:
        """Return u_d + p / gamma, for p on the control's site."""
        values = adjoint / self.gamma
        return values if self.desired is None else values + self.origin

    def clip(self, control: Reals) -> Reals:
        """Return the nearest control within the bounds."""
        return control if self.bounds is None else self.bounds.project(control)

    def tolerance(self, fine: FineProblem, rtol: float) -> Tolerance:
        """Return a tolerance that measures the control itself, where that is not p / gamma."""
        if self.bounds is None and self.desired is None:
            return Tolerance(fine, rtol)
        return Tolerance(fine, rtol, lambda p: self.gamma * self.clip(self.unclipped(p)))

    def report(self, failure: str, best: object) -> None:
        """Raise, with `best`, if a solve fell short; only warn if of the solver's own rtol."""
        if not failure:
            return
        if self.named or not failure.startswith(MISSED):
            raise ConvergenceError(failure + BEST_ITERATE, best)
        warn_inaccurate(failure)
