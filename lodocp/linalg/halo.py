"""Exchanging the rows that several ranks hold.

A local array has the owned rows first and the ghosts after them. It is *consistent* if all copies
of a row agree (a function's values), and *additive* if they sum to the row (an assembled load).

DOLFINx's Scatterer is not used. It fixes the number of columns, which here changes from call to
call, and it needs an IndexMap, whose owned rows are one range: the coarse cells' and the lattice's
rows are not. Each one also keeps communicators of its own, of which MPI has about two thousand.
"""

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from lodocp.arrays import Indices


class Halo:
    """The links between ghost rows and their owners. All methods are collective.

    Args:
        comm: The ranks.
        keys: `(local rows,)`, a name for each row that all ranks agree on.
        owners: `(local rows,)`, the rank that owns each; it must hold the row too.
        rows: Link only these rows.
    """

    def __init__(
        self, comm: MPI.Comm, keys: Indices, owners: Indices, rows: Indices | None = None
    ) -> None:
        self.comm = comm
        self.size = len(keys)
        self.owned = int(np.count_nonzero(owners == comm.rank))
        rows = np.arange(self.size) if rows is None else rows
        ghosts = rows[owners[rows] != comm.rank]
        mine = rows[owners[rows] == comm.rank]
        self._ghosts = ghosts[np.argsort(owners[ghosts], kind="stable")]
        self._ghost_counts = np.bincount(owners[ghosts], minlength=comm.size)
        asked = comm.alltoall(np.split(keys[self._ghosts], np.cumsum(self._ghost_counts)[:-1]))
        self._shared_counts = np.array([len(part) for part in asked])
        mine = mine[np.argsort(keys[mine])]
        self._shared = mine[np.searchsorted(keys[mine], np.concatenate(asked))]

    def _send[T: np.generic](
        self, rows: NDArray[T], counts: Indices, incoming: Indices
    ) -> NDArray[T]:
        received = np.empty((incoming.sum(), *rows.shape[1:]), dtype=rows.dtype)
        width = int(np.prod(rows.shape[1:]))
        self.comm.Alltoallv(
            [np.ascontiguousarray(rows), counts * width], [received, incoming * width]
        )
        return received

    def spread[T: np.generic](self, x: NDArray[T]) -> NDArray[T]:
        """Overwrite the ghosts with their owners' values, which makes an array consistent.

        Args:
            x: `(local rows, ...)`, changed in place and returned.
        """
        if self.comm.size > 1:
            x[self._ghosts] = self._send(x[self._shared], self._shared_counts, self._ghost_counts)
        return x

    def collect[T: np.generic](self, x: NDArray[T]) -> NDArray[T]:
        """Move the ghosts' share of an additive array to the owners.

        Args:
            x: `(local rows, ...)`, changed in place. The ghosts become zero, so x stays additive.

        Returns:
            A view of the owned rows of x.
        """
        if self.comm.size > 1:
            received = self._send(x[self._ghosts], self._ghost_counts, self._shared_counts)
            np.add.at(x, self._shared, received)
            x[self._ghosts] = 0
        return x[: self.owned]

    def assemble[T: np.generic](self, x: NDArray[T]) -> NDArray[T]:
        """Sum the ranks' shares of every row, which makes an additive array consistent.

        Args:
            x: `(local rows, ...)`, changed in place and returned.
        """
        self.collect(x)
        return self.spread(x)

    def largest[T: np.generic](self, x: NDArray[T]) -> NDArray[T]:
        """Give every copy of a row the largest value of any copy, NaN aside, in place."""
        if self.comm.size > 1:
            received = self._send(x[self._ghosts], self._ghost_counts, self._shared_counts)
            np.fmax.at(x, self._shared, received)
        return self.spread(x)

    def padded[T: np.generic](self, owned: NDArray[T]) -> NDArray[T]:
        """Return a copy of the owned rows followed by zero ghosts. Not collective."""
        x = np.empty((self.size, *owned.shape[1:]), dtype=owned.dtype)
        x[: self.owned] = owned
        x[self.owned :] = 0
        return x
