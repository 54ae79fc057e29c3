"""A coarse mesh together with the fine mesh cut from it."""

from functools import cached_property
from typing import Protocol, runtime_checkable

import dolfinx
import numpy as np

from lodocp.errors import explained_allocations, integer
from lodocp.memory import require_memory
from lodocp.meshes.hierarchy import Hierarchy
from lodocp.meshes.tags import fine_facet_tags, gather_tags, make_tags
from lodocp.parallel import collective, require_same

_CELL_TYPES = ("interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron")


@runtime_checkable
class MeshWithTags(Protocol):
    """What `read_mesh` returns, and DOLFINx's reader of Gmsh files too."""

    @property
    def mesh(self) -> dolfinx.mesh.Mesh:
        """The mesh."""

    @property
    def cell_tags(self) -> dolfinx.mesh.MeshTags | None:
        """The tags of its cells."""

    @property
    def facet_tags(self) -> dolfinx.mesh.MeshTags | None:
        """The tags of its facets."""


class NestedMeshes:
    """A coarse mesh and the fine mesh made by cutting each edge into equal parts. Collective.

    Args:
        coarse: A DOLFINx mesh of intervals, triangles, quadrilaterals, tetrahedra or hexahedra,
            or what `read_mesh` returns, whose tags are then taken along.
        refinement: The number of parts, from 2.
        cell_tags: Tags on the coarse cells, to name materials and regions by.
        facet_tags: Tags on the coarse facets, to name the Dirichlet boundary by.
        ghost_cells: Give each rank the fine cells of other ranks that share a facet with its own,
            as your own integrals over interior facets (`dS`) need under MPI.

    Attributes:
        coarse: The distributed coarse mesh.
        fine: The distributed fine mesh.
        refinement: As given.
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
        if isinstance(coarse, MeshWithTags):
            cell_tags = coarse.cell_tags if cell_tags is None else cell_tags
            facet_tags = coarse.facet_tags if facet_tags is None else facet_tags
            coarse = coarse.mesh
        _check_mesh(coarse)
        with collective(coarse.comm):
            self.refinement = integer("refinement", refinement, 2)
        given = {"cell_tags": type(cell_tags).__name__, "facet_tags": type(facet_tags).__name__}
        require_same(
            coarse.comm, refinement=self.refinement, ghost_cells=bool(ghost_cells), **given
        )
        dimension = coarse.topology.dim
        cells = coarse.topology.index_map(dimension).size_global * self.refinement**dimension
        remedy = f"Lower the refinement from {self.refinement}"
        require_memory(coarse.comm, 150 * dimension * cells, f"A mesh of {cells:,} cells", remedy)
        with explained_allocations():
            self._hierarchy = hierarchy = Hierarchy(coarse, self.refinement, bool(ghost_cells))
        if cell_tags is not None:
            hierarchy.cell_tags = gather_tags("cell_tags", cell_tags, 0, hierarchy)
        if facet_tags is not None:
            hierarchy.facet_tags = gather_tags("facet_tags", facet_tags, 1, hierarchy)
        self.coarse: dolfinx.mesh.Mesh = coarse
        self.fine: dolfinx.mesh.Mesh = hierarchy.fine_mesh

    @cached_property
    def fine_cell_tags(self) -> dolfinx.mesh.MeshTags | None:
        """The cell tags on the fine mesh, or None if none were given."""
        hierarchy = self._hierarchy
        if hierarchy.cell_tags is None:
            return None
        values = hierarchy.cell_tags[hierarchy.parents]
        return make_tags(self.fine, hierarchy.dimension, np.arange(len(values)), values)

    @cached_property
    def fine_facet_tags(self) -> dolfinx.mesh.MeshTags | None:
        """The facet tags on the fine mesh, or None if none were given. Collective at first."""
        tags = self._hierarchy.facet_tags
        return None if tags is None else fine_facet_tags(tags, self._hierarchy)

    def __repr__(self) -> str:
        cells, children = len(self._hierarchy.coarse.cells), len(self._hierarchy.lattice.cells)
        return (
            f"NestedMeshes({self.coarse.topology.cell_name()}: {cells:,} coarse cells, "
            f"refinement {self.refinement}, {cells * children:,} fine cells)"
        )


def hierarchy_of(meshes: object) -> Hierarchy:
    """Return the maps between the two meshes of an argument that must be `NestedMeshes`."""
    if not isinstance(meshes, NestedMeshes):
        raise TypeError(
            f"meshes must be NestedMeshes, not {type(meshes).__name__}. Wrap a coarse mesh: "
            "lodocp.NestedMeshes(mesh, refinement)."
        )
    return meshes._hierarchy


def _check_mesh(mesh: object) -> None:
    """Refuse what cannot be cut by a lattice."""
    if not isinstance(mesh, dolfinx.mesh.Mesh):
        raise TypeError(
            f"coarse must be a DOLFINx mesh, not {type(mesh).__name__}. Make one with "
            "dolfinx.mesh.create_unit_square, for example, or with lodocp.read_mesh."
        )
    if mesh.topology.cell_name() not in _CELL_TYPES:
        raise ValueError(
            f"coarse has cells of type {mesh.topology.cell_name()}. "
            f"Use one of: {', '.join(_CELL_TYPES)}."
        )
    if mesh.geometry.dim != mesh.topology.dim:
        raise ValueError(
            f"coarse has {mesh.topology.dim}D cells in {mesh.geometry.dim}D space. Surfaces and "
            f"curves are not supported; create a flat mesh with gdim={mesh.topology.dim}."
        )
