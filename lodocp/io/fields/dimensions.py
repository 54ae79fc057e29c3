"""Arrays whose dimensions have names and coordinates, as in NetCDF and HDF5."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

from lodocp.io.fields.common import Field, Shape, Stored
from lodocp.io.fields.geometry import Axis, axis_through, is_even, placed
from lodocp.io.fields.messages import refusal, remark

_NAMES = (
    r"n?x|n?lon(gitude)?|rlon|east(ing)?|west_east|degrees?_?e(ast)?",
    r"n?y|n?lat(itude)?|rlat|north(ing)?|south_north|degrees?_?n(orth)?",
    r"n?z|depth|height|altitude|elevation|lev(el)?|n?lay(er)?s?|bottom_top",
)
_AFFIXED = r"((projection|grid|dim|cell|coord)_)?({})(_?(c|m|km|coord\w*|cent\w+|dim|index))?"
_NOT_SPACE = re.compile(
    r"""t | .*time.* | .*[ ]since[ ].* | (band|channel|member|ensemble|reali[sz]ation|scenario|case
      |quantile|percentile|estimate|statistic|sample|run|year|month|season|variable|phase)s?""",
    re.X,
)
# The names of a dimension that holds a tensor's diagonal, and the labels of its entries.
_COMPONENTS = re.compile(r"n?_?(comp(onent)?|dir(ection)?|ax[ie]s|diag(onal)?|tensor|dim)s?|xyz|i")
_ENTRY = re.compile(r"(?:k|perm|a)?_?([xyz])\1?")


class Dimension(NamedTuple):
    """One dimension of an array.

    Attributes:
        name: The name of the dimension.
        axis: 0 to 2 for x to z, -1 for none in space, or None if the file does not say.
        centres: The coordinates, if they are numbers.
        labels: The coordinates, if they are words.
        faces: `(cells + 1,)`, the bounds of its cells, if the file gives them.
    """

    name: str
    axis: int | None = None
    centres: Stored | None = None
    labels: list[str] | None = None
    faces: Stored | None = None

    @property
    def is_described(self) -> bool:
        """Whether the file says anything of it that bears on the field."""
        return self.axis is not None or self.centres is not None or self.labels is not None

    @property
    def is_counted(self) -> bool:
        """Whether it has no coordinates, or only the numbers of layers."""
        if self.centres is None:
            return True
        is_layer = re.fullmatch(r"n?lay(er)?s?|k", self.name.lower()) is not None
        return is_layer and bool((abs(np.diff(self.centres.astype(float))) == 1).all())

    def cells(self, path: Path, shape: Shape | None) -> Axis:
        """Return where its cells lie. The faces count only where the centres are uneven."""
        if self.centres is None:
            return Axis()
        if self.faces is None or is_even(self.centres):
            return axis_through(path, self.name, self.centres, shape)
        return axis_through(path, self.name, self.faces, shape, faces=True)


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


def _diagonal_order(path: Path, dimension: Dimension, size: int, axes: int) -> list[int] | None:
    """Return where a dimension has the entries of a tensor for x, y and z; None if it has not."""
    if size != axes:
        return None
    if dimension.labels is not None:
        entries = [_ENTRY.fullmatch(label.strip().lower()) for label in dimension.labels]
        letters = "".join(entry[1] for entry in entries if entry)
        return np.argsort(list(letters)).tolist() if sorted(letters) == list("xyz"[:axes]) else None
    if not _COMPONENTS.fullmatch(dimension.name.lower()):
        if dimension.centres is not None and np.diff(dimension.centres).tolist() != [1, 1]:
            return None
        cause = f"its dimension {dimension.name!r} is taken as the entries kx, ky, kz of a tensor"
        remark(path, f"{cause}; if it is not, save one slice, and if it is, call it 'component'")
    return list(range(size))


def oriented(path: Path, values: Stored, dimensions: list[Dimension], shape: Shape | None) -> Field:
    """Return the field of an array, without dimensions of one cell other than x and y."""
    kept = [i for i, d in enumerate(dimensions) if values.shape[i] > 1 or d.axis in (0, 1)]
    kept = kept or [len(dimensions) - 1]
    values = values.reshape([values.shape[i] for i in kept])
    dimensions = [dimensions[i] for i in kept]
    unknown = [i for i, d in enumerate(dimensions) if d.axis is None]
    labelled = [i for i in unknown if dimensions[i].labels is not None]
    if labelled or (len(dimensions) == 4 and len(unknown) == 1):
        at = (labelled or unknown)[0]
        if entries := _diagonal_order(path, dimensions[at], values.shape[at], values.ndim - 1):
            values = np.moveaxis(values, at, 0)[entries]
            del dimensions[at]
    dimensions = [
        d if d.labels is None or d.axis is not None else d._replace(axis=-1) for d in dimensions
    ]
    if len(dimensions) == 3 and sorted(d.axis for d in dimensions if d.axis is not None) == [0, 1]:
        other = next(d.name for d in dimensions if d.axis is None)
        if shape is None and other.lower() not in ("k", "nk", "slice"):
            remark(
                path, f"its dimension {other!r} is taken as z; if it is no place, save one slice"
            )
    known = [d.axis for d in dimensions if d.axis is not None]
    if -1 in known or len(set(known)) < len(known) or len(dimensions) > 3:
        names = ", ".join(d.name for d in dimensions)
        raise refusal(path, f"has the dimensions {names}; save one slice, with only x, y and z")
    # The others take the lowest axes that are free, the last dimension first.
    free = iter(axis for axis in range(3) if axis not in known)
    dimensions = dimensions[::-1]
    order = np.argsort([next(free) if d.axis is None else d.axis for d in dimensions])
    axes = [dimensions[i].cells(path, shape) for i in order]
    return placed(path, np.moveaxis(values, -1 - order, -1 - np.arange(len(order))), axes, shape)
