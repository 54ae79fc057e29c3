"""Linear inequalities on the rates, each of which remembers the limit that it stands for."""

from typing import NamedTuple, Self

import numpy as np

from lodocp.arrays import Indices, Reals

# The rank under which the inequalities are listed that are not bounds on the state.
NO_RANK = -1


class Inequalities(NamedTuple):
    """Some inequalities `rows @ x <= limits`.

    Attributes:
        rows: `(n, unknowns)`.
        limits: `(n,)`.
        signs: `(n,)`, 1 for an upper limit, and -1 for a lower one.
        ranks: `(n,)`, the rank that has the node of a bound on the state; otherwise `NO_RANK`.
        places: `(n,)`, that node among the rank's local dofs; otherwise the number of the limit.
    """

    rows: Reals
    limits: Reals
    signs: Reals
    ranks: Indices
    places: Indices

    @classmethod
    def between(cls, lower: Reals, matrix: Reals, upper: Reals, rank: int, places: Indices) -> Self:
        """Return the finite ones of `lower <= matrix @ x <= upper`, with a place for each row."""
        limits = np.column_stack([-lower, upper])
        at, side = np.nonzero(np.isfinite(limits))
        signs = 2.0 * side - 1
        rows = signs[:, None] * matrix[at]
        return cls(rows, limits[at, side], signs, np.full(len(at), rank), places[at])

    @classmethod
    def joined(cls, parts: list[Self]) -> Self:
        """Return the rows of several sets of inequalities as one set."""
        return cls._make(map(np.concatenate, zip(*parts, strict=True)))

    def forces(self, multipliers: Reals, rank: int, size: int) -> Reals:
        """Return `(size,)`, the downward forces at the places of one rank."""
        mine = self.ranks == rank
        return 1.0 * np.bincount(self.places[mine], (self.signs * multipliers)[mine], size)
