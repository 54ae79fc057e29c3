"""Bounds on the control, by semismooth Newton with a line search on the dual problem.

At every node u = clip(u_d + p / gamma); with sparsity, clip also sets small values to zero. Each
step fixes the nodes where clip is constant and solves the linear system that is left, which is the
primal-dual active set method. Where a step overshoots so far that the line search keeps little of
it, the next one takes the slope of clip from that step's chord. Without this the active set zigzags
when gamma A^2 is small.
"""

import math

from mpi4py import MPI

import numpy as np

from lodocp.arrays import Complexes, Reals
from lodocp.optimization.line_search import line_search
from lodocp.optimization.model import Model
from lodocp.optimization.solve_options import SolveOptions
from lodocp.optimization.state_check import allowed_mismatch, state_mismatch
from lodocp.parallel import summed
from lodocp.systems.solver import Failure, Iterates, Status, inaccurate, missed
from lodocp.systems.system import Products, System
from lodocp.systems.tolerance import Tolerance, size_at_rest

# The method gives up after this many active sets.
MOST_STEPS = 100
# The relative change of the control below which an active set has settled, whatever the tolerance.
SETTLED = 1e-11
# A change of gamma u below this share of the size at rest is rounding.
_ROUNDING = 1e-10
# A step has overshot if the line search keeps less of it than this.
OVERSHOT = 0.25
# The share of the tolerance that each linear solve may take. Less costs cycles, and more leaves
# less of the tolerance for the error of the active set.
LINEAR_SHARE = 0.5
# The method gives up if this many tighter solves do not halve the distance of y from y(u).
_PATIENCE = 4
# The tolerance of the solution without bounds, which only gives the first active set.
FIRST_RTOL = 0.02
_REMEDY = "Solve for a larger gamma first, and pass that solution as initial=."


class Newton:
    """The iteration for one target `(local dofs, 1)`. Collective.

    Attributes:
        steps: The number of linear solves so far.
        is_unsettled: Whether the method gave up while the active set was still changing.
    """

    def __init__(self, model: Model, options: SolveOptions, target: Reals) -> None:
        self._model = model
        self._fine = model.fine
        self._options = options
        self._gamma = options.gamma
        self._clip = options.clip
        self._target = target
        self._origin = options.origin
        self.steps = 0
        self.is_unsettled = False
        self._iterations = 0
        self._tightening = 1.0  # The factor on the linear solves' tolerance.
        self._mismatches: list[float] = []

    def _unclipped(self, w: Complexes) -> Reals:
        """Return u_d + p / gamma, with ghosts that match their owners to the last bit."""
        return self._fine.halo.spread(self._options.unclipped(w.real))

    def _tolerance(self, rtol: float) -> Tolerance:
        return self._options.tolerance(self._fine, rtol)

    def linearized(
        self, w: Complexes, chords: Reals | float = 0.0
    ) -> tuple[System, Complexes, Reals]:
        """Return the system, the load and the offset of u = slope p / gamma + offset near `w`.

        The slope is 1 on the inactive set, and `chords` on the rest.
        """
        unclipped = self._unclipped(w)
        inactive = np.where(self._options.is_inactive(unclipped), 1.0, chords)
        offset = self._clip(unclipped) - inactive * (unclipped - self._origin)
        unbounded = self._fine.comm.allreduce(bool((inactive == 1).all()), op=MPI.LAND)
        system = self._options.system(self._fine, None if unbounded else inactive[:, 0])
        return system, system.load(self._target, offset), offset

    def _chords(self, old: Complexes, new: Complexes) -> Reals:
        """Return `(local dofs, 1)`, the slope of clip between two iterates at each node.

        It is 1 where both lie between the bounds, and 0 where one bound holds both.
        """
        start = self._unclipped(old)
        end = self._unclipped(new)
        rise = self._clip(end) - self._clip(start)
        return rise / np.where(rise != 0, end - start, 1)

    def solve(self, guess: Reals | None) -> Iterates:
        """Find the active set, and return the optimum with the cycles that all steps took.

        Args:
            guess: `(local dofs, 1)`, an unclipped control whose active set to start from. None
                starts from a rough solution without bounds.
        """
        rtol = self._options.rtol if self._model.solver.is_iterative else math.inf
        if guess is None:
            system = self._options.system(self._fine)
            loose = Tolerance(self._fine, max(rtol, FIRST_RTOL))
            found = self._model.solver.solve(
                system, self._options.loads(system, self._target), None, loose
            )
            w = found.w
            self._iterations = int(found.steps[0])
        else:
            w = self._gamma * (guess - self._origin) + 0j
        w, failure = self._run(w, rtol, is_solution=guess is None)
        return Iterates(w, np.array([self._iterations]), failure)

    def _linear(
        self, system: System, load: Complexes, near: Complexes | None, rtol: float, step: int
    ) -> Iterates:
        """Solve the linear system of one active set.

        Later steps solve more tightly, since their errors could make the active sets repeat.

        Args:
            system: The system, with that active set.
            load: `(local dofs, 1)`, additive.
            near: `(local dofs, 1)`, the first iterate; None for the iteration's own.
            rtol: The tolerance of the whole solve.
            step: The number of this Newton step, from 0.
        """
        share = LINEAR_SHARE * rtol
        tighter = min(share, max(share * self._tightening * 0.3 ** (step - 2), SETTLED))
        found = self._model.solver.solve(system, load, near, self._tolerance(tighter))
        if found.failure and tighter < share:
            return self._model.solver.solve(system, load, found.w, self._tolerance(share))
        return found

    def _run(
        self, w: Complexes, rtol: float, is_solution: bool
    ) -> tuple[Complexes, Failure | None]:
        """Iterate until the active set of the control is the assumed one; return w and any failure.

        Args:
            w: The first iterate.
            rtol: The tolerance on the fine mesh; infinite to stay in the space.
            is_solution: Whether `w` solves some system, and so has the boundary values.
        """
        fine = self._fine
        chords: Reals | float = 0.0
        for step in range(MOST_STEPS):
            system, load, offset = self.linearized(w, chords)
            near = w if rtol < math.inf and (step or is_solution) else None
            found = self._linear(system, load, near, rtol, step)
            self.steps += 1
            self._iterations += int(found.steps[0])

            unclipped = self._unclipped(found.w)
            control = self._clip(unclipped)
            inactive = 1.0 if system.inactive is None else system.inactive[:, None]
            gap = control - (inactive * (unclipped - self._origin) + offset)
            miss, size = np.sqrt(fine.control.squares(np.hstack([gap, control])))
            is_near = rtol < math.inf and miss <= rtol / 4 * size
            beyond = self._options.beyond_clip(unclipped)
            is_exact = miss <= SETTLED * size or self._is_rounding(found.w, gap, beyond)
            has_settled = is_exact or (is_near and self._is_near(w, found.w, rtol))
            if has_settled and self._model.solver.confirm(system):
                # No tighter solve can help where this one has failed.
                if found.failure or self._check_state(found.w):
                    return found.w, found.failure
                if self._is_stuck():
                    self.is_unsettled = not is_exact
                    return found.w, self._state_failure(is_exact)
            # The line search needs the adjoint equation at both ends, which a guess need not meet.
            length = self._step_length(w, found.w, gap) if step else 1.0
            chords = np.maximum(self._chords(w, found.w), chords / 4) if length < OVERSHOT else 0.0
            w = found.w if length == 1 else w + length * (found.w - w)
        self.is_unsettled = True
        return w, Failure(
            Status.UNSOLVED,
            f"Newton's method for the bounds did not settle in {self.steps} steps. {_REMEDY}",
        )

    def _check_state(self, w: Complexes) -> bool:
        """Return whether a settled iterate has y = y(u). If not, make the later solves tighter.

        At a small gamma, an error of the control within the tolerance can move the state by more.
        """
        allowed = allowed_mismatch(self._model, self._options)
        tolerance = self._tolerance(allowed)
        size = tolerance.floored(tolerance.sizes(Products(w)))[1, 0]
        mismatch = state_mismatch(self._model, self._options, w, size)
        if mismatch <= allowed:
            return True
        self._tightening *= allowed / mismatch
        self._mismatches.append(mismatch)
        return False

    def _is_stuck(self) -> bool:
        """Return whether the last tighter solves have not halved the distance of y from y(u)."""
        earlier = min(self._mismatches[:-_PATIENCE], default=math.inf)
        return self._mismatches[-1] > earlier / 2

    def _state_failure(self, is_exact: bool) -> Failure:
        """Return why y stays away from y(u). If the active set is exact, rounding is the cause."""
        allowed = allowed_mismatch(self._model, self._options)
        if is_exact:
            return missed(allowed, self.steps, self._mismatches[-1])
        cause = (
            "The active set of the bounds still changes. Rounding at a high contrast can cause "
            f"that, and so can a small gamma. {_REMEDY}"
        )
        return inaccurate(allowed, self.steps, self._mismatches[-1], cause)

    def _is_rounding(self, w: Complexes, gap: Reals, beyond: Reals) -> bool:
        """Return whether rounding errors in p explain all of a gap, as they do at rest.

        Args:
            w: The iterate.
            gap: The clipped control of w, less the control that the linear system assumed.
            beyond: How far u_d + p / gamma lies from the inactive set. A node that has jumped from
                one bound to the other has a small gap, but p would have to change by this too.
        """
        change = np.where(gap != 0, abs(gap) + abs(beyond), 0)
        least = size_at_rest(self._tolerance(1.0).sizes(Products(w))[5, 0]) / self._gamma
        return math.sqrt(self._fine.control.squares(change)[0]) <= _ROUNDING * least

    def _is_near(self, old: Complexes, new: Complexes, rtol: float) -> bool:
        """Return whether a whole Newton step is within the tolerance, which bounds what is left."""
        tolerance = self._tolerance(rtol)
        changes = tolerance.changes(new, Products(new - old))
        return bool(tolerance.final_errors(changes, tolerance.sizes(Products(new)))[0] <= rtol)

    def _step_length(self, old: Complexes, new: Complexes, gap: Reals) -> float:
        """Return where, on the way to `new`, the convex dual function stops falling.

        The dual function's slope is the residual of the state equation, tested with the change in
        p.
        """
        fine = self._fine
        observation = self._options.observation
        change = new - old
        start = self._unclipped(old)
        step = fine.halo.spread(change.real / self._gamma)
        weights = fine.control.load(step)
        curvature = observation.squares(observation.trace(change.imag))[0] / self._gamma**2
        linear_control = self._clip(start + step) - gap

        def slope(t: float) -> float:
            mine = np.vdot(weights, self._clip(start + t * step) - linear_control)
            return summed(fine.comm, np.array([mine]))[0] + (t - 1) * curvature

        return line_search(slope)
