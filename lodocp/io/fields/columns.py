"""Tables with one row a cell and one named column a variable."""

import math
from pathlib import Path

import numpy as np

from lodocp.arrays import Indices, Reals
from lodocp.io.fields.common import Field, Shape, choose, combine, refusal, settle_shape
from lodocp.raster import Extent


def coordinate_columns(names: list[str]) -> list[int]:
    """Return the columns called x, y and perhaps z, if there are others beside them."""
    lower = [name.lower() for name in names]
    found = [lower.index(axis) for axis in "xyz" if axis in lower]
    if len(found) == len(names):
        found = found[:2]  # in a table x, y, z the last is the value
    return found if "x" in lower and "y" in lower and len(found) < len(names) else []


def grid_order(points: Reals) -> tuple[Indices, Shape] | None:
    """Return the order, x fastest, and the shape of points `(n, axes)` that fill an even grid."""
    indices, shape = [], []
    for column in points.T[::-1]:
        levels, index = np.unique(column, return_inverse=True)
        steps = np.diff(levels)
        if steps.size and np.ptp(steps) > 0.05 * steps.mean():
            return None
        indices.append(index)
        shape.append(len(levels))
    if math.prod(shape) != len(points):
        return None
    places, order = np.unique(np.ravel_multi_index(indices, shape), return_index=True)
    return (order, tuple(shape)) if len(places) == len(points) else None


def from_columns(
    path: Path,
    table: Reals,
    names: list[str],
    name: str | None,
    shape: Shape | None,
    extent: Extent | None = None,
) -> Field:
    """Return a field of a table `(cells, variables)`, placed by its coordinates or x fastest."""
    coordinates = coordinate_columns(names)
    if coordinates:
        grid = grid_order(table[:, coordinates])
        if grid is None:
            raise refusal(path, "its points do not fill an even grid; interpolate them onto one")
        table, stated = table[grid[0]], grid[1]
        shape = settle_shape(path, stated[1:] if stated[:-2] == (1,) else stated, shape)
    if shape is None:
        cause = f"lists {len(table)} cells but no grid; give shape as (ny, nx) or (nz, ny, nx)"
        raise refusal(path, cause)
    if math.prod(shape) != len(table):
        cause = f"lists {len(table)} cells, but a grid of shape {shape} has {math.prod(shape)}"
        raise refusal(path, f"{cause}; correct one of them")
    columns = {
        (key if names.count(key) == 1 else f"{key}_{i + 1}"): i
        for i, key in enumerate(names)
        if i not in coordinates
    }
    parts = [table[:, columns[key]].reshape(shape) for key in choose(path, columns, name)]
    return combine(path, parts, extent)
