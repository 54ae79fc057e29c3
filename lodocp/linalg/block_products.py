"""The compiled products of `BlockOperator`, with the conventions of `loops`.

With one column the time goes into reading the blocks, so those loops read ahead by themselves.
With several, BLAS does the work.
"""

import numba
import numpy as np

from lodocp.arrays import Complexes, Indices, Numbers, Reals
from lodocp.compilers.jit import compiled, pointer, prefetch
from lodocp.linalg.loops import gather, scatter, vanishes

# How far ahead a block is fetched. Too near, a product waits for memory; too far, the cache drops
# it again. The builds of benchmarks/run.py show it.
_READ_AHEAD = 4096  # bytes


@compiled
def _multiply_pair(
    block: Numbers, transposed: bool, u: Numbers, v: Numbers, first: Numbers, second: Numbers
) -> None:
    """Write the products with two vectors. Memory is the limit, so this reads ahead.

    Args:
        block: `(m, n)`.
        transposed: Whether to multiply by its transpose.
        u: The first vector.
        v: The second.
        first: Overwritten by the product with u.
        second: Overwritten by the product with v.
    """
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
        if transposed:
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
    """Add the real blocks times one or two columns of x to y. GEMM would mostly repack them.

    Args:
        addresses: `(blocks,)`, where each block lies in memory.
        outs: The starts and the values of a `Ragged` with each block's rows of y.
        ins: The starts and the values of a `Ragged` with each block's rows of x.
        transposed: Whether the blocks are stored as their transposes.
        longest: The most rows or columns of any block.
        x: `(rows, 1 or 2)`.
        y: `(rows, 1 or 2)`, changed in place.
    """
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
    """Add the complex blocks times one column of x to y, as real blocks times a pair.

    Args:
        addresses: `(blocks,)`, where each block lies in memory.
        outs: The starts and the values of a `Ragged` with each block's rows of y.
        ins: The starts and the values of a `Ragged` with each block's rows of x.
        transposed: Whether the blocks are stored as their transposes.
        longest: The most rows or columns of any block.
        x: `(rows, 1)`.
        y: `(rows, 1)`, changed in place.
    """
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
