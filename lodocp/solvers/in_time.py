"""One call on a problem in time: its keywords checked and sampled, and its answer reported."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from lodocp.arrays import Reals
from lodocp.data.data_types import Field
from lodocp.data.sampling import AtJumps
from lodocp.data.timeline import FieldInTime, Sampler
from lodocp.errors import positive
from lodocp.optimization import terms
from lodocp.optimization.bounds import Bounds, as_pair, beside_boundary, sampled_bounds
from lodocp.optimization.in_time import methods
from lodocp.optimization.in_time.model import ModelInTime
from lodocp.optimization.in_time.options import OptionsInTime
from lodocp.optimization.in_time.targets import TargetsInTime
from lodocp.optimization.in_time.trajectory import Trajectory
from lodocp.optimization.misfit import is_idle, warn_of_default_gamma
from lodocp.optimization.solve_options import LinearLimits
from lodocp.parallel import collective, require_same
from lodocp.problem.control import ControlProblem, has_default_gamma
from lodocp.problem.operators import Operator
from lodocp.solvers.call import Call
from lodocp.solvers.transient_solution import TransientSolution, trajectory_of
from lodocp.systems.tolerance import EXACT

# The peak memory of Newton's method, and of sampling one datum, for each node and step.
_BYTES_WITH_BOUNDS = 250
_BYTES_A_DATUM = 16
_ONLY_FOR_RATES = ("total", "constraints", "state_bounds", "ramp", "cumulative")


class CallInTime:
    """The keywords of one call. All methods are collective.

    Args:
        problem: The steady problem.
        model: The problem in time, with its linear solver.
        call: The keywords, and the target or the control, as the user gave them.
        rtol: The solver's tolerance; None if it factors.
    """

    def __init__(
        self, problem: ControlProblem, model: ModelInTime, call: Call, rtol: float | None
    ) -> None:
        self._problem = problem
        self._model = model
        self._call = call
        self._request = call.request
        self._rtol = rtol
        self._fine = model.fine
        self._evolution = model.evolution
        self._timeline = model.evolution.timeline

    def solve(self, goal: float | None, initial: object) -> TransientSolution:
        """Return the optimum for a target; with a goal, for the gamma that gives that misfit."""
        target = self._call.datum
        guess = self._guess(initial)
        options = self._options(has_target=target is not None)
        targets = self._targets(target)
        if options.is_clipped and not self._fine.control.columns:
            self._evolution.require_room(_BYTES_WITH_BOUNDS, "A solve with bounds")
        if goal is None:
            trajectory = methods.find_trajectory(self._model, options, targets, guess)
        else:
            first = replace(options, gamma=options.gamma or 1.0)
            trajectory = methods.find_gamma_in_time(self._model, first, targets, goal, guess)
        solution = TransientSolution(trajectory, self._model, self._call.sealed())
        options.report(trajectory.failure, solution)
        is_asked = options.has_default_gamma and goal is None and not targets.are_absent
        if is_asked and solution.misfit != 1 and is_idle(np.array(solution.misfit)):
            warn_of_default_gamma()
        return solution

    def simulate(self) -> TransientSolution:
        """Return the state of a control."""
        options = self._options(has_target=False)
        history, _ = self._loads("control", self._call.datum, self._fine.control, absent=0.0)
        targets = TargetsInTime(self._fine.observation, self._evolution.steps)
        trajectory = methods.simulate(self._model, options, targets, history)
        solution = TransientSolution(trajectory, self._model, self._call.sealed())
        options.report(trajectory.failure, solution)
        return solution

    def _guess(self, initial: object) -> Trajectory | None:
        if initial is None:
            return None
        if not isinstance(initial, TransientSolution):
            raise TypeError(
                f"initial must be an earlier TransientSolution, not {type(initial).__name__}."
            )
        theirs = trajectory_of(initial).evolution
        has_same_steps = len(theirs.steps) == len(self._evolution.steps)
        if not (theirs.fine.hierarchy.same_as(self._fine.hierarchy) and has_same_steps):
            raise ValueError("initial has other meshes or another number of steps. Leave it out.")
        return trajectory_of(initial)

    def _history(self, name: str, datum: FieldInTime, operator: Operator, sample: Sampler) -> Reals:
        """Return the history of a datum on the control, on the observation or on the domain."""
        count = operator.column_count
        by_step = self._timeline.by_step(name, datum, count)
        if by_step is None:
            return sample(name, datum)[..., None]
        if count is None:
            self._evolution.require_room(_BYTES_A_DATUM, f"Sampling {name}")
        return self._timeline.sampled(name, by_step, sample)

    def _loads(
        self,
        name: str,
        datum: FieldInTime,
        operator: Operator,
        origin: float = 0.0,
        absent: float | None = None,
    ) -> tuple[Reals, float]:
        """Return the history of a target or a control, and the integral of what sampling misses."""
        unsampled = []

        def sample(label: str, field: Field) -> Reals:
            sampled = operator.sample(label, field, origin, absent)
            unsampled.append(sampled.unsampled)
            return sampled.values

        quickly = sample if operator.columns else self._timeline.checking_few(sample)
        history = self._history(name, datum, operator, quickly)
        steps = self._evolution.steps
        # The steps are sampled in the order of their columns.
        weights = steps.weights[steps.is_step > 0] if history.shape[1] > 1 else [steps.duration]
        return history, float(np.dot(weights, unsampled))

    def _pair(
        self, name: str, pair: object, count: int | None, sample: Callable[[str, object], Reals]
    ) -> Reals:
        """Return the history `(2, ..., width or 1)` of a pair of data in time."""
        with collective(self._fine.comm):
            pair = as_pair(name, pair)
        require_same(self._fine.comm, **{name: len(pair) if isinstance(pair, tuple | list) else 0})
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            return sample(name, pair)[..., None]  # That refuses it, unless it is an array of two.
        sides = [self._timeline.by_step(f"{name}[{at}]", x, count) for at, x in enumerate(pair)]
        if not any(sides):
            return sample(name, pair)[..., None]
        if count is None:
            self._evolution.require_room(3 * _BYTES_A_DATUM, f"Sampling {name}")

        def by_step(n: int) -> list[Field]:
            return [side(n) if side else steady for side, steady in zip(sides, pair, strict=True)]

        history = self._timeline.sampled(name, by_step, sample)
        is_no_step = self._evolution.steps.is_step == 0
        history[0][..., is_no_step] = -np.inf
        history[1][..., is_no_step] = np.inf
        return history

    def _bounds(self, name: str, bounded: str, pair: object, operator: Operator) -> Bounds:
        def sample(label: str, steady: object) -> Reals:
            bounds = sampled_bounds(label, bounded, steady, operator, self._fine)
            return np.array([bounds.lower[:, 0], bounds.upper[:, 0]])

        return Bounds(*self._pair(name, pair, operator.column_count, sample))

    def _control_bounds(self) -> Bounds | None:
        if not self._request.gives("bounds"):
            return None
        return self._bounds("bounds", "control", self._request.bounds, self._fine.control)

    def _state_bounds(self) -> Bounds | None:
        if not self._request.gives("state_bounds"):
            return None
        fine = self._fine
        pair = self._request.state_bounds
        bounds = self._bounds("state_bounds", "state", pair, fine.equation.domain)
        on_boundary = self._evolution.drive.boundary
        if on_boundary.shape[1] > 1:  # The columns that are no step repeat the first one.
            on_boundary = np.where(self._evolution.steps.is_step, on_boundary, on_boundary[:, :1])
        given = np.zeros((fine.halo.size, on_boundary.shape[1]))
        given[fine.boundary.nodes] = fine.equation.absolute(on_boundary)
        return beside_boundary("state_bounds", bounds, given, fine)

    def _options(self, has_target: bool) -> OptionsInTime:
        request = self._request
        control = self._fine.control
        gamma, rtol = request.agreed(self._problem, has_target)
        if rtol == math.inf:
            raise ValueError(
                "rtol=inf asks for a plain Galerkin answer, and in time there is none. Give a "
                "tolerance below 1."
            )
        for name in filter(request.gives, _ONLY_FOR_RATES * (control.columns is None)):
            raise ValueError(
                f"In time, {name} needs actuators, and this control is distributed. Use bounds=, "
                "or state the problem with actuators=."
            )
        desired: tuple[Reals | None, float] = None, 0.0
        if request.desired_control is not None:
            desired = self._loads("desired_control", request.desired_control, control, absent=0.0)
        given = request.initial_state
        start = self._evolution.initial if given is None else self._evolution.sampled_initial(given)
        return OptionsInTime(
            gamma=gamma,
            rtol=rtol or self._rtol or EXACT,
            named=rtol is not None and self._rtol is not None,
            observation=self._fine.observation,
            bounds=self._control_bounds(),
            state_bounds=self._state_bounds(),
            totals=self._totals(),
            ramp=self._on_control("ramp", partial(terms.checked_ramp, fine=self._fine)),
            constraints=self._linear_limits("constraints"),
            cumulative=self._linear_limits("cumulative"),
            price=self._on_control("price", self._price),
            sparsity=self._on_control("sparsity", self._sparsity),
            desired_history=desired[0],
            desired_unsampled=desired[1],
            has_default_gamma=request.gamma is None and has_default_gamma(self._problem),
            initial=self._model.initial(start),
        )

    def _on_control(self, name: str, check: Sampler) -> Reals | None:
        """Return the history of a keyword that has a value for each control, if it was given."""
        datum = getattr(self._request, name)
        return None if datum is None else self._history(name, datum, self._fine.control, check)

    def _price(self, name: str, field: Field) -> Reals:
        return terms.checked_price(field, self._fine, name)[:, 0]

    def _sparsity(self, name: str, field: Field) -> Reals:
        values = terms.checked_sparsity(field, self._fine, name)
        return np.zeros(len(self._fine.control.rows)) if values is None else values[:, 0]

    def _totals(self) -> Reals | None:
        """Return the history of the limits on the sum of the rates, if there are any."""

        def total(_: str, pair: object) -> Reals:
            return np.array(terms.checked_total(pair, None, self._fine))

        if not self._request.gives("total"):
            return None
        return self._pair("total", self._request.total, 1, total)

    def _linear_limits(self, name: str) -> tuple[LinearLimits, ...]:
        given = getattr(self._request, name)
        return () if given is None else terms.checked_constraints(given, self._fine, name)

    def _targets(self, target: FieldInTime) -> TargetsInTime:
        request = self._request
        fine = self._fine
        observation = fine.observation
        steps = self._evolution.steps
        origin = fine.equation.absolute(0.0)
        targets = TargetsInTime(observation, steps)
        if request.noise is not None:
            check = partial(terms.checked_precisions, has_target=target is not None, fine=fine)
            precisions = self._history("noise", request.noise, observation, check)
            terms.require_some_reading(precisions)
            targets = replace(targets, precisions=precisions)

        if target is not None:
            if targets.precisions is None:
                running, unsampled = self._loads("target", target, observation, origin)
            else:
                running = self._readings(target, targets.precisions)
                unsampled = 0.0
            if origin:
                running = fine.equation.relative(running, observation.unit)
                running *= steps.is_step if running.shape[1] > 1 else 1
            targets = replace(targets, running=running, unsampled=unsampled)

        with collective(fine.comm):
            weight = (
                1.0
                if request.final_weight is None
                else positive("final_weight", request.final_weight)
            )
            if request.final_weight is not None and request.final_target is None:
                raise ValueError("final_weight weighs a final_target. Give one, or leave it out.")
        require_same(fine.comm, final_weight=weight)
        if request.final_target is None:
            return targets
        field = self._timeline.at_end("final_target", request.final_target)
        values, missed, _ = observation.sample("final_target", field, origin)
        final = fine.equation.relative(values[:, None], observation.unit)
        return replace(
            targets, final=final, final_weight=weight, unsampled=targets.unsampled + weight * missed
        )

    def _readings(self, target: FieldInTime, precisions: Reals) -> Reals:
        """Return the history of some readings, which may have gaps where they have no weight."""
        observation = self._fine.observation
        sample = partial(observation.limits, jumps=AtJumps.MEAN, absent=np.nan)
        readings, counts = np.broadcast_arrays(
            self._history("target", target, observation, sample), precisions > 0
        )
        for sensor, column in np.argwhere(counts & ~np.isfinite(readings)).tolist():
            time = self._timeline.times[1 + np.argmax(self._evolution.steps.columns == column)]
            raise ValueError(
                f"target is not finite at {observation.place(sensor)} and t = {time:g}. Replace "
                "the value, or leave it out with a noise of np.inf."
            )
        return np.where(counts, readings, 0.0)
