"""A problem in time with its linear solver, and what all solves with that pair share."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property

from lodocp.arrays import Reals
from lodocp.errors import ConvergenceError
from lodocp.multigrid.in_time.system import STATE, Tracking
from lodocp.optimization.in_time.krylov_basis import KrylovBasis, require_room_for_basis
from lodocp.optimization.in_time.options import Initial
from lodocp.optimization.model import Model
from lodocp.problem.evolution import Evolution, Start
from lodocp.systems.in_time.solver import (
    BYTES_A_NODE_AND_STEP,
    Found,
    SolverInTime,
    ToleranceInTime,
)
from lodocp.systems.system import System
from lodocp.systems.tolerance import Tolerance

# The tolerance of a steady initial state, and the error at which it is refused.
_STEADY_RTOL = 1e-10
_STEADY_ALLOWED = 1e-4


def require_room_in_time(evolution: Evolution) -> None:
    """Refuse a problem whose solves cannot fit in the memory. Collective."""
    fine = evolution.fine
    if columns := fine.control.columns or fine.observation.columns:
        require_room_for_basis(evolution, columns, 1)
    if not fine.control.columns:
        evolution.require_room(BYTES_A_NODE_AND_STEP, "A solve")


class ModelInTime:
    """What the methods in time work on. All methods are collective.

    Args:
        steady: The model of the steady problem.
        solver: The linear solver in time.
    """

    def __init__(self, steady: Model, solver: SolverInTime) -> None:
        self.steady = steady
        self.solver = solver
        self.evolution = solver.evolution
        self.fine = solver.fine
        self._is_closed = False
        self._uncontrolled: tuple[Initial, float, Found] | None = None

    @property
    def is_reduced(self) -> bool:
        """Whether the optima come from a reduced model, as with actuators or sensors."""
        return bool(self.fine.control.columns or self.fine.observation.columns)

    def prepare(self, gamma: float | None) -> None:
        """Do the work that all solves share; if gamma is known, those with a running target."""
        require_room_in_time(self.evolution)
        if self.is_reduced:
            self.basis.dynamics(1)
        elif gamma is not None:
            self.solver.prepare(self.solver.system(1 / math.sqrt(gamma), Tracking(1.0, 0.0)))

    @cached_property
    def basis(self) -> KrylovBasis:
        """The basis of the reduced models: for the actuators, or else for the sensors."""
        fine = self.fine
        return KrylovBasis(self.solver, fine.control if fine.control.columns else fine.observation)

    def initial(self, given: Reals | Start) -> Initial:
        """Return a sampled initial state, after solving for it if it is the steady one."""
        if given is Start.STEADY:
            return self._equilibrium
        if given is self.evolution.initial:
            return self._own_initial
        return Initial(given, self.evolution.stays(given))

    @cached_property
    def _own_initial(self) -> Initial:
        values = self.evolution.initial
        assert values is not Start.STEADY
        return Initial(values, self.evolution.stays(values))

    @cached_property
    def _equilibrium(self) -> Initial:
        fine = self.fine
        forcing, boundary = self.evolution.first_drive
        w = 0j * forcing
        w[fine.boundary.nodes] = 1j * boundary
        for rtol in (_STEADY_RTOL, _STEADY_ALLOWED):
            found = self.steady.solver.solve(
                System(fine, 0), 1j * forcing, w, Tolerance(fine, rtol)
            )
            w = found.w
            if not found.failure:
                return Initial(w.imag.copy(), self.evolution.drive.is_steady)
        assert found.failure is not None
        raise ConvergenceError(f"The steady initial state was not found: {found.failure.message}")

    def simulated(
        self, initial: Initial, load: Reals | None, rtol: float, near: Reals | None = None
    ) -> Found:
        """Return the solution of the state equation on the fine mesh.

        Args:
            initial: y_0.
            load: `(local dofs, width or 1)`, the additive load of a control; None for none.
            rtol: The tolerance.
            near: An earlier solution to go on from, which is changed.
        """
        solver = self.solver
        if near is None:
            self.evolution.require_room(BYTES_A_NODE_AND_STEP, "The state equation")
        w = solver.first_iterate(initial.values, 1.0) if near is None else near
        loads = solver.driven(initial.values, 1.0, load)
        return solver.solve(
            solver.system(), loads, w, ToleranceInTime(rtol), is_near=near is not None
        )

    def uncontrolled(self, initial: Initial, rtol: float) -> tuple[Reals, float]:
        """Return the history `(local dofs, width or 1)` of y for u = 0, and a bound on its error.

        The latest one is kept.
        """
        if initial.stays:
            return initial.values, 0.0
        known = (
            self._uncontrolled if self._uncontrolled and self._uncontrolled[0] is initial else None
        )
        if known is None or rtol < known[1]:
            self._uncontrolled = None
            near = None if known is None else known[2].w.copy()
            known = self._uncontrolled = initial, rtol, self.simulated(initial, None, rtol, near)
        return known[2].w[: self.fine.halo.size, STATE], known[2].error_bound

    @contextmanager
    def working(self) -> Iterator[None]:
        """Do as `Model.working` does. A solution may use the model after it was closed."""
        try:
            with self.steady.working():
                yield
        finally:
            if self._is_closed:
                self.close()

    def close(self) -> None:
        """Release the factorizations, the levels and the basis."""
        self._is_closed = True
        self._uncontrolled = None
        vars(self).pop("basis", None)
        self.solver.close()
