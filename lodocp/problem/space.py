"""What a solver needs of a space: a Galerkin solve, with the factorizations kept."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from lodocp.arrays import Complexes
from lodocp.linalg.direct import Factorization
from lodocp.problem.fine import FineProblem
from lodocp.problem.system import System

# The first system that was asked for, and the most recent one besides.
_KEPT = 2


class Space(ABC):
    """A subspace of the fine space. It owns its factorizations. All methods are collective.

    Attributes:
        size: Its dimension.
        offset: `(local dofs, 1)`, the w / s that carries the boundary values, less the problem's
            `level`. Solutions are this plus a function of the space. None stands for zero.
    """

    size: int

    def __init__(self, fine: FineProblem) -> None:
        self.fine, self.closed = fine, False
        self.offset: Complexes | None = None
        if fine.boundary_values is not None:
            values = np.where(fine.boundary.nodes, fine.boundary_values - fine.level, 0)
            self.offset = 1j * values[:, None]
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
        """Do the same with the problem's boundary values."""
        if self.offset is None:
            return self.correction(system, load)
        offset = system.scale * self.offset
        return offset + self.correction(system, load - system @ offset)

    def basis_function(self, index: int) -> Complexes:
        """Return the consistent values `(local dofs, 1)` of one basis function."""
        return self.prolong(np.eye(self.size, 1, -index, dtype=complex))

    @property
    def nbytes(self) -> int:
        """The memory of this rank's part of the basis, if one is stored."""
        return 0

    @contextmanager
    def reopened(self) -> Iterator[None]:
        """Let a solution use the space after its solver was closed, and leave nothing behind."""
        try:
            yield
        finally:
            if self.closed:
                self.close()

    def close(self) -> None:
        """Release the factorizations."""
        self.closed = True
        while self._factored:
            self._factored.pop()[1].close()
