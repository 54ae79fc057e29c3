"""Symmetric positive definite band matrices, solved for many columns at once.

LAPACK's band solver takes the columns one by one, which is several times slower.
"""

import numba
import numpy as np

from lodocp.linalg.jit import Array, compiled, pointer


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
        i = 0
        while i < size and x[nodes[c, i], 0] == x[nodes[c, i], 1] == 0:
            i += 1
        if i == size:
            continue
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
