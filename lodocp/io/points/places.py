"""Tables of wells or sensors: a row for each, with its coordinates and perhaps its name."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from lodocp.arrays import Reals
from lodocp.io.fields.gaps import is_no_data
from lodocp.io.fields.headers import are_units, coordinate_axis
from lodocp.io.fields.messages import listing, refusal, remark
from lodocp.io.fields.text import is_missing, to_number
from lodocp.io.points.rows import Row, Table, is_number, read_rows

# The further columns of each kind of point, with what an empty cell means; None if it is a fault.
_EXTRAS: dict[str, dict[str, float | None]] = {
    "wells": {"lower": -np.inf, "upper": np.inf, "price": None},
    "sensors": {"reading": None, "noise": None},
}
_LABEL = re.compile(r"((well|sensor|station|gauge|site|point)[ _]?)?(name|id|label|no\.?)?|#")
_SYNONYMS = {"min": "lower", "max": "upper", "value": "reading", "target": "reading"}
_SYNONYMS |= {"sigma": "noise", "bot": "bottom", "botm": "bottom"}
_SCREEN_END = re.compile(r"(screen|z)?[ _.-]?(top|bottom|botm?)([ _.-]?(of[ _])?screen)?")
_PLACE_WORDS = {"utm", "coord", "coordinate", "pos", "position", "loc", "location", "point", "m"}
SUMMARIES = ("total", "sum", "mean", "average")


@dataclass(frozen=True)
class PointTable:
    """What a file of wells or sensors holds.

    Attributes:
        x: `(n, dimension)`, the points. For a well with a screen, that is the top of the screen.
        names: The points' names; empty if the file gives none.
        extras: `(n,)` for each of the columns lower, upper, price, bottom, reading and noise that
            it has.
    """

    x: Reals
    names: list[str]
    extras: dict[str, Reals]

    def by_name[T](self, values: Iterable[T]) -> dict[str, T]:
        """Return a value for each point under its name, or else its number from 0.

        A name that an earlier point has gets that number too, as in "pump (3)".
        """
        named: dict[str, T] = {}
        for number, value in enumerate(values):
            name = (self.names and self.names[number]) or str(number)
            while name in named:
                name += f" ({number})"
            named[name] = value
        return named


def read_points(path: Path, dimension: int, kind: str = "wells") -> PointTable:
    """Read the wells or the sensors of a file.

    A header names the columns. Without one, a row is a point, perhaps after a name. The columns top
    and bottom of a well's screen stand in the place of the last coordinate.
    """
    table = read_rows(path)
    axes = list("xyz"[:dimension])
    extras = _EXTRAS[kind]
    header = _header(table, dimension)
    ends = _screen_ends(path, header, axes) if header and kind == "wells" else []
    names = _column_names(path, header, axes) if header else _assumed_names(table, axes)
    rows = _point_rows(table, header, names, [names.index(axis) for axis in axes])
    for name in (*axes, *extras, *ends):
        if header and names.count(name) > 1:
            raise refusal(path, f"has two columns for {name}; remove one", header.line)
    labels = sorted(
        (n for n in names if _LABEL.fullmatch(n)), key=lambda n: ("name" not in n, not n)
    )
    if skipped := sorted(set(names) - {*axes, *extras, *ends, *labels}):
        counted = listing([*axes, *extras])
        remark(path, f"the columns {listing(skipped)} are skipped; those that count are {counted}")
    bottoms = None
    if ends:
        rows, bottoms = _screens(table, rows, *(names.index(name) for name in (axes[-1], *ends)))
    x = table.numbers(rows, [names.index(axis) for axis in axes])
    found = {
        key: _extra(table, rows, names.index(key), extras[key]) for key in extras if key in names
    }
    if bottoms is not None:
        found["bottom"] = bottoms
    if "noise" in found:
        for row in np.flatnonzero(found["noise"] <= 0):
            cause = "the noise must be positive; give the standard deviation of that sensor"
            raise refusal(path, cause, rows[row].line)
    if "reading" in found:
        require_data(path, found["reading"][:, None], rows)
    called = [row[names.index(labels[0])] for row in rows] if labels else []
    return PointTable(x, called if any(called) else [], found)


def require_data(path: Path, readings: Reals, rows: list[Row]) -> None:
    """Refuse `(rows, columns)` readings of which one is a mark for no data."""
    for row, column in np.argwhere(is_no_data(readings)):
        cause = f"{readings[row, column]:g} marks a missing reading; give its value, or leave out"
        raise refusal(path, f"{cause} that sensor or that set", rows[row].line)


def column_name(cell: str) -> str:
    """Return a column's name in lower case, without its unit."""
    word = re.sub(r"\s*[(\[].*", "", cell).lower()
    if end := _SCREEN_END.fullmatch(word):
        word = end[2]
    return _SYNONYMS.get(word, word)


def _axis(name: str) -> int | None:
    """Return the axis of a column with a name such as x, easting, x_utm or "x coordinate"."""
    words = re.split(r"[ _.-]+", name)
    axes = {coordinate_axis(word) for word in words} - {None}
    is_plain = len(axes) == 1 and (len(words) == 1 or set(words) & _PLACE_WORDS)
    return axes.pop() if is_plain else coordinate_axis(name)


def _is_header(row: Row) -> bool:
    return not row.numbers and 0 in map(_axis, map(column_name, row.cells))


def _header(table: Table, dimension: int) -> Row | None:
    """Return the last row that names the coordinates before the points start, if one does."""
    found = None
    for row in table.rows:
        if _is_header(row):
            found = found if found and row.mark and not found.mark else row
        elif found and row.numbers >= dimension and not row.mark:
            break
    return found


def _screen_ends(path: Path, header: Row, axes: list[str]) -> list[str]:
    """Return the columns top and bottom, if a header has both.

    If it has no column for the last of the axes, that is renamed to top.
    """
    names = [column_name(cell) for cell in header.cells]
    ends: list[str] = [end for end in ("top", "bottom") if end in names]
    if ends and len(axes) - 1 not in map(_axis, names):
        if len(ends) == 1:
            cause = f"has the {ends[0]} of a screen, but not its other end; give top and bottom"
            raise refusal(path, cause, header.line)
        axes[-1] = "top"
    return ends if len(ends) == 2 else []


def _screens(
    table: Table, rows: list[Row], vertical: int, top: int, bottom: int
) -> tuple[list[Row], Reals]:
    """Return the rows with each screen's top as the last coordinate, and each well's lower end.

    The other arguments are columns. A well that has a last coordinate of its own is a point.
    """
    filled = []
    for row in rows:
        cells = [row[at] for at in range(max(len(row.cells), vertical + 1, bottom + 1))]
        if vertical != top and cells[vertical]:
            cells[bottom] = cells[vertical]
        else:
            cells[vertical] = row[top]
        filled.append(replace(row, cells=cells))
    if doubtful := [row.line for row in rows if vertical != top and row[vertical] and row[top]]:
        remark(
            table.path,
            f"top and bottom are skipped in the lines {listing(doubtful)}, which give a point; for "
            "a screen, leave its last coordinate empty",
        )
    return filled, table.numbers(filled, [bottom])[:, 0]


def _column_names(path: Path, header: Row, axes: list[str]) -> list[str]:
    """Return the names in a header, with x, y and z for the columns that give the coordinates."""
    names = [column_name(cell) for cell in header.cells]
    for number, axis in enumerate(axes):
        others = [at for at, name in enumerate(names) if _axis(name) == number]
        if axis not in names and others:
            if len(others) > 1:
                rivals = listing([header.cells[at] for at in others])
                raise refusal(path, f"{rivals} may each be {axis}; call one {axis}", header.line)
            names[others[0]] = axis
    if {axis for axis in ("x", "y", "z", axes[-1]) if axis in names} != set(axes):
        cause = f"the domain is {len(axes)}D; name the columns {', '.join(axes)}"
        raise refusal(path, cause, header.line)
    return names


def _assumed_names(table: Table, axes: list[str]) -> list[str]:
    """Return the columns of a table without a header."""
    first = next((row for row in table.rows if row.numbers and not row.mark), None)
    return ["name"] * (first is not None and not is_number(first[0])) + axes


def _point_rows(table: Table, header: Row | None, names: list[str], axes: list[int]) -> list[Row]:
    """Return the rows that are points. Any other that could be one is refused, or reported."""
    path = table.path
    rows = list[Row]()
    remarks = list[Row]()
    for row, following in zip(table.rows, [*table.rows[1:], None], strict=False):
        is_point = all(is_number(row[at]) for at in axes)
        if row is header or (row.mark and not is_point):
            continue
        if header and row.line < header.line:
            if is_point and not row.mark:
                cause = f"this point stands above the header in line {header.line}; move it below"
                raise refusal(path, cause, row.line)
        elif header and _is_header(row):
            if [*map(column_name, row.cells)] != [*map(column_name, header.cells)]:
                cause = "this second header differs from the first; keep one, for all the points"
                raise refusal(path, cause, row.line)
        elif row.mark == "#" and axes[0] > 0 and row[0].isdigit():  # A name such as #1.
            rows.append(replace(row, cells=[f"#{row[0]}", *row.cells[1:]]))
        elif row.mark:
            remarks.append(row)
        elif following and _is_header(following) and not row.numbers:
            remark(path, f"{row[0]!r} is taken as the title of a further list", row.line)
        elif rows or not _is_preamble(path, row, header, axes):
            rows.append(row)
    _report_marks(path, rows, remarks)
    if not rows:
        raise refusal(path, "holds no points; give a row with the coordinates of each")
    for row in rows:
        if row[0].lower() in SUMMARIES:
            raise refusal(path, f"the row {row[0]!r} is not a point; remove it", row.line)
        if len(row.cells) > len(names):
            cause = f"this row has {len(row.cells)} cells for the columns {', '.join(names)}"
            raise refusal(path, f"{cause}; name every column in a header row", row.line)
    return rows


def _is_preamble(path: Path, row: Row, header: Row | None, axes: list[int]) -> bool:
    """Return whether a row before the first point gives units, or other words that can go."""
    places = [row[at] for at in axes]
    if header and all(places) and are_units(row.cells) and not all(map(is_number, places)):
        return True
    if row.numbers or not all(places) or any(map(is_missing, places)):
        return False  # It is a point, and what it lacks will be reported.
    if header is None and len(row.cells) == axes[-1] + 1:
        cause = "this header does not name the coordinates; call their columns x, y and in 3D z"
        raise refusal(path, cause, row.line)
    if not (header and are_units(places)):
        remark(path, "this row has no coordinates, and is skipped", row.line)
    return True


def _report_marks(path: Path, rows: list[Row], remarks: list[Row]) -> None:
    """Say which way the points behind a `#` were taken, where that is in doubt."""
    if remarks:
        lines = listing([row.line for row in remarks])
        remark(path, f"the points in the lines {lines} are left out, since they are comments")
    named = [row for row in rows if row.mark]
    if 0 < len(named) < len(rows):
        called = listing([row[0] for row in named])
        remark(path, f"{called} are taken as names of points; to leave a point out, delete its row")


def _extra(table: Table, rows: list[Row], column: int, empty: float | None) -> Reals:
    """Return a further column, with a value for its open cells if they may be open."""

    def is_open(cell: str) -> bool:
        return empty is not None and (cell.lower() in ("", "none") or to_number(cell) == empty)

    values = np.full(len(rows), empty, dtype=float)
    filled = [at for at, row in enumerate(rows) if not is_open(row[column])]
    values[filled] = table.numbers([rows[at] for at in filled], [column])[:, 0]
    return values
