"""The fine mesh, and how its cells and nodes lie in the coarse cells."""

import weakref
import zlib
from functools import cached_property

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import scipy.sparse
import ufl
from numpy.typing import NDArray

from lodocp.arrays import Indices, Mask, Reals
from lodocp.linalg.halo import Halo
from lodocp.meshes.coarse import CoarseMesh
from lodocp.meshes.cutting import cut, node_numbers
from lodocp.meshes.lattice import Lattice
from lodocp.parallel import summed

# The meshes of hierarchies that are gone, kept until the next is made. If a mesh frees its
# communicator while an exception is on its way up, mpi4py 4.1 keeps a lock, and hangs at the next.
_retired: list[dolfinx.mesh.Mesh] = []


class Hierarchy:
    """Both meshes and the maps between them. Collective.

    A rank's fine cells are the children of the coarse cells that it owns. With ghost cells, those
    of other ranks that share a facet with them follow. Their further dofs are in `space` and in
    `halo` but not in `nodes`: a load is zero there, and `completed` fills in a function's values.

    Args:
        mesh: The coarse mesh.
        refinement: The number of parts of each edge.
        ghost_cells: Whether the fine mesh is to have them. In 1D it always does, since DOLFINx
            would take the points between ranks for boundary.

    Attributes:
        lattice: How each coarse cell is cut.
        coarse: The replicated coarse mesh, which says what cells this rank owns.
        space: The P1 or Q1 space on the fine mesh.
        children: `(owned cells, lattice cells)`, the fine cells of each coarse cell.
        parents: `(owned and ghost fine cells,)`, the coarse cell of each.
        cell_dofs: `(owned fine cells, vertices)`, their dofs in `space`.
        nodes: `(owned cells, lattice nodes)`, a coarse cell's dofs in `space`.
        halo: The exchange between the local dofs of `space`.
        has_ghost_cells: Whether the fine mesh has them; the same on every rank.
        cell_tags: `(cells,)` or None.
        facet_tags: `(cells, facets of a cell)` or None.
    """

    def __init__(self, mesh: dolfinx.mesh.Mesh, refinement: int, ghost_cells: bool = False) -> None:
        _retired.clear()
        self.coarse_mesh = mesh
        self.comm: MPI.Comm = mesh.comm
        self.dimension: int = mesh.topology.dim
        self.lattice = Lattice(mesh.basix_cell(), refinement)
        self.coarse = CoarseMesh(mesh, self.lattice)
        self.cell_tags: Indices | None = None
        self.facet_tags: Indices | None = None
        self.has_ghost_cells = self.comm.size > 1 and (ghost_cells or self.dimension == 1)

        self.fine_mesh = cut(
            self.coarse, self.lattice, mesh.topology.cell_type, self.has_ghost_cells
        )
        self.space = dolfinx.fem.functionspace(self.fine_mesh, ("Lagrange", 1))
        self.coarse_space = dolfinx.fem.functionspace(mesh, ("Lagrange", 1))
        self.coarse_halo = Halo.from_index_map(self.comm, self.coarse_space.dofmap.index_map)
        self._dof_vertices = self._vertices_of_dofs()
        shape = (len(self.coarse.owned), len(self.lattice.cells))
        numbers = self.fine_mesh.topology.original_cell_index
        self.parents = (numbers // shape[1]).astype(np.int32)
        self.children = np.argsort(numbers[: shape[0] * shape[1]]).reshape(shape)
        self.cell_dofs = self.space.dofmap.list[: self.children.size]
        self.nodes = np.empty((shape[0], self.lattice.size), dtype=np.int64)
        self.nodes[:, self.lattice.cells] = self.cell_dofs[self.children]
        self.halo = Halo.from_index_map(self.comm, self.space.dofmap.index_map)
        # A new space or Function takes some of MPI's few communicators; a copy takes none.
        self._blank = dolfinx.fem.Function(self.space)
        self._cell_blanks: dict[tuple[str, tuple[int, ...]], dolfinx.fem.Function] = {}
        self._checksums = self._geometry_checksums()
        weakref.finalize(self, _retired.extend, [mesh, self.fine_mesh])

    def _geometry_checksums(self) -> list[int]:
        return [zlib.crc32(mesh.geometry.x.data) for mesh in (self.coarse_mesh, self.fine_mesh)]

    def require_unmoved(self) -> None:
        """Refuse meshes whose coordinates were changed after nesting. Collective."""
        if self.comm.allreduce(int(self._geometry_checksums() != self._checksums)):
            raise ValueError(
                "The coordinates of meshes.coarse or meshes.fine were changed after nesting. Move "
                "or scale the coarse mesh first, and then make new NestedMeshes from it."
            )

    def node_numbers(self, cells: Indices) -> Indices:
        """Return `(cells, lattice nodes)` global numbers, the same on any number of ranks."""
        return node_numbers(self.coarse, self.lattice, cells)

    @cached_property
    def points(self) -> Reals:
        """The coordinates `(3, local dofs)` of the fine nodes."""
        geometry = self.fine_mesh.geometry
        nodes = np.empty(self.halo.size, dtype=np.int32)
        nodes[self.space.dofmap.list] = geometry.dofmaps[0]
        return np.ascontiguousarray(geometry.x[nodes].T)

    def function(self, name: str, values: Reals | None = None) -> dolfinx.fem.Function:
        """Return a Function of `space` with these consistent values, or zero. Not collective."""
        function = self._blank.copy()
        function.name = name
        if values is not None:
            function.x.array[:] = values
        return function

    def completed[T: np.generic](self, values: NDArray[T]) -> NDArray[T]:
        """Fill in, in place, the rows of `(local dofs, ...)` values outside `nodes`. Collective."""
        return self.halo.spread(values) if self.has_ghost_cells else values

    def cell_function(
        self, name: str, values: Reals, degree: int | None = None
    ) -> dolfinx.fem.Function:
        """Return a Function that lives on the fine cells. Collective.

        Args:
            name: Its name.
            values: `(owned fine cells, points, *shape)`.
            degree: That of the quadrature rule whose points these are; None for one value a cell.
        """
        cell, shape = self.fine_mesh.basix_cell(), values.shape[2:]
        if degree is None:
            return self._on_cells(
                name, values, basix.ufl.element("DG", cell, 0, shape=shape or None)
            )
        return self._on_cells(
            name, values, basix.ufl.quadrature_element(cell, shape, degree=degree)
        )

    def corner_function(self, name: str, values: Reals) -> dolfinx.fem.Function:
        """Return the DG1 Function of `(owned fine cells, vertices, components)`. Collective."""
        element = basix.ufl.element("DG", self.fine_mesh.basix_cell(), 1, shape=values.shape[2:])
        return self._on_cells(name, values, element)

    def _on_cells(
        self, name: str, values: Reals, element: ufl.AbstractFiniteElement
    ) -> dolfinx.fem.Function:
        key, shape = (repr(element), values.shape[1:]), values.shape[2:]
        if key not in self._cell_blanks:
            space = dolfinx.fem.functionspace(self.fine_mesh, element)
            self._cell_blanks[key] = dolfinx.fem.Function(space)
        function = self._cell_blanks[key].copy()
        function.name, dofs = name, function.function_space.dofmap.list[: len(values)]
        function.x.array.reshape(-1, *shape)[dofs] = values
        function.x.scatter_forward()
        return function

    def nodes_of(self, cells: Mask | None) -> Mask:
        """Return the `(local dofs,)` mask of the nodes of some fine cells, or all. Collective."""
        if cells is None:
            return np.ones(self.halo.size, dtype=bool)
        touches = np.zeros(self.halo.size)
        touches[self.cell_dofs[cells]] = 1
        return self.halo.assemble(touches) > 0

    def midpoints(self) -> Reals:
        """Return the midpoints `(3, owned fine cells)` of the fine cells, as a new array."""
        return self._midpoints.copy()

    @cached_property
    def _midpoints(self) -> Reals:
        return np.array([axis[self.cell_dofs].mean(axis=1) for axis in self.points])

    def inherit[T: np.generic](self, values: NDArray[T]) -> NDArray[T]:
        """Return, for each owned fine cell, its parent's entry of a `(coarse cells,)` array."""
        return values[self.parents[: self.children.size]]

    @cached_property
    def home_nodes(self) -> Indices:
        """`nodes` with each dof only once, for writing values: later repeats are -1."""
        return first_occurrences(self.nodes)

    @cached_property
    def homes(self) -> Mask:
        """`(owned cells, lattice nodes)`, whether a cell is the first of all that have a node."""
        owned = self.coarse.owned
        is_first = self.coarse.first_cell[self.coarse.entities[owned]] == owned[:, None]
        return is_first[:, self.lattice.entity_of]

    def summed_at_nodes(self, shares: Reals) -> Reals:
        """Return the consistent `(local dofs,)` sums of `(owned cells, nodes)`. Collective."""
        sums = np.bincount(self.nodes.ravel(), shares.ravel(), self.halo.size).astype(float)
        return self.halo.assemble(sums)

    @cached_property
    def prolongation(self) -> scipy.sparse.csr_array:
        """The `(local dofs, coarse vertices)` matrix of the coarse hat functions."""
        hats = self.lattice.hats
        cell, node, vertex = np.nonzero((self.home_nodes >= 0)[:, :, None] & (hats > 0))
        at = (self.nodes[cell, node], self.coarse.cells[self.coarse.owned[cell], vertex])
        shape = (self.halo.size, len(self.coarse.points))
        return scipy.sparse.csr_array((hats[node, vertex], at), shape=shape)

    def _vertices_of_dofs(self) -> Indices:
        """Return the coarse vertex of each owned dof of `coarse_space`. Collective."""
        cells = len(self.coarse.cell_of)
        nodes = self.coarse_mesh.geometry.dofmaps[0][:cells, : self.lattice.vertex_count]
        dofs = self.coarse_space.dofmap.list[:cells]
        # A rank may own a dof through a ghost cell only, so all that know its vertex are polled.
        votes = np.zeros((self.coarse_halo.size, 2), dtype=np.int64)
        votes[dofs, 0], votes[dofs, 1] = self.coarse.vertex_of[nodes], 1
        total, count = self.coarse_halo.collect(votes).T
        return total // count

    def vertex_values(self, values: Reals) -> Reals:
        """Turn `(coarse dofs, columns)` into replicated `(vertices, columns)`. Collective."""
        result = np.zeros((len(self.coarse.points), values.shape[1]))
        result[self._dof_vertices] = values[: len(self._dof_vertices)]
        return summed(self.comm, result)


def first_occurrences(indices: Indices) -> Indices:
    """Return a copy with -1 in place of every entry that repeats an earlier one."""
    flat = indices.ravel()
    first = np.full(flat.max(initial=-1) + 2, flat.size)
    np.minimum.at(first, flat, np.arange(flat.size))
    return np.where(first[flat] == np.arange(flat.size), flat, -1).reshape(indices.shape)
