"""The two terms of the cost of some solutions, in two passes over the fine level."""

import numpy as np

from lodocp.arrays import Complexes, Reals
from lodocp.loops import MOST_PARTS, multigrid_loops, record
from lodocp.multigrid.level import FineLevel
from lodocp.parallel import summed


def squared_misses(
    top: FineLevel,
    masses: tuple[Reals, Reals],
    w: Complexes,
    factors: tuple[float, float],
    targets: Reals,
    room: Complexes,
) -> Reals:
    """Return `(2, columns)`: |u|^2 and |y - y_d|^2. Collective.

    Args:
        top: The fine level.
        masses: The `(entries,)` values of the controlled and of the observed mass matrix.
        w: `(at least the owned nodes, columns)`, the values of p + i s y.
        factors: The numbers that take p to u, and s y to y.
        targets: `(at least the owned nodes, columns)`, the y_d.
        room: `(local nodes, lanes)`, for work. There are at least as many lanes as columns.
    """
    nodes = top.nodes
    count = w.shape[1]
    call = multigrid_loops(room.shape[1]).call
    rows = np.ascontiguousarray(targets.T)
    if count > 1 and w.strides[1] != w.itemsize:
        w = np.ascontiguousarray(w)
    pairs = (nodes.owned, count, w.ctypes.data, w.strides[0] // 8)
    call("form_misses", record(*pairs, rows, rows.shape[1], *map(float, factors)), room)
    sums = np.zeros((MOST_PARTS, room.shape[1], 2))
    pattern = (nodes.owned, top.starts, top.columns, top.diagonal)
    call("square_misses", record(*pattern, *masses), nodes.spread(room), sums)
    return np.maximum(summed(nodes.comm, sums.sum(axis=0))[:count].T, 0)
