"""The online stage: from coordinates to fine values and back, through the cells' band factors.

The interior values of least energy with given boundary values v and moments are

    A_II^-1 (C^T m - A_IB v),

where C holds the moments' functionals and their multipliers m are a small matrix times the
coordinates. Applied in this form, the extension takes a third of the memory traffic of the dense
one and half of its arithmetic.
"""

import numpy as np

from lodocp.linalg.lanes import LANES, ONE, LaneOperator, Recurrence, aligned_zeros
from lodocp.multiscale.condensation import Condensation
from lodocp.problem.discrete import Discrete


class Sweeps:
    """The extension in each owned cell, and the observed mass matrix, as recurrences.

    Args:
        data: The problem.
        cells: Their condensation. Without one, every node has a coordinate of its own.

    Attributes:
        extension: From a cell's coordinates to its nodes.
        mass: The terms of the observed mass matrix.
        entries: Those of both.
    """

    def __init__(self, data: Discrete, cells: Condensation | None) -> None:
        lattice, owned = data.hierarchy.lattice, data.hierarchy.coarse.owned
        cells = cells if cells is not None and cells.moments else None
        kept, moments = (cells.coordinates.kept, cells.moments) if cells else (lattice.size, 0)
        self._terms: list[np.ndarray] = []
        self._count = ONE + 1

        # The values are the coordinates, the kept nodes, the multipliers and the two sweeps.
        sizes = np.cumsum([kept + moments, kept, moments, *[lattice.size - kept] * 2])
        x, v, m, down, up = np.split(np.arange(sizes[-1]), sizes[:-1])
        weights = np.eye(kept)
        weights[:, : lattice.vertex_count] = lattice.hats[:kept]
        i, j = np.nonzero(weights)
        fractions, which = np.unique(weights[i, j], return_inverse=True)
        self._add(v[i], x[j], which + self._reserve(len(fractions)))
        if cells:
            self._add_solve(cells, x, v, m, down, up[::-1])
        self.extension = Recurrence(len(x), np.hstack(self._terms), np.concatenate([v, up[::-1]]))

        upper = np.flatnonzero(lattice.rows <= lattice.columns)
        pairs = np.sort([lattice.rows, lattice.columns], axis=0)
        codes = pairs[0] * lattice.size + pairs[1]
        places = codes[upper].searchsorted(codes) + self._reserve(len(upper))
        self.mass = np.array([lattice.rows, lattice.columns, places])

        self.entries = aligned_zeros(-(-len(owned) // LANES), self._count)
        for position, cell in enumerate(owned):
            solve = cells.factors(cell) if cells else []
            parts = [1, fractions, *solve, data.observed.entries[position, upper]]
            self.entries[position // LANES, :, position % LANES] = np.concatenate(parts, axis=None)

    def _reserve(self, count: int) -> int:
        """Return the first of this many new entries."""
        self._count += count
        return self._count - count

    def _add(self, i: np.ndarray, j: np.ndarray, places: np.ndarray | None = None) -> None:
        """Add terms, by default with one new entry each."""
        i, j = (part.ravel() for part in np.broadcast_arrays(i, j))
        places = self._reserve(len(i)) + np.arange(len(i)) if places is None else places
        self._terms.append(np.array([i, j, places]))

    def _add_solve(self, cells: Condensation, *values: np.ndarray) -> None:
        """Add the terms of the interior solve, in the order of `Condensation.factors`."""
        (x, v, m, down, up), lattice = values, cells.data.hierarchy.lattice
        self._add(m[:, None], x)
        self._add(down[:, None], m)
        self._add(down[lattice.rows[cells.coupling] - len(v)], v[lattice.columns[cells.coupling]])
        i, diagonal = np.indices((len(down), cells.width + 1)).reshape(2, -1)
        j, places = i + diagonal - cells.width, self._reserve(len(i)) + np.arange(len(i))
        below = (j >= 0) & (j < i)
        self._add(down[i[below]], down[j[below]], places[below])
        self._add(up, down, places[i == j])
        self._add(up[j[below]], up[i[below]], places[below])


class OnlineExtension:
    """The map from a vector of coordinates to fine values on the owned cells, and its transpose.

    Args:
        sweeps: The map in each cell.
        slots: `(owned cells, coordinates)`, rows of the first vector; -1 for zero.
        home: `(owned cells, nodes)`, rows of the second, each named once; -1 elsewhere.
        nodes: The same with none left out.
    """

    def __init__(
        self, sweeps: Sweeps, slots: np.ndarray, home: np.ndarray, nodes: np.ndarray
    ) -> None:
        forward, entries = sweeps.extension, sweeps.entries
        missing = forward.inputs - slots.shape[1]
        slots = np.pad(slots, ((0, 0), (0, missing)), constant_values=-1)
        self._values = LaneOperator(forward, entries, slots, home)
        self._loads = LaneOperator(forward.transposed(), entries, home, slots)
        self._targets = LaneOperator(forward.transposed(sweeps.mass), entries, nodes, slots)

    def values(self, x: np.ndarray, rows: int) -> np.ndarray:
        """Return the fine values of the coordinates `x`, in an array of this many rows."""
        values = np.zeros((rows, x.shape[1]), dtype=x.dtype)
        self._values.apply(_by_column(x), _by_column(values), add=False)
        return values

    def loads(self, load: np.ndarray, rows: int) -> np.ndarray:
        """Return a fine load's action on each coordinate, in an array of this many rows."""
        loads = np.zeros((rows, load.shape[1]), dtype=load.dtype)
        self._loads.apply(_by_column(load), _by_column(loads), add=True)
        return loads

    def write_rows(self, x: np.ndarray, parts: np.ndarray) -> None:
        """Write the real and the imaginary part of `values(x)` to an array `(2, columns, rows)`."""
        self._values.apply(_by_column(x), parts.swapaxes(0, 1), add=False)

    def row_loads(self, targets: np.ndarray, rows: int) -> np.ndarray:
        """Return `loads(M_o @ targets.T)`, without forming the fine load."""
        loads = np.zeros((rows, len(targets)))
        self._targets.apply(targets[:, None], _by_column(loads), add=True)
        return loads


def _by_column(x: np.ndarray) -> np.ndarray:
    """Return a real view `(columns, parts, rows)` of a real or complex `(rows, columns)` array."""
    return x[:, :, None].view(float).transpose(1, 2, 0)
