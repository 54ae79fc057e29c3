"""The pieces of the domain on which the state equation fixes the state only up to a constant.

Such a piece has no Dirichlet part, no reaction and no Robin wall. What flows into it must flow out,
so a load must sum to zero there. The optimality system sees to that by itself.

The state equation is made regular by a *pin*, a spring on one node of the piece. That changes its
solution for a balanced load only by a constant.
"""

from mpi4py import MPI

import numpy as np
import scipy.sparse

from lodocp.arrays import Indices, Mask, Numbers, Reals
from lodocp.assembly.cell_matrices import CellMatrices, NodalWeights
from lodocp.linalg.blocks import real_view
from lodocp.meshes.geometry import format_point
from lodocp.meshes.hierarchy import Hierarchy
from lodocp.meshes.nested_hierarchy import NestedHierarchy
from lodocp.meshes.pieces import unheld_pieces
from lodocp.parallel import summed

# A net inflow below this share of the gross flows is taken for rounding.
IMBALANCE = 1e-6


class FloatingPieces:
    """The floating pieces, of which there are mostly none. All methods are collective.

    Args:
        stiffness: a(., .).
        mass: The mass matrix.
        fixed: `(local dofs,)`, the mask of the nodes on the Dirichlet boundary.
        active: The mask of the owned fine cells in the domain; None for all.

    Attributes:
        count: Their number.
        sees_constants: Whether a(1, .) is anywhere other than zero.
        indicators: `(local dofs, count)`, the function 1 on each piece.
        small_pins: Those of the pieces that lie inside one patch, or None. Local problems need
            them.
        large_pins: Those of the others, or None. Only the coarse matrix has them, so that a
            multiscale space still holds the constants there.
        soft_pins: Those of all pieces, far softer than any cell, or None. The multigrid cycle has
            these, since its coarse levels could not bend around a stiff one.
    """

    def __init__(
        self, stiffness: CellMatrices, mass: CellMatrices, fixed: Mask, active: Mask | None
    ) -> None:
        hierarchy, diagonal = stiffness.hierarchy, stiffness.diagonal()
        self._comm, nodes, size = hierarchy.comm, hierarchy.nodes, hierarchy.halo.size
        absorbs = stiffness.absorption() != 0
        self.sees_constants = bool(self._comm.allreduce(int(absorbs.any())))
        held = fixed.copy()
        held[nodes[absorbs]] = True
        labels, self.count = unheld_pieces(hierarchy, active, held)
        rows = np.flatnonzero(labels >= 0)
        entries = (np.ones(len(rows)), (rows, labels[rows]))
        self.indicators = scipy.sparse.csr_array(entries, shape=(size, self.count))
        self.small_pins: NodalWeights | None = None
        self.large_pins: NodalWeights | None = None
        self.soft_pins: NodalWeights | None = None
        if not self.count:
            return
        self._lumped = mass @ np.ones((size, 1))
        self._volumes = self.totals(self._lumped)

        # A piece's pin is at its first node, in an order that is the same on any number of ranks.
        numbers, pieces = hierarchy.node_numbers[nodes], labels[nodes]
        firsts = np.full(self.count + 1, np.iinfo(np.int64).max)
        np.minimum.at(firsts, pieces, numbers)
        self._comm.Allreduce(MPI.IN_PLACE, firsts, MPI.MIN)
        is_pin = (numbers == firsts[pieces]) & (pieces >= 0)
        places = np.full((self.count, hierarchy.dimension), -np.inf)
        places[pieces[is_pin]] = hierarchy.points[: hierarchy.dimension, nodes[is_pin]].T
        self._comm.Allreduce(MPI.IN_PLACE, places, MPI.MAX)
        self._places = places
        whole = hierarchy.summed_at_nodes(diagonal)
        self.soft_pins = NodalWeights(
            is_pin * self._softness(whole[nodes], pieces)[pieces], hierarchy
        )
        is_small = self._lie_in_a_patch(hierarchy, active)[pieces]
        self.small_pins, self.large_pins = (
            NodalWeights(diagonal * pins, hierarchy)
            if self._comm.allreduce(int(pins.any()))
            else None
            for pins in (is_pin & is_small, is_pin & ~is_small)
        )

    def _softness(self, diagonal: Reals, pieces: Indices) -> Reals:
        """Return a stiffness for each piece and for none: below its cells', above rounding.

        Args:
            diagonal: `(owned blocks, nodes)`, that of a(., .).
            pieces: `(owned blocks, nodes)`, the piece of each node, or -1.
        """
        totals = np.zeros(self.count + 1)
        np.add.at(totals, pieces, diagonal)
        least = np.full(self.count + 1, np.inf)
        np.minimum.at(least, pieces, diagonal)
        self._comm.Allreduce(MPI.IN_PLACE, least, MPI.MIN)
        return np.maximum(0.01 * np.nan_to_num(least, posinf=0), 1e-13 * summed(self._comm, totals))

    def _lie_in_a_patch(self, hierarchy: Hierarchy, active: Mask | None) -> Mask:
        """Return the `(count,)` mask of the pieces on all of whose nodes one hat is positive.

        A partition has no hats. Its parts are connected, so their means hold every constant,
        unless inactive cells join them. Then any piece but the largest may be inside a patch.
        """
        if not isinstance(hierarchy, NestedHierarchy):
            return (np.arange(self.count) != self._volumes.argmax()) & (active is not None)
        owned = self.indicators[: hierarchy.halo.owned].T
        covered = self._comm.allreduce(owned @ (hierarchy.prolongation[: hierarchy.halo.owned] > 0))
        return covered.max(axis=1).toarray().ravel() == summed(self._comm, owned.sum(axis=1))

    def name(self, piece: int) -> str:
        """Return what to call a piece in messages. Not collective."""
        return f"the part of the domain at {format_point(self._places[piece])}"

    def totals(self, load: Numbers) -> Numbers:
        """Return the sums `(count, columns)` of an additive load over the pieces."""
        return summed(self._comm, self.indicators.T @ load)

    def balanced(self, load: Numbers) -> Numbers:
        """Return an additive load less the uniform source that has its totals."""
        if not self.count:
            return load
        rest = load
        for _ in range(2):  # The second pass balances the rounding errors of the first.
            rest = rest - self._lumped * (self.indicators @ (self.totals(rest) / self._volumes))
        parts = [real_view(np.ascontiguousarray(x)) for x in (rest, load)]
        left, given = summed(self._comm, abs(np.array(parts)).sum(axis=1))
        return (parts[0] * (left > 1e-10 * given)).view(rest.dtype)

    def centred(self, values: Numbers) -> Numbers:
        """Return consistent values less their means over the pieces."""
        return values - self.indicators @ self._means(values) if self.count else values

    def _means(self, values: Numbers) -> Numbers:
        return self.totals(self._lumped * values) / self._volumes

    def require_balance(
        self,
        what: str,
        least: Reals,
        most: Reals,
        gross: Reals | float = 0,
        kind: type[ValueError] = ValueError,
    ) -> None:
        """Refuse data whose net inflow, between two `(count, 1)` limits, cannot be zero.

        An imbalance of `IMBALANCE` times the gross flows is allowed. `kind` is that of the error.
        """
        for piece in np.flatnonzero(np.maximum(least, -most) > IMBALANCE * gross).tolist():
            net = least[piece, 0] if least[piece, 0] > 0 else most[piece, 0]
            raise kind(
                f"{what} cannot balance the source and the flux: a net {abs(net):.5g} flows "
                f"{'into' if net > 0 else 'out of'} {self.name(piece)}, which has no Dirichlet "
                "part, Robin wall or reaction. Make the total zero, or add one of those."
            )
