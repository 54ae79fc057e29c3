"""The online stage: from coordinates to fine values and back, through the cells' band factors.

The interior values of least energy with given boundary values v and moments are

    A_II^-1 (C^T m - A_IB v),

where C holds the moments' functionals and their multipliers m are a small matrix times the
coordinates. Applied in this form, the extension takes a third of the memory traffic of the dense
one and half of its arithmetic.
"""

import math
from typing import Any

import numpy as np

from lodocp.linalg.lanes import ONE, LaneOperator, Recurrence, by_column, side_by_side
from lodocp.multiscale.condensation import Condensation
from lodocp.problem.fine import FineProblem


class Sweeps:
    """What is done in each owned cell, as recurrences on one table of entries.

    Args:
        data: The problem.
        cells: Their condensation. Without one, every node has a coordinate of its own.

    Attributes:
        extension: From a cell's coordinates to its nodes.
        interior: A_II^-1, if the cells are condensed.
        mass: The terms of the observed mass matrix.
    """

    def __init__(self, data: FineProblem, cells: Condensation | None) -> None:
        lattice, owned = data.hierarchy.lattice, data.hierarchy.coarse.owned
        cells = cells if cells is not None and cells.moments else None
        kept, moments = (cells.coordinates.kept, cells.moments) if cells else (lattice.size, 0)
        self._count, vertices, later = ONE + 1, lattice.vertex_count, lattice.size - kept

        # The values are the coordinates, the kept nodes, the multipliers and the two sweeps.
        sizes = np.cumsum([kept + moments, kept, moments, later, later])
        x, v, m, down, up = np.split(np.arange(sizes[-1]), sizes[:-1])
        i, j = np.nonzero(lattice.hats[:kept])
        weights, which = np.unique(lattice.hats[i, j], return_inverse=True)
        terms = [
            _terms(v[vertices:], x[vertices:kept], ONE),
            _terms(v[i], x[j], self._reserve(len(weights))[which]),
        ]
        if cells:
            rows, columns = lattice.rows[cells.coupling], lattice.columns[cells.coupling]
            terms += [
                _terms(m[:, None], x, self._reserve(moments, len(x))),
                _terms(down[:, None], m, self._reserve(later, moments)),
                _terms(down[rows - kept], v[columns], self._reserve(len(rows))),
            ]
            band = self._reserve(later, cells.width + 1)
            terms += _band_solve(down, up[::-1], band)
            load, first, second = np.arange(3 * later).reshape(3, -1)
            solve = [_terms(first, load, ONE), *_band_solve(first, second[::-1], band)]
            self.interior = Recurrence(later, np.hstack(solve), second[::-1])
        self.extension = Recurrence(len(x), np.hstack(terms), np.concatenate([v, up[::-1]]))
        upper, places = lattice.symmetric_pattern()
        self.mass = _terms(lattice.rows, lattice.columns, self._reserve(len(upper))[places])

        def entries(position: int) -> np.ndarray:
            factors = cells.factors(owned[position]) if cells else []
            parts = [np.ones(1), weights, *factors, data.observed.entries[position, upper]]
            return np.concatenate(parts, axis=None)

        self.entries = side_by_side(len(owned), self._count, entries)

    def _reserve(self, *shape: int) -> np.ndarray:
        """Return the places in the table of its next array."""
        first, self._count = self._count, self._count + math.prod(shape)
        return np.arange(first, self._count).reshape(shape)


def _terms(i: Any, j: Any, entries: Any) -> np.ndarray:
    return np.reshape(np.broadcast_arrays(i, j, entries), (3, -1))


def _band_solve(down: np.ndarray, up: np.ndarray, band: np.ndarray) -> list[np.ndarray]:
    """Return the terms of both sweeps, given the places of -L and 1 / D in `factor_band`'s form."""
    i, diagonal = np.indices(band[:, :-1].shape)
    j = i + diagonal - (band.shape[1] - 1)
    i, j, lower = i[j >= 0], j[j >= 0], band[:, :-1][j >= 0]
    return [
        _terms(down[i], down[j], lower),
        _terms(up, down, band[:, -1]),
        _terms(up[j], up[i], lower),
    ]


class SweptExtension:
    """An `Extension` on all owned cells, by sweeps.

    Args:
        sweeps: The map in each cell.
        slots: `(owned cells, coordinates)`, rows of a vector of coordinates; -1 for zero.
        nodes: `(owned cells, nodes)`, rows of a fine vector, each named once; -1 elsewhere.
    """

    def __init__(self, sweeps: Sweeps, slots: np.ndarray, nodes: np.ndarray) -> None:
        self._values = LaneOperator(sweeps.extension, sweeps.entries, slots, nodes)
        self._loads = LaneOperator(sweeps.extension.transposed(), sweeps.entries, nodes, slots)

    def values(self, x: np.ndarray, rows: int) -> np.ndarray:
        """Return the fine values of the coordinates `x`, in an array of this many rows."""
        return self._values.product(x, rows)

    def loads(self, load: np.ndarray, rows: int) -> np.ndarray:
        """Return a fine load's action on each coordinate, in an array of this many rows."""
        return self._loads.product(load, rows)

    def write_rows(self, x: np.ndarray, parts: np.ndarray) -> None:
        """Write the real and the imaginary part of `values(x)` to an array `(2, columns, rows)`."""
        self._values.apply(by_column(x), parts.swapaxes(0, 1), add=False)
