"""The rule by which the steps for one group of right-hand sides stop.

The error after a step is at most a factor times the size of that step. `error_factors` measures
the factor for each system. A solve stops when that bound is within its tolerance in each of the
three norms of `Stop`. The energy alone would not do, since either field can be a tiny part of
the pair.
"""

from collections.abc import Callable

import numpy as np

from lodocp.arrays import Mask, Numbers, Reals
from lodocp.multigrid.acceleration import RELAXATIONS, TRIAL_STEPS, FirstStep, Move, best_first_step
from lodocp.multigrid.block_system import Stop, largest_relative
from lodocp.multigrid.error_factors import ErrorFactors
from lodocp.multigrid.steps import Prepared, Steps, Workspace

# The most steps of a run, however steadily they gain.
MOST_STEPS = 200
# A run has stalled if this many steps do not halve its bound. Fewer give up sooner, also on slow
# runs that would converge, and a factorization then takes over.
_PATIENCE = 12
# With an error factor F a step removes about 1 / F of the error. A slow cycle therefore gets F
# steps to halve its bound, up to this many.
_MOST_PATIENCE = 60
# A step in s y leaves an error in p too. Where the state can follow the target, p may be millions
# of times smaller, so the error in s y is measured relative to min(|s y|, this factor times |p|).
# For a first step the factor is 1, since its own factor was measured on other loads.
_STATE_OVER_ADJOINT = 10


class Run:
    """The iteration for the loads in a workspace, which are in the owned rows. Collective.

    Args:
        prepared: The system.
        factors: The error factors of the system.
        work: The workspace.
        w: The consistent first iterates, which are changed; None for zero.
        stop: How errors are judged.
        first_step: What a trial has shown of the first step from `w`, if there was one.

    Attributes:
        steps: `(lanes,)`, the steps that each has taken.
        moves: `(lanes,)`, the largest relative norm of each one's last move.
        error_bounds: `(lanes,)`, the bound on each one's largest relative error.
        distances: `(3, lanes)`, the least bound so far on the three norms of each one's error.
    """

    def __init__(
        self,
        prepared: Prepared,
        factors: ErrorFactors,
        work: Workspace,
        w: Numbers | None,
        stop: Stop,
        first_step: FirstStep | None = None,
    ) -> None:
        self._is_balanced = prepared.is_balanced
        self._stop = stop
        self._first_state_over_adjoint = 1
        self._iterates = Steps(prepared, work, w)
        self._first_step = first_step or FirstStep(1.0, factors.first)
        self._factors = np.full(work.lanes, factors.later)
        self._patience = np.clip(factors.later, _PATIENCE, _MOST_PATIENCE)
        self._sizes: Reals = np.ones((3, work.lanes))  # What errors are relative to.
        self.steps = np.zeros(work.lanes, dtype=int)
        self.moves = np.full(work.lanes, np.inf)
        self.error_bounds = np.full(work.lanes, np.inf)
        self.distances = np.full((3, work.lanes), np.inf)

    @property
    def w(self) -> Numbers:
        """The present iterates."""
        return self._iterates.w

    def converge(
        self, rtol: float, wanted: Mask, after_step: Callable[[], object] | None = None
    ) -> Mask:
        """Take steps until every wanted lane is within a tolerance or has stalled.

        Args:
            rtol: The bound on the largest of the three relative errors.
            wanted: `(lanes,)`, the mask of the lanes that hold a right-hand side.
            after_step: Is called after each step, to show progress.

        Returns:
            `(lanes,)`, the mask of the lanes that have stalled.
        """
        going = wanted & ~(self.error_bounds <= rtol)
        marks = self._progress()
        waited = np.zeros_like(self.steps)
        while going.any():
            self.step(going)
            if after_step is not None:
                after_step()
            has_halved = self._progress() < marks / 2
            marks = np.where(has_halved, self._progress(), marks)
            waited = (waited + 1) * ~has_halved.any(axis=0)
            has_stalled = (waited >= self._patience) | (self.steps >= MOST_STEPS)
            going &= (self.error_bounds > rtol) & ~has_stalled
        return wanted & ~(self.error_bounds <= rtol)

    def trial(self) -> FirstStep:
        """Take some steps in all lanes, and return what later runs may assume of a first step.

        The last iterate stands for the solution, which it is near only if the cycle is good.
        Against it the first step is measured at every over-relaxation factor, and the best one is
        chosen.
        """
        # The first step and its errors must be relative to the same sizes.
        self._first_state_over_adjoint = _STATE_OVER_ADJOINT
        everything = np.ones(len(self.steps), dtype=bool)
        self.step(everything)
        first_moves = np.maximum(self.moves, np.finfo(float).tiny)
        for _ in range(TRIAL_STEPS - 1):
            self.step(everything)
        misses = map(self._iterates.misses_of_first_step, RELAXATIONS)
        errors = np.array([largest_relative(miss, self._sizes) for miss in misses])
        return best_first_step(errors / first_moves)

    def _progress(self) -> Reals:
        """Return `(2, lanes)` measures of the error. If a field is zero, only the second falls."""
        return np.array([self.error_bounds, self.distances[0]])

    def step(self, going: Mask) -> None:
        """Take one step towards the solutions, and bound the errors that it leaves.

        Args:
            going: `(lanes,)`, the mask of the lanes to move. The others are computed too, and kept.
        """
        is_first = self.steps == 0
        self._sizes = self._judging_sizes(self._iterates.form_residual().sizes)
        move = self._iterates.propose(self._sizes)
        self._bound_errors(move, going)
        # A first step that is also the last is over-relaxed.
        is_only = is_first & (self.error_bounds <= self._stop.rtol)
        self._iterates.advance(move, going, np.where(is_only, self._first_step.relaxation, 1))

    def _bound_errors(self, move: Move, going: Mask) -> None:
        """Update the bounds of the `(lanes,)` that make a move.

        A run's own steps may show a larger factor than the test did, which then holds.
        """
        self._factors = np.maximum(self._factors, np.where(going, move.error_factor, 0))
        factors = np.where(self.steps == 0, self._first_step.error_factor, self._factors)
        moves = largest_relative(move.length, self._sizes)
        self.distances = self.distances + move.length * going
        # After a restart the step is bare, and so is short just where the acceleration was needed.
        if not self._iterates.has_restarted:
            bounds = factors * move.size
            errors = largest_relative(bounds, self._sizes)
            self.moves = np.where(going, moves, self.moves)
            self.error_bounds = np.where(going, errors, self.error_bounds)
            self.distances = np.fmin(self.distances, np.where(going, bounds, np.inf))
        self.steps += going & (moves > 0)

    def _judging_sizes(self, norms: Reals) -> Reals:
        """Return the `(3, lanes)` sizes that errors are relative to, given the norms of w."""
        sizes = self._stop.sizes_of(norms, self.w).copy()
        if self._is_balanced:
            limit = (
                _STATE_OVER_ADJOINT if self.steps.any() else self._first_state_over_adjoint
            ) * norms[2]
            sizes[1] = np.minimum(sizes[1], limit)
        return sizes
