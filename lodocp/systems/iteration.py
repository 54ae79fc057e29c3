"""What a solver needs of an iteration on the fine problem, and how its errors are judged."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from lodocp.arrays import Complexes, Indices, Numbers, Reals
from lodocp.linalg.blocks import real_view
from lodocp.parallel import summed
from lodocp.problem.fine import FineProblem
from lodocp.systems.system import Products, System

# The promise: the relative error within which every answer lies, unless the user names another.
DEFAULT_RTOL = 0.01
# A field this small beside the other is rounding error, so it has no relative accuracy.
_NEGLIGIBLE = 1e-9


def negligible_share(rtol: float) -> float:
    """Return the share of the whole below which a field is held to an absolute error instead.

    The share is such that `rtol` times it is still above rounding, so it grows as `rtol` falls.
    """
    return _NEGLIGIBLE / min(rtol, 1e-2)


def relative(errors: Reals, sizes: Reals) -> Reals:
    """Return errors over sizes: zero where there is no error, and huge where there is no size."""
    errors = np.minimum(errors, np.finfo(float).max)
    return errors / np.maximum(sizes, np.maximum(1e-30 * errors, np.finfo(float).tiny))


def dots(x: Numbers, y: Numbers) -> Reals:
    """Return this rank's share `(parts, columns)` of the columns' dot products, part by part.

    Complex columns have two parts, the real and the imaginary one.
    """
    x, y = np.ascontiguousarray(x), np.ascontiguousarray(y)
    if x.shape[1] == 1:  # BLAS takes strided columns faster than einsum does.
        sums = np.array([u @ v for u, v in zip(real_view(x).T, real_view(y).T, strict=True)])
    else:
        sums = np.einsum("ij,ij->j", real_view(x), real_view(y))
    return sums.reshape(x.shape[1], -1).T


class Tolerance:
    """A bound on three relative errors of w = p + i s y: in energy, of y, and of the control.

    The last two are taken in L2. The state's is relative to its variation about its mean, so that
    a constant added to the data changes nothing. All methods are collective.

    Args:
        fine: The problem.
        rtol: The bound.
        clip: Takes `(local dofs, columns)` values of p to those of gamma u, if there are bounds.
    """

    def __init__(
        self, fine: FineProblem, rtol: float, clip: Callable[[Reals], Reals] | None = None
    ) -> None:
        self._fine, self.rtol, self._clip = fine, rtol, clip

    def _squares(self, w: Products, control: Reals | None) -> Reals:
        fine, values = self._fine, w.values
        adjoint, state = dots(values, w[fine.mass])
        if control is not None:
            controlled = dots(control, fine.controlled @ control)[0]
        else:
            same = fine.controlled is fine.mass
            controlled = adjoint if same else dots(values, w[fine.controlled])[0]
        energy = dots(values, w[fine.stiffness]).sum(axis=0)
        return np.array([energy, state, controlled, adjoint])

    def sizes(self, w: Products) -> Reals:
        """Return `(6, columns)`: the three norms of an iterate, and the *whole* beside each.

        That is what the norm would be if the field were as large as the pair, in its own units.
        """
        fine, control = self._fine, None if self._clip is None else self._clip(w.values.real)
        integral = w[fine.mass].imag.sum(axis=0)
        sums = summed(fine.comm, np.vstack([self._squares(w, control), integral]))
        energy, state, controlled, adjoint, integral = sums
        observed_share, controlled_share = np.array(fine.site_measures) / fine.volume
        whole = controlled_share * adjoint + observed_share * state
        # A constant has no energy, so it is given that of a wave as long as the domain.
        wave = fine.typical_stiffness / fine.volume * (adjoint + state)
        norms = [energy, state - integral**2 / fine.volume, controlled]
        return np.sqrt(np.maximum([*norms, wave, whole / observed_share, whole], 0))

    def with_true_control(self, sizes: Reals, w: Complexes) -> Reals:
        """Return the norms of w, with that of the clipped gamma u in the place of that of p.

        Args:
            sizes: `(3, columns)`, the norms of w. Without bounds they are returned as they are.
            w: `(local nodes, columns)`, the consistent iterates.
        """
        if self._clip is None:
            return sizes
        control = self._clip(w.real[: self._fine.halo.size])
        return np.array([*sizes[:2], np.sqrt(self._fine.controlled.squares(control))])

    def changes(self, w: Complexes, step: Products) -> Reals:
        """Return `(3, columns)`: the norms of a step in energy, in the state and in the control.

        Args:
            w: `(local dofs, columns)`, the iterates after the step. With bounds they tell how much
                of the step in p the control has followed.
            step: The step, of the same shape.
        """
        control = None
        if self._clip is not None:
            control = self._clip(w.real) - self._clip(w.real - step.values.real)
        return np.sqrt(abs(summed(self._fine.comm, self._squares(step, control)[:3])))

    def errors(self, changes: Reals, sizes: Reals) -> Reals:
        """Return `(columns,)`, the largest of each column's three relative errors. Not collective.

        Args:
            changes: `(3, columns)`, the norms of the errors, or of a step that stands for them.
            sizes: `(3 or 6, columns)`, whose first three rows are what they are relative to.
        """
        return relative(changes, sizes[:3]).max(axis=0)

    def final_errors(self, changes: Reals, sizes: Reals) -> Reals:
        """Return `(columns,)` relative errors for an iteration that has no progress left to make.

        A field that is negligible beside the pair is then held to an absolute error, and counts as
        met.

        Args:
            changes: `(3, columns)`, the norms of the errors.
            sizes: `(6, columns)`, what the method `sizes` gives for the iterate.
        """
        return self.errors(changes, self.floored(sizes))

    def floored(self, sizes: Reals) -> Reals:
        """Return `(3, columns)`, an iterate's norms, raised to what is negligible beside the pair.

        Args:
            sizes: `(6, columns)`, what the method `sizes` gives for that iterate.
        """
        floors = negligible_share(self.rtol) * sizes[3:]
        floors[0] *= sizes[0] <= negligible_share(1) * sizes[3]  # Energy has one only if constant.
        return np.maximum(sizes[:3], floors)


class Status(Enum):
    """The ways in which a solve can fall short."""

    INACCURATE = auto()  # It has an answer, but not to its tolerance.
    UNSOLVED = auto()  # It has found no answer.
    INFEASIBLE = auto()  # It has shown that there is no answer.


class Failure(NamedTuple):
    """How a solve fell short, and what to tell the user."""

    status: Status
    message: str


@dataclass(frozen=True)
class Iterates:
    """What an iteration reached for some right-hand sides.

    Attributes:
        w: `(local dofs, columns)`, consistent values of p + i s (y - baseline).
        steps: `(columns,)`, the steps that each took.
        failure: How the solve fell short; None if it did not.
    """

    w: Complexes
    steps: Indices
    failure: Failure | None = None

    @classmethod
    def unimproved(cls, w: Complexes) -> "Iterates":
        """Return `(local dofs, columns)` values as the result of no step, as of a direct solve."""
        return cls(w, np.zeros(w.shape[1], dtype=int))

    @classmethod
    def joined(cls, parts: list["Iterates"]) -> "Iterates":
        """Return the results for several groups of columns side by side, with the first failure."""
        if len(parts) == 1:
            return parts[0]
        failure = next((part.failure for part in parts if part.failure), None)
        return cls(np.hstack([p.w for p in parts]), np.hstack([p.steps for p in parts]), failure)


def missed(rtol: float, steps: int, error: float) -> Failure:
    """Return the `failure` of an iteration that stopped with this bound on its error."""
    return Failure(
        Status.INACCURATE,
        f"rtol={rtol:g} was not reached: after {steps} iterations the bound on the error is "
        f"{error:.1e}. Rounding sets a limit that grows with the contrast: ask for less.",
    )


class Iteration(ABC):
    """A way to the fine solution of `system @ w = load`. All methods are collective.

    Attributes:
        fine: The problem.
        improves: Whether its answers depend on the tolerance.
    """

    improves = True

    def __init__(self, fine: FineProblem) -> None:
        self.fine = fine

    @abstractmethod
    def prepare(self, system: System) -> None:
        """Do the work that all solves with a system share.

        That is a factorization or a coarsening. A solve does it too if it is still to be done.
        """

    @abstractmethod
    def solve(self, system: System, load: Complexes, tolerance: Tolerance) -> Iterates:
        """Solve a system from the iteration's own first iterates, with the boundary values.

        Args:
            system: The optimality system or the state equation.
            load: `(local dofs, columns)`, additive right-hand sides.
            tolerance: When to stop. If it is missed, the result's `failure` says so.
        """

    def optima(self, system: System, targets: Reals, tolerance: Tolerance) -> Iterates:
        """Solve an optimality system for the loads of some targets.

        Args:
            system: The optimality system.
            targets: `(rows, columns)`, the y_d on the observed site.
            tolerance: When to stop.
        """
        return self.solve(system, system.load(targets), tolerance)

    @abstractmethod
    def improve(
        self, system: System, load: Complexes, w: Complexes, tolerance: Tolerance
    ) -> Iterates:
        """Go on from some iterates, whose boundary values are kept.

        Args:
            system: The system.
            load: `(local dofs, columns)`, additive right-hand sides.
            w: `(local dofs, columns)`, consistent first iterates, which are not changed.
            tolerance: When to stop.
        """

    def confirm(self, system: System) -> bool:
        """Return whether the solves of a system with bounds have been as accurate as they claimed.

        Newton's method and the interior point method go through many systems, for which an
        iteration may borrow its stopping rule from a similar one. They ask this of their last
        system. If the answer is no they take another step, which then has a stricter rule.
        """
        return True

    @abstractmethod
    def estimate(self, system: System, load: Complexes, w: Complexes) -> float:
        """Return the energy error of one iterate, relative to the fine solution.

        Args:
            system: The system that it solves.
            load: `(local dofs, 1)`, the additive right-hand side.
            w: `(local dofs, 1)`, the consistent iterate, which is not changed.
        """

    @abstractmethod
    def close(self) -> None:
        """Release the factorizations and the levels. A later solve makes them again."""
