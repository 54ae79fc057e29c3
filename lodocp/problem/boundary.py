"""Where the state is prescribed: the Dirichlet facets of the coarse mesh."""

import numpy as np

from lodocp.arrays import Mask
from lodocp.errors import warn_inaccurate
from lodocp.meshes.coarse import format_point
from lodocp.meshes.hierarchy import Hierarchy
from lodocp.meshes.tags import gather_tags
from lodocp.parallel import collective
from lodocp.problem.agreement import require_agreement
from lodocp.problem.data_types import Selection
from lodocp.problem.regions import Stored, call_marker, own_tags, select_tags, split_tags


class Boundary:
    """Which coarse facets, and hence which entities and nodes, have their values prescribed.

    Collective.

    Attributes:
        facets: `(cells, facets of a cell)`, the mask of the Dirichlet facets.
        entities: `(entities,)`, the mask of those facets with their edges and vertices.
        free_vertices: The other coarse vertices; each has one basis function.
        function_of: `(vertices,)`, a vertex's place among the free ones, or -1.
        nodes: `(local dofs,)`, the mask of the fixed fine nodes.
    """

    def __init__(self, dirichlet: Selection | Stored | None, hierarchy: Hierarchy) -> None:
        coarse = hierarchy.coarse
        require_agreement("dirichlet", dirichlet, hierarchy)
        self.facets = _dirichlet_facets(dirichlet, hierarchy)
        self.entities = _closure(self.facets, hierarchy)
        fixed = self.entities[coarse.vertex_entities]
        self.free_vertices = np.flatnonzero(~fixed)
        self.function_of = np.where(fixed, -1, np.cumsum(~fixed) - 1)
        self.nodes = np.zeros(hierarchy.halo.size, dtype=bool)
        self.nodes[hierarchy.nodes] = _nodes_in(self.entities, hierarchy)
        hierarchy.completed(self.nodes)
        if fixed.all():
            raise ValueError(
                "The coarse mesh has no interior vertex, so the coarse space is empty. Use a finer "
                "one, or subdivide it first: read_mesh(path, comm, subdivide=2), or --subdivide 2 "
                "on the command line."
            )


def _closure(facets: Mask, hierarchy: Hierarchy) -> Mask:
    """Return the `(entities,)` mask of some `(cells, facets)`, with their edges and vertices."""
    coarse, lattice = hierarchy.coarse, hierarchy.lattice
    entities = np.zeros(len(coarse.first_cell), dtype=bool)
    for marked, corners in zip(facets.T, lattice.facet_vertices, strict=True):
        closure = [np.isin(entity, corners).all() for entity in lattice.entities]
        entities[coarse.entities[np.ix_(marked, closure)]] = True
    return entities


def _nodes_in(entities: Mask, hierarchy: Hierarchy) -> Mask:
    """Return the `(owned cells, lattice nodes)` mask of the nodes inside some entities."""
    coarse = hierarchy.coarse
    return entities[coarse.entities[coarse.owned]][:, hierarchy.lattice.entity_of]


def _dirichlet_facets(dirichlet: Selection | Stored | None, hierarchy: Hierarchy) -> Mask:
    on_boundary = hierarchy.coarse.on_boundary
    if dirichlet is None or dirichlet is True:
        return on_boundary
    if dirichlet is False:
        return np.zeros_like(on_boundary)
    if isinstance(dirichlet, Stored):
        return dirichlet.values
    if callable(dirichlet):
        with collective(hierarchy.comm):
            marks = call_marker("dirichlet", dirichlet, hierarchy.points)
            mine = _marked_facets(marks, hierarchy)
        return np.concatenate(hierarchy.comm.allgather(mine)) | _inner_facets(marks, hierarchy)
    remedy = "; to fix the state inside, pass a marker function of x"
    return tagged_facets("dirichlet", dirichlet, hierarchy, remedy)


def tagged_facets(name: str, selection: Selection, hierarchy: Hierarchy, remedy: str = "") -> Mask:
    """Return the `(cells, facets of a cell)` boundary facets that tags select. Collective."""
    tags, wanted = split_tags(name, selection, hierarchy)
    if tags is not None:
        values = gather_tags(name, tags, 1, hierarchy)
    else:
        values = own_tags(name, "facet_tags", hierarchy.facet_tags)
    marked = select_tags(name, values, wanted, np.unique(values))
    if (marked & ~hierarchy.coarse.on_boundary).any():
        raise ValueError(
            f"{name} tags facets inside the domain. Name only tags of boundary facets{remedy}."
        )
    return marked


def _marked_facets(marks: Mask, hierarchy: Hierarchy) -> Mask:
    """Return the `(owned cells, facets of a cell)` boundary facets whose nodes are all marked."""
    lattice, on_boundary = hierarchy.lattice, hierarchy.coarse.on_boundary[hierarchy.coarse.owned]
    result = np.zeros_like(on_boundary)
    for facet, outer in enumerate(on_boundary.T):
        cells, sides = lattice.along_facet(facet)
        corners = lattice.cells[cells[:, None], lattice.facet_vertices[sides]]
        nodes = hierarchy.nodes[outer][:, corners]
        fine_facets = marks[nodes].all(axis=2)
        result[outer, facet] = fine_facets.all(axis=1)
        cut = fine_facets.any(axis=1) & ~fine_facets.all(axis=1)
        if cut.any():
            point = hierarchy.points[: hierarchy.dimension, nodes[cut][0]].mean(axis=(1, 2))
            raise ValueError(
                f"dirichlet cuts the coarse facet at {format_point(point)}: it marks only a part "
                "of it. Let the Dirichlet boundary end at coarse vertices (allow for rounding, as "
                "in x[0] <= 0.5 + 1e-12), or move the vertices to where it ends."
            )
    return result


def _inner_facets(marks: Mask, hierarchy: Hierarchy) -> Mask:
    """Return the `(cells, facets of a cell)` interior facets that a marker picks out. Collective.

    They count if the `(local dofs,)` marks off the boundary form whole coarse facets, as a line
    does. A marker that covers a volume, such as x < 1/2, selects only from the boundary.
    """
    comm, coarse, lattice = hierarchy.comm, hierarchy.coarse, hierarchy.lattice
    marked, none = marks[hierarchy.nodes], np.zeros_like(coarse.on_boundary)
    inner = marked & ~_nodes_in(_closure(coarse.on_boundary, hierarchy), hierarchy)
    if not comm.allreduce(int(inner.any())) or not comm.allreduce(int(not marked.all())):
        return none
    sides = map(lattice.on_facet, range(len(lattice.facets)))
    mine = np.column_stack([marked[:, on].all(axis=1) & inner[:, on].any(axis=1) for on in sides])
    facets = np.concatenate(comm.allgather(mine))
    stray = inner & ~_nodes_in(_closure(facets, hierarchy), hierarchy)
    stray |= inner & marked.all(axis=1, keepdims=True)
    example = hierarchy.points[: hierarchy.dimension, hierarchy.nodes[stray][:1]].T
    if not len(examples := np.concatenate(comm.allgather(example))):
        return facets
    warn_inaccurate(
        f"dirichlet also marks points inside the domain, as at {format_point(examples[0])}, but "
        "the state is fixed only on the boundary facets that it marks. To fix it inside, mark "
        "whole coarse facets and nothing between them; otherwise, mark only the boundary."
    )
    return none
