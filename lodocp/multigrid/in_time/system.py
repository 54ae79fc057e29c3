"""What the solvers in time are given: a system, and its right-hand sides.

The unknowns are the adjoint p and the scaled state s y, as in the steady system. A vector is
`(local nodes, 2, width)`, with the history of p and the history of s y. With t = 1 / s, step n has

    A^T p_n + S (p_n - p_(n+1)) / tau_n + t weight_n O (s y_n) = the adjoint load,
    A (s y_n) + S (s y_n - s y_(n-1)) / tau_n - t C inactive_n p_n = the state load.

The steps p_(N+1) and y_0 count as zero, so the initial state is part of the load. With t = 0 the
first equation has A too.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from lodocp.arrays import Reals
from lodocp.multigrid.block_system import Blocks, BlockSystem
from lodocp.multigrid.in_time.time_steps import TimeSteps
from lodocp.multigrid.level import FineLevel

ADJOINT = 0
STATE = 1


class Tracking(NamedTuple):
    """The weights on the distance from the target: at every step, and at the final time."""

    running: float
    final: float

    def weights(self, steps: TimeSteps) -> Reals:
        """Return the `(width,)` history of the factors on O."""
        weights = self.running * steps.is_step
        weights[steps.columns[-1]] += self.final / steps.lengths[-1]
        return weights


@dataclass(frozen=True, eq=False)
class SystemInTime:
    """A system on a fine level.

    Attributes:
        steady: A, O, C and the shift t. With t = 0 this is the state equation.
        storage: `(entries,)`, the values of S.
        steps: The time steps.
        tracking: The weights on O.
        inactive: `(local nodes, width)` in single precision, the derivative of the control by
            p / gamma. None stands for 1 everywhere.
    """

    steady: BlockSystem
    storage: Reals
    steps: TimeSteps
    tracking: Tracking
    inactive: Reals | None = None

    @property
    def blocks(self) -> Blocks:
        """A, O and C."""
        return self.steady.blocks

    @property
    def shift(self) -> float:
        """T."""
        return self.steady.shift

    def same_as(self, other: "SystemInTime") -> bool:
        """Return whether two systems are made of the very same parts."""
        names = ("steady", "storage", "steps", "inactive")
        is_alike = all(getattr(self, name) is getattr(other, name) for name in names)
        return is_alike and self.tracking == other.tracking

    def sampled(self) -> Self:
        """Return the system on a few steps that stand for all.

        Each of those has the active set of one of the true steps.
        """
        steps = self.steps.sampled()
        inactive = self.inactive
        if inactive is not None:
            chosen = np.linspace(0, len(self.steps) - 1, len(steps)).round().astype(int)
            inactive = steps.history(inactive[:, self.steps.columns[chosen]].T)
        return replace(self, steps=steps, inactive=inactive)

    def zero_order_weights(self, top: FineLevel) -> Reals:
        """Return `(owned nodes,)`, what the masses add to a row of A at the longest time scale."""
        steady = replace(self.steady, singularity=None)
        of_tracking = self.tracking.running * steady.zero_order_weights(top)
        is_free = ~top.fixed[: top.nodes.owned]
        return of_tracking + is_free * self.storage[top.diagonal] / self.steps.duration


class Loads(NamedTuple):
    """The right-hand sides. Those that are the same at every step take no history.

    Attributes:
        steady: `(owned nodes, 2)`, the adjoint load and the state load at every step.
        last_adjoint: `(owned nodes,)`, a further adjoint load at the last step.
        first_state: `(owned nodes,)`, a further state load at the first step.
        targets: `(local nodes, width)`, whose product with O is a further adjoint load.
        adjoint: `(at least the owned nodes, width)`, a further adjoint load.
        state: `(at least the owned nodes, width)`, a further state load.
    """

    steady: Reals
    last_adjoint: Reals
    first_state: Reals
    targets: Reals | None = None
    adjoint: Reals | None = None
    state: Reals | None = None

    @classmethod
    def zero(cls, owned: int) -> Self:
        """Return no load on so many owned nodes."""
        return cls(np.zeros((owned, 2)), np.zeros(owned), np.zeros(owned))
