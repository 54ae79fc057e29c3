"""Solving for the nodes inside each coarse cell, given the values on its boundary.

Taken plane by plane, a cell's interior matrix is block tridiagonal. Block elimination keeps one
dense inverse for each plane, which is as much memory as a band factorization. Unlike LAPACK's band
solver, which takes the columns one by one, it solves for all columns together by matrix products.
"""

from itertools import pairwise

import numpy as np

from lodocp.arrays import Indices, Numbers
from lodocp.linalg.blocks import Blocks, common_type, parts_of
from lodocp.loops import dense_loops, int32, int64, record


class InteriorSolver:
    """The factors of many symmetric matrices of one pattern, with their leading nodes held fixed.

    Args:
        rows: `(entries,)`, the pattern's rows.
        columns: `(entries,)`, the column of each entry.
        planes: The first node of each plane of interior nodes, and then the number of all nodes.
            A plane couples to its two neighbours and to the boundary nodes only.
        factors: Where to keep each cell's factors.
    """

    def __init__(self, rows: Indices, columns: Indices, planes: Indices, factors: Blocks) -> None:
        self.factors = factors
        self._rows = rows
        self._columns = columns
        self._planes = np.asarray(planes, dtype=np.int64)
        self.boundary_size = int(planes[0])
        self.size = int(planes[-1])
        self._row_plane, self._column_plane = row, column = [
            np.searchsorted(planes, nodes, side="right") - 1 for nodes in (rows, columns)
        ]
        # The entries between planes, in the order of use: forwards, backwards, to the boundary.
        count = len(planes) - 1
        groups = [np.flatnonzero((row == k) & (column < k)) for k in range(count)]
        groups += [np.flatnonzero((row == k) & (column > k)) for k in [*range(count), -1]]
        self._couplings = np.concatenate(groups)
        self._layouts: dict[tuple[int, int], tuple[tuple[int, int], Indices, Indices]] = {}
        self._offsets = len(self._couplings) + np.cumsum([0, *np.diff(self._planes) ** 2])
        self._pattern = record(  # As `Pattern` in loops/dense/interiors.c.
            count,
            self._planes,
            int64(self._offsets),
            int64(np.cumsum([0, *map(len, groups)])),
            int32(rows[self._couplings]),
            int32(columns[self._couplings]),
            parts_of(factors.dtype),
        )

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
            column: The plane of the block's columns.

        Returns:
            `(cells, nodes of the first plane, nodes of the second)`.
        """
        if (row, column) not in self._layouts:
            starts = np.append([0], self._planes)
            (top, bottom) = starts[row + 1 : row + 3]
            (left, right) = starts[column + 1 : column + 3]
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
            nodes: `(cells, nodes)`, the nodes' rows in the three vectors; -1 reads as zero.
            values: `(rows, columns)`, with the boundary values, and zero in the interior.
            load: `(rows, columns)`; only the interior is read.
            reactions: `(rows, columns)`. If given, K_BI times the solution is subtracted from it.
        """
        vectors = [values, load] + ([] if reactions is None else [reactions])
        if nodes.max(initial=-1) >= min(len(values), len(load)) or values.shape[1] != load.shape[1]:
            raise RuntimeError("Vectors do not fit their operator; this is a bug in lodocp.")
        addresses = self.factors.addresses(cells, self._offsets[-1])
        views = common_type(self.factors.dtype, vectors)
        width = views[0].shape[1] * parts_of(self.factors.dtype)
        layout = (self._pattern, len(addresses), addresses, int64(nodes), width)
        work = np.empty(3 * self.size * width)
        dense_loops().call("solve_interiors", *layout, values, load, reactions, work)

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
