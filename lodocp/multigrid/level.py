"""One level of the hierarchy: its nodes, and the pattern that all its matrices share."""

import numpy as np
from scipy.sparse import csr_array

from lodocp.arrays import Indices, Mask, Numbers, Reals
from lodocp.linalg.distributed import Nodes, diagonal_places, first_rows, values_in

# An entry of the auxiliary matrix below this share of its row's diagonal is rounding.
_ROUNDING = 1e-14


class Level:
    """The nodes of one level. A matrix on it is an `(entries,)` array of values in its pattern.

    Args:
        nodes: This rank's nodes.
        pattern: `(owned nodes, local nodes)`, a matrix whose entries include the entries of all
            matrices on this level.

    Attributes:
        starts: `(owned nodes + 1,)`, where each row starts among the entries.
        columns: `(entries,)`, the local node of each entry.
        diagonal: `(owned nodes,)`, where the diagonal is among the entries.
        fixed: `(local nodes,)`, the mask of the Dirichlet nodes; None on all levels but the finest.
    """

    def __init__(self, nodes: Nodes, pattern: csr_array) -> None:
        pattern = first_rows(pattern, nodes.owned, nodes.size)
        self.nodes = nodes
        self.starts = pattern.indptr
        self.columns = pattern.indices
        self.diagonal: Indices = diagonal_places(pattern)
        self.fixed: Mask | None = None

    def matrix(self, values: Reals) -> csr_array:
        """Return the matrix with these `(entries,)` values, sharing their memory."""
        shape = (self.nodes.owned, self.nodes.size)
        return csr_array((values, self.columns, self.starts), shape=shape)

    def values_of(self, matrix: csr_array) -> Numbers:
        """Return the `(entries,)` values of a matrix whose entries are among this level's."""
        return values_in(self.starts, self.columns, matrix)


class FineLevel(Level):
    """The finest level, with the matrices that all systems on it share. Collective.

    Args:
        pattern: The nodes and the pattern. The rows must be sorted.
        stiffness: `(entries,)`, the symmetric matrix A.
        mass: `(entries,)`, the mass matrix M.
        fixed: `(local nodes,)`, the mask of the Dirichlet nodes.
        auxiliary: `(entries,)`, the matrix from which the coarsening chooses the nodes and weights;
            by default A. It should be near A, and have few positive entries off the diagonal.
        is_aggressive: Whether to merge the first two coarsenings. That pays for wide stencils.
        counted: `(owned nodes,)`, the mask of the nodes whose errors matter; by default all.

    Attributes:
        auxiliary: That matrix, with no links to or from fixed nodes.
        lumped_mass: `(owned nodes,)`, the sums of the rows of M.
        volume: The sum of all entries of M.
        typical_stiffness: The mean diagonal entry of A.
    """

    fixed: Mask

    def __init__(
        self,
        pattern: Level,
        stiffness: Reals,
        mass: Reals,
        fixed: Mask,
        auxiliary: Reals | None = None,
        is_aggressive: bool = False,
        counted: Mask | None = None,
    ) -> None:
        vars(self).update(vars(pattern))
        self.stiffness = stiffness
        self.mass = mass
        self.fixed = fixed
        self.is_aggressive = is_aggressive
        self.counted: Mask = ~fixed[: self.nodes.owned] & (True if counted is None else counted)
        self.auxiliary = self._between_free_nodes(stiffness if auxiliary is None else auxiliary)
        self.lumped_mass: Reals = self.matrix(mass) @ np.ones(self.nodes.size)
        comm = self.nodes.comm
        self.volume: float = comm.allreduce(float(self.lumped_mass.sum()))
        trace = comm.allreduce(float(stiffness[self.diagonal].sum()))
        self.typical_stiffness: float = trace / self.nodes.total

    def _between_free_nodes(self, values: Reals) -> csr_array:
        """Return a matrix's diagonal, and the links in it that join two free nodes."""
        owned = self.nodes.owned
        nonzero = np.flatnonzero(values)
        lengths = np.diff(nonzero.searchsorted(self.starts))
        rows = np.arange(owned, dtype=np.int32).repeat(lengths)
        columns = self.columns[nonzero]
        is_link = abs(values[nonzero]) > _ROUNDING * values[self.diagonal][rows]
        is_kept = (rows == columns) | (is_link & ~self.fixed[rows] & ~self.fixed[columns])
        starts = rows[is_kept].searchsorted(np.arange(owned + 1)).astype(np.int32)
        parts = (values[nonzero[is_kept]], columns[is_kept], starts)
        return csr_array(parts, shape=(owned, self.nodes.size))
