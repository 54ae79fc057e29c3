"""The optimum of some actuators on one reduced model, and the ways in which there may be none."""

import math
from dataclasses import replace

import numpy as np

from lodocp.arrays import Reals
from lodocp.optimization.finite_rank.rates import out_of_reach
from lodocp.optimization.in_time.checked import checked
from lodocp.optimization.in_time.dynamics import Dynamics
from lodocp.optimization.in_time.model import ModelInTime
from lodocp.optimization.in_time.options import OptionsInTime
from lodocp.optimization.in_time.reduced_trajectory import ReducedTrajectory
from lodocp.optimization.in_time.schedule import Schedule, SchedulePrograms
from lodocp.optimization.in_time.state_rows import StateInequalities, StateRows
from lodocp.optimization.in_time.targets import TargetsInTime
from lodocp.systems.solver import Failure, Status

# The most times that violated bounds on the state are added to the program.
_MOST_ROUNDS = 60
# The program is solved to this share of the tolerance. Its last steps gain a hundredfold each.
_PROGRAM_SHARE = 1e-3
# The least relaxation of the bounds on the state is found to this share of itself.
_LEAST_WITHIN = 1e-3
# A least relaxation below this share of the state's change is rounding.
_GRANTED = 1e-7
# Rates below this share of their units have no relative error of their own.
_AT_REST = 1e-4


class Simulating:
    """The `Reduction` that only finds the state of some `(steps, actuators)` rates."""

    def __init__(
        self, model: ModelInTime, options: OptionsInTime, targets: TargetsInTime, rates: Reals
    ) -> None:
        self._model = model
        self._options = options
        self._targets = targets
        self._rates = rates

    def solve(self, dynamics: Dynamics, offset: Reals) -> ReducedTrajectory:
        """Return the state on one model."""
        return ReducedTrajectory(
            evolution=self._model.evolution,
            options=self._options,
            targets=self._targets,
            dynamics=dynamics,
            offset=offset,
            rates=self._rates,
        )

    def change(self, old: ReducedTrajectory, new: ReducedTrajectory, offset_error: float) -> float:
        """Return the relative change of the state."""
        return new.change_of_state(old, offset_error)


class Scheduling:
    """The `Reduction` for the optimal rates. Every rank solves all of each program. Collective."""

    def __init__(self, model: ModelInTime, options: OptionsInTime, targets: TargetsInTime) -> None:
        self._model = model
        self._options = options
        self._targets = targets
        self._rounds = 0
        self._levels = 0
        self._is_tied = False
        self._state_rows = None
        if options.state_bounds is not None:
            count = len(model.fine.control.rows)
            self._state_rows = StateRows(model.solver, options.state_bounds, count)

    def optimum(self) -> ReducedTrajectory:
        """Return the optimum on a model that is fine enough, with any failure."""
        found = checked(self._model, self._options, self)
        if found.failure or not self._is_tied:
            return found
        assert self._model.fine.control.columns is not None
        message = (
            f"Some {self._model.fine.control.columns.name} do the same as others, and gamma="
            f"{self._options.gamma:g} is too small to share the work among them. The state is "
            "right, but their rates may be off. Raise gamma, or leave one out. With gamma=0, any "
            "optimum counts."
        )
        return replace(found, failure=Failure(Status.INACCURATE, message))

    def solve(self, dynamics: Dynamics, offset: Reals) -> ReducedTrajectory:
        """Return the optimum on one model, or the nearest answer with a failure.

        Raises:
            ValueError: If the cost has no lower bound.
        """
        self._levels += 1
        terms = self._targets.lacking(offset, dynamics.in_terms)
        programs = SchedulePrograms(dynamics, self._options, *terms)
        schedule = self._optimum(programs, dynamics, offset, relaxes=False)
        if schedule.is_endless:
            raise self._unbounded(schedule)
        self._is_tied = schedule.is_tied
        failure = None
        if schedule.error == math.inf:
            schedule = self._optimum(programs, dynamics, offset, relaxes=True)
            failure = self._failure(schedule)
        return ReducedTrajectory(
            evolution=self._model.evolution,
            options=self._options,
            targets=self._targets,
            iterations=0 if self._options.is_linear else self._rounds,
            error_bound=schedule.error,
            failure=failure,
            multipliers=schedule.multipliers,
            dynamics=dynamics,
            offset=offset,
            rates=schedule.rates,
            units=schedule.units,
        )

    def _optimum(
        self, programs: SchedulePrograms, dynamics: Dynamics, offset: Reals, relaxes: bool
    ) -> Schedule:
        """Solve the program, and add violated bounds on the state, until there are none."""
        comm = self._model.fine.comm
        state_rows = self._state_rows
        rtol = _PROGRAM_SHARE * self._options.rtol
        known = StateInequalities(
            np.zeros((0, len(dynamics.coefficients))), np.zeros(0), np.zeros(0, int)
        )
        for _ in range(_MOST_ROUNDS):
            self._rounds += 1
            if state_rows is not None:
                known = state_rows.inequalities(dynamics, offset)
            # The ranks could differ in their rounding, and must take the same path.
            schedule = comm.bcast(programs.solve(known, max(rtol, 1e-10), relaxes))
            if state_rows is None or (schedule.error == math.inf and not schedule.is_endless):
                return schedule
            allowed = (1 + _LEAST_WITHIN) * schedule.relaxation
            combinations = dynamics.combinations(schedule.rates)
            if not state_rows.add_violated(dynamics, offset, combinations, allowed):
                return schedule
        return schedule._replace(error=math.inf, is_endless=False)

    def _failure(self, nearest: Schedule) -> Failure:
        """Return why there is no optimum, given the rates that miss the state bounds least."""
        assert self._model.fine.control.columns is not None
        name = self._model.fine.control.columns.name
        options = self._options
        rows = self._state_rows
        if nearest.error == math.inf:
            given = {
                "total": options.totals,
                "constraints": options.constraints or None,
                "ramp": options.ramp,
                "cumulative": options.cumulative or None,
            }
            if limits := " together with ".join(key for key, x in given.items() if x is not None):
                message = f"No rates of the {name} within their bounds meet {limits}."
                return Failure(Status.INFEASIBLE, f"{message} Widen one of these, or the bounds.")
        elif rows is not None and nearest.relaxation > _GRANTED * rows.size:
            return out_of_reach(name, rows.violation)
        return Failure(
            Status.UNSOLVED,
            "Rounding keeps the rates from being found within the limits. Raise gamma, widen "
            f"limits that can only just be met, or leave out {name} that do the same as others.",
        )

    def _unbounded(self, schedule: Schedule) -> ValueError:
        scaled = schedule.rates / schedule.units
        step, worst = np.unravel_index(abs(scaled).argmax(), scaled.shape)
        rate = self._model.fine.control.place(int(worst))
        time = self._model.evolution.timeline.times[step + 1]
        return ValueError(
            f"The problem is unbounded: the cost falls without end as {rate} "
            f"{'rises' if scaled[step, worst] > 0 else 'falls'} at t = {time:g}. Limit that rate "
            "with bounds=, or give a positive gamma."
        )

    def change(self, old: ReducedTrajectory, new: ReducedTrajectory, offset_error: float) -> float:
        """Return the relative change of the answer between two models.

        Without rates that meet the limits, the answer is the least relaxation. With gamma = 0 the
        optimal rates need not be unique. From the third model on, their cost then stands for them.
        """
        if old.failure or new.failure:
            failures = [each.failure for each in (old, new)]
            ends = [x.relaxation or 1.0 for x in failures if x and x.status is Status.INFEASIBLE]
            return abs(ends[0] / ends[1] - 1) if len(ends) == 2 else math.inf
        lengths = self._model.evolution.steps.lengths
        assert new.units is not None
        changes = [new.change_of_state(old, offset_error)]
        for units in (1.0, new.units):
            change, size, least = (
                math.sqrt(lengths @ ((x / units) ** 2).sum(axis=1))
                for x in (new.rates - old.rates, new.rates, _AT_REST * new.units + 0 * new.rates)
            )
            changes.append(change / max(size, least))
        if self._options.gamma or self._levels < 3 or not new.cost:
            return max(changes)
        same_rates = Simulating(self._model, self._options, self._targets, new.rates)
        of_model = new.change_of_state(same_rates.solve(old.dynamics, old.offset), offset_error)
        return min(max(changes), max(of_model, 100 * abs(old.cost / new.cost - 1)))
