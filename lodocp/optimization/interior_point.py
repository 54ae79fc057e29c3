"""Bounds on the state, by Mehrotra's primal-dual interior point method.

The multipliers of such bounds are measures, so an active set moves by one node at a time, and takes
more steps the finer the mesh is. Here every bound acts on every node, as a spring that stiffens
where the state touches it and fades elsewhere. A step solves one linear system twice: to predict
the way to the solution, and to correct that so as to stay clear of the bounds.

The same steps serve the obstacle problem, and any bounds on the control beside those on the state.
"""

import logging
import math
from dataclasses import dataclass, replace

from mpi4py import MPI

import numpy as np

from lodocp.arrays import Complexes, Reals
from lodocp.assembly.cell_matrices import NodalWeights
from lodocp.optimization.barrier import Barrier, BarrierStep
from lodocp.optimization.model import Model
from lodocp.optimization.solve_options import Bounds, SolveOptions
from lodocp.systems.iteration import Iterates, Tolerance, missed
from lodocp.systems.system import Products, System

logger = logging.getLogger("lodocp")

# The method gives up after this many steps; benchmarks/kinds.py counts the usual number.
MOST_STEPS = 100
# A solver that does not check its solves goes for the first tolerance, and accepts the second.
_EXACT, _EXACT_ENOUGH = 1e-7, 1e-4
# The tolerance of a linear solve, relative to the step that it yields. A looser one takes fewer
# cycles and more steps; benchmarks/kinds.py gives the steps and the time.
_LINEAR_RTOL = 1e-5
# The part of the way to the nearest bound that a step takes. Less keeps the iterates better
# centred, for shorter steps; from 0.9 to 0.9999 the counts of benchmarks/kinds.py at h = 1/160
# change by one.
_DAMPING = 0.99
# The method has stalled if this many steps bring it no nearer.
_PATIENCE = 12
# A state that passes its bound by less than this share of itself only touches it.
_ROUNDING = 1e-11
# Bounds may hold the whole solution at zero. It is then judged beside this share of the free one.
_AT_REST = 1e-3


@dataclass(frozen=True)
class Direction:
    """A change of w and of the control, with the steps of the barriers."""

    w: Complexes
    control: Reals
    steps: dict[Barrier, BarrierStep]

    def reach(self) -> float:
        """Return how much of it can be taken. Collective."""
        return min(barrier.reach(step) for barrier, step in self.steps.items())


class InteriorPoint:
    """The iteration for one load. Collective.

    Args:
        model: The space and its iteration.
        options: Those of the call.
        system: The optimality system or the state equation, without the bounds.
        load: Its `(local dofs, 1)` load.

    Attributes:
        steps: The steps so far.
        error_bound: In the end, that on the relative errors; None if the solves were not checked.
    """

    def __init__(
        self, model: Model, options: SolveOptions, system: System, load: Complexes
    ) -> None:
        self._model, self._fine, self._options = model, model.fine, options
        self._system, self._load = system, load
        self._is_checked = options.rtol < math.inf and model.iteration.improves
        self._rtol = options.rtol if self._is_checked else _EXACT
        self._on_state: Barrier | None = None
        self._on_control: Barrier | None = None
        self.steps, self._iterations = 0, 0
        self.error_bound = options.rtol if self._is_checked else None

    def solve(self) -> Iterates:
        """Start from the solution without bounds, and follow the path from there."""
        fine, system = self._fine, self._system
        tolerance = self._options.tolerance(fine, self._options.rtol / 2)
        found = self._model.solve(system, system.solvable(self._load), tolerance)
        self._w = fine.halo.spread(
            fine.floating.centred(found.w) if system.is_singular else found.w
        )
        # What the control adds to u_d. Until the end it is not quite p / gamma.
        self._control = self._w.real * system.shift**2
        self._least_wholes = _AT_REST * tolerance.sizes(Products(self._w))[3:]
        if not self._start():
            return replace(found, w=self._admissible(self._w))
        w, distance = self._follow()
        self.error_bound = distance if self._is_checked else None
        return Iterates(self._admissible(w), np.array([self._iterations]), self._failure(distance))

    def _state(self, w: Complexes) -> Reals:
        return w.imag / self._system.scale

    def _admissible(self, w: Complexes) -> Complexes:
        """Return w with its state clipped to the bounds."""
        bounds = self._options.state_bounds
        return (
            w
            if bounds is None
            else w.real + 1j * self._system.scale * bounds.project(self._state(w))
        )

    def _largest(self, values: Reals) -> float:
        return self._fine.comm.allreduce(float(abs(values).max(initial=0)), MPI.MAX)

    def _start(self) -> bool:
        """Set up the barriers, and return whether the bounds have anything to do.

        Each starts with the gap that it may cost to bring its field within the bounds.
        """
        fine, options, gap = self._fine, self._options, 0.0
        if options.state_bounds is not None:
            state = self._state(self._w)
            excess = state - options.state_bounds.project(state)
            excess[abs(excess) <= _ROUNDING * self._largest(state)] = 0
            room = self._largest(excess) + 0.1 * self._largest(fine.floating.centred(state)) or 1.0
            barrier = Barrier(fine, options.state_bounds, fine.domain.weights, state, room)
            self._on_state = barrier if barrier.measure else None
            gap = self._force_against(excess) * room * barrier.measure
        if options.bounds is not None:
            bounds = Bounds(
                options.bounds.lower - options.origin, options.bounds.upper - options.origin
            )
            weights = fine.halo.assemble(fine.controlled @ np.ones_like(self._control))
            most = self._largest(self._control - bounds.project(self._control))
            # The control may also have to grow, to keep the state within its bounds.
            growth = math.sqrt(
                gap / options.gamma / fine.comm.allreduce(fine.controlled.entries.sum())
            )
            room = max(most + 0.1 * self._largest(self._control), growth) or 1.0
            barrier = Barrier(fine, bounds, weights, self._control, room)
            self._on_control = barrier if barrier.measure else None
            gap = max(gap, options.gamma * most * room * barrier.measure)
        self._barriers = [barrier for barrier in (self._on_state, self._on_control) if barrier]
        for barrier in self._barriers:
            barrier.start(gap)
        return gap > 0

    def _force_against(self, excess: Reals) -> float:
        """Return roughly the density of the force that removes an excess of the state."""
        fine, system = self._fine, self._system
        force = 0.0
        if system.is_singular:
            force = self._largest(fine.floating.totals(self._load.imag)) / fine.volume
        if not self._largest(excess):
            return force
        load = fine.domain.weights * excess
        load[fine.halo.owned :] = 0
        pushed = self._solve(system, system.solvable(self._in_place_of_force(load)), 0.1)
        work, moved = (fine.comm.allreduce(np.vdot(load, x)) for x in (excess, self._state(pushed)))
        return force + self._largest(excess) * (work / abs(moved) if abs(moved) > 0 else 1)

    def _in_place_of_force(self, load: Reals) -> Complexes:
        """Return a load on the equation in which the bounds on the state act."""
        return load + 0j if self._system.shift else 1j * load

    def _follow(self) -> tuple[Complexes, float]:
        """Step until the solution is within the tolerance; return the best w and its distance."""
        best, nearest, found_at = self._w, math.inf, 0
        while self.steps < MOST_STEPS and self.steps - found_at < _PATIENCE:
            self.steps += 1
            system, gaps = self._linearized(), [barrier.gap() for barrier in self._barriers]
            predicted = self._direction(system, 0.0, None)
            length = min(1.0, predicted.reach())
            left = sum(barrier.gap(step, length) for barrier, step in predicted.steps.items())
            distance = self._distance(predicted, sum(gaps))
            logger.debug(
                "Step %d: distance %.2e, gap %.2e, length %.2f, %d iterations",
                self.steps,
                distance,
                sum(gaps),
                length,
                self._iterations,
            )
            if distance < nearest:
                best, nearest = self._w + length * predicted.w, distance
            if distance <= nearest or nearest > _EXACT_ENOUGH:
                found_at = self.steps
            if distance <= self._rtol or not np.isfinite(distance):
                break
            goal = max(left / sum(gaps), 0.01) ** 3 * np.mean(gaps)
            corrected = self._direction(system, float(goal), predicted)
            length = min(1.0, _DAMPING * corrected.reach())
            self._w = self._w + length * corrected.w
            self._control = self._control + length * corrected.control
            for barrier, step in corrected.steps.items():
                barrier.advance(step, length)
        return best, nearest

    def _linearized(self) -> System:
        """Return the system in which springs and slopes stand for the bounds."""
        fine, system = self._fine, self._system
        if self._on_state is not None:
            weights = fine.mass.row_sums() * self._on_state.stiffness[fine.hierarchy.nodes, 0]
            system = replace(system, springs=NodalWeights(weights, fine.hierarchy))
        if self._on_control is not None:
            gamma = self._options.gamma
            system = replace(system, slopes=gamma / (gamma + self._on_control.stiffness[:, 0]))
        return system

    def _direction(self, system: System, gap: float, predicted: Direction | None) -> Direction:
        """Return Newton's step towards the point of the path that has this gap for each barrier."""
        fine, gamma = self._fine, self._options.gamma
        aims = {b: b.aims(gap, predicted.steps[b] if predicted else None) for b in self._barriers}
        residual = self._load - self._system @ self._w
        if self._on_state is not None:
            force = fine.domain.weights * self._on_state.force(aims[self._on_state])
            force[fine.halo.owned :] = 0
            residual -= self._in_place_of_force(force)
        slopes = 1.0 if system.slopes is None else system.slopes[:, None]
        control = np.zeros_like(self._control)
        if self._on_control is not None:
            lag = self._control - self._w.real / gamma
            control = -slopes * (lag + self._on_control.force(aims[self._on_control]) / gamma)
            residual.imag += system.scale * (fine.controlled @ (lag + control))
        w = fine.halo.spread(self._solve(system, residual, _LINEAR_RTOL))
        control += slopes * w.real / gamma
        changes = {self._on_state: self._state(w), self._on_control: control}
        return Direction(w, control, {b: b.step(aims[b], changes[b]) for b in self._barriers})

    def _solve(self, system: System, residual: Complexes, rtol: float) -> Complexes:
        """Solve for a step, to a tolerance if the solves are checked."""
        tolerance = Tolerance(self._fine, rtol if self._is_checked else math.inf)
        found = self._model.correct(system, residual, tolerance)
        self._iterations += int(found.steps[0])
        return found.w

    def _distance(self, predicted: Direction, gap: float) -> float:
        """Return a bound on the three relative errors.

        The predicted step covers at least half of the way that is left, once the gap is small.
        """
        fine, w = self._fine, self._w + predicted.w
        tolerance = self._options.tolerance(fine, self._rtol)
        sizes = tolerance.sizes(Products(w))
        sizes[3:] = np.maximum(sizes[3:], self._least_wholes)
        sizes = tolerance.floored(sizes)
        clipped = self._admissible(self._w + min(1.0, predicted.reach()) * predicted.w)
        changes = 3 * np.maximum(
            *(tolerance.changes(w, Products(x)) for x in (predicted.w, w - clipped))
        )
        cost = sizes[0, 0] ** 2
        if self._system.shift:
            observed_share = fine.site_measures[0] / fine.volume
            cost = (observed_share * sizes[1, 0] ** 2 + sizes[2, 0] ** 2) / self._options.gamma
        rest = self._least_wholes[2, 0] ** 2 / self._options.gamma
        cost = max(cost, 0.01 * (rest if self._system.shift else self._least_wholes[0, 0] ** 2))
        errors = tolerance.errors(changes, sizes)
        return max(float(errors[0]), gap / max(float(cost), 1e-300))

    def _failure(self, distance: float) -> str:
        if distance <= (self._rtol if self._is_checked else _EXACT_ENOUGH):
            return ""
        if distance <= max(_EXACT_ENOUGH, 10 * self._rtol):
            return missed(self._rtol, self.steps, distance)
        return (
            f"No solution within the bounds was found in {self.steps} steps. Perhaps the control "
            "cannot keep the state within them: widen the bounds, or the region of control."
        )
