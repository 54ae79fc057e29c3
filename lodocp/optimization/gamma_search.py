"""Choosing gamma so that the misfit has a given value: Morozov's discrepancy principle.

The misfit m rises with gamma. If the map from control to state had a single singular value sigma, m
would be gamma / (gamma + sigma^2), so that log(m / (1 - m)), its *odds*, would be a straight line
in log gamma. With many singular values it bends gently, and the secant method needs few solves.
"""

import logging
import math
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple, Protocol

from mpi4py import MPI

from lodocp.optimization.solve_options import SolveOptions
from lodocp.systems.solver import Failure, Status

logger = logging.getLogger("lodocp")

# The promise is 2%. The search stops within this, which leaves the rest to the solves' own errors.
_WITHIN = 0.015
# Those errors are relative to the whole state, so a small misfit needs a tolerance this much less.
_RTOL_SHARE = 1 / 30
# The search gives up after this many solves.
_MOST_SOLVES = 40
# The longest step in log gamma that is taken on the word of two solves on one side of the goal.
# Longer ones cross a plateau sooner, but overshoot into costly gammas.
_LONGEST_STEP = math.log(1e5)
# A solve starts from the last one if their gammas are within this factor. Further off, the start in
# the multiscale space or from zero is the better one.
_NEARBY = 30.0


class _Attempt(NamedTuple):
    """One solve of the search: log gamma, the misfit m, and odds(m) - odds(goal)."""

    place: float
    misfit: float
    excess: float


class Optimum(Protocol):
    """An answer for one gamma. It is a dataclass."""

    __dataclass_fields__: ClassVar[dict[str, Any]]

    @property
    def options(self) -> SolveOptions:
        """The options that it answers."""

    @property
    def failure(self) -> Failure | None:
        """How the solve fell short; None if it did not."""


class Family[O: SolveOptions, T: Optimum](Protocol):
    """The optima of one call for all gammas. All methods are collective."""

    comm: MPI.Comm

    def optimum(self, options: O, guess: T | None, is_near: bool) -> T:
        """Solve from the active set of a guess; from its values too, if its gamma is near."""

    def misfit(self, optimum: T) -> float:
        """Return the misfit."""

    def squares(self, optimum: T) -> tuple[float, float]:
        """Return the squares of the effort and of the distance from the target."""

    def is_final(self, optimum: T, misfit: float, goal: float) -> bool:
        """Return whether no other gamma can come nearer to the goal."""

    def useful_range(self) -> tuple[float, float]:
        """Return the log gamma below which the misfit stays, and a guess of that above."""

    def measured_highest(self) -> float:
        """Return the log gamma above which the misfit stays, if that guess may be too low."""


def search_gamma[O: SolveOptions, T: Optimum](
    family: Family[O, T], options: O, goal: float, guess: T | None
) -> T:
    """Return the optimum whose misfit is the goal, or else the nearest, as a failure. Collective.

    Args:
        family: The optima.
        options: The bounds and the tolerance of this solve, and the gamma to try first.
        goal: The misfit, between 0 and 1.
        guess: An earlier solution whose active set to start from.
    """
    if options.rtol < math.inf:
        options = replace(options, rtol=min(options.rtol, _RTOL_SHARE * goal))
    lowest, highest = family.useful_range()
    place = min(max(math.log(options.gamma), lowest + _LONGEST_STEP), highest)
    attempts: list[_Attempt] = []
    last = nearest = None
    is_measured = False  # Whether `highest` rests on the largest singular value itself.
    for _ in range(_MOST_SOLVES):
        same = math.isclose(math.exp(place), options.gamma)  # The solver is set up for that one.
        own = options if same else replace(options, gamma=math.exp(place))
        is_nearby = bool(attempts) and abs(place - attempts[-1].place) < math.log(_NEARBY)
        last = family.optimum(own, last or guess, is_nearby)
        # A solve that only misses its tolerance still shows the way, and reports that in the end.
        if last.failure and last.failure.status is not Status.INACCURATE:
            if nearest is None:
                return last
            break
        misfit = family.misfit(last)
        if family.comm.rank == 0:
            logger.debug("gamma=%.3g gives the misfit %.4g", own.gamma, misfit)
        if abs(misfit - goal) <= _WITHIN * goal:
            return last
        # Of two that are about as near, the larger gamma has the tamer control.
        if nearest is None or abs(misfit - goal) < abs(nearest[1] - goal) - 1e-4 * misfit:
            nearest = last, misfit
        attempts.append(_Attempt(place, misfit, _odds(misfit) - _odds(goal)))
        if family.is_final(last, misfit, goal):
            break
        effort, distance = family.squares(last)
        # One singular value sigma answers the distance d with the effort sigma d / gamma.
        gain = own.gamma**2 * effort / distance if distance else 0.0
        place = max(_next_place(attempts, gain, own.is_linear, goal), lowest)
        if place > highest and not is_measured:
            highest = max(highest, family.measured_highest())
            is_measured = True
        place = min(place, highest)
        if any(math.isclose(place, attempt.place, abs_tol=1e-9) for attempt in attempts):
            break
    assert nearest is not None and last is not None
    if abs(nearest[1] - goal) <= 0.02 * goal:
        return nearest[0]
    return replace(
        nearest[0], failure=Failure(Status.UNSOLVED, _out_of_reach(goal, *nearest, last.failure))
    )


def _odds(misfit: float) -> float:
    """Return log(m / (1 - m)), continued so that it still rises where bounds make m exceed 1."""
    misfit = max(misfit, 1e-300)
    return math.log(misfit / (1 - misfit)) if misfit < 0.999 else math.log(999 * misfit / 0.999)


def _next_place(attempts: list[_Attempt], gain: float, is_linear: bool, goal: float) -> float:
    """Return the log gamma to try next.

    Args:
        attempts: The attempts so far.
        gain: sigma^2 for the one sigma that gives the last effort and misfit; 0 if none does.
        is_linear: Whether the problem has no inequalities.
        goal: The misfit that is sought.
    """
    now = attempts[-1]
    others = [attempt for attempt in attempts if attempt.excess * now.excess < 0]
    if others:
        return _between(attempts, min(others, key=lambda attempt: abs(attempt.place - now.place)))

    # A single singular value is the steepest case, so this step does not go too far.
    direction = -math.copysign(1, now.excess)
    if len(attempts) == 1 or attempts[-2].misfit > 0.999:
        alone = math.log(gain) + _odds(goal) - now.place if gain else 0.0
        least = abs(now.excess) * (1 if len(attempts) == 1 else 2)
        return now.place + direction * max(direction * alone, least)
    run = now.place - attempts[-2].place
    longest = max(_LONGEST_STEP, 2 * abs(run))
    if not is_linear and direction < 0 and now.excess < attempts[-2].excess - 0.01:
        longest = math.log(_NEARBY)  # Active sets are hard to find from far away.
    slope = max((now.excess - attempts[-2].excess) / run, 1e-9)
    return now.place + direction * min(abs(now.excess) / slope, longest)


def _between(attempts: list[_Attempt], other: _Attempt) -> float:
    """Interpolate between the last attempt and the nearest one on the other side of the goal."""
    now = attempts[-1]
    before = attempts[-2]
    low, high = sorted([now.place, other.place])
    if before.excess * now.excess > 0 and abs(now.excess) > abs(before.excess) / 2:
        return (low + high) / 2  # The last secant gained little, as on a plateau.
    nearest = min(attempts[:-1], key=lambda attempt: abs(attempt.place - now.place))
    for second in (nearest, other):
        if second.excess != now.excess:
            share = now.excess / (now.excess - second.excess)
            if low < (place := now.place + share * (second.place - now.place)) < high:
                return place
    return (low + high) / 2


def _out_of_reach(goal: float, nearest: Optimum, misfit: float, failure: Failure | None) -> str:
    """Return the message for a goal that no gamma meets; `failure` is the last solve's."""
    remedy = "Ask for that, refine the mesh, or give the control more places or wider bounds."
    if misfit < goal:
        remedy = "The bounds or the desired control alone bring the state that near."
    if misfit == 1:
        remedy = "The control cannot bring the state any nearer than it is without one."
    if failure and failure.status is not Status.INACCURATE:
        remedy = f"Further on, this failed: {failure.message}"
    return (
        f"misfit={goal:g} is out of reach. The nearest is {misfit:.3g}, at gamma="
        f"{nearest.options.gamma:.3g}. {remedy}"
    )
