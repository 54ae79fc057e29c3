"""What all formats share: limits, the choice of a variable and its shape."""

import math
from collections.abc import Collection
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lodocp.io.fields.layers import Layers
from lodocp.io.fields.messages import listing, refusal, remark
from lodocp.io.fields.notes import note
from lodocp.raster import Extent, Spacing

MAX_VALUES = 2**28
PERMEABILITIES = ("PERMX", "PERMY", "PERMZ")

Shape = tuple[int, ...]
# Values in the type that their file gives them: booleans, integers or floats of any width.
Stored = NDArray[Any]


@dataclass(frozen=True)
class Field:
    """The content of a file, before labels are mapped and values checked.

    Attributes:
        values: `(*cells)`, or `(dimension, *cells)` for a diagonal tensor.
        dimension: The number of spatial axes.
        extent: The bounds, where the file states them.
        colours: Whether the values are colours, packed as 0xRRGGBB.
        no_data: The values that, as the file states, mark a cell without data. NaN always does.
        doubtful: A value that may mark such cells, or may be a label.
        spacing: The widths of the cells along x, y and z, where they are uneven or have no place.
        layers: Where the cells truly lie, if the field is a layered model whose z is a depth.
        format: The name of the format, where the order of its rows is a matter of convention.
    """

    values: Stored
    dimension: int
    extent: Extent | None = None
    colours: bool = False
    no_data: tuple[float, ...] = ()
    doubtful: float | None = None
    spacing: Spacing | None = None
    layers: Layers | None = None
    format: str = ""


def check_count(path: Path, count: int, line: int | None = None) -> None:
    """Refuse a number of values past the limit, before memory is taken for them."""
    if count > MAX_VALUES:
        cause = f"{count} values are more than the limit of {MAX_VALUES}; save a smaller block"
        raise refusal(path, cause, line)


def choose(path: Path, candidates: Collection[str], name: str | None) -> list[str]:
    """Return the one variable to read, or the three that form a diagonal permeability.

    Args:
        path: The file, for messages.
        candidates: The names of its arrays of real numbers.
        name: The user's: one name, in any case of letters, or three with commas between. Without it
            the file must hold one array, or permeabilities along x and z at least.
    """
    chosen = _chosen(path, candidates, name)
    note(path, "read", chosen)
    note(path, "skipped", (key for key in candidates if key not in chosen))
    return chosen


def _chosen(path: Path, candidates: Collection[str], name: str | None) -> list[str]:
    if not candidates:
        raise refusal(path, "holds no array of real numbers; save the field as one")
    if name is not None:
        matches = [c for c in candidates if c == name]
        matches = matches or [c for c in candidates if c.lower() == name.lower()]
        if not matches and len(names := names_in(name)) == 3:
            return [key for each in names for key in _chosen(path, candidates, each)]
        if len(matches) != 1:
            raise refusal(path, f"name={name!r} is not in it; choose from {listing(candidates)}")
        return matches
    if len(candidates) == 1:
        return list(candidates)
    spelling = {candidate.upper(): candidate for candidate in candidates}
    for x, y, z in (PERMEABILITIES, ("KX", "KY", "KZ")):
        if x in spelling and z in spelling:
            if y not in spelling:
                remark(path, f"has no {y}, so {x} stands for it")
            return [spelling[x], spelling.get(y, spelling[x]), spelling[z]]
    cause = f"holds several fields: {listing(candidates)}; choose one with name"
    raise refusal(path, f"{cause}, or three for a tensor, as in 'kx,kx,kz'")


def names_in(name: str | None) -> list[str]:
    """Return the variables that a `name` lists: one, or those along x, y and z, as `kx,kx,kz`."""
    return [] if name is None else [each.strip() for each in name.split(",")]


def reject_name(path: Path, name: str | None) -> None:
    """Refuse a name for a file whose only field has none."""
    if name is not None:
        raise refusal(path, f"holds one field without a name; leave name={name!r} out")


def settle_shape(path: Path, stated: Shape, shape: Shape | None) -> Shape:
    """Return the file's shape, or the caller's if it differs only by axes of one cell."""
    if shape is not None and [n for n in shape if n > 1] != [n for n in stated if n > 1]:
        raise refusal(path, f"has shape {stated}, not shape={shape}; leave shape out")
    return shape or stated


def combine(path: Path, parts: list[Stored], extent: Extent | None = None) -> Field:
    """Return the scalar field of one array, or the diagonal tensor of three in x, y, z order."""
    first = parts[0]
    if len(parts) == 1:
        return Field(first, min(first.ndim, 3), extent)
    if any(part.shape != first.shape for part in parts) or first.ndim > 3:
        raise refusal(path, "PERMX, PERMY and PERMZ are not on one grid; choose one with name")
    if first.ndim < 3 and not np.array_equal(parts[1], parts[2]):
        cause = (
            f"holds three diagonal entries for a grid {first.shape}; give shape as (nz, ny, nx), "
            "with 1 for the missing axis, or choose one of PERMX, PERMY, PERMZ with name"
        )
        raise refusal(path, cause)
    return Field(np.stack(parts[: first.ndim]), first.ndim, extent)


def combine_fields(path: Path, parts: list[Field]) -> Field:
    """Return the only field, or the diagonal tensor of three."""
    if len(parts) == 1:
        return parts[0]
    field = combine(path, [part.values for part in parts], parts[0].extent)
    marks = tuple(mark for part in parts for mark in part.no_data)
    return replace(parts[0], values=field.values, dimension=field.dimension, no_data=marks)


def diagonal(path: Path, blocks: Stored, name: str | None) -> Field:
    """Return the field of unnamed blocks `(3, *cells)`, which `name` calls kx or PERMX, etc."""
    names = [*PERMEABILITIES, "kx", "ky", "kz"]
    return combine(path, [blocks[names.index(key) % 3] for key in _chosen(path, names, name)])


def unflatten(path: Path, values: Stored, shape: Shape, name: str | None) -> Field:
    """Return the field of a flat list in which x runs fastest.

    Args:
        path: The file, for messages.
        values: `(cells,)`, or `(3 * cells,)` for the three blocks of a tensor, as in SPE10.
        shape: The user's, with x last.
        name: The block that is wanted, such as kx; None for all.
    """
    cells = math.prod(shape)
    if values.size == 3 * cells and len(shape) == 3:
        return diagonal(path, values.reshape(3, *shape), name)
    if values.size != cells:
        cause = f"holds {values.size} values, but shape={shape} needs {cells}; correct one of them"
        raise refusal(path, cause)
    reject_name(path, name)
    return combine(path, [values.reshape(shape)])
