"""The interface that the three solvers share."""

from typing import Any, Self

import dolfinx
import numpy as np

from lodocp.errors import ConvergenceError, positive
from lodocp.multiscale.space import BasisSpace
from lodocp.parallel import collective, require_same
from lodocp.problem.control import ControlProblem
from lodocp.problem.fine import sample_control, sample_target
from lodocp.problem.system import System
from lodocp.solvers.coarse_targets import CoarseTargets
from lodocp.solvers.core import Core
from lodocp.solvers.newton import Bounds
from lodocp.solvers.request import LinearSolver, Request
from lodocp.solvers.solution import Solution
from lodocp.solvers.solutions import Solutions
from lodocp.solvers.targets import Targets


class Solver:
    """A Galerkin method for one problem: factored once, solved often. All calls are collective."""

    def __init__(self, problem: ControlProblem, core: Core) -> None:
        self._problem, self._size = problem, core.space.size
        self._open: Core | None = core
        self._shortcut: CoarseTargets | None = None
        with core.working():
            core.space.factored(Request(core, problem.gamma, None, None).system)

    @property
    def problem(self) -> ControlProblem:
        """The problem that this solves."""
        return self._problem

    @property
    def dimension(self) -> int:
        """The number of unknowns in each of the two fields."""
        return self._size

    @property
    def _core(self) -> Core:
        if self._open is None:
            raise ValueError(f"This {type(self).__name__} is closed. Build or load another.")
        return self._open

    def _check_supported(self, gamma: float, bounded: bool) -> None:
        """Refuse options that the space cannot serve."""

    def _request(self, gamma: Any, bounds: Any, rtol: Any) -> Request:
        data = self._core.data
        if isinstance(bounds, tuple | list) and [side is None for side in bounds] == [True, True]:
            bounds = None
        with collective(data.comm):
            gamma = self._problem.gamma if gamma is None else positive("gamma", gamma)
            rtol = None if rtol is None else positive("rtol", rtol, below=1)
            self._check_supported(gamma, bounds is not None)
        require_same(data.comm, gamma=gamma, rtol=rtol, bounds=None if bounds is None else "given")
        return Request(self._core, gamma, None if bounds is None else Bounds(bounds, data), rtol)

    def solve(
        self,
        target: Any,
        *,
        gamma: float | None = None,
        bounds: tuple[Any, Any] | None = None,
        rtol: float | None = None,
        initial: Solution | None = None,
    ) -> Solution:
        """Return the optimal state and control for one target.

        Args:
            target: y_d, as a number, a callable of `(3, n)` points, a Function, a UFL expression,
                a Raster or this rank's nodal values.
            gamma: Solve for this gamma, not the problem's.
            bounds: `(lower, upper)` for the control; each is like a target, or None.
            rtol: Iterate on the fine problem until the relative energy error is below this.
            initial: A solution for nearby data, whose active set Newton's method starts from.

        Raises:
            ConvergenceError: If `rtol` or the bounds cannot be met. It holds the best iterate.
        """
        core = self._core
        with core.working():
            request, guess = self._request(gamma, bounds, rtol), None
            with collective(core.data.comm):
                if initial is not None:
                    guess = _unclipped_control(initial, core)
            values, remainder = sample_target("target", target, core.data)
            return request.solve(values[:, None], guess, remainder)

    def solve_many(
        self,
        targets: Any,
        on: str = "fine",
        *,
        gamma: float | None = None,
        bounds: tuple[Any, Any] | None = None,
        rtol: float | None = None,
    ) -> Solutions:
        """Return the solutions for many targets, far faster than one by one.

        Args:
            targets: A sequence of targets, or an array `(count, local dofs)` of nodal values.
            on: The space of those values, "fine" or "coarse". The costs of coarse targets take
                no work of fine size.
            gamma: As in `solve`.
            bounds: As in `solve`; the targets are then solved one by one.
            rtol: As in `solve`; likewise.
        """
        core = self._core
        with core.working():
            request = self._request(gamma, bounds, rtol)
            checked = Targets(targets, on, core.data)
            if (
                on == "fine"
                or not core.data.is_homogeneous
                or not isinstance(core.space, BasisSpace)
            ):
                return Solutions(request, checked, None)
            self._shortcut = self._shortcut or CoarseTargets(core.space)
            return Solutions(request, checked, self._shortcut)

    def solve_state(self, control: Any, *, rtol: float | None = None) -> dolfinx.fem.Function:
        """Return the state y of a given control: the forward problem, in this solver's space.

        Args:
            control: u, in any form that a target takes. It acts in the control region only.
            rtol: As in `solve`. A `ConvergenceError` then holds the best state, as a Function.
        """
        core, data = self._core, self._core.data
        with core.working():
            linear = LinearSolver(core, 1.0, self._request(None, None, rtol).rtol)
            values = sample_control("control", control, data)[:, None]
            load = core.load(np.zeros_like(values), 1.0) + 1j * (data.controlled @ values)
            w = linear.refined(System(data, 0), load, None)
        state = data.hierarchy.function("state", data.hierarchy.completed(w).imag[:, 0])
        if linear.failure:
            raise ConvergenceError(linear.failure, state)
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


def _unclipped_control(initial: Any, core: Core) -> np.ndarray:
    if not isinstance(initial, Solution):
        raise TypeError(f"initial must be an earlier Solution, not {type(initial).__name__}.")
    if initial._data.hierarchy is not core.data.hierarchy:
        raise ValueError("initial belongs to other meshes. Pass a solution on the same ones.")
    return initial._w.real / initial.gamma
