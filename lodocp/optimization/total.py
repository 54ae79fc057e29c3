"""A limit on the integral of a distributed control, met by the multiplier of that limit.

The multiplier acts like a further price on the control. The integral of u falls as that price
rises. So this is a search for the root of one monotone function, and each of its values is a solve
without the limit.
"""

import math
from dataclasses import replace
from typing import NamedTuple, Protocol

import numpy as np
import scipy.optimize

from lodocp.optimization.optima import FieldOptima, Optima
from lodocp.optimization.solve_options import Multipliers, SolveOptions
from lodocp.systems.solver import Failure, Status
from lodocp.systems.system import Products
from lodocp.systems.tolerance import DEFAULT_RTOL

# The search gives up after this many solves.
_MOST_SOLVES = 60
# The solves are this much tighter than the call. The total answers a price mostly in thin layers of
# the control, so an error in the total is a larger one in the control.
_RTOL_SHARE = 0.02
_TIGHTEST = 1e-9
# Until the root is passed, a step is this many times the secant's, and at most the second times the
# price so far.
_OVERSHOOT = 1.2
_GROWTH = 100.0
# A total that misses its limit by less than this share of the integral of |u| meets it.
_MET = 1e-10
# What a solver without a tolerance leaves of the distance to the root.
_EXACT = 1e-6
# Two prices that differ by less than the first share are one. If they differ by less than the
# second and their optima are still apart, the total jumps between them.
_SAME_PRICE = 1e-11
_JUMP = 1e-3


class Solve(Protocol):
    """Finds the optimum for some options, from the active set of an earlier one."""

    def __call__(self, options: SolveOptions, *, guess: Optima | None) -> Optima:
        """Return the optimum."""


class _Trial(NamedTuple):
    """The optimum for one price, with the integrals of u and of |u|."""

    optimum: Optima
    total: float
    gross: float

    @classmethod
    def of(cls, optimum: Optima) -> "_Trial":
        control = optimum.control_values()
        integrals = optimum.model.fine.control.integrals(np.hstack([control, abs(control)]))
        return cls(optimum, *integrals.tolist())

    @property
    def price(self) -> float:
        return self.optimum.options.total_price

    @property
    def has_failed(self) -> bool:
        failure = self.optimum.failure
        return failure is not None and failure.status is not Status.INACCURATE

    def meets(self, limit: float, share: float = _MET) -> bool:
        return abs(self.total - limit) <= share * self.gross


def meet_total(solve: Solve, options: SolveOptions, guess: Optima | None) -> Optima:
    """Return the optimum for one target whose total is within `options.total`. Collective."""
    assert options.total is not None
    rtol = max(_RTOL_SHARE * options.rtol, min(options.rtol, _TIGHTEST))
    unlimited = replace(options, total=None, rtol=rtol)

    def trial(price: float, near: Optima | None) -> _Trial:
        return _Trial.of(solve(replace(unlimited, total_price=price), guess=near))

    first = trial(0.0, guess)
    limit = float(np.clip(first.total, *options.total))
    if first.has_failed or first.meets(limit):
        found = first.optimum
    elif _total_is_fixed(first.optimum):
        is_met = first.meets(limit, min(options.rtol, 0.01))
        found = first.optimum if is_met else _out_of_reach(first, limit)
    else:
        found = _search(trial, first, limit, options.rtol)
    return replace(
        found,
        options=replace(found.options, rtol=options.rtol),
        multipliers=Multipliers(total=0.0 - found.options.total_price),
    )


class _Trials(Protocol):
    def __call__(self, price: float, near: Optima | None) -> _Trial: ...


def _total_is_fixed(optimum: Optima) -> bool:
    """Return whether the state equation has a solution for only one total."""
    fine = optimum.model.fine
    free = fine.equation.centred_in(fine.control, np.ones((fine.halo.size, 1)))
    return bool(fine.control.squares(free)[0] < 1e-20 * fine.control.measure)


def _search(trial: _Trials, first: _Trial, limit: float, rtol: float) -> Optima:
    """Step away from a price of zero until the limit is passed, and then close in on it."""
    optimum = first.optimum
    # A price moves u by at most price / gamma, so the root is no nearer than this.
    price = optimum.options.gamma * (first.total - limit) / optimum.model.fine.control.measure
    earlier = first
    for _ in range(_MOST_SOLVES // 4):
        latest = trial(price, earlier.optimum)
        if latest.has_failed or latest.meets(limit):
            return latest.optimum
        if (latest.total - limit) * (first.total - limit) < 0:
            return _between(trial, earlier, latest, limit, rtol)
        slope = (latest.total - earlier.total) / (latest.price - earlier.price)
        secant = (limit - latest.total) / slope / price if slope < 0 else math.inf
        price *= min(max(1 + _OVERSHOOT * secant, 1.01), _GROWTH)
        earlier = latest
    return _out_of_reach(earlier, limit)


def _between(trial: _Trials, other: _Trial, latest: _Trial, limit: float, rtol: float) -> Optima:
    """Return the optimum at the root between two trials, by the Illinois form of regula falsi."""
    weight = 1.0
    for _ in range(_MOST_SOLVES):
        if _are_near(other, latest, limit, rtol):
            return _blended(other, latest, limit)
        share = (latest.total - limit) / (latest.total - limit - weight * (other.total - limit))
        newest = trial(latest.price + share * (other.price - latest.price), latest.optimum)
        if newest.has_failed or newest.meets(limit):
            return newest.optimum
        if (newest.total - limit) * (latest.total - limit) < 0:
            other = latest
            weight = 1.0
        else:
            weight /= 2
        latest = newest
    message = f"The search for the total {limit:g} did not settle. Raise gamma."
    return replace(latest.optimum, failure=Failure(Status.UNSOLVED, message))


def _are_near(first: _Trial, second: _Trial, limit: float, rtol: float) -> bool:
    """Return whether the optimum at the root is within the tolerance of a blend of two trials."""
    optimum = second.optimum
    share = (second.total - limit) / (second.total - first.total)
    if abs(first.price - second.price) <= _SAME_PRICE * abs(second.price):
        return True
    if not isinstance(optimum, FieldOptima):  # These solves are cheap, and cannot be blended.
        return False
    if optimum.options.is_linear:
        return True
    allowed = min(rtol, DEFAULT_RTOL) / 4
    # With bounds on the state the total may jump a little, so that no price meets it exactly.
    has_jumped = abs(first.price - second.price) <= _JUMP * abs(second.price)
    if not optimum.model.solver.is_iterative and not has_jumped:
        allowed = _EXACT
    tolerance = optimum.options.tolerance(optimum.model.fine, allowed)
    changes = tolerance.changes(optimum.w, Products(optimum.w - first.optimum.w))
    moved = optimum.control_values() - first.optimum.control_values()
    changes[2] = optimum.options.gamma * np.sqrt(optimum.model.fine.control.squares(moved))
    distance = tolerance.final_errors(changes, tolerance.sizes(Products(optimum.w)))[0]
    return bool(min(share, 1 - share) * distance <= allowed)


def _blended(first: _Trial, second: _Trial, limit: float) -> Optima:
    """Return the point on the line between two trials whose total is the limit."""
    optimum = second.optimum
    if not isinstance(optimum, FieldOptima):
        return optimum

    def blend(share: float) -> Optima:
        price = second.price + share * (first.price - second.price)
        return replace(
            optimum,
            options=replace(optimum.options, total_price=price),
            values=optimum.w + share * (first.optimum.w - optimum.w),
            failure=optimum.failure or first.optimum.failure,
        )

    def excess(share: float) -> float:
        return _Trial.of(blend(share)).total - limit

    return blend(scipy.optimize.brentq(excess, 0.0, 1.0, xtol=1e-15))


def _out_of_reach(nearest: _Trial, limit: float) -> Optima:
    message = (
        f"No control that meets the other limits has the total {limit:g}. The nearest is "
        f"{nearest.total:.6g}. Widen total, or the other limits."
    )
    return replace(nearest.optimum, failure=Failure(Status.INFEASIBLE, message))
