"""An iteration with a space: what a solver and the solutions that it has returned both rely on."""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property

import numpy as np

from lodocp.arrays import Complexes, Reals
from lodocp.linalg.petsc_options import temporary_options
from lodocp.optimization.responses.responses import MEASURED, PLAIN, Responses
from lodocp.parallel import numerical_work
from lodocp.systems.fine_space import factors_fit
from lodocp.systems.iteration import DEFAULT_RTOL, Iterates, Iteration, Tolerance
from lodocp.systems.space import InSpace, Space
from lodocp.systems.system import System

# Up to this many sensors, keeping a response for each is quicker than factoring the fine system.
# benchmarks/points.py has cases on both sides.
_FEW_SENSORS = 200
# The tolerance of the state that misfits are measured against, which a target may be very near.
_UNCONTROLLED_RTOL = 1e-6


class Model:
    """The linear solves of one solver. All methods are collective.

    Args:
        iteration: The way to the fine solutions, for solves with a tolerance.
        make_space: Returns the space of the plain Galerkin solutions, when one is first needed.
            None if the iteration serves every solve.
        petsc_options: The user's, without their prefix.

    Attributes:
        has_few_sensors: Whether the adjoints are kept as the responses to the sensors.
    """

    def __init__(
        self,
        iteration: Iteration,
        make_space: Callable[[], Space] | None = None,
        petsc_options: Mapping[str, object] | None = None,
    ) -> None:
        self.fine, self.iteration, self.petsc_options = (
            iteration.fine,
            iteration,
            petsc_options or {},
        )
        self._make_space, self._is_closed = make_space, False
        sensors = self.fine.sensors
        self.has_few_sensors = sensors is not None and (
            len(sensors) <= _FEW_SENSORS or not factors_fit(self.fine)
        )

    @property
    def has_space(self) -> bool:
        """Whether it has plain Galerkin solutions, other than the fine ones."""
        return self._make_space is not None

    @cached_property
    def space(self) -> Space:
        """Where the plain Galerkin solutions lie. Reading this may build a whole space."""
        assert self._make_space is not None
        return self._make_space()

    @property
    def is_low_rank(self) -> bool:
        """Whether the optima are made of responses."""
        return self.fine.wells is not None or self.has_few_sensors

    def _is_galerkin(self, rtol: float) -> bool:
        return rtol == math.inf and self.has_space

    def rtol_to_meet(self, rtol: float) -> float:
        """Return what to check an answer against; infinite for a plain Galerkin solution.

        A direct solver has no tolerance, but where rounding may spoil its answer it is held to the
        default one.
        """
        return rtol if self.has_space or self.iteration.improves else DEFAULT_RTOL

    @cached_property
    def _responses(self) -> Responses:
        return Responses(self.iteration, MEASURED)

    @cached_property
    def _galerkin_responses(self) -> Responses:
        return Responses(self._galerkin, PLAIN)

    @cached_property
    def _galerkin(self) -> Iteration:
        return InSpace(self.space)

    def _iteration_for(self, rtol: float) -> Iteration:
        return self._galerkin if self._is_galerkin(rtol) else self.iteration

    def responses(self, rtol: float) -> Responses:
        """Return the points' responses: in the space for an infinite tolerance, else fine."""
        return self._galerkin_responses if self._is_galerkin(rtol) else self._responses

    @cached_property
    def uncontrolled_seen(self) -> Reals:
        """`(rows, 1)`, the observed y - baseline for u = 0; where it floats, of mean zero."""
        with self.working():
            if self.is_low_rank:
                return self._responses.uncontrolled_seen
            system, tolerance = System(self.fine, 0), Tolerance(self.fine, _UNCONTROLLED_RTOL)
            found = self.iteration.solve(system, system.solvable(system.load(None)), tolerance)
        return self.fine.observed_site.trace(self.fine.floating.centred(found.w).imag)

    def prepare(self, gamma: float, rtol: float) -> None:
        """Do the work that all solves with this gamma and tolerance share.

        That is the coarsening and the coarse factorization, or with wells or few sensors their
        responses.
        """
        if not self.is_low_rank:
            self._iteration_for(rtol).prepare(System(self.fine, 1 / math.sqrt(gamma)))
            return
        self.responses(rtol).prepare()
        if self.has_few_sensors:
            _ = self.responses(rtol).of_sensors

    @contextmanager
    def working(self) -> Iterator[None]:
        """Set threads, signals and PETSc options for the block.

        A solution may use the model after its solver was closed; that leaves nothing behind.
        """
        try:
            with numerical_work(self.fine.comm), temporary_options("lodocp_", self.petsc_options):
                yield
        finally:
            if self._is_closed:
                self.close()

    def solve(
        self, system: System, load: Complexes, tolerance: Tolerance, near: Complexes | None = None
    ) -> Iterates:
        """Solve a linear system down to a tolerance.

        Args:
            system: The system.
            load: `(local dofs, columns)`, additive right-hand sides.
            tolerance: When to stop. An infinite one asks for the plain Galerkin solution.
            near: `(local dofs, columns)`, consistent first iterates; None for the iteration's own.
        """
        way = self._iteration_for(tolerance.rtol)
        if near is None:
            return self._completed(way.solve(system, load, tolerance))
        return self._completed(way.improve(system, load, near, tolerance))

    def correct(
        self, system: System, load: Complexes, tolerance: Tolerance, near: Complexes | None = None
    ) -> Iterates:
        """Solve a linear system with zero on the Dirichlet boundary, whatever the problem's values.

        Args:
            system: The system.
            load: `(local dofs, columns)`, additive right-hand sides.
            tolerance: When to stop.
            near: `(local dofs, columns)`, consistent first iterates; None for zero.
        """
        return self.solve(system, load, tolerance, np.zeros_like(load) if near is None else near)

    def confirm(self, system: System, rtol: float) -> bool:
        """Return whether the solves of a system with bounds were as accurate as they claimed."""
        return self._iteration_for(rtol).confirm(system)

    def optima(
        self,
        system: System,
        targets: Reals,
        desired: Reals | None,
        tolerance: Tolerance,
        near: Complexes | None = None,
    ) -> Iterates:
        """Solve the optimality system for some targets, down to a tolerance.

        Args:
            system: An optimality system.
            targets: `(rows, columns)`, the y_d on the observed site.
            desired: `(rows, 1)`, u_d on the control's site, if there is one.
            tolerance: When to stop. An infinite one asks for the plain Galerkin solution.
            near: `(local dofs, columns)`, consistent first iterates; None for the iteration's own.
        """
        if desired is not None or near is not None:
            return self.solve(system, system.load(targets, desired), tolerance, near)
        return self._completed(
            self._iteration_for(tolerance.rtol).optima(system, targets, tolerance)
        )

    def _completed(self, found: Iterates) -> Iterates:
        self.fine.hierarchy.completed(found.w)
        return found

    def close(self) -> None:
        """Release the factorizations and the levels."""
        self._is_closed = True
        self.iteration.close()
        if "space" in vars(self):
            self.space.close()
