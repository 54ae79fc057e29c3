"""A small regularised least-squares problem, made diagonal by its singular values.

Minimise |K a + F c - b|^2 / 2 + gamma |a - a_d|^2 / 2 + price . a, subject to E^T a = g. The
unknowns c are free of charge. Mostly F and E have no columns.

At high contrast the singular values span many decades, and the small ones matter. In a sealed
reservoir all responses are nearly one constant, and wells steer the state by their differences.
So no normal equations are formed.
"""

import numpy as np
import scipy.linalg

from lodocp.arrays import Reals
from lodocp.linalg.orthogonal import graded_svd


class Tikhonov:
    """The problem for any b and gamma.

    Args:
        matrix: `(m, n)`, K.
        free: `(m, k)`, F.
        equations: `(n, k)`, E.
        goals: `(k, 1)`, g.

    Attributes:
        values: `(rank,)`, the positive singular values of K on the moves that keep E^T a, after the
            range of F has been projected out. They fall.
        left: `(m, m - k)`, the left singular vectors. The vectors beyond the rank are out of reach.
        right: `(n, n - k)`, the right singular vectors. The vectors beyond the rank have no effect.
        normals: `(n, k)`, an orthonormal basis of the range of E.
        particular: `(n, 1)`, the shortest a with E^T a = g.
    """

    def __init__(self, matrix: Reals, free: Reals, equations: Reals, goals: Reals) -> None:
        self.matrix = matrix
        self.free = free
        count = free.shape[1]
        of_free, free_triangle = scipy.linalg.qr(free)
        of_equations, triangle = scipy.linalg.qr(equations)
        self.normals = of_equations[:, :count]
        self._free_inverse = np.linalg.solve(free_triangle[:count], of_free[:, :count].T)
        self._equations_inverse = np.linalg.solve(triangle[:count], self.normals.T)
        self.particular = self._equations_inverse.T @ goals

        seen = of_free[:, count:]
        moves = of_equations[:, count:]
        left, values, right = graded_svd(seen.T @ matrix @ moves)
        self.values = values
        self.left = seen @ np.hstack([left, scipy.linalg.qr(left)[0][:, len(values) :]])
        self.right = moves @ right

    def along(self, data: Reals) -> Reals:
        """Return the coefficients in `left` of `(m, columns)` data b, less K `particular`."""
        return self.left.T @ (data - self.matrix @ self.particular)

    def solve(self, data: Reals, gamma: float, desired: Reals, price: Reals) -> tuple[Reals, Reals]:
        """Return the optimal `(n, columns)` a, and the `(m, columns)` residuals b - K a - F c.

        With gamma = 0 there must be no price. Of several optima it takes the nearest to a_d.

        Args:
            data: `(m, columns)`, b.
            gamma: The weight of the regularisation.
            desired: `(n, 1)`, a_d.
            price: `(n, 1)`.
        """
        rank = len(self.values)
        sigma = self.values[:, None]
        along = self.along(data)
        pull = self.right.T @ (gamma * desired - price)
        unseen = pull / gamma if gamma else self.right.T @ desired
        amounts = unseen.repeat(data.shape[1], axis=1)
        amounts[:rank] = (sigma * along[:rank] + pull[:rank]) / (sigma**2 + gamma)
        # The residual has its own formula. As a difference, a small one would be lost.
        along[:rank] = (gamma * along[:rank] - sigma * pull[:rank]) / (sigma**2 + gamma)
        return self.particular + self.right @ amounts, self.left @ along

    def free_unknowns(self, data: Reals, a: Reals) -> Reals:
        """Return the `(k, columns)` c that fit the data best, for a given a."""
        return self._free_inverse @ (data - self.matrix @ a)

    def multipliers(self, gradient: Reals, residual: Reals) -> Reals:
        """Return the `(k, columns)` multipliers m of the equations, from K^T r + E m = gradient.

        Args:
            gradient: `(n, columns)`, gamma (a - a_d) + price at the optimum.
            residual: `(m, columns)`, r at the optimum.
        """
        return self._equations_inverse @ (gradient - self.matrix.T @ residual)
