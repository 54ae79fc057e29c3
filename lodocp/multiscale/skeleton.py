"""Vectors on the skeleton: the nodes on the boundaries of the coarse cells."""

import numpy as np

from lodocp.arrays import Indices, Numbers
from lodocp.linalg.ragged import positions
from lodocp.multiscale.keys import Keys


class Skeleton:
    """The free skeleton nodes of this rank's cells and patches, owned ones first. Collective.

    Args:
        keys: The names of the cells' boundary nodes.
        others: The keys that the patches hold.

    Attributes:
        slots: `(owned cells, boundary nodes)`, the row of each cell's nodes; -1 if one is fixed.
        nodes: The local dofs of the fine space that are among those.
        rows: Their rows.
        halo: The exchange between the ranks' rows.
    """

    def __init__(self, keys: Keys, others: Indices) -> None:
        mine = keys.of(keys.coarse.owned)
        self._held = np.union1d(mine[mine >= 0], others)
        order = keys.owned_first(self._held)
        self.halo, self._row_of = keys.halo(self._held[order]), np.append(np.argsort(order), -1)
        self.slots = self.rows_of(mine)
        nodes = keys.fine.hierarchy.nodes[:, : keys.stride]
        self.nodes, first = np.unique(nodes[mine >= 0], return_index=True)
        self.rows = self.slots[mine >= 0][first]

    def rows_of(self, keys: Indices) -> Indices:
        """Return the row of each key, or -1 if it has none."""
        return self._row_of[positions(self._held, keys)]

    def assemble(self, x: Numbers, components: int = 1) -> Numbers:
        """Make an additive vector consistent, in place; each node has `components` rows in turn."""
        self.halo.assemble(x.reshape(self.halo.size, components * x.shape[1]))
        return x
