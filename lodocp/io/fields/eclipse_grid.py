"""The geometry of an Eclipse grid, provided that its cells fill a box in flat layers."""

import math
from typing import NamedTuple

import numpy as np

from lodocp.arrays import Indices, Reals
from lodocp.io.fields.common import Shape, remark
from lodocp.io.fields.deck import Record
from lodocp.raster import Extent, Spacing

GEOMETRY = ("DX", "DY", "DZ", "DXV", "DYV", "DZV", "TOPS", "COORD", "ZCORN")

_NO_BOX = "does not describe a box of flat layers and straight rows; resample the field"


class Box(NamedTuple):
    """Where a grid's cells lie.

    Attributes:
        extent: The box from the origin with the grid's lengths; None if some are not given.
        reversed_axes: The axes of `[k, j, i]` along which the coordinates fall.
        spacing: The widths along x, y and z, if some differ.
    """

    extent: Extent | None
    reversed_axes: tuple[int, ...] = ()
    spacing: Spacing | None = None


def find_box(arrays: dict[str, tuple[Record, Reals]], shape: Shape) -> Box:
    """Return the box that the keywords of the geometry describe, and say if that moves the grid.

    Args:
        arrays: The last record and the values of each keyword; NaN for a cell that has none.
        shape: `(nz, ny, nx)`.

    Raises:
        ValueError: If the layers are tilted, faulted or of varying thickness.
    """
    nz, ny, nx = shape
    steps, firsts = {}, dict.fromkeys("XYZ", 0.0)  # The signed width of each cell along an axis.
    for key, (record, values) in arrays.items():
        if np.isnan(values).all():
            raise record.refusal("is empty; remove it")
        if key == "COORD":
            steps["X"], steps["Y"] = _pillar_steps(record, values, nx, ny)
            firsts["X"], firsts["Y"] = values[:2]
        elif key == "ZCORN":
            if values.size != 8 * nx * ny * nz:
                raise record.refusal(_NO_BOX)
            levels = (np.arange(2 * nz)[:, None] + 1) // 2
            steps["Z"] = _steps(record, values.reshape(2 * nz, -1), levels)
            firsts["Z"] = values[0]
        elif key == "TOPS":
            tops = values[~np.isnan(values)][: nx * ny]
            if np.ptp(tops) > 1e-6 * abs(tops[0]):
                raise record.refusal(_NO_BOX)
            firsts["Z"] = tops[0]
        else:
            steps[key[1]] = _widths(record, key, values, shape)
    reversed_axes = tuple(at for at, axis in enumerate("ZYX") if np.any(steps.get(axis, 0) < 0))
    is_uneven = any(np.ptp(widths) for widths in steps.values())
    if len(steps) < 3:
        if is_uneven:
            missing = ", ".join(f"D{axis}" for axis in "XYZ" if axis not in steps)
            raise record.refusal(f"belongs to an uneven grid that lacks {missing}; add that")
        return Box(None, reversed_axes)
    spans = np.array([math.fsum(steps[axis]) for axis in "XYZ"])
    corner = np.minimum(spans, 0) + list(firsts.values())
    # A deep reservoir is no surprise: a well given by its depth is refused as outside.
    moved = abs(corner) > 1e-6 * abs(spans)
    if moved[:2].any() or (moved[2] and abs(corner[2]) < abs(spans[2])):
        place = ", ".join(f"{value:.10g}" for value in corner)
        cause = f"the grid's corner ({place}) is moved to the origin; subtract it from any points"
        remark(record.path, cause)
    rising = [w if w[0] > 0 else -w[::-1] for w in (steps[axis] for axis in "XYZ")]
    spacing = tuple(tuple(widths.tolist()) for widths in rising) if is_uneven else None
    return Box(tuple((0.0, length) for length in abs(spans).tolist()), reversed_axes, spacing)


def _widths(record: Record, key: str, values: Reals, shape: Shape) -> Reals:
    """Return the width of each cell along the axis of a keyword such as DX or DXV."""
    axis = "ZYX".index(key[1])
    known = values[~np.isnan(values)]
    if known.min() <= 0:
        raise record.refusal(_NO_BOX)
    if np.ptp(known) <= 1e-3 * known[0]:
        return np.full(shape[axis], known[0])
    if key.endswith("V"):
        if len(values) != shape[axis]:
            raise record.refusal(f"has {len(values)} values; give {shape[axis]}")
        return values
    slabs = np.moveaxis(values.reshape(shape), axis, 0).reshape(shape[axis], -1)
    widths = np.fmax.reduce(slabs, axis=1)
    if not (widths - np.fmin.reduce(slabs, axis=1) <= 1e-3 * widths).all():
        raise record.refusal(_NO_BOX)
    return widths


def _pillar_steps(record: Record, values: Reals, nx: int, ny: int) -> tuple[Reals, Reals]:
    if values.size != 6 * (nx + 1) * (ny + 1):
        raise record.refusal(_NO_BOX)
    pillars = values.reshape(ny + 1, nx + 1, 2, 3)
    return (
        _steps(record, pillars[..., 0], np.arange(nx + 1)[:, None]),
        _steps(record, pillars[..., 1], np.arange(ny + 1)[:, None, None]),
    )


def _steps(record: Record, coordinates: Reals, levels: Indices) -> Reals:
    """Return the signed gaps between planes, where each coordinate lies on that of its level."""
    offsets = coordinates - coordinates.flat[0]
    count = levels.max()
    step = offsets.flat[-1] / count
    if step != 0 and np.abs(offsets - step * levels).max() <= 1e-2 * abs(step):
        return np.full(count, step)
    planes = np.empty(count + 1)
    planes[np.broadcast_to(levels, offsets.shape)] = offsets
    gaps = np.diff(planes)
    if not (gaps * step > 0).all() or abs(offsets - planes[levels]).max() > 1e-2 * abs(gaps).min():
        raise record.refusal(_NO_BOX)
    return gaps
