"""The targets of a call in time, and the distance from them."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from lodocp.arrays import Reals
from lodocp.multigrid.in_time.system import Tracking
from lodocp.multigrid.in_time.time_steps import TimeSteps
from lodocp.problem.operators import Operator


@dataclass(frozen=True, eq=False)
class TargetsInTime:
    """The tracking terms sum_n tau_n |(C y_n - d_n) / noise|^2 + final_weight |C y_N - d|^2.

    The targets are relative, as the states are.

    Attributes:
        observation: C.
        steps: The time steps.
        running: `(rows, width or 1)`, the d_n; None if there is no such term.
        final: `(rows, 1)`, d; None if there is no such term.
        final_weight: The weight on the final term.
        precisions: `(sensors, width or 1)`, 1 / noise^2; None for 1.
        unsampled: The part of the terms that the fine space misses of targets on cells.
    """

    observation: Operator
    steps: TimeSteps
    running: Reals | None = None
    final: Reals | None = None
    final_weight: float = 0.0
    precisions: Reals | None = None
    unsampled: float = 0.0

    @property
    def tracking(self) -> Tracking:
        """The weights of the two terms."""
        return Tracking(float(self.running is not None), self.final_weight)

    @property
    def are_absent(self) -> bool:
        """Whether the cost has neither term."""
        return not any(self.tracking)

    def squared_distance(self, observed: Reals) -> float:
        """Return the sum of the terms for the history `(rows, width or 1)` of C y. Collective."""
        total = self.unsampled
        if self.running is not None:
            lack = observed - self.running
            lack = lack if self.precisions is None else lack * np.sqrt(self.precisions)
            total += self.steps.integral(self.observation.squares(lack))
        if self.final is not None:
            last = self.steps.last(observed)
            total += self.final_weight * self.observation.squares(last - self.final)[0]
        return float(total)

    def lacking(self, offset: Reals, in_terms: Callable[[Reals], Reals]) -> tuple[Reals, Reals]:
        """Return w_n and b_n for which the terms are sum_n w_n (r_n - b_n)^2 plus a constant.

        Here r_n is what a control adds to the observation, in some orthonormal terms. Collective.

        Args:
            offset: `(local dofs, width or 1)`, the state without control.
            in_terms: Takes values in the space of the observation to those terms.

        Returns:
            `(steps, terms or 1)` weights, and `(steps, terms)` data.
        """
        seen = self.observation.trace(offset)
        running = None if self.running is None else in_terms(self.running - seen)
        final = None if self.final is None else in_terms(self.final - self.steps.last(seen))
        steps = self.steps
        weights = steps.lengths[:, None] * self.tracking.running
        if self.precisions is not None:
            weights = weights * steps.rows(self.precisions)
        if running is not None:
            data = steps.rows(running)
        else:
            data = np.zeros((len(steps), 0 if final is None else len(final)))
        if final is not None:
            weights[-1] += self.final_weight
            data[-1] += self.final_weight / weights[-1] * (final[:, 0] - data[-1])
        return weights, data
