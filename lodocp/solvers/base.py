"""The interface that the three solvers share."""

import math
from dataclasses import replace
from typing import Self

import dolfinx

from lodocp.arrays import Reals
from lodocp.data.data_types import ScalarField
from lodocp.data.loads import unsampled_between
from lodocp.errors import positive
from lodocp.holdings import format_bytes, held_bytes
from lodocp.optimization.coarse_costs import CoarseCosts, coarse_costs, has_coarse_costs
from lodocp.optimization.gamma_search import find_gamma
from lodocp.optimization.gradient import CostFunction
from lodocp.optimization.misfit import warn_if_idle
from lodocp.optimization.model import GalerkinModel, Model
from lodocp.optimization.online import find_optima, find_state
from lodocp.optimization.optima import Optima
from lodocp.optimization.solve_options import (
    SolveOptions,
    checked_control_bounds,
    checked_state_bounds,
    is_absent,
)
from lodocp.optimization.targets import SampledTargets, Targets
from lodocp.parallel import collective, require_same
from lodocp.problem.control import ControlProblem, has_default_gamma
from lodocp.problem.operators import OnCells
from lodocp.solvers.solution import Solution, optimum_of
from lodocp.solvers.solutions import Solutions
from lodocp.systems.space import Space

type Pair = tuple[ScalarField | None, ScalarField | None]


def checked_rtol(rtol: object) -> float | None:
    """Return a tolerance that is None, below 1 or infinite, or say what is wrong with it."""
    if rtol is None:
        return None
    return (
        math.inf
        if isinstance(rtol, float) and rtol == math.inf
        else positive("rtol", rtol, below=1)
    )


class Solver:
    """A solver of one problem: set up once, and used for many targets.

    Its methods are collective, and its properties are not.
    """

    def __init__(
        self, problem: ControlProblem, model: Model, size: int, rtol: float | None = None
    ) -> None:
        self._problem = problem
        self._size = size
        self._rtol = rtol
        self._open: Model | None = model
        self._galerkin_models: dict[bool, GalerkinModel] = {}
        self._shortcuts: dict[Model, CoarseCosts | None] = {}
        with model.working():
            self._model_for(self._tolerance(None)).prepare(problem.gamma)

    @property
    def problem(self) -> ControlProblem:
        """The problem that this solves."""
        return self._problem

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

    def _solve_options(
        self,
        gamma: object,
        rtol: object,
        bounds: object,
        desired: ScalarField | None,
        on_state: object,
    ) -> SolveOptions:
        """Check the options of a call, and sample its bounds and its desired control. Collective.

        The arguments are as the user gave them to `solve`, where `on_state` is called
        `state_bounds`.
        """
        fine = self._model.fine
        given = {"bounds": not is_absent(bounds), "state_bounds": not is_absent(on_state)}
        given["desired_control"] = desired is not None
        with collective(fine.comm):
            price = self._problem.gamma if gamma is None else positive("gamma", gamma)
            named = checked_rtol(rtol)
        words = {name: "given" if is_given else None for name, is_given in given.items()}
        require_same(fine.comm, problem=f"problem {fine.number}", gamma=price, rtol=named, **words)
        return SolveOptions(
            price,
            self._tolerance(named),
            named not in (None, math.inf),
            checked_control_bounds(bounds, fine) if given["bounds"] else None,
            None if desired is None else fine.control.sample("desired_control", desired),
            checked_state_bounds("state_bounds", on_state, fine) if given["state_bounds"] else None,
            gamma is None and has_default_gamma(self._problem),
        )

    def solve(
        self,
        target: ScalarField,
        *,
        gamma: float | None = None,
        bounds: Pair | None = None,
        rtol: float | None = None,
        initial: Solution | None = None,
        desired_control: ScalarField | None = None,
        state_bounds: Pair | None = None,
        misfit: float | None = None,
    ) -> Solution:
        """Return the optimal state and control for one target.

        Args:
            target: y_d, as a number, a callable of `(3, n)` points, a Function, a UFL expression,
                a Raster or this rank's nodal values. With sensors, one value for each.
            gamma: Solve for this gamma, not the problem's.
            bounds: `(lower, upper)` for the control; each is like a target, or None. With wells
                they limit the rates, and each may have one value for each well.
            rtol: The relative error allowed in energy, in the state and in the control. By default
                the solver's. `math.inf` gives the plain Galerkin solution in the solver's space.
            initial: A solution for nearby data, whose active set Newton's method starts from.
            desired_control: u_d, in the forms of a bound. The cost then has `|u - u_d|^2`.
            state_bounds: `(lower, upper)` for the state at the fine nodes, each a field or None.
            misfit: In the place of `gamma`, choose it so that `Solution.misfit` is within 2% of
                this number between 0 and 1.

        Raises:
            InfeasibleError: If no control within `bounds` keeps the state within `state_bounds`.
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
        with self._model.working():
            fine = self._model.fine
            given = (gamma, rtol, bounds, desired_control, state_bounds)
            with collective(fine.comm):
                goal = _checked_misfit(misfit, gamma)
                guess = None if initial is None else _checked_initial(initial, self._model)
            require_same(fine.comm, misfit=goal, initial=None if initial is None else repr(initial))
            options = self._solve_options(*given)
            decoupled = self._needs_decoupled(options, gamma_varies=goal is not None)
            sampled = SampledTargets.of("target", target, fine)
            model = self._model_for(options.rtol, decoupled)
            if goal is None:
                optimum = find_optima(model, options, sampled, guess)
            else:
                optimum = find_gamma(model, options, sampled, goal, guess)
            solution = Solution(optimum)
        options.report(optimum.failure, solution)
        if options.has_default_gamma and goal is None:
            warn_if_idle(optimum)
        return solution

    def solve_many(
        self,
        targets: object,
        on: str = "fine",
        *,
        gamma: float | None = None,
        bounds: Pair | None = None,
        rtol: float | None = None,
        desired_control: ScalarField | None = None,
        state_bounds: Pair | None = None,
    ) -> Solutions:
        """Return the solutions for many targets, far faster than one by one.

        Args:
            targets: A sequence of targets, or an array `(count, local dofs)` of nodal values.
                With sensors, an array `(count, sensors)`.
            on: The space of the nodal values, "fine" or "coarse". The costs of coarse targets take
                no work of fine size.
            gamma: Solve for this gamma, not the problem's.
            bounds: `(lower, upper)` for the control. The targets are then solved one by one.
            rtol: The relative error allowed in each solution. By default the solver's.
            desired_control: One u_d for all targets.
            state_bounds: `(lower, upper)` for the state. The targets are then solved one by one.

        Raises:
            MemoryError: If the targets and their solutions cannot fit, before any is solved. Each
                takes 24 bytes for a fine node.

        Example:
            >>> import lodocp
            >>> field = lodocp.examples.channels(1e3)
            >>> problem = lodocp.ControlProblem(lodocp.mesh_of(field), field, gamma=1e-4)
            >>> costs = lodocp.MultiscaleSolver(problem).solve_many([1.0, 2.0]).costs
            >>> round(costs[1] / costs[0])
            4
        """
        with self._model.working():
            options = self._solve_options(gamma, rtol, bounds, desired_control, state_bounds)
            decoupled = self._needs_decoupled(options)
            is_lazy = on == "coarse" and options.is_linear and not options.named
            keeps_fields = not (is_lazy or self._model.is_finite_rank)
            checked = Targets(targets, on, self._model.fine, keeps_fields)
            shortcut = self._coarse_costs(decoupled) if is_lazy and not options.desired else None
            return Solutions(self._model_for(options.rtol, decoupled), options, checked, shortcut)

    def solve_state(
        self,
        control: ScalarField,
        *,
        rtol: float | None = None,
        obstacle: ScalarField | None = None,
    ) -> dolfinx.fem.Function:
        """Return the state y of a given control: the forward problem.

        Where nothing fixes a constant, the control must balance the data, and y has mean zero.

        Args:
            control: u, in any form that a target takes. It acts only where the problem's
                control does. With wells, their rates.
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
        fine = self._model.fine
        with self._model.working():
            options = self._solve_options(None, rtol, None, None, None)
            values = fine.control.sample("control", control).values[:, None]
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
        control: ScalarField,
        target: ScalarField,
        *,
        gamma: float | None = None,
        rtol: float | None = None,
        desired_control: ScalarField | None = None,
    ) -> tuple[float, dolfinx.fem.Function | Reals]:
        """Return the cost of a control and its gradient, for an optimiser of your own.

        The gradient is that in L2 where the control acts, as a Function that is zero elsewhere: the
        derivatives by the nodal values are the mass matrix times it. With wells it is the array of
        the derivatives by the rates. Where nothing fixes a constant, the control must balance the
        data, and the gradient is that among such controls.

        Args:
            control: u, in any form that a target takes. With wells, their rates.
            target: y_d, in any form that `solve` takes.
            gamma: The price of the control, if not the problem's. Any solver serves any here.
            rtol: The relative error allowed in the cost and in the gradient.
            desired_control: u_d, from which that price is counted.
        """
        fine = self._model.fine
        with self._model.working():
            options = self._solve_options(None, rtol, None, desired_control, None)
            with collective(fine.comm):
                options = (
                    options if gamma is None else replace(options, gamma=positive("gamma", gamma))
                )
            require_same(fine.comm, gamma=options.gamma)
            u = fine.control.sample("control", control)
            y_d = SampledTargets.of("target", target, fine)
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
        for model in (self._open, *self._galerkin_models.values()):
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
        memory = format_bytes(held_bytes(self, [self._problem]), self._problem.mesh.comm.size)
        parts = [*self._details(), "closed" if self._open is None else memory]
        return f"{type(self).__name__}({', '.join(parts)})"


def _checked_misfit(misfit: object, gamma: object) -> float | None:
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
