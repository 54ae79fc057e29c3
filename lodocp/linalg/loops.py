"""Compiled loops over many small matrices, for the jobs that batched BLAS cannot do.

Matrices are passed by address, so that they need be neither of one size nor in one array; the
classes in `blocks` keep them alive and check their shapes. Vectors are `(rows, columns)` and
C-contiguous, of the matrices' type. An index of -1 stands for a row that reads as zero and is
never written.
"""

import numba
import numpy as np

from lodocp.arrays import Indices, Numbers
from lodocp.compilers.jit import compiled, compiled_in_order, pointer


@compiled
def gather(x: Numbers, indices: Indices, buffer: Numbers) -> Numbers:
    """Return some rows of a vector, copied to the start of a buffer.

    Args:
        x: `(rows, columns)`.
        indices: `(n,)`, the rows; -1 gives zeros.
        buffer: Flat, with room for `(n, columns)`.
    """
    width = x.shape[1]
    part = buffer[: len(indices) * width].reshape(len(indices), width)
    if width == 1:  # An inner loop of one pass would cost more than the copy.
        for i in range(len(indices)):
            buffer[i] = x[indices[i], 0] if indices[i] >= 0 else 0
        return part
    for i in range(len(indices)):
        row = indices[i]
        if row < 0:
            for j in range(width):
                part[i, j] = 0
        else:
            for j in range(width):
                part[i, j] = x[row, j]
    return part


@compiled
def scatter(part: Numbers, indices: Indices, y: Numbers) -> None:
    """Add to some rows of a vector.

    Args:
        part: `(n, columns)`, what to add.
        indices: `(n,)`, the rows that it goes to; -1 drops one.
        y: `(rows, columns)`, changed in place.
    """
    for i in range(len(indices)):
        row = indices[i]
        if row >= 0 and y.shape[1] == 1:
            y[row, 0] += part[i, 0]
        elif row >= 0:
            for j in range(y.shape[1]):
                y[row, j] += part[i, j]


@compiled
def vanishes(x: Numbers) -> bool:
    """Return whether a flat array is zero."""
    i = 0
    while i < len(x) and x[i] == 0:
        i += 1
    return i == len(x)


@compiled
def multiply_stencil(
    starts: Indices, columns: Indices, entries: Numbers, x: Numbers, y: Numbers
) -> None:
    """Set y to the product of one CSR matrix with x.

    Args:
        starts: `(rows + 1,)`, where each row starts among the entries.
        columns: `(entries,)`, their columns.
        entries: `(entries,)`, their values.
        x: `(rows, n)`.
        y: `(rows, n)`, overwritten.
    """
    for i in range(len(starts) - 1):
        for j in range(x.shape[1]):
            y[i, j] = 0
        for e in range(starts[i], starts[i + 1]):
            entry, column = entries[e], columns[e]
            for j in range(x.shape[1]):
                y[i, j] += entry * x[column, j]


@compiled
def multiply_stencils(
    addresses: Indices, starts: Indices, columns: Indices, nodes: Indices, x: Numbers, y: Numbers
) -> None:
    """Add `matrix @ x[nodes[c]]` to `y[nodes[c]]` for CSR matrices `c` of one pattern.

    Args:
        addresses: `(matrices,)`, where the entries of each lie in memory.
        starts: `(size + 1,)`, where each row starts among them.
        columns: `(entries,)`, their columns.
        nodes: `(matrices, size)`, the rows of x and y that each acts on.
        x: `(rows, columns)`.
        y: `(rows, columns)`, changed in place.
    """
    size, width = nodes.shape[1], x.shape[1]
    sources, image = np.empty(size * width), np.empty((size, width))
    for c in range(len(addresses)):
        entries = numba.carray(pointer(addresses[c], x), len(columns))
        multiply_stencil(starts, columns, entries, gather(x, nodes[c], sources), image)
        scatter(image, nodes[c], y)


@compiled_in_order
def multiply_stencils_by_pair(
    addresses: Indices, starts: Indices, columns: Indices, nodes: Indices, x: Numbers, y: Numbers
) -> None:
    """Add `matrix @ x[nodes[c]]` to `y[nodes[c]]` for CSR matrices `c`, and one or two columns.

    The sums stay in registers. A single solve needs no other loop for such products.
    """
    size, width = nodes.shape[1], x.shape[1]
    sources = np.empty(2 * size)
    doubled, ends = (2 * columns).astype(np.uint32), starts.astype(np.uint32)
    for c in range(len(addresses)):
        entries, at = numba.carray(pointer(addresses[c], x), len(columns)), nodes[c]
        for i in range(size):
            pair = (x[at[i], 0], x[at[i], width - 1]) if at[i] >= 0 else (0.0, 0.0)
            sources[2 * i], sources[2 * i + 1] = pair
        for i in range(0 if vanishes(sources) else size):
            first, second = 0.0, 0.0
            for e in range(ends[i], ends[i + 1]):
                first += entries[e] * sources[doubled[e]]
                second += entries[e] * sources[doubled[e] + np.uint32(1)]
            if at[i] >= 0:
                y[at[i], 0] += first
                if width == 2:
                    y[at[i], 1] += second


@compiled
def add_block(target: Numbers, rows: Indices, columns: Indices, block: Numbers) -> None:
    """Add a dense block to some rows and columns of a dense matrix.

    Args:
        target: The matrix, changed in place.
        rows: `(m,)`, where the block's rows go; -1 drops one.
        columns: `(n,)`, where its columns go; -1 drops one.
        block: `(m, n)`.
    """
    for i in range(len(rows)):
        if rows[i] >= 0:
            for j in range(len(columns)):
                if columns[j] >= 0:
                    target[rows[i], columns[j]] += block[i, j]


@compiled
def sum_blocks(
    addresses: Indices, outs: tuple[Indices, Indices], ins: tuple[Indices, Indices], target: Numbers
) -> None:
    """Add dense blocks of any sizes to a dense matrix.

    Args:
        addresses: `(blocks,)`, where each block lies in memory.
        outs: The starts and the values of a `Ragged` with each block's rows of the target.
        ins: The starts and the values of a `Ragged` with each block's columns of it.
        target: A matrix, changed in place.
    """
    for b in range(len(addresses)):
        rows, columns = outs[1][outs[0][b] : outs[0][b + 1]], ins[1][ins[0][b] : ins[0][b + 1]]
        block = numba.carray(pointer(addresses[b], target), (len(rows), len(columns)))
        add_block(target, rows, columns, block)


@compiled
def add_columns(
    addresses: Indices,
    starts: Indices,
    labels: Indices,
    blocks: Indices,
    places: Indices,
    rows: Indices,
    new: Indices,
    x: Numbers,
) -> None:
    """Add `x[rows[c]]` to the rows `places[b]` and the columns labelled `new` of `b = blocks[c]`.

    Block `b` has the sorted labels `labels[starts[b]:starts[b + 1]]`, which include the new ones.
    """
    for c, b in enumerate(blocks):
        own = labels[starts[b] : starts[b + 1]]
        block = numba.carray(pointer(addresses[c], x), (rows.shape[1], len(own)))
        at = np.searchsorted(own, new)
        for i, row in enumerate(rows[c]):
            if row >= 0 and places[b, i] >= 0:
                for j in range(len(new)):
                    block[places[b, i], at[j]] += x[row, j]


@compiled
def add_to_sparse(
    starts: Indices, columns: Indices, entries: Numbers, at: Indices, block: Numbers
) -> None:
    """Add a dense square block to a CSR matrix whose pattern holds it.

    Args:
        starts: `(rows + 1,)`, where each row starts among the entries.
        columns: `(entries,)`, sorted within each row.
        entries: `(entries,)`, changed in place.
        at: `(n,)`, the sorted rows and columns that the block goes to.
        block: `(n, n)`.
    """
    for i in range(len(at)):
        e = starts[at[i]]
        for j in range(len(at)):
            while columns[e] != at[j]:
                e += 1
            entries[e] += block[i, j]


@compiled
def substitute(
    starts: Indices, rows: Indices, entries: Numbers, order: Indices, x: Numbers
) -> None:
    """Solve with a complex triangular CSC matrix, taking its columns in this order.

    `x` is `(rows, 2, columns)`, with the real and the imaginary parts apart.
    """
    for j in order:
        u, v = x[j, 0], x[j, 1]
        for e in range(starts[j], starts[j + 1]):
            if rows[e] == j:
                a, b = (1 / entries[e]).real, (1 / entries[e]).imag
                for k in range(len(u)):
                    u[k], v[k] = a * u[k] - b * v[k], a * v[k] + b * u[k]
        for e in range(starts[j], starts[j + 1]):
            if rows[e] != j:
                a, b, p, q = entries[e].real, entries[e].imag, x[rows[e], 0], x[rows[e], 1]
                for k in range(len(u)):
                    p[k], q[k] = p[k] - a * u[k] + b * v[k], q[k] - a * v[k] - b * u[k]
