"""The user's own mesh, taken as it is distributed."""

from functools import cached_property
from weakref import WeakValueDictionary

from mpi4py import MPI

import dolfinx
import numpy as np
from numpy.typing import NDArray

from lodocp.arrays import Indices, Mask
from lodocp.communicators import communicator_of, require_communicators
from lodocp.meshes.field_mesh import FieldMesh
from lodocp.meshes.geometry import checked_shapes, corner_nodes, require_plain_cells
from lodocp.meshes.hierarchy import Hierarchy
from lodocp.meshes.lattice import Lattice
from lodocp.meshes.tags import UNTAGGED
from lodocp.parallel import collective

# About the most cells at which the ranks compare a function of x.
_WITNESSES = 512


class GivenMesh(Hierarchy):
    """A hierarchy of one level: each block is a single cell of the user's mesh. Collective."""

    finer = "Refine the mesh"

    def __init__(self, space: dolfinx.fem.FunctionSpace) -> None:
        mesh = space.mesh
        x = mesh.geometry.x
        corners = corner_nodes("The mesh", mesh)
        with collective(communicator_of(mesh)):
            shapes = checked_shapes("The mesh", x, corners, mesh.basix_cell())
        cells = np.arange(len(corners))[:, None]
        super().__init__(mesh, space, Lattice(mesh.basix_cell(), 1), cells)
        self.cell_volumes = shapes.volumes
        self.is_affine = self.comm.allreduce(shapes.are_affine, MPI.LAND)
        self.is_uniform = self.comm.allreduce(shapes.are_translates, MPI.LAND)
        some = corners[:: self.block_count // _WITNESSES + 1]
        self.witnesses = np.concatenate(self.comm.allgather(x[some, : self.dimension]))
        self.on_boundary = self._outer_facets()

    def facet_numbers(self) -> Indices:
        """Return the `(owned cells, facets of a cell)` numbers of the facets. Collective."""
        topology = self.given.topology
        dimension = self.dimension
        topology.create_entities(dimension - 1)
        topology.create_connectivity(dimension, dimension - 1)
        facets = topology.connectivity(dimension, dimension - 1).array
        return facets.reshape(-1, len(self.lattice.facets))[: len(self.nodes)]

    def _outer_facets(self) -> Mask:
        if isinstance(self.given, FieldMesh) and self.given.outer_facets is not None:
            return self.given.outer_facets
        if self.dimension == 1:  # DOLFINx takes the points between ranks for boundary.
            return self.summed_at_nodes(np.ones(self.nodes.shape))[self.nodes] == 1
        facets = self.facet_numbers()
        topology = self.given.topology
        topology.create_connectivity(self.dimension - 1, self.dimension)
        return np.isin(facets, dolfinx.mesh.exterior_facet_indices(topology), kind="table")

    def tags_by_block(self, tags: dolfinx.mesh.MeshTags) -> Indices:
        """Look up the tag of each owned cell, or of each of its facets. Collective."""
        entities = self.children[:, 0] if tags.dim == self.dimension else self.facet_numbers()
        index_map = self.given.topology.index_map(tags.dim)
        values = np.full(index_map.size_local + index_map.num_ghosts, UNTAGGED, dtype=np.int32)
        values[tags.indices] = tags.values
        return values[entities]

    def require_unmoved(self) -> None:
        """Refuse a mesh whose coordinates were changed after a problem was stated. Collective."""
        if self.has_moved():
            raise ValueError(
                "The coordinates of the mesh were changed after the problem was stated. Move or "
                "scale the mesh first, and then make a new ControlProblem."
            )

    def completed[T: np.generic](self, values: NDArray[T]) -> NDArray[T]:
        """Fill in, in place, the rows of `(local dofs, ...)` values outside `nodes`. Collective."""
        if self.has_ghost_cells:
            values[self._is_second_hand] = 0
            self.halo.assemble(values)
        return values

    @cached_property
    def _is_second_hand(self) -> Mask:
        """`(local dofs,)`, False on one rank that has the dof in a cell; not always the owner."""
        ranks = np.full(self.halo.size, -1)
        ranks[self.nodes] = self.comm.rank
        return self.halo.largest(ranks) != self.comm.rank


# By the identity of their mesh and, if that is numbered in a way of its own, of their space.
_in_use = WeakValueDictionary[tuple[int, int | None], GivenMesh]()
# The last small mesh stays in use, since a loop over coefficients may drop each problem at once.
_latest: list[GivenMesh] = []


def given_mesh(mesh: dolfinx.mesh.Mesh, space: dolfinx.fem.FunctionSpace | None) -> GivenMesh:
    """Return a mesh without tags, on this P1 or Q1 space if there is one. Collective.

    All problems on one mesh get copies of one hierarchy, so that their solutions can be compared.
    """
    require_plain_cells("The mesh", mesh)
    if mesh.geometry.x.dtype != np.float64:
        raise TypeError(
            f"The mesh has coordinates of type {mesh.geometry.x.dtype}, in which DOLFINx "
            "assembles with single precision. Create it with dtype=np.float64."
        )
    usual = _shared(mesh, None)
    if space is None or usual.fits(space):
        return usual.with_space(space or usual.space)
    return _shared(mesh, space).with_space(space)


def _shared(mesh: dolfinx.mesh.Mesh, space: dolfinx.fem.FunctionSpace | None) -> GivenMesh:
    key = id(mesh), None if space is None else id(space)
    found = _in_use.get(key)
    comm = communicator_of(mesh)
    if not comm.allreduce(found is not None, MPI.LAND) or found is None or found.has_moved():
        _latest.clear()
        require_communicators(comm)
        found = _in_use[key] = GivenMesh(space or dolfinx.fem.functionspace(mesh, ("Lagrange", 1)))
    _latest[:] = [found] if found.is_small else []
    return found
