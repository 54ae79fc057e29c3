"""Where the state is prescribed."""

from dataclasses import dataclass

import numpy as np

from lodocp.arrays import Mask, Reals
from lodocp.data.agreement import require_same_facets
from lodocp.data.conditions import are_conditions, prescribed_by
from lodocp.data.data_types import Dirichlet, Selection
from lodocp.data.regions import call_marker, chosen_facets
from lodocp.errors import warn_inaccurate
from lodocp.meshes.geometry import format_point
from lodocp.meshes.hierarchy import Hierarchy
from lodocp.meshes.nested_hierarchy import NestedHierarchy
from lodocp.parallel import collective


@dataclass(frozen=True)
class StoredBoundary:
    """The attributes of a `Boundary`, as a saved space holds them; None for the facets' nodes."""

    facets: Mask
    nodes: Mask | None


class Boundary:
    """Which facets of the blocks, and which fine nodes, have their values prescribed. Collective.

    Args:
        dirichlet: What the user passed.
        hierarchy: The meshes.
        clamped: `(owned blocks, facets of a cell)`, further facets, whose values are controls.

    Attributes:
        facets: `(owned blocks, facets of a cell)`, the mask of the Dirichlet facets.
        nodes: `(local dofs,)`, the mask of the fixed nodes. A `DirichletBC` may fix some that lie
            on no such facet.
        values: `(local dofs,)`, the values of any `DirichletBC`s; otherwise None.
        is_empty: Whether no node is fixed, on any rank.
    """

    def __init__(
        self,
        dirichlet: Dirichlet | StoredBoundary | None,
        hierarchy: Hierarchy,
        clamped: Mask | None = None,
    ) -> None:
        self.values: Reals | None = None
        nodes = None
        if isinstance(dirichlet, StoredBoundary):
            self.facets = dirichlet.facets
            nodes = dirichlet.nodes
        elif are_conditions(dirichlet, hierarchy):
            self.facets, nodes, self.values = prescribed_by(dirichlet, hierarchy)
        else:
            self.facets = _dirichlet_facets(dirichlet, hierarchy)
        self.nodes = hierarchy.nodes_on(self.facets) if nodes is None else nodes
        if clamped is not None:
            self.facets = self.facets | clamped
            self.nodes = self.nodes | hierarchy.nodes_on(clamped)
        self.is_empty = not hierarchy.comm.allreduce(int(self.nodes.any()))


class CoarseBoundary:
    """The Dirichlet part on the whole coarse mesh, the same on every rank. Collective.

    Attributes:
        entities: `(entities,)`, the mask of the Dirichlet facets, edges and vertices.
        free_vertices: The other coarse vertices; each has one hat function.
        function_of: `(vertices,)`, a vertex's place among the free ones, or -1.
    """

    def __init__(self, boundary: Boundary, hierarchy: NestedHierarchy) -> None:
        coarse = hierarchy.coarse
        lattice = hierarchy.lattice
        facets = np.concatenate(hierarchy.comm.allgather(boundary.facets))
        self.entities = np.zeros(len(coarse.first_cell), dtype=bool)
        for marked, corners in zip(facets.T, lattice.facet_vertices, strict=True):
            closure = [np.isin(entity, corners).all() for entity in lattice.entities]
            self.entities[coarse.entities[np.ix_(marked, closure)]] = True
        fixed = self.entities[coarse.vertex_entities]
        self.free_vertices = np.flatnonzero(~fixed)
        self.function_of = np.where(fixed, -1, np.cumsum(~fixed) - 1)
        if fixed.all():
            raise ValueError(
                "The coarse mesh has no interior vertex, so the coarse space is empty. Use a finer "
                "one, or subdivide it first: read_mesh(path, comm, subdivide=2), or --subdivide 2 "
                "on the command line."
            )


def names_no_part(dirichlet: object) -> bool:
    """Return whether the argument says that there is no Dirichlet part: False, or no conditions."""
    return dirichlet is False or (isinstance(dirichlet, list | tuple) and not dirichlet)


def _dirichlet_facets(dirichlet: Dirichlet | None, hierarchy: Hierarchy) -> Mask:
    require_same_facets("dirichlet", dirichlet, hierarchy)
    if dirichlet is None or dirichlet is True:
        return hierarchy.on_boundary
    if names_no_part(dirichlet):
        return np.zeros_like(hierarchy.on_boundary)
    if callable(dirichlet):
        with collective(hierarchy.comm):
            marks = call_marker("dirichlet", dirichlet, hierarchy.points)
        return _marked_facets("dirichlet", marks, hierarchy) | _inner_facets(marks, hierarchy)
    remedy = "; to fix the state inside, pass a marker function of x or a DirichletBC"
    return chosen_facets("dirichlet", dirichlet, hierarchy, remedy)


def boundary_facets(name: str, selection: Selection, hierarchy: Hierarchy) -> Mask:
    """Return the `(owned blocks, facets)` of the boundary that a selection picks. Collective.

    Raises:
        ValueError: If it picks none.
    """
    require_same_facets(name, selection, hierarchy)
    if callable(selection):
        with collective(hierarchy.comm):
            marks = call_marker(name, selection, hierarchy.points)
        facets = _marked_facets(name, marks, hierarchy)
    else:
        facets = chosen_facets(name, selection, hierarchy)
    if not hierarchy.comm.allreduce(int(facets.any())):
        raise ValueError(
            f"{name} marks no boundary facet. A marker must hold at all nodes of a facet."
        )
    return facets


def _marked_facets(name: str, marks: Mask, hierarchy: Hierarchy) -> Mask:
    """Return the `(owned blocks, facets)` on the boundary whose nodes are all marked. Collective.

    Raises:
        ValueError: If a fine facet is marked, and those facets leave one of its nodes free.
    """
    lattice = hierarchy.lattice
    facets = hierarchy.facets_within(marks) & hierarchy.on_boundary
    fixed = hierarchy.nodes_on(facets)
    with collective(hierarchy.comm):
        for facet, outer in enumerate(hierarchy.on_boundary.T):
            cells, sides = lattice.along_facet(facet)
            corners = lattice.cells[cells[:, None], lattice.facet_vertices[sides]]
            nodes = hierarchy.nodes[outer][:, corners]
            is_cut = (marks[nodes].all(axis=2) & ~fixed[nodes].all(axis=2)).any(axis=1)
            for cut in nodes[is_cut]:
                point = hierarchy.points[: hierarchy.dimension, cut].mean(axis=(1, 2))
                raise ValueError(
                    f"{name} cuts the coarse facet at {format_point(point)}: it marks only a "
                    "part of it. Let the Dirichlet boundary end at coarse vertices (allow for "
                    "rounding, as in x[0] <= 0.5 + 1e-12), or move the vertices to where it ends."
                )
    return facets


def _inner_facets(marks: Mask, hierarchy: Hierarchy) -> Mask:
    """Return the `(owned blocks, facets)` inside the domain that a marker picks out. Collective.

    They count if the `(local dofs,)` marks off the boundary form whole facets, as a line does. A
    marker that covers a volume, such as x < 1/2, selects only from the boundary.
    """
    comm = hierarchy.comm
    none = np.zeros_like(hierarchy.on_boundary)
    inner = marks & ~hierarchy.nodes_on(hierarchy.on_boundary)
    if not comm.allreduce(int(inner.any())) or not comm.allreduce(int(not marks.all())):
        return none

    facets = hierarchy.facets_within(marks) & ~hierarchy.facets_within(~inner)
    stray = (inner & ~hierarchy.nodes_on(facets))[hierarchy.nodes]
    stray |= inner[hierarchy.nodes] & marks[hierarchy.nodes].all(axis=1, keepdims=True)
    example = hierarchy.points[: hierarchy.dimension, hierarchy.nodes[stray][:1]].T
    if not len(examples := np.concatenate(comm.allgather(example))):
        return facets
    remedy = "pass a DirichletBC"
    if isinstance(hierarchy, NestedHierarchy):
        remedy = "mark whole coarse facets and nothing between them"
    warn_inaccurate(
        f"dirichlet also marks points inside the domain, as at {format_point(examples[0])}, but "
        "the state is fixed only on the boundary facets that it marks. To fix it inside, "
        f"{remedy}; otherwise, mark only the boundary."
    )
    return none
