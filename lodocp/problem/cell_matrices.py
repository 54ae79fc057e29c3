"""A symmetric matrix on the fine space, kept as one sparse matrix for each coarse cell."""

import numpy as np
import scipy.sparse

from lodocp.arrays import Numbers, Reals
from lodocp.linalg import loops
from lodocp.linalg.blocks import Blocks, StencilOperator, real_view
from lodocp.meshes.hierarchy import Hierarchy
from lodocp.meshes.lattice import Lattice
from lodocp.parallel import summed


def stencil_product(lattice: Lattice, entries: Reals, values: Numbers) -> Numbers:
    """Return the product of one cell's matrix with `(nodes, columns)` values."""
    loads, source = np.empty(values.shape, values.dtype), real_view(np.ascontiguousarray(values))
    loops.multiply_stencil(lattice.row_starts, lattice.columns, entries, source, real_view(loads))
    return loads


class CellMatrices:
    """The matrices of the owned cells.

    `matrices @ x` takes consistent `(local dofs, columns)` values to an additive load.

    Attributes:
        entries: `(owned cells, entries)`, in the lattice's pattern.
        blocks: The same, by cell number.
    """

    def __init__(self, entries: Reals, hierarchy: Hierarchy) -> None:
        self.entries, self.hierarchy = entries, hierarchy
        lattice, coarse = hierarchy.lattice, hierarchy.coarse
        self.blocks = Blocks.of(len(coarse.cells), coarse.owned, entries)
        pattern = (lattice.row_starts, lattice.columns)
        self._operator = StencilOperator(self.blocks, coarse.owned, pattern, hierarchy.nodes)

    def __matmul__(self, x: Numbers) -> Numbers:
        return self._operator @ x

    def on_cell(self, cell: int, values: Numbers) -> Numbers:
        """Return the product of an owned cell's matrix with `(nodes, columns)` values."""
        return stencil_product(self.hierarchy.lattice, self.blocks[cell], values)

    def squares(self, x: Numbers) -> Reals:
        """Return the squared norm of each consistent column. Collective."""
        x = np.ascontiguousarray(x)
        products = np.einsum("ij,ij->j", real_view(x), real_view(self @ x))
        return np.maximum(
            summed(self.hierarchy.comm, products.reshape(x.shape[1], -1).sum(axis=1)), 0
        )

    def diagonal(self) -> Reals:
        """Return the diagonals `(owned cells, nodes)`."""
        lattice = self.hierarchy.lattice
        return self.entries[:, lattice.rows == lattice.columns]

    def row_sums(self) -> Reals:
        """Return the sums of the rows, likewise."""
        return np.add.reduceat(self.entries, self.hierarchy.lattice.row_starts[:-1], axis=1)

    def assembled(self) -> scipy.sparse.csr_array:
        """Return this rank's additive share as one matrix on the local dofs."""
        nodes, lattice = self.hierarchy.nodes, self.hierarchy.lattice
        cells, entries = np.nonzero(self.entries)
        at = (nodes[cells, lattice.rows[entries]], nodes[cells, lattice.columns[entries]])
        shape = (self.hierarchy.halo.size,) * 2
        return scipy.sparse.csr_array((self.entries[cells, entries], at), shape=shape)


class NodalWeights(CellMatrices):
    """A diagonal matrix, given as `(owned cells, nodes)`: a spring on each node."""

    def __init__(self, weights: Reals, hierarchy: Hierarchy) -> None:
        lattice = hierarchy.lattice
        entries = np.zeros((len(weights), len(lattice.rows)))
        entries[:, lattice.rows == lattice.columns] = self.weights = weights
        super().__init__(entries, hierarchy)


class PooledWeights(NodalWeights):
    """The same as a coarse space should see it: in each cell, one spring on the weighted mean.

    Stiff springs on many nodes would hold every basis function that reaches them at zero.
    """

    def on_cell(self, cell: int, values: Numbers) -> Numbers:
        """Return the load of that one spring."""
        weights = self.weights[cell - self.hierarchy.coarse.owned[0]]
        return np.outer(weights / weights.sum(), weights @ values)
