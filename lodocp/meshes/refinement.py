"""The fine mesh with every edge halved, and the way of data from the one to the other."""

import basix
import dolfinx
import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from lodocp.arrays import Indices, Reals
from lodocp.communicators import require_communicators
from lodocp.memory import require_countable, require_memory
from lodocp.meshes.creation import mesh_in_place
from lodocp.meshes.field_mesh import FieldMesh
from lodocp.meshes.given import GivenMesh
from lodocp.meshes.hierarchy import Hierarchy, first_occurrences, halo_of
from lodocp.meshes.lattice import Lattice
from lodocp.meshes.tags import UNTAGGED


class Refinement:
    """A fine mesh and its uniform refinement. Each cell's children stay on its rank. Collective.

    Attributes:
        old: The mesh that is refined.
        new: The refined one, with the tags of the old. A cell's children follow each other.
        lattice: How a cell is cut.
        points: `(lattice nodes, dimension)`, the new nodes in the old reference cell.
        prolongation: `(new local dofs, old local dofs)`, the interpolation.
    """

    def __init__(self, old: Hierarchy) -> None:
        self.old = old
        cell = old.fine_mesh.basix_cell()
        self.lattice = lattice = Lattice(cell, 2)
        self.points: Reals = lattice.hats @ np.asarray(basix.geometry(cell))
        count = old.comm.allreduce(old.children.size) * len(lattice.cells)
        what = f"The refined mesh of {count:,} cells"
        require_memory(old.comm, 150 * old.dimension * count, what, "Compare two coarser meshes")
        require_countable(old.comm, old.children.size * lattice.cells.size, what)
        require_communicators(old.comm)

        mesh = FieldMesh(self._cut(), old.frame, self.facets(old.on_boundary, False))
        self.new = new = GivenMesh(dolfinx.fem.functionspace(mesh, ("Lagrange", 1)))
        new.names = old.names
        if old.cell_tags is not None:
            new.cell_tags = self.cells(old.inherit(old.cell_tags))
        if old.facet_tags is not None:
            new.facet_tags = self.facets(old.facet_tags, UNTAGGED)

        self._nodes = np.empty((old.children.size, lattice.size), np.int64)
        self._nodes[:, lattice.cells] = new.cell_dofs.reshape(-1, *lattice.cells.shape)
        self.prolongation = self._interpolation(self._nodes, new.halo.size)

    def _interpolation(self, nodes: Indices, size: int) -> scipy.sparse.csr_array:
        """Return the matrix to the `(old cells, lattice nodes)` rows of a vector of some size."""
        cell, node = np.nonzero(first_occurrences(nodes) >= 0)
        hats = self.lattice.hats[node]
        entry, vertex = np.nonzero(hats)
        at = (nodes[cell, node][entry], self.old.cell_dofs[cell[entry], vertex])
        return scipy.sparse.csr_array((hats[entry, vertex], at), shape=(size, self.old.halo.size))

    def _cut(self) -> dolfinx.mesh.Mesh:
        """Create the new mesh. Its nodes are the dofs of degree 2, which DOLFINx numbers."""
        old = self.old
        space = dolfinx.fem.functionspace(old.fine_mesh, ("Lagrange", 2))
        dofs = space.dofmap.list[: old.children.size]
        halo = halo_of(old.comm, space)
        numbers = space.dofmap.index_map.local_to_global(np.arange(halo.size, dtype=np.int32))
        is_used = np.bincount(dofs.ravel(), minlength=halo.size) > 0
        shared = np.sort(numbers[is_used & (halo.assemble(1.0 * is_used) > 1)])
        used = np.flatnonzero(is_used)
        points = self._interpolation(dofs, halo.size) @ old.points[: old.dimension].T
        cells = numbers[dofs][:, self.lattice.cells].reshape(-1, self.lattice.vertex_count)
        first = sum(old.comm.allgather(len(cells))[: old.comm.rank])
        places = first + np.arange(len(cells))
        points = points[used[np.argsort(numbers[used])]]
        cell_type = old.fine_mesh.topology.cell_type
        return mesh_in_place(old.comm, cell_type, cells, places, points, shared)

    def cells[T: np.generic](self, values: NDArray[T]) -> NDArray[T]:
        """Return each new cell's entry of `(old cells, ...)` values."""
        return values.repeat(len(self.lattice.cells), axis=0)

    def facets[T: np.generic](self, values: NDArray[T], inside: object) -> NDArray[T]:
        """Return `(new cells, facets of a cell)` values, given those of the old blocks' facets.

        Args:
            values: `(old blocks, facets of a cell)`.
            inside: The value of the facets inside a block.
        """
        old = self.old
        on_cells = _on_children(values, old.lattice, old.children, inside)
        count = len(self.lattice.cells)
        children = np.arange(len(on_cells) * count).reshape(-1, count)
        return _on_children(on_cells, self.lattice, children, inside)

    def nodes(self, values: Reals) -> Reals:
        """Return the new nodes' values, given continuous `(old cells, lattice nodes)` ones."""
        result = np.empty(self.new.halo.size)
        result[self._nodes] = values
        return self.new.halo.spread(result)


def _on_children[T: np.generic](
    values: NDArray[T], lattice: Lattice, children: Indices, inside: object
) -> NDArray[T]:
    result = np.full((children.size, values.shape[1]), inside, values.dtype)
    for facet, column in enumerate(values.T):
        cells, sides = lattice.along_facet(facet)
        result[children[:, cells], sides] = column[:, None]
    return result
