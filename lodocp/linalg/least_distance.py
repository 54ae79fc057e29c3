"""The shortest vector that obeys some linear inequalities, and what to do if none does."""

import numpy as np
import scipy.optimize

from lodocp.arrays import Mask, Reals
from lodocp.errors import ConvergenceError


def least_distance(rows: Reals, slacks: Reals) -> tuple[Reals, Reals]:
    """Return the shortest z with `rows @ z <= slacks`, and multipliers m with z = -rows^T m.

    Non-negative least squares finds the active rows, as in Lawson and Hanson's LDP. If there is no
    such z, the result violates a row.
    """
    norms = np.linalg.norm(rows, axis=1)
    multipliers = np.zeros(len(rows))
    norms[norms == 0] = 1
    rows = rows / norms[:, None]
    slacks = slacks / norms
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


def least_relaxation(rows: Reals, slacks: Reals, is_soft: Mask) -> tuple[Reals, float]:
    """Minimise t >= 0 subject to `rows @ z <= slacks + t * is_soft`, by HiGHS.

    Args:
        rows: `(inequalities, unknowns)`, scaled so that entries of z have the size 1.
        slacks: `(inequalities,)`. The inequalities that are not soft must have a solution.
        is_soft: `(inequalities,)`, the mask of the inequalities that may be relaxed.

    Returns:
        z and t.
    """
    sizes = abs(rows).max(axis=1, initial=0)
    unit = max(sizes[is_soft].max(), -slacks[is_soft].min())
    sizes = np.where(is_soft | (sizes == 0), unit, sizes)
    matrix = np.column_stack([rows / sizes[:, None], -1.0 * is_soft])
    last = np.eye(matrix.shape[1])[-1]
    found = scipy.optimize.milp(
        last,
        bounds=scipy.optimize.Bounds(np.where(last, 0, -np.inf)),
        constraints=scipy.optimize.LinearConstraint(matrix, ub=slacks / sizes),
        options={"presolve": False},
    )
    if found.x is None:
        raise ConvergenceError(
            f"The bounds seem impossible to meet, but HiGHS could not tell ({found.message}). "
            "Widen them."
        )
    return found.x[:-1], unit * found.x[-1]
