"""Choosing gamma so that the misfit has a given value: Morozov's discrepancy principle.

The misfit m rises with gamma. If the map from control to state had a single singular value sigma, m
would be gamma / (gamma + sigma^2), so that log(m / (1 - m)), its *odds*, would be a straight line
in log gamma. With many singular values it bends gently, and the secant method needs few solves.
"""

import logging
import math
from dataclasses import replace
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from lodocp.optimization.bounds import is_far
from lodocp.optimization.misfit import misfits, uncontrolled_distances
from lodocp.optimization.model import Model
from lodocp.optimization.online import find_optima
from lodocp.optimization.optima import Optima
from lodocp.optimization.solve_options import SolveOptions
from lodocp.optimization.targets import SampledTargets
from lodocp.problem.fine import FineProblem
from lodocp.systems.solver import Failure, Status
from lodocp.systems.system import System
from lodocp.systems.tolerance import Tolerance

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
# At this many times the square of the largest singular value, the control does nothing any more.
_BEYOND = 1e8


class _Attempt(NamedTuple):
    """One solve of the search: log gamma, the misfit m, and odds(m) - odds(goal)."""

    place: float
    misfit: float
    excess: float


def find_gamma(
    model: Model, options: SolveOptions, target: SampledTargets, goal: float, guess: Optima | None
) -> Optima:
    """Return the optimum whose misfit is the goal, or else the nearest, as a failure. Collective.

    Args:
        model: The problem and its linear solver.
        options: The bounds and the tolerance of this solve, and the gamma to try first.
        target: One y_d.
        goal: The misfit, between 0 and 1.
        guess: An earlier solution whose active set to start from.
    """
    if options.rtol < math.inf:
        options = replace(options, rtol=min(options.rtol, _RTOL_SHARE * goal))
    lowest, highest = np.add(_useful_range(model.fine), _log_of_weights(options))
    place = min(max(math.log(options.gamma), lowest + _LONGEST_STEP), highest)
    attempts: list[_Attempt] = []
    last = nearest = None
    is_measured = False  # Whether `highest` rests on the largest singular value itself.
    for _ in range(_MOST_SOLVES):
        same = math.isclose(math.exp(place), options.gamma)  # The solver is set up for that one.
        own = options if same else replace(options, gamma=math.exp(place))
        is_nearby = bool(attempts) and abs(place - attempts[-1].place) < math.log(_NEARBY)
        last = find_optima(model, own, target, last or guess, last if is_nearby else None)
        # A solve that only misses its tolerance still shows the way, and reports that in the end.
        if last.failure and last.failure.status is not Status.INACCURATE:
            if nearest is None:
                return last
            break
        misfit = float(misfits(last)[0])
        if model.fine.comm.rank == 0:
            logger.debug("gamma=%.3g gives the misfit %.4g", own.gamma, misfit)
        if abs(misfit - goal) <= _WITHIN * goal:
            return last
        # Of two that are about as near, the larger gamma has the tamer control.
        if nearest is None or abs(misfit - goal) < abs(nearest[1] - goal) - 1e-4 * misfit:
            nearest = last, misfit
        attempts.append(_Attempt(place, misfit, _odds(misfit) - _odds(goal)))
        is_on_target = misfit == 1 and not uncontrolled_distances(last)[0]
        if is_on_target or (misfit > goal and _is_least(last)):
            break
        place = max(_next_place(attempts, last, goal), lowest)
        if place > highest and not is_measured:
            highest = max(highest, _measured_highest(model) + _log_of_weights(options))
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


def _next_place(attempts: list[_Attempt], last: Optima, goal: float) -> float:
    """Return the log gamma to try next, given the attempts so far and the optimum of the last."""
    now = attempts[-1]
    others = [attempt for attempt in attempts if attempt.excess * now.excess < 0]
    if others:
        return _between(attempts, min(others, key=lambda attempt: abs(attempt.place - now.place)))

    # A single singular value is the steepest case, so this step does not go too far.
    direction = -math.copysign(1, now.excess)
    if len(attempts) == 1 or attempts[-2].misfit > 0.999:
        gain = _squared_sigma(last)
        alone = math.log(gain) + _odds(goal) - now.place if gain else 0.0
        least = abs(now.excess) * (1 if len(attempts) == 1 else 2)
        return now.place + direction * max(direction * alone, least)
    run = now.place - attempts[-2].place
    longest = max(_LONGEST_STEP, 2 * abs(run))
    if not last.options.is_linear and direction < 0 and now.excess < attempts[-2].excess - 0.01:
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


def _squared_sigma(optimum: Optima) -> float:
    """Return sigma^2 for a single sigma that would give this effort and misfit; 0 if none would.

    One singular value sigma answers the distance d with the effort sigma d / gamma. Collective.
    """
    efforts = optimum.squared_efforts[0]
    distances = optimum.squared_distances[0]
    return float(optimum.options.gamma**2 * efforts / distances) if distances else 0.0


def _is_least(optimum: Optima) -> bool:
    """Return whether the bounds leave no control with a misfit lower by 1%. Collective.

    The squared distance is convex, with the gradient -2 p. So no control lowers it by more than the
    tangent does, which is most for the one that is at the bound on the side of p.
    """
    options = optimum.options
    fine = optimum.model.fine
    if options.bounds is None or options.sparsity is not None or optimum.multipliers:
        return False
    adjoint = options.gamma * (optimum.unclipped() - options.origin)
    extreme = np.where(adjoint > 0, options.bounds.upper, options.bounds.lower)
    room = np.where(
        fine.control.rows[:, None] & (adjoint != 0), extreme - optimum.control_values(), 0
    )
    if fine.comm.allreduce(int(is_far(room).any())):
        return False
    gain = 2 * fine.control.products(abs(adjoint), abs(room))[0, 0]
    return bool(gain <= 0.02 * optimum.squared_distances[0])


def _useful_range(fine: FineProblem) -> tuple[float, float]:
    """Return the log gamma below which the misfit stays, and a guess of that above. Collective.

    The least singular value is about min(M_ii / A_ii). The guess of the largest is max(M_ii /
    A_ii), times the square of the number of nodes, as if they all lay in one row.
    """

    def largest(values: np.ndarray) -> float:
        return float(fine.comm.allreduce(values.max(initial=-np.inf), MPI.MAX))

    mass = fine.mass.diagonal()
    log_ratios = np.log(
        mass / np.maximum(fine.stiffness.diagonal(), 1e-100 * fine.equation.typical_stiffness)
    )
    lowest = _log_of_units(fine) - 2 * largest(-log_ratios) + math.log(1e-5)
    nodes = fine.hierarchy.node_count + 10
    return lowest, _log_of_units(fine) + 2 * largest(log_ratios) + 4 * math.log(nodes)


def _log_of_units(fine: FineProblem) -> float:
    """Return the log of the factor on sigma^2, for walls and points. Collective."""
    return math.log(
        fine.observation.matrices.largest * fine.control.matrices.largest / fine.mass.largest**2
    )


def _log_of_weights(options: SolveOptions) -> float:
    """Return the log of the factor on sigma^2 that the sensors' noise makes."""
    return math.log(options.observation.largest_weight)


def _measured_highest(model: Model) -> float:
    """Return the log gamma above which the misfit stays, by the power method. Collective.

    The cells alone do not show the largest singular value, which is the norm of A^-1 M. A
    conducting body that loses little heat has a huge one, and so has a long domain of flat cells.
    """
    fine = model.fine
    system = System(fine, 0)
    x = fine.hierarchy.points[: fine.hierarchy.dimension].T
    low, high = fine.hierarchy.box.T
    values = 1j * np.exp(((x - low) / (high - low)).sum(axis=1, keepdims=True))
    for _ in range(2):
        values /= math.sqrt(fine.mass.squares(values)[0])
        values = model.exact.solver.correction(system, fine.mass @ values, Tolerance(fine, 0.1)).w
    return _log_of_units(fine) + math.log(_BEYOND * fine.mass.squares(values)[0])


def _out_of_reach(goal: float, nearest: Optima, misfit: float, failure: Failure | None) -> str:
    """Return the message for a goal that no gamma meets; `failure` is the last solve's."""
    remedy = "Ask for that, or give the control more freedom: more places, or wider bounds."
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
