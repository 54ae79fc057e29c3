"""The online stage for many targets, fused cell by cell so that no fine array is passed twice.

Users hold one target or field to a row. These loops read and write that layout directly, and work
in between on one cell's values, which stay in cache. A cell's first `len(hats)` nodes are the sum
of its hats and its own coordinates; the others are its dense extension times all coordinates.
"""

import numba
import numpy as np

from lodocp.linalg.jit import Array, compiled, pointer
from lodocp.linalg.kernels import gather, multiply_stencil, scatter


@compiled
def loads_of_rows(
    extensions: Array,
    hats: Array,
    slots: Array,
    nodes: Array,
    matrices: Array,
    starts: Array,
    columns: Array,
    rows: Array,
    loads: Array,
) -> None:
    """Add to `loads[slots[c]]` the action on the coordinates of `matrix @ rows[:, nodes[c]].T`."""
    (kept, vertices), size, count = hats.shape, nodes.shape[1], len(rows)
    values, image = np.empty((size, count)), np.empty((size, count))
    local, on_hats = np.empty((slots.shape[1], count)), np.empty((vertices, count))
    for c in range(len(nodes)):
        at = nodes[c].view(np.uint64)
        for first in range(0, count - count % 4, 4):
            for i in range(size):
                for j in range(first, first + 4):
                    values[i, j] = rows[j, at[i]]
        for j in range(count - count % 4, count):
            for i in range(size):
                values[i, j] = rows[j, at[i]]
        entries = numba.carray(pointer(matrices[c], loads), len(columns))
        multiply_stencil(starts, columns, entries, values, image)
        if kept < size:
            extension = numba.carray(pointer(extensions[c], loads), (size - kept, len(local)))
            np.dot(extension.T, image[kept:], local)
            scatter(local, slots[c], loads)
        np.dot(hats.T, image[:kept], on_hats)
        scatter(on_hats, slots[c, :vertices], loads)
        scatter(image[vertices:kept], slots[c, vertices:kept], loads)


@compiled
def extend_to_rows(
    extensions: Array,
    hats: Array,
    slots: Array,
    nodes: Array,
    x: Array,
    real: Array,
    imaginary: Array,
) -> None:
    """Write the values of the coordinates `x[slots[c]]` to the columns `nodes[c]` of the rows."""
    (kept, vertices), size, width = hats.shape, nodes.shape[1], x.shape[1]
    buffer = np.empty(slots.shape[1] * width)
    outer, inner = np.empty((width, kept)), np.empty((width, size - kept))
    for c in range(len(nodes)):
        local, at = gather(x, slots[c], buffer), nodes[c]
        np.dot(local[:vertices].T, hats.T, outer)
        if kept < size:
            extension = numba.carray(pointer(extensions[c], x), (size - kept, len(local)))
            np.dot(local.T, extension.T, inner)
        for j in range(width):
            row = imaginary[j // 2] if j % 2 else real[j // 2]
            for i in range(kept):
                if at[i] >= 0:
                    row[at[i]] = outer[j, i] + (local[i, j] if i >= vertices else 0.0)
            for i in range(size - kept):
                if at[kept + i] >= 0:
                    row[np.uint64(at[kept + i])] = inner[j, i]
