"""Markers and tags, and the regions of observation and control that they select."""

from dataclasses import dataclass
from numbers import Integral

import dolfinx
import numpy as np
from numpy.typing import NDArray

from lodocp.arrays import Indices, Mask, Reals
from lodocp.meshes.hierarchy import Hierarchy
from lodocp.meshes.tags import UNTAGGED, gather_tags, require_whole, tags_belong_to
from lodocp.parallel import collective
from lodocp.problem.agreement import require_agreement
from lodocp.problem.data_types import PointFunction, Selection


@dataclass(frozen=True)
class Stored:
    """A mask or a field that is already in the internal layout, as a saved space holds it."""

    values: NDArray


def region_mask(
    name: str, region: Selection | Stored | None, hierarchy: Hierarchy, active: Mask | None
) -> Mask | None:
    """Return the mask of the active fine cells in a region; None if that is all. Collective."""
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
        mask = _tagged_cells(name, region, hierarchy)
    is_whole = mask if active is None else mask | ~active
    mask = mask if active is None else mask & active
    if not comm.allreduce(int(mask.any())):
        raise ValueError(
            f"{name} is empty: it holds the midpoint of no active fine cell. Widen it, or raise "
            "the refinement."
        )
    return mask if comm.allreduce(int(not is_whole.all())) else None


def _tagged_cells(name: str, region: Selection, hierarchy: Hierarchy) -> Mask:
    tags, wanted = split_tags(name, region, hierarchy)
    if tags is None:
        values = hierarchy.inherit(own_tags(name, "cell_tags", hierarchy.cell_tags))
    elif tags_belong_to(tags, hierarchy.fine_mesh) and tags.dim == hierarchy.dimension:
        values = np.full(hierarchy.children.size, UNTAGGED)
        with collective(hierarchy.comm):
            require_whole(name, tags.values)
        owned = tags.indices < len(values)
        values[tags.indices[owned]] = tags.values[owned]
    else:
        values = hierarchy.inherit(gather_tags(name, tags, 0, hierarchy))
    present = np.unique(np.concatenate(hierarchy.comm.allgather(np.unique(values))))
    return select_tags(name, values, wanted, present)


def call_marker(name: str, marker: PointFunction, x: Reals) -> Mask:
    """Return the `(n,)` mask of the `(3, n)` points at which a marker holds."""
    marks = np.asarray(marker(x.copy()) if x.size else np.zeros(0, dtype=bool))
    if marks.dtype != bool or marks.shape != x.shape[1:]:
        raise ValueError(
            f"{name} returned {marks.dtype} of shape {marks.shape}. A marker must return one "
            f"bool for each of the {x.shape[1]} points."
        )
    return marks


def split_tags(
    name: str, selection: Selection, hierarchy: Hierarchy
) -> tuple[dolfinx.mesh.MeshTags | None, list[int] | None]:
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
    items = list(values) if isinstance(values, list | tuple | set | np.ndarray) else [values]
    whole = [int(v) for v in items if isinstance(v, Integral) and not isinstance(v, bool)]
    with collective(hierarchy.comm):
        if len(whole) < len(items):
            raise TypeError(
                f"{name} must be a marker function of x, a tag, a list of tags, MeshTags or "
                f"(MeshTags, tags), not {selection!r:.60}."
            )
    return tags, whole


def own_tags(name: str, keyword: str, tags: Indices | None) -> Indices:
    """Return the tags that the meshes were given as `keyword`, which `name` needs."""
    if tags is None:
        raise ValueError(
            f"{name} names tags, but the meshes have no {keyword}. Pass "
            f"NestedMeshes(coarse, refinement, {keyword}=...), or what read_mesh returns."
        )
    return tags


def select_tags(name: str, values: Indices, wanted: list[int] | None, present: Indices) -> Mask:
    """Return where `values` are among the wanted tags, or tagged at all if none is named."""
    known = present[present != UNTAGGED].tolist()
    if unknown := [int(tag) for tag in wanted or () if tag not in known]:
        raise ValueError(f"{name} names the tags {unknown}, but the mesh has only {known}.")
    return np.isin(values, known if wanted is None else wanted)
