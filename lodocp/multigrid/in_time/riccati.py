"""The direct solver for a system in time with small dense matrices: a Riccati recursion.

Elimination forwards in time gives y_(n-1) = alpha_(n-1) + beta_(n-1) p_n. Step n is then a system
for (p_n, y_n) alone, once p_(n+1) is known. The last step has no p_(n+1), so substitution goes
backwards from there.
"""

from collections.abc import Callable

import numpy as np

from lodocp.arrays import Reals
from lodocp.multigrid.in_time.time_steps import TimeSteps


class Riccati:
    """The factors of a system in time. Not collective.

    Args:
        on_adjoint: `(n, n)`, the matrix that acts on p, which is mostly A^T.
        stiffness: `(n, n)`, A.
        storage: `(n, n)`, S.
        steps: The time steps.
        couplings: Takes a step's column to its two `(n, n)` matrices t weight O and t C inactive.
    """

    def __init__(
        self,
        on_adjoint: Reals,
        stiffness: Reals,
        storage: Reals,
        steps: TimeSteps,
        couplings: Callable[[int], tuple[Reals, Reals]],
    ) -> None:
        size = len(stiffness)
        self._storage = storage
        self._steps = steps
        self._inverses = np.empty((len(steps), 2 * size, 2 * size))
        matrix = np.empty((2 * size, 2 * size))
        p = slice(size)
        y = slice(size, None)
        beta = np.zeros((size, size))
        for inverse, column in zip(self._inverses, steps.columns.tolist(), strict=True):
            observed, controlled = couplings(column)
            matrix[p, p] = on_adjoint + steps.rate[column] * storage
            matrix[y, y] = stiffness + steps.rate[column] * storage
            matrix[p, y] = observed
            matrix[y, p] = -controlled - steps.before[column] * storage @ beta
            inverse[:] = _inverted(matrix)
            beta = steps.after[column] * inverse[y, p] @ storage

    def solve(self, loads: Reals) -> Reals:
        """Return the `(n, 2, width)` solution for right-hand sides of that shape."""
        steps = self._steps
        size = len(loads)
        rows = np.array(loads[..., steps.columns].T, dtype=float).reshape(len(steps), 2 * size)
        alpha = np.zeros(size)
        for row, inverse, before in zip(
            rows, self._inverses, steps.before[steps.columns], strict=True
        ):
            row[size:] += before * (self._storage @ alpha)
            alpha = inverse[size:] @ row
        later = np.zeros(size)
        for row, inverse, after in zip(
            rows[::-1], self._inverses[::-1], steps.after[steps.columns[::-1]], strict=True
        ):
            row[:size] += after * (self._storage @ later)
            row[:] = inverse @ row
            later = row[:size]
        return steps.history(rows.reshape(len(steps), 2, size).swapaxes(1, 2))


def _inverted(matrix: Reals) -> Reals:
    """Return the inverse of one step's matrix. It is zero for a node that has no entries."""
    size = len(matrix) // 2
    diagonal = abs(matrix.diagonal()[:size])
    sizes = np.tile(diagonal + np.sqrt(abs(matrix.diagonal(size) * matrix.diagonal(-size))), 2)
    scales = np.outer(*[np.where(sizes > 0, sizes, np.inf) ** -0.5] * 2)
    return np.linalg.inv(matrix * scales + np.diag(sizes == 0)) * scales
