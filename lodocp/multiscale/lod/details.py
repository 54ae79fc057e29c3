"""The details of all basis functions: a sparse matrix in dense blocks, one for each cell."""

import numpy as np

from lodocp.arrays import Indices, Numbers
from lodocp.linalg.blocks import BlockOperator, Blocks, parts_of
from lodocp.linalg.ragged import Ragged
from lodocp.loops import dense_loops, int64, record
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
        summands: What to sum. The list is emptied, so that the summands' memory is freed on the
            way.

    Attributes:
        dtype: Complex if any summand is.
        count: The number of details on this rank.
        slots: The numbers of each owned cell's details; -1 on the Dirichlet boundary.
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
        halo = decomposition.hierarchy.halo
        owned = decomposition.graph.owned
        complex_summands = halo.comm.allreduce(
            sum(np.iscomplexobj(summand.values) for summand in summands)
        )
        self.size = size
        self.dtype = np.dtype(complex if complex_summands else float)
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
        places = int64(np.where(at_home, numbers[nodes] - self._starts[:-1, None], -1))
        lists = (functions.starts, functions.values)
        self._record = record(len(owned), int64(self._starts), *lists, parts_of(self.dtype))
        while summands:
            summand = summands.pop()
            cells = summand.cells - first
            for cell in blocks.missing(cells):
                blocks.store(cell, np.broadcast_to(0, shapes[cell]))
            addresses = blocks.addresses(cells, shapes[cells].prod(axis=1))
            rows = int64(summand.rows).reshape(len(cells), places.shape[1])
            columns = int64(summand.functions)
            values = np.ascontiguousarray(summand.values, self.dtype)
            given = record(
                len(cells), int64(cells), rows.shape[1], rows, len(columns), columns, values
            )
            work = np.empty_like(columns)
            dense_loops().call("add_summand", self._record, given, addresses, places, work)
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
            cell: The position of the cell among the owned cells.
            which: The details that are wanted; by default all.

        Returns:
            `(details, functions)`, with the columns in the order of `functions[cell]`.
        """
        rows = int64(self.slots[cell][which])
        block = np.zeros((len(rows), len(self.functions[cell])), self.dtype)
        work = np.empty(block.shape[1], np.int64)
        layout = (self._record, self._addresses, cell, len(rows), rows)
        dense_loops().call("gather_details", *layout, block, work)
        return block
