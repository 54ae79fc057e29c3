"""Symmetric matrices of one pattern, side by side in `lanes` and kept by their lower triangles.

Solves with one right-hand side wait for memory, and these take a third of that of `InteriorSolver`
or half that of dense blocks. With the dozens of columns of a build, those are the faster.

A pattern is the CSR pair `(starts, columns)` with sorted rows. For products, the diagonal is stored
halved, so that the matrix is the triangle plus its transpose. Vectors are `(rows, LANES)` or
`(rows, 2, LANES)`, and complex if the matrix is.
"""

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from lodocp.arrays import Indices, Reals
from lodocp.linalg.jit import compiled_in_order
from lodocp.linalg.lanes import LANES, load, store, stream, times_by_parts, zero

Pattern = tuple[Indices, Indices]


def pattern_of(rows: Indices, columns: Indices, size: int) -> Pattern:
    """Return the pattern of entries that are sorted by row and then by column."""
    return rows.searchsorted(np.arange(size + 1)).astype(np.uint32), columns.astype(np.uint32)


def elimination(rows: Indices, columns: Indices, size: int) -> tuple[Indices, Indices, Indices]:
    """Order the nodes of a symmetric pattern, which has its diagonal, for little fill-in.

    Returns:
        The new number of each node, and the sorted rows and columns of the factor L.
    """
    if not size:
        return rows, rows, rows
    # No entry of the factors of a barely dominant M-matrix cancels or underflows.
    values = np.where(rows == columns, np.bincount(rows)[rows] - 1 + 1e-6, -1.0)
    factors = scipy.sparse.linalg.splu(
        scipy.sparse.csc_array((values, (rows.astype(np.int32), columns.astype(np.int32)))),
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=0.0,
        options={"SymmetricMode": True},
    )
    lower = factors.L.tocsr()
    lower.sort_indices()
    return tuple(part.astype(np.int64) for part in (factors.perm_c, *lower.nonzero()))  # type: ignore[return-value]


@compiled_in_order
def add_product(pattern: Pattern, entries: Reals, x: Reals, y: Reals) -> None:
    """Add the product with `x` to `y`."""
    starts, columns = pattern
    for i in range(len(x)):
        total, own = zero(y), load(x, i)
        for e in range(starts[i], starts[i + 1]):
            entry, j = stream(entries, e), columns[e]
            total = total + entry * load(x, j)
            store(y, j, load(y, j) + entry * own)
        store(y, i, load(y, i) + total)


@compiled_in_order
def half_squares(pattern: Pattern, entries: Reals, x: Reals, out: Reals, at: int) -> None:
    """Set `out[at]` to half a real matrix's quadratic form, of each part of `x` by itself."""
    starts, columns = pattern
    squares = zero(x)
    for i in range(len(x)):
        total = zero(x)
        for e in range(starts[i], starts[i + 1]):
            total = total + stream(entries, e) * load(x, columns[e])
        squares = squares + times_by_parts(total, load(x, i))
    store(out, at, squares)


@compiled_in_order
def factor(pattern: Pattern, entries: Reals, size: int) -> None:
    """Overwrite a matrix with L and 1 / D of L D L^T. The pattern must hold the fill-in.

    There is no pivoting, which is stable if the real and the imaginary part are each definite.
    """
    starts, columns = pattern
    row, last = np.zeros((size, *entries.shape[1:])), np.uint32(1)
    for i in range(size):
        diagonal = starts[i + 1] - last
        for e in range(starts[i], diagonal):
            j, total = columns[e], load(entries, e)
            for f in range(starts[j], starts[j + 1] - last):
                total = total - load(entries, f) * load(row, columns[f])
            store(row, j, total)
        pivot = load(entries, diagonal)
        for e in range(starts[i], diagonal):
            j = columns[e]
            store(entries, e, load(row, j) * load(entries, starts[j + 1] - last))
            pivot = pivot - load(entries, e) * load(row, j)
            store(row, j, zero(row))
        store(entries, diagonal, pivot)
        _invert(entries[diagonal].reshape(-1, LANES))


@compiled_in_order
def _invert(parts: Reals) -> None:
    """Replace the `(parts, LANES)` real or complex numbers by their reciprocals."""
    for lane in range(LANES):
        if len(parts) == 1:
            parts[0, lane] = 1 / parts[0, lane]
        else:
            size = np.hypot(parts[0, lane], parts[1, lane])
            parts[0, lane], parts[1, lane] = (
                parts[0, lane] / size / size,
                -parts[1, lane] / size / size,
            )


@compiled_in_order
def substitute(pattern: Pattern, factors: Reals, x: Reals) -> None:
    """Overwrite `x` with the solution, given what `factor` has left."""
    starts, columns = pattern
    last = np.uint32(1)
    for i in range(len(x)):
        total = load(x, i)
        for e in range(starts[i], starts[i + 1] - last):
            total = total - stream(factors, e) * load(x, columns[e])
        store(x, i, total)
    for i in range(len(x)):
        store(x, i, load(x, i) * load(factors, starts[i + 1] - last))
    for i in range(len(x) - 1, 0, -1):
        known = load(x, i)
        for e in range(starts[i], starts[i + 1] - last):
            store(x, columns[e], load(x, columns[e]) - load(factors, e) * known)
