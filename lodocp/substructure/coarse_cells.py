"""The cells of a coarse mesh as the parts: all have the shape of the lattice."""

import numpy as np

from lodocp.arrays import Indices, Mask, Reals
from lodocp.assembly.cell_matrices import CellMatrices
from lodocp.data.boundary import CoarseBoundary
from lodocp.linalg.halo import Halo
from lodocp.meshes.cell_graph import CellGraph
from lodocp.meshes.lattice import Lattice
from lodocp.meshes.nested_hierarchy import NestedHierarchy
from lodocp.problem.fine import FineProblem
from lodocp.substructure.decomposition import CellShape, Decomposition, monomials

# A quarter of the least ratio of energy to weight, times the refinement, that a box or a simplex
# has with a constant coefficient. So a uniform cell keeps no eigenfunction, with a wide margin.
_SLOW_IN_BOX = 0.25
_SLOW_IN_SIMPLEX = 0.12
# Thinner planes are merged, since their products would be too small for BLAS. The memory grows with
# the square of the thickness.
_THINNEST_PLANE = 8


def lattice_shape(lattice: Lattice) -> CellShape:
    """Return the shape of a cell that a lattice cuts.

    The planes are the layers of interior nodes along the last axis, merged where they are thin.
    """
    top = slice(-1 if lattice.simplex else lattice.vertex_count // 2, None)
    heights = np.rint(lattice.refinement * lattice.hats[lattice.boundary_size :, top].sum(axis=1))
    planes = [lattice.boundary_size]
    for end in lattice.boundary_size + 1 + np.flatnonzero(np.diff(heights, append=np.inf)):
        if end - planes[-1] >= _THINNEST_PLANE or end == lattice.size:
            planes.append(int(end))
    slow = _SLOW_IN_SIMPLEX if lattice.simplex else _SLOW_IN_BOX
    return CellShape(
        lattice.row_starts, lattice.columns, np.array(planes), lattice.refinement, slow
    )


class EntityKeys:
    """The `CellKeys` of a coarse mesh: `entity * stride + the unknown's place in the entity`.

    Unknowns on the Dirichlet boundary have -1.

    Args:
        hierarchy: The nested meshes.
        boundary: The Dirichlet part of the coarse one.
        stride: The unknowns of a cell. The first are the nodes of the cell's boundary, and any
            others belong to the cell alone.

    Attributes:
        around: `(vertices of a cell, stride)`, whether an unknown's entity has that vertex.
    """

    def __init__(self, hierarchy: NestedHierarchy, boundary: CoarseBoundary, stride: int) -> None:
        lattice = hierarchy.lattice
        coarse = hierarchy.coarse
        self.coarse = coarse
        self.stride = stride
        self._fixed = boundary.entities
        self.graph: CellGraph = coarse
        self.span = len(coarse.first_cell) * stride
        inner = stride - lattice.boundary_size
        entity_of = lattice.entity_of[: lattice.boundary_size]
        self.entity_of = np.append(entity_of, np.full(inner, len(lattice.entities) - 1))
        orders, order_of = np.unique(
            coarse.cells.argsort(axis=1).argsort(axis=1), axis=0, return_inverse=True
        )
        self._order_of = order_of.ravel()
        places = np.broadcast_to(np.arange(inner), (len(orders), inner))
        self._places = np.hstack([lattice.boundary_ranks(orders), places])
        corners = np.arange(lattice.vertex_count)
        touches = np.array([np.isin(corners, entity) for entity in lattice.entities])
        self.around: Mask = touches[self.entity_of].T

    def of(self, cells: Indices) -> Indices:
        """Return the keys `(cells, stride)` of some cells."""
        entities = self.coarse.entities[cells]
        starts = np.where(self._fixed[entities], -1, entities) * self.stride
        return np.maximum(starts[:, self.entity_of] + self._places[self._order_of[cells]], -1)

    def in_patches(self, cells: Indices, vertices: Indices) -> Indices:
        """Return the keys of some cells, with -1 outside the patch at one vertex of each."""
        corners = (self.coarse.cells[cells] == vertices[:, None]).argmax(axis=1)
        return np.where(self.around[corners], self.of(cells), -1)

    def first_cell(self, keys: Indices) -> Indices:
        """Return the lowest cell that has each key."""
        return self.coarse.first_cell[keys // self.stride]

    def owner(self, keys: Indices) -> Indices:
        """Return the rank that owns each key."""
        return self.coarse.owner(self.first_cell(keys))

    def owned_first(self, keys: Indices) -> Indices:
        """Return the order that puts this rank's keys before the others, as a `Halo` needs."""
        return np.argsort(self.owner(keys) != self.coarse.comm.rank, kind="stable")

    def halo(self, keys: Indices, rows: Indices | None = None) -> Halo:
        """Return the exchange between vectors with these keys, or some rows of such vectors."""
        return Halo(self.coarse.comm, keys, self.owner(keys), rows)


def noise(keys: Indices) -> Reals:
    """Return numbers in (-1/2, 1/2) that look random but depend on the keys alone."""
    return (np.sin(keys + 0.5) * 1e5) % 1 - 0.5


class CoarseCells(Decomposition):
    """The coarse cells of a problem on `NestedMeshes`. Each is one block of the hierarchy."""

    def __init__(self, fine: FineProblem) -> None:
        assert isinstance(fine.hierarchy, NestedHierarchy)
        self.hierarchy = hierarchy = fine.hierarchy
        self.graph = hierarchy.coarse
        width = hierarchy.lattice.boundary_size
        self.keys = EntityKeys(hierarchy, fine.coarse_boundary, width)
        self.widths = np.full(self.graph.count, width)
        owned = hierarchy.coarse.owned
        firsts = hierarchy.coarse.first_cell[hierarchy.coarse.entities[owned]]
        self.homes = (firsts == owned[:, None])[:, hierarchy.lattice.entity_of]
        self.nodes = hierarchy.nodes
        self.children = hierarchy.children
        self.blocks = self.positions[:, None]
        outer = self.nodes[:, :width]
        self.skeleton = np.where(fine.boundary.nodes[outer], -1, outer)
        self._shape = lattice_shape(hierarchy.lattice)
        self._polynomials: dict[int, Reals] = {}

    def shape(self, position: int) -> CellShape:
        """Return the lattice's pattern."""
        return self._shape

    def alike(self, positions: Indices) -> list[Indices]:
        """Return the cells as one group, if there are any."""
        return [positions] if len(positions) else []

    def entries(self, matrices: CellMatrices, positions: Indices) -> Reals:
        """Return a form's `(cells, entries)` on some owned cells, which here are the blocks."""
        return matrices.entries[positions]

    def polynomials(self, position: int, degree: int) -> Reals:
        """Return orthonormal `(nodes, count)` polynomials of the reference cell."""
        if degree not in self._polynomials:
            lattice = self.hierarchy.lattice
            corners = np.eye(lattice.vertex_count, lattice.dimension, -1, dtype=int)
            if not lattice.simplex:
                corners = np.arange(len(corners))[:, None] >> np.arange(lattice.dimension) & 1
            self._polynomials[degree] = np.linalg.qr(monomials(lattice.hats @ corners, degree))[0]
        return self._polynomials[degree]
