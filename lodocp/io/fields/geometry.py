"""From what a file says of its axes to values `[z, y, x]` that rise along each, and an extent."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations
from pathlib import Path
from typing import NamedTuple

import numpy as np

from lodocp.arrays import Indices, Mask, Reals
from lodocp.io.fields.common import Field, Shape, Stored, check_count, settle_shape
from lodocp.io.fields.layers import Layers, flat_faces
from lodocp.io.fields.messages import refusal, remark
from lodocp.raster import faces_between


class Axis(NamedTuple):
    """The cells along one axis, in the file's order.

    Attributes:
        start: The outer face of the first cell; NaN if unknown.
        step: The signed mean width of a cell; NaN if unknown.
        widths: `(cells,)`, the width of each, where they differ.
    """

    start: float = math.nan
    step: float = math.nan
    widths: Reals | None = None

    @property
    def spacing(self) -> float | tuple[float, ...]:
        """The width of all cells, or that of each from the lowest coordinate up."""
        if self.widths is None:
            return abs(self.step)
        return tuple(self.widths[:: 1 if self.step > 0 else -1].tolist())


class EvenGrid(NamedTuple):
    """An even grid, and the cells of it at whose centres some points lie.

    Attributes:
        places: `(points,)`, each point's position in the grid, x fastest.
        shape: The cells along z, y and x.
        axes: In x, y, z order.
    """

    places: Indices
    shape: Shape
    axes: list[Axis]

    @property
    def is_full(self) -> bool:
        """Whether every cell has a point."""
        return len(self.places) == math.prod(self.shape)

    def filled(self, path: Path, values: Stored) -> Stored:
        """Return values `(..., points)` as `(..., *shape)`, with NaN where there is no point."""
        check_count(path, math.prod(self.shape))
        grid = np.full((*values.shape[:-1], math.prod(self.shape)), np.nan)
        grid[..., self.places] = values
        return grid.reshape(*values.shape[:-1], *self.shape)


def find_even_grid(points: Reals, widths: Reals | None = None) -> EvenGrid | None:
    """Return the even grid that has distinct points `(n, axes)` as centres, if there is one.

    Without the cells' `widths`, `(axes,)`, the nearest coordinates count as neighbours.
    """
    if not np.isfinite(points).all():
        return None
    indices = []
    axes = []
    for number, column in enumerate(points.T.astype(float)):
        low = column.min()
        span = np.ptp(column)
        width = math.nan if widths is None else widths[number]
        gaps = np.diff(np.unique(column))
        gaps = gaps[gaps > 1e-3 * (gaps.max(initial=0) if widths is None else width)]
        if gaps.size == 0:
            indices.append(np.zeros(len(column), int))
            axes.append(Axis(low - width / 2, width))
            continue
        if widths is None:
            width = gaps[gaps < 1.5 * gaps.min()].mean()
        step = span / max(np.rint(gaps / width).sum(), 1)
        if np.abs(gaps / step - np.rint(gaps / step)).max() > 0.05:
            return None
        index = np.rint((column - low) / step)
        if np.abs(column - low - index * step).max() > 0.25 * step:
            return None
        indices.append(index.astype(int))
        axes.append(Axis(low - step / 2, step))
    shape = tuple(int(index.max()) + 1 for index in indices[::-1])
    if math.prod(shape) >= 2**62:
        return None
    places = np.ravel_multi_index(indices[::-1], shape)
    return EvenGrid(places, shape, axes) if len(np.unique(places)) == len(places) else None


def is_even(coordinates: Stored) -> bool:
    """Return whether some coordinates are evenly spaced, but for the rounding in a file."""
    if len(coordinates) < 2:
        return True
    rounding = np.spacing(np.abs(coordinates).max()) if coordinates.dtype.kind == "f" else 0
    even = np.linspace(float(coordinates[0]), float(coordinates[-1]), len(coordinates))
    return np.abs(coordinates - even).max() <= max(0.02 * abs(even[1] - even[0]), 2 * rounding)


def axis_through(
    path: Path, label: str, coordinates: Stored, shape: Shape | None, *, faces: bool = False
) -> Axis:
    """Return the axis whose cells have some coordinates.

    Args:
        path: The file, for messages.
        label: The axis's name, for messages.
        coordinates: `(n,)`, rising or falling.
        shape: The user's. If it is given, an uneven axis gets no place, and counts as even.
        faces: Whether they are those of the cells' faces, and not of their centres.
    """
    if len(coordinates) < 2:
        return Axis()
    exact = coordinates.astype(float)
    step = (exact[-1] - exact[0]) / (len(exact) - 1)
    if not (np.diff(exact) * step > 0).all():
        raise refusal(path, f"the coordinates along {label} are not in order; sort them")
    if is_even(coordinates):
        return Axis(exact[0] - (0 if faces else step / 2), step)
    if shape is not None:
        return Axis(step=step)
    if not faces:
        remark(path, f"has uneven points along {label}; their cells meet halfway between them")
        middles = (exact[1:] + exact[:-1]) / 2
        exact = np.hstack([2 * exact[0] - middles[0], middles, 2 * exact[-1] - middles[-1]])
    return Axis(exact[0], np.diff(exact).mean(), np.abs(np.diff(exact)))


def require_shape(path: Path, cause: str, shape: Shape | None) -> None:
    """Refuse a geometry that is no rectilinear box, unless `shape` asks for the values alone."""
    if shape is None:
        raise refusal(path, f"{cause}; resample the field, or give shape to ignore the geometry")


def placed(path: Path, values: Stored, axes: Sequence[Axis], shape: Shape | None) -> Field:
    """Return the field of some values on their axes, flipped so that every coordinate rises.

    Args:
        path: The file, for messages.
        values: `(*cells)` or `(entries, *cells)`, with x last.
        axes: In x, y, z order.
        shape: The user's, which may leave out axes of one cell.
    """
    count = len(axes)
    values = np.flip(values, tuple(-1 - a for a, axis in enumerate(axes) if axis.step < 0))
    stated = values.shape[-count:]
    grid = settle_shape(path, stated, shape)
    # The caller may leave out axes of one cell. Where there is a choice, z goes before y and x.
    choices = map(list, combinations(range(count), len(grid)))
    kept = next((c for c in choices if tuple(stated[-1 - a] for a in reversed(c)) == grid), None)
    if kept is None:
        if values.ndim > count:
            raise refusal(path, f"holds a tensor on a grid {stated}; leave shape out")
        return Field(values.reshape(grid), len(grid))
    ends = np.sort([(axes[a].start, axes[a].start + stated[-1 - a] * axes[a].step) for a in kept])
    extent = tuple((lo, hi) for lo, hi in ends.tolist()) if np.isfinite(ends).all() else None
    values = values[kept].reshape(-1, *grid) if values.ndim > count else values.reshape(grid)
    spacing = None
    if any(axes[a].widths is not None for a in kept):
        # An axis of unknown width gets cells as wide as the others' are on average.
        usual = np.nanmean([abs(axes[a].step) for a in kept]).item()
        spacing = tuple(usual if math.isnan(axes[a].step) else axes[a].spacing for a in kept)
    return Field(values, len(grid), extent, spacing=spacing)


def with_layers(path: Path, field: Field, depths: Reals, active: Mask) -> Field:
    """Return a field in 3D that lies on its map, with flat layers at their mean depths.

    Args:
        path: The file, for messages.
        field: With an extent. The top layer comes first.
        depths: `(nz + 1, ny, nx)`, the depths of the top and of each layer's bottom.
        active: `(nz, ny, nx)`, the cells whose thickness counts.
    """
    assert field.extent is not None
    z, is_flat = flat_faces(path, depths[:-1], depths[1:], active)
    counts = active.shape[:0:-1]
    even = [(high - low) / n for (low, high), n in zip(field.extent, counts, strict=False)]
    widths = (field.spacing or even)[:2]
    faces = [*map(faces_between, field.extent, widths, counts), z]
    vertical = axis_through(path, "z", z, None, faces=True)
    is_uneven = field.spacing is not None or vertical.widths is not None
    return replace(
        field,
        extent=(*field.extent[:2], (z[0].item(), z[-1].item())),
        spacing=(*widths, vertical.spacing) if is_uneven else None,
        layers=Layers(faces, np.zeros(2), depths[:-1], depths[1:], is_flat),
    )


def with_spacing(field: Field, widths: Sequence[float]) -> Field:
    """Return a field with the widths of its cells along x, y and z, unless it is placed already."""
    own = tuple(map(float, widths[: field.dimension]))
    is_usable = len(own) == field.dimension and all(0 < width < math.inf for width in own)
    is_placed = field.extent is not None or field.spacing is not None
    return replace(field, spacing=own) if is_usable and not is_placed else field


def placed_along(
    path: Path, values: Stored, corner: Reals, steps: Reals, shape: Shape | None
) -> Field:
    """Return the field of values whose last axes may run along any coordinate axes.

    Args:
        path: The file, for messages.
        values: `(*cells)`, or `(entries, *cells)` with an entry for each coordinate.
        corner: `(coordinates,)`, the outer corner of the first cell.
        steps: `(axes, coordinates)`, the edges of a cell, that of the fastest axis first.
        shape: The caller's.
    """
    count = len(steps)
    lengths = np.abs(steps)
    along = lengths.argmax(axis=1)
    if len(set(along)) < count or ((lengths > 1e-6 * lengths.max(1)[:, None]).sum(1) != 1).any():
        require_shape(path, "its grid is rotated, sheared or flat", shape)
        unplaced = [Axis(step=step) for step in np.diag(steps)]
        return placed(path, values[:count] if values.ndim > count else values, unplaced, shape)
    order = np.argsort(along)
    values = np.moveaxis(values, -1 - order, -1 - np.arange(count))
    if values.ndim > count:
        values = values[along[order]] if len(values) > count else values
    return placed(path, values, [Axis(corner[along[a]], steps[a, along[a]]) for a in order], shape)


def diagonal_entries(path: Path, components: Stored, dimension: int) -> Stored:
    """Return a scalar, or a tensor's diagonal `(2 or 3, ...)`, of `(components, ...)`.

    Six components are in VTK's order xx, yy, zz, xy, yz, xz.
    """
    count = len(components)
    if count == 1:
        return components[0]
    diagonal = {2: [0, 1], 3: [0, 1, 2], 4: [0, 3], 6: [0, 1, 2], 9: [0, 4, 8]}.get(count, [])
    if len(diagonal) < dimension or np.nan_to_num(np.delete(components, diagonal, 0)).any():
        cause = f"the {count} components of its field are no diagonal tensor; save one of them"
        raise refusal(path, cause)
    return components[diagonal]
