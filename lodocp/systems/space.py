"""A subspace of the fine space, and the linear solver that stays in it."""

from abc import ABC, abstractmethod
from functools import partial

import numpy as np

from lodocp.arrays import Complexes
from lodocp.linalg.direct import Factorization
from lodocp.problem.fine import FineProblem
from lodocp.systems.cache import SystemCache
from lodocp.systems.low_rank import UpdatedFactorization
from lodocp.systems.solver import ForTargets, Iterates, LinearSolver, loads_of
from lodocp.systems.system import System
from lodocp.systems.tolerance import Tolerance


class Space(ABC):
    """A subspace of the fine space. It owns its factorizations. All methods are collective.

    Attributes:
        size: The dimension of the space.
        offset: `(local dofs, 1)`, the w / s that carries the boundary values. Solutions are this
            plus a function of the space. None stands for zero.
    """

    size: int

    def __init__(self, fine: FineProblem) -> None:
        self.fine = fine
        lifting = fine.equation.lifting
        self.offset: Complexes | None = None if lifting is None else 1j * lifting
        self._factored = SystemCache[Factorization](lambda factorization: factorization.close())

    @abstractmethod
    def restrict(self, load: Complexes, system: System) -> Complexes:
        """Test a fine load with the basis functions.

        Args:
            load: `(local dofs, columns)`, additive.
            system: The one to be solved, which decides whether a complex basis is conjugated.

        Returns:
            `(coefficients, columns)`, the right-hand sides that `factor`'s result solves for.
        """

    @abstractmethod
    def prolong(self, coefficients: Complexes) -> Complexes:
        """Combine the basis functions, with no boundary values added.

        Args:
            coefficients: `(coefficients, columns)`, as a factorization returns them.

        Returns:
            `(local dofs, columns)`, consistent.
        """

    @abstractmethod
    def factor(self, system: System) -> Factorization:
        """Return a new factorization of a system on this space, for the caller to close."""

    def serves(self, system: System) -> bool:
        """Return whether this space's solutions of a system are worth starting from.

        By default they are not with bounds: the space knows nothing of an active set.
        """
        return system.is_plain and system.weighted is None

    def factored(self, system: System) -> Factorization:
        """Return the factorization of a system, valid until another is asked for.

        The space keeps a few, as `SystemCache` says, and otherwise factors anew.
        """
        return self._factored.get(system, self._factor_whole)

    def _factor_whole(self, system: System) -> Factorization:
        sparse = self.factor(system.constrained)
        if system.update is None:
            return sparse
        restrict = partial(self.restrict, system=system)
        return UpdatedFactorization(self.fine.comm, sparse, system.update, restrict, self.prolong)

    def correction(self, system: System, load: Complexes) -> Complexes:
        """Return the Galerkin solutions of a system that are zero on the Dirichlet boundary.

        Args:
            system: The system, which is factored on this space if that is still to be done.
            load: `(local dofs, columns)`, additive.

        Returns:
            `(local dofs, columns)`, consistent.
        """
        return self.projection(system, load)

    def projection(self, system: System, load: Complexes) -> Complexes:
        """Return what `correction` does, without any improvement that a subclass adds to it."""
        return self.prolong(self.factored(system).solve(self.restrict(load, system)))

    def solve(self, system: System, load: Complexes) -> Complexes:
        """Return the Galerkin solutions of a system with the problem's boundary values.

        Args:
            system: The system, which is factored on this space if that is still to be done.
            load: `(local dofs, columns)`, additive.

        Returns:
            `(local dofs, columns)`, the consistent sum of `offset` and a function of the space.
        """
        if self.offset is None or self.fine.equation.is_at_rest:
            return self.correction(system, load)
        offset = system.scale * self.offset
        return offset + self.correction(system, load - system @ offset)

    def basis_function(self, index: int) -> Complexes:
        """Return the consistent values `(local dofs, 1)` of one basis function."""
        return self.prolong(np.eye(self.size, 1, -index, dtype=complex))

    def close(self) -> None:
        """Release the factorizations. They are made again if they are needed again."""
        self._factored.clear()


class GalerkinSolver(LinearSolver):
    """The Galerkin solutions in a space, whatever the tolerance.

    Attributes:
        space: The space.
    """

    def __init__(self, space: Space) -> None:
        super().__init__(space.fine)
        self.space = space

    def prepare(self, system: System) -> None:
        """Factor a system on the space."""
        self.space.factored(system)

    def _solve(
        self, system: System, rhs: Complexes | ForTargets, x0: Complexes | None, stop: Tolerance
    ) -> Iterates:
        return Iterates.direct(self._galerkin(system, loads_of(system, rhs), x0))

    def _galerkin(self, system: System, load: Complexes, x0: Complexes | None) -> Complexes:
        """Return the Galerkin solutions, or x0 plus the Galerkin corrections of x0."""
        if x0 is None:
            return self.space.solve(system, load)
        return x0 + self.space.correction(system, load - system @ np.ascontiguousarray(x0))

    def close(self) -> None:
        """Release the factorizations."""
        self.space.close()
