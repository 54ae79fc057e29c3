"""The box that stands for an Eclipse grid: straight rows and flat layers of the cells' sizes."""

import math
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from lodocp.arrays import Mask, Reals
from lodocp.io.fields.common import Shape
from lodocp.io.fields.deck import Record
from lodocp.io.fields.layers import Layers, flat_faces
from lodocp.io.fields.messages import remark
from lodocp.io.fields.notes import note
from lodocp.raster import Extent, Spacing

GEOMETRY = ("DX", "DY", "DZ", "DXV", "DYV", "DZV", "TOPS", "DEPTHZ", "COORD", "ZCORN")

# The last record and the values of each keyword; NaN for a cell that has none.
Arrays = dict[str, tuple[Record, Reals]]


class Box(NamedTuple):
    """Where a grid's cells lie.

    Attributes:
        extent: The box from the origin with the grid's lengths; None if some are not given.
        reversed_axes: The axes of `[k, j, i]` along which the coordinates fall.
        spacing: The widths along x, y and z, if some differ.
        layers: The true place of the cells, if the grid has all its lengths.
        is_exact: Whether the grid is itself a box.
        has_volume: `[k, j, i]`, the cells that have some thickness.
    """

    extent: Extent | None
    reversed_axes: tuple[int, ...] = ()
    spacing: Spacing | None = None
    layers: Layers | None = None
    is_exact: bool = True
    has_volume: Mask | np.bool_ = np.True_


def find_box(path: Path, arrays: Arrays, active: Mask) -> Box:
    """Return the box for the keywords of the geometry, and say how it differs from the grid.

    Args:
        path: The deck, for messages.
        arrays: The keywords of the geometry.
        active: `(nz, ny, nx)`, the cells whose sizes count.
    """
    for record, values in arrays.values():
        if np.isnan(values).all():
            raise record.refusal("is empty; remove it")
    steps, corner, is_straight = _rows(arrays, active)
    has_volume: Mask | np.bool_ = np.True_
    is_flat = True
    if (depths := _depths(arrays, active.shape)) is not None:
        tops, bottoms = depths
        rises = np.nansum(bottoms - tops) < 0  # The layers are listed from the lowest.
        if rises:
            tops, bottoms = bottoms[::-1], tops[::-1]
        order = slice(None, None, -1 if rises else 1)
        has_volume = (bottoms != tops)[order]
        tilts = _tilts(arrays, active.shape)[order]
        faces, is_flat = flat_faces(path, tops, bottoms, (active & has_volume)[order], tilts)
        thickness = _even(np.diff(faces))
        steps["Z"] = -thickness[::-1] if rises else thickness
    reversed_axes = tuple(at for at, axis in enumerate("ZYX") if np.any(steps.get(axis, 0) < 0))
    is_uneven = any(np.ptp(widths) for widths in steps.values())
    if len(steps) < 3:
        missing = ", ".join(f"D{axis}" for axis in "XYZ" if axis not in steps)
        if is_uneven:
            record = next(iter(arrays.values()))[0]
            raise record.refusal(f"belongs to an uneven grid that lacks {missing}; add that")
        if arrays:
            remark(path, f"{', '.join(arrays)} are not applied, since it lacks {missing}")
        return Box(None, reversed_axes, has_volume=has_volume)
    spans = np.array([math.fsum(steps[axis]) for axis in "XYZ"])
    corner = np.append(np.minimum(spans[:2], 0) + corner, faces[0])
    place = ", ".join(f"{value:.10g}" for value in corner)
    note(path, "origin", [f"x, y, depth = {place}"])
    # A deep reservoir is no surprise: no point lies both in the model and in its box.
    moved = abs(corner) > 1e-6 * abs(spans)
    if moved[:2].any() or (moved[2] and abs(corner[2]) < abs(spans[2])):
        remark(path, f"the grid's corner ({place}) is moved to the origin")
    rising = [w if w[0] > 0 else -w[::-1] for w in (steps[axis] for axis in "XYZ")]
    spacing = tuple(tuple(widths.tolist()) for widths in rising) if is_uneven else None
    extent = tuple((0.0, length) for length in abs(spans).tolist())
    mirrored = tuple(axis for axis in reversed_axes if axis > 0)
    planes = [np.append(0, np.cumsum(widths)) for widths in rising]
    layers = Layers(
        planes, corner[:2], np.flip(tops, mirrored), np.flip(bottoms, mirrored), is_flat
    )
    return Box(extent, reversed_axes, spacing, layers, is_flat and is_straight, has_volume)


def _even(widths: Reals, tolerance: float = 1e-3) -> Reals:
    """Return widths that differ only by the rounding in a file as equal ones."""
    if not 0 < np.ptp(widths) <= tolerance * abs(widths[0]):
        return widths
    return np.full(len(widths), math.fsum(widths) / len(widths))


def _rows(arrays: Arrays, active: Mask) -> tuple[dict[str, Reals], Reals, bool]:
    """Return the signed widths along X and Y, the first corner, and whether rows are straight."""
    if "COORD" in arrays:
        return _pillar_rows(*arrays["COORD"], active.shape)
    steps = {}
    is_straight = True
    for axis, name in ((2, "X"), (1, "Y")):
        if (cells := _widths(arrays, name, active.shape)) is None:
            continue
        others = tuple(a for a in range(3) if a != axis)
        counted = active | ~active.any(axis=others, keepdims=True)
        least = cells.min(axis=others, where=counted, initial=np.inf, keepdims=True)
        widths = least + (cells - least).mean(axis=others, where=counted, keepdims=True)
        record = (arrays.get(f"D{name}") or arrays[f"D{name}V"])[0]
        if not least.min() > 0:
            raise record.refusal("gives cells no positive width; correct it")
        if (change := abs(cells / widths - 1)[counted].max()) > 1e-3:
            cause = f"D{name} varies across the rows, by up to {change:.0%}; each row gets its mean"
            remark(record.path, cause, record.line)
            is_straight = False
        steps[name] = _even(widths.ravel())
    return steps, np.zeros(2), is_straight


def _widths(arrays: Arrays, name: str, shape: Shape) -> Reals | None:
    """Return `[k, j, i]` widths along an axis. A missing width is that of the cell above."""
    if f"D{name}" in arrays:
        record, values = arrays[f"D{name}"]
        if np.nanmin(values) == np.nanmax(values):
            return np.full(shape, np.nanmin(values))
        cells = values.reshape(shape).copy()
        for k in range(1, len(cells)):
            cells[k] = np.where(np.isnan(cells[k]), cells[k - 1], cells[k])
        if np.isnan(cells).any():
            raise record.refusal("leaves cells of the top layer without a width; give them one")
        return cells
    if f"D{name}V" not in arrays:
        return None
    record, values = arrays[f"D{name}V"]
    axis = "ZYX".index(name)
    if len(values) != shape[axis] and np.ptp(values):
        raise record.refusal(f"has {len(values)} values; give {shape[axis]}")
    along = np.resize(values, shape[axis]).reshape([-1 if a == axis else 1 for a in range(3)])
    return np.broadcast_to(along, shape)


def _sized(record: Record, values: Reals, shape: Shape) -> Reals:
    if values.size != math.prod(shape):
        raise record.refusal(f"has {values.size} values; give {math.prod(shape)}")
    return values.reshape(shape)


def _depths(arrays: Arrays, shape: Shape) -> tuple[Reals, Reals] | None:
    """Return the `[k, j, i]` depths of the middle of each cell's top and bottom."""
    nz, ny, nx = shape
    if "ZCORN" in arrays:
        ends = _sized(*arrays["ZCORN"], (nz, 2, ny, 2, nx, 2)).mean(axis=(3, 5))
        return ends[:, 0], ends[:, 1]
    if (thickness := _widths(arrays, "Z", shape)) is None:
        return None
    tops = np.full(shape, np.nan)
    if "TOPS" in arrays:
        tops[...] = arrays["TOPS"][1].reshape(shape)
        if np.isnan(tops[0]).any():
            tops[0] = np.nan_to_num(tops[0], nan=np.nanmin(tops))
    elif "DEPTHZ" in arrays:
        nodes = _sized(*arrays["DEPTHZ"], (ny + 1, nx + 1))
        tops[0] = (nodes[1:, 1:] + nodes[1:, :-1] + nodes[:-1, 1:] + nodes[:-1, :-1]) / 4
    else:
        tops[0] = 0
    for k in range(1, nz):  # A layer begins where the layer above ends, unless it begins lower.
        tops[k] = np.fmax(tops[k], tops[k - 1] + thickness[k - 1])
    return tops, tops + thickness


def _tilts(arrays: Arrays, shape: Shape) -> Reals:
    """Return how far the corners of each cell `[k, j, i]` lie above or below its faces' middles."""
    nz, ny, nx = shape
    if "ZCORN" in arrays:
        corners = _sized(*arrays["ZCORN"], (nz, 2, ny, 2, nx, 2))
        return abs(corners - corners.mean(axis=(3, 5), keepdims=True)).max(axis=(1, 3, 5))
    if "DEPTHZ" in arrays and "TOPS" not in arrays:
        corners = sliding_window_view(_sized(*arrays["DEPTHZ"], (ny + 1, nx + 1)), (2, 2))
        tilts = abs(corners - corners.mean(axis=(2, 3), keepdims=True)).max(axis=(2, 3))
        return np.broadcast_to(tilts, shape)
    return np.zeros(shape)


def _pillar_rows(
    record: Record, values: Reals, shape: Shape
) -> tuple[dict[str, Reals], Reals, bool]:
    """Return what `_rows` does for a corner-point grid, by the distances between its pillars."""
    pillars = _sized(record, values, (shape[1] + 1, shape[2] + 1, 2, 3))[..., :2]
    middles = pillars.mean(axis=2)
    steps = {}
    for coordinate, name in enumerate("XY"):
        edges = np.diff(middles, axis=1 - coordinate)
        lengths = np.linalg.norm(edges, axis=-1).mean(axis=coordinate)
        if not lengths.min() > 0:
            raise record.refusal("has rows of pillars that coincide; remove those cells")
        steps[name] = _even(math.copysign(1, edges[..., coordinate].sum()) * lengths, 1e-2)
    x, y = (middles[0, 0, a] + np.append(0, np.cumsum(steps[name])) for a, name in enumerate("XY"))
    straight = np.stack(np.meshgrid(x, y), axis=-1)[:, :, None]
    moved = np.linalg.norm(pillars - straight, axis=-1).max()
    is_straight = bool(moved <= 2e-2 * min(abs(widths).min() for widths in steps.values()))
    if not is_straight:
        cause = (
            "COORD is rotated, curved or slanted; the rows are laid straight along x and y with "
            f"their mean widths, which moves pillars by up to {moved:.3g}, and no points with them"
        )
        remark(record.path, cause, record.line)
    return steps, middles[0, 0], is_straight
