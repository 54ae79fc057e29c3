"""What a solver needs of a space: a Galerkin solve, with the factorizations kept."""

from abc import ABC, abstractmethod

import numpy as np

from lodocp.arrays import Complexes
from lodocp.linalg.direct import Factorization
from lodocp.problem.fine import FineProblem
from lodocp.systems.iteration import Iterates, Iteration, Tolerance
from lodocp.systems.system import System, kept_beside


class Space(ABC):
    """A subspace of the fine space. It owns its factorizations. All methods are collective.

    Attributes:
        size: Its dimension.
        offset: `(local dofs, 1)`, the w / s that carries the boundary values, less the problem's
            `baseline`. Solutions are this plus a function of the space. None stands for zero.
    """

    size: int

    def __init__(self, fine: FineProblem) -> None:
        self.fine = fine
        self.offset: Complexes | None = fine.boundary_state
        self._factored: list[tuple[System, Factorization]] = []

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
        """Return whether its Galerkin solutions of a system are worth starting from.

        By default they are not with bounds: the space knows nothing of an active set.
        """
        return system.is_plain

    def factored(self, system: System) -> Factorization:
        """Return the factorization of a system, valid until another is asked for.

        The space keeps the few that `kept_beside` names, and otherwise factors anew.
        """
        for known, factorization in self._factored:
            if known.same_as(system):
                return factorization
        for entry in [e for e in self._factored if e not in kept_beside(system, self._factored)]:
            self._factored.remove(entry)
            entry[1].close()
        self._factored.append((system, self.factor(system.pinned)))
        return self._factored[-1][1]

    def correction(self, system: System, load: Complexes) -> Complexes:
        """Return the Galerkin solutions of a system that are zero on the Dirichlet boundary.

        Args:
            system: The system, which is factored on this space if that is still to be done.
            load: `(local dofs, columns)`, additive.

        Returns:
            `(local dofs, columns)`, consistent.
        """
        return self.prolong(self.factored(system).solve(self.restrict(load, system)))

    def solve(self, system: System, load: Complexes) -> Complexes:
        """Return the Galerkin solutions of a system with the problem's boundary values.

        Args:
            system: The system, which is factored on this space if that is still to be done.
            load: `(local dofs, columns)`, additive.

        Returns:
            `(local dofs, columns)`, the consistent sum of `offset` and a function of the space.
        """
        if self.offset is None or self.fine.rests_at_baseline:
            return self.correction(system, load)
        offset = system.scale * self.offset
        return offset + self.correction(system, load - system @ offset)

    def basis_function(self, index: int) -> Complexes:
        """Return the consistent values `(local dofs, 1)` of one basis function."""
        return self.prolong(np.eye(self.size, 1, -index, dtype=complex))

    def close(self) -> None:
        """Release the factorizations. They are made again if they are needed again."""
        while self._factored:
            self._factored.pop()[1].close()


class InSpace(Iteration):
    """The Galerkin solutions of a space, whatever the tolerance."""

    improves = False

    def __init__(self, space: Space) -> None:
        super().__init__(space.fine)
        self._space = space

    def prepare(self, system: System) -> None:
        """Factor a system on the space."""
        self._space.factored(system)

    def solve(self, system: System, load: Complexes, tolerance: Tolerance) -> Iterates:
        """Return the Galerkin solutions for an additive `(local dofs, columns)` load."""
        return Iterates.unimproved(self._space.solve(system, load))

    def improve(
        self, system: System, load: Complexes, w: Complexes, tolerance: Tolerance
    ) -> Iterates:
        """Add to `(local dofs, columns)` iterates the Galerkin solutions of their residuals."""
        return Iterates.unimproved(w + self._space.correction(system, load - system @ w))

    def estimate(self, system: System, load: Complexes, w: Complexes) -> float:
        """Return zero: a space knows nothing of the solutions outside it."""
        return 0.0

    def close(self) -> None:
        """Release the factorizations."""
        self._space.close()
