"""The size of an Eclipse grid, provided that it is a box of equal cells."""

import numpy as np

from lodocp.arrays import Indices, Reals
from lodocp.io.fields.common import Shape
from lodocp.io.fields.deck import Record
from lodocp.raster import Extent

GEOMETRY = ("DX", "DY", "DZ", "DXV", "DYV", "DZV", "TOPS", "COORD", "ZCORN")

_UNEVEN = "does not describe a box of equal cells; resample the field"


def box_extent(arrays: dict[str, tuple[Record, Reals]], shape: Shape) -> Extent | None:
    """Return the box from the origin with the grid's lengths, or None if some are not given.

    Raises:
        ValueError: If the cells are unequal, tilted or faulted.
    """
    nz, ny, nx = shape
    steps = {}
    for key, (record, values) in arrays.items():
        if values.size == 0:
            raise record.refusal("is empty; remove it")
        if key == "COORD":
            steps["X"], steps["Y"] = _pillar_steps(record, values, nx, ny)
        elif key == "ZCORN":
            if values.size != 8 * nx * ny * nz:
                raise record.refusal(_UNEVEN)
            levels = (np.arange(2 * nz)[:, None] + 1) // 2
            steps["Z"] = _step(record, values.reshape(2 * nz, -1), levels)
        elif key == "TOPS":
            if np.ptp(values[: nx * ny]) > 1e-6 * abs(values[0]):
                raise record.refusal(_UNEVEN)
        elif values[0] <= 0 or np.ptp(values) > 1e-3 * values[0]:
            raise record.refusal(_UNEVEN)
        else:
            steps[key[1]] = float(values[0])
    if len(steps) < 3:
        return None
    return tuple((0.0, n * steps[axis]) for axis, n in zip("XYZ", (nx, ny, nz), strict=True))


def _pillar_steps(record: Record, values: Reals, nx: int, ny: int) -> tuple[float, float]:
    if values.size != 6 * (nx + 1) * (ny + 1):
        raise record.refusal(_UNEVEN)
    pillars = values.reshape(ny + 1, nx + 1, 2, 3)
    return (
        _step(record, pillars[..., 0], np.arange(nx + 1)[:, None]),
        _step(record, pillars[..., 1], np.arange(ny + 1)[:, None, None]),
    )


def _step(record: Record, coordinates: Reals, levels: Indices) -> float:
    """Return |h| where the coordinates are their first plus h times the levels."""
    offsets = coordinates - coordinates.flat[0]
    step = offsets.flat[-1] / levels.max()
    if step == 0 or np.abs(offsets - step * levels).max() > 1e-2 * abs(step):
        raise record.refusal(_UNEVEN)
    return abs(float(step))
