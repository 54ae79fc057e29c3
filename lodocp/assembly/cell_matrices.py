"""A matrix on the fine space, kept as one sparse matrix for each block."""

import functools
from collections.abc import Callable
from functools import cached_property

from mpi4py import MPI

import numpy as np
import scipy.sparse

from lodocp.arrays import Indices, Numbers, Reals
from lodocp.compilers.c_library import PerThread
from lodocp.linalg import stencils
from lodocp.linalg.blocks import Blocks, real_view
from lodocp.linalg.stencils import Combinations
from lodocp.loops import int32, record, sparse_loops
from lodocp.meshes.hierarchy import Hierarchy
from lodocp.meshes.lattice import Lattice, Pattern
from lodocp.parallel import summed

# A sum of entries below this share of the largest is rounding.
_ROUNDING = 1e-13


def stencil_product(pattern: Pattern, entries: Reals, values: Numbers) -> Numbers:
    """Return the product of one cell's sparse matrix with some values.

    Args:
        pattern: Where the matrix has its entries.
        entries: `(entries,)`, real.
        values: `(nodes, columns)`, real or complex.
    """
    return stencils.stencil_product((pattern.row_starts, pattern.columns), entries, values)


class CellMatrices:
    """The symmetric matrices of the owned blocks.

    `matrices @ x` takes consistent `(local dofs, columns)` values to an additive load.

    Attributes:
        stored: `(owned blocks, entries)`, in the lattice's pattern; perhaps as two factors.
    """

    def __init__(self, entries: Reals | Combinations, hierarchy: Hierarchy) -> None:
        self.stored = entries
        self.hierarchy = hierarchy
        pattern = (hierarchy.lattice.row_starts, hierarchy.lattice.columns)
        self._operator = stencils.StencilOperator(entries, pattern, hierarchy.nodes)

    def mapped(self, linear: Callable[[Reals], Reals]) -> Reals:
        """Return `linear(self.entries)`, for a linear map of each row, without forming them."""
        if isinstance(self.stored, Combinations):
            return self.stored.weights @ linear(self.stored.terms)
        return linear(self.stored)

    def of_blocks(self, blocks: slice) -> Reals:
        """Return `self.entries[blocks]`, without forming the others."""
        if isinstance(self.stored, Combinations):
            return self.stored.weights[blocks] @ self.stored.terms
        return self.stored[blocks]

    @cached_property
    def entries(self) -> Reals:
        """`(owned blocks, entries)`, the matrices themselves. A multiscale space needs these."""
        return self.of_blocks(slice(None))

    @cached_property
    def blocks(self) -> Blocks:
        """The entries by the blocks' numbers on all ranks, so that ranks can lend them."""
        return Blocks.of(self.hierarchy.block_count, self.hierarchy.block_numbers, self.entries)

    def __matmul__(self, x: Numbers) -> Numbers:
        return self._operator @ x

    def by_differences(self, x: Numbers) -> Numbers:
        """Return `self @ x` for a stiffness matrix, with the rounding errors of the fluxes only.

        The plain product has the rounding errors of the values times the largest entries. On a
        conducting body they act as sources, which the resistance around it magnifies by the
        contrast.
        """
        return self._operator.by_differences(x, self.absorption())

    def diffusion(self, x: Numbers) -> Numbers:
        """Return what `by_differences` does, without the term `absorption` times x."""
        return self._operator.by_differences(x, np.zeros(self.hierarchy.nodes.shape))

    def absorption(self) -> Reals:
        """Return the sums `(owned blocks, nodes)` of the rows; zero if they are only rounding."""
        if isinstance(self.stored, Combinations):
            terms = self.stored.terms
            sums = np.add.reduceat(terms, self.hierarchy.lattice.row_starts[:-1], axis=1)
            if (abs(sums) <= _ROUNDING * abs(terms).max(axis=1, keepdims=True)).all():
                return np.zeros(self.hierarchy.nodes.shape)
        sums = self.row_sums()
        sizes = self.row_sizes()
        if (abs(sums) <= _ROUNDING * sizes).all():
            return np.zeros_like(sums)
        if self.hierarchy.lattice.refinement == 1:
            # On a sliver, a small row has the rounding errors of the cell's largest flux.
            of_fluxes = np.where(abs(sums) < sizes / 2, sizes, 0)
            sizes = np.maximum(sizes, functools.reduce(np.maximum, of_fluxes.T)[:, None])
        return np.where(abs(sums) > _ROUNDING * sizes, sums, 0)

    def shared(self) -> "CellMatrices":
        """Return these matrices, with the memory of one if all are equal but for rounding."""
        entries = self.entries
        if len(entries) < 2:
            return self
        first = entries[:1]
        # Most meshes show in their first cells that these differ.
        if any((np.ptp(x, axis=0) > 1e-12 * abs(first)).any() for x in (entries[:99], entries)):
            return self
        return CellMatrices(np.broadcast_to(first.copy(), entries.shape), self.hierarchy)

    def squares(self, x: Numbers) -> Reals:
        """Return `(columns,)`, the squared norms in this form of some vectors. Collective.

        Args:
            x: `(local dofs, columns)`, consistent. Both parts of a complex one count.
        """
        x = np.ascontiguousarray(x)
        products = np.einsum("ij,ij->j", real_view(x), real_view(self @ x))
        return np.maximum(
            summed(self.hierarchy.comm, products.reshape(x.shape[1], -1).sum(axis=1)), 0
        )

    @cached_property
    def largest(self) -> float:
        """The largest entry of any block. Collective when first read."""
        return self.hierarchy.comm.allreduce(float(self.row_sizes().max(initial=0)), MPI.MAX)

    def diagonal(self) -> Reals:
        """Return the diagonals `(owned blocks, nodes)`."""
        lattice = self.hierarchy.lattice
        return self.mapped(lambda entries: entries.compress(lattice.rows == lattice.columns, 1))

    def row_sizes(self) -> Reals:
        """Return `(owned blocks, nodes)`, the size of each row's entries."""
        return self.diagonal()

    @property
    def transposed(self) -> "CellMatrices":
        """The transposed matrices."""
        return self

    def row_sums(self) -> Reals:
        """Return the sums `(owned blocks, nodes)` of the rows."""
        lattice = self.hierarchy.lattice
        if lattice.refinement == 1:  # BLAS is far quicker than a sum over such short rows.
            return self.mapped(lambda entries: entries @ np.eye(lattice.size)[lattice.rows])
        return np.add.reduceat(self.entries, lattice.row_starts[:-1], axis=1)


class UnsymmetricMatrices(CellMatrices):
    """Matrices that are not all symmetric and positive semidefinite."""

    def row_sizes(self) -> Reals:
        """Return `(owned blocks, nodes)`, the largest absolute value in each row."""
        starts = self.hierarchy.lattice.row_starts[:-1]
        return np.maximum.reduceat(abs(self.entries), starts, axis=1)

    @cached_property
    def transposed(self) -> "UnsymmetricMatrices":
        """The transposed matrices."""
        lattice = self.hierarchy.lattice
        mirrored = np.lexsort((lattice.rows, lattice.columns))
        return UnsymmetricMatrices(self.entries.take(mirrored, axis=1), self.hierarchy)


class Assembler:
    """Sums the blocks' matrices into one sparse matrix, always of one pattern with sorted rows.

    Args:
        lattice: How each block is cut.
        nodes: `(blocks, lattice nodes)`, the nodes' rows in the sum. With the hierarchy's own, that
            is this rank's additive share on the local dofs.
        size: The number of rows.
    """

    def __init__(self, lattice: Lattice, nodes: Indices, size: int) -> None:
        own_rows = np.tile(np.arange(lattice.size, dtype=np.int32), len(nodes))
        firsts = np.arange(0, nodes.size + 1, lattice.size, dtype=np.int32)
        parts = (own_rows, int32(nodes).ravel(), firsts)
        by_row = scipy.sparse.csr_array(parts, shape=(len(nodes), size)).tocsc()
        self.starts: Indices = np.empty(size + 1, np.int32)
        self._stencils = stencils.stencils_record((lattice.row_starts, lattice.columns), nodes)
        self._sum = record(
            size, int32(by_row.indptr), int32(by_row.indices), by_row.data, self.starts
        )
        room = np.empty(len(nodes) * len(lattice.columns), np.int32)
        seen_by = np.full(size, -1, np.int32)
        sparse_loops().call("list_columns", self._stencils, self._sum, room, seen_by)
        room.resize(self.starts[-1], refcheck=False)
        self.columns = room
        self.starts.flags.writeable = self.columns.flags.writeable = False  # All sums share them.

    @classmethod
    def of(cls, hierarchy: Hierarchy) -> "Assembler":
        """Return the assembler of this rank's additive shares on the local dofs."""
        make = functools.partial(cls, hierarchy.lattice, hierarchy.nodes, hierarchy.halo.size)
        return hierarchy.kept("assembler", make) if hierarchy.is_small else make()

    def __call__(self, matrices: CellMatrices) -> scipy.sparse.csr_array:
        """Return the sum for one form."""
        values = np.zeros(len(self.columns))
        layout = (self._stencils, self._sum, self.columns, stencils.entries_record(matrices.stored))
        sparse_loops().call("sum_stencils", *layout, values, PerThread(len(self.starts), np.int32))
        shape = (len(self.starts) - 1,) * 2
        return scipy.sparse.csr_array((values, self.columns, self.starts), shape=shape)


class Diagonal(CellMatrices):
    """A diagonal matrix, given as `(owned blocks, nodes)`."""

    def __init__(self, weights: Reals, hierarchy: Hierarchy) -> None:
        lattice = hierarchy.lattice
        entries = np.zeros((len(weights), len(lattice.rows)))
        entries[:, lattice.rows == lattice.columns] = self.weights = weights
        super().__init__(entries, hierarchy)
