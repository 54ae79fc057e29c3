"""A fine mesh that is cut from a coarse one, and the maps between the two."""

from functools import cached_property

import dolfinx
import numpy as np
import scipy.sparse

from lodocp.arrays import Indices, Reals
from lodocp.meshes.coarse import CoarseMesh
from lodocp.meshes.cutting import cut, node_numbers
from lodocp.meshes.hierarchy import Hierarchy, first_occurrences, halo_of
from lodocp.meshes.lattice import Lattice
from lodocp.meshes.tags import UNTAGGED, make_tags
from lodocp.parallel import summed


class NestedHierarchy(Hierarchy):
    """A hierarchy whose blocks are coarse cells, each cut into fine cells. Collective.

    Args:
        mesh: The coarse mesh.
        refinement: The number of parts of each edge.
        ghost_cells: Whether a rank is to have the fine cells that share a facet with its own. In
            1D it always does, since DOLFINx would take the points between ranks for boundary.

    Attributes:
        coarse: The replicated coarse mesh, which says what cells this rank owns.
        coarse_space: The P1 or Q1 space on the coarse mesh.
        coarse_halo: The exchange between the local dofs of that space.
        parents: `(owned and ghost fine cells,)`, the coarse cell of each.
    """

    finer = "Raise the refinement"

    def __init__(self, mesh: dolfinx.mesh.Mesh, refinement: int, ghost_cells: bool = False) -> None:
        lattice = Lattice(mesh.basix_cell(), refinement)
        self.coarse = coarse = CoarseMesh(mesh, lattice)
        ghost_cells = mesh.comm.size > 1 and (ghost_cells or lattice.dimension == 1)
        fine = cut(coarse, lattice, mesh.topology.cell_type, ghost_cells)
        shape = (len(coarse.owned), len(lattice.cells))
        numbers = fine.topology.original_cell_index
        children = np.argsort(numbers[: shape[0] * shape[1]]).reshape(shape)
        super().__init__(mesh, dolfinx.fem.functionspace(fine, ("Lagrange", 1)), lattice, children)

        self.parents = (numbers // shape[1]).astype(np.int32)
        self.on_boundary = coarse.on_boundary[coarse.owned]
        self.is_affine = coarse.is_affine
        self.cell_volumes = self.inherit(coarse.volumes[coarse.owned] / shape[1])
        self.witnesses = coarse.points[coarse.cells]
        self.coarse_space = dolfinx.fem.functionspace(mesh, ("Lagrange", 1))
        self.coarse_halo = halo_of(self.comm, self.coarse_space)
        self._dof_vertices = self._vertices_of_dofs()

    def require_unmoved(self) -> None:
        """Refuse meshes whose coordinates were changed after nesting. Collective."""
        if self.has_moved():
            raise ValueError(
                "The coordinates of meshes.coarse or meshes.fine were changed after nesting. Move "
                "or scale the coarse mesh first, and then make new NestedMeshes from it."
            )

    def tags_by_block(self, tags: dolfinx.mesh.MeshTags) -> Indices:
        """Send tags from DOLFINx's owners of the cells to the owners of the blocks. Collective."""
        mesh = self.given
        coarse = self.coarse
        corners = self.lattice.facet_vertices
        if tags.dim == self.dimension:
            owned = tags.indices < len(coarse.cell_of)
            result = np.full(coarse.count, UNTAGGED, dtype=np.int32)
            mine = (coarse.cell_of[tags.indices[owned]], tags.values[owned])
            for cells, values in self.comm.allgather(mine):
                result[cells] = values
            return result[coarse.owned]

        mesh.topology.create_connectivity(tags.dim, self.dimension)
        mesh.topology.create_connectivity(self.dimension, tags.dim)
        nodes = dolfinx.mesh.entities_to_geometry(mesh, tags.dim, tags.indices)
        vertices = np.sort(coarse.vertex_of[nodes[:, : corners.shape[1]]], axis=1)
        here = dict(zip(map(tuple, vertices.tolist()), tags.values.tolist(), strict=True))
        known = {facet: tag for part in self.comm.allgather(here) for facet, tag in part.items()}
        facets = np.sort(coarse.cells[coarse.owned][:, corners], axis=2).tolist()
        found = [known.get(tuple(facet), UNTAGGED) for cell in facets for facet in cell]
        return np.array(found, np.int32).reshape(-1, len(corners))

    def fine_facet_tags(self, tags: Indices) -> dolfinx.mesh.MeshTags:
        """Return `(owned cells, facets of a cell)` tags on the fine mesh. Collective."""
        topology = self.fine_mesh.topology
        dimension = self.dimension
        topology.create_entities(dimension - 1)
        topology.create_connectivity(dimension, dimension - 1)
        facets = topology.connectivity(dimension, dimension - 1).array.reshape(-1, tags.shape[1])
        entities = []
        values = []
        for facet, coarse_tags in enumerate(tags.T):
            cells, sides = self.lattice.along_facet(facet)
            entities.append(facets[self.children[:, cells], sides].ravel())
            values.append(coarse_tags.repeat(len(cells)))
        return make_tags(
            self.fine_mesh, dimension - 1, np.concatenate(entities), np.concatenate(values)
        )

    def lattice_numbers(self, cells: Indices) -> Indices:
        """Return the `(cells, lattice nodes)` `node_numbers` of any rank's coarse cells."""
        return node_numbers(self.coarse, self.lattice, cells)

    @cached_property
    def home_nodes(self) -> Indices:
        """`nodes` with each dof only once, for writing values: later repeats are -1."""
        return first_occurrences(self.nodes)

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
        nodes = self.given.geometry.dofmaps[0][:cells, : self.lattice.vertex_count]
        dofs = self.coarse_space.dofmap.list[:cells]
        # A rank may own a dof through a ghost cell only, so all that know its vertex are polled.
        votes = np.zeros((self.coarse_halo.size, 2), dtype=np.int64)
        votes[dofs, 0] = self.coarse.vertex_of[nodes]
        votes[dofs, 1] = 1
        total, count = self.coarse_halo.collect(votes).T
        return total // count

    def vertex_values(self, values: Reals) -> Reals:
        """Turn `(coarse dofs, columns)` into replicated `(vertices, columns)`. Collective."""
        result = np.zeros((len(self.coarse.points), values.shape[1]))
        result[self._dof_vertices] = values[: len(self._dof_vertices)]
        return summed(self.comm, result)


def nested(hierarchy: Hierarchy, user: str = "This") -> NestedHierarchy:
    """Return a hierarchy that has a coarse mesh, or say that the feature `user` needs one."""
    if not isinstance(hierarchy, NestedHierarchy):
        raise ValueError(
            f"{user} needs a coarse mesh, but the problem is stated on a mesh as it is. State it "
            "on lodocp.NestedMeshes(coarse, refinement)."
        )
    return hierarchy
