"""One level of the hierarchy: its nodes, and the pattern that all its matrices share."""

import numpy as np
from scipy.sparse import csr_array

from lodocp.arrays import Indices, Mask, Numbers, Reals
from lodocp.linalg.distributed import Nodes, diagonal_places, first_rows, values_in
from lodocp.loops import csr_arrays, multigrid_loops, record

# An entry of the auxiliary matrix below this share of its row's diagonal is rounding.
_ROUNDING = 1e-14
# The least diagonal of a row, over the sum of its skew entries. A stabilised form has more, and
# stays as it is. At 0.15 the cycle takes twice the steps on a form without stabilisation. At 0.5 it
# takes a fifth more at a cell Peclet number of 1,000.
_DOMINANCE = 0.35
# Where a wall's value is the control, the coarsening sees a diffusion along that wall, which is
# this many times the wall's mass. The wall's nodes are then interpolated from each other, on coarse
# cells of up to 10^4 nodes across. Without it, the steps grow as the mesh is refined.
_ALONG_WALL = 1e8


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

    def row_sums(self, values: Reals) -> Reals:
        """Return the `(owned nodes,)` sums of the rows of `(entries,)` values."""
        return self.matrix(values) @ np.ones(self.nodes.size)

    def link_means(self, values: Reals) -> Reals:
        """Return `(entries,)`, the mean of `(owned nodes,)` values at both ends. Collective."""
        local = self.nodes.spread(np.pad(values, (0, self.nodes.size - len(values))))
        return (values.repeat(np.diff(self.starts)) + local[self.columns]) / 2

    def with_zero_row_sums(self, values: Reals) -> Reals:
        """Set the diagonal of `(entries,)` values so that each row sums to zero, in place."""
        values[self.diagonal] = 0
        values[self.diagonal] = -self.row_sums(values)
        return values

    def upwinded(self, a: Reals, transposed: Reals) -> tuple[Reals, Reals]:
        """Return the values of A + D and of A^T + D, given those of A and of A^T. Collective.

        Full upwinding would add the diffusion d_ij = -|n_ij|, where n is the skew part of A. D has
        only the share of that which a row needs to reach a_ii = `_DOMINANCE` sum_j |n_ij|.
        """
        skew = abs(a - transposed) / 2
        totals = self.row_sums(skew)
        lacks = np.clip(_DOMINANCE * totals - a[self.diagonal], 0, totals)
        if not self.nodes.comm.allreduce(int(lacks.any())):
            return a, transposed
        shares = np.divide(lacks, totals, out=np.zeros_like(lacks), where=totals > 0)
        diffusion = self.with_zero_row_sums(-self.link_means(shares) * skew)
        return a + diffusion, transposed + diffusion


class FineLevel(Level):
    """The finest level, with the matrices that all systems on it share. Collective.

    Args:
        pattern: The nodes and the pattern. The rows must be sorted.
        stiffness: `(entries,)`, the matrix A.
        mass: `(entries,)`, the mass matrix M.
        fixed: `(local nodes,)`, the mask of the Dirichlet nodes.
        auxiliary: `(entries,)`, the matrix from which the coarsening chooses the nodes and weights;
            by default A. It should be near A, and have few positive entries off the diagonal.
        is_aggressive: Whether to merge the first two coarsenings. That pays for wide stencils.
        counted: `(owned nodes,)`, the mask of the nodes whose errors matter; by default all.
        transposed: `(entries,)`, the values of A^T; None if A is symmetric. An unsymmetric A needs
            a symmetric `auxiliary`.
        wall_mass: `(entries,)`, the mass matrix of a wall whose value is the control, if any.

    Attributes:
        auxiliary: That matrix, with no links to or from fixed nodes.
        has_controlled_wall: Whether a wall's value is the control.
        lumped_mass: `(owned nodes,)`, the sums of the rows of M.
        volume: The sum of all entries of M.
        stiffness_scales: `(owned nodes,)`, the diagonal of A, after any upwinding.
        typical_stiffness: The mean of that diagonal.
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
        transposed: Reals | None = None,
        wall_mass: Reals | None = None,
    ) -> None:
        vars(self).update(vars(pattern))
        self.stiffness = stiffness
        self.transposed = transposed
        self.has_controlled_wall = wall_mass is not None
        self.mass = mass
        self.fixed = fixed
        self.is_aggressive = is_aggressive
        self.counted: Mask = ~fixed[: self.nodes.owned] & (True if counted is None else counted)
        auxiliary = stiffness if auxiliary is None else auxiliary
        self.auxiliary = self._of_optimality = self._between_free_nodes(auxiliary)
        if wall_mass is not None:
            along_wall = self.with_zero_row_sums(-_ALONG_WALL * wall_mass)
            self._of_optimality = self._between_free_nodes(auxiliary + along_wall)
        self.lumped_mass: Reals = self.row_sums(mass)
        comm = self.nodes.comm
        self.volume: float = comm.allreduce(float(self.lumped_mass.sum()))
        stable = stiffness if transposed is None else self.upwinded(stiffness, transposed)[0]
        self.stiffness_scales: Reals = abs(stable[self.diagonal])
        trace = comm.allreduce(float(self.stiffness_scales.sum()))
        self.typical_stiffness: float = trace / self.nodes.total

    def auxiliary_for(self, shift: float) -> csr_array:
        """Return the auxiliary matrix of an optimality system, or for t = 0 of a single equation.

        The two differ only along a wall whose value is the control. A single equation has given
        values there, which need no coarse correction.
        """
        return self._of_optimality if shift else self.auxiliary

    def _between_free_nodes(self, values: Reals) -> csr_array:
        """Return a matrix's diagonal, and the links in it that join two free nodes."""
        owned = self.nodes.owned
        arrays = csr_arrays(self.matrix(values))
        kept = [np.empty_like(array) for array in arrays]
        given = (owned, record(*arrays), self.diagonal, self.fixed, _ROUNDING)
        multigrid_loops(1).call("keep_free_links", *given, record(*kept))
        for array in kept[1:]:
            array.resize(kept[0][-1], refcheck=False)
        return csr_array(tuple(kept[::-1]), shape=(owned, self.nodes.size))
