"""The fine mesh, and how its cells and nodes lie in the coarse cells."""

from functools import cached_property

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import scipy.sparse
import ufl

from lodocp.linalg.halo import Halo
from lodocp.meshes.coarse import CoarseMesh
from lodocp.meshes.lattice import Lattice
from lodocp.parallel import summed


class Hierarchy:
    """Both meshes and the maps between them. Collective.

    Attributes:
        lattice: How each coarse cell is cut.
        coarse: The replicated coarse mesh, which says what cells this rank owns.
        space: The P1 or Q1 space on the fine mesh.
        children: `(owned cells, lattice cells)`, the fine cells of each coarse cell.
        nodes: `(owned cells, lattice nodes)`, its dofs in `space`.
        halo: The exchange between the local dofs of `space`.
        cell_tags: `(cells,)` or None.
        facet_tags: `(cells, facets of a cell)` or None.
    """

    def __init__(self, mesh: dolfinx.mesh.Mesh, refinement: int) -> None:
        self.coarse_mesh = mesh
        self.comm: MPI.Comm = mesh.comm
        self.dimension: int = mesh.topology.dim
        self.lattice = Lattice(mesh.basix_cell(), refinement)
        self.coarse = CoarseMesh(mesh, self.lattice)
        self.cell_tags: np.ndarray | None = None
        self.facet_tags: np.ndarray | None = None

        self.fine_mesh = self._cut()
        self.space = dolfinx.fem.functionspace(self.fine_mesh, ("Lagrange", 1))
        self.coarse_space = dolfinx.fem.functionspace(mesh, ("Lagrange", 1))
        self.coarse_halo = Halo.from_index_map(self.comm, self.coarse_space.dofmap.index_map)
        self._dof_vertices = self._vertices_of_dofs()
        shape = (len(self.coarse.owned), len(self.lattice.cells))
        self.children = np.argsort(self.fine_mesh.topology.original_cell_index).reshape(shape)
        self.nodes = np.empty((shape[0], self.lattice.size), dtype=np.int64)
        self.nodes[:, self.lattice.cells] = self.space.dofmap.list[self.children]
        self.halo = Halo.from_index_map(self.comm, self.space.dofmap.index_map)
        # A new Function creates communicators, whereas a copy shares those of its original.
        self._blank = dolfinx.fem.Function(self.space)

    def node_numbers(self, cells: np.ndarray) -> np.ndarray:
        """Return `(cells, lattice nodes)` global numbers, the same on any number of ranks."""
        lattice, coarse = self.lattice, self.coarse
        starts = np.cumsum(coarse.entity_sizes) - coarse.entity_sizes
        numbers = starts[coarse.entities[cells]][:, lattice.entity_of]
        numbers[:, : lattice.boundary_size] += lattice.boundary_ranks(coarse.cells[cells])
        numbers[:, lattice.boundary_size :] += np.arange(lattice.entity_sizes[-1])
        return numbers

    def _cut(self) -> dolfinx.mesh.Mesh:
        """Create the fine mesh, each of its cells on the rank that owns its parent.

        `create_mesh` would reorder the cells and scatter a coarse cell's dofs over the vectors.
        Building from the parts keeps them together, which the online stage's speed depends on.
        """
        coarse, lattice, cpp = self.coarse, self.lattice, dolfinx.cpp.mesh
        numbers = self.node_numbers(coarse.owned)
        nodes, first = np.unique(numbers, return_index=True)
        corners = coarse.points[coarse.cells[coarse.owned]]
        points = corners[:, :1] + lattice.hats @ (corners - corners[:, :1])
        first_cells = coarse.first_cell[coarse.entities[coarse.owned]][:, lattice.entity_of]
        halo = Halo(self.comm, nodes, coarse.owner(first_cells.ravel()[first]))
        points = halo.spread(points.reshape(-1, self.dimension)[first])

        cells, count = numbers[:, lattice.cells].ravel(), len(coarse.owned) * len(lattice.cells)
        offset = len(lattice.cells) * int(coarse.rank_starts[self.comm.rank])
        maybe_shared = np.unique(numbers[:, : lattice.boundary_size])
        cell_type, indices = self.coarse_mesh.topology.cell_type, range(offset, offset + count)
        topology = cpp.create_topology(
            self.comm, [cell_type], [cells.data], [indices], [[]], maybe_shared.data, 1
        )
        element = basix.ufl.element("Lagrange", cell_type.name, 1, shape=(self.dimension,))
        mapping = dolfinx.fem.coordinate_element(element.basix_element)._cpp_object
        geometry = cpp.create_geometry(
            topology, [mapping], nodes, cells, points.ravel(), self.dimension
        )
        return dolfinx.mesh.Mesh(cpp.Mesh_float64(self.comm, topology, geometry), ufl.Mesh(element))

    @cached_property
    def points(self) -> np.ndarray:
        """The coordinates `(3, local dofs)` of the fine nodes."""
        geometry = self.fine_mesh.geometry
        nodes = np.empty(self.halo.size, dtype=np.int32)
        nodes[self.space.dofmap.list] = geometry.dofmaps[0]
        return np.ascontiguousarray(geometry.x[nodes].T)

    def function(self, name: str, values: np.ndarray) -> dolfinx.fem.Function:
        """Return a Function of `space` with these consistent values. Not collective."""
        function = self._blank.copy()
        function.name, function.x.array[:] = name, values
        return function

    def midpoints(self) -> np.ndarray:
        """Return the midpoints `(3, local cells)` of the fine cells."""
        return np.array([axis[self.space.dofmap.list].mean(axis=1) for axis in self.points])

    def inherit(self, values: np.ndarray) -> np.ndarray:
        """Return, for each local fine cell, its parent's entry of a `(coarse cells,)` array."""
        result = np.empty(self.children.size, dtype=values.dtype)
        result[self.children] = values[self.coarse.owned, None]
        return result

    @cached_property
    def home_nodes(self) -> np.ndarray:
        """`nodes`, with -1 wherever an earlier cell of this rank has the node too."""
        return first_occurrences(self.nodes)

    @cached_property
    def prolongation(self) -> scipy.sparse.csr_array:
        """The `(local dofs, coarse vertices)` matrix of the coarse hat functions."""
        hats = self.lattice.hats
        cell, node, vertex = np.nonzero((self.home_nodes >= 0)[:, :, None] & (hats > 0))
        at = (self.nodes[cell, node], self.coarse.cells[self.coarse.owned[cell], vertex])
        shape = (self.halo.size, len(self.coarse.points))
        return scipy.sparse.csr_array((hats[node, vertex], at), shape=shape)

    def _vertices_of_dofs(self) -> np.ndarray:
        """Return the coarse vertex of each owned dof of `coarse_space`. Collective."""
        cells = len(self.coarse.cell_of)
        nodes = self.coarse_mesh.geometry.dofmaps[0][:cells, : self.lattice.vertex_count]
        dofs = self.coarse_space.dofmap.list[:cells]
        # A rank may own a dof through a ghost cell only, so all that know its vertex are polled.
        votes = np.zeros((self.coarse_halo.size, 2), dtype=np.int64)
        votes[dofs, 0], votes[dofs, 1] = self.coarse.vertex_of[nodes], 1
        total, count = self.coarse_halo.collect(votes).T
        return total // count

    def vertex_values(self, values: np.ndarray) -> np.ndarray:
        """Turn `(coarse dofs, columns)` into replicated `(vertices, columns)`. Collective."""
        result = np.zeros((len(self.coarse.points), values.shape[1]))
        result[self._dof_vertices] = values[: len(self._dof_vertices)]
        return summed(self.comm, result)


def first_occurrences(indices: np.ndarray) -> np.ndarray:
    """Return a copy with -1 in place of every entry that repeats an earlier one."""
    flat = indices.ravel()
    first = np.full(flat.max(initial=-1) + 2, flat.size)
    np.minimum.at(first, flat, np.arange(flat.size))
    return np.where(first[flat] == np.arange(flat.size), flat, -1).reshape(indices.shape)
