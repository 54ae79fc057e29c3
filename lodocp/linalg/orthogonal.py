"""Orthogonal factors of dense matrices whose columns are nearly dependent, or differ in size.

Nothing here forms a Gram matrix of such columns, which would lose half of their digits.
"""

from mpi4py import MPI

import numpy as np
import scipy.linalg

from lodocp.arrays import Reals
from lodocp.parallel import for_large_messages


def tall_qr(comm: MPI.Comm, rows: Reals) -> tuple[Reals, Reals]:
    """Return this rank's rows of Q, and all of R, for a matrix that is split by rows. Collective.

    Args:
        comm: The ranks.
        rows: `(own rows, columns)`, which are overwritten.

    Returns:
        `(own rows, k)` and `(k, columns)`, where k is the lesser of all rows and the columns.
    """
    q = np.empty((len(rows), 0))
    r = np.empty((0, rows.shape[1]))
    if rows.size:
        q, r = scipy.linalg.qr(rows, mode="economic", overwrite_a=True, check_finite=False)
    if comm.size == 1:
        return q, r
    triangles = for_large_messages(comm).allgather(r)
    first = sum(map(len, triangles[: comm.rank]))
    joint, whole = np.linalg.qr(np.vstack(triangles))
    return q @ joint[first : first + len(r)], whole


def graded_svd(matrix: Reals) -> tuple[Reals, Reals, Reals]:
    """Return U, s and a square V with `matrix = U diag(s) V[:, : len(s)].T`.

    The singular values s are positive and fall; those that are exactly zero are left out. A QR with
    sorted rows and pivoted columns comes first, so that a small row or column is not lost in the
    rounding errors of a large one.
    """
    if not matrix.size:
        return np.empty((len(matrix), 0)), np.empty(0), np.eye(matrix.shape[1])
    rows = np.argsort(-abs(matrix).max(axis=1), kind="stable")
    q, r, order = scipy.linalg.qr(matrix[rows], mode="economic", pivoting=True)
    right, values, left = scipy.linalg.svd(r.T, lapack_driver="gesvd")
    rank = (values > np.finfo(float).eps ** 2 * values[0]).sum()
    return (q @ left[:rank].T)[np.argsort(rows)], values[:rank], right[np.argsort(order)]
