"""The Galerkin products P^T X P of a level's matrices, in one pass over P."""

import itertools
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse import csr_array

from lodocp.arrays import Reals
from lodocp.buffers import aligned
from lodocp.linalg.distributed import Nodes, first_rows
from lodocp.loops import csr_arrays, multigrid_loops, record
from lodocp.memory import MOST_ENTRIES, require_countable
from lodocp.threads import in_threads, thread_count

# A thread is worth starting for this many entries of X.
_ENTRIES_A_THREAD = 100_000


class Matrices(NamedTuple):
    """Up to three matrices `(owned nodes, local nodes)` on one level.

    Attributes:
        first: One matrix.
        second: The values of another, in the same pattern.
        auxiliary: A third, in a pattern of its own; or None.
    """

    first: csr_array
    second: Reals
    auxiliary: csr_array | None = None


def galerkin(matrices: Matrices, weights: csr_array, coarse: Nodes) -> Matrices:
    """Return the owned rows of P^T X P, for each X of some matrices. Collective.

    Args:
        matrices: The X.
        weights: `(local nodes, local coarse nodes)`, P.
        coarse: The nodes of the interpolation's columns.
    """
    size = coarse.size
    restriction = first_rows(weights, matrices.first.shape[0], size).T.tocsr()
    count = min(thread_count(), matrices.first.nnz // _ENTRIES_A_THREAD + 1)
    ranges = itertools.starmap(range, itertools.pairwise(size * np.arange(count + 1) // count))
    parts = list(in_threads(partial(_rows_of_product, restriction, matrices, weights), ranges))
    entries = sum(MOST_ENTRIES + size if part is None else part.first.nnz for part in parts)
    require_countable(coarse.comm, entries, "A coarse level's matrix")
    first, second, auxiliary = _stacked([part for part in parts if part is not None])
    if coarse.is_shared:  # One complex matrix keeps the two in one pattern.
        first.data = first.data + 1j * second
        both = coarse.assemble(first)
        first = csr_array((both.data.real.copy(), both.indices, both.indptr), shape=both.shape)
        second = both.data.imag.copy()
    if auxiliary is None:
        return Matrices(first, second)
    return Matrices(
        first, second, first_rows(coarse.assemble(auxiliary), coarse.owned, coarse.size)
    )


def galerkin_of(matrix: csr_array, weights: csr_array, coarse: Nodes) -> csr_array:
    """Return what `galerkin` does, for one matrix. Collective."""
    return galerkin(Matrices(matrix, matrix.data), weights, coarse).first


def _stacked(parts: list[Matrices]) -> Matrices:
    if len(parts) == 1:
        return parts[0]
    firsts, seconds, auxiliaries = zip(*parts, strict=True)
    auxiliary = None if auxiliaries[0] is None else scipy.sparse.vstack(auxiliaries, "csr")
    return Matrices(scipy.sparse.vstack(firsts, "csr"), np.concatenate(seconds), auxiliary)


def _rows_of_product(
    restriction: csr_array, matrices: Matrices, weights: csr_array, rows: range
) -> Matrices | None:
    """Return some rows of this rank's share, or None if 32-bit integers cannot count them."""
    nodes, size = weights.shape
    has_third = matrices.auxiliary is not None
    third = (None,) * 3 if matrices.auxiliary is None else csr_arrays(matrices.auxiliary)
    given = (*csr_arrays(restriction), *csr_arrays(matrices.first), matrices.second, *third)
    work = [
        array
        for length in (nodes, size)
        for array in (
            *np.zeros((2, length + 1), np.int32),
            aligned((length, 4), float),
            0,
        )
    ]
    factors = record(*given, *csr_arrays(weights), *work, size)

    # The columns and values of the first two matrices, and of the third.
    starts = np.zeros((2, len(rows) + 1), np.int32)
    arrays = [np.empty(0, kind) for kind in (np.int32, float, float, np.int32, float)]
    done = np.zeros(1, np.int64)
    while done[0] < len(rows) and len(arrays[0]) < MOST_ENTRIES:
        # Room that is never touched takes no memory, so the first guess is generous.
        room = min(2 * max(matrices.first.nnz, len(arrays[0])) + size, MOST_ENTRIES)
        arrays = [_grown(array, starts[0, done[0]], room) for array in arrays]
        out = record(starts[0], *arrays[:3], starts[1], *arrays[3:], room)
        multigrid_loops(1).call("galerkin", factors, rows.start, len(rows), done, out)
    if done[0] < len(rows):
        return None
    for array, used in zip(arrays, starts[[0, 0, 0, 1, 1], -1], strict=True):
        array.resize(used, refcheck=False)
    shape = (len(rows), size)
    auxiliary = csr_array((arrays[4], arrays[3], starts[1]), shape=shape) if has_third else None
    return Matrices(csr_array((arrays[1], arrays[0], starts[0]), shape=shape), arrays[2], auxiliary)


def _grown(array: np.ndarray, used: int, room: int) -> np.ndarray:
    larger = np.empty(room, array.dtype)
    larger[:used] = array[:used]
    return larger
