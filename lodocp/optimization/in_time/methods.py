"""Which method answers a call in time, and how far an answer is from its target."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from lodocp.arrays import Reals
from lodocp.multigrid.in_time.system import ADJOINT, STATE
from lodocp.optimization.gamma_search import search_gamma
from lodocp.optimization.in_time.actuators import Scheduling, Simulating
from lodocp.optimization.in_time.checked import checked
from lodocp.optimization.in_time.fields import OnFineMesh
from lodocp.optimization.in_time.model import ModelInTime
from lodocp.optimization.in_time.newton import distributed_optimum
from lodocp.optimization.in_time.options import OptionsInTime
from lodocp.optimization.in_time.sensors import FittedTrajectory, Fitting
from lodocp.optimization.in_time.targets import TargetsInTime
from lodocp.optimization.in_time.trajectory import FieldTrajectory, Trajectory
from lodocp.optimization.misfit import ON_TARGET
from lodocp.optimization.steady_gammas import log_of_units, useful_range
from lodocp.parallel import maximum_norm

# The tolerance of the state that misfits are measured against.
_UNCONTROLLED_RTOL = 1e-5


def find_trajectory(
    model: ModelInTime,
    options: OptionsInTime,
    targets: TargetsInTime,
    guess: Trajectory | None = None,
    is_near: bool = False,
) -> Trajectory:
    """Return the optimum, or the nearest answer with a failure. Collective.

    Args:
        model: The problem and its linear solver.
        options: The options of the call.
        targets: The targets.
        guess: An earlier answer, whose active set Newton's method starts from.
        is_near: Whether that answer is to this problem with a nearby gamma, so that the cycle may
            start from it too.
    """
    fine = model.fine
    if fine.control.columns:
        return Scheduling(model, options, targets).optimum()
    if targets.are_absent:  # Then p = 0.
        given = options.clip(options.unclipped(np.zeros((fine.halo.size, 1))))
        return simulate(model, options, targets, given)

    unclipped = _unclipped(guess) if options.is_clipped else None
    if fine.observation.columns:
        fitted = checked(model, options, Fitting(model, options, targets, unclipped))
        load = fine.control.load(fitted.control_history())
        found = model.simulated(options.initial, load, options.rtol / 2)
        error = fitted.error_bound + found.error_bound
        return replace(
            fitted, w=found.w, error_bound=error, failure=fitted.failure or found.failure
        )

    near = None
    if is_near and isinstance(guess, FieldTrajectory):
        near = guess.w.copy()
        near[:, ADJOINT] *= options.gamma / guess.options.gamma
        near[:, STATE] *= options.scale / guess.scale
    systems_for = partial(OnFineMesh, model, targets)
    found, control, _ = distributed_optimum(model.evolution, systems_for, options, near, unclipped)
    return FieldTrajectory(
        evolution=model.evolution,
        options=options,
        targets=targets,
        iterations=found.cycles,
        error_bound=found.error_bound,
        failure=found.failure,
        w=found.w,
        scale=options.scale,
        control=control,
    )


def _unclipped(guess: Trajectory | None) -> Reals | None:
    """Return an earlier answer's u_d + p / gamma, if it has an adjoint."""
    if isinstance(guess, FittedTrajectory):
        return guess.unclipped
    if isinstance(guess, FieldTrajectory) and guess.has_adjoint:
        return guess.options.unclipped(guess.w[: guess.evolution.fine.halo.size, ADJOINT])
    return None


def simulate(
    model: ModelInTime, options: OptionsInTime, targets: TargetsInTime, control: Reals
) -> Trajectory:
    """Return the state of a control, given as a history `(rows, width or 1)`. Collective."""
    if model.fine.control.columns:
        rates = model.evolution.steps.rows(control)
        return checked(model, options, Simulating(model, options, targets, rates))
    found = model.simulated(options.initial, model.fine.control.load(control), options.rtol)
    return FieldTrajectory(
        evolution=model.evolution,
        options=options,
        targets=targets,
        iterations=found.cycles,
        error_bound=found.error_bound,
        failure=found.failure,
        w=found.w,
        scale=1.0,
        control=control,
        has_adjoint=False,
    )


def uncontrolled_distance(model: ModelInTime, trajectory: Trajectory) -> float:
    """Return the distance from the targets for u = 0; zero if that is rounding. Collective."""
    targets = trajectory.targets
    state, _ = model.uncontrolled(trajectory.options.initial, _UNCONTROLLED_RTOL)
    observed = targets.observation.trace(state)
    square = targets.squared_distance(observed)
    whole = (
        targets.squared_distance(np.zeros((len(observed), 1)))
        if maximum_norm(model.fine.comm, observed)
        else square
    )
    return math.sqrt(square) if square > ON_TARGET**2 * whole else 0.0


def misfit_of(trajectory: Trajectory, before: float) -> float:
    """Return an answer's distance from the targets over that without control. Collective."""
    return math.sqrt(trajectory.squared_distance) / before if before else 1.0


class _Family:
    """The optima of one call in time for all gammas, as `search_gamma` needs them."""

    def __init__(self, model: ModelInTime, targets: TargetsInTime) -> None:
        self._model = model
        self._targets = targets
        self._before: float | None = None
        self.comm = model.fine.comm

    def optimum(
        self, options: OptionsInTime, guess: Trajectory | None, is_near: bool
    ) -> Trajectory:
        return find_trajectory(self._model, options, self._targets, guess, is_near)

    def misfit(self, optimum: Trajectory) -> float:
        if self._before is None:
            self._before = uncontrolled_distance(self._model, optimum)
        return misfit_of(optimum, self._before)

    def squares(self, optimum: Trajectory) -> tuple[float, float]:
        return optimum.squared_effort, optimum.squared_distance

    def is_final(self, optimum: Trajectory, misfit: float, goal: float) -> bool:
        return not self._before

    def useful_range(self) -> tuple[float, float]:
        """The response to a load lies between those of A + S / tau and of S / T."""
        evolution = self._model.evolution
        fine = evolution.fine
        steps = evolution.steps
        storage = evolution.storage.diagonal() / fine.mass.diagonal()
        fastest = maximum_norm(self.comm, storage) / steps.lengths.min()
        slowest = maximum_norm(self.comm, 1 / storage) * steps.duration
        precisions = self._targets.precisions
        weights = self._targets.tracking.weights(steps).max() * (
            1 if precisions is None else precisions.max()
        )
        units = log_of_units(fine)
        lowest = min(useful_range(fine)[0], units - 2 * math.log(fastest) + math.log(1e-5))
        highest = units + 2 * math.log(slowest) + math.log(1e8)
        return lowest + math.log(weights / len(steps)), highest + math.log(weights)

    def measured_highest(self) -> float:
        return -math.inf


def find_gamma_in_time(
    model: ModelInTime,
    options: OptionsInTime,
    targets: TargetsInTime,
    goal: float,
    guess: Trajectory | None,
) -> Trajectory:
    """Return the optimum whose misfit is the goal, or the nearest with a failure. Collective."""
    return search_gamma(_Family(model, targets), options, goal, guess)
