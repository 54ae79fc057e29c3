"""Tables with one row a cell and one named column a variable."""

import math
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np

from lodocp.arrays import Reals
from lodocp.io.fields.common import Field, Shape, choose, combine_fields
from lodocp.io.fields.geometry import Axis, EvenGrid, find_even_grid, placed
from lodocp.io.fields.headers import bare, coordinate_axis, index_axis, is_row_number
from lodocp.io.fields.messages import refusal
from lodocp.io.fields.notes import note
from lodocp.raster import Extent

# Gives the column at a position. Those that are never asked for may hold anything.
Column = Callable[[int], Reals]


def from_columns(
    path: Path,
    names: list[str],
    column: Column,
    name: str | None,
    shape: Shape | None,
    extent: Extent | None = None,
) -> Field:
    """Return a variable, placed by the table's coordinates or indices, or else with x fastest."""
    wanted = [i for i, key in enumerate(names) if name and name.lower() in _spellings(key)]
    coordinates = _positions(names, coordinate_axis, wanted)
    indices = _positions(names, index_axis, wanted)
    even, used = _even_grid(path, column, coordinates, indices, shape)
    if shape is None and not used and [name.lower() for name in names] in (["x", "y"], ["i", "j"]):
        raise refusal(path, "has no column of values beside the coordinates; add one")
    numbering = [i for i, key in enumerate(names) if is_row_number(key)]
    if len({*used, *numbering}) == len(names):  # The last column is then the values.
        numbering = numbering[:-1]
    # A lone k, or a z beside a map, is a variable where it does not place the cells.
    helpers = {*used, *numbering, *(i for a, i in indices.items() if a < 2 and used)}
    if len(used) == 3 and 2 in indices and _are_whole(column(indices[2])):
        helpers |= {indices[2]} if len(indices) == 3 else set()
    kept = [i for i in range(len(names)) if i not in helpers or i in wanted] or [len(names) - 1]
    counts = Counter(names)
    columns = {names[i] if counts[names[i]] == 1 else f"{names[i]}_{i + 1}": i for i in kept}
    if len(wanted) == 1:
        chosen = wanted
    else:
        plain = {bare(key): i for key, i in columns.items()}
        columns = plain if len(plain) == len(columns) else columns
        if even is None and shape is None:
            _require_grid(path, len(column(kept[0])), None)
        chosen = [columns[key] for key in choose(path, columns, name)]
    parts = [column(i) for i in chosen]
    roles = [*zip("xyz", used, strict=False), *(("value", i) for i in chosen)]
    note(path, "columns", (f"{role}={names[i]}" for role, i in roles))
    note(path, "skipped", (key for i, key in enumerate(names) if key and i not in (*used, *chosen)))
    if even is None:
        grid = _require_grid(path, len(parts[0]), shape)
        numbers = column(numbering[0]) if numbering else np.arange(len(parts[0]))
        order = np.argsort(numbers, kind="stable")
        if (np.diff(numbers[order]) != 1).any():
            order = np.arange(len(order))
        else:
            note(path, "columns", (f"order={names[i]}" for i in numbering[:1]))
        even = EvenGrid(np.argsort(order), grid, [Axis()] * len(grid))
    fields = [placed(path, even.filled(path, part), even.axes, shape) for part in parts]
    field = combine_fields(path, fields)
    return replace(field, extent=extent) if extent and len(extent) == field.dimension else field


def _spellings(name: str) -> tuple[str, str]:
    return name.lower(), bare(name).lower()


def _positions(
    names: list[str], axis_of: Callable[[str], int | None], wanted: list[int]
) -> dict[int, int]:
    """Return the column that is named for each axis, leaving at least one for the values."""
    found: dict[int, int] = {}
    for i in sorted(range(len(names)), key=lambda i: len(bare(names[i]))):  # z before depth
        if i not in wanted and (axis := axis_of(names[i])) is not None:
            found.setdefault(axis, i)
    if found and len(found) == len(names) - sum(map(is_row_number, names[:-1])):
        del found[max(found)]  # in a table x, y, z the last is the value
    return dict(sorted(found.items()))


def _are_whole(values: Reals) -> bool:
    return bool((values == np.rint(values)).all())


def _even_grid(
    path: Path,
    column: Column,
    coordinates: dict[int, int],
    indices: dict[int, int],
    shape: Shape | None,
) -> tuple[EvenGrid | None, list[int]]:
    """Return the grid on which the rows lie and the columns that say so, if the table has any."""
    indices = {axis: i for axis, i in indices.items() if _are_whole(column(i))}
    if len(coordinates) == 2 and 2 not in coordinates and 2 in indices:
        coordinates = coordinates | {2: indices[2]}  # x, y and a layer
    candidates = [list(c.values()) for c in (coordinates, indices) if len(c) > 1]
    candidates += [c[:2] for c in candidates if len(c) == 3]
    lone = not candidates and len(coordinates) == 1 and (shape is None or len(shape) == 1)
    partial = None
    for used in [list(coordinates.values())] if lone else candidates:
        points = np.column_stack([column(i) for i in used])
        if np.isnan(points).any():
            row = 1 + int(np.isnan(points).any(axis=1).argmax())
            raise refusal(path, f"row {row} of its data lacks a coordinate; give it one")
        counted = set(used) <= set(indices.values())
        even = find_even_grid(points, np.ones(len(used)) if counted else None)
        if even is None:
            continue
        counts = all(
            (a.step == 1 and a.start in (-0.5, 0.5)) or math.isnan(a.step) for a in even.axes
        )
        if counts or set(used) & set(indices.values()):
            even = even._replace(axes=[Axis()] * len(used))
        if len(used) == 3 and even.shape[0] == 1:
            even = EvenGrid(even.places, even.shape[1:], even.axes[:2])
        if even.is_full and not (counted and shape and math.prod(shape) > len(points)):
            return even, used
        if counted and shape is not None and len(shape) == len(used):
            even = _within(points, shape) or even
        if partial is None or math.prod(even.shape) < math.prod(partial[0].shape):
            partial = even, used
    if not candidates:
        return None, []
    if partial is None:
        raise refusal(path, "its points do not fill an even grid; interpolate them onto one")
    if shape is None:
        grid = partial[0].shape
        cause = f"its points fill only {len(partial[0].places)} cells of an even grid {grid}"
        raise refusal(path, f"{cause}; add the rest, or give shape={grid} to make them inactive")
    return partial


def _within(indices: Reals, shape: Shape) -> EvenGrid | None:
    """Place indices `(n, axes)` in the caller's grid, if they show whether they count from 0."""
    low = indices.min()
    high = indices.max(axis=0)
    sizes = np.array(shape[::-1])
    first = 0 if low == 0 else 1
    if low < 0 or (high - first >= sizes).any() or (first == 1 and (high < sizes).all()):
        return None
    places = np.ravel_multi_index(tuple((indices - first).astype(int).T[::-1]), shape)
    return EvenGrid(places, shape, [Axis()] * len(shape))


def _require_grid(path: Path, rows: int, shape: Shape | None) -> Shape:
    if shape is None:
        cause = f"lists {rows} cells but no grid; give shape as (ny, nx) or (nz, ny, nx)"
        raise refusal(path, cause)
    if math.prod(shape) != rows:
        cause = f"lists {rows} cells, but a grid of shape {shape} has {math.prod(shape)}"
        raise refusal(path, f"{cause}; correct one of them")
    return shape
