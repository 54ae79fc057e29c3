"""The null space of the stiffness matrix: one constant for each floating piece of the domain.

A *floating* piece has no Dirichlet part, no reaction and no Robin wall. What flows into it must
flow out, so a load must sum to zero there. The optimality system sees to that by itself.

The state equation is made regular by a *constraint*, a term on the diagonal at one node of the
piece. That changes the solution for a balanced load only by a constant.
"""

from mpi4py import MPI

import numpy as np
import scipy.sparse

from lodocp.arrays import Indices, Mask, Numbers, Reals
from lodocp.assembly.cell_matrices import CellMatrices, Diagonal
from lodocp.linalg.blocks import real_view
from lodocp.meshes.geometry import format_point
from lodocp.meshes.hierarchy import Hierarchy
from lodocp.meshes.nested_hierarchy import NestedHierarchy
from lodocp.meshes.pieces import unheld_pieces
from lodocp.parallel import summed
from lodocp.problem.operators import Operator


class NullSpace:
    """The constants that a(., .) does not see. Mostly there are none. All methods are collective.

    Args:
        stiffness: a(., .).
        mass: The mass matrix.
        fixed: `(local dofs,)`, the mask of the nodes on the Dirichlet boundary.
        active: The mask of the owned fine cells in the domain; None for all.

    Attributes:
        dimension: The number of floating pieces.
        sees_constants: Whether a(1, .) is anywhere other than zero.
        basis: `(local dofs, dimension)`, the function 1 on each piece.
        volumes: `(dimension, 1)`, the measure of each piece, if there are any.
        local_constraints: The constraints of the pieces that lie inside one patch, or None. Local
            problems need them.
        global_constraints: The constraints of the other pieces, or None. Only the coarse matrix has
            them, so that a multiscale space still contains the constants there.
        soft_constraints: Constraints of all pieces that are far softer than any cell, or None. The
            multigrid cycle has these, since the coarse levels could not bend around a stiff one.
    """

    def __init__(
        self, stiffness: CellMatrices, mass: CellMatrices, fixed: Mask, active: Mask | None
    ) -> None:
        hierarchy = stiffness.hierarchy
        self._comm = hierarchy.comm
        nodes = hierarchy.nodes
        size = hierarchy.halo.size
        absorbs = stiffness.absorption() != 0
        self.sees_constants = bool(self._comm.allreduce(int(absorbs.any())))
        held = fixed.copy()
        held[nodes[absorbs]] = True
        labels, self.dimension = unheld_pieces(hierarchy, active, held)
        rows = np.flatnonzero(labels >= 0)
        entries = (np.ones(len(rows)), (rows, labels[rows]))
        self.basis = scipy.sparse.csr_array(entries, shape=(size, self.dimension))
        self.local_constraints: Diagonal | None = None
        self.global_constraints: Diagonal | None = None
        self.soft_constraints: Diagonal | None = None
        if not self.dimension:
            return
        diagonal = stiffness.row_sizes()
        self._lumped = mass @ np.ones((size, 1))
        self.volumes = self.totals(self._lumped)

        # A piece is constrained at its first node, in an order that does not depend on the ranks.
        numbers = hierarchy.node_numbers[nodes]
        pieces = labels[nodes]
        firsts = np.full(self.dimension + 1, np.iinfo(np.int64).max)
        np.minimum.at(firsts, pieces, numbers)
        self._comm.Allreduce(MPI.IN_PLACE, firsts, MPI.MIN)
        is_first = (numbers == firsts[pieces]) & (pieces >= 0)
        places = np.full((self.dimension, hierarchy.dimension), -np.inf)
        places[pieces[is_first]] = hierarchy.points[: hierarchy.dimension, nodes[is_first]].T
        self._comm.Allreduce(MPI.IN_PLACE, places, MPI.MAX)
        self._places = places
        whole = hierarchy.summed_at_nodes(diagonal)
        self.soft_constraints = Diagonal(
            is_first * self._softness(whole[nodes], pieces)[pieces], hierarchy
        )
        is_small = self._lie_in_a_patch(hierarchy, active)[pieces]
        self.local_constraints, self.global_constraints = (
            Diagonal(diagonal * chosen, hierarchy)
            if self._comm.allreduce(int(chosen.any()))
            else None
            for chosen in (is_first & is_small, is_first & ~is_small)
        )

    def _softness(self, diagonal: Reals, pieces: Indices) -> Reals:
        """Return a stiffness for each piece and for none: softer than a cell, above rounding.

        Args:
            diagonal: `(owned blocks, nodes)`, the diagonal of a(., .).
            pieces: `(owned blocks, nodes)`, the piece of each node, or -1.
        """
        totals = np.zeros(self.dimension + 1)
        np.add.at(totals, pieces, diagonal)
        least = np.full(self.dimension + 1, np.inf)
        np.minimum.at(least, pieces, diagonal)
        self._comm.Allreduce(MPI.IN_PLACE, least, MPI.MIN)
        return np.maximum(0.01 * np.nan_to_num(least, posinf=0), 1e-13 * summed(self._comm, totals))

    def _lie_in_a_patch(self, hierarchy: Hierarchy, active: Mask | None) -> Mask:
        """Return the `(dimension,)` mask of the pieces on all of whose nodes one hat is positive.

        A partition has no hats. The parts are connected, so the means over the parts hold every
        constant, unless inactive cells join them. Then any piece but the largest may be inside a
        patch.
        """
        if not isinstance(hierarchy, NestedHierarchy):
            return (np.arange(self.dimension) != self.volumes.argmax()) & (active is not None)
        owned = self.basis[: hierarchy.halo.owned].T
        covered = self._comm.allreduce(owned @ (hierarchy.prolongation[: hierarchy.halo.owned] > 0))
        return covered.max(axis=1).toarray().ravel() == summed(self._comm, owned.sum(axis=1))

    def name(self, piece: int) -> str:
        """Return what to call a piece in messages. Not collective."""
        return f"the part of the domain at {format_point(self._places[piece])}"

    def totals(self, load: Numbers | scipy.sparse.sparray) -> Numbers:
        """Return the sums `(dimension, columns)` of an additive load over the pieces."""
        mine = self.basis.T @ load
        return summed(self._comm, mine if isinstance(mine, np.ndarray) else mine.toarray())

    def balanced(self, load: Numbers) -> Numbers:
        """Return an additive load less the uniform source with the same total on each piece."""
        if not self.dimension:
            return load
        rest = load
        for _ in range(2):  # The second pass balances the rounding errors of the first.
            rest = rest - self._lumped * (self.basis @ (self.totals(rest) / self.volumes))
        parts = [real_view(np.ascontiguousarray(x)) for x in (rest, load)]
        left, given = summed(self._comm, abs(np.array(parts)).sum(axis=1))
        return (parts[0] * (left > 1e-10 * given)).view(rest.dtype)

    def centred(self, values: Numbers) -> Numbers:
        """Return consistent values less their means over the pieces."""
        return values - self.basis @ self._means(values) if self.dimension else values

    def constants_nearest(self, operator: Operator, values: Reals) -> Reals:
        """Return the `(dimension, columns)` constants that fit controls or targets best."""
        if operator.columns is None:  # No facet or cell joins two pieces.
            totals = self.totals(operator.load(np.hstack([values, np.ones((len(values), 1))])))
            return totals[:, :-1] / totals[:, -1:]
        seen = self.totals(operator.columns.loads).T
        return np.linalg.solve(operator.products(seen, seen), operator.products(seen, values))

    def _means(self, values: Numbers) -> Numbers:
        return self.totals(self._lumped * values) / self.volumes
