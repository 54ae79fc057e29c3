"""Lists of index lists, stored flat."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse

from lodocp.arrays import Indices

type Rows = Ragged | Indices | Sequence[Indices]


class Ragged:
    """Rows of integers of varying length: row `i` is `values[starts[i]:starts[i + 1]]`.

    Attributes:
        starts: `(rows + 1,)`, where each row starts, and then where the last ends.
        values: `(entries,)`, all rows, one after another.
    """

    def __init__(self, starts: Indices, values: Indices) -> None:
        self.starts = np.ascontiguousarray(starts, dtype=np.int64)
        self.values = np.ascontiguousarray(values, dtype=np.int64)

    @classmethod
    def of(cls, rows: Rows) -> "Ragged":
        """Return the rows of a 2D array or of a list of arrays."""
        if isinstance(rows, Ragged):
            return rows
        if isinstance(rows, np.ndarray):
            return cls(np.arange(len(rows) + 1) * rows.shape[1], rows.ravel())
        values = np.concatenate([np.empty(0, dtype=np.int64), *rows])
        return cls(np.cumsum([0, *map(len, rows)]), values)

    @classmethod
    def ranges(cls, firsts: Indices, lengths: Indices) -> "Ragged":
        """Return the rows `arange(first, first + length)`."""
        starts = np.concatenate([[0], np.cumsum(lengths)])
        return cls(starts, np.repeat(firsts - starts[:-1], lengths) + np.arange(starts[-1]))

    @classmethod
    def trimmed(cls, rows: Indices, lengths: Indices) -> "Ragged":
        """Return the first entries of each row of a 2D array.

        Args:
            rows: `(rows, width)`.
            lengths: `(rows,)`, how many to keep of each.
        """
        return cls(
            np.append(0, lengths.cumsum()), rows[np.arange(rows.shape[1]) < lengths[:, None]]
        )

    def padded(self, width: int, filler: Indices | int) -> Indices:
        """Return the rows as a 2D array, filled up with one value or with `(rows, 1)` values."""
        rows = np.empty((len(self), width), dtype=np.int64)
        rows[:] = filler
        rows[np.arange(width) < self.lengths[:, None]] = self.values
        return rows

    def __len__(self) -> int:
        return len(self.starts) - 1

    def __getitem__(self, row: int) -> Indices:
        return self.values[self.starts[row] : self.starts[row + 1]]

    @property
    def lengths(self) -> Indices:
        """The length of each row."""
        return self.starts[1:] - self.starts[:-1]

    def incidence(self, columns: int) -> scipy.sparse.csr_array:
        """Return the Boolean matrix that is true in the listed columns of each row."""
        entries = (np.ones(len(self.values), dtype=bool), self.values, self.starts)
        return scipy.sparse.csr_array(entries, shape=(len(self), columns))

    def take(self, rows: Indices) -> "Ragged":
        """Return these rows, in this order."""
        places = Ragged.ranges(self.starts[rows], self.starts[rows + 1] - self.starts[rows])
        return Ragged(places.starts, self.values[places.values])


def positions(keys: Indices, wanted: Indices) -> Indices:
    """Return where each wanted key stands in the sorted `keys`, or -1 if it is not there."""
    if len(keys) == 0:
        return np.full(wanted.shape, -1)
    found = np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)
    return np.where(keys[found] == wanted, found, -1)
