"""The targets of a call in time, and the distance from them."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from lodocp.arrays import Reals
from lodocp.multigrid.in_time.system import Tracking
from lodocp.multigrid.in_time.time_steps import TimeSteps
from lodocp.problem.operators import Operator

# The columns of a history that are worked on together. Arrays of all steps would be fresh memory,
# which is slower than the work.
_BATCH = 16


def integrated_square(
    steps: TimeSteps,
    operator: Operator,
    history: Reals,
    factor: float = 1.0,
    less: Reals | None = None,
) -> float:
    """Return the sum of tau_n |factor history_n - less_n|^2, in an operator's norm. Collective."""
    width = max(history.shape[1], 1 if less is None else less.shape[1])
    squares = np.empty(width)
    for first in range(0, width, _BATCH):
        batch = slice(first, first + _BATCH)
        values = factor * (history[:, batch] if history.shape[1] > 1 else history)
        if less is not None:
            values = values - (less[:, batch] if less.shape[1] > 1 else less)
        squares[batch] = operator.squares(values)
    return steps.integral(squares)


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

    def squared_distance(self, observed: Reals, factor: float = 1.0) -> float:
        """Return the sum of the terms, where C y is a factor times a history. Collective."""
        total = self.unsampled
        if self.running is not None and self.precisions is not None:
            total += self.steps.integral(self.precisions * (factor * observed - self.running) ** 2)
        elif self.running is not None:
            total += integrated_square(self.steps, self.observation, observed, factor, self.running)
        if self.final is not None:
            last = factor * self.steps.last(observed)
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
