"""What a solver needs of a space: a Galerkin solve, with the factorizations kept."""

from abc import ABC, abstractmethod

import numpy as np

from lodocp.arrays import Complexes
from lodocp.linalg.direct import Factorization
from lodocp.problem.fine import FineProblem
from lodocp.systems.iteration import Iterates, Iteration, Tolerance
from lodocp.systems.system import System

# The first system that was asked for, and the most recent one besides.
_KEPT = 2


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
        """Return the right-hand sides for an additive `(local dofs, columns)` load."""

    @abstractmethod
    def prolong(self, coefficients: Complexes) -> Complexes:
        """Return the consistent `(local dofs, columns)` values of coefficients."""

    @abstractmethod
    def factor(self, system: System) -> Factorization:
        """Return a new factorization of a system on this space, for the caller to close."""

    def serves(self, system: System) -> bool:
        """Return whether its Galerkin solutions of a system are worth starting from."""
        return system.slopes is None and system.springs is None

    def factored(self, system: System) -> Factorization:
        """Return the factorization of a system, valid until another is asked for."""
        for known, factorization in self._factored:
            if known.same_as(system):
                return factorization
        if len(self._factored) == _KEPT:
            self._factored.pop()[1].close()
        self._factored.append((system, self.factor(system.pinned)))
        return self._factored[-1][1]

    def correction(self, system: System, load: Complexes) -> Complexes:
        """Return the consistent Galerkin solutions for an additive load, zero on the boundary."""
        return self.prolong(self.factored(system).solve(self.restrict(load, system)))

    def solve(self, system: System, load: Complexes) -> Complexes:
        """Return the Galerkin solutions for an additive load, with the boundary values."""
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
    """The Galerkin solutions of a space, whatever the tolerance; exact if that is all of V_h."""

    improves = False

    def __init__(self, space: Space) -> None:
        super().__init__(space.fine)
        self._space = space

    def prepare(self, system: System) -> None:
        """Factor a system."""
        self._space.factored(system)

    def solve(self, system: System, load: Complexes, tolerance: Tolerance) -> Iterates:
        """Return the Galerkin solutions."""
        return Iterates.unimproved(self._space.solve(system, load))

    def improve(
        self, system: System, load: Complexes, w: Complexes, tolerance: Tolerance
    ) -> Iterates:
        """Add the Galerkin solutions for the residuals of `w`."""
        return Iterates.unimproved(w + self._space.correction(system, load - system @ w))

    def estimate(self, system: System, load: Complexes, w: Complexes) -> float:
        """Return zero, as is right for the whole fine space."""
        return 0.0

    def close(self) -> None:
        """Release the factorizations."""
        self._space.close()
