"""Bounds on the state, by Mehrotra's primal-dual interior point method.

The multipliers of such bounds are measures, so an active set moves by one node at a time, and takes
more steps the finer the mesh is. Here every bound acts everywhere, as a logarithmic barrier.
A step solves one linear system twice: to predict the way to the solution, and to correct that
so as to stay clear of the bounds.

The same steps serve the obstacle problem, and any bounds or sparsity of the control beside the
bounds on the state.
"""

import logging
import math
from dataclasses import dataclass, replace

import numpy as np

from lodocp.arrays import Complexes, Reals
from lodocp.assembly.cell_matrices import Diagonal
from lodocp.optimization.barrier import AbsoluteValue, Barrier, BarrierStep
from lodocp.optimization.bounds import Bounds
from lodocp.optimization.infeasibility import Feasibility
from lodocp.optimization.model import Model
from lodocp.optimization.solve_options import SolveOptions
from lodocp.optimization.state_check import allowed_mismatch, state_mismatch, state_of
from lodocp.parallel import maximum_norm
from lodocp.systems.solver import Failure, Iterates, Status, missed
from lodocp.systems.system import Products, System
from lodocp.systems.tolerance import DEFAULT_RTOL, Tolerance, size_at_rest

logger = logging.getLogger("lodocp")

# The method gives up after this many steps.
MOST_STEPS = 100
# A solver that does not check its solves goes for the first tolerance, and accepts the second.
_EXACT = 1e-7
_EXACT_ENOUGH = 1e-4
# The tolerance of a linear solve, relative to the step that it yields. A looser one takes fewer
# cycles and more steps.
_LINEAR_RTOL = 1e-5
# The part of the way to the nearest bound that a step takes. Less keeps the iterates better
# centred, for shorter steps; from 0.9 to 0.9999 the number of steps changes by one.
_DAMPING = 0.99
# The method has stalled if this many steps bring it no nearer.
_PATIENCE = 12
# A state that passes its bound by less than this share of itself only touches it.
_ROUNDING = 1e-11
# The method is stuck if that many steps together go less than this part of the way.
_JAMMED = 0.2
# The factor on the first gap. On random problems near the limit of what the control can reach, 1
# takes a tenth more steps than 10 to 1000 do.
_GENEROUS = 100.0
# A step that goes less than this part of its way is short.
_SHORT = 0.7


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
        model: The problem and its linear solver.
        options: Gamma, the bounds and the tolerance of this solve.
        system: The optimality system or the state equation, without the bounds.
        load: `(local dofs, 1)`, the load of the system.

    Attributes:
        steps: The steps so far.
        error_bound: In the end, the bound on the relative errors; None if the solves were not
            checked.
    """

    def __init__(
        self, model: Model, options: SolveOptions, system: System, load: Complexes
    ) -> None:
        self._model = model
        self._fine = model.fine
        self._options = options
        self._system = system
        self._load = load
        self._is_checked = model.solver.is_iterative
        self._rtol = options.rtol if self._is_checked else _EXACT
        self._accepted = options.rtol if self._is_checked else _EXACT_ENOUGH
        self._on_state: Barrier | None = None
        self._on_control: list[Barrier] = []
        self.steps = 0
        self._iterations = 0
        self._lengths: list[float] = []  # The share of each step that was taken.
        self.error_bound = options.rtol if self._is_checked else None

    def solve(self) -> Iterates:
        """Start from the solution without bounds, and follow the path from there."""
        fine = self._fine
        system = self._system
        tolerance = self._options.tolerance(fine, self._options.rtol / 2)
        found = self._model.solver.solve(system, self._load, None, tolerance)
        self._w = fine.halo.spread(found.w)
        # What the control adds to the origin. Until the end it is not quite p / gamma.
        self._control = self._w.real * system.shift**2
        self._least_wholes = size_at_rest(tolerance.sizes(Products(self._w))[3:])
        if not self._start():
            return replace(found, w=self._admissible(self._w))
        w, failure = self._follow()
        return Iterates(w, np.array([self._iterations]), failure)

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
        return maximum_norm(self._fine.comm, values)

    def _start(self) -> bool:
        """Set up the barriers, and return whether the bounds have anything to do.

        The first gap is a generous guess of what the bounds add to the cost. One that is a hundred
        times too large costs a step or two, and one that is far too small costs dozens.
        """
        gap = self._state_barrier()
        if self._options.is_clipped:
            gap = self._control_barriers(gap)
        self._barriers = [barrier for barrier in (self._on_state, *self._on_control) if barrier]
        for barrier in self._barriers:
            barrier.start(_GENEROUS * gap)
        return gap > 0

    def _state_barrier(self) -> float:
        """Set up the barrier of the state, and return roughly the cost of meeting its bounds."""
        fine = self._fine
        bounds = self._options.state_bounds
        if bounds is None:
            return 0.0
        state = self._state(self._w)
        excess = state - bounds.project(state)
        excess[abs(excess) <= _ROUNDING * self._largest(state)] = 0
        room = self._largest(excess) + 0.1 * self._largest(fine.equation.centred(state)) or 1.0
        barrier = Barrier(fine, bounds, fine.equation.domain.weights, state, room)
        self._on_state = barrier if barrier.measure else None
        return self._force_against(excess) * room * barrier.measure

    def _control_barriers(self, gap: float) -> float:
        """Move the control inside its bounds, set up its barriers, and return the new first gap.

        Args:
            gap: The cost of meeting the bounds on the state alone.
        """
        fine = self._fine
        options = self._options
        free = self._control
        bounds = options.bounds or Bounds.none(len(free))
        bounds = Bounds(bounds.lower - options.origin, bounds.upper - options.origin)
        unclipped = options.origin + free
        excess = self._largest(unclipped - options.clip(unclipped))
        if not gap and not excess:
            return 0.0
        # The control may also have to grow, to keep the state within its bounds.
        growth = math.sqrt(gap / options.gamma / fine.control.measure)
        room = max(excess + 0.1 * self._largest(free), growth)
        widths = bounds.upper - bounds.lower
        widest = self._largest(np.minimum(widths, 2 * room)[fine.control.rows]) or 2 * room
        margins = np.minimum(widths, 2 * room) / 2
        self._control = np.clip(free, bounds.lower + margins, bounds.upper - margins)
        weights = fine.halo.assemble(fine.control.load(np.ones_like(free)))
        barrier = Barrier(fine, bounds, weights, self._control, np.maximum(margins, 1e-3 * widest))
        control = options.origin + self._control
        barriers = [barrier]
        if options.sparsity is not None:
            barriers.append(AbsoluteValue(fine, options.sparsity, weights, control))
            gap = max(gap, fine.control.integrals(options.sparsity * abs(control))[0])
        self._on_control = [barrier for barrier in barriers if barrier.measure]

        free_state = self._state(self._w)
        moved = state_of(self._model, control, free_state, 0.1) - free_state
        cost = options.observation.squares(options.observation.trace(moved))[0]
        return max(gap, cost + options.gamma * fine.control.squares(self._control - free)[0])

    def _force_against(self, excess: Reals) -> float:
        """Return roughly the density of the force that removes an excess of the state."""
        fine = self._fine
        system = self._system
        force = self._largest(system.outside_range(self._load).imag) / fine.equation.volume
        if not self._largest(excess):
            return force
        load = fine.equation.domain.weights * excess
        load[fine.halo.owned :] = 0
        pushed = self._solve(system, self._in_place_of_force(load), 0.1)
        work, moved = (fine.comm.allreduce(np.vdot(load, x)) for x in (excess, self._state(pushed)))
        return force + self._largest(excess) * (work / abs(moved) if abs(moved) > 0 else 1)

    def _in_place_of_force(self, load: Reals) -> Complexes:
        """Return a load on the equation in which the bounds on the state act."""
        return load + 0j if self._system.shift else 1j * load

    def _follow(self) -> tuple[Complexes, Failure | None]:
        """Step until the solution is within the tolerance; return the best w, and any failure."""
        best = self._admissible(self._w)
        nearest = math.inf
        found_at = 0
        while self.steps < MOST_STEPS and self.steps - found_at < _PATIENCE:
            self.steps += 1
            system = self._linearized()
            gaps = [barrier.gap() for barrier in self._barriers]
            predicted = self._direction(system, 0.0, None)
            length = min(1.0, predicted.reach())
            w = self._admissible(self._w + length * predicted.w)
            distance = self._distance(system, predicted, w, sum(gaps))
            logger.debug("Step %d: distance %.2e, gap %.2e", self.steps, distance, sum(gaps))
            if distance < nearest:
                best = w
                nearest = distance
            if distance <= nearest or nearest > _EXACT_ENOUGH:
                found_at = self.steps
            if distance <= self._rtol or not np.isfinite(distance):
                break

            left = sum(barrier.gap(step, length) for barrier, step in predicted.steps.items())
            goal = max(left / sum(gaps), 0.01) ** 3 * np.mean(gaps)
            self._advance(self._direction(system, float(goal), predicted))
            if infeasible := self._infeasible():
                self.error_bound = math.inf
                return infeasible
            if len(self._lengths) > _PATIENCE and sum(self._lengths[-_PATIENCE:]) < _JAMMED:
                break
        self.error_bound = nearest if self._is_checked else None
        return (best, None) if nearest <= self._accepted else self._fallen_short(best, nearest)

    def _advance(self, direction: Direction) -> None:
        """Take as much of a step as keeps clear of the bounds."""
        length = min(1.0, _DAMPING * direction.reach())
        self._w = self._w + length * direction.w
        self._control = self._control + length * direction.control
        self._lengths.append(length)
        for barrier, step in direction.steps.items():
            barrier.advance(step, length)

    def _infeasible(self) -> tuple[Complexes, Failure] | None:
        """Return the nearest answer if the multipliers prove that there is no solution.

        Without a solution the steps become short while the equations are still unmet, so the test
        is made only after such a step.
        """
        unmet = math.prod(1 - length for length in self._lengths)
        is_suspect = self._lengths[-1] < _SHORT and unmet > _ROUNDING
        if not is_suspect or self._on_state is None or not self._system.shift:
            return None
        feasibility = Feasibility(self._model, self._options)
        proof = feasibility.disproved_by(self._on_state.forces, self._w)
        return proof and feasibility.failure(proof, self._w)

    def _linearized(self) -> System:
        """Return the system with the barriers' second derivatives."""
        fine = self._fine
        system = self._system
        if self._on_state is not None:
            weights = fine.mass.row_sums() * self._on_state.stiffness[fine.hierarchy.nodes, 0]
            system = replace(system, barrier=Diagonal(weights, fine.hierarchy))
        if self._on_control:
            gamma = self._options.gamma
            stiffness = sum(barrier.stiffness[:, 0] for barrier in self._on_control)
            system = replace(system, inactive=np.divide(gamma, gamma + stiffness))
        return system

    def _direction(self, system: System, gap: float, predicted: Direction | None) -> Direction:
        """Return Newton's step towards the point of the path that has this gap for each barrier."""
        fine = self._fine
        gamma = self._options.gamma
        aims = {b: b.aims(gap, predicted.steps[b] if predicted else None) for b in self._barriers}
        residual = self._load - self._system @ self._w
        if self._on_state is not None:
            force = fine.equation.domain.weights * self._on_state.force(aims[self._on_state])
            force[fine.halo.owned :] = 0
            residual -= self._in_place_of_force(force)
        inactive = 1.0 if system.inactive is None else system.inactive[:, None]
        control = np.zeros_like(self._control)
        if self._on_control:
            lag = self._control - self._w.real / gamma
            forces = sum(barrier.force(aims[barrier]) for barrier in self._on_control)
            control = -inactive * (lag + forces / gamma)
            residual.imag += system.scale * fine.control.load(lag + control)
        w = fine.halo.spread(self._solve(system, residual, _LINEAR_RTOL))
        control += inactive * w.real / gamma
        changes = {b: self._state(w) if b is self._on_state else control for b in self._barriers}
        return Direction(w, control, {b: b.step(aims[b], changes[b]) for b in self._barriers})

    def _solve(self, system: System, residual: Complexes, rtol: float) -> Complexes:
        """Solve for a step, to a tolerance if the solves are checked."""
        found = self._model.solver.correction(system, residual, Tolerance(self._fine, rtol))
        self._iterations += int(found.steps[0])
        return found.w

    def _distance(
        self, system: System, predicted: Direction, clipped: Complexes, gap: float
    ) -> float:
        """Return a bound on the three relative errors.

        The predicted step covers at least half of the way that is left, once the gap is small. An
        answer that seems to be good enough is then checked against the state equation.

        Args:
            system: The linear system of this step.
            predicted: The predictor step towards the solution.
            clipped: `(local dofs, 1)`, the answer: as much of that step as the bounds allow.
            gap: The integral of the slacks times the multipliers.
        """
        fine = self._fine
        w = self._w + predicted.w
        tolerance = self._options.tolerance(fine, self._rtol)
        sizes = self._sizes(w)
        changes = 3 * np.maximum(
            *(tolerance.changes(w, Products(x)) for x in (predicted.w, w - clipped))
        )
        cost = sizes[0, 0] ** 2
        if self._system.shift:
            observed_share = fine.observation.measure / fine.equation.volume
            cost = (observed_share * sizes[1, 0] ** 2 + sizes[2, 0] ** 2) / self._options.gamma
        rest = self._least_wholes[2, 0] ** 2 / self._options.gamma
        cost = max(cost, 0.01 * (rest if self._system.shift else self._least_wholes[0, 0] ** 2))
        distance = max(float(tolerance.errors(changes, sizes)[0]), gap / max(float(cost), 1e-300))
        if distance > self._accepted:
            return distance
        if not self._model.solver.confirm(system):
            return 2 * self._accepted
        mismatch = self._mismatch(clipped)
        return distance if mismatch <= allowed_mismatch(self._model, self._options) else mismatch

    def _sizes(self, w: Complexes) -> Reals:
        """Return `(3, 1)`, what the errors in energy, state and control are relative to."""
        tolerance = self._options.tolerance(self._fine, self._rtol)
        sizes = tolerance.sizes(Products(w))
        sizes[3:] = np.maximum(sizes[3:], self._least_wholes)
        return tolerance.floored(sizes)

    def _mismatch(self, w: Complexes) -> float:
        """Return the relative distance of y from y(u). An obstacle problem has none."""
        if not self._system.shift:
            return 0.0
        return state_mismatch(self._model, self._options, w, self._sizes(w)[1, 0])

    def _fallen_short(self, w: Complexes, distance: float) -> tuple[Complexes, Failure]:
        """Return the answer and the failure, given the best iterate and its distance."""
        is_near = distance <= max(DEFAULT_RTOL, 10 * self._rtol)
        if is_near and self._mismatch(w) <= max(DEFAULT_RTOL, self._rtol):
            return w, missed(self._accepted, self.steps, distance)
        if self._system.shift:
            w = Feasibility(self._model, self._options).nearest(w)[0]
        self.error_bound = math.inf
        return w, Failure(
            Status.UNSOLVED,
            f"No solution within the bounds was found in {self.steps} steps. That happens where "
            "they are within the mesh's own error of what the control can reach, and the control "
            "would jump between its bounds inside a cell. Widen the bounds, raise gamma, or refine "
            "the mesh.",
        )
