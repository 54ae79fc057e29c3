"""The details of all basis functions: a sparse matrix in dense blocks, one for each cell."""

from typing import Any

import numpy as np

from lodocp.linalg import loops
from lodocp.linalg.blocks import BlockOperator, Blocks
from lodocp.linalg.ragged import Ragged, positions
from lodocp.meshes.hierarchy import first_occurrences
from lodocp.multiscale.coordinates import Coordinates
from lodocp.multiscale.correctors import Piece
from lodocp.problem.fine import FineProblem


class Details:
    """The sum of some pieces. A detail that several cells share is kept in the first, its home.

    Cells are named by their position among the owned ones.

    Attributes:
        count: The number of details on this rank.
        slots: `(owned cells, details of a cell)`, their numbers; -1 on the Dirichlet boundary.
        functions: For each cell, the sorted functions that have details in it.
    """

    def __init__(
        self, data: FineProblem, coordinates: Coordinates, pieces: list[Piece], dtype: Any
    ) -> None:
        hierarchy, owned = data.hierarchy, data.hierarchy.coarse.owned
        nodes = hierarchy.nodes[:, hierarchy.lattice.vertex_count : coordinates.size]
        # A cell's moments borrow the names of its first interior nodes.
        nodes = np.where(data.boundary.nodes[nodes], -1, nodes)
        at_home = first_occurrences(nodes) >= 0
        self.count = int(at_home.sum())
        numbers = np.full(data.halo.size + 1, -1)
        numbers[nodes[at_home]] = np.arange(self.count)
        self.slots = numbers[nodes]
        self._starts = np.cumsum([0, *at_home.sum(axis=1)])

        first = owned[0] if len(owned) else 0
        reach = Ragged.of([piece.cells - first for piece in pieces]).incidence(len(owned))
        members = Ragged.of([piece.functions for piece in pieces])
        pattern = reach.T.tocsr() @ members.incidence(len(data.boundary.free_vertices))
        pattern.sort_indices()
        self.functions = functions = Ragged(pattern.indptr, pattern.indices)

        self._blocks = blocks = Blocks(len(owned), dtype)
        shapes = np.column_stack([np.diff(self._starts), functions.lengths])
        places = np.where(at_home, self.slots - self._starts[:-1, None], -1)
        while pieces:
            piece = pieces.pop()
            cells = piece.cells - first
            for cell in blocks.missing(cells):
                blocks.store(cell, np.broadcast_to(0, shapes[cell]))
            addresses = blocks.addresses(cells, shapes[cells].prod(axis=1))
            layout = (functions.starts, functions.values, cells, places, piece.rows)
            loops.add_columns(addresses, *layout, piece.functions, piece.values)
        for cell in blocks.missing(np.arange(len(owned))):
            blocks[cell] = np.zeros(shapes[cell])

    def operator(self, first_row: int) -> BlockOperator:
        """Return the map from coefficients to details, which start at this row of a vector."""
        rows = Ragged(self._starts, first_row + np.arange(self.count))
        return BlockOperator(self._blocks, np.arange(len(rows)), rows, self.functions)

    def of(self, cell: int, which: slice = slice(None)) -> np.ndarray:
        """Return the block `(details, functions)` of one cell, or some of its rows."""
        slots, functions = self.slots[cell, which], self.functions[cell]
        block = np.zeros((len(slots), len(functions)), dtype=self._blocks.dtype)
        homes = self._starts.searchsorted(slots, side="right") - 1
        for home in set(homes.tolist()) - {-1}:
            rows = np.flatnonzero(homes == home)
            theirs = self._blocks[home][slots[rows] - self._starts[home]]
            if home == cell:
                block[rows] = theirs
            else:
                loops.add_block(block, rows, positions(functions, self.functions[home]), theirs)
        return block

    @property
    def nbytes(self) -> int:
        """The memory that the blocks take."""
        return self._blocks.nbytes
