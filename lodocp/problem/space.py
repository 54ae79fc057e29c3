"""What a solver needs of a space: a Galerkin solve, with the factorizations kept."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from lodocp.linalg.direct import Factorization
from lodocp.problem.fine import FineProblem
from lodocp.problem.system import System

# The problem's own system, and the one most recently asked for besides.
_KEPT = 2


class Space(ABC):
    """A subspace of the fine space. It owns its factorizations. All methods are collective.

    Attributes:
        size: Its dimension.
        lift: `(local dofs, 1)`, the w / s that carries the boundary values; None for zero.
    """

    size: int

    def __init__(self, data: FineProblem) -> None:
        self.data = data
        values = data.boundary_values
        self.lift: np.ndarray | None = None if values is None else 1j * values[:, None]
        self.closed = False
        self._factored: list[tuple[System, Factorization]] = []

    @abstractmethod
    def restrict(self, load: np.ndarray, system: System) -> np.ndarray:
        """Return the right-hand sides for an additive `(local dofs, columns)` load."""

    @abstractmethod
    def prolong(self, coefficients: np.ndarray) -> np.ndarray:
        """Return the consistent `(local dofs, columns)` values of coefficients."""

    def prolong_rows(self, coefficients: np.ndarray, parts: np.ndarray) -> None:
        """Write the two parts of what `prolong` gives to an array `(2, columns, local dofs)`."""
        values = self.prolong(coefficients).T
        parts[0], parts[1] = values.real, values.imag

    @abstractmethod
    def factor(self, system: System) -> Factorization:
        """Return a new factorization of a system on this space, for the caller to close."""

    def factored(self, system: System) -> Factorization:
        """Return the factorization of a system, valid until another is asked for."""
        for known, factorization in self._factored:
            if known.shift == system.shift and known.inactive is system.inactive:
                return factorization
        if len(self._factored) == _KEPT:
            self._factored.pop()[1].close()
        self._factored.append((system, self.factor(system)))
        return self._factored[-1][1]

    @contextmanager
    def reopened(self) -> Iterator[None]:
        """Let a solution use the space after its solver was closed, and leave nothing behind."""
        try:
            yield
        finally:
            if self.closed:
                self.close()

    def coefficients(self, system: System, load: np.ndarray) -> np.ndarray:
        """Return the coefficients of the Galerkin solutions for an additive load."""
        return self.factored(system).solve(self.restrict(load, system))

    def row_coefficients(self, system: System, targets: np.ndarray) -> np.ndarray:
        """Do the same for the loads of consistent `(columns, local dofs)` targets."""
        return self.coefficients(system, self.data.observed @ targets.T)

    def solve(self, system: System, load: np.ndarray) -> np.ndarray:
        """Return the consistent values of the Galerkin solutions for an additive load."""
        return self.prolong(self.coefficients(system, load))

    def close(self) -> None:
        """Release the factorizations."""
        self.closed = True
        while self._factored:
            self._factored.pop()[1].close()
