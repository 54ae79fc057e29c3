"""The optimum of a distributed control in time; with bounds, by semismooth Newton.

This is the method of `optimization.newton`, with an active set over space and time. The comments
there give its reasons. Where the active set does not settle soon, it is followed down from a larger
gamma.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, Protocol

import numpy as np

from lodocp.arrays import Reals
from lodocp.optimization.in_time.options import OptionsInTime
from lodocp.optimization.in_time.targets import integrated_square
from lodocp.optimization.line_search import line_search
from lodocp.optimization.newton import FIRST_RTOL, LINEAR_SHARE, MOST_STEPS, OVERSHOT, SETTLED
from lodocp.parallel import summed
from lodocp.problem.evolution import Evolution
from lodocp.systems.in_time.solver import Found, ToleranceInTime
from lodocp.systems.solver import Failure, Status

# After so many active sets the method turns to a larger gamma. It goes up by the first factor, at
# most so many times, and comes down again by the second, with that tolerance.
_IMPATIENT = 20
_UP = 1000.0
_MOST_RISES = 4
_DOWN = 10**0.5
_PATH_RTOL = 0.05


class Linearized(Protocol):
    """The optimality systems of one call, for controls that are affine in p at each node."""

    is_iterative: bool

    def solve(
        self, slopes: Reals | None, offset: Reals | None, near: Reals | None, stop: ToleranceInTime
    ) -> Found:
        """Solve for the control u = slopes p / gamma + offset.

        Args:
            slopes: `(local dofs, width)`; None for 1.
            offset: `(local dofs, width or 1)`; None for zero.
            near: An iterate to start from, which is not changed.
            stop: The tolerance.
        """

    def confirm(self) -> bool:
        """Return whether the last solve has been as accurate as it claimed."""

    def adjoint(self, w: Reals) -> Reals:
        """Return the history of an iterate's p on the local dofs."""

    def curvature(self, change: Reals) -> float:
        """Return twice the tracking terms of a change of s y, for a target of zero."""

    def relative_change(self, old: Reals, new: Reals) -> float:
        """Return the relative change of the state between two iterates."""

    def relative_response(self, w: Reals, gap: Reals) -> float:
        """Return the state that a change of the control makes, relative to an iterate's."""


class Optimum(NamedTuple):
    """What the method has reached.

    Attributes:
        found: The last solve, with the cycles or the active sets of all, and any failure.
        control: `(local dofs, width)`, u; None for p / gamma.
        unclipped: With bounds, u_d + p / gamma.
    """

    found: Found
    control: Reals | None
    unclipped: Reals | None = None


def distributed_optimum(
    evolution: Evolution,
    systems_for: Callable[[OptionsInTime], Linearized],
    options: OptionsInTime,
    near: Reals | None = None,
    guess: Reals | None = None,
) -> Optimum:
    """Return the optimum. Collective.

    Args:
        evolution: The problem.
        systems_for: Takes the options, perhaps with another gamma, to their linear systems.
        options: The options of the call.
        near: An iterate to start from.
        guess: `(local dofs, width)`, an unclipped control whose active set to start from.
    """
    steps = 0

    def solved(
        own: OptionsInTime, most_steps: int, near: Reals | None, guess: Reals | None
    ) -> Optimum:
        nonlocal steps
        optimum = _Newton(evolution, systems_for(own), own, most_steps).solve(near, guess)
        steps += optimum.found.cycles
        return optimum._replace(found=optimum.found._replace(cycles=steps))

    def is_unsettled(optimum: Optimum) -> bool:
        return bool(optimum.found.failure and optimum.found.failure.status is Status.UNSOLVED)

    optimum = solved(options, _IMPATIENT, near, guess)
    if not is_unsettled(optimum):
        return optimum
    own = replace(options, rtol=max(options.rtol, _PATH_RTOL))
    for _ in range(_MOST_RISES):
        own = replace(own, gamma=_UP * own.gamma)
        if not is_unsettled(optimum := solved(own, _IMPATIENT, None, None)):
            break
    while own.gamma > 1.01 * _DOWN * options.gamma:
        own = replace(own, gamma=own.gamma / _DOWN)
        optimum = solved(own, _IMPATIENT, None, optimum.unclipped)
    return solved(options, MOST_STEPS, None, optimum.unclipped)


class _Newton:
    """The iteration for one gamma, with at most so many active sets. Collective."""

    def __init__(
        self, evolution: Evolution, systems: Linearized, options: OptionsInTime, most_steps: int
    ) -> None:
        self._most_steps = most_steps
        self._fine = evolution.fine
        self._steps = evolution.steps
        self._systems = systems
        self._options = options

    def _norm(self, control: Reals) -> float:
        """Return the root mean square over time of a control's norm."""
        square = integrated_square(self._steps, self._fine.control, control)
        return math.sqrt(square / self._steps.duration)

    def _unclipped(self, w: Reals) -> Reals:
        """Return u_d + p / gamma, with ghosts that match their owners to the last bit."""
        return self._fine.halo.spread(self._options.unclipped(self._systems.adjoint(w)))

    def _tolerance(self, rtol: float, control: Reals, enough: float = 0.0) -> ToleranceInTime:
        return ToleranceInTime(rtol, self._options.gamma * self._norm(control) or None, enough)

    def solve(self, near: Reals | None, guess: Reals | None) -> Optimum:
        """Return the optimum, as `distributed_optimum` does."""
        options = self._options
        rtol = options.rtol
        origin = options.origin_values
        if guess is not None and options.is_clipped:
            return self._with_bounds(guess, near)
        stop = ToleranceInTime(max(rtol, FIRST_RTOL) if options.is_clipped else rtol)
        found = self._systems.solve(None, origin, near, stop)
        if options.is_clipped:
            return self._with_bounds(self._unclipped(found.w), found.w)
        if origin is None:
            return Optimum(found, None)
        control = self._unclipped(found.w)
        # u_d and p / gamma may cancel, and the control is then the harder to get right.
        if self._systems.is_iterative and self._norm(control) < self._norm(control - origin):
            again = self._systems.solve(None, origin, found.w, self._tolerance(rtol, control))
            found = again._replace(cycles=found.cycles + again.cycles)
        return Optimum(found, self._unclipped(found.w))

    def _with_bounds(self, unclipped: Reals, w: Reals | None) -> Optimum:
        """Iterate until the active set of the control is the assumed one."""
        options = self._options
        systems = self._systems
        rtol = options.rtol
        chords: Reals | float = 0.0
        for step in range(self._most_steps):
            # The cycle keeps the slopes in single precision, so the offset must fit those.
            slopes = np.where(options.is_inactive(unclipped), 1, chords).astype(np.float32)
            assumed = options.clip(unclipped)
            offset = assumed - slopes * (unclipped - options.origin)
            share = LINEAR_SHARE * rtol
            tighter = share * max(min(0.5 ** (step - 2), 1), 1e-3)
            found = systems.solve(slopes, offset, w, self._tolerance(tighter, assumed, share))

            reached = self._unclipped(found.w)
            control = options.clip(reached)
            gap = control - (slopes * (reached - options.origin) + offset)
            miss, size = map(self._norm, (gap, control))
            is_near = (
                w is not None
                and miss <= rtol / 4 * size
                and self._norm(control - assumed) <= rtol * size
                and systems.relative_change(w, found.w) <= rtol
                and systems.relative_response(found.w, gap) <= rtol / 3
            )
            if (miss <= SETTLED * size or is_near) and systems.confirm():
                error = found.error_bound + (miss / size if miss else 0)
                return Optimum(found._replace(cycles=step + 1, error_bound=error), control, reached)
            if found.error_bound > 1:  # No later active set could mend that.
                return Optimum(found._replace(cycles=step + 1), control, reached)

            # The line search needs the adjoint equation at both ends, which a guess need not meet.
            length = 1.0
            if step and w is not None:
                length = self._step_length(unclipped, reached, control - gap, found.w - w)
            if length < OVERSHOT:
                rise = control - assumed
                chords = np.maximum(rise / np.where(rise != 0, reached - unclipped, 1), chords / 4)
            else:
                chords = 0.0
            w = found.w if length == 1 or w is None else w + length * (found.w - w)
            unclipped = reached if length == 1 else self._unclipped(w)
        failure = Failure(
            Status.UNSOLVED,
            f"Newton's method for the bounds did not settle in {self._most_steps} steps, not even "
            "from a larger gamma. The control is nearly bang-bang: raise gamma.",
        )
        return Optimum(found._replace(cycles=self._most_steps, failure=failure), control, reached)

    def _step_length(self, start: Reals, end: Reals, linear: Reals, change: Reals) -> float:
        """Return where the convex dual function stops falling, between two iterates.

        Args:
            start: The unclipped control of the old iterate.
            end: The unclipped control of the new iterate.
            linear: The control that the linear system gives the new iterate.
            change: The new iterate less the old one.
        """
        options = self._options
        step = end - start
        weights = self._fine.control.load(step) * self._steps.weights
        curvature = self._systems.curvature(change) / options.gamma**2

        @functools.cache
        def slope(t: float) -> float:
            mine = np.vdot(weights, options.clip(start + t * step) - linear)
            return summed(self._fine.comm, np.array([mine]))[0] + (t - 1) * curvature

        return line_search(slope)
