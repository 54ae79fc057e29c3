"""The Dirichlet boundary, and the regions where the state is observed and the control acts."""

from numbers import Integral
from typing import Any

import dolfinx
import numpy as np
import scipy.sparse.csgraph

from lodocp.meshes.coarse import format_point
from lodocp.meshes.hierarchy import Hierarchy
from lodocp.meshes.tags import UNTAGGED, gather_tags, tags_belong_to
from lodocp.parallel import collective


class StoredMask:
    """A mask that is already in the internal layout, as a saved space holds it."""

    def __init__(self, mask: np.ndarray) -> None:
        self.mask = mask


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

    def __init__(self, dirichlet: Any, hierarchy: Hierarchy) -> None:
        coarse, lattice = hierarchy.coarse, hierarchy.lattice
        self.facets = _dirichlet_facets(dirichlet, hierarchy)
        self.entities = np.zeros(len(coarse.first_cell), dtype=bool)
        for marked, corners in zip(self.facets.T, lattice.facet_vertices, strict=True):
            closure = [np.isin(entity, corners).all() for entity in lattice.entities]
            self.entities[coarse.entities[np.ix_(marked, closure)]] = True
        fixed = self.entities[coarse.vertex_entities]
        self.free_vertices = np.flatnonzero(~fixed)
        self.function_of = np.where(fixed, -1, np.cumsum(~fixed) - 1)
        self.nodes = np.zeros(hierarchy.halo.size, dtype=bool)
        self.nodes[hierarchy.nodes] = self.entities[coarse.entities[coarse.owned]][
            :, lattice.entity_of
        ]
        _check_anchored(fixed, hierarchy)
        if fixed.all():
            raise ValueError(
                "The coarse mesh has no interior vertex, so the coarse space is empty. Use a finer "
                "one, or subdivide it first: read_mesh(path, comm, subdivide=2), or --subdivide 2 "
                "on the command line."
            )


def _check_anchored(fixed: np.ndarray, hierarchy: Hierarchy) -> None:
    """Refuse a domain, or a piece of one, on which the state is fixed only up to a constant."""
    cells, points = hierarchy.coarse.cells, hierarchy.coarse.points
    links = (cells[:, 0].repeat(cells.shape[1]), cells.ravel())
    graph = scipy.sparse.coo_array((np.ones(cells.size), links), shape=(len(points),) * 2)
    piece = scipy.sparse.csgraph.connected_components(graph, directed=False)[1]
    adrift = ~np.isin(piece, piece[fixed])
    if adrift.any():
        where = f" of the piece at {format_point(points[adrift][0])}" if fixed.any() else ""
        raise ValueError(
            f"dirichlet marks no boundary facet{where}, so the state is not determined. Mark at "
            "least one whole coarse facet; a marker must hold at all of its nodes."
        )


def _dirichlet_facets(dirichlet: Any, hierarchy: Hierarchy) -> np.ndarray:
    on_boundary = hierarchy.coarse.on_boundary
    if dirichlet is None:
        return on_boundary
    if isinstance(dirichlet, StoredMask):
        return dirichlet.mask
    if callable(dirichlet):
        with collective(hierarchy.comm):
            mine = _marked_facets(dirichlet, hierarchy)
        return np.concatenate(hierarchy.comm.allgather(mine))
    tags, wanted = _split("dirichlet", dirichlet, hierarchy)
    if tags is not None:
        values = gather_tags("dirichlet", tags, 1, hierarchy)
    else:
        values = _own_tags("dirichlet", "facet_tags", hierarchy.facet_tags)
    marked = _select("dirichlet", values, wanted, np.unique(values))
    if (marked & ~on_boundary).any():
        raise ValueError(
            "dirichlet tags facets inside the domain. Name only tags of boundary facets."
        )
    return marked


def _marked_facets(marker: Any, hierarchy: Hierarchy) -> np.ndarray:
    """Return the mask `(owned cells, facets of a cell)` of the facets that a marker holds on."""
    lattice, on_boundary = hierarchy.lattice, hierarchy.coarse.on_boundary[hierarchy.coarse.owned]
    marks = _call_marker("dirichlet", marker, hierarchy.points)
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


def region_mask(name: str, region: Any, hierarchy: Hierarchy) -> np.ndarray | None:
    """Return the mask of the local fine cells in a region; None if it is everything. Collective."""
    comm = hierarchy.comm
    if region is None:
        return None
    if isinstance(region, StoredMask):
        mask = region.mask
    elif callable(region):
        with collective(comm):
            mask = _call_marker(name, region, hierarchy.midpoints())
    else:
        mask = _tagged_cells(name, region, hierarchy)
    if not comm.allreduce(int(mask.any())):
        raise ValueError(
            f"{name} is empty: it holds the midpoint of no fine cell. Widen it, or raise the "
            "refinement."
        )
    return mask if comm.allreduce(int(not mask.all())) else None


def _tagged_cells(name: str, region: Any, hierarchy: Hierarchy) -> np.ndarray:
    tags, wanted = _split(name, region, hierarchy)
    if tags is None:
        values = hierarchy.inherit(_own_tags(name, "cell_tags", hierarchy.cell_tags))
    elif tags_belong_to(tags, hierarchy.fine_mesh) and tags.dim == hierarchy.dimension:
        values = np.full(hierarchy.children.size, UNTAGGED)
        values[tags.indices] = tags.values
    else:
        values = hierarchy.inherit(gather_tags(name, tags, 0, hierarchy))
    present = np.unique(np.concatenate(hierarchy.comm.allgather(np.unique(values))))
    return _select(name, values, wanted, present)


def _call_marker(name: str, marker: Any, x: np.ndarray) -> np.ndarray:
    marks = np.asarray(marker(x.copy()) if x.size else np.zeros(0, dtype=bool))
    if marks.dtype != bool or marks.shape != x.shape[1:]:
        raise ValueError(
            f"{name} returned {marks.dtype} of shape {marks.shape}. A marker must return one "
            f"bool for each of the {x.shape[1]} points."
        )
    return marks


def _split(name: str, selection: Any, hierarchy: Hierarchy) -> tuple[Any, list[int] | None]:
    """Return the MeshTags, if any, and the tag values, if any, that a selection names."""
    tags, values = None, selection
    if isinstance(selection, dolfinx.mesh.MeshTags):
        return selection, None
    if (
        isinstance(selection, tuple)
        and selection
        and isinstance(selection[0], dolfinx.mesh.MeshTags)
    ):
        tags, values = selection[0], selection[1] if len(selection) == 2 else selection[1:]
    values = list(values) if isinstance(values, list | tuple | set | np.ndarray) else [values]
    with collective(hierarchy.comm):
        if not all(isinstance(v, Integral) and not isinstance(v, bool) for v in values):
            raise TypeError(
                f"{name} must be a marker function of x, a tag, a list of tags, MeshTags or "
                f"(MeshTags, tags), not {selection!r:.60}."
            )
    return tags, values


def _own_tags(name: str, keyword: str, tags: np.ndarray | None) -> np.ndarray:
    if tags is None:
        raise ValueError(
            f"{name} names tags, but the meshes have no {keyword}. Pass "
            f"NestedMeshes(coarse, refinement, {keyword}=...), or what read_mesh returns."
        )
    return tags


def _select(
    name: str, values: np.ndarray, wanted: list[int] | None, present: np.ndarray
) -> np.ndarray:
    known = present[present != UNTAGGED].tolist()
    if unknown := [int(tag) for tag in wanted or () if tag not in known]:
        raise ValueError(f"{name} names the tags {unknown}, but the mesh has only {known}.")
    return np.isin(values, known if wanted is None else wanted)
