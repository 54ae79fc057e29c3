"""Arrays whose dimensions have names and coordinates, as in NetCDF and HDF5."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

from lodocp.io.fields.common import Field, Shape, Stored, refusal
from lodocp.io.fields.geometry import Axis, axis_through, placed

_NAMES = (
    r"n?x|n?lon(gitude)?|rlon|east(ing)?|west_east|degrees?_?e(ast)?",
    r"n?y|n?lat(itude)?|rlat|north(ing)?|south_north|degrees?_?n(orth)?",
    r"n?z|depth|height|altitude|elevation|lev(el)?|n?lay(er)?s?|bottom_top",
)
_AFFIXED = r"((projection|grid|dim|cell|coord)_)?({})(_?(c|m|km|coord\w*|cent\w+|dim|index))?"
_NOT_SPACE = re.compile(r"t|.*time.*|.* since .*|band|channel|member|ensemble|reali[sz]ation")


class Dimension(NamedTuple):
    """A dimension's name, its axis (0 to 2 for x to z, -1 for none in space) and its centres."""

    name: str
    axis: int | None = None
    centres: Stored | None = None


def axis_called(name: str) -> int | None:
    """Return 0, 1 or 2 for a name of x, y or z."""
    matches = (re.fullmatch(_AFFIXED.format(names), name.lower()) for names in _NAMES)
    return next((axis for axis, match in enumerate(matches) if match), None)


def axis_of(name: str, attributes: Mapping[str, object]) -> int | None:
    """Return the axis of a coordinate by its attributes or else its name, -1 if it is no place."""
    for label in (*(attributes.get(key, "") for key in ("axis", "standard_name", "units")), name):
        word = label.decode(errors="replace") if isinstance(label, bytes) else str(label)
        if _NOT_SPACE.fullmatch(word.lower()):
            return -1
        if (axis := axis_called(word)) is not None:
            return axis
    return 2 if "positive" in attributes else None


def oriented(path: Path, values: Stored, dimensions: list[Dimension], shape: Shape | None) -> Field:
    """Return the field of an array, without dimensions of one cell other than x and y."""
    kept = [i for i, d in enumerate(dimensions) if values.shape[i] > 1 or d.axis in (0, 1)]
    kept = kept or [len(dimensions) - 1]
    values = values.reshape([values.shape[i] for i in kept])
    dimensions = [dimensions[i] for i in kept]
    unknown = [i for i, d in enumerate(dimensions) if d.axis is None]
    if len(dimensions) == 4 and len(unknown) == 1 and values.shape[unknown[0]] == 3:
        values = np.moveaxis(values, unknown[0], 0)  # the entries of a diagonal tensor
        del dimensions[unknown[0]]
    known = [d.axis for d in dimensions if d.axis is not None]
    if -1 in known or len(set(known)) < len(known) or len(dimensions) > 3:
        names = ", ".join(d.name for d in dimensions)
        raise refusal(path, f"has the dimensions {names}; save one slice, with only x, y and z")
    # The others take the lowest axes that are free, the last dimension first.
    free = iter(axis for axis in range(3) if axis not in known)
    dimensions = dimensions[::-1]
    order = np.argsort([next(free) if d.axis is None else d.axis for d in dimensions])
    axes = [
        Axis() if d.centres is None else axis_through(path, d.name, d.centres, shape)
        for d in (dimensions[i] for i in order)
    ]
    return placed(path, np.moveaxis(values, -1 - order, -1 - np.arange(len(order))), axes, shape)
