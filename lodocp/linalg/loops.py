"""Compiled loops over many small matrices, for the jobs that batched BLAS cannot do.

Matrices are passed by address, so that they need be neither of one size nor in one array; the
classes in `blocks` keep them alive and check their shapes. Vectors are `(rows, columns)` and
C-contiguous, of the matrices' type. An index of -1 stands for a row that reads as zero and is
never written.
"""

import numba
import numpy as np

from lodocp.arrays import Complexes, Indices, Numbers, Reals
from lodocp.linalg.jit import compiled, compiled_in_order, pointer, prefetch

_READ_AHEAD = 4096  # bytes


@compiled
def gather(x: Numbers, indices: Indices, buffer: Numbers) -> Numbers:
    """Return `x[indices]`, written to the start of a flat buffer."""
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
    """Add `part` to `y[indices]`."""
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
def _multiply_pair(
    block: Numbers, transposed: bool, u: Numbers, v: Numbers, first: Numbers, second: Numbers
) -> None:
    """Write the products with two vectors. Memory is the limit, so this reads ahead."""
    m, n = block.shape
    start, stride = np.int64(block.ctypes.data) + _READ_AHEAD, n * block.itemsize
    for j in range(n if transposed else 0):
        first[j], second[j] = 0, 0
    for i in range(0, m, 2):
        for address in range(start + i * stride, start + (i + 2) * stride, 64):
            prefetch(address)
        k = min(i + 1, m - 1)
        if transposed:
            a, b, c, d = u[i], v[i], u[k] * (k - i), v[k] * (k - i)
            for j in range(n):
                first[j] += a * block[i, j] + c * block[k, j]
                second[j] += b * block[i, j] + d * block[k, j]
        else:
            a = b = c = d = 0.0
            for j in range(n):
                a, b = a + block[i, j] * u[j], b + block[i, j] * v[j]
                c, d = c + block[k, j] * u[j], d + block[k, j] * v[j]
            first[i], second[i], first[k], second[k] = a, b, c, d


@compiled
def multiply_blocks(
    addresses: Indices,
    outs: tuple[Indices, Indices],
    ins: tuple[Indices, Indices],
    transposed: bool,
    longest: int,
    x: Numbers,
    y: Numbers,
) -> None:
    """Add `block @ x[ins]`, or the transposed block's product, to `y[outs]` for every block.

    `outs` and `ins` are the starts and the values of a `Ragged`, with one row for each block.
    """
    width = x.shape[1]
    sources, images = np.empty(longest * width, x.dtype), np.empty(longest * width, x.dtype)
    for b in range(len(addresses)):
        rows, columns = outs[1][outs[0][b] : outs[0][b + 1]], ins[1][ins[0][b] : ins[0][b + 1]]
        m, n = len(rows), len(columns)
        if m == 0 or n == 0:
            continue
        block = numba.carray(pointer(addresses[b], x), (n, m) if transposed else (m, n))
        source, image = gather(x, columns, sources), images[: m * width].reshape(m, width)
        if width == 1 and transposed:
            np.dot(sources[:n], block, images[:m])
        elif width == 1:
            np.dot(block, sources[:n], images[:m])
        elif transposed:
            np.dot(block.T, source, image)
        else:
            np.dot(block, source, image)
        scatter(image, rows, y)


@compiled
def multiply_blocks_by_pair(
    addresses: Indices,
    outs: tuple[Indices, Indices],
    ins: tuple[Indices, Indices],
    transposed: bool,
    longest: int,
    x: Reals,
    y: Reals,
) -> None:
    """Do the same for one or two real columns, where GEMM would mostly be repacking the block."""
    last = x.shape[1] - 1
    us, vs = np.empty(longest), np.empty(longest)
    first, second = np.empty(longest), np.empty(longest)
    for b in range(len(addresses)):
        rows, columns = outs[1][outs[0][b] : outs[0][b + 1]], ins[1][ins[0][b] : ins[0][b + 1]]
        m, n = len(rows), len(columns)
        for i in range(n):
            at = columns[i]
            us[i], vs[i] = (x[at, 0], x[at, last]) if at >= 0 else (0.0, 0.0)
        if m == 0 or (vanishes(us[:n]) and vanishes(vs[:n])):
            continue  # A corrector's support grows with every step, and most of it comes late.
        block = numba.carray(pointer(addresses[b], x), (n, m) if transposed else (m, n))
        _multiply_pair(block, transposed, us, vs, first, second)
        for i in range(m):
            if rows[i] >= 0:
                y[rows[i], 0] += first[i]
                if last:
                    y[rows[i], 1] += second[i]


@compiled
def multiply_blocks_by_complex(
    addresses: Indices,
    outs: tuple[Indices, Indices],
    ins: tuple[Indices, Indices],
    transposed: bool,
    longest: int,
    x: Complexes,
    y: Complexes,
) -> None:
    """Do the same for complex blocks and one column, as the product of real blocks with a pair."""
    us, vs = np.empty(2 * longest), np.empty(2 * longest)
    first, second = np.empty(2 * longest), np.empty(2 * longest)
    for b in range(len(addresses)):
        rows, columns = outs[1][outs[0][b] : outs[0][b + 1]], ins[1][ins[0][b] : ins[0][b + 1]]
        m, n = len(rows), len(columns)
        for i in range(n):
            z = x[columns[i], 0] if columns[i] >= 0 else 0j
            if transposed:
                us[i], vs[i] = z.real, z.imag
            else:
                us[2 * i], us[2 * i + 1], vs[2 * i], vs[2 * i + 1] = z.real, -z.imag, z.imag, z.real
        block = numba.carray(pointer(addresses[b], us), (n, 2 * m) if transposed else (m, 2 * n))
        _multiply_pair(block, transposed, us, vs, first, second)
        for i in range(m):
            if rows[i] >= 0 and transposed:
                real, imaginary = first[2 * i] - second[2 * i + 1], first[2 * i + 1] + second[2 * i]
                y[rows[i], 0] += complex(real, imaginary)
            elif rows[i] >= 0:
                y[rows[i], 0] += complex(first[i], second[i])


@compiled
def multiply_stencil(
    starts: Indices, columns: Indices, entries: Numbers, x: Numbers, y: Numbers
) -> None:
    """Set `y` to the product of one CSR matrix with `x`."""
    for i in range(len(starts) - 1):
        for j in range(x.shape[1]):
            y[i, j] = 0
        for e in range(starts[i], starts[i + 1]):
            entry, column = entries[e], columns[e]
            for j in range(x.shape[1]):
                y[i, j] += entry * x[column, j]


@compiled_in_order
def multiply_stencils(
    addresses: Indices, starts: Indices, columns: Indices, nodes: Indices, x: Numbers, y: Numbers
) -> None:
    """Add `matrix @ x[nodes[c]]` to `y[nodes[c]]` for CSR matrices `c` of one pattern."""
    size, width = nodes.shape[1], x.shape[1]
    sources, image = np.empty(size * max(width, 2)), np.empty((size, width))
    doubled, ends = (2 * columns).astype(np.uint32), starts.astype(np.uint32)
    for c in range(len(addresses)):
        entries, at = numba.carray(pointer(addresses[c], x), len(columns)), nodes[c]
        if width > 2:
            multiply_stencil(starts, columns, entries, gather(x, at, sources), image)
            scatter(image, at, y)
            continue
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
    """Add a dense block to `target[rows, columns]`."""
    for i in range(len(rows)):
        if rows[i] >= 0:
            for j in range(len(columns)):
                if columns[j] >= 0:
                    target[rows[i], columns[j]] += block[i, j]


@compiled
def sum_blocks(addresses: Indices, rows: Indices, columns: Indices, target: Numbers) -> None:
    """Add every block `b` to `target[rows[b], columns[b]]`."""
    for b in range(len(addresses)):
        block = numba.carray(pointer(addresses[b], target), (rows.shape[1], columns.shape[1]))
        add_block(target, rows[b], columns[b], block)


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
    """Add a dense block to rows and columns `at`, sorted, of a CSR matrix that has them all."""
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
