"""Choosing the nodes at which the bounds on the state become inequalities on the rates."""

import numpy as np

from lodocp.arrays import Reals
from lodocp.optimization.bounds import Bounds
from lodocp.optimization.finite_rank.inequalities import Inequalities
from lodocp.optimization.reduction.reduced_model import ReducedModel
from lodocp.parallel import maximum_norm
from lodocp.systems.tolerance import size_at_rest

# A violation below this share of the state is rounding.
_ROUNDING = 1e-9
# In one round a rank gives at most this many nodes. More save rounds, and make each one longer.
_MOST_NODES = 400


class StateRows:
    """The bounds on the states y_0 + Y a + N c of a model. All methods are collective.

    Args:
        reduced: The model.
        bounds: The bounds at the local dofs.
        a: `(n, 1)`, the coefficients of the optimum without any inequalities.
        c: `(k, 1)`, the constants of that optimum.
    """

    def __init__(self, reduced: ReducedModel, bounds: Bounds, a: Reals, c: Reals) -> None:
        fine = reduced.responses.fine
        self._comm = fine.comm
        self._reduced = reduced
        self._owned = slice(fine.halo.owned)
        self._offset = reduced.responses.uncontrolled.values
        # Column 0 is the lower bound and column 1 the upper, each as sign * (Y a + N c) <= limit.
        limits = np.hstack([self._offset - bounds.lower, bounds.upper - self._offset])
        self._nodes = np.flatnonzero(np.isfinite(limits[self._owned]).any(axis=1))
        self._limits = limits[self._nodes]
        self._is_taken = ~np.isfinite(self._limits)
        self._least_size = size_at_rest(maximum_norm(self._comm, reduced.combined(a, c)))
        self._count = min(2 * (len(a) + len(c)) + 8, _MOST_NODES)

    def _excess(self, a: Reals, c: Reals) -> tuple[Reals, float]:
        """Return the `(nodes, 2)` violations, and the size of the state that they are judged by."""
        change = self._reduced.combined(a, c)
        size = maximum_norm(self._comm, abs(change + self._offset) + abs(self._offset))
        return change[self._nodes] * [-1, 1] - self._limits, max(size, self._least_size)

    def largest_violation(self, a: Reals, c: Reals) -> tuple[float, float]:
        """Return how far a state passes its bounds, and the size of that state."""
        excess, size = self._excess(a, c)
        return maximum_norm(self._comm, np.maximum(excess, 0)), size

    def violated(self, a: Reals, c: Reals, allowed: float) -> Inequalities:
        """Return some new bounds of every rank that a state passes by more than `allowed`."""
        excess, size = self._excess(a, c)
        return self._chosen(excess - allowed - _ROUNDING * size)

    def blocking(self, a: Reals, c: Reals) -> Inequalities:
        """Return some new bounds of every rank that an endless move of (a, c) would pass."""
        change = self._reduced.combined(a, c)
        size = maximum_norm(self._comm, change)
        return self._chosen(change[self._nodes] * [-1, 1] - _ROUNDING * size)

    def _chosen(self, excess: Reals) -> Inequalities:
        """Return some of the bounds that have a positive `(nodes, 2)` excess and are still new."""
        at, side = np.nonzero((excess > 0) & ~self._is_taken)
        if len(at):  # The very worst lie side by side, so others are drawn from further down.
            picks = np.unique(np.geomspace(1, len(at), self._count).astype(int) - 1)
            picks = np.argsort(-excess[at, side])[picks]
            at = at[picks]
            side = side[picks]
        self._is_taken[at, side] = True
        signs = 2.0 * side - 1
        nodes = self._nodes[at]
        rows = signs[:, None] * self._reduced.state_rows(nodes)
        ranks = np.full(len(at), self._comm.rank)
        mine = Inequalities(rows, self._limits[at, side], signs, ranks, nodes)
        return Inequalities.joined(self._comm.allgather(mine))
