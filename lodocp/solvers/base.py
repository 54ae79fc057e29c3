"""The interface that the three solvers share."""

import math
from typing import Self

import dolfinx
import numpy as np

from lodocp.arrays import Reals
from lodocp.errors import positive
from lodocp.parallel import collective, require_same
from lodocp.problem.control import ControlProblem
from lodocp.problem.data_types import ScalarField
from lodocp.problem.fine import sample_control
from lodocp.problem.iteration import Tolerance
from lodocp.problem.system import System
from lodocp.solvers.bounds import Bounds
from lodocp.solvers.coarse_costs import CoarseCosts, coarse_costs
from lodocp.solvers.model import Model
from lodocp.solvers.online import SolveOptions, find_optima
from lodocp.solvers.solution import Solution, optimum_of
from lodocp.solvers.solutions import Solutions
from lodocp.solvers.targets import NodalTargets, Targets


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
    """A Galerkin method for one problem: factored once, solved often.

    Its methods are collective, and its properties are not.
    """

    def __init__(self, problem: ControlProblem, model: Model, rtol: float | None = None) -> None:
        self._problem, self._size, self._rtol = problem, model.space.size, rtol
        self._open: Model | None = model
        self._shortcut: CoarseCosts | None = None
        with model.working():
            model.space.factored(System(model.fine, 1 / math.sqrt(problem.gamma)))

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

    def _state_model(self) -> Model:
        """Return the model that serves the state equation."""
        return self._model

    def _check_supported(self, gamma: float, bounded: bool) -> None:
        """Refuse options that the space cannot serve."""

    def _solve_options(self, gamma: object, bounds: object, rtol: object) -> SolveOptions:
        fine = self._model.fine
        if isinstance(bounds, tuple | list) and [side is None for side in bounds] == [True, True]:
            bounds = None
        with collective(fine.comm):
            price = self._problem.gamma if gamma is None else positive("gamma", gamma)
            named = checked_rtol(rtol)
            self._check_supported(price, bounds is not None)
        require_same(fine.comm, gamma=price, rtol=named, bounds=None if bounds is None else "given")
        limits = None if bounds is None else Bounds(bounds, fine)
        tolerance = named or self._rtol or math.inf
        return SolveOptions(price, limits, tolerance, named not in (None, math.inf))

    def solve(
        self,
        target: ScalarField,
        *,
        gamma: float | None = None,
        bounds: tuple[ScalarField | None, ScalarField | None] | None = None,
        rtol: float | None = None,
        initial: Solution | None = None,
    ) -> Solution:
        """Return the optimal state and control for one target.

        Args:
            target: y_d, as a number, a callable of `(3, n)` points, a Function, a UFL expression,
                a Raster or this rank's nodal values.
            gamma: Solve for this gamma, not the problem's.
            bounds: `(lower, upper)` for the control; each is like a target, or None.
            rtol: The relative error allowed in energy, in the state and in the control. By default
                the solver's. `math.inf` gives the plain Galerkin solution in the solver's space.
            initial: A solution for nearby data, whose active set Newton's method starts from.

        Raises:
            ConvergenceError: If the bounds, or an `rtol` given here, cannot be met. It holds the
                best iterate.

        Warns:
            AccuracyWarning: If the solver's own tolerance cannot be met.
        """
        model = self._model
        with model.working():
            options = self._solve_options(gamma, bounds, rtol)
            with collective(model.fine.comm):
                guess = None if initial is None else _unclipped_control(initial, model)
            optimum = find_optima(
                model, options, NodalTargets.of("target", target, model.fine), guess
            )
            solution = Solution(optimum)
        options.report(optimum.failure, solution)
        return solution

    def solve_many(
        self,
        targets: object,
        on: str = "fine",
        *,
        gamma: float | None = None,
        bounds: tuple[ScalarField | None, ScalarField | None] | None = None,
        rtol: float | None = None,
    ) -> Solutions:
        """Return the solutions for many targets, far faster than one by one.

        Args:
            targets: A sequence of targets, or an array `(count, local dofs)` of nodal values.
            on: The space of those values, "fine" or "coarse". The costs of coarse targets take
                no work of fine size.
            gamma: As in `solve`.
            bounds: As in `solve`; the targets are then solved one by one.
            rtol: As in `solve`.
        """
        model = self._model
        with model.working():
            options, checked = (
                self._solve_options(gamma, bounds, rtol),
                Targets(targets, on, model.fine),
            )
            if on == "fine" or options.bounds is not None or options.named:
                return Solutions(model, options, checked, None)
            self._shortcut = self._shortcut or coarse_costs(model)
            return Solutions(model, options, checked, self._shortcut)

    def solve_state(
        self, control: ScalarField, *, rtol: float | None = None
    ) -> dolfinx.fem.Function:
        """Return the state y of a given control: the forward problem.

        Args:
            control: u, in any form that a target takes. It acts in the control region only.
            rtol: As in `solve`. A `ConvergenceError` then holds the best state, as a Function.
        """
        fine = self._model.fine
        with self._model.working():
            options, system = self._solve_options(None, None, rtol), System(fine, 0)
            values = sample_control("control", control, fine)[:, None]
            load = system.load(np.zeros_like(values), values)
            found = self._state_model().solve(system, load, Tolerance(fine, options.rtol))
        state = fine.hierarchy.function("state", found.w.imag[:, 0] + fine.level)
        options.report(found.failure, state)
        return state

    def close(self) -> None:
        """Release the factorizations and the space. Solutions stay valid."""
        if self._open is not None:
            self._open.space.close()
        self._open = self._shortcut = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        closed = ", closed" if self._open is None else ""
        return f"{type(self).__name__}({self._size:,} unknowns a field{closed})"


def _unclipped_control(initial: object, model: Model) -> Reals:
    if not isinstance(initial, Solution):
        raise TypeError(f"initial must be an earlier Solution, not {type(initial).__name__}.")
    optimum = optimum_of(initial)
    if optimum.model.fine.hierarchy is not model.fine.hierarchy:
        raise ValueError("initial belongs to other meshes. Pass a solution on the same ones.")
    return optimum.unclipped()
