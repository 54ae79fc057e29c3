"""A sparse matrix as the sum of the ranks' shares, and its rows as PETSc wants them."""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from lodocp.arrays import Indices
from lodocp.communicators import lasting_communicator, require_communicators
from lodocp.linalg.blocks import exchange
from lodocp.memory import require_countable


@dataclass(frozen=True)
class Matrix:
    """This rank's additive share of a sparse matrix on complex unknowns.

    Attributes:
        entries: If `symmetric`, a complex symmetric matrix. Otherwise a real one of twice the
            size, on interleaved real and imaginary parts.
    """

    entries: scipy.sparse.sparray
    symmetric: bool

    @classmethod
    def of_blocks(cls, blocks: list[list[scipy.sparse.sparray]]) -> "Matrix":
        """Return the matrix whose 2 by 2 real blocks act on the real and the imaginary part."""
        units = np.eye(4).reshape(2, 2, 2, 2)
        pairs = [(blocks[i][j], scipy.sparse.coo_array(units[i, j])) for i, j in np.ndindex(2, 2)]
        return cls(sum(scipy.sparse.kron(*pair, format="csr") for pair in pairs), symmetric=False)


def petsc_comm(comm: MPI.Comm) -> MPI.Comm:
    """Return the lasting communicator of these ranks, for PETSc objects that are kept. Collective.

    PETSc destroys the parallel objects that Python has dropped only when it is asked to, on their
    own communicator. The communicator of a mesh may be gone by then. Each call asks, which frees
    what is left of solvers that were dropped without `close`.
    """
    comm = lasting_communicator(comm)
    PETSc.garbage_cleanup(comm)
    require_communicators(comm)
    return comm


def share_of(comm: MPI.Comm, size: int) -> slice:
    """Return this rank's part of some replicated unknowns."""
    return slice(size * comm.rank // comm.size, size * (comm.rank + 1) // comm.size)


def owned_rows(
    comm: MPI.Comm, matrix: Matrix, indices: Indices, owned: int, upper: bool = False
) -> scipy.sparse.csr_array:
    """Sum the shares into this rank's rows. Collective.

    Args:
        comm: The ranks.
        matrix: This rank's share.
        indices: The global number of each complex unknown of that share.
        owned: How many unknowns this rank owns; they are numbered rank by rank.
        upper: Whether to keep only the upper triangle.
    """
    starts = np.cumsum([0, *comm.allgather(owned)])
    if not matrix.symmetric:
        indices = (2 * indices[:, None] + np.arange(2)).ravel()
        starts = 2 * starts
    indices = indices.astype(PETSc.IntType)
    entries = matrix.entries.tocoo()
    rows = indices[entries.row]
    columns = indices[entries.col]
    needed = rows <= columns if upper else True
    outgoing = []
    for low, high in zip(starts[:-1].tolist(), starts[1:].tolist(), strict=True):
        theirs = needed & (low <= rows) & (rows < high)
        outgoing.append((entries.data[theirs], rows[theirs] - low, columns[theirs]))
    del entries, rows, columns  # Each copy of a large matrix takes gigabytes.
    data, rows, columns = map(np.concatenate, zip(*exchange(comm, outgoing), strict=True))
    del outgoing
    # A complex entry becomes four real ones. Some of the ranks' shares will still be summed.
    require_countable(comm, len(data) * (4 if matrix.symmetric else 1), "The matrix to be factored")
    low, high = starts[comm.rank : comm.rank + 2]
    return scipy.sparse.csr_array((data, (rows, columns)), shape=(high - low, starts[-1]))
