"""The fine mesh with its space, whether it was cut from a coarse mesh or is the user's own."""

import copy
import zlib
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any, Self

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import ufl
from numpy.typing import NDArray

from lodocp.arrays import Indices, Mask, Reals
from lodocp.communicators import communicator_of
from lodocp.linalg.halo import Halo
from lodocp.meshes.geometry import bounding_box
from lodocp.meshes.lattice import Lattice

# The dimension and the tag of each named group.
Names = dict[str, tuple[int, int]]
# Up to this many nodes, all that is kept of a mesh takes less than about 200 MB.
_SMALL = 150_000


def halo_of(comm: MPI.Comm, space: dolfinx.fem.FunctionSpace) -> Halo:
    """Return the exchange between the owned dofs of a space and their ghosts. Collective."""
    index_map = space.dofmap.index_map
    keys = np.concatenate([np.arange(*index_map.local_range), index_map.ghosts])
    owners = np.concatenate([np.full(index_map.size_local, comm.rank), index_map.owners])
    return Halo(comm, keys, owners)


class Hierarchy(ABC):
    """The fine mesh, in *blocks* that are all cut by one lattice. Collective.

    A block is a cell of the mesh that the user gave: a coarse cell, or a single fine cell. Each
    rank has the matrices and the tags of the blocks that it owns.

    Ghost cells follow a rank's own. The dofs that only ghost cells have are in `space` and in
    `halo` but not in `nodes`: a load is zero there, and `completed` fills in a function's values.

    Args:
        given: The mesh of the blocks.
        space: The P1 or Q1 space on the fine mesh.
        lattice: How each block is cut.
        children: `(owned blocks, lattice cells)`, the fine cells of each block.

    Attributes:
        cell_dofs: `(owned fine cells, vertices)`, each cell's dofs in `space`.
        nodes: `(owned blocks, lattice nodes)`, a block's dofs in `space`.
        halo: The exchange between the local dofs of `space`.
        node_count: The number of fine nodes on all ranks.
        has_ghost_cells: Whether any rank has some.
        points: `(3, local dofs)`, the coordinates of the fine nodes.
        box: `(dimension, 2)`, the bounds of the domain.
        resolution: The rounding error of the coordinates, as they were given.
        cell_tags: `(owned blocks,)` or None.
        facet_tags: `(owned blocks, facets of a cell)` or None.
        names: The dimension and the tag of each named group.
        block_numbers: `(owned blocks,)`, each block's number among the `block_count` of all ranks.
        on_boundary: `(owned blocks, facets of a cell)`, whether a facet lies on the boundary.
        is_affine: Whether all cells are simplices or parallelepipeds.
        is_uniform: Whether the blocks are single cells, and on each rank translates of each other.
        cell_volumes: `(owned fine cells,)`; only estimates where the cells are not affine.
        witnesses: `(n, vertices, dimension)`, blocks from all over the domain, alike on all ranks.
        finer: The advice for a fine mesh that is too coarse.
    """

    on_boundary: Mask
    is_affine: bool
    is_uniform = False
    cell_volumes: Reals
    witnesses: Reals
    finer: str

    def __init__(
        self,
        given: dolfinx.mesh.Mesh,
        space: dolfinx.fem.FunctionSpace,
        lattice: Lattice,
        children: Indices,
    ) -> None:
        self.given = given
        self.space = space
        self.lattice = lattice
        self.children = children
        self.fine_mesh = space.mesh
        self._original: Hierarchy | None = None
        self.comm: MPI.Comm = communicator_of(given)
        self.dimension: int = given.topology.dim
        self.cell_dofs = space.dofmap.list[: children.size]
        self.nodes = np.empty((len(children), lattice.size), dtype=np.int64)
        self.nodes[:, lattice.cells] = self.cell_dofs[children]
        self.halo = halo_of(self.comm, space)
        self.node_count: int = space.dofmap.index_map.size_global
        self.has_ghost_cells = bool(self.comm.allreduce(len(space.dofmap.list) - children.size))
        counts = self.comm.allgather(len(children))
        self.block_count = sum(counts)
        self.block_numbers = sum(counts[: self.comm.rank]) + np.arange(len(children))

        self.points = np.ascontiguousarray(self.fine_mesh.geometry.x[self._geometry_nodes].T)
        self.box = bounding_box(given)
        self.resolution = float(np.finfo(given.geometry.x.dtype).eps * abs(self.box).max())
        self.cell_tags: Indices | None = None
        self.facet_tags: Indices | None = None
        self.names: Names = {}
        # A new space or Function takes some of MPI's few communicators; a copy takes none.
        self._blank = dolfinx.fem.Function(space)
        self._cell_blanks: dict[tuple[str, tuple[int, ...]], dolfinx.fem.Function] = {}
        self._checksums = self._geometry_checksums()
        self._kept: dict[str, Any] = {}

    @property
    def is_small(self) -> bool:
        """Whether the mesh is so small that what depends on it alone is always worth keeping."""
        return self.node_count <= _SMALL

    def kept[T](self, name: str, make: Callable[[], T]) -> T:
        """Return something that depends on the mesh alone, made once for all problems on it."""
        if name not in self._kept:
            self._kept[name] = make()
        return self._kept[name]

    @abstractmethod
    def tags_by_block(self, tags: dolfinx.mesh.MeshTags) -> Indices:
        """Return tags of the given mesh in the layout of `cell_tags` or `facet_tags`."""

    def fits(self, space: dolfinx.fem.FunctionSpace) -> bool:
        """Return whether a P1 or Q1 space of the fine mesh numbers its dofs alike. Collective."""
        is_alike = np.array_equal(space.dofmap.list, self.space.dofmap.list)
        return self.comm.allreduce(is_alike, MPI.LAND)

    def with_space(self, space: dolfinx.fem.FunctionSpace) -> Self:
        """Return a copy whose Functions belong to a space that `fits`. Collective."""
        twin = copy.copy(self)
        twin._original = self
        if space is not self.space:
            twin.space = space
            twin._blank = dolfinx.fem.Function(space)
        return twin

    def same_as(self, other: "Hierarchy") -> bool:
        """Return whether two are copies of one, and so have the same cells and dofs."""
        return (self._original or self) is (other._original or other)

    def _geometry_checksums(self) -> list[int]:
        return [zlib.crc32(mesh.geometry.x.data) for mesh in (self.given, self.fine_mesh)]

    def has_moved(self) -> bool:
        """Return whether any coordinate has changed since this was made. Collective."""
        return bool(self.comm.allreduce(int(self._geometry_checksums() != self._checksums)))

    @abstractmethod
    def require_unmoved(self) -> None:
        """Refuse meshes whose coordinates have been changed. Collective."""

    @property
    def frame(self) -> Reals:
        """`(dimension, 2)`, the box that a Raster without an extent covers.

        That is the domain's box. For `mesh_of` it includes the field's inactive outer cells.
        """
        return self.box + getattr(self.given, "margins", 0.0) * np.diff(self.box)

    @cached_property
    def _geometry_nodes(self) -> Indices:
        nodes = np.empty(self.halo.size, dtype=np.int32)
        corners = self.fine_mesh.geometry.dofmaps[0][:, : self.lattice.vertex_count]
        nodes[self.space.dofmap.list] = corners
        return nodes

    @property
    def node_numbers(self) -> Indices:
        """`(local dofs,)`, a number for each node that is the same on any number of ranks."""
        return np.asarray(self.fine_mesh.geometry.input_global_indices)[self._geometry_nodes]

    def cell_numbers(self) -> Indices:
        """Return where each owned fine cell stood in the input of its mesh. Collective."""
        count = self.children.size
        first = sum(self.comm.allgather(count)[: self.comm.rank])
        try:
            return np.array(self.fine_mesh.topology.original_cell_index[:count])
        except RuntimeError:  # A submesh had no input.
            return first + np.arange(count)

    def function(self, name: str, values: Reals | None = None) -> dolfinx.fem.Function:
        """Return a Function of `space` with these consistent values, or zero. Not collective."""
        function = self._blank.copy()
        function.name = name
        if values is not None:
            function.x.array[:] = values
        return function

    def completed[T: np.generic](self, values: NDArray[T]) -> NDArray[T]:
        """Fill in the rows of the dofs that only ghost cells have. Collective.

        Args:
            values: `(local dofs, ...)`, right at the dofs in `nodes`. It is changed, and returned.
        """
        return self.halo.spread(values) if self.has_ghost_cells else values

    def cell_function(
        self, name: str, values: Reals, degree: int | None = None
    ) -> dolfinx.fem.Function:
        """Return a Function that lives on the fine cells. Collective.

        Args:
            name: The name of the Function.
            values: `(owned fine cells, points, *shape)`.
            degree: The degree of the quadrature rule whose points these are; None for one value a
                cell.
        """
        cell = self.fine_mesh.basix_cell()
        shape = values.shape[2:]
        if degree is None:
            return self._on_cells(
                name, values, basix.ufl.element("DG", cell, 0, shape=shape or None)
            )
        return self._on_cells(
            name, values, basix.ufl.quadrature_element(cell, shape, degree=degree)
        )

    def corner_function(self, name: str, values: Reals) -> dolfinx.fem.Function:
        """Return the DG1 Function of `(owned fine cells, vertices, *shape)`. Collective."""
        shape = values.shape[2:] or None
        element = basix.ufl.element("DG", self.fine_mesh.basix_cell(), 1, shape=shape)
        return self._on_cells(name, values, element)

    def _on_cells(
        self, name: str, values: Reals, element: ufl.AbstractFiniteElement
    ) -> dolfinx.fem.Function:
        key = (repr(element), values.shape[1:])
        shape = values.shape[2:]
        if key not in self._cell_blanks:
            space = dolfinx.fem.functionspace(self.fine_mesh, element)
            self._cell_blanks[key] = dolfinx.fem.Function(space)
        function = self._cell_blanks[key].copy()
        function.name = name
        dofs = function.function_space.dofmap.list[: len(values)]
        function.x.array.reshape(-1, *shape)[dofs] = values
        function.x.scatter_forward()
        return function

    def nodes_of(self, cells: Mask | None) -> Mask:
        """Return `(local dofs,)`, the mask of the nodes of some fine cells. Collective.

        Args:
            cells: `(owned fine cells,)`, a mask; None for all.
        """
        if cells is None:
            return np.ones(self.halo.size, dtype=bool)
        touches = np.zeros(self.halo.size)
        touches[self.cell_dofs[cells]] = 1
        return self.halo.assemble(touches) > 0

    def midpoints(self) -> Reals:
        """Return the midpoints `(3, owned fine cells)` of the fine cells, as a new array."""
        return self.kept("midpoints", self._midpoints).copy()

    def _midpoints(self) -> Reals:
        shares = np.full(self.cell_dofs.shape[1], 1 / self.cell_dofs.shape[1])
        return np.array([axis.take(self.cell_dofs) @ shares for axis in self.points])

    def inherit[T: np.generic](self, values: NDArray[T]) -> NDArray[T]:
        """Return, for each owned fine cell, its block's entry of an `(owned blocks,)` array."""
        result = np.empty(self.children.size, values.dtype)
        result[self.children] = values[:, None]
        return result

    def nodes_on(self, facets: Mask) -> Mask:
        """Return `(local dofs,)`, the mask of the nodes on some facets of the blocks. Collective.

        Args:
            facets: `(owned blocks, facets of a cell)`, a mask.
        """
        touches = np.zeros(self.halo.size)
        for facet, chosen in enumerate(facets.T):
            touches[self.nodes[np.ix_(chosen, self.lattice.on_facet(facet))]] = 1
        return self.halo.assemble(touches) > 0

    @property
    def outer_nodes(self) -> Mask:
        """`(local dofs,)`, the mask of the nodes on the boundary. Collective."""
        return self.nodes_on(self.on_boundary)

    def facets_within(self, nodes: Mask) -> Mask:
        """Return the `(owned blocks, facets)` all of whose nodes are in a `(local dofs,)` mask."""
        marked = nodes[self.nodes]
        sides = range(len(self.lattice.facets))
        return np.column_stack([marked[:, self.lattice.on_facet(f)].all(axis=1) for f in sides])

    def summed_at_nodes(self, shares: Reals) -> Reals:
        """Return the consistent `(local dofs,)` sums of `(owned blocks, nodes)`. Collective."""
        sums = np.bincount(self.nodes.ravel(), shares.ravel(), self.halo.size).astype(float)
        return self.halo.assemble(sums)


def first_occurrences(indices: Indices) -> Indices:
    """Return a copy with -1 in place of every entry that repeats an earlier one."""
    flat = indices.ravel()
    first = np.full(flat.max(initial=-1) + 2, flat.size)
    np.minimum.at(first, flat, np.arange(flat.size))
    return np.where(first[flat] == np.arange(flat.size), flat, -1).reshape(indices.shape)
