"""The details of all basis functions: a sparse matrix in dense blocks, one for each cell."""

import numpy as np

from lodocp.arrays import Numbers
from lodocp.linalg import loops
from lodocp.linalg.blocks import BlockOperator, Blocks
from lodocp.linalg.ragged import Ragged, positions
from lodocp.meshes.hierarchy import first_occurrences
from lodocp.multiscale.correctors import BasisPart
from lodocp.problem.fine import FineProblem


class Details:
    """The sum of the tiles' parts in this rank's cells. Collective.

    A detail that several cells share is kept in the first of them, its home. Cells are named by
    their position among the owned ones.

    Args:
        fine: The problem.
        named: The lattice nodes after which a cell's details are named.
        size: The number of basis functions.
        parts: What to sum. The list is emptied, so that its memory is freed on the way.

    Attributes:
        dtype: Complex if any part is.
        count: The number of details on this rank.
        slots: `(owned cells, details of a cell)`, their numbers; -1 on the Dirichlet boundary.
        functions: For each cell, the sorted functions that have details in it.
    """

    def __init__(self, fine: FineProblem, named: slice, size: int, parts: list[BasisPart]) -> None:
        complex_parts = fine.comm.allreduce(sum(np.iscomplexobj(part.values) for part in parts))
        self.size, self.dtype = size, np.dtype(complex if complex_parts else float)
        hierarchy, owned = fine.hierarchy, fine.hierarchy.coarse.owned
        nodes = hierarchy.nodes[:, named]
        nodes = np.where(fine.boundary.nodes[nodes], -1, nodes)
        at_home = first_occurrences(nodes) >= 0
        self.count = int(at_home.sum())
        numbers = np.full(fine.halo.size + 1, -1)
        numbers[nodes[at_home]] = np.arange(self.count)
        self.slots = numbers[nodes]
        self._starts = np.cumsum([0, *at_home.sum(axis=1)])

        first = owned[0] if len(owned) else 0
        reach = Ragged.of([part.cells - first for part in parts]).incidence(len(owned))
        members = Ragged.of([part.functions for part in parts])
        pattern = reach.T.tocsr() @ members.incidence(size)
        pattern.sort_indices()
        self.functions = functions = Ragged(pattern.indptr, pattern.indices)

        self._blocks = blocks = Blocks(len(owned), self.dtype)
        shapes = np.column_stack([np.diff(self._starts), functions.lengths])
        places = np.where(at_home, self.slots - self._starts[:-1, None], -1)
        while parts:
            part = parts.pop()
            cells = part.cells - first
            for cell in blocks.missing(cells):
                blocks.store(cell, np.broadcast_to(0, shapes[cell]))
            addresses = blocks.addresses(cells, shapes[cells].prod(axis=1))
            layout = (functions.starts, functions.values, cells, places, part.rows)
            loops.add_columns(
                addresses, *layout, part.functions, part.values.astype(self.dtype, copy=False)
            )
        for cell in blocks.missing(np.arange(len(owned))):
            blocks[cell] = np.zeros(shapes[cell])

    def operator(self, first_row: int) -> BlockOperator:
        """Return the map from coefficients to details, which start at this row of a vector."""
        rows = Ragged(self._starts, first_row + np.arange(self.count))
        return BlockOperator(self._blocks, np.arange(len(rows)), rows, self.functions)

    def of(self, cell: int, which: slice = slice(None)) -> Numbers:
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
