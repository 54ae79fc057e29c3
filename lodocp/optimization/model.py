"""A problem with one linear solver, and what all solves with that pair share."""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property, partial

from lodocp.arrays import Complexes, Reals
from lodocp.linalg.petsc_options import temporary_options
from lodocp.optimization.reduction.reduced_model import ReducedModel
from lodocp.optimization.reduction.responses import MEASURED, PLAIN, Responses
from lodocp.parallel import numerical_work
from lodocp.systems.direct import factors_fit
from lodocp.systems.solver import LinearSolver
from lodocp.systems.space import GalerkinSolver, Space
from lodocp.systems.system import System
from lodocp.systems.tolerance import DEFAULT_RTOL, Tolerance

# Up to this many observed numbers, one adjoint for each is quicker than factoring the fine system.
_FEW_OBSERVATIONS = 200
# The tolerance of the state that misfits are measured against, which a target may be very near.
_UNCONTROLLED_RTOL = 1e-6


class Model:
    """What the methods of `optimization` work on. All methods are collective.

    Args:
        solver: A linear solver that reaches the fine solutions.
        petsc_options: The user's PETSc options, without their prefix.

    Attributes:
        fine: The problem.
        has_few_observations: Whether every adjoint is combined from a few that are kept.
    """

    def __init__(
        self, solver: LinearSolver, petsc_options: Mapping[str, object] | None = None
    ) -> None:
        self.solver = solver
        self.fine = solver.fine
        self.petsc_options = petsc_options or {}
        self._is_closed = False
        columns = self.fine.observation.columns
        self.has_few_observations = columns is not None and (
            len(columns) <= _FEW_OBSERVATIONS or not columns.is_local or not factors_fit(self.fine)
        )

    @property
    def exact(self) -> "Model":
        """The model that reaches the fine solutions. Not collective."""
        return self

    @property
    def is_finite_rank(self) -> bool:
        """Whether the optima are combined from a few solutions of the state equation."""
        return self.fine.control.columns is not None or self.has_few_observations

    def rtol_to_meet(self, rtol: float) -> float:
        """Return what to check an answer against, given the tolerance of the call.

        A direct solver has no tolerance, but where rounding may spoil its answer it is held to the
        default one.
        """
        return rtol if self.solver.is_iterative else DEFAULT_RTOL

    @cached_property
    def reduced(self) -> ReducedModel:
        """The small matrices of a problem of finite rank."""
        return ReducedModel(Responses(self.solver, MEASURED))

    @cached_property
    def uncontrolled_seen(self) -> Reals:
        """`(rows, 1)`, C y for u = 0."""
        with self.working():
            if self.is_finite_rank:
                return self.reduced.uncontrolled_seen
            system = System(self.fine, 0)
            stop = Tolerance(self.fine, _UNCONTROLLED_RTOL)
            state = self.solver.solve(system, system.load(None), None, stop).w.imag
            return self.fine.observation.trace(state)

    def state_correction(self, residual: Complexes, rtol: float) -> Reals:
        """Solve the state equation for a residual, as it is discretized in the optimality system.

        Args:
            residual: `(local dofs, 1)`, additive, in the imaginary part.
            rtol: The error allowed, relative to the correction.
        """
        system = System(self.fine, 0)
        return self.solver.correction(system, residual, Tolerance(self.fine, rtol)).w.imag

    def prepare(self, gamma: float) -> None:
        """Do the work that all solves with this gamma share.

        That is a coarsening or a factorization, or for a problem of finite rank its responses.
        """
        if self.is_finite_rank:
            _ = self.reduced
        else:
            self.solver.prepare(System(self.fine, 1 / math.sqrt(gamma)))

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

    def close(self) -> None:
        """Release the factorizations and the levels."""
        self._is_closed = True
        self.solver.close()


class GalerkinModel(Model):
    """The plain Galerkin solutions in a space, which nothing checks.

    Args:
        space: The space.
        exact: The model of the same problem that reaches the fine solutions.
    """

    def __init__(self, space: Space, exact: Model) -> None:
        super().__init__(GalerkinSolver(space), exact.petsc_options)
        self.space = space
        self._exact = exact

    @property
    def exact(self) -> Model:
        """The model that reaches the fine solutions. Not collective."""
        return self._exact

    def rtol_to_meet(self, rtol: float) -> float:
        """Return infinity."""
        return math.inf

    @cached_property
    def reduced(self) -> ReducedModel:
        """The small matrices of a problem of finite rank, from Galerkin solutions."""
        return ReducedModel(Responses(self.solver, PLAIN))

    def state_correction(self, residual: Complexes, rtol: float) -> Reals:
        """Stay in the span of the basis, as the optimality system with bounds does."""
        system = System(self.fine, 0)
        return system.solved_by(partial(self.space.projection, system), residual).imag

    @contextmanager
    def working(self) -> Iterator[None]:
        """Do as a `Model` does, for both models."""
        with self._exact.working(), super().working():
            yield
