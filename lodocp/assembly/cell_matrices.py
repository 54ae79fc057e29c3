"""A symmetric matrix on the fine space, kept as one sparse matrix for each block."""

from functools import cached_property

from mpi4py import MPI

import numpy as np
import scipy.sparse

from lodocp.arrays import Indices, Numbers, Reals
from lodocp.compilers.jit import compiled, compiled_in_order
from lodocp.linalg import loops
from lodocp.linalg.blocks import Blocks, StencilOperator, real_view
from lodocp.meshes.hierarchy import Hierarchy
from lodocp.meshes.lattice import Lattice, Pattern
from lodocp.parallel import summed


def stencil_product(pattern: Pattern, entries: Reals, values: Numbers) -> Numbers:
    """Return the product of one cell's sparse matrix with some values.

    Args:
        pattern: Where the matrix has its entries.
        entries: `(entries,)`, real.
        values: `(nodes, columns)`, real or complex.
    """
    loads, source = np.empty(values.shape, values.dtype), real_view(np.ascontiguousarray(values))
    loops.multiply_stencil(pattern.row_starts, pattern.columns, entries, source, real_view(loads))
    return loads


class CellMatrices:
    """The matrices of the owned blocks.

    `matrices @ x` takes consistent `(local dofs, columns)` values to an additive load.

    Attributes:
        entries: `(owned blocks, entries)`, in the lattice's pattern.
    """

    def __init__(self, entries: Reals, hierarchy: Hierarchy) -> None:
        self.entries, self.hierarchy = entries, hierarchy
        pattern = (hierarchy.lattice.row_starts, hierarchy.lattice.columns)
        self._operator = StencilOperator(entries, pattern, hierarchy.nodes)

    @cached_property
    def blocks(self) -> Blocks:
        """The entries by the blocks' numbers on all ranks, so that ranks can lend them."""
        return Blocks.of(self.hierarchy.block_count, self.hierarchy.block_numbers, self.entries)

    def __matmul__(self, x: Numbers) -> Numbers:
        return self._operator @ x

    def by_differences(self, x: Numbers) -> Numbers:
        """Return `self @ x` for a stiffness matrix, with the rounding errors of the fluxes only.

        The plain product has those of the values times the largest entries. On a conducting body
        they act as sources, which the resistance around it magnifies by the contrast.
        """
        lattice, x = self.hierarchy.lattice, np.ascontiguousarray(x)
        loads, pattern = np.zeros_like(x), (lattice.row_starts, lattice.columns)
        layout = (self.hierarchy.nodes, *pattern, self.entries, self.absorption())
        _add_differences(*layout, real_view(x), real_view(loads))
        return loads

    def absorption(self) -> Reals:
        """Return the sums `(owned blocks, nodes)` of the rows; zero if they are only rounding."""
        sums, sizes = self.row_sums(), self.diagonal()
        if self.hierarchy.lattice.refinement == 1:  # On a sliver, one row may be far the least.
            sizes = sizes.max(axis=1, keepdims=True)
        return np.where(abs(sums) > 1e-13 * sizes, sums, 0)

    def shared(self) -> "CellMatrices":
        """Return these matrices, with the memory of one if all are equal but for rounding."""
        entries, first = self.entries, self.entries[:1]
        if len(entries) < 2 or (np.ptp(entries, axis=0) > 1e-12 * abs(first)).any():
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
        """The largest entry on the diagonal of any block. Collective when first read."""
        return self.hierarchy.comm.allreduce(float(self.diagonal().max(initial=0)), MPI.MAX)

    def diagonal(self) -> Reals:
        """Return the diagonals `(owned blocks, nodes)`."""
        lattice = self.hierarchy.lattice
        return self.entries[:, lattice.rows == lattice.columns]

    def row_sums(self) -> Reals:
        """Return the sums `(owned blocks, nodes)` of the rows."""
        return np.add.reduceat(self.entries, self.hierarchy.lattice.row_starts[:-1], axis=1)


@compiled_in_order
def _add_differences(
    nodes: Indices,
    row_starts: Indices,
    columns: Indices,
    entries: Reals,
    absorption: Reals,
    x: Reals,
    out: Reals,
) -> None:
    """Add the sum of a_ij (x_j - x_i), and the absorption times x_i, to each row i of `out`.

    Args:
        nodes: `(blocks, lattice nodes)`, the blocks' dofs.
        row_starts: `(lattice nodes + 1,)`, where each row of a block's matrix starts.
        columns: `(entries,)`, the lattice node of each entry.
        entries: `(blocks, entries)`, the a_ij.
        absorption: `(blocks, lattice nodes)`, the sums of their rows.
        x: `(local dofs, columns)`, consistent values.
        out: `(local dofs, columns)`, an additive load, changed in place.
    """
    for cell in range(len(nodes)):
        for row in range(nodes.shape[1]):
            own, image = x[nodes[cell, row]], out[nodes[cell, row]]
            for k in range(len(own)):
                image[k] += absorption[cell, row] * own[k]
            for entry in range(row_starts[row], row_starts[row + 1]):
                weight, other = entries[cell, entry], x[nodes[cell, columns[entry]]]
                for k in range(len(own)):
                    image[k] += weight * (other[k] - own[k])


class Assembler:
    """Sums the blocks' matrices into one sparse matrix, always of one pattern with sorted rows.

    Args:
        lattice: How each block is cut.
        nodes: `(blocks, lattice nodes)`, their rows in the sum. With the hierarchy's own, that is
            this rank's additive share on the local dofs.
        size: The number of rows.
    """

    def __init__(self, lattice: Lattice, nodes: Indices, size: int) -> None:
        # Each dof's places in the flattened `nodes`.
        starts = np.concatenate([[0], np.bincount(nodes.ravel(), minlength=size).cumsum()])
        places = np.argsort(nodes, axis=None, kind="stable")
        self._layout = (starts, places, nodes, lattice.row_starts, lattice.columns)
        room = np.empty(len(nodes) * len(lattice.columns), np.int32)
        self.starts: Indices = _list_neighbours(*self._layout, room)
        room.resize(self.starts[-1], refcheck=False)
        self.columns = room

    @classmethod
    def of(cls, hierarchy: Hierarchy) -> "Assembler":
        """Return the assembler of this rank's additive shares on the local dofs."""
        return cls(hierarchy.lattice, hierarchy.nodes, hierarchy.halo.size)

    def __call__(self, matrices: CellMatrices) -> scipy.sparse.csr_array:
        """Return the sum for one form."""
        values = np.zeros(len(self.columns))
        _sum_rows(*self._layout, matrices.entries, self.starts, self.columns, values)
        shape = (len(self.starts) - 1,) * 2
        return scipy.sparse.csr_array((values, self.columns, self.starts), shape=shape)


@compiled
def _list_neighbours(
    starts: Indices,
    places: Indices,
    nodes: Indices,
    row_starts: Indices,
    columns: Indices,
    out: Indices,
) -> Indices:
    """Write the dofs that share a fine cell with each dof to `out`; return the lists' starts.

    Args:
        starts: `(dofs + 1,)`, where each dof's entries start in `places`.
        places: Where the dofs occur in the flattened `nodes`, dof by dof.
        nodes: `(blocks, lattice nodes)`, the blocks' dofs.
        row_starts: `(lattice nodes + 1,)`, where each row of a block's matrix starts.
        columns: `(entries,)`, the lattice node of each entry.
        out: Room for all lists, each of which is sorted.
    """
    ends, seen_by = np.zeros(len(starts), np.int32), np.full(len(starts), -1, np.int32)
    for dof in range(len(starts) - 1):
        end = ends[dof]
        for place in places[starts[dof] : starts[dof + 1]]:
            cell, row = divmod(place, nodes.shape[1])
            for entry in range(row_starts[row], row_starts[row + 1]):
                neighbour = nodes[cell, columns[entry]]
                if seen_by[neighbour] != dof:
                    at, end, seen_by[neighbour] = end, end + 1, dof
                    while at > ends[dof] and out[at - 1] > neighbour:
                        out[at] = out[at - 1]
                        at -= 1
                    out[at] = neighbour
        ends[dof + 1] = end
    return ends


@compiled
def _sum_rows(
    starts: Indices,
    places: Indices,
    nodes: Indices,
    row_starts: Indices,
    columns: Indices,
    entries: Reals,
    out_starts: Indices,
    out_columns: Indices,
    out: Reals,
) -> None:
    """Add the cells' `(cells, entries)` matrices to the values of a CSR matrix.

    Args:
        starts: `(dofs + 1,)`, where each dof's entries start in `places`.
        places: Where the dofs occur in the flattened `nodes`, dof by dof.
        nodes: `(blocks, lattice nodes)`, the blocks' dofs.
        row_starts: `(lattice nodes + 1,)`, where each row of a block's matrix starts.
        columns: `(entries,)`, the lattice node of each entry.
        entries: `(blocks, entries)`, their values.
        out_starts: `(dofs + 1,)`, where each row of the sum starts.
        out_columns: Its columns, which include those of every block.
        out: Its values, changed in place.
    """
    entry_of = np.zeros(len(starts), np.int32)
    for dof in range(len(starts) - 1):
        for entry in range(out_starts[dof], out_starts[dof + 1]):
            entry_of[out_columns[entry]] = entry
        for place in places[starts[dof] : starts[dof + 1]]:
            cell, row = divmod(place, nodes.shape[1])
            for entry in range(row_starts[row], row_starts[row + 1]):
                out[entry_of[nodes[cell, columns[entry]]]] += entries[cell, entry]


class NodalWeights(CellMatrices):
    """A diagonal matrix, given as `(owned blocks, nodes)`: a spring on each node."""

    def __init__(self, weights: Reals, hierarchy: Hierarchy) -> None:
        lattice = hierarchy.lattice
        entries = np.zeros((len(weights), len(lattice.rows)))
        entries[:, lattice.rows == lattice.columns] = self.weights = weights
        super().__init__(entries, hierarchy)
