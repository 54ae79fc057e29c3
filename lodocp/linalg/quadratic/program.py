"""A convex quadratic or linear program, and a point of it with the active inequalities."""

from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import Self

import numpy as np

from lodocp.arrays import Mask, Reals


@dataclass(frozen=True)
class Program:
    """Minimise |R x - b|^2 / 2 + c . x, subject to lower <= x <= upper and G x <= h.

    An equation is two opposite inequalities. A linear program has no rows in R.

    Attributes:
        matrix: `(k, n)`, R.
        data: `(k,)`, b.
        price: `(n,)`, c.
        lower: `(n,)`, which may be infinite.
        upper: `(n,)`, which may be infinite.
        rows: `(m, n)`, G.
        limits: `(m,)`, h, which is finite.
    """

    matrix: Reals
    data: Reals
    price: Reals
    lower: Reals
    upper: Reals
    rows: Reals
    limits: Reals

    def clip(self, x: Reals) -> Reals:
        """Return the nearest point within `lower` and `upper`."""
        return np.clip(x, self.lower, self.upper)

    def excess(self, x: Reals) -> Reals:
        """Return G x - h, which is positive where an inequality is violated."""
        return self.rows @ x - self.limits

    def scaled(self, units: Reals, row_sizes: Reals) -> Self:
        """Return the program for x / units, with each inequality divided by its size."""
        return replace(
            self,
            matrix=self.matrix * units,
            price=self.price * units,
            lower=self.lower / units,
            upper=self.upper / units,
            rows=self.rows * units / row_sizes[:, None],
            limits=self.limits / row_sizes,
        )

    def relaxed(self, weights: Reals) -> "Program":
        """Return the linear program for (x, t): minimise t >= 0, with G x <= h + t * weights."""
        count = len(self.price)
        return Program(
            matrix=np.zeros((0, count + 1)),
            data=np.zeros(0),
            price=np.append(np.zeros(count), 1.0),
            lower=np.append(self.lower, 0.0),
            upper=np.append(self.upper, np.inf),
            rows=np.column_stack([self.rows, -weights]),
            limits=self.limits,
        )


class Outcome(Enum):
    """How the solution of a program has ended."""

    OPTIMAL = auto()
    INFEASIBLE = auto()
    UNBOUNDED = auto()
    UNSETTLED = auto()  # Rounding keeps the active set from settling.


@dataclass(frozen=True)
class Point:
    """An iterate or a solution.

    At an optimum, the gradient of the cost plus `bound_multipliers` plus G^T `multipliers` is zero.

    Attributes:
        x: `(n,)`.
        is_held: `(n,)`, the mask of the unknowns that are kept at a bound.
        is_active: `(m,)`, the mask of the inequalities that are kept as equations.
        bound_multipliers: `(n,)`, positive at an upper bound and negative at a lower one.
        multipliers: `(m,)`, by how much the cost falls as each limit rises.
        outcome: How the method has ended.
        ray: `(n,)`, if the program is unbounded, a feasible direction in which the cost falls.
        residual: `(k,)`, at an optimum, b - R x without the rounding errors of that difference.
    """

    x: Reals
    is_held: Mask
    is_active: Mask
    bound_multipliers: Reals
    multipliers: Reals
    outcome: Outcome = Outcome.OPTIMAL
    ray: Reals | None = None
    residual: Reals | None = None

    @classmethod
    def at(cls, x: Reals, is_held: Mask, is_active: Mask) -> Self:
        """Return an iterate whose multipliers are not known."""
        return cls(x, is_held, is_active, np.zeros(len(x)), np.zeros(len(is_active)))
