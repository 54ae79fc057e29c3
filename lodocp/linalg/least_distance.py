"""The shortest vector that obeys some linear inequalities."""

import numpy as np
import scipy.optimize

from lodocp.arrays import Reals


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
        stacked /= np.maximum(abs(stacked[-1]), 1)  # A bound of 1e20 must not drown the others.
        goal = np.eye(len(stacked))[-1]
        active = scipy.optimize.nnls(stacked, goal, maxiter=50 * len(rows) + 100)[0] > 0
        z = np.linalg.lstsq(rows[active], slacks[active])[0]
        if np.linalg.norm(z) < 100 * scale:
            break
        scale = np.linalg.norm(z)
    multipliers[active] = np.maximum(np.linalg.lstsq(rows[active].T, -z)[0], 0)
    return z, multipliers / norms
