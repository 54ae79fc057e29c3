"""The size of an Eclipse grid, provided that it is a box of equal cells."""

from typing import NamedTuple

import numpy as np

from lodocp.arrays import Indices, Reals
from lodocp.io.fields.common import Shape, remark
from lodocp.io.fields.deck import Record
from lodocp.raster import Extent

GEOMETRY = ("DX", "DY", "DZ", "DXV", "DYV", "DZV", "TOPS", "COORD", "ZCORN")

_UNEVEN = "does not describe a box of equal cells; resample the field"


class Box(NamedTuple):
    """Where a grid's cells lie.

    Attributes:
        extent: The box from the origin with the grid's lengths; None if some are not given.
        reversed_axes: Those of `[k, j, i]` along which the coordinates fall.
    """

    extent: Extent | None
    reversed_axes: tuple[int, ...] = ()


def find_box(arrays: dict[str, tuple[Record, Reals]], shape: Shape) -> Box:
    """Return the box that the keywords of the geometry describe, and say if that moves the grid.

    Raises:
        ValueError: If the cells are unequal, tilted or faulted.
    """
    nz, ny, nx = shape
    steps, firsts = {}, dict.fromkeys("XYZ", 0.0)
    for key, (record, values) in arrays.items():
        if values.size == 0:
            raise record.refusal("is empty; remove it")
        if key == "COORD":
            steps["X"], steps["Y"] = _pillar_steps(record, values, nx, ny)
            firsts["X"], firsts["Y"] = values[:2]
        elif key == "ZCORN":
            if values.size != 8 * nx * ny * nz:
                raise record.refusal(_UNEVEN)
            levels = (np.arange(2 * nz)[:, None] + 1) // 2
            steps["Z"], firsts["Z"] = _step(record, values.reshape(2 * nz, -1), levels), values[0]
        elif key == "TOPS":
            if np.ptp(values[: nx * ny]) > 1e-6 * abs(values[0]):
                raise record.refusal(_UNEVEN)
            firsts["Z"] = values[0]
        elif values[0] <= 0 or np.ptp(values) > 1e-3 * values[0]:
            raise record.refusal(_UNEVEN)
        else:
            steps[key[1]] = float(values[0])
    reversed_axes = tuple(at for at, axis in enumerate("ZYX") if steps.get(axis, 0) < 0)
    if len(steps) < 3:
        return Box(None, reversed_axes)
    spans = np.array([steps[axis] for axis in "XYZ"]) * (nx, ny, nz)
    corner = np.minimum(spans, 0) + list(firsts.values())
    # A deep reservoir is no surprise: a well given by its depth is refused as outside.
    moved = abs(corner) > 1e-6 * abs(spans)
    if moved[:2].any() or (moved[2] and abs(corner[2]) < abs(spans[2])):
        place = ", ".join(f"{value:.10g}" for value in corner)
        cause = f"the grid's corner ({place}) is moved to the origin; subtract it from any points"
        remark(record.path, cause)
    return Box(tuple((0.0, length) for length in abs(spans).tolist()), reversed_axes)


def _pillar_steps(record: Record, values: Reals, nx: int, ny: int) -> tuple[float, float]:
    if values.size != 6 * (nx + 1) * (ny + 1):
        raise record.refusal(_UNEVEN)
    pillars = values.reshape(ny + 1, nx + 1, 2, 3)
    return (
        _step(record, pillars[..., 0], np.arange(nx + 1)[:, None]),
        _step(record, pillars[..., 1], np.arange(ny + 1)[:, None, None]),
    )


def _step(record: Record, coordinates: Reals, levels: Indices) -> float:
    """Return h where the coordinates are their first plus h times the levels."""
    offsets = coordinates - coordinates.flat[0]
    step = offsets.flat[-1] / levels.max()
    if step == 0 or np.abs(offsets - step * levels).max() > 1e-2 * abs(step):
        raise record.refusal(_UNEVEN)
    return float(step)
