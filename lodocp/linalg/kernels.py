"""Compiled loops over many small matrices, for the jobs that batched BLAS cannot do.

Matrices are passed by address, so that they need be neither of one size nor in one array; the
classes in `blocks` keep them alive and check their shapes. Vectors are `(rows, columns)` and
C-contiguous. An index of -1 stands for a row that reads as zero and is never written.
"""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numba.extending import intrinsic
from numpy import ndarray as Array  # noqa: N812


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile on first use, and keep the result on disk if there is a place for it."""
    options = {"fastmath": {"reassoc", "contract", "nsz"}, "error_model": "numpy"}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:
        return numba.njit(**options)(function)


@intrinsic
def pointer(_: Any, address: Any, like: Any) -> Any:
    """Read an integer as a pointer to the element type of the array `like`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], context.get_value_type(signature.return_type))

    return numba.types.CPointer(like.dtype)(address, like), generate


@compiled
def _gather(x: Array, indices: Array, buffer: Array) -> Array:
    width = x.shape[1]
    part = buffer[: len(indices) * width].reshape(len(indices), width)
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
def _scatter(part: Array, indices: Array, y: Array) -> None:
    for i in range(len(indices)):
        row = indices[i]
        if row >= 0:
            for j in range(y.shape[1]):
                y[row, j] += part[i, j]


@compiled
def multiply_blocks(
    addresses: Array,
    out_starts: Array,
    outs: Array,
    in_starts: Array,
    ins: Array,
    transposed: bool,
    longest: int,
    x: Array,
    y: Array,
) -> None:
    """Add `block @ x[ins]`, or the transposed block's product, to `y[outs]` for every block."""
    width = x.shape[1]
    sources, images = np.empty(longest * width, x.dtype), np.empty(longest * width, x.dtype)
    for b in range(len(addresses)):
        rows, columns = (
            outs[out_starts[b] : out_starts[b + 1]],
            ins[in_starts[b] : in_starts[b + 1]],
        )
        m, n = len(rows), len(columns)
        if m == 0 or n == 0:
            continue
        block = numba.carray(pointer(addresses[b], x), (n, m) if transposed else (m, n))
        if width > 2:
            source, image = _gather(x, columns, sources), images[: m * width].reshape(m, width)
            if transposed:
                np.dot(block.T, source, image)
            else:
                np.dot(block, source, image)
            _scatter(image, rows, y)
            continue
        # GEMM would spend longer repacking the block than two GEMVs take.
        for j in range(width):
            for i in range(n):
                sources[i] = x[columns[i], j] if columns[i] >= 0 else 0
            if transposed:
                np.dot(sources[:n], block, images[:m])
            else:
                np.dot(block, sources[:n], images[:m])
            for i in range(m):
                if rows[i] >= 0:
                    y[rows[i], j] += images[i]


@compiled
def multiply_stencil(starts: Array, columns: Array, entries: Array, x: Array, y: Array) -> None:
    """Set `y` to the product of one CSR matrix with `x`."""
    for i in range(len(starts) - 1):
        for j in range(x.shape[1]):
            y[i, j] = 0
        for e in range(starts[i], starts[i + 1]):
            entry, column = entries[e], columns[e]
            for j in range(x.shape[1]):
                y[i, j] += entry * x[column, j]


@compiled
def multiply_stencils(
    addresses: Array, starts: Array, columns: Array, nodes: Array, x: Array, y: Array
) -> None:
    """Add `matrix @ x[nodes[c]]` to `y[nodes[c]]` for CSR matrices `c` of one pattern."""
    size, width = nodes.shape[1], x.shape[1]
    sources, image = np.empty(size * width), np.empty((size, width))
    for c in range(len(addresses)):
        entries = numba.carray(pointer(addresses[c], x), len(columns))
        source = _gather(x, nodes[c], sources)
        if width > 2:
            multiply_stencil(starts, columns, entries, source, image)
        else:
            last = np.uint64(width - 1)
            for i in range(size):
                first, second = 0.0, 0.0
                for e in range(np.uint64(starts[i]), np.uint64(starts[i + 1])):
                    at = np.uint64(columns[e] * width)
                    first += entries[e] * sources[at]
                    second += entries[e] * sources[at + last]
                image[i, 0], image[i, last] = first, second
        _scatter(image, nodes[c], y)


@compiled
def factor_band(band: Array) -> bool:
    """Overwrite a symmetric band matrix with its LDL^T factors; return whether it is definite.

    `band[i, w + j - i]` is entry `(i, j)` for `i - w <= j <= i`. The last column receives 1 / D.
    """
    w = band.shape[1] - 1
    scaled = np.empty(w + 1)
    for i in range(len(band)):
        first, pivot = max(0, w - i), band[i, w]
        for a in range(first, w):
            above, total = band[i - w + a, w - a :], band[i, a]
            for b in range(np.uint64(first), np.uint64(a)):
                total -= scaled[b] * above[b]
            scaled[a] = total
            band[i, a] = total * above[a]
            pivot -= total * band[i, a]
        if not pivot > 0:
            return False
        band[i, w] = 1 / pivot
    return True


@compiled
def solve_band(band: Array, x: Array) -> None:
    """Overwrite `x` with the solution, given the factors from `factor_band`."""
    w = band.shape[1] - 1
    for i in range(len(band)):
        row = x[i]
        for a in range(max(0, w - i), w):
            entry, other = band[i, a], x[i - w + a]
            for j in range(len(row)):
                row[j] -= entry * other[j]
    for i in range(len(band) - 1, -1, -1):
        row = x[i]
        for j in range(len(row)):
            row[j] *= band[i, w]
        for below in range(i + 1, min(len(band), i + w + 1)):
            entry, other = band[below, w + i - below], x[below]
            for j in range(len(row)):
                row[j] -= entry * other[j]


@compiled
def solve_bands(addresses: Array, w: int, weights: Array, nodes: Array, x: Array, y: Array) -> None:
    """Add `weights[c]` times the solution for `x[nodes[c]]` to `y[nodes[c]]`; two columns each."""
    size = nodes.shape[1]
    # The w leading zeros let every row use the full width of the band.
    first, second = np.zeros(w + size), np.zeros(w + size)
    for c in range(len(addresses)):
        band = numba.carray(pointer(addresses[c], x), (size, w + 1))
        for i in range(size):
            u, v = x[nodes[c, i], 0], x[nodes[c, i], 1]
            row, us, vs = band[i], first[i:], second[i:]
            for a in range(w):
                u -= row[a] * us[a]
                v -= row[a] * vs[a]
            us[w], vs[w] = u, v
        for i in range(size):
            first[w + i] *= band[i, w]
            second[w + i] *= band[i, w]
        for i in range(size - 1, -1, -1):
            row, us, vs = band[i], first[i:], second[i:]
            u, v = us[w], vs[w]
            for a in range(w):
                us[a] -= row[a] * u
                vs[a] -= row[a] * v
            y[nodes[c, i], 0] += weights[c] * u
            y[nodes[c, i], 1] += weights[c] * v


@compiled
def add_block(target: Array, rows: Array, columns: Array, block: Array) -> None:
    """Add a dense block to `target[rows, columns]`."""
    for i in range(len(rows)):
        if rows[i] >= 0:
            for j in range(len(columns)):
                if columns[j] >= 0:
                    target[rows[i], columns[j]] += block[i, j]


@compiled
def sum_blocks(addresses: Array, rows: Array, columns: Array, target: Array) -> None:
    """Add every block `b` to `target[rows[b], columns[b]]`."""
    for b in range(len(addresses)):
        block = numba.carray(pointer(addresses[b], target), (rows.shape[1], columns.shape[1]))
        add_block(target, rows[b], columns[b], block)


@compiled
def add_columns(
    addresses: Array, starts: Array, labels: Array, cells: Array, rows: Array, new: Array, x: Array
) -> None:
    """Add `x[rows[c]]` to the columns labelled `new` of the block of each of the `cells`.

    Block `b` has the sorted labels `labels[starts[b]:starts[b + 1]]`, which include the new ones.
    """
    for c, b in enumerate(cells):
        own = labels[starts[b] : starts[b + 1]]
        block = numba.carray(pointer(addresses[b], x), (rows.shape[1], len(own)))
        at = np.searchsorted(own, new)
        for i, row in enumerate(rows[c]):
            if row >= 0:
                for j in range(len(new)):
                    block[i, at[j]] += x[row, j]


@compiled
def add_to_sparse(starts: Array, columns: Array, entries: Array, at: Array, block: Array) -> None:
    """Add a dense block to rows and columns `at`, sorted, of a CSR matrix that has them all."""
    for i in range(len(at)):
        e = starts[at[i]]
        for j in range(len(at)):
            while columns[e] != at[j]:
                e += 1
            entries[e] += block[i, j]


@compiled
def split_transposed(w: Array, a: float, b: float, real: Array, imaginary: Array) -> None:
    """Write `a * w.real.T` and `b * w.imag.T`, a cache-sized strip at a time."""
    for first in range(0, len(w), 128):
        strip = w[first : first + 128]
        for j in range(w.shape[1]):
            reals, imaginaries = real[j, first:], imaginary[j, first:]
            for i in range(len(strip)):
                reals[i], imaginaries[i] = a * strip[i, j].real, b * strip[i, j].imag
