"""Sparse matrices whose rows are spread over the ranks.

A rank keeps the rows of its own nodes as a SciPy array. The columns are its *local* nodes: the
owned ones first, and then the *ghosts*, which other ranks own.
"""

from functools import cached_property

from mpi4py import MPI

import numpy as np
import scipy.sparse
from scipy.sparse import csr_array

from lodocp.arrays import Indices, Numbers, Reals
from lodocp.linalg.blocks import exchange, parts_of
from lodocp.linalg.halo import Halo
from lodocp.linalg.ragged import positions
from lodocp.loops import int32, record, sparse_loops
from lodocp.parallel import summed

# Some entries of a sparse matrix: their values, their rows and their columns.
Triplets = tuple[Reals, Indices, Indices]


class Nodes:
    """This rank's part of some nodes that are numbered rank by rank. Methods are collective.

    Ghosts are appended as matrices turn out to need them, so a node keeps its local number. No more
    can be added once `halo` has been read.

    Args:
        comm: The ranks.
        owned: How many nodes this rank owns.

    Attributes:
        keys: `(local nodes,)`, the global number of each.
        total: The number of nodes on all ranks.
    """

    def __init__(self, comm: MPI.Comm, owned: int) -> None:
        self.comm = comm
        self.owned = owned
        self._starts = np.cumsum([0, *comm.allgather(owned)])
        self._first = int(self._starts[comm.rank])
        self.total = int(self._starts[-1])
        self.keys = self._first + np.arange(owned)

    @property
    def size(self) -> int:
        """The number of local nodes."""
        return len(self.keys)

    @property
    def is_shared(self) -> bool:
        """Whether several ranks have shares of the matrices on these nodes."""
        return self.comm.size > 1

    def owners(self, keys: Indices) -> Indices:
        """Return the rank that owns each of some global numbers. Not collective."""
        return self._starts.searchsorted(keys, side="right") - 1

    @cached_property
    def halo(self) -> Halo:
        """The exchange between the owners and the ghosts of a vector. Collective at first."""
        return Halo(self.comm, self.keys, self.owners(self.keys))

    def find(self, keys: Indices) -> Indices:
        """Return the local number of each global one, or -1 if it has none. Not collective."""
        order = np.argsort(self.keys[self.owned :])
        ghosts = np.append(self.owned + order, -1)[positions(self.keys[self.owned + order], keys)]
        is_owned = (self._first <= keys) & (keys < self._first + self.owned)
        return np.where(is_owned, keys - self._first, ghosts).astype(np.int32)

    def include(self, keys: Indices) -> Indices:
        """Return the local number of each global one, adding ghosts as needed. Not collective."""
        new = keys[self.find(keys) < 0]
        if len(new) and "halo" in vars(self):
            raise RuntimeError("A matrix reaches beyond its ghosts; this is a bug in lodocp.")
        self.keys = np.append(self.keys, new[np.sort(np.unique(new, return_index=True)[1])])
        return self.find(keys)

    def assemble(self, share: csr_array) -> csr_array:
        """Sum the ranks' additive shares of a matrix, adding ghosts for any new columns.

        Args:
            share: `(local nodes, local nodes)`.

        Returns:
            `(owned nodes, local nodes)`, the complete rows.
        """
        if self.comm.size == 1:
            return share
        entries = share[self.owned :].tocoo()
        rows = self.keys[self.owned + entries.row]
        columns = self.keys[entries.col]
        values, rows, columns = self._deliver((entries.data, rows, columns), self.owners(rows))
        at = self.find(rows), self.include(columns)
        received = csr_array((values, at), shape=(self.owned, self.size))
        return first_rows(share, self.owned, self.size) + received

    def spread(self, values: Numbers) -> Numbers:
        """Overwrite the ghosts' rows of a vector with the owners' rows, in place."""
        return values if self.comm.size == 1 else self.halo.spread(values)

    def collect(self, additive: Numbers) -> None:
        """Add the ghosts' rows of a vector to the owners' rows, in place."""
        if self.comm.size > 1:
            self.halo.collect(additive)

    def ghost_rows(self, matrix: csr_array, columns: "Nodes") -> Triplets:
        """Fetch the rows of the ghosts from their owners.

        Args:
            matrix: `(owned nodes, local columns)`.
            columns: The nodes of the matrix's columns.

        Returns:
            For each entry the value, the row by place among the ghosts, and the global column.
        """
        ghosts = self.keys[self.owned :]
        places = [np.flatnonzero(self.owners(ghosts) == rank) for rank in range(self.comm.size)]
        replies = []
        for asked, their_places in exchange(self.comm, [(ghosts[at], at) for at in places]):
            entries = matrix[asked - self._first].tocoo()
            replies.append((entries.data, their_places[entries.row], columns.keys[entries.col]))
        return _joined(exchange(self.comm, replies))

    def with_ghost_rows(self, matrix: csr_array, columns: "Nodes") -> csr_array:
        """Return a matrix's rows for all local nodes, with every entry of the ghosts' rows.

        Args:
            matrix: `(owned nodes, local columns)`.
            columns: The nodes of the matrix's columns, which get ghosts for any that are new.
        """
        if self.comm.size == 1:
            return matrix
        values, rows, keys = self.ghost_rows(matrix, columns)
        return self._stacked(matrix, (values, rows, columns.include(keys)), columns.size)

    def overlapping(self, matrix: csr_array) -> csr_array:
        """Return a square matrix on the local nodes, given its `(owned nodes, local nodes)` rows.

        The ghosts' rows lose their entries in columns that this rank does not have.
        """
        if self.comm.size == 1:
            return matrix
        values, rows, keys = self.ghost_rows(matrix, self)
        known = (columns := self.find(keys)) >= 0
        return self._stacked(matrix, (values[known], rows[known], columns[known]), self.size)

    def _stacked(self, matrix: csr_array, below: Triplets, width: int) -> csr_array:
        at = (below[1].astype(np.int32), below[2])
        ghosts = csr_array((below[0], at), shape=(self.size - self.owned, width))
        return scipy.sparse.vstack([first_rows(matrix, self.owned, width), ghosts], format="csr")

    def _deliver(self, entries: Triplets, ranks: Indices) -> Triplets:
        values, rows, columns = entries
        masks = (ranks == rank for rank in range(self.comm.size))
        return _joined(exchange(self.comm, [(values[m], rows[m], columns[m]) for m in masks]))


class GatheredNodes(Nodes):
    """So few nodes that every rank owns a copy of them all, and sums its shares with the others'.

    Args:
        comm: The ranks whose shares are summed.
        total: The number of nodes.
    """

    def __init__(self, comm: MPI.Comm, total: int) -> None:
        super().__init__(MPI.COMM_SELF, total)
        self._sharers = comm

    @property
    def is_shared(self) -> bool:
        """Whether several ranks have shares of the matrices on these nodes."""
        return self._sharers.size > 1

    def assemble(self, share: csr_array) -> csr_array:
        """Return the sum of all ranks' shares."""
        first, *others = self._sharers.allgather(share)
        return sum(others, first)

    def collect(self, additive: Numbers) -> None:
        """Sum a contiguous vector over the ranks, in place."""
        summed(self._sharers, additive)


def _joined(parts: list[Triplets]) -> Triplets:
    values, rows, columns = map(np.concatenate, zip(*parts, strict=True))
    return values, rows, columns


def first_rows(matrix: csr_array, count: int, width: int) -> csr_array:
    """Return the first rows of a matrix with this many columns, sharing its memory."""
    end = matrix.indptr[count]
    parts = (matrix.data[:end], matrix.indices[:end], matrix.indptr[: count + 1])
    return csr_array(parts, shape=(count, width))


def diagonal_places(matrix: csr_array) -> Indices:
    """Return where the diagonal is among the entries of a matrix that has all of it."""
    places = np.empty(matrix.shape[0], np.int64)
    pattern = (int32(matrix.indptr), int32(matrix.indices))
    sparse_loops().call("find_diagonal", len(places), *pattern, places)
    if places.min(initial=0) < 0:
        raise RuntimeError("A matrix lacks some of its diagonal; this is a bug in lodocp.")
    return places


def values_in(starts: Indices, columns: Indices, matrix: csr_array) -> Numbers:
    """Return a matrix's `(entries,)` values in the order of a CSR pattern that holds them all."""
    if np.shares_memory(matrix.indices[:1], columns[:1]):
        return matrix.data
    values = np.zeros(len(columns), matrix.dtype)
    places = np.zeros(max(columns.max(initial=0) + 1, matrix.shape[1]), np.int32)
    given = record(int32(matrix.indptr), int32(matrix.indices), matrix.data)
    target = record(int32(starts), int32(columns), values)
    rows = len(starts) - 1
    sparse_loops().call("add_into_pattern", rows, parts_of(matrix.dtype), given, target, places)
    return values
