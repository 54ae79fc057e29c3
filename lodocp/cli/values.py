"""Reading one option's value: a number, a field, a table or a tag. All is collective."""

from dataclasses import dataclass, field
from pathlib import Path

from mpi4py import MPI

import numpy as np

import lodocp
from lodocp.arrays import Reals
from lodocp.cli.depths import LayeredDomain
from lodocp.cli.field_files import read_other_field
from lodocp.cli.words import is_table, number_of, table_of
from lodocp.data.data_types import Selection
from lodocp.errors import warn_user
from lodocp.io.points.places import PointTable, read_points
from lodocp.io.points.rows import Choices
from lodocp.io.points.series import read_series
from lodocp.io.points.values import read_values
from lodocp.meshes.hierarchy import Names
from lodocp.parallel import collective

COMM = MPI.COMM_WORLD
type Value = float | lodocp.Raster | Reals | dict[str | int, float] | None


def tag_of(option: str, text: str, names: Names, dimension: int) -> int:
    """Return the tag that a word on the command line stands for.

    Args:
        option: The one that it follows, for messages.
        text: A number, or the name of a group.
        names: The names of the mesh's groups.
        dimension: The dimension that the group must have.
    """
    fitting = [name for name, (own, _) in names.items() if own == dimension]
    known = f"one of {', '.join(fitting)}" if fitting else "what --help lists"
    if text in fitting:
        return names[text][1]
    if text.removeprefix("-").isdigit():
        return int(text)
    kind = (
        f"a group of dimension {names[text][0]}, not {dimension}" if text in names else "not a tag"
    )
    raise ValueError(f"{option} names {text!r}, which is {kind}. Use a number or {known}.")


def region_of(
    option: str, items: list[str] | None, names: Names, dimension: int
) -> Selection | None:
    """Return the cells that some tags, names or boxes stand for."""
    if items is None or not any(":" in item for item in items):
        return items and [tag_of(option, item, names, dimension) for item in items]
    try:
        ranges = [[side.split(":") for side in item.split(",")] for item in items]
        boxes = np.array(ranges, dtype=float).reshape(len(items), dimension, 2, 1)
    except ValueError:
        example = ",".join(["0.2:0.4"] * dimension)
        raise ValueError(
            f"{option} takes boxes such as {example}, not {' '.join(items)}."
        ) from None
    return lambda x: (
        ((boxes[:, :, 0] <= x[:dimension]) & (x[:dimension] <= boxes[:, :, 1])).all(1).any(0)
    )


def without_flat_axes(field: lodocp.Raster) -> lodocp.Raster:
    """Drop the axes of one cell, unless the field is a single tensor."""
    return field.squeeze() if field.values.size > 3 else field


def stretched(field: lodocp.Raster) -> lodocp.Raster:
    """Return a field without its extent, so that it fits the domain."""
    return lodocp.Raster(
        field.values, dimension=field.dimension, active=field.active, spacing=field.spacing
    )


@dataclass(frozen=True)
class Domain:
    """What the files of targets, sources and bounds are laid over.

    Attributes:
        box: `(dimension, 2)`, the bounds of the mesh.
        mapped: `(dimension, 2)`, the same box in the coordinates of the user's maps; None if the
            domain has no coordinates of its own.
        times: The times of a problem in time, at which tables are read; otherwise None.
        columns: The columns that --columns names, for each table by its full path.
        layered: The true place of the cells, if the coefficient is a layered model.
        is_north_up: Whether the coefficient is MODFLOW's, with its first row at the highest y.
    """

    box: Reals
    mapped: Reals | None
    times: Reals | None = None
    columns: dict[Path, Choices] = field(default_factory=dict)
    layered: LayeredDomain | None = None
    is_north_up: bool = False

    def choices(self, path: str) -> Choices:
        """Return the columns that --columns names for a table."""
        return self.columns.get(Path(path).resolve(), ())

    def point_table(self, path: str | None, kind: str) -> PointTable | None:
        """Return the wells or the sensors of a file, at their places in the domain."""
        if path is None:
            return None
        with collective(COMM):
            table = read_points(Path(path), len(self.box), kind, self.choices(path))
            return self.layered.placed_table(Path(path), table) if self.layered else table

    def number_or_field(self, text: str | None) -> float | lodocp.Raster | None:
        """Return a number, None for nothing or "none", or the field in a file."""
        if not _is_file(text):
            return None if text is None else number_of(text)
        with collective(COMM):
            raster = read_other_field(str(text), self.is_north_up)
            return self._placed(str(text), without_flat_axes(raster))

    def _placed(self, name: str, field: lodocp.Raster) -> lodocp.Raster:
        """Put a field where its coordinates say, if they cover the domain; or else stretch it."""
        if field.extent is None or len(field.extent) != len(self.box):
            return stretched(field)
        extent = np.array(field.extent)
        frame = self.box if self.mapped is None else self.mapped
        shares = (extent - frame[:, :1]) / np.diff(frame)
        if np.allclose(shares, [0, 1], rtol=0, atol=1e-6):
            return stretched(field)
        if self.mapped is not None and (shares * [1, -1] <= [1e-6, 1e-6 - 1]).all():
            placed = (self.box[:, :1] + shares * np.diff(self.box)).tolist()
            return lodocp.Raster(field.values, placed, active=field.active, spacing=field.spacing)
        cause = "has no coordinates of its own" if self.mapped is None else "is not within those"
        warn_user(
            f"{name} is stretched over the domain, although it has the coordinates "
            f"{extent.tolist()}, since the domain {frame.tolist()} {cause}. Give the coefficient "
            "and this file the same coordinates."
        )
        return stretched(field)

    def sets_of(self, text: str | None, points: PointTable | None, kind: str) -> list[Value]:
        """Return the values that an option's word stands for, as a list of one or more sets.

        Args:
            text: A number, "none", values by name, or a file.
            points: The wells or the sensors, if the values belong to points. A file is then a
                table, which may hold many sets, or one for each time. Otherwise it is one field.
            kind: "wells" or "sensors", for messages.
        """
        if text is not None and is_table(text):
            table = table_of("A list of values by name", [text])
            is_tag = {key: points is None and key.removeprefix("-").isdigit() for key in table}
            return [{int(key) if is_tag[key] else key: value for key, value in table.items()}]
        if points is None or not _is_file(text):
            return [self.number_or_field(text)]
        path = Path(str(text))
        about = (len(points.x), kind, points.names, points.aliases, self.choices(str(text)))
        with collective(COMM):
            if self.times is not None:
                return [read_series(path, self.times, *about)]
            return list(read_values(path, *about))

    def one_of(self, text: str | None, points: PointTable | None, kind: str = "wells") -> Value:
        """Return what `sets_of` does, where there must be only one set."""
        if len(sets := self.sets_of(text, points, kind)) > 1:
            raise ValueError(
                f"{text} has {len(sets)} sets of values, where one is needed. Keep one row."
            )
        return sets[0]


def _is_file(text: str | None) -> bool:
    return text is not None and text.lower() != "none" and number_of(text) is None
