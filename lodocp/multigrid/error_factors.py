"""Measuring how much larger than a step the error of the cycle can be.

A solve sees only its steps. Where the cycle barely reduces some modes, as on slivers or with a
tilted tensor, the steps are short while the error is large.

With a zero load the solution is zero, so an iterate is its own error. The test below starts from a
random vector, in which every mode has an amplitude of about 1, and takes steps until the whole
error is far below 1. By then every mode has fallen, and the largest ratio of error to step
holds for other loads too. If the error does not fall that far, no step bounds it.
"""

import math
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from lodocp.arrays import Mask, Numbers, Reals
from lodocp.multigrid.block_system import relative
from lodocp.multigrid.levels import Levels
from lodocp.multigrid.steps import Prepared, PreparedSystem, Steps, Workspace
from lodocp.parallel import summed

# The test ends when the Euclidean norm of its error is below this. At 1 it takes one step less, and
# misses some modes in 4 of 500 random problems. At 0.01 it takes one more, and finds nothing new.
_REDUCED = 0.1
# A solve assumes this many times the measured ratio, since its load is not the test's.
_SAFETY = 2.0
# The least factor that is assumed. A step in one field leaves an error in the other, which may be
# far the smaller, and the test has both equally large. At 0.1 solves save 0.07 cycles on average,
# and 1 of 200 random problems misses its tolerance.
_LEAST = 0.5
# Up to this factor the cycle is good: its error falls by about half or more in every step.
_GOOD = 2.0
# A good cycle's factors also serve a shift that is up to this many times larger or smaller. A sweep
# then takes one test for each decade of gamma.
_NEARBY = 3.2
# Borrowed factors may be too low by this much. The solves that borrow them aim at half of the
# tolerance or less.
_SLACK = 1.5


class ErrorFactors(NamedTuple):
    """Bounds on the error after a step, over the size of that step, in each of the three norms.

    Attributes:
        first: For a first step, which has nothing to be combined with.
        later: For an accelerated step.
        is_conclusive: Whether the test's error fell far enough. If not, these are only lower
            bounds.
    """

    first: float
    later: float
    is_conclusive: bool

    @property
    def is_good(self) -> bool:
        """Whether the cycle reduces all modes quickly. It then does so for a similar system too."""
        return self.is_conclusive and self.later <= _GOOD

    def at_least(self, other: "ErrorFactors") -> "ErrorFactors":
        """Return the factors that hold for two systems."""
        is_conclusive = self.is_conclusive and other.is_conclusive
        return ErrorFactors(
            max(self.first, other.first), max(self.later, other.later), is_conclusive
        )

    def covers(self, own: "ErrorFactors") -> bool:
        """Return whether a solve that borrowed these factors is within its tolerance."""
        is_near = own.first <= _SLACK * self.first and own.later <= _SLACK * self.later
        return own.is_conclusive and is_near


class KnownFactors:
    """The error factors of the systems that were tested, and the others that may borrow them.

    A test costs as much as one or two solves, so a good cycle's factors are lent in two cases.

    - A lone system borrows from one with a nearby shift on the same levels.
    - A provisional system borrows from the systems with the same shift. The last such system must
      then be confirmed by a test. If that finds larger factors, later systems borrow these.
    """

    def __init__(self) -> None:
        self._own = WeakKeyDictionary[PreparedSystem, ErrorFactors]()
        self._on_levels = WeakKeyDictionary[Levels, dict[float, ErrorFactors]]()
        self._of_shift: dict[float, ErrorFactors] = {}

    def add(self, prepared: PreparedSystem, factors: ErrorFactors) -> None:
        """Keep what the test of a system has found."""
        self._own[prepared] = factors
        if not prepared.is_provisional:
            self._on_levels.setdefault(prepared.levels, {})[prepared.shift] = factors
        earlier = self._of_shift.get(prepared.shift, factors)
        self._of_shift[prepared.shift] = factors.at_least(earlier)

    def has_own(self, prepared: PreparedSystem) -> bool:
        """Return whether this very system was tested."""
        return prepared in self._own

    def serving(self, prepared: PreparedSystem) -> ErrorFactors | None:
        """Return a system's own factors, or some that it may borrow; None if it needs a test."""
        if prepared in self._own:
            return self._own[prepared]
        shift = prepared.shift
        if not shift and not prepared.is_provisional and prepared.top.transposed is not None:
            return None  # The state equation and the adjoint equation differ.
        if not prepared.is_provisional:
            tested = self._on_levels.get(prepared.levels, {})
            similar = [tested[t] for t in tested if t / _NEARBY <= shift <= t * _NEARBY]
        else:
            similar = [self._of_shift[shift]] if shift in self._of_shift else []
        return max(similar) if similar and all(each.is_good for each in similar) else None


def measure_error_factors(
    prepared: Prepared, work: Workspace, w: Numbers, most_steps: int
) -> ErrorFactors:
    """Run the test on a system. Collective.

    Args:
        prepared: The system, with its cycle.
        work: A workspace of one lane, whose load is zero.
        w: The consistent random vector: white noise plus 1 at the nodes that are counted. The
            constant gives the smooth modes the weight that they have in real solutions.
        most_steps: The steps after which the test gives up.
    """
    if (inner := prepared.off_controlled_wall) is None:
        return _test(prepared, work, w, most_steps, 1.0)[0]

    # Where a wall's value is the control, p has no size that is known beforehand. An error in s y
    # alone shows that size. It misses some modes, which an error in p of that size then has.
    nodes = prepared.top.nodes
    noise = _fields(w)[: nodes.owned, 0] * inner[:, None]
    _fields(w)[:, 0] = 0
    of_state, largest = _test(prepared, work, w, most_steps, math.inf)
    if not (of_state.is_conclusive and largest):
        return of_state
    size = math.sqrt(largest / nodes.comm.allreduce(np.vdot(noise, noise)))
    w.fill(0)
    _fields(w)[: nodes.owned, 0] = size * noise
    return of_state.at_least(_test(prepared, work, nodes.spread(w), most_steps, size)[0])


def _test(
    prepared: Prepared, work: Workspace, w: Numbers, most_steps: int, adjoint_size: float
) -> tuple[ErrorFactors, float]:
    """Reduce an error whose p has some size. Return the factors and the largest |p|^2."""
    comm = prepared.top.nodes.comm
    steps = Steps(prepared, work, w)
    errors = steps.form_residual().norms
    first = later = _LEAST / _SAFETY
    largest = 0.0
    for _ in range(most_steps):
        move = steps.propose(errors)
        is_bare = steps.has_restarted  # Solves do not stop after such a step.
        steps.advance(move, np.ones(1, dtype=bool))
        errors = steps.form_residual().norms
        first = max(first, float(relative(errors, move.least_step).max()))
        if not is_bare:
            later = max(later, float(relative(errors, move.size).max()))
        of_adjoint, of_state = summed(comm, _squares(steps.w, prepared.top.counted))
        largest = max(largest, of_adjoint)
        left = of_adjoint / adjoint_size**2 + of_state
        if not _REDUCED**2 < left < np.inf:
            break
    return ErrorFactors(_SAFETY * first, _SAFETY * later, bool(left <= _REDUCED**2)), largest


def _fields(w: Numbers) -> Reals:
    """Return a view `(nodes, 2, columns)` of the p and the s y of a vector."""
    return w.view(float).reshape(len(w), 2, -1 if len(w) else 0)


def _squares(w: Numbers, counted: Mask) -> Reals:
    """Return `(2,)`, this rank's sums of the squares of p and of s y at the counted nodes."""
    fields = _fields(w[: len(counted)].compress(counted, 0))
    return np.array([np.vdot(field, field) for field in fields.swapaxes(0, 1)])
