"""The interface of the linear solvers, and what they return."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from lodocp.arrays import Complexes, Indices, Reals
from lodocp.problem.fine import FineProblem
from lodocp.systems.system import System
from lodocp.systems.tolerance import Tolerance


class Status(Enum):
    """The ways in which a solve can fall short."""

    INACCURATE = auto()  # It has an answer, but not to its tolerance.
    UNSOLVED = auto()  # It has found no answer.
    INFEASIBLE = auto()  # It has shown that there is no answer.


class Failure(NamedTuple):
    """How a solve fell short, and what to tell the user.

    Attributes:
        status: The kind of the failure.
        message: The cause and the remedy.
        relaxation: If the bounds on the state cannot be met, the least amount by which they can be
            widened to change that; None if it is not known.
    """

    status: Status
    message: str
    relaxation: float | None = None


def missed(rtol: float, steps: int, error: float) -> Failure:
    """Return the failure of an iteration that rounding stopped with this bound on its error."""
    cause = "Rounding sets a limit that grows with the contrast: ask for less."
    return inaccurate(rtol, steps, error, cause)


def stalled(rtol: float, steps: int, error: float) -> Failure:
    """Return the failure of a cycle that stopped far above rounding level, with this bound."""
    cause = (
        "The multigrid cycle has stalled, and the system is too large to factor. "
        "Ask for less, or use a coarser mesh."
    )
    return inaccurate(rtol, steps, error, cause)


def inaccurate(rtol: float, steps: int, error: float, cause: str) -> Failure:
    """Return the failure of an iteration that stopped with this bound, for this cause."""
    return Failure(
        Status.INACCURATE,
        f"rtol={rtol:g} was not reached: after {steps} iterations the bound on the error is "
        f"{error:.1e}. {cause}",
    )


@dataclass(frozen=True)
class Iterates:
    """What a solver has reached for some right-hand sides.

    Attributes:
        w: `(local dofs, columns)`, the consistent values of p + i s y.
        steps: `(columns,)`, the multigrid steps that each column took.
        failure: How the solve fell short; None if it did not.
    """

    w: Complexes
    steps: Indices
    failure: Failure | None = None

    @classmethod
    def direct(cls, w: Complexes, failure: Failure | None = None) -> "Iterates":
        """Return `(local dofs, columns)` values as the result of no step."""
        return cls(w, np.zeros(w.shape[1], dtype=int), failure)


class ForTargets(NamedTuple):
    """The right-hand sides `system.load(targets)`, left for the solver to form.

    Attributes:
        targets: `(rows, columns)`, the y_d.
    """

    targets: Reals


class LinearSolver(ABC):
    """A way to solve `system @ w = rhs` for the systems of one problem. All is collective.

    Attributes:
        fine: The problem.
        is_iterative: Whether the answers depend on the tolerance.
    """

    is_iterative = False

    def __init__(self, fine: FineProblem) -> None:
        self.fine = fine

    def solve(
        self, system: System, rhs: Complexes | ForTargets, x0: Complexes | None, stop: Tolerance
    ) -> Iterates:
        """Solve a system for some right-hand sides.

        If the system is singular, the result is its pseudo-inverse applied to them.

        Args:
            system: The optimality system or the state equation.
            rhs: `(local dofs, columns)`, additive loads; or the targets that make them.
            x0: `(local dofs, columns)`, consistent first iterates, whose Dirichlet values are kept.
                With None the solver chooses, and the result has the problem's Dirichlet values.
            stop: The tolerance. If it is missed, the result's `failure` says so.
        """
        if not isinstance(rhs, ForTargets):
            rhs = system.into_range(rhs)
        found = self._solve(system, rhs, x0, stop)
        return replace(found, w=self.fine.hierarchy.completed(system.off_null_space(found.w)))

    def correction(self, system: System, rhs: Complexes, stop: Tolerance) -> Iterates:
        """Solve from zero, so that the result vanishes on the Dirichlet boundary."""
        return self.solve(system, rhs, np.zeros_like(rhs), stop)

    @abstractmethod
    def _solve(
        self, system: System, rhs: Complexes | ForTargets, x0: Complexes | None, stop: Tolerance
    ) -> Iterates:
        """Return any solutions, for right-hand sides that have some."""

    @abstractmethod
    def prepare(self, system: System) -> None:
        """Do now the factorization or the coarsening that a first solve with a system would do."""

    def confirm(self, system: System) -> bool:
        """Return whether the solves of a system with bounds have been as accurate as they claimed.

        Newton's method and the interior point method go through many systems, for which a solver
        may borrow its stopping rule from a similar one. They ask this of their last system. If the
        answer is no they take another step, which then has a stricter rule.
        """
        return True

    def squared_misses(
        self, w: Complexes, factors: tuple[float, float], targets: Reals
    ) -> Reals | None:
        """Return `(2, columns)`, |u|^2 and |y - y_d|^2; None unless assembled matrices are at hand.

        Args:
            w: `(local dofs, columns)`, the values of p + i s y.
            factors: The numbers that take p to u, and s y to y.
            targets: `(rows, columns)`, the y_d.
        """
        return None

    def energy_error(self, system: System, rhs: Complexes, w: Complexes) -> float:
        """Return the relative energy error of one iterate, as far as this solver can see it.

        Args:
            system: The system that the iterate solves.
            rhs: `(local dofs, 1)`, the additive load.
            w: `(local dofs, 1)`, the consistent iterate, which is not changed.
        """
        best = self._best(system, rhs, w)
        size = self.fine.equation.energy(best)
        return self.fine.equation.energy(best - w) / size if size else 0.0

    def _best(self, system: System, rhs: Complexes, w: Complexes) -> Complexes:
        """Return an iterate whose error is far smaller than the error of w."""
        return self._solve(system, rhs, w, Tolerance(self.fine, 0)).w

    @abstractmethod
    def close(self) -> None:
        """Release the factorizations and the levels. A later solve makes them again."""


def loads_of(system: System, rhs: Complexes | ForTargets) -> Complexes:
    """Return right-hand sides as `(local dofs, columns)` additive loads."""
    return system.load(rhs.targets) if isinstance(rhs, ForTargets) else rhs
