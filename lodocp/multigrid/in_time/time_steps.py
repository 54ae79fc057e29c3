"""The steps of backward Euler, and where each one is kept in a node's history.

A *history* is an array whose last axis has a column for each step. The columns come in chunks of
eight lanes, and lane l holds the l-th eighth of all steps. A recursion in time can then run in all
lanes at once. The columns beyond the last step are zero.

A history with a single column stands for the same value at every step.
"""

from typing import Self

import numpy as np

from lodocp.arrays import Indices, Reals
from lodocp.loops import LANES

# The rows that are transposed together, so that they stay in the cache.
_BLOCK = 256


class TimeSteps:
    """Some steps. All attributes but `columns` and `lengths` are `(width,)` histories.

    Args:
        lengths: `(steps,)`, the tau_n.
        are_coupled: Whether each step starts from the one before. If not, step n is the steady
            problem with the matrix A + S / tau_n.

    Attributes:
        width: The number of columns of a history.
        columns: `(steps,)`, the column of each step.
        is_step: 1 for a step, and 0 in the other columns.
        weights: tau_n, the weight of a step in an integral over time. Uncoupled steps count alike.
        rate: 1 / tau_n, the factor on S in step n.
        before: The factor on -S y_(n-1) in the state equation.
        after: The factor on -S p_(n+1) in the adjoint equation.
    """

    def __init__(self, lengths: Reals, are_coupled: bool = True) -> None:
        count = len(lengths)
        chunks = -(-count // LANES)
        numbers = np.arange(count)
        self.lengths = lengths
        self.are_coupled = are_coupled
        self.width = LANES * chunks
        self.columns: Indices = numbers % chunks * LANES + numbers // chunks
        self.is_step = self.history(np.ones(count))
        self.weights = self.history(lengths if are_coupled else np.full(count, lengths.mean()))
        # The other columns are regular problems too, with no load.
        self.rate = 1 / np.where(self.is_step, self.history(lengths), lengths[-1])
        self.before = self.history(are_coupled * (numbers > 0) / lengths)
        self.after = self.history(are_coupled * (numbers < count - 1) / lengths)

    def __len__(self) -> int:
        return len(self.lengths)

    @property
    def duration(self) -> float:
        """The sum of the lengths."""
        return float(self.lengths.sum())

    def history(self, rows: Reals) -> Reals:
        """Return `(steps, ...)` values as a `(..., width)` history."""
        history = np.zeros((*rows.shape[1:], self.width), rows.dtype)
        history[..., self.columns] = np.moveaxis(rows, 0, -1)
        return history

    def rows(self, history: Reals, which: slice = slice(None), factor: float = 1.0) -> Reals:
        """Return a factor times some steps of an `(n, width or 1)` history, as `(steps, n)`."""
        columns = self.columns[which] * (history.shape[1] > 1)
        rows = np.empty((len(columns), len(history)))
        for first in range(0, len(history), _BLOCK):
            block = slice(first, first + _BLOCK)
            np.multiply(history[block].T[columns], factor, out=rows[:, block])
        return rows

    def last(self, history: Reals) -> Reals:
        """Return `(n, 1)`, the last step of a `(n, width or 1)` history."""
        return self.rows(history, slice(-1, None)).T

    def integral(self, values: Reals) -> float:
        """Return the sum of tau_n times the values of a `(width or 1,)` history."""
        return float((self.weights * values).sum())

    def sampled(self) -> Self:
        """Return at most eight steps that have all the time scales of these, and the same last one.

        The cycle is tested on them, since its rate depends on those scales alone.
        """
        if len(self) <= LANES:
            return self
        scales = np.geomspace(self.duration, self.lengths.min(), LANES - 1)
        return type(self)(np.append(scales, self.lengths[-1]), self.are_coupled)
