"""The pieces of the domain on which the state equation fixes the state only up to a constant.

Such a piece has no Dirichlet part, no reaction and no Robin wall. What flows into it must flow out,
so a load must sum to zero there. The optimality system sees to that by itself.
"""

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph

from lodocp.arrays import Indices, Mask, Numbers, Reals
from lodocp.meshes.coarse import format_point
from lodocp.parallel import summed
from lodocp.problem.cell_matrices import CellMatrices, NodalWeights


class FloatingPieces:
    """The floating pieces, of which there are mostly none. All methods are collective.

    Args:
        stiffness: a(., .).
        mass: The mass matrix.
        fixed: `(local dofs,)`, the mask of the nodes on the Dirichlet boundary.

    Attributes:
        count: Their number.
        sees_constants: Whether a(1, .) is anywhere other than zero.
        indicators: `(local dofs, count)`, the function 1 on each piece.
        pins: A spring on one node of each piece, which makes the state equation regular and
            changes its solution for a balanced load only by a constant.
    """

    def __init__(self, stiffness: CellMatrices, mass: CellMatrices, fixed: Mask) -> None:
        self._hierarchy = hierarchy = stiffness.hierarchy
        self._comm, nodes, diagonal = hierarchy.comm, hierarchy.nodes, stiffness.diagonal()
        absorbs = (abs(stiffness.row_sums()) > 1e-13 * diagonal).any(axis=1)
        self.sees_constants = bool(self._comm.allreduce(int(absorbs.any())))
        pieces = self._pieces(absorbs | fixed[nodes].any(axis=1))
        self.count, own = int(pieces.max()) + 1, pieces[hierarchy.coarse.owned]
        labels = np.full(hierarchy.halo.size, -1)
        labels[nodes] = own[:, None]
        rows = np.flatnonzero(hierarchy.completed(labels) >= 0)
        shape = (len(labels), self.count)
        self.indicators = scipy.sparse.csr_array((np.ones(len(rows)), (rows, labels[rows])), shape)
        self.pins: NodalWeights | None = None
        if self.count:
            firsts = np.array([np.argmax(pieces == piece) for piece in range(self.count)])
            self._places = hierarchy.coarse.points[hierarchy.coarse.cells[firsts, 0]]
            springs = np.zeros_like(diagonal)
            pinned = np.isin(hierarchy.coarse.owned, firsts)
            springs[pinned, 0] = diagonal[pinned].max(axis=1)
            self.pins = NodalWeights(springs, hierarchy)
            self._lumped = mass @ np.ones((len(labels), 1))
            self._volumes = self.totals(self._lumped)

    def _pieces(self, held: Mask) -> Indices:
        """Return each coarse cell's floating piece or -1, given the owned cells that are held."""
        cells = self._hierarchy.coarse.cells
        links = (cells[:, 0].repeat(cells.shape[1]), cells.ravel())
        graph = scipy.sparse.coo_array((np.ones(cells.size), links), shape=(cells.max() + 1,) * 2)
        piece = scipy.sparse.csgraph.connected_components(graph, directed=False)[1][cells[:, 0]]
        floats = ~np.isin(piece, piece[np.concatenate(self._comm.allgather(held))])
        return np.where(floats, np.unique(piece[floats]).searchsorted(piece), -1)

    def name(self, piece: int) -> str:
        """Return what to call a piece in messages. Not collective."""
        return f"the part of the domain around {format_point(self._places[piece])}"

    def totals(self, load: Numbers) -> Numbers:
        """Return the sums `(count, columns)` of an additive load over the pieces."""
        return summed(self._comm, self.indicators.T @ load)

    def balanced(self, load: Numbers) -> Numbers:
        """Return an additive load less the uniform source that has its totals."""
        if not self.count:
            return load
        return load - self._lumped * (self.indicators @ (self.totals(load) / self._volumes))

    def centred(self, values: Numbers) -> Numbers:
        """Return consistent values less their means over the pieces."""
        if not self.count:
            return values
        return values - self.indicators @ (self.totals(self._lumped * values) / self._volumes)

    def require_balance(self, what: str, least: Reals, most: Reals, sizes: Reals) -> None:
        """Refuse data whose net inflow, between two `(count, 1)` limits, cannot be zero.

        An imbalance below a millionth of the gross flows `sizes` is taken for rounding.
        """
        for piece in np.flatnonzero(np.maximum(least, -most) > 1e-6 * sizes).tolist():
            net = least[piece, 0] if least[piece, 0] > 0 else most[piece, 0]
            raise ValueError(
                f"{what} cannot balance the source and the flux: a net {abs(net):.6g} flows "
                f"{'into' if net > 0 else 'out of'} {self.name(piece)}, which has no Dirichlet "
                "part, Robin wall or reaction. Make the total zero, or add one of those."
            )
