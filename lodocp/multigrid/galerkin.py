"""The matrices of a coarser level, as Galerkin products with the interpolation."""

import numpy as np
from scipy.sparse import csr_array

from lodocp.arrays import Reals
from lodocp.linalg.distributed import Nodes, first_rows
from lodocp.multigrid.loops import csr_arrays, loops, record


def galerkin(matrix: csr_array, second: Reals, weights: csr_array, coarse: Nodes) -> csr_array:
    """Return the owned rows of P^T X P for two X, as one complex matrix. Collective.

    Args:
        matrix: `(owned nodes, local nodes)`, the first X, which gives the real part.
        second: The values of the other, in the same pattern.
        weights: P, with the rows of all local nodes.
        coarse: The nodes of its columns.
    """
    nodes, size = weights.shape[0], coarse.size
    restriction = first_rows(weights, matrix.shape[0], size).T.tocsr()
    parts = [part for factor in (restriction, matrix, weights) for part in csr_arrays(factor)]
    work = (*np.zeros((2, nodes), np.int32), np.empty(nodes, complex), np.zeros(size, np.int32))
    factors, done = record(*parts, second, *work, size), np.zeros(1, np.int64)

    # Room that is never touched takes no memory, so the first guess is generous.
    starts = np.zeros(size + 1, np.int32)
    columns, values = np.empty(0, np.int32), np.empty(0, complex)
    while done[0] < size:
        room, used = 2 * max(matrix.nnz, len(columns)) + size, starts[done[0]]
        columns, values = (_grown(array, used, room) for array in (columns, values))
        loops(1).call("galerkin", factors, done, room, starts, columns, values)
    for array in (columns, values):
        array.resize(starts[-1], refcheck=False)
    return coarse.assemble(csr_array((values, columns, starts), shape=(size, size)))


def _grown(array: np.ndarray, used: int, room: int) -> np.ndarray:
    larger = np.empty(room, array.dtype)
    larger[:used] = array[:used]
    return larger


def galerkin_of(matrix: csr_array, weights: csr_array, coarse: Nodes) -> csr_array:
    """Return the owned rows of P^T X P for one X, with the arguments of `galerkin`. Collective."""
    both = galerkin(matrix, matrix.data, weights, coarse)
    return csr_array((both.data.real.copy(), both.indices, both.indptr), shape=both.shape)
