"""Markers, tags, names and indices, and the cells or the facets that they select."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import dolfinx
import numpy as np
from numpy.typing import NDArray

from lodocp.arrays import Indices, Mask, Reals
from lodocp.data.agreement import require_agreement
from lodocp.data.data_types import PointFunction, Selection, Tag
from lodocp.meshes.hierarchy import Hierarchy
from lodocp.meshes.tags import UNTAGGED, gather_tags, make_tags, require_whole, tags_belong_to
from lodocp.parallel import collective


@dataclass(frozen=True)
class Stored:
    """A mask or a field that is already in the internal layout, as a saved space holds it."""

    values: NDArray


def region_mask(
    name: str, region: Selection | Stored | None, hierarchy: Hierarchy, active: Mask | None
) -> Mask | None:
    """Return the mask of the owned, active fine cells in a region. Collective.

    Args:
        name: The argument's name, for messages.
        region: A marker of midpoints, tags or their names; None for the whole domain.
        hierarchy: The meshes.
        active: `(owned fine cells,)`, the mask of the domain; None for all.

    Returns:
        `(owned fine cells,)`, or None if the region is the whole domain.
    """
    comm = hierarchy.comm
    require_agreement(name, region, hierarchy)
    if region is None:
        return None
    if isinstance(region, Stored):
        mask = region.values
    elif callable(region):
        with collective(comm):
            mask = call_marker(name, region, hierarchy.midpoints())
    else:
        mask = tagged_cells(name, region, hierarchy)
    is_whole = mask if active is None else mask | ~active
    mask = mask if active is None else mask & active
    if not comm.allreduce(int(mask.any())):
        raise ValueError(
            f"{name} is empty: it holds the midpoint of no active fine cell. Widen it, or "
            f"{hierarchy.finer.lower()}."
        )
    return mask if comm.allreduce(int(not is_whole.all())) else None


def tagged_cells(name: str, region: Selection, hierarchy: Hierarchy) -> Mask:
    """Return the mask of the owned fine cells that some tags or their names select. Collective."""
    tags, wanted = _split_tags(name, region, hierarchy.dimension, hierarchy)
    if tags is None:
        values = hierarchy.inherit(_own_tags(name, "cell_tags", hierarchy.cell_tags))
    elif tags_belong_to(tags, hierarchy.fine_mesh) and tags.dim == hierarchy.dimension:
        values = np.full(hierarchy.children.size, UNTAGGED)
        with collective(hierarchy.comm):
            require_whole(name, tags.values)
        owned = tags.indices < len(values)
        values[tags.indices[owned]] = tags.values[owned]
    else:
        values = hierarchy.inherit(gather_tags(name, tags, 0, hierarchy))
    return _select_tags(name, values, wanted, hierarchy)


def names_facets(selection: object, hierarchy: Hierarchy) -> bool:
    """Return whether a selection says by itself that it is of facets. A bare tag does not."""
    if isinstance(selection, Stored):
        return selection.values.ndim > 1
    items = list(selection) if isinstance(selection, list | tuple | set) else [selection]
    dimension = hierarchy.dimension - 1
    if items and isinstance(items[0], dolfinx.mesh.MeshTags):
        return items[0].dim == dimension
    walls = [name for name, (at, _) in hierarchy.names.items() if at == dimension]
    return any(isinstance(item, str) and item in walls for item in items)


def chosen_facets(name: str, selection: Selection, hierarchy: Hierarchy, remedy: str = "") -> Mask:
    """Return the mask `(owned blocks, facets)` of some facets on the boundary. Collective.

    Args:
        name: The argument's name, for messages.
        selection: Tags, their names, MeshTags or an array of facet indices.
        hierarchy: The meshes.
        remedy: What the message adds if a facet lies inside the domain.
    """
    if _are_facet_indices(name, selection, hierarchy):
        selection = _tags_of_indices(name, np.asarray(selection), hierarchy)
    tags, wanted = _split_tags(name, selection, hierarchy.dimension - 1, hierarchy)
    if tags is not None:
        values = gather_tags(name, tags, 1, hierarchy)
    else:
        values = _own_tags(name, "facet_tags", hierarchy.facet_tags)
    marked = _select_tags(name, values, wanted, hierarchy)
    if hierarchy.comm.allreduce(int((marked & ~hierarchy.on_boundary).any())):
        raise ValueError(
            f"{name} tags facets inside the domain. Name only boundary facets{remedy}."
        )
    return marked


def _are_facet_indices(name: str, selection: object, hierarchy: Hierarchy) -> bool:
    """Return whether a selection is an array of facets, and not of tags. Collective.

    An array that could be either is tags on `NestedMeshes`, as it always was, and else refused.
    """
    if not isinstance(selection, np.ndarray) or selection.dtype.kind not in "iu":
        return False
    if hierarchy.facet_tags is None:
        return True
    present = present_tags(hierarchy.facet_tags, hierarchy)
    comm = hierarchy.comm
    mine = selection.ravel().tolist() if np.isin(selection, present).all() else []
    are_tags = all(theirs and theirs == mine for theirs in comm.allgather(mine))
    if hierarchy.given is not hierarchy.fine_mesh:
        return not are_tags and selection.dtype == np.int32  # As DOLFINx's own indices are.
    if are_tags:
        raise ValueError(
            f"{name} is the array {selection}, which could be facet indices or tags. Pass tags as "
            "a list, or the facets as MeshTags."
        )
    return True


def _tags_of_indices(name: str, facets: Indices, hierarchy: Hierarchy) -> dolfinx.mesh.MeshTags:
    mesh = hierarchy.given
    dimension = hierarchy.dimension - 1
    mesh.topology.create_entities(dimension)
    index_map = mesh.topology.index_map(dimension)
    count = index_map.size_local + index_map.num_ghosts
    facets = facets.ravel()
    with collective(hierarchy.comm):
        for index in facets[(facets < 0) | (facets >= count)]:
            raise ValueError(
                f"{name} has the facet index {index}, but this rank has {count} facets. Locate "
                "them on the mesh that was passed; for NestedMeshes, on the coarse one."
            )
    if not hierarchy.comm.allreduce(len(facets)):
        raise ValueError(f"{name} is an array of no facets. Check how they were located.")
    return make_tags(mesh, dimension, facets, np.ones(len(facets), np.int32))


def call_marker(name: str, marker: PointFunction, x: Reals) -> Mask:
    """Return the `(n,)` mask of the `(3, n)` points at which a marker holds."""
    marks = np.asarray(marker(x.copy()) if x.size else np.zeros(0, dtype=bool))
    if marks.dtype != bool or marks.shape != x.shape[1:]:
        raise ValueError(
            f"{name} returned {marks.dtype} of shape {marks.shape}. A marker must return one "
            f"bool for each of the {x.shape[1]} points."
        )
    return marks


def _split_tags(
    name: str, selection: Selection, dimension: int, hierarchy: Hierarchy
) -> tuple[dolfinx.mesh.MeshTags | None, list[int] | None]:
    """Return the MeshTags, if any, and the tag values, if any, that a selection names."""
    tags = None
    values = selection
    if isinstance(selection, dolfinx.mesh.MeshTags):
        return selection, None
    if (
        isinstance(selection, tuple)
        and selection
        and isinstance(selection[0], dolfinx.mesh.MeshTags)
    ):
        tags = selection[0]
        values = selection[1] if len(selection) == 2 else selection[1:]
    items: list[Any] = (
        list(values) if isinstance(values, list | tuple | set | np.ndarray) else [values]
    )
    with collective(hierarchy.comm):
        if not all(isinstance(v, Integral | str) and not isinstance(v, bool) for v in items):
            raise TypeError(
                f"{name} must be a marker function of x, a tag or its name, a list of those, "
                f"MeshTags or (MeshTags, tags), not {selection!r:.60}."
            )
        return tags, [int(_tag_of(name, item, dimension, hierarchy)) for item in items]


def _tag_of(name: str, tag: Tag, dimension: int, hierarchy: Hierarchy) -> int:
    """Return a tag as it is, or that of a named group of cells or facets."""
    if not isinstance(tag, str):
        return tag
    fitting = {text: own for text, (at, own) in hierarchy.names.items() if at == dimension}
    if tag in fitting:
        return fitting[tag]
    kind = "cells" if dimension == hierarchy.dimension else "facets"
    remedy = "Pass what read_mesh returns for a file with named groups, or use tags."
    raise ValueError(
        f"{name} names {tag!r}, but the mesh has no group of {kind} of that name. "
        + (f"Use one of: {', '.join(fitting)}." if fitting else remedy)
    )


def by_tag[T](
    name: str, table: Mapping[Tag, T], dimension: int, hierarchy: Hierarchy
) -> dict[int, T]:
    """Return a user's table of groups with tags in the place of their names.

    Args:
        name: The argument's name, for messages.
        table: By tag or by name.
        dimension: The dimension of the groups: of cells, or of facets.
        hierarchy: The meshes, which know the names.
    """
    result = {_tag_of(name, key, dimension, hierarchy): value for key, value in table.items()}
    if len(result) < len(table):
        raise ValueError(f"{name} has one group twice, by its tag and by its name. Keep one.")
    return result


def _own_tags(name: str, keyword: str, tags: Indices | None) -> Indices:
    """Return the tags that the meshes were given as `keyword`, which `name` needs."""
    if tags is None:
        raise ValueError(
            f"{name} names tags, but the meshes have no {keyword}. Pass "
            f"NestedMeshes(coarse, refinement, {keyword}=...), or what read_mesh returns."
        )
    return tags


def present_tags(values: Indices, hierarchy: Hierarchy) -> Indices:
    """Return the sorted tags that occur on any rank. Collective."""
    return np.unique(np.concatenate(hierarchy.comm.allgather(np.unique(values))))


def _select_tags(
    name: str, values: Indices, wanted: list[int] | None, hierarchy: Hierarchy
) -> Mask:
    """Return where `values` are among the wanted tags, or tagged at all if none is named."""
    known = [tag for tag in present_tags(values, hierarchy).tolist() if tag != UNTAGGED]
    if unknown := [int(tag) for tag in wanted or () if tag not in known]:
        raise ValueError(f"{name} names the tags {unknown}, but the mesh has only {known}.")
    return np.isin(values, known if wanted is None else wanted)
