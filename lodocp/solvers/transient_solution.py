"""A solution in time, and one step of it."""

import copy
import math
import operator
import os
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import Any, NoReturn

import dolfinx

from lodocp.arrays import Mask, Reals
from lodocp.data.columns import Columns, by_name
from lodocp.data.data_types import Selection
from lodocp.io.atomic import writable
from lodocp.io.results.in_time import SUFFIXES_IN_TIME, Series, write_arrays, write_table
from lodocp.io.results.writer import Result, write_series
from lodocp.optimization.in_time.methods import misfit_of, uncontrolled_distance
from lodocp.optimization.in_time.model import ModelInTime
from lodocp.optimization.in_time.trajectory import Trajectory
from lodocp.optimization.in_time.volumes import mean_flows
from lodocp.parallel import collective, numerical_work, require_same
from lodocp.problem.applied import applied_at_corners
from lodocp.problem.flows import Budget, Flows
from lodocp.progress import shown
from lodocp.solvers.at_points import AtPoints
from lodocp.solvers.call import Call
from lodocp.solvers.comparison import Comparison, ErrorsInTime, MeshError

# The steps whose fields are formed together, where all of them are not needed at once.
_BATCH = 8


class Step(AtPoints):
    """The end of one step of a `TransientSolution`. Its fields are read without communication.

    Attributes:
        time: t_n.
    """

    def __init__(self, solution: "TransientSolution", number: int) -> None:
        self._solution = solution
        self._trajectory = trajectory_of(solution)
        self._fine = self._trajectory.evolution.fine
        self._which = slice(number, number + 1)
        self.time = float(solution.times[number + 1])

    @cached_property
    def state(self) -> dolfinx.fem.Function:
        """The state y_n."""
        return self._fine.equation.function(self._trajectory.states(self._which).T)

    @cached_property
    def control(self) -> dolfinx.fem.Function:
        """The control u_n, as `Solution.control` has it."""
        values = self._fine.control.as_field(self._trajectory.controls(self._which).T)
        return self._fine.hierarchy.function("control", values[:, 0])

    @cached_property
    def applied(self) -> dolfinx.fem.Function:
        """The control as it acts, as `Solution.applied` has it. Collective when first read."""
        with numerical_work(self._fine.comm):
            corners = applied_at_corners(self._fine, self._trajectory.controls(self._which).T)
            return self._fine.hierarchy.corner_function("applied", corners)

    @cached_property
    def adjoint(self) -> dolfinx.fem.Function | None:
        """The adjoint state p_n. It is None with actuators or sensors, and after `simulate`."""
        if (values := self._trajectory.adjoints(self._which)) is None:
            return None
        return self._fine.equation.adjoint_function(values[0])

    @property
    def rates(self) -> Reals | None:
        """The rate of each actuator during the step; None if there are none."""
        rates = self._solution.rates
        return None if rates is None else rates[self._which][0]

    @property
    def readings(self) -> Reals | None:
        """The reading of each sensor; None without sensors."""
        readings = self._solution.readings
        return None if readings is None else readings[self._which][0]

    @property
    def actuators(self) -> dict[str, float]:
        """The `rates` by name."""
        return by_name(self._fine.control.columns, self.rates)

    @property
    def sensors(self) -> dict[str, float]:
        """The `readings` by name."""
        return by_name(self._fine.observation.columns, self.readings)

    def __repr__(self) -> str:
        return f"Step(t={self.time:g})"


class TransientSolution:
    """The states and the controls at all steps. Solvers make these.

    Every array has a row for each of `times[1:]`, and `solution[n]` has that row as Functions.
    It stays valid after later solves and after its solver is closed. All but `misfit` is read
    without communication.

    Example:
        >>> import numpy as np
        >>> import lodocp
        >>> rod = lodocp.mesh_of(lodocp.Raster([1.0] * 64))
        >>> tank = lodocp.ControlProblem(rod, 1e3, 1e-9, dirichlet=False, wells={"tap": [0.5]})
        >>> filling = lodocp.TransientProblem(tank, np.arange(5.0))
        >>> plan = lodocp.solve(filling, 5.0, bounds=(0, 2))
        >>> plan.actuators["tap"].round(2)
        array([2., 2., 1., 0.])
    """

    def __init__(self, trajectory: Trajectory, model: ModelInTime, call: Call) -> None:
        self._call = call
        self._trajectory = trajectory
        self._model = model
        self._fine = model.fine
        if self._fine.comm.size > 1:  # Take the sums now, so that one rank alone may print them.
            _ = trajectory.cost, trajectory.readings

    @property
    def times(self) -> Reals:
        """t_0, ..., t_N, as in the problem."""
        return self._trajectory.evolution.timeline.times

    def __len__(self) -> int:
        return len(self.times) - 1

    def __getitem__(self, number: int) -> Step:
        """Return the step that ends at `times[number + 1]`. The last one is -1."""
        if not -len(self) <= operator.index(number) < len(self):
            raise IndexError(f"There is no step {number}: the steps are 0 to {len(self) - 1}.")
        return Step(self, number % len(self))

    def __iter__(self) -> Iterator[Step]:
        return map(self.__getitem__, range(len(self)))

    def _states(self, which: slice) -> Reals:
        return self._fine.equation.as_field(self._trajectory.states(which).T).T

    def _controls(self, which: slice) -> Reals:
        return self._fine.control.as_field(self._trajectory.controls(which).T).T

    @cached_property
    def states(self) -> Reals:
        """`(steps, local dofs)`, the nodal values of y."""
        return self._states(slice(None))

    @cached_property
    def controls(self) -> Reals:
        """`(steps, local dofs)`, the nodal values of u, as `Solution.control` has them."""
        return self._controls(slice(None))

    @property
    def rates(self) -> Reals | None:
        """`(steps, actuators)`, the rates; None for a distributed control."""
        return self._trajectory.controls(slice(None)) if self._fine.control.columns else None

    @property
    def readings(self) -> Reals | None:
        """`(steps, sensors)`, the readings; None without sensors."""
        if (history := self._trajectory.readings) is None:
            return None
        absolute = self._fine.equation.absolute(history, self._fine.observation.unit)
        return self._trajectory.evolution.steps.rows(absolute)

    @property
    def actuators(self) -> dict[str, Reals]:
        """The `(steps,)` rates of each actuator, by name."""
        return _by_name(self._fine.control.columns, self.rates)

    wells = actuators

    @property
    def sensors(self) -> dict[str, Reals]:
        """The `(steps,)` readings of each sensor, by name."""
        return _by_name(self._fine.observation.columns, self.readings)

    @property
    def multipliers(self) -> dict[str, Any]:
        """The shadow prices of `Solution.multipliers`, with a row for the limits of each step.

        The entry "cumulative" has no steps: it is a list with an array for each constraint.
        """
        return copy.deepcopy(self._trajectory.multipliers)

    @property
    def cost(self) -> float:
        """The cost, with all the terms that the call has named."""
        return self._trajectory.cost

    @cached_property
    def misfit(self) -> float:
        """The distance from the targets, over that for u = 0. Collective when first read.

        It is 1 where the control does nothing, and NaN without any target.
        """
        if self._trajectory.targets.are_absent:
            return math.nan
        with self._model.working():
            return misfit_of(self._trajectory, uncontrolled_distance(self._model, self._trajectory))

    @property
    def effort(self) -> float:
        """The norm of u - u_d over space and time."""
        return math.sqrt(self._trajectory.squared_effort)

    @property
    def gamma(self) -> float:
        """The gamma that was solved for."""
        return self._trajectory.options.gamma

    @property
    def iterations(self) -> int:
        """The multigrid cycles. With inequalities, the active sets or the quadratic programs."""
        return self._trajectory.iterations

    @property
    def error_estimate(self) -> float:
        """The bound on the relative error at which the solve stopped; mostly far too high."""
        return self._trajectory.error_bound

    @cached_property
    def _flows(self) -> Flows:
        with self._model.working():
            return mean_flows(self._model, self._trajectory)

    def budget(self) -> Budget:
        """Return all that enters the domain over the whole time. Collective.

        The entries are the integrals over time of the entries of `Solution.budget`. A further one,
        "storage", is what the storage releases: -(s, y_N - y_0). The sum is zero.

        Example:
            >>> import lodocp
            >>> rod = lodocp.mesh_of(lodocp.Raster([1.0] * 64))
            >>> tank = lodocp.ControlProblem(rod, 1.0, dirichlet=False, wells={"tap": [0.5]})
            >>> filling = lodocp.TransientProblem(tank, [0, 1, 2, 3], source=-0.5)
            >>> print(lodocp.FineSolver(filling).simulate(2.0).budget())
            tap      +6
            source   -1.5
            storage  -4.5
            walls    +0
        """
        return budget_in_time(self)

    def flux(self, facets: Selection) -> float:
        """Return the integral over time of `Solution.flux` through some facets. Collective."""
        duration = self._model.evolution.steps.duration
        return duration * self._flows.through(self._fine.walls.chosen("facets", facets))

    def _batches(self, description: str) -> Iterator[slice]:
        for first in shown(self._fine.comm, range(0, len(self), _BATCH), description):
            yield slice(first, first + _BATCH)

    def mesh_error(self) -> MeshError:
        """Estimate the errors that the mesh and the time steps cause. Collective.

        `error_estimate` and `rtol` refer to the exact answer on the same mesh. This solves again
        with every edge and step halved, and returns 1.5 times the distance from that answer. That
        takes about 8 (in 3D, 16) times the work and memory of a first answer.

        Raises:
            ValueError: If the problem has a form of your own, comes from a saved space, or has
                data that you have changed since. `relative_error` compares any two meshes.
        """
        options = self._trajectory.options
        finer, refinement = self._call.refined(options.gamma, options.rtol)
        with numerical_work(self._fine.comm):
            comparison = Comparison(self._fine, finer._fine, refinement)
            distance = comparison.in_time(self._trajectory, trajectory_of(finer))
        return MeshError.of(distance.state, distance.control, self.cost, finer.cost)

    def relative_error(self, reference: "TransientSolution") -> ErrorsInTime:
        """Return the errors relative to a solution on any mesh and with any steps. Collective.

        Both solutions count as constant within each of their steps.
        """
        fine = self._fine
        require_same(fine.comm, reference=type(reference).__name__)
        if not isinstance(reference, TransientSolution):
            raise TypeError(
                f"reference must be a TransientSolution, not {type(reference).__name__}."
            )
        with numerical_work(fine.comm):
            comparison = Comparison(fine, reference._fine)
            return comparison.in_time(self._trajectory, trajectory_of(reference))

    def write(self, path: str | os.PathLike[str]) -> None:
        """Write all steps. Collective.

        Args:
            path: Ends in `.xdmf` for a series at the true times, which ParaView steps through; in
                `.npz` for NumPy; or in `.csv` for a table of the rates and the readings.
        """
        fine = self._fine
        with collective(fine.comm):
            suffix = Path(writable(path, SUFFIXES_IN_TIME)).suffix.lower()
        require_same(fine.comm, **{"The suffix of path": suffix})
        series = Series(self.times[1:], self.actuators, self.sensors)
        with numerical_work(fine.comm):
            if suffix == ".csv":
                write_table(fine, series, path)
            elif suffix == ".xdmf":
                write_series(fine, self._results(series), len(self), path)
            else:
                fields = {"states": self.states} | (
                    {} if series.rates else {"controls": self.controls}
                )
                write_arrays(fine, series, fields, {"cost": self.cost, "gamma": self.gamma}, path)

    def _results(self, series: Series) -> Iterator[Result]:
        """Yield each step as a file shows it. Only a few steps' fields exist at a time."""
        trajectory = self._trajectory
        for which in self._batches("writing"):
            adjoints = trajectory.adjoints(which)
            fields = zip(
                self._states(which), self._controls(which), trajectory.controls(which), strict=True
            )
            for row, (state, control, acting) in enumerate(fields):
                n = which.start + row
                named = ({name: float(x[n]) for name, x in each.items()} for each in series[1:])
                adjoint = None if adjoints is None else self._fine.equation.scale * adjoints[row]
                rates, readings = named
                yield Result(
                    self._fine,
                    state,
                    control,
                    adjoint,
                    acting[:, None],
                    self.cost,
                    self.gamma,
                    rates,
                    readings,
                    float(series.times[n]),
                )

    def __reduce__(self) -> NoReturn:
        raise TypeError(
            "A TransientSolution cannot be pickled, since it refers to meshes on MPI ranks. Keep "
            "solution.states and solution.rates, or use solution.write('result.npz')."
        )

    def __repr__(self) -> str:
        return (
            f"TransientSolution({len(self):,} steps, cost={self.cost:.10g}, gamma={self.gamma:g})"
        )


def _by_name(columns: Columns | None, rows: Reals | None) -> dict[str, Reals]:
    return {} if rows is None else dict(zip(by_name(columns, rows[0]), rows.T, strict=True))


def budget_in_time(solution: TransientSolution, walls: dict[str, Mask] | None = None) -> Budget:
    """Return the budget, with the walls by tag or as named here. Collective."""
    return solution._flows.budget(walls).times(solution._model.evolution.steps.duration)


def trajectory_of(solution: TransientSolution) -> Trajectory:
    """Return the arrays behind a solution."""
    return solution._trajectory
