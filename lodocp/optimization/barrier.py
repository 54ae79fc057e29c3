"""The slacks and multipliers by which an interior point method keeps a field within its bounds."""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from lodocp.arrays import Reals
from lodocp.optimization.bounds import Bounds
from lodocp.problem.fine import FineProblem

# The two sides are stacked, and each reads sign * field <= limit.
_SIGNS = np.array([-1.0, 1.0])[:, None, None]


class BarrierStep(NamedTuple):
    """A change of the slacks and of the multipliers, `(2, local dofs, 1)` each."""

    slacks: Reals
    multipliers: Reals


class Barrier:
    """The bounds on one field. All methods are collective.

    A bound has a slack t > 0, which ends as the field's distance from it, and a multiplier m > 0,
    the density of the bound's force. Newton's method aims at values of t m that are lowered to
    zero. For a change d of the field, the force after a step is `force(aims) + stiffness * d`.

    Args:
        fine: The problem.
        bounds: The bounds.
        weights: `(local dofs, 1)`, the measure of each node.
        field: `(local dofs, 1)`, the first values of the field, which need not obey the bounds.
        room: The least slack to start from, for all nodes or `(local dofs, 1)`.

    Attributes:
        measure: The measure of all bounds together.
    """

    def __init__(
        self, fine: FineProblem, bounds: Bounds, weights: Reals, field: Reals, room: Reals | float
    ) -> None:
        self._comm = fine.comm
        limits = _SIGNS * np.stack([bounds.lower, bounds.upper])
        self._is_bounded = np.isfinite(limits)
        distances = np.where(self._is_bounded, limits, 0) - _SIGNS * field
        self._slacks = np.where(self._is_bounded, np.maximum(distances, room), 1.0)
        self._residuals = np.where(self._is_bounded, distances - self._slacks, 0.0)
        self._multipliers = np.zeros_like(self._slacks)
        self._weights = self._is_bounded * weights
        self._weights[:, fine.halo.owned :] = 0
        self.measure = self._comm.allreduce(float(self._weights.sum()))

    @property
    def forces(self) -> Reals:
        """`(2, local dofs, 1)`, the additive forces of the lower and of the upper bounds."""
        return self._weights * self._multipliers

    def start(self, gap: float) -> None:
        """Set the multipliers so that the gap is this, spread evenly."""
        self._multipliers = self._is_bounded * (gap / self.measure) / self._slacks

    @property
    def stiffness(self) -> Reals:
        """`(local dofs, 1)`, the sum of m / t."""
        return (self._multipliers / self._slacks).sum(axis=0)

    def aims(self, gap: float, predicted: BarrierStep | None) -> Reals:
        """Return `(2, local dofs, 1)`, the products t m that the next step aims at.

        Args:
            gap: The integral of t m, which is spread evenly.
            predicted: A step whose term of second order is taken off, as in Mehrotra's corrector.
        """
        second = 0 if predicted is None else predicted.slacks * predicted.multipliers
        return self._is_bounded * (gap / self.measure - second)

    def _new_multipliers(self, aims: Reals) -> Reals:
        return (aims - self._multipliers * self._residuals) / self._slacks

    def force(self, aims: Reals) -> Reals:
        """Return the downward force after a step that leaves the field as it is."""
        return (_SIGNS * self._new_multipliers(aims)).sum(axis=0)

    def step(self, aims: Reals, change: Reals) -> BarrierStep:
        """Return the change of the slacks and multipliers that goes with one of the field.

        Args:
            aims: `(2, local dofs, 1)`, the products t m to aim at.
            change: `(local dofs, 1)`, the change of the field.
        """
        towards = self._is_bounded * _SIGNS * change
        after = self._new_multipliers(aims) + self._multipliers / self._slacks * towards
        return BarrierStep(self._residuals - towards, after - self._multipliers)

    def reach(self, step: BarrierStep) -> float:
        """Return the multiple of a step at which a slack or a multiplier becomes zero."""
        rates = [
            -step.slacks / self._slacks,
            -step.multipliers / (self._multipliers + ~self._is_bounded),
        ]
        return 1 / self._comm.allreduce(float(np.max(rates, initial=1e-300)), MPI.MAX)

    def gap(self, step: BarrierStep | None = None, length: float = 0) -> float:
        """Return the integral of t m, which bounds the excess cost; perhaps after a step."""
        slacks = self._slacks
        multipliers = self._multipliers
        if step is not None:
            slacks = slacks + length * step.slacks
            multipliers = multipliers + length * step.multipliers
        return self._comm.allreduce(float((self._weights * slacks * multipliers).sum()))

    def advance(self, step: BarrierStep, length: float) -> None:
        """Add `length` times a step to the slacks and the multipliers."""
        self._slacks = self._slacks + length * step.slacks
        self._multipliers = self._multipliers + length * step.multipliers
        self._residuals = (1 - length) * self._residuals


class AbsoluteValue(Barrier):
    """The term (sparsity, |u|) of the cost, with the interface of a barrier for u.

    The term's derivative f lies between -sparsity and sparsity. The multipliers of these two bounds
    are the negative and the positive part of u. So this is a barrier for f, whose force is u.

    Args:
        fine: The problem.
        sparsity: `(local dofs, 1)`, zero where there is no such term.
        weights: `(local dofs, 1)`, the measure of each node.
        control: `(local dofs, 1)`, the first values of u.
    """

    def __init__(self, fine: FineProblem, sparsity: Reals, weights: Reals, control: Reals) -> None:
        limit = np.where(sparsity > 0, sparsity, np.inf)
        super().__init__(fine, Bounds(-limit, limit), weights, 0 * control, sparsity)
        self._first_parts = self._is_bounded * np.maximum(_SIGNS * control, 0)

    def start(self, gap: float) -> None:
        """Set the two parts of u so that the gap is at least this."""
        super().start(gap)
        self._multipliers += self._first_parts

    @property
    def stiffness(self) -> Reals:
        """`(local dofs, 1)`, the derivative of f by u."""
        of_control = super().stiffness
        return np.divide(1, of_control, out=np.zeros_like(of_control), where=of_control > 0)

    def _change_of_force(self, aims: Reals, change: Reals | float) -> Reals:
        control = (_SIGNS * self._multipliers).sum(axis=0)
        return self.stiffness * (control + change - super().force(aims))

    def force(self, aims: Reals) -> Reals:
        """Return f after a step that leaves u as it is."""
        return (self._slacks[0] - self._slacks[1]) / 2 + self._change_of_force(aims, 0.0)

    def step(self, aims: Reals, change: Reals) -> BarrierStep:
        """Return the change of the slacks and multipliers that goes with a change of u."""
        return super().step(aims, self._change_of_force(aims, change))
