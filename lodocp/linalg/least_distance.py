"""Small dense problems with linear constraints."""

import numpy as np
import scipy.linalg
import scipy.optimize

from lodocp.arrays import Reals


def root_of(gram: Reals) -> tuple[Reals, Reals]:
    """Return R of full row rank with R^T R = gram, and W with R^T W b = b for b in its range."""
    scales = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1))
    values, vectors = np.linalg.eigh(gram / np.outer(scales, scales))
    kept = values > 1e-14 * values[-1]
    roots, rows = np.sqrt(values[kept, None]), vectors.T[kept]
    return roots * rows * scales, rows / roots / scales


def solutions_of(matrix: Reals, rhs: Reals) -> tuple[Reals, Reals]:
    """Return x and T such that all solutions of `matrix @ x = rhs` are x + T z."""
    if not len(matrix):
        return np.zeros((matrix.shape[1], 1)), np.eye(matrix.shape[1])
    used = matrix.any(
        axis=0
    )  # The other unknowns may be of another size, so they are not mixed in.
    tied = scipy.linalg.null_space(matrix[:, used])
    basis = np.hstack([np.eye(len(used))[:, used] @ tied, np.eye(len(used))[:, ~used]])
    return np.linalg.lstsq(matrix, rhs)[0], basis


def least_distance(rows: Reals, slacks: Reals) -> tuple[Reals, Reals]:
    """Return the shortest z with `rows @ z <= slacks`, and multipliers m with z = -rows^T m.

    Non-negative least squares finds the active rows, as in Lawson and Hanson's LDP. If there is no
    such z, the result violates a row.
    """
    norms, multipliers = np.linalg.norm(rows, axis=1), np.zeros(len(rows))
    norms[norms == 0] = 1
    rows, slacks = rows / norms[:, None], slacks / norms
    if slacks.min(initial=0) >= 0 or not rows.shape[1]:
        return np.zeros(rows.shape[1]), multipliers
    scale = -slacks.min()
    for _ in range(2):  # It is accurate only if z is about as long as `scale`.
        stacked = -np.vstack([rows.T, slacks / scale])
        goal = np.eye(len(stacked))[-1]
        active = scipy.optimize.nnls(stacked, goal, maxiter=50 * len(rows) + 100)[0] > 0
        z = np.linalg.lstsq(rows[active], slacks[active])[0]
        if np.linalg.norm(z) < 100 * scale:
            break
        scale = np.linalg.norm(z)
    multipliers[active] = np.maximum(np.linalg.lstsq(rows[active].T, -z)[0], 0)
    return z, multipliers / norms
