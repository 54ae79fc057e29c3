"""Solving for the nodes inside each coarse cell, given the values on its boundary.

Taken plane by plane, a cell's interior matrix is block tridiagonal. Block elimination keeps one
dense inverse for each plane, which is as much memory as a band factorization. Unlike LAPACK's band
solver, which takes the columns one by one, it solves for all columns together by matrix products.
"""

from itertools import pairwise

import numba
import numpy as np

from lodocp.arrays import Indices, Numbers
from lodocp.compilers.jit import compiled, compiled_in_order, pointer, prefetch
from lodocp.linalg.blocks import Blocks, common_type
from lodocp.linalg.loops import gather, scatter, vanishes


class InteriorSolver:
    """The factors of many symmetric matrices of one pattern, with their leading nodes held fixed.

    Args:
        rows: `(entries,)`, the pattern's rows.
        columns: `(entries,)`, its columns.
        planes: The first node of each plane of interior nodes, and then the number of all nodes.
            A plane couples to its two neighbours and to the boundary nodes only.
        factors: Where to keep each cell's factors.
    """

    def __init__(self, rows: Indices, columns: Indices, planes: Indices, factors: Blocks) -> None:
        self.factors, self._rows, self._columns = factors, rows, columns
        self._planes = np.asarray(planes, dtype=np.int64)
        self.boundary_size, self.size = int(planes[0]), int(planes[-1])
        self._row_plane, self._column_plane = row, column = [
            np.searchsorted(planes, nodes, side="right") - 1 for nodes in (rows, columns)
        ]
        # The entries between planes, in the order of use: forwards, backwards, to the boundary.
        count = len(planes) - 1
        groups = [np.flatnonzero((row == k) & (column < k)) for k in range(count)]
        groups += [np.flatnonzero((row == k) & (column > k)) for k in [*range(count), -1]]
        self._couplings = np.concatenate(groups)
        self._pattern = (
            np.cumsum([0, *map(len, groups)]),
            rows[self._couplings].astype(np.uint32),
            columns[self._couplings].astype(np.uint32),
        )
        self._layouts: dict[tuple[int, int], tuple[tuple[int, int], Indices, Indices]] = {}
        self._offsets = len(self._couplings) + np.cumsum([0, *np.diff(self._planes) ** 2])

    def factor(self, cells: Indices, entries: Numbers) -> None:
        """Factor these cells' `(cells, entries)` matrices.

        Raises:
            LinAlgError: If one is singular.
        """
        factors = np.empty((len(cells), self._offsets[-1]), dtype=entries.dtype)
        factors[:, : len(self._couplings)] = entries[:, self._couplings]
        inverse = None
        for k, (first, last) in enumerate(pairwise(self._offsets)):
            pivot = self.dense(entries, k, k)
            if inverse is not None:
                below = self.dense(entries, k, k - 1)
                pivot -= below @ inverse @ below.swapaxes(1, 2)
            inverse = np.linalg.inv(pivot)
            factors[:, first:last] = inverse.reshape(len(cells), -1)
        self.factors.update(cells, factors)

    def dense(self, entries: Numbers, row: int, column: int) -> Numbers:
        """Return one block of some cells' matrices, as dense arrays.

        Args:
            entries: `(cells, entries)`, the matrices.
            row: The plane of the block's rows; -1 is the boundary.
            column: The plane of its columns.

        Returns:
            `(cells, nodes of the first plane, nodes of the second)`.
        """
        if (row, column) not in self._layouts:
            starts = np.append(0, self._planes)
            (top, bottom), (left, right) = (
                starts[row + 1 : row + 3],
                starts[column + 1 : column + 3],
            )
            at: Indices = np.flatnonzero((self._row_plane == row) & (self._column_plane == column))
            places = (self._rows[at] - top) * (right - left) + self._columns[at] - left
            self._layouts[row, column] = (bottom - top, right - left), at, places
        shape, at, places = self._layouts[row, column]
        block = np.zeros((len(entries), shape[0] * shape[1]), dtype=entries.dtype)
        block[:, places] = entries[:, at]
        return block.reshape(len(entries), *shape)

    def solve(
        self,
        cells: Indices,
        nodes: Indices,
        values: Numbers,
        load: Numbers,
        reactions: Numbers | None = None,
    ) -> None:
        """Set the interior `values` to K_II^-1 (load - K_IB values).

        Args:
            cells: `(cells,)`, whose factors to use.
            nodes: `(cells, nodes)`, their rows in the three vectors; -1 reads as zero.
            values: `(rows, columns)`, with the boundary values, and zero in the interior.
            load: `(rows, columns)`; only the interior is read.
            reactions: `(rows, columns)`. If given, K_BI times the solution is subtracted from it.
        """
        vectors = [values, load, values[:0] if reactions is None else reactions]
        if nodes.max(initial=-1) >= min(len(values), len(load)) or values.shape[1] != load.shape[1]:
            raise RuntimeError("Vectors do not fit their operator; this is a bug in lodocp.")
        addresses = self.factors.addresses(cells, self._offsets[-1])
        layout = (self._planes, self._offsets, self._pattern, np.ascontiguousarray(nodes))
        _solve_cells(addresses, *layout, *common_type(self.factors.dtype, vectors))

    def solve_stacked(self, cells: Indices, values: Numbers, load: Numbers) -> Numbers:
        """Solve in the interiors of some cells, each of which has its own copy of its nodes.

        Args:
            cells: `(cells,)`, whose factors to use.
            values: `(cells, nodes, columns)`, with the boundary values. The rest is filled in.
            load: `(cells, nodes, columns)`; only the interior is read.

        Returns:
            `(cells, boundary nodes, columns)`, the reactions: -K_BI times the solution.
        """
        nodes = np.arange(len(cells) * self.size).reshape(len(cells), self.size)
        reactions = np.zeros_like(values)
        flat = [x.reshape(nodes.size, x.shape[2]) for x in (values, load, reactions)]
        self.solve(cells, nodes, *flat)
        return reactions[:, : self.boundary_size]


@compiled_in_order
def _subtract(
    pattern: tuple[Indices, ...], group: int, entries: Numbers, x: Numbers, y: Numbers
) -> None:
    """Subtract from `y` the product of one group of sparse entries with `x`."""
    starts, rows, columns = pattern
    span, width = range(np.uint32(starts[group]), np.uint32(starts[group + 1])), x.shape[1]
    if width == 1:
        for e in span:
            y[rows[e], 0] -= entries[e] * x[columns[e], 0]
    elif width == 2:
        for e in span:
            y[rows[e], 0] -= entries[e] * x[columns[e], 0]
            y[rows[e], 1] -= entries[e] * x[columns[e], 1]
    else:
        for e in span:
            entry, source, image = entries[e], x[columns[e]], y[rows[e]]
            for j in range(width):
                image[j] -= entry * source[j]


@compiled
def _multiply(entries: Numbers, x: Numbers, y: Numbers) -> None:
    """Set `y` to the product of a square matrix, given flat, with `x`."""
    matrix = entries.reshape(len(x), len(x))
    if x.shape[1] == 1:
        np.dot(matrix, x.reshape(len(x)), y.reshape(len(y)))
    else:
        np.dot(matrix, x, y)


@compiled
def _read_ahead(address: int, count: int) -> int:
    """Start loading some bytes of the next cell's factors, and return where they end."""
    for line in range(address, address + count, 64):
        prefetch(line)
    return address + count


@compiled
def _solve_cells(
    addresses: Indices,
    planes: Indices,
    offsets: Indices,
    pattern: tuple[Indices, ...],
    nodes: Indices,
    values: Numbers,
    load: Numbers,
    reactions: Numbers,
) -> None:
    """Solve in the cells' interiors: eliminate plane by plane, then substitute back.

    Args:
        addresses: `(cells,)`, where each cell's factors lie in memory.
        planes: The first node of each plane, and then the number of all nodes.
        offsets: Where each plane's inverse starts in a cell's factors, and then their size.
        pattern: The groups, the rows and the columns of the entries between planes.
        nodes: `(cells, nodes)`, their rows in the three vectors; -1 reads as zero.
        values: `(rows, columns)`, with the boundary values. The interior is written.
        load: `(rows, columns)`; only the interior is read.
        reactions: `(rows, columns)`, less K_BI times the solution afterwards; or empty.
    """
    boundary, size, count, width = planes[0], planes[-1], len(planes) - 1, values.shape[1]
    work = np.empty((3, size, width), dtype=values.dtype)
    x, rest, change = work[0], work[1], work[2]  # Unpacking would hide that they are contiguous.
    flat_x, flat_rest, flat_change = x.ravel(), rest.ravel(), change.ravel()
    share = offsets[-1] * values.itemsize // max(2 * count - 1, 1)
    for c in range(len(addresses)):
        factors = numba.carray(pointer(addresses[c], values), offsets[-1])
        gather(values, nodes[c, :boundary], flat_x)
        gather(load, nodes[c, boundary:], flat_rest[boundary * width :])
        if vanishes(flat_x[: boundary * width]) and vanishes(flat_rest[boundary * width :]):
            continue
        ahead = addresses[min(c + 1, len(addresses) - 1)]
        for k in range(count):
            ahead = _read_ahead(ahead, share)
            _subtract(pattern, k, factors, x, rest)
            plane = slice(planes[k], planes[k + 1])
            _multiply(factors[offsets[k] : offsets[k + 1]], rest[plane], x[plane])
        flat_rest[:] = 0
        for k in range(count - 2, -1, -1):
            ahead = _read_ahead(ahead, share)
            _subtract(pattern, count + k, factors, x, rest)
            plane = slice(planes[k], planes[k + 1])
            _multiply(factors[offsets[k] : offsets[k + 1]], rest[plane], change[plane])
            for i in range(np.uint32(planes[k] * width), np.uint32(planes[k + 1] * width)):
                flat_x[i] += flat_change[i]
        scatter(x[boundary:], nodes[c, boundary:], values)
        if len(reactions):
            _subtract(pattern, 2 * count, factors, x, rest)
            scatter(rest[:boundary], nodes[c, :boundary], reactions)
