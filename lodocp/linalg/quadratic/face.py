"""A program with its active inequalities as equations, solved by orthogonal factors alone."""

import numpy as np
import scipy.linalg

from lodocp.arrays import Mask, Reals
from lodocp.linalg.quadratic.program import Program

# Beside the length of its row, and beside the prices, a curvature or a slope below these is
# rounding.
_NO_CURVATURE = 1e-14
_NO_SLOPE = 1e-12


def _solve_upper(triangle: Reals, rhs: Reals, transposed: bool = False) -> Reals:
    return scipy.linalg.solve_triangular(triangle, rhs, int(transposed), check_finite=False)


class Face:
    """The points at which some unknowns are held, and some inequalities are equations.

    The columns of Z span the moves within the face. A QR factorization of R Z with pivoting splits
    them into the *curved* moves, which change R x, and the *flat* ones, which do not.

    Args:
        program: The program.
        is_held: `(n,)`, the mask of the held unknowns.
        is_active: `(m,)`, the mask of the equations. They must be independent on the other
            unknowns.
    """

    def __init__(self, program: Program, is_held: Mask, is_active: Mask) -> None:
        self._program = program
        self._is_held = is_held
        self._is_active = is_active
        count = int(is_active.sum())
        q, r = scipy.linalg.qr(program.rows[is_active][:, ~is_held].T)
        self._normal_triangle = r[:count]
        basis = np.zeros((len(is_held), len(q)))
        basis[~is_held] = q
        self._normals = basis[:, :count]
        moves = basis[:, count:]

        # A row of R has rounding errors in proportion to its own length. A short one, such as that
        # of a tiny gamma, still decides the moves that the long ones do not see.
        lengths = np.linalg.norm(program.matrix, axis=1)
        longest_first = np.argsort(-lengths, kind="stable")[: np.count_nonzero(lengths)]
        images = program.matrix[longest_first] @ moves
        r, order = scipy.linalg.qr(images / lengths[longest_first, None], mode="r", pivoting=True)
        rank = int((abs(r.diagonal()) > _NO_CURVATURE).sum())
        coupling = _solve_upper(r[:rank, :rank], r[:rank, rank:])
        flat = moves[:, order[rank:]] - moves[:, order[:rank]] @ coupling
        self._flat = flat / np.linalg.norm(flat, axis=0)

        curved = order[:rank]
        q, self._triangle, order = scipy.linalg.qr(
            images[:, curved], mode="economic", pivoting=True
        )
        self._images = np.zeros((len(lengths), rank))
        self._images[longest_first] = q
        self._curved = moves[:, curved[order]]

    def ray(self) -> Reals | None:
        """Return a flat move along which the cost falls, or None if there is none."""
        price = self._program.price
        slopes = price @ self._flat
        if np.linalg.norm(slopes) <= _NO_SLOPE * np.linalg.norm(price[~self._is_held]):
            return None
        return -self._flat @ slopes

    def newton_step(self, x: Reals) -> tuple[Reals, Reals]:
        """Return the curved move from x to the least cost, and the residual b - R x after it.

        The residual comes from a projection. As a difference it would have the rounding errors of
        the largest singular value, which drown the multipliers of the small ones.
        """
        program = self._program
        residual = program.data - program.matrix @ x
        along = self._images.T @ residual
        residual = residual - self._images @ along
        residual -= self._images @ (self._images.T @ residual)
        left = _solve_upper(self._triangle, program.price @ self._curved, transposed=True)
        step = self._curved @ _solve_upper(self._triangle, along - left)
        return step, residual + self._images @ left

    def multipliers(self, residual: Reals) -> tuple[Reals, Reals]:
        """Return the multipliers of the bounds and of the inequalities, for the least residual."""
        program = self._program
        descent = residual @ program.matrix - program.price
        of_rows = np.zeros(len(self._is_active))
        of_rows[self._is_active] = _solve_upper(self._normal_triangle, descent @ self._normals)
        return self._is_held * (descent - of_rows @ program.rows), of_rows

    def optimum(self, x: Reals) -> Reals:
        """Return the least point of the face, with the held unknowns and the flat moves of x."""
        excess = self._program.excess(x)[self._is_active]
        x = x - self._normals @ _solve_upper(self._normal_triangle, excess, transposed=True)
        return x + self.newton_step(x)[0]
