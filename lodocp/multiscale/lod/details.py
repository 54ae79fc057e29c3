"""The details of all basis functions: a sparse matrix in dense blocks, one for each cell."""

import numba
import numpy as np

from lodocp.arrays import Indices, Numbers
from lodocp.compilers.jit import compiled, pointer
from lodocp.linalg import loops
from lodocp.linalg.blocks import BlockOperator, Blocks
from lodocp.linalg.ragged import Ragged
from lodocp.meshes.hierarchy import first_occurrences
from lodocp.multiscale.lod.correctors import Summand
from lodocp.substructure.decomposition import Decomposition


class Details:
    """The sum of the tiles' summands in this rank's cells. Collective.

    A detail that several cells share is kept in the first of them, its home. Cells are named by
    their position among the owned ones.

    Args:
        decomposition: The cells.
        nodes: `(owned cells, most details)`, the dofs after which they are named; -1 for zero.
        counts: `(owned cells,)`, how many details each cell has.
        size: The number of basis functions.
        summands: What to sum. The list is emptied, so that its memory is freed on the way.

    Attributes:
        dtype: Complex if any summand is.
        count: The number of details on this rank.
        slots: For each owned cell, the numbers of its details; -1 on the Dirichlet boundary.
        functions: For each cell, the sorted functions that have details in it.
    """

    def __init__(
        self,
        decomposition: Decomposition,
        nodes: Indices,
        counts: Indices,
        size: int,
        summands: list[Summand],
    ) -> None:
        halo, owned = decomposition.hierarchy.halo, decomposition.graph.owned
        complex_summands = halo.comm.allreduce(
            sum(np.iscomplexobj(summand.values) for summand in summands)
        )
        self.size, self.dtype = size, np.dtype(complex if complex_summands else float)
        at_home = first_occurrences(nodes) >= 0
        self.count = int(at_home.sum())
        numbers = np.full(halo.size + 1, -1)
        numbers[nodes[at_home]] = np.arange(self.count)
        self.slots = Ragged.trimmed(numbers[nodes], counts)
        self._starts = np.cumsum([0, *at_home.sum(axis=1)])

        first = owned[0] if len(owned) else 0
        reach = Ragged.of([summand.cells - first for summand in summands]).incidence(len(owned))
        members = Ragged.of([summand.functions for summand in summands])
        pattern = reach.T.tocsr() @ members.incidence(size)
        pattern.sort_indices()
        self.functions = functions = Ragged(pattern.indptr, pattern.indices)

        self._blocks = blocks = Blocks(len(owned), self.dtype)
        shapes = np.column_stack([np.diff(self._starts), functions.lengths])
        places = np.where(at_home, numbers[nodes] - self._starts[:-1, None], -1)
        while summands:
            summand = summands.pop()
            cells = summand.cells - first
            for cell in blocks.missing(cells):
                blocks.store(cell, np.broadcast_to(0, shapes[cell]))
            addresses = blocks.addresses(cells, shapes[cells].prod(axis=1))
            layout = (functions.starts, functions.values, cells, places, summand.rows)
            loops.add_columns(
                addresses, *layout, summand.functions, summand.values.astype(self.dtype, copy=False)
            )
        for cell in blocks.missing(np.arange(len(owned))):
            blocks[cell] = np.zeros(shapes[cell])
        self._addresses = blocks.addresses(np.arange(len(owned)), shapes.prod(axis=1))

    def operator(self, first_row: int) -> BlockOperator:
        """Return the map from coefficients to details, which start at this row of a vector."""
        rows = Ragged(self._starts, first_row + np.arange(self.count))
        return BlockOperator(self._blocks, np.arange(len(rows)), rows, self.functions)

    def of(self, cell: int, which: slice = slice(None)) -> Numbers:
        """Return the details of the functions that reach one cell, gathered from their homes.

        Args:
            cell: Its position among the owned ones.
            which: The details that are wanted; by default all.

        Returns:
            `(details, functions)`, with the columns in the order of `functions[cell]`.
        """
        block = np.zeros((len(self.slots[cell][which]), len(self.functions[cell])), self.dtype)
        layout = (self._addresses, self._starts, self.functions.starts, self.functions.values)
        _gather_details(*layout, self.slots[cell][which], cell, block)
        return block


@compiled
def _gather_details(
    addresses: Indices,
    first_slots: Indices,
    starts: Indices,
    functions: Indices,
    slots: Indices,
    cell: int,
    block: Numbers,
) -> None:
    """Copy some details from their home cells into the block of one cell.

    Args:
        addresses: `(owned cells,)`, where each cell's `(details at home, functions)` block lies.
        first_slots: `(owned cells + 1,)`, the number of each cell's first detail at home.
        starts: `(owned cells + 1,)`, where each cell's entries start in `functions`.
        functions: The sorted functions that reach each cell, cell after cell.
        slots: The details that are wanted; -1 for one that is zero.
        cell: The position of the cell that wants them.
        block: `(slots, its functions)`, zero at first, and changed in place.
    """
    ours = functions[starts[cell] : starts[cell + 1]]
    home, columns = -1, np.empty(len(ours), np.int64)
    for row, slot in enumerate(slots):
        if slot < 0:
            continue
        if home < 0 or not first_slots[home] <= slot < first_slots[home + 1]:
            # Find where each of our functions is among those of the new home, or -1.
            home = np.searchsorted(first_slots, slot, side="right") - 1
            at = starts[home]
            for column, function in enumerate(ours):
                while at < starts[home + 1] and functions[at] < function:
                    at += 1
                is_there = at < starts[home + 1] and functions[at] == function
                columns[column] = at - starts[home] if is_there else -1
        shape = (first_slots[home + 1] - first_slots[home], starts[home + 1] - starts[home])
        theirs = numba.carray(pointer(addresses[home], block), shape)[slot - first_slots[home]]
        for column in range(len(ours)):
            if columns[column] >= 0:
                block[row, column] = theirs[columns[column]]
