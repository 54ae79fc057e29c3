"""The load of a well's screen: a segment, cut by the cells that it passes."""

import numpy as np
import scipy.linalg

from lodocp.arrays import Indices, Reals
from lodocp.data.points import SLACK, checked_points, hats_at
from lodocp.data.shapes.kinds import Screen
from lodocp.data.shapes.loads import Load, Setting
from lodocp.errors import warn_user
from lodocp.meshes.geometry import format_point
from lodocp.meshes.hierarchy import Hierarchy
from lodocp.parallel import collective, require_same

# A screen draws a warning if more than this share of it is in no active cell.
_OUTSIDE = 0.01
# The Gauss rule of two points on (0, 1), which is exact for a hat along a line.
_GAUSS = 0.5 + np.array([-1, 1]) / np.sqrt(12)


def screen_load(label: str, screen: Screen, setting: Setting) -> Load:
    """Return a total load of 1, shared by coefficient times length. Collective.

    Where the segment runs between cells, each of them counts with an equal share of the length.
    """
    hierarchy = setting.hierarchy
    top, bottom = _checked_ends(label, screen, hierarchy)
    cells, spans = _cut(top, bottom, setting)
    lengths, covered = _shared_lengths(spans, hierarchy)
    where = f"{label}, the screen from {format_point(top)} to {format_point(bottom)},"
    if not covered:
        raise ValueError(f"{where} is outside the domain. Check its units and its axes.")
    if covered < 1 - _OUTSIDE:
        warn_user(
            f"{where} has {1 - covered:.0%} of its length outside the domain or in inactive cells. "
            "The rest takes the whole rate."
        )

    corners = hierarchy.points[: len(top)].T[hierarchy.cell_dofs[cells]] - top
    moments = np.zeros(corners.shape[:2])
    for point in _GAUSS:
        places = (spans[:, :1] + point * np.diff(spans)) * (bottom - top)
        hats = np.maximum(hats_at(places, corners, hierarchy.fine_mesh.basix_cell()), 0)
        hats[hats < 1e-12] = 0
        moments += hats / hats.sum(axis=1, keepdims=True)
    weights = lengths * _across(setting.samples.values[cells].mean(axis=1), bottom - top)
    return setting.normalised(Load(cells, weights[:, None] * moments))


def _checked_ends(label: str, screen: Screen, hierarchy: Hierarchy) -> Reals:
    """Return the `(2, dimension)` ends, which must differ and lie in the box of the domain."""
    dimension = hierarchy.dimension
    with collective(hierarchy.comm):
        named = {f"The top of {label}": screen.top, f"The bottom of {label}": screen.bottom}
        ends = np.vstack([checked_points(name, end, dimension) for name, end in named.items()])
        if len(ends) != 2:
            raise ValueError(f"{label} needs one point for its top, and one for its bottom.")
    require_same(hierarchy.comm, **{label: ends.tolist()})
    if (ends[0] == ends[1]).all():
        raise ValueError(f"{label} has no length: its two ends are one point. Pass that point.")
    low, high = hierarchy.frame.T
    slack = SLACK * (high - low) + 4 * hierarchy.resolution
    for end in ends[((ends < low - slack) | (ends > high + slack)).any(axis=1)]:
        raise ValueError(
            f"{label} ends at {format_point(end)}, which is outside the domain from "
            f"{format_point(low)} to {format_point(high)}. Check its units and its axes, or "
            "shorten the screen."
        )
    return ends


def _cut(top: Reals, bottom: Reals, setting: Setting) -> tuple[Indices, Reals]:
    """Return the owned active cells on the segment, and the `(cells, 2)` part of (0, 1) in each."""
    hierarchy = setting.hierarchy
    rounding = 4 * hierarchy.resolution
    cells = np.arange(hierarchy.children.size)
    for (low, high), ends in zip(setting.cell_boxes, np.transpose([top, bottom]), strict=True):
        slack = SLACK * (high[cells] - low[cells]) + rounding
        cells = cells[(low[cells] <= ends.max() + slack) & (ends.min() - slack <= high[cells])]
    if setting.samples.active is not None:
        cells = cells[setting.samples.active[cells]]

    corners = hierarchy.points[: len(top)].T[hierarchy.cell_dofs[cells]] - top
    first = np.zeros(len(cells))
    last = np.ones(len(cells))
    for vertices in hierarchy.lattice.facet_vertices:
        middle = corners[:, vertices].mean(axis=1)
        normal = _normals(corners[:, vertices])
        depth = (normal * (middle - corners.mean(axis=1))).sum(axis=1)
        normal *= np.sign(depth)[:, None]
        slack = SLACK * abs(depth) + rounding
        # The segment is inside this facet where t * rate <= room.
        room = (normal * middle).sum(axis=1)
        rate = normal @ (bottom - top)
        is_parallel = abs(rate) <= slack
        crossing = room / np.where(is_parallel, 1, rate)
        first = np.where(~is_parallel & (rate < 0), np.maximum(first, crossing), first)
        last = np.where(~is_parallel & (rate > 0), np.minimum(last, crossing), last)
        last[is_parallel & (room < -slack)] = -1

    # A cell that is only touched must not count, since its coefficient may be far the largest.
    length = np.linalg.norm(bottom - top)
    extents = np.minimum(np.ptp(corners @ (bottom - top), axis=1) / length, length)
    is_cut = (last - first) * length > SLACK * extents + rounding
    return cells[is_cut], np.column_stack([first, last])[is_cut]


def _normals(facets: Reals) -> Reals:
    """Return a unit normal of each of some `(n, corners, dimension)` facets."""
    dimension = facets.shape[2]
    if dimension == 1:
        return np.ones((len(facets), 1))
    if dimension == 2:
        normals = (facets[:, 1] - facets[:, 0])[:, ::-1] * [1, -1]
    else:  # For a quadrilateral these are its two diagonals.
        normals = np.cross(facets[:, -1] - facets[:, 0], facets[:, 2] - facets[:, 1])
    return normals / np.linalg.norm(normals, axis=1, keepdims=True)


def _shared_lengths(spans: Reals, hierarchy: Hierarchy) -> tuple[Reals, float]:
    """Return each cell's share of (0, 1), and how much of it the cells of all ranks cover."""
    everyone = np.concatenate(hierarchy.comm.allgather(spans))
    ends = np.unique(np.append(everyone, 0.0))
    opened, closed = (np.sort(side).searchsorted(ends[:-1], "right") for side in everyone.T)
    counts = opened - closed
    shares = np.append(0, (np.diff(ends) / np.maximum(counts, 1)).cumsum())
    lengths = np.diff(shares[ends.searchsorted(spans)])[:, 0]
    return lengths, float(np.diff(ends)[counts > 0].sum())


def _across(values: Reals, direction: Reals) -> Reals:
    """Return the geometric mean across a direction of `(cells,)` scalars, diagonals or tensors."""
    dimension = len(direction)
    if values.ndim == 1 or dimension == 1:
        return values.reshape(len(values))
    tensors = values if values.ndim == 3 else values[:, :, None] * np.eye(dimension)
    plane = scipy.linalg.null_space(direction[None])
    return np.linalg.det(plane.T @ tensors @ plane) ** (1 / (dimension - 1))
