"""The steps for one group of right-hand sides, side by side, and the rule by which they stop.

A step that is nearly the error itself leaves only a small multiple of itself: its *remainder*. The
error of an iterate is thus bounded by the move that led to it, times that remainder, in each of the
three norms of `Tolerance`. The energy alone would not do, since either field can be a tiny part of
the pair.
"""

from dataclasses import dataclass, field

import numpy as np

from lodocp.arrays import Complexes, Mask, Reals
from lodocp.compilers.c_library import aligned
from lodocp.multigrid.acceleration import (
    STRETCHES,
    TRIAL_STEPS,
    Acceleration,
    FirstStep,
    Move,
    best_first_step,
)
from lodocp.multigrid.cycle import Cycle
from lodocp.multigrid.fine_level import FineLevel
from lodocp.multigrid.fine_matrix import FineMatrix
from lodocp.multigrid.levels import Levels, holds_of
from lodocp.systems.iteration import Tolerance
from lodocp.systems.system import System

# The most steps of a run, however steadily they gain.
MOST_STEPS = 200
# A run has stalled if this many steps do not halve its bound. Fewer give up sooner, also on slow
# runs that would converge; benchmarks/accuracy.py counts the factorizations that take over.
_PATIENCE = 12
# The acceleration starts afresh after this many steps, each of which holds a fine vector. Without
# inequalities, the cases of benchmarks/accuracy.py end well before.
_MEMORY = 30
# The least remainder that is assumed, whatever the steps show. With regions, walls, points or
# bounds some errors fall slowly and hide behind the rest, so more is assumed. So they do where the
# borders between ranks cut conducting bodies. benchmarks/accuracy.py checks both.
_LEAST_REMAINDER, _LEAST_UNEVEN_REMAINDER = 0.5, 1.0
# A workspace keeps two vectors in single precision between runs, and more up to this size. That
# trades memory for the time of fresh pages, which benchmarks/bandwidth.py shows.
_KEPT_BYTES = 1e8
# A first step shows nothing of its remainder, which is then taken to be this many times the least.
# Less would save a step where the start is good, at the risk that benchmarks/accuracy.py measures.
_FIRST_DOUBT = 10
# A step in s y leaves an error in p too. Where the state can follow the target, p may be millions
# of times smaller, so s y is judged as if it were at most this many times p. For a first step from
# the start it is once, since the trial targets that measured its remainder show nothing of this.
_STATE_OVER_ADJOINT = 10


class PreparedSystem:
    """A system with its fine matrix and its cycle. Collective.

    Args:
        system: The system.
        top: The fine level.
        known: Coarsenings of it, of which one is used if it suits.

    Attributes:
        least_remainder: The least that a step on this system is assumed to leave.
        may_stagnate: Whether the acceleration can make a short move while the error is large. That
            is not seen on the state equation, and with bounds Newton's next step would show it.
        has_small_adjoint: Whether the state can follow the target, which leaves p tiny beside s y.
    """

    def __init__(self, system: System, top: FineLevel, known: list[Levels]) -> None:
        blocks = top.blocks(system)
        holds = holds_of(top, blocks, system.shift)
        self.levels = next((levels for levels in known if levels.suit(holds)), None) or Levels(
            top, holds
        )
        self.system, self.cycle = system, Cycle(self.levels, blocks, system.shift)
        if system.is_singular:  # Only the cycle needs the pins.
            blocks = blocks._replace(a=top.values(system.fine.stiffness))
        self.matrix = FineMatrix(system, top, blocks)
        is_even = system.is_complex and system.springs is None and system.fine.comm.size == 1
        self.least_remainder = _LEAST_REMAINDER if is_even else _LEAST_UNEVEN_REMAINDER
        self.may_stagnate = bool(system.shift) and system.slopes is None
        self.has_small_adjoint = bool(system.shift) and system.fine.has_complex_form

    def apply_cycle(self, residual: Complexes, step: Complexes) -> None:
        """Set `step` to the cycle applied to a residual; both are `(local nodes, lanes)`."""
        self.cycle(residual, step)
        if self.system.is_singular:
            # The soft pins turn the residual's rounding into constants, which may dwarf the step.
            rows = slice(self.system.fine.halo.size)
            step[rows] = self.system.fine.floating.centred(step[rows])
            self.matrix.nodes.spread(step)


@dataclass
class Workspace:
    """The fine vectors that runs reuse, since fresh memory is slow.

    Attributes:
        nodes: The local nodes of the fine level.
        lanes: The right-hand sides that are solved side by side.
        targets: `(nodes, lanes)`, room for them while their loads are formed.
        load: `(nodes, lanes)` in double precision, the right-hand sides in the owned rows.
    """

    nodes: int
    lanes: int
    _singles: list[Complexes] = field(default_factory=list)

    def __post_init__(self) -> None:
        # Targets are read before a run begins, so they can lie in its first vector.
        self.targets: Reals = self.single(0).view(np.float64)
        self.load: Complexes = self.fresh()

    def fresh(self) -> Complexes:
        """Return a new vector of zeros, in double precision."""
        return aligned((self.nodes, self.lanes), np.complex128)

    def single(self, number: int) -> Complexes:
        """Return a vector in single precision. The first few numbers always give the same one."""
        if number < len(self._singles):
            return self._singles[number]
        vector = aligned((self.nodes, self.lanes), np.complex64)
        if number == len(self._singles) and (number < 2 or number * vector.nbytes < _KEPT_BYTES):
            self._singles.append(vector)
        return vector


class Run:
    """The iteration for the loads in a workspace, which are in its owned rows. Collective.

    Args:
        prepared: The system.
        work: The workspace.
        w: `(local nodes, lanes)`, the consistent first iterates, which are changed; None for zero.
        tolerance: How errors are judged.
        first_step: What a trial has shown of the first step from `w`, if there was one.

    Attributes:
        w: The present iterates.
        steps: `(lanes,)`, the steps that each has taken.
        moves: `(lanes,)`, the largest relative norm of each one's last move.
        error_bounds: `(lanes,)`, the bound on each one's largest relative error.
        distances: `(3, lanes)`, the least bound so far on the three norms of each one's error.
    """

    def __init__(
        self,
        prepared: PreparedSystem,
        work: Workspace,
        w: Complexes | None,
        tolerance: Tolerance,
        first_step: FirstStep | None = None,
    ) -> None:
        self._prepared, self._work, self._tolerance = prepared, work, tolerance
        self.w, self._is_zero = work.fresh() if w is None else w, w is None
        self.steps = np.zeros(work.lanes, dtype=int)
        self.moves, self.error_bounds = np.full((2, work.lanes), np.inf)
        self.distances = np.full((3, work.lanes), np.inf)
        self._remainders = np.full(work.lanes, prepared.least_remainder)
        self._first_step = first_step or FirstStep(1.0, _FIRST_DOUBT * prepared.least_remainder)
        self._is_measured = first_step is not None
        self._sizes = np.ones((3, work.lanes))  # What errors are relative to, in the steps' units.
        self._history: list[Complexes] = []
        self._acceleration, self._scales = Acceleration(work.lanes), np.ones(work.lanes)

    def converge(self, rtol: float, wanted: Mask) -> Mask:
        """Take steps until every wanted lane is within a tolerance or has stalled.

        Args:
            rtol: The bound on the largest of the three relative errors.
            wanted: `(lanes,)`, the mask of the lanes that hold a right-hand side.

        Returns:
            `(lanes,)`, the mask of those that have stalled.
        """
        going, marks, waited = (
            wanted & ~(self.error_bounds <= rtol),
            self._progress(),
            0 * self.steps,
        )
        while going.any():
            self.step(going)
            has_halved = self._progress() < marks / 2
            marks = np.where(has_halved, self._progress(), marks)
            waited = (waited + 1) * ~has_halved.any(axis=0)
            going &= (self.error_bounds > rtol) & (waited < _PATIENCE) & (self.steps < MOST_STEPS)
        return wanted & ~(self.error_bounds <= rtol)

    def trial(self) -> FirstStep:
        """Take some steps in all lanes, and return what later runs may assume of their first.

        The last iterate stands for the solution. Against it the first step is measured at every
        stretch, and the best one is chosen.
        """
        everything = np.ones(self._work.lanes, dtype=bool)
        self.step(everything)
        first_moves = np.maximum(self.moves, np.finfo(float).tiny)
        for _ in range(TRIAL_STEPS - 1):
            self.step(everything)
        misses = map(self._acceleration.misses_of_first_step, STRETCHES)
        errors = np.array([self._tolerance.errors(miss, self._sizes) for miss in misses])
        return best_first_step(errors / first_moves)

    def _progress(self) -> Reals:
        """Return `(2, lanes)` measures of the error. If a field is zero, only the second falls."""
        return np.array([self.error_bounds, self.distances[0]])

    def step(self, going: Mask) -> None:
        """Take one step towards the solutions.

        The residual goes through the cycle, and the acceleration combines the result with the
        earlier steps. That move is added to `w`, and its size gives the new `error_bounds`.

        Args:
            going: `(lanes,)`, the mask of those to move. The others are computed too, and kept.
        """
        matrix, cycle = self._prepared.matrix, self._prepared.cycle
        if is_restart := len(self._history) == _MEMORY:
            self._history, self._acceleration = [], Acceleration(len(going))

        # Form the residual in double precision, and apply the cycle to it in single.
        residual, step = self._work.single(0), self._work.single(1 + len(self._history))
        sizes = self._judging_sizes(self._form_residual(residual))
        self._prepared.apply_cycle(residual, step)
        self._history.append(step)

        # Measure the step, and combine it with the earlier ones.
        units = 1 / (self._scales * cycle.unit)
        self._sizes = sizes / units
        move = self._acceleration.move(matrix.products(self._history), self._sizes)

        # Bound what the move will leave.
        is_first = self.steps == 0
        self._bound_errors(move, units, sizes, going, is_restart)

        # Make the move. A first step that is also the last is stretched.
        is_only = is_first & (self.error_bounds <= self._tolerance.rtol)
        lengths = units * np.where(is_only, self._first_step.stretch, 1)
        weights = np.where(going[:, None], move.weights * lengths[:, None], 0)
        matrix.advance(self.w, self._history, weights)
        self._is_zero = False

    def _bound_errors(
        self, move: Move, units: Reals, sizes: Reals, going: Mask, is_restart: bool
    ) -> None:
        """Update the bounds for a move, by the remainder that the steps have shown.

        Args:
            move: The move.
            units: `(lanes,)`, what turns its norms into the user's.
            sizes: `(3, lanes)`, what errors are relative to.
            going: The lanes that make it.
            is_restart: Whether it is the first since the acceleration started afresh.
        """
        moves = self._tolerance.errors(move.length * units, sizes)
        rates = np.minimum(moves / np.maximum(self.moves, np.finfo(float).tiny), 0.8)
        self._remainders = np.maximum(self._remainders, np.where(going, move.remainder, 0))
        remainders = np.maximum(self._remainders, rates / (1 - rates))
        remainders = np.where(self.steps == 0, self._first_step.remainder, remainders)
        lengths = move.length * units * going
        # Where the acceleration stagnates its move is short, but the step still shows the error.
        judged = np.fmax(move.length, move.step) if self._prepared.may_stagnate else move.length
        bounds = remainders * self._tolerance.errors(judged * units, sizes)
        self.distances = self.distances + lengths
        if not is_restart:  # A bare step is short just where the acceleration was needed.
            self.moves = np.where(going, moves, self.moves)
            self.error_bounds = np.where(going, bounds, self.error_bounds)
            self.distances = np.fmin(self.distances, np.where(going, remainders * lengths, np.inf))
        self.steps += going & (moves > 0)

    def _judging_sizes(self, norms: Reals) -> Reals:
        """Return the `(3, lanes)` sizes that errors are relative to, given the norms of w."""
        sizes = self._tolerance.with_true_control(norms, self.w).copy()
        if self._prepared.has_small_adjoint:
            is_first = self._is_measured and not self.steps.any()
            limit = (1 if is_first else _STATE_OVER_ADJOINT) * norms[2]
            sizes[1] = np.minimum(sizes[1], limit)
        return sizes

    def _form_residual(self, out: Complexes) -> Reals:
        """Write the residual of w, scaled into the range of single precision.

        Args:
            out: `(local nodes, lanes)` in single precision, overwritten in its owned rows.

        Returns:
            `(3, lanes)`, the norms of w, which the same pass finds.
        """
        matrix, w = self._prepared.matrix, None if self._is_zero else self.w
        sizes, norms = matrix.residual(self._work.load, w, self._scales, out)
        is_far = (norms > 1e6) | ((norms > 0) & (norms < 1e-6))
        if is_far.any() and not self._history:
            self._scales = self._scales / np.where(is_far, norms, 1)
            matrix.residual(self._work.load, w, self._scales, out)
        return sizes
