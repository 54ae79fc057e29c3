"""A coarse mesh together with the fine mesh cut from it."""

from functools import cached_property

import dolfinx
import numpy as np

from lodocp.communicators import communicator_of, require_communicators
from lodocp.errors import integer
from lodocp.memory import require_countable, require_memory
from lodocp.meshes.geometry import require_plain_cells
from lodocp.meshes.nested_hierarchy import NestedHierarchy
from lodocp.meshes.tags import MeshWithTags, attach_tags, make_tags, names_of
from lodocp.parallel import collective, explained_allocations, require_same


class NestedMeshes:
    """A coarse mesh and the fine mesh made by cutting each edge into equal parts. Collective.

    Args:
        coarse: A DOLFINx mesh of intervals, triangles, quadrilaterals, tetrahedra or hexahedra,
            or what `read_mesh` returns, whose tags and names are then taken along.
        refinement: The number of parts, from 2.
        cell_tags: Tags on the coarse cells, to name materials and regions by.
        facet_tags: Tags on the coarse facets, to name the Dirichlet boundary by.
        ghost_cells: Give each rank the fine cells of other ranks that share a facet with its own,
            as your own integrals over interior facets (`dS`) need under MPI.

    Attributes:
        coarse: The distributed coarse mesh.
        fine: The distributed fine mesh.
        refinement: The parts into which each coarse edge is cut.

    Example:
        >>> import dolfinx, lodocp
        >>> from mpi4py import MPI
        >>> coarse = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 4, 4)
        >>> lodocp.NestedMeshes(coarse, 8).fine.topology.index_map(2).size_global
        2048
    """

    def __init__(
        self,
        coarse: dolfinx.mesh.Mesh | MeshWithTags,
        refinement: int,
        cell_tags: dolfinx.mesh.MeshTags | None = None,
        facet_tags: dolfinx.mesh.MeshTags | None = None,
        *,
        ghost_cells: bool = False,
    ) -> None:
        names = names_of(coarse)
        if isinstance(coarse, MeshWithTags):
            cell_tags = coarse.cell_tags if cell_tags is None else cell_tags
            facet_tags = coarse.facet_tags if facet_tags is None else facet_tags
            coarse = coarse.mesh
        _check_mesh(coarse)
        comm = communicator_of(coarse)
        require_communicators(comm)
        with collective(comm):
            self.refinement = integer("refinement", refinement, 2)
        require_same(comm, refinement=self.refinement, ghost_cells=bool(ghost_cells))
        dimension = coarse.topology.dim
        cells = coarse.topology.index_map(dimension).size_global * self.refinement**dimension
        remedy = f"Lower the refinement from {self.refinement}"
        require_memory(comm, 150 * dimension * cells, f"A mesh of {cells:,} cells", remedy)
        vertices = dolfinx.cpp.mesh.cell_num_vertices(coarse.topology.cell_type)
        require_countable(comm, vertices * cells // comm.size, "The table of the cells' nodes")
        with explained_allocations():
            self._hierarchy = NestedHierarchy(coarse, self.refinement, bool(ghost_cells))
        attach_tags(self._hierarchy, cell_tags, facet_tags, names)
        # Ghost cells need the tags of other ranks too.
        mine = self._hierarchy.cell_tags
        self._cell_tags = None if mine is None else np.concatenate(comm.allgather(mine))
        self.coarse: dolfinx.mesh.Mesh = coarse
        self.fine: dolfinx.mesh.Mesh = self._hierarchy.fine_mesh

    @cached_property
    def fine_cell_tags(self) -> dolfinx.mesh.MeshTags | None:
        """The cell tags on the fine mesh, or None if none were given."""
        hierarchy = self._hierarchy
        if self._cell_tags is None:
            return None
        values = self._cell_tags[hierarchy.parents]
        return make_tags(self.fine, hierarchy.dimension, np.arange(len(values)), values)

    @cached_property
    def fine_facet_tags(self) -> dolfinx.mesh.MeshTags | None:
        """The facet tags on the fine mesh, or None if none were given. Collective at first."""
        tags = self._hierarchy.facet_tags
        return None if tags is None else self._hierarchy.fine_facet_tags(tags)

    def __repr__(self) -> str:
        cells = len(self._hierarchy.coarse.cells)
        children = len(self._hierarchy.lattice.cells)
        return (
            f"NestedMeshes({self.coarse.topology.cell_name()}: {cells:,} coarse cells, "
            f"refinement {self.refinement}, {cells * children:,} fine cells)"
        )


def hierarchy_of(meshes: NestedMeshes) -> NestedHierarchy:
    """Return the maps between the two meshes."""
    return meshes._hierarchy


def _check_mesh(mesh: object) -> None:
    """Refuse what cannot be cut by a lattice."""
    if not isinstance(mesh, dolfinx.mesh.Mesh):
        raise TypeError(
            f"coarse must be a DOLFINx mesh, not {type(mesh).__name__}. Make one with "
            "dolfinx.mesh.create_unit_square, for example, or with lodocp.read_mesh."
        )
    require_plain_cells("coarse", mesh)
