"""Hierarchical coordinates of a function in a coarse cell, and their way back to fine nodes."""

from itertools import pairwise

import numpy as np
import scipy.sparse

from lodocp.arrays import Indices, Numbers, Reals
from lodocp.assembly.cell_matrices import stencil_product
from lodocp.linalg.blocks import BlockOperator, Blocks, exchange, real_view
from lodocp.linalg.ragged import Ragged, positions
from lodocp.meshes.lattice import Lattice
from lodocp.multiscale.lod.basis import Basis, sum_at_vertices
from lodocp.multiscale.lod.coordinates import Coordinates
from lodocp.multiscale.lod.details import Details
from lodocp.problem.fine import FineProblem
from lodocp.substructure.coarse_cells import CoarseCells
from lodocp.systems.system import Equation, System


class HatCoordinates(Coordinates):
    """A function in a cell as one coefficient for each coarse hat, followed by the details.

    The details describe what is added to the hats, which vanishes at the coarse vertices. The
    first of them are its values at the lattice's nodes up to number `kept`. The values at the
    later nodes follow from all coordinates through a dense extension. Only the details of a basis
    function Phi_j are stored: Pi_H Phi_j = phi_j gives its hat coefficients.

    Args:
        operator: The system that the space is built for.
        size: The number of coordinates.
        kept: The number of nodes, vertices included, that have a coordinate of their own.
        averaged: The coordinates that Pi_H reads.

    Attributes:
        extensions: `(later nodes, size)` for each cell.
        averaging: `(vertices, averaged)` for each cell, the cell's share of -Pi_H on the details.
    """

    def __init__(self, operator: System, size: int, kept: int, averaged: slice) -> None:
        self.operator = operator
        self.size = size
        self.kept = kept
        self.averaged = averaged
        self.fine = operator.fine
        hierarchy = operator.fine.nested
        self.lattice = hierarchy.lattice
        count = len(hierarchy.coarse.cells)
        self.functions = len(self.fine.coarse_boundary.free_vertices)
        self.constant = np.ones(self.functions)
        # A cell's moments borrow the names of its first interior nodes.
        named = hierarchy.nodes[:, self.lattice.vertex_count : size]
        self.detail_nodes = np.where(self.fine.boundary.nodes[named], -1, named)
        self.detail_counts = np.full(len(named), named.shape[1])
        self.decomposition = CoarseCells(self.fine)
        self.extensions = Blocks(count)
        self.averaging = Blocks(count)

    def to_nodes(self, cell: int, x: Numbers) -> Numbers:
        """Return the `(nodes, columns)` values of `(size, columns)` coordinates in one cell."""
        vertices = self.lattice.vertex_count
        kept = self.kept
        values = np.empty((self.lattice.size, x.shape[1]), dtype=x.dtype)
        values[:kept] = self.lattice.hats[:kept] @ x[:vertices]
        values[vertices:kept] += x[vertices:kept]
        if kept < self.lattice.size:
            np.matmul(self.extensions[cell], real_view(x), out=real_view(values[kept:]))
        return values

    def from_nodes(self, cell: int, load: Numbers) -> Numbers:
        """Return the `(size, columns)` action of a `(nodes, columns)` load in one cell."""
        vertices = self.lattice.vertex_count
        kept = self.kept
        loads = np.zeros((self.size, load.shape[1]), dtype=load.dtype)
        loads[:vertices] = self.lattice.hats[:kept].T @ load[:kept]
        loads[vertices:kept] = load[vertices:kept]
        if kept < self.lattice.size:
            real_view(loads)[:] += self.extensions[cell].T @ real_view(load[kept:])
        return loads

    def product(self, entries: Reals, values: Numbers) -> Numbers:
        """Return the product of a cell's sparse matrix with `(nodes, columns)` values."""
        return stencil_product(self.lattice, entries, values)

    def image(self, cell: int, x: Numbers) -> Numbers:
        """Return the operator of an owned cell, in its coordinates, times `x`."""
        values = self.to_nodes(cell, x)
        terms = self.operator.terms
        parts = (abs(t.weight) * self.product(t.matrices.blocks[cell], values) for t in terms)
        return self.from_nodes(cell, self.operator.combine(parts))

    def leading(self, details: Details) -> tuple[scipy.sparse.csr_array, Ragged]:
        """Return the identity less Pi_H of the details, on the vertices of the owned cells."""
        coarse = self.fine.nested.coarse
        function_of = self.fine.coarse_boundary.function_of
        averaged = self.averaged
        width = self.lattice.vertex_count
        rows = slice(averaged.start - width, averaged.stop and averaged.stop - width)
        shares = [
            self.averaging[coarse.owned[position]] @ details.of(position, rows)
            for position in np.flatnonzero(details.functions.lengths).tolist()
        ]
        share = sum_at_vertices(coarse, shares, details.functions, self.functions)
        share.data *= np.repeat(function_of >= 0, np.diff(share.indptr))
        wanted = [np.unique(coarse.cells[a:b]) for a, b in pairwise(coarse.rank_starts)]
        parts = exchange(coarse.comm, [share[vertices] for vertices in wanted])
        vertices = wanted[coarse.comm.rank]
        own = np.flatnonzero(function_of[vertices] >= 0)
        identity = (np.ones(len(own)), (own, function_of[vertices[own]]))
        hats = sum(parts, scipy.sparse.csr_array(identity, shape=parts[0].shape))
        return hats.astype(details.dtype), Ragged.of(
            positions(vertices, coarse.cells[coarse.owned])
        )

    def extension(self, slots: Ragged) -> "HatExtension":
        """Return the way to the fine values of all owned cells."""
        hierarchy = self.fine.nested
        cells = hierarchy.coarse.owned
        rows = slots.values.reshape(len(cells), self.size)
        return HatExtension(self, cells, rows, hierarchy.home_nodes)


class NodalCoordinates(HatCoordinates):
    """The `HatCoordinates` with no condensation: every fine node of a cell has one of its own."""

    def __init__(self, operator: System) -> None:
        lattice = operator.fine.hierarchy.lattice
        super().__init__(operator, lattice.size, lattice.size, slice(lattice.vertex_count, None))


def hat_operator(lattice: Lattice, nodes: Indices, vertices: Indices) -> BlockOperator:
    """Return the map from the coefficients of the coarse hats to their values at fine nodes.

    Args:
        lattice: How a cell is cut.
        nodes: `(cells, n)`, the rows of the image for each cell's first n nodes; -1 drops one.
        vertices: `(cells, corners)`, the rows of the corner hats' coefficients; -1 reads as zero.
    """
    hats = Blocks.of(1, [0], [lattice.hats[: nodes.shape[1]]])
    return BlockOperator(hats, np.zeros(len(nodes), dtype=int), nodes, vertices)


class HatExtension:
    """The map from a vector of hat coordinates to a vector of fine values, and its transpose.

    Args:
        coordinates: The coordinates in which the cells write a function.
        cells: The cells covered.
        slots: `(cells, coordinates)`, rows of the first vector; -1 for zero.
        nodes: `(cells, nodes)`, rows of the second, each named once; -1 elsewhere.
    """

    def __init__(
        self, coordinates: HatCoordinates, cells: Indices, slots: Indices, nodes: Indices
    ) -> None:
        lattice = coordinates.lattice
        kept = coordinates.kept
        vertices = lattice.vertex_count
        self._parts = [hat_operator(lattice, nodes[:, :kept], slots[:, :vertices])]
        if kept < lattice.size:
            self._parts.append(BlockOperator(coordinates.extensions, cells, nodes[:, kept:], slots))
        nodes = nodes[:, vertices:kept]
        slots = slots[:, vertices:kept]
        copied = (nodes >= 0) & (slots >= 0)
        self._nodes = nodes[copied]
        self._slots = slots[copied]

    def values(self, x: Numbers, rows: int) -> Numbers:
        """Return the fine values of the coordinates `x`, in an array of this many rows."""
        values = np.zeros_like(x, shape=(rows, x.shape[1]), order="C")
        values[self._nodes] = x[self._slots]
        for part in self._parts:
            part.add(x, values)
        return values

    def loads(self, load: Numbers, rows: int) -> Numbers:
        """Return a fine load's action on each coordinate, in an array of this many rows."""
        loads = np.zeros_like(load, shape=(rows, load.shape[1]), order="C")
        loads[self._slots] = load[self._nodes]
        for part in self._parts:
            part.add(load, loads, transposed=True)
        return loads


def coarse_basis(fine: FineProblem) -> Basis:
    """Return the plain coarse hats as a basis with no details, for `CoarseSolver`. Collective."""
    lattice = fine.hierarchy.lattice
    owned = fine.nested.coarse.owned
    width = lattice.vertex_count
    coordinates = HatCoordinates(System.of(fine, Equation.ENERGY), width, width, slice(width, None))
    coordinates.extensions.update(owned, [lattice.hats[width:]] * len(owned))
    return Basis(coordinates, [])
