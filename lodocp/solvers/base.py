"""The interface that the three solvers share."""

import math
from dataclasses import replace
from typing import Self

import dolfinx

from lodocp.arrays import Reals
from lodocp.data.data_types import Field
from lodocp.data.loads import unsampled_between
from lodocp.data.timeline import FieldInTime
from lodocp.errors import positive
from lodocp.holdings import format_bytes, held_bytes
from lodocp.optimization.bounds import checked_state_bounds
from lodocp.optimization.coarse_costs import CoarseCosts, coarse_costs, has_coarse_costs
from lodocp.optimization.gradient import CostFunction
from lodocp.optimization.in_time.model import ModelInTime
from lodocp.optimization.misfit import warn_if_idle
from lodocp.optimization.model import GalerkinModel, Model
from lodocp.optimization.online import find_optima, find_state
from lodocp.optimization.optima import Optima
from lodocp.optimization.solve_options import SolveOptions
from lodocp.optimization.steady_gammas import find_gamma
from lodocp.optimization.targets import SampledTargets, Targets
from lodocp.parallel import collective, require_same
from lodocp.problem.control import has_default_gamma
from lodocp.problem.operators import OnCells
from lodocp.problem.transient import AnyProblem, steady_part
from lodocp.solvers.call import Call, Calls
from lodocp.solvers.in_time import CallInTime
from lodocp.solvers.request import Constraints, Pair, Request, Total, checked_rtol
from lodocp.solvers.solution import Solution, optimum_of
from lodocp.solvers.solutions import Solutions
from lodocp.solvers.streamed_solutions import StreamedSolutions
from lodocp.solvers.transient_solution import TransientSolution
from lodocp.systems.in_time.solver import SolverInTime
from lodocp.systems.space import Space


class Solver:
    """A solver of one problem: set up once, and used for many targets.

    The methods are collective, and the properties are not.
    """

    def __init__(
        self,
        problem: AnyProblem,
        model: Model,
        size: int,
        rtol: float | None = None,
        in_time: SolverInTime | None = None,
    ) -> None:
        self._stated = problem
        self._problem = steady_part(problem)
        self._size = size
        self._rtol = rtol
        self._open: Model | None = model
        self._in_time = None if in_time is None else ModelInTime(model, in_time)
        self._galerkin_models: dict[bool, GalerkinModel] = {}
        self._shortcuts: dict[Model, CoarseCosts | None] = {}
        with model.working():
            if self._in_time is None:
                self._model_for(self._tolerance(None)).prepare(problem.gamma)
            else:
                self._in_time.prepare(None if has_default_gamma(self._problem) else problem.gamma)

    @property
    def problem(self) -> AnyProblem:
        """The problem that this solves."""
        return self._stated

    @property
    def dimension(self) -> int:
        """The number of unknowns in each of the two fields."""
        return self._size

    @property
    def _model(self) -> Model:
        if self._open is None:
            raise ValueError(f"This {type(self).__name__} is closed. Build or load another.")
        return self._open

    def _galerkin_space(self, decoupled: bool) -> Space | None:
        """Return the space of the plain Galerkin solutions, built if need be; None for all of V_h.

        Args:
            decoupled: Whether a space that is not tied to one optimality system is needed.
        """
        return None

    def _needs_decoupled(self, options: SolveOptions, gamma_varies: bool = False) -> bool:
        """Return whether the solver's own space is tied to another system; or refuse the call."""
        return False

    def _state_needs_decoupled(self, has_obstacle: bool) -> bool:
        """Return whether the solver's own space is unfit for the state equation."""
        return False

    def _model_for(self, rtol: float, decoupled: bool = False) -> Model:
        """Return the model that serves a tolerance. An infinite one may build a whole space."""
        if rtol < math.inf:
            return self._model
        if decoupled not in self._galerkin_models:
            if (space := self._galerkin_space(decoupled)) is None:
                return self._model
            self._galerkin_models[decoupled] = GalerkinModel(space, self._model)
        return self._galerkin_models[decoupled]

    def _coarse_costs(self, decoupled: bool) -> CoarseCosts | None:
        """Return the way to the costs of coarse targets, if any. That builds the whole space."""
        if not has_coarse_costs(self._model):
            return None
        model = self._model_for(math.inf, decoupled)
        if isinstance(model, GalerkinModel) and model not in self._shortcuts:
            self._shortcuts[model] = coarse_costs(model)
        return self._shortcuts.get(model)

    def _tolerance(self, named: float | None) -> float:
        """Return the tolerance of a call, given the one that it names."""
        return named or self._rtol or math.inf

    def _require_steady(self, method: str, remedy: str) -> None:
        if self._in_time is not None:
            raise TypeError(f"{method} is for steady problems, and this one is in time. {remedy}")

    def _solve_options(self, request: Request, has_target: bool = True) -> SolveOptions:
        """Return the checked options of a call. The tolerance is this solver's by default."""
        options = request.options(self._problem, has_target)
        return replace(options, rtol=self._tolerance(checked_rtol(request.rtol)))

    def solve(
        self,
        target: Field | None,
        *,
        gamma: float | None = None,
        bounds: Pair | None = None,
        rtol: float | None = None,
        initial: Solution | TransientSolution | None = None,
        desired_control: Field | None = None,
        state_bounds: Pair | None = None,
        misfit: float | None = None,
        price: Field | None = None,
        sparsity: Field | None = None,
        total: Total | None = None,
        constraints: Constraints | None = None,
        noise: Field | None = None,
        final_target: Field | None = None,
        final_weight: float | None = None,
        ramp: Field | None = None,
        cumulative: Constraints | None = None,
        initial_state: Field | None = None,
    ) -> Solution | TransientSolution:
        """Return the optimal state and control for one target.

        They minimise::

            |(C y - y_d) / noise|^2 / 2 + gamma |u - u_d|^2 / 2 + price . u + sparsity |u|_1.

        A *field* is a number, a callable of `(3, n)` points, a Function, a UFL expression, a
        Raster, this rank's nodal values, or a dict of fields by material or wall. With actuators or
        sensors it may also be one number for each, in their order or in a dict by name.

        For a `TransientProblem` the cost is the sum of that over the steps, each times its length,
        plus `final_weight |C y_N - final_target|^2 / 2`. Every field, and each side of a pair, may
        then be a datum in time. The result is a `TransientSolution`.

        Args:
            target: y_d, a field. None leaves out the first term.
            gamma: Solve for this gamma, not the problem's. With actuators it may be zero.
            bounds: `(lower, upper)` for the control, each a field or None; or a dict of such pairs.
            rtol: The relative error allowed in energy, in the state and in the control. By default
                the solver's. `math.inf` gives the plain Galerkin solution in the solver's space.
            initial: A solution for nearby data, whose active set Newton's method starts from.
            desired_control: u_d, a field.
            state_bounds: Bounds on the state at the fine nodes, in the forms of `bounds`.
            misfit: In the place of `gamma`, choose it so that `Solution.misfit` is within 2% of
                this number between 0 and 1.
            price: The price of a unit of u, a field.
            sparsity: The price of a unit of abs(u), a field. It makes u exactly zero where u does
                little.
            total: `(lower, upper)` for the sum of the rates, or for the integral of a distributed
                control. Either may be None.
            constraints: A list of `scipy.optimize.LinearConstraint` on the rates.
            noise: The standard deviation of each sensor. Infinity leaves a reading out.
            final_target: In time, a field for the state at the final time.
            final_weight: The weight on the distance from it. By default 1.
            ramp: In time, the most that a rate may change in a unit of time, from the second step.
            cumulative: In time, a list of `LinearConstraint` on the rates' integrals over the time.
            initial_state: In time, y_0 in the place of the problem's. It takes no new set-up.

        Raises:
            ValueError: If the cost has no lower bound, as can happen with `gamma=0`.
            InfeasibleError: If no control meets all the limits.
            ConvergenceError: If the misfit or an `rtol` given here cannot be met, or the method
                for the bounds does not settle. Both errors hold the nearest answer.

        Warns:
            AccuracyWarning: If the solver's own tolerance cannot be met.
            UserWarning: If gamma was left at its default, and the control then does nothing.

        Example:
            >>> import lodocp
            >>> field = lodocp.examples.channels(1e3)
            >>> problem = lodocp.ControlProblem(lodocp.mesh_of(field), field, gamma=1e-4)
            >>> solution = lodocp.MultiscaleSolver(problem).solve(1.0, bounds=(0, 5))
            >>> float(solution.at([[0.5, 0.5]]).control[0].round(2))
            5.0
        """
        request = Request(
            gamma=gamma,
            rtol=rtol,
            bounds=bounds,
            desired_control=desired_control,
            state_bounds=state_bounds,
            price=price,
            sparsity=sparsity,
            total=total,
            constraints=constraints,
            noise=noise,
            final_target=final_target,
            final_weight=final_weight,
            ramp=ramp,
            cumulative=cumulative,
            initial_state=initial_state,
        )
        with self._model.working():
            fine = self._model.fine
            with collective(fine.comm):
                goal = _checked_misfit(misfit, gamma, final_target if target is None else target)
            require_same(fine.comm, misfit=goal, initial=None if initial is None else repr(initial))
            call = Call(self._stated, request, target, Solver)
            if self._in_time is not None:
                in_time = CallInTime(self._problem, self._in_time, call, self._rtol)
                return in_time.solve(goal, initial)
            guess = None if initial is None else _checked_initial(initial, self._model)
            options = self._solve_options(request, has_target=target is not None)
            decoupled = self._needs_decoupled(options, gamma_varies=goal is not None)
            if target is None:
                sampled = SampledTargets.none(options.observation)
            else:
                sampled = SampledTargets.of("target", target, fine, options.observation)
            model = self._model_for(options.rtol, decoupled)
            if goal is None:
                optimum = find_optima(model, options, sampled, guess)
            else:
                first = replace(options, gamma=options.gamma or 1.0)
                optimum = find_gamma(model, first, sampled, goal, guess)
            solution = Solution(optimum, call.sealed())
        options.report(optimum.failure, solution)
        if options.has_default_gamma and goal is None:
            warn_if_idle(optimum)
        return solution

    def simulate(
        self, control: FieldInTime, *, initial_state: Field | None = None, rtol: float | None = None
    ) -> TransientSolution:
        """Return the states of a given control in time: the forward problem.

        Args:
            control: u, a datum in time. With actuators, the rates, such as a solution's.
            initial_state: y_0, in the place of the problem's.
            rtol: The relative error allowed. By default the solver's.

        Example:
            >>> import lodocp
            >>> rod = lodocp.mesh_of(lodocp.Raster([1.0] * 64))
            >>> tank = lodocp.ControlProblem(rod, 1e3, dirichlet=False, wells=[[0.5]])
            >>> filling = lodocp.TransientProblem(tank, [0, 1, 2, 4])
            >>> run = lodocp.FineSolver(filling).simulate([[1.0], [0.0], [2.0]])
            >>> [round(float(step.at([[0.2]]).state[0]), 2) for step in run]
            [1.0, 1.0, 5.0]
        """
        if self._in_time is None:
            raise TypeError(
                "simulate is for problems in time, and this one is steady. Use solve_state, or "
                "state it as lodocp.TransientProblem(problem, times)."
            )
        with self._model.working():
            request = Request(rtol=rtol, initial_state=initial_state)
            call = Call(self._stated, request, control, Solver, is_forward=True)
            return CallInTime(self._problem, self._in_time, call, self._rtol).simulate()

    def solve_many(
        self,
        targets: object,
        on: str = "fine",
        *,
        gamma: float | None = None,
        bounds: Pair | None = None,
        rtol: float | None = None,
        desired_control: Field | None = None,
        state_bounds: Pair | None = None,
        price: Field | None = None,
        sparsity: Field | None = None,
        total: Total | None = None,
        constraints: Constraints | None = None,
        noise: Field | None = None,
        out: tuple[Reals | None, Reals | None] | None = None,
    ) -> Solutions:
        """Return the solutions for many targets, far faster than one by one.

        Args:
            targets: A sequence of targets, or an array `(count, local dofs)` of nodal values.
                With sensors, an array `(count, sensors)`.
            on: The space of the nodal values, "fine" or "coarse". The costs of coarse targets take
                no work of fine size.
            gamma: Solve for this gamma, not the problem's.
            bounds: Bounds on the control. With any limit or sparsity, the targets are solved one by
                one.
            rtol: The relative error allowed in each solution. By default the solver's.
            desired_control: One u_d for all targets.
            state_bounds: Bounds on the state.
            price: The price of a unit of u.
            sparsity: The price of a unit of abs(u).
            total: Limits on the sum or the integral of u.
            constraints: Linear constraints on the rates.
            noise: The standard deviation of each sensor.
            out: `(states, controls)`, two arrays `(count, local dofs)` to write the nodal values
                into; one may be None. Nothing of fine size is then kept for a target. An item of
                the result is solved again when it is read.

        Raises:
            MemoryError: If the targets and their solutions cannot fit, before any is solved.
                Without `out`, each takes 24 bytes for a fine node.

        Example:
            >>> import lodocp
            >>> field = lodocp.examples.channels(1e3)
            >>> problem = lodocp.ControlProblem(lodocp.mesh_of(field), field, gamma=1e-4)
            >>> costs = lodocp.MultiscaleSolver(problem).solve_many([1.0, 2.0]).costs
            >>> round(costs[1] / costs[0])
            4
        """
        self._require_steady("solve_many", "Call solve for each target; they share the set-up.")
        request = Request(
            gamma=gamma,
            rtol=rtol,
            bounds=bounds,
            desired_control=desired_control,
            state_bounds=state_bounds,
            price=price,
            sparsity=sparsity,
            total=total,
            constraints=constraints,
            noise=noise,
        )
        with self._model.working():
            options = self._solve_options(request)
            decoupled = self._needs_decoupled(options)
            require_same(self._model.fine.comm, out=None if out is None else "given")
            calls = Calls(
                Call(self._stated, request, None, Solver), targets if on == "fine" else None
            )
            if out is not None:
                model = self._model_for(options.rtol, decoupled)
                return StreamedSolutions(model, options, calls, targets, on, out)
            is_lazy = on == "coarse" and options.is_linear and not options.named
            keeps_fields = not (is_lazy or self._model.is_finite_rank)
            checked = Targets(targets, on, self._model.fine, options.observation, keeps_fields)
            shortcut = (
                self._coarse_costs(decoupled) if is_lazy and options.is_proportional else None
            )
            return Solutions(
                self._model_for(options.rtol, decoupled), options, calls, checked, shortcut
            )

    def solve_state(
        self,
        control: Field,
        *,
        rtol: float | None = None,
        obstacle: Field | None = None,
    ) -> dolfinx.fem.Function:
        """Return the state y of a given control: the forward problem.

        Where nothing fixes a constant, the control must balance the data, and y has mean zero.

        Args:
            control: u, in any form that a target takes. It acts only where the problem's
                control does. With actuators, the rates.
            rtol: The relative error allowed. If it is missed, a `ConvergenceError` holds the best
                state, as a Function.
            obstacle: A field that the state must stay above, at the fine nodes.

        Example:
            >>> import lodocp
            >>> rod = lodocp.mesh_of(lodocp.Raster([1.0] * 64))
            >>> state = lodocp.FineSolver(lodocp.ControlProblem(rod, 1.0)).solve_state(8.0)
            >>> round(max(rod.comm.allgather(float(state.x.array.max()))), 3)  # y = 4 x (1 - x)
            1.0
        """
        self._require_steady("solve_state", "Use simulate.")
        fine = self._model.fine
        with self._model.working():
            options = self._solve_options(Request(rtol=rtol))
            values = fine.control.sample("control", control, absent=0.0).values[:, None]
            require_same(fine.comm, obstacle=None if obstacle is None else "given")
            if obstacle is not None:
                limits = checked_state_bounds("obstacle", (obstacle, None), fine)
                options = replace(options, state_bounds=limits)
            model = self._model_for(options.rtol, self._state_needs_decoupled(obstacle is not None))
            found = find_state(model, options, values)
        state = fine.equation.function(found.w.imag, is_centred=obstacle is None)
        options.report(found.failure, state)
        return state

    def cost_and_gradient(
        self,
        control: Field,
        target: Field,
        *,
        gamma: float | None = None,
        rtol: float | None = None,
        desired_control: Field | None = None,
    ) -> tuple[float, dolfinx.fem.Function | Reals]:
        """Return the cost of a control and its gradient, for an optimiser of your own.

        The gradient is that in L2 where the control acts, as a Function that is zero elsewhere: the
        derivatives by the nodal values are the mass matrix times it. With actuators it is the array
        of the derivatives by the rates. Where nothing fixes a constant, the control must balance
        the data, and the gradient is that among such controls.

        Args:
            control: u, in any form that a target takes. With actuators, the rates.
            target: y_d, in any form that `solve` takes.
            gamma: The price of the control, if not the problem's. Any solver serves any here.
            rtol: The relative error allowed in the cost and in the gradient.
            desired_control: u_d, from which that price is counted.
        """
        self._require_steady("cost_and_gradient", "Use solve, or simulate.")
        fine = self._model.fine
        with self._model.working():
            request = Request(gamma=gamma, rtol=rtol, desired_control=desired_control)
            options = self._solve_options(request)
            u = fine.control.sample("control", control, absent=0.0)
            y_d = SampledTargets.of("target", target, fine, fine.observation)
            model = self._model_for(options.rtol, self._state_needs_decoupled(False))
            found = CostFunction(model, options, u.values[:, None], y_d).evaluate()
            # Data on cells has a part that the nodal values leave out.
            rest = u.unsampled
            operator = fine.control
            if options.desired is not None and isinstance(operator, OnCells):
                name = "control - desired_control"
                rest = unsampled_between(name, u, options.desired, fine.hierarchy, operator.region)
        gradient: dolfinx.fem.Function | Reals = found.gradient[:, 0]
        if fine.control.columns is None:
            gradient = fine.hierarchy.function(
                "gradient", fine.control.as_field(found.gradient)[:, 0]
            )
        result = found.cost + options.gamma * rest / 2, gradient
        options.report(found.failure, result)
        return result

    def close(self) -> None:
        """Release the factorizations and the space, as leaving a `with` block does.

        Solutions stay valid, and a further solve raises `ValueError`.
        """
        for model in (self._open, self._in_time, *self._galerkin_models.values()):
            if model is not None:
                model.close()
        self._open = None
        self._galerkin_models = {}
        self._shortcuts = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _details(self) -> list[str]:
        """Return what `repr` says before the memory."""
        return [f"{self._size:,} unknowns a field"]

    def __repr__(self) -> str:
        memory = format_bytes(held_bytes(self, [self._stated]), self._problem.mesh.comm.size)
        steps = [f"{len(self._in_time.evolution.steps):,} time steps"] if self._in_time else []
        parts = [*self._details(), *steps, "closed" if self._open is None else memory]
        return f"{type(self).__name__}({', '.join(parts)})"


def _checked_misfit(misfit: object, gamma: object, target: object) -> float | None:
    if misfit is not None and target is None:
        raise ValueError("misfit is a distance from the target, which is None. Give gamma instead.")
    if misfit is not None and gamma is not None:
        raise ValueError("misfit chooses gamma. Give only one of the two.")
    return None if misfit is None else positive("misfit", misfit, below=1)


def _checked_initial(initial: object, model: Model) -> Optima:
    if not isinstance(initial, Solution):
        raise TypeError(f"initial must be an earlier Solution, not {type(initial).__name__}.")
    optimum = optimum_of(initial)
    if not optimum.model.fine.hierarchy.same_as(model.fine.hierarchy):
        raise ValueError("initial belongs to other meshes. Pass a solution on the same ones.")
    return optimum
