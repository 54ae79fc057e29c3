"""Tables of wells or sensors: a row for each, with its coordinates and perhaps its name."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from itertools import takewhile
from pathlib import Path

import numpy as np

from lodocp.arrays import Reals
from lodocp.io.fields.gaps import is_no_data
from lodocp.io.fields.headers import are_units
from lodocp.io.fields.messages import listing, refusal, remark
from lodocp.io.fields.text import is_missing, to_number
from lodocp.io.points.roles import (
    LABEL,
    axis_of,
    chosen_columns,
    column_for,
    column_name,
    flag,
    has_titles,
    note_columns,
    plain_title,
)
from lodocp.io.points.rows import Choices, Row, Table, is_number, read_rows

# The further columns of each kind of point, with what an empty cell means; None if it is a fault.
_EXTRAS: dict[str, dict[str, float | None]] = {
    "wells": {"lower": -np.inf, "upper": np.inf, "price": None},
    "sensors": {"reading": None, "noise": None},
}
_UPWARD = ("elevation", "height", "altitude")
SUMMARIES = ("total", "sum", "mean", "average")


@dataclass(frozen=True)
class PointTable:
    """What a file of wells or sensors holds.

    Attributes:
        x: `(n, dimension)`, the points. For a well with a screen, that is the top of the screen.
        names: The points' names; empty if the file gives none.
        extras: `(n,)` for each of the columns lower, upper, price, bottom, reading and noise that
            it has.
        aliases: The names in each further column of labels, such as an id beside a name.
        vertical: What the third coordinate is, by its title: "depth", "elevation" or "z".
        is_vertical_stated: Whether `--columns` says so, and not just the title.
    """

    x: Reals
    names: list[str]
    extras: dict[str, Reals]
    aliases: list[list[str]] = field(default_factory=list)
    vertical: str = "z"
    is_vertical_stated: bool = False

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


def read_points(
    path: Path, dimension: int, kind: str = "wells", choices: Choices = ()
) -> PointTable:
    """Read the wells or the sensors of a file.

    A header names the columns, unless `choices` do. Without either, a row is a point, perhaps after
    a name. The columns top and bottom of a well's screen stand in the place of the last coordinate.
    """
    table = read_rows(path, choices)
    if not any(row.numbers for row in table.rows):
        raise refusal(path, "holds no points; give a row with the coordinates of each")
    extras = _EXTRAS[kind]
    header = _header(table, dimension)
    titles = header or Row(0, [])
    roles = [*"xyz"[:dimension], *extras, *("top", "bottom") * (kind == "wells")]
    columns, labels, vertical = _columns(table, titles, dimension, roles)
    axes = _axes(path, titles, columns, dimension)
    rows = _point_rows(table, header, axes, [*columns.values(), *labels])
    taken = [(vertical if role == "z" else role, at) for role, at in columns.items()]
    taken += [("other name" if number else "name", at) for number, at in enumerate(labels)]
    note_columns(path, titles, sorted(taken, key=lambda pair: pair[1]))
    rest = [title for at, title in enumerate(titles.cells) if at not in {at for _, at in taken}]
    if any(rest) and not choices:
        cause = f"the columns {listing(rest)} are skipped; those that count are {listing(roles)}"
        remark(path, f"{cause}, and --columns names them")
    bottoms = None
    if "top" in columns:
        rows, bottoms = _screens(table, rows, axes[-1], columns["top"], columns["bottom"])
    x = table.numbers(rows, axes)
    found = {
        key: _extra(table, rows, columns[key], extras[key]) for key in extras if key in columns
    }
    if bottoms is not None:
        found["bottom"] = bottoms
    if "noise" in found:
        for row in np.flatnonzero(found["noise"] <= 0):
            cause = "the noise must be positive; give the standard deviation of that sensor"
            raise refusal(path, cause, rows[row].line)
    if "reading" in found:
        require_data(path, found["reading"][:, None], rows)
    called = [names for at in labels if any(names := [row[at] for row in rows])]
    is_stated = any(role == vertical and title != "none" for role, title in choices)
    return PointTable(x, called[0] if called else [], found, called[1:], vertical, is_stated)


def require_data(path: Path, readings: Reals, rows: list[Row]) -> None:
    """Refuse `(rows, columns)` readings of which one is a mark for no data."""
    for row, column in np.argwhere(is_no_data(readings)):
        cause = f"{readings[row, column]:g} marks a missing reading; give its value, or leave out"
        raise refusal(path, f"{cause} that sensor or that set", rows[row].line)


def _is_header(table: Table, row: Row) -> bool:
    if has_titles(row, [title for _, title in table.choices]):
        return True
    return not row.numbers and 0 in map(axis_of, row.cells)


def _header(table: Table, dimension: int) -> Row | None:
    """Return the last row that names the coordinates before the points start, if one does."""
    found = None
    for row in table.rows:
        if _is_header(table, row):
            found = found if found and row.mark and not found.mark else row
        elif found and row.numbers >= dimension and not row.mark:
            break
    if found is None and table.choices:  # The last row of words, whatever they are.
        above = list(takewhile(lambda row: row.numbers < dimension, table.rows))
        width = max(len(row.cells) for row in table.rows)
        return next((row for row in reversed(above) if len(row.cells) == width), None)
    return found


def _columns(
    table: Table, header: Row, dimension: int, roles: list[str]
) -> tuple[dict[str, int], list[int], str]:
    """Return the column of each role, the columns of names, and what the third coordinate is."""
    verticals = ("depth", "elevation") * (dimension == 3)
    chosen = chosen_columns(table, header, ["name", *roles, *verticals])
    stated = [role for role in ("z", *verticals) if role in chosen]
    if len(stated) > 1:
        raise refusal(table.path, f"--columns has {' and '.join(stated)}; keep one")
    free = [at for at in range(len(header.cells)) if [at] not in chosen.values()]
    if stated:
        chosen["z"] = chosen.pop(stated[0])
    if not header.cells and not any(role in chosen for role in "xyz"):
        first = next((row for row in table.rows if row.numbers and not row.mark), None)
        is_named = first is not None and not is_number(first[0])
        assumed = ["name"] * is_named + list("xyz"[:dimension])
        chosen = {role: [at] for at, role in enumerate(assumed)} | chosen
    columns = {role: found[0] for role, found in chosen.items() if found and role != "name"}
    for role in (role for role in roles if role not in chosen):
        if (at := column_for(table.path, header, role, free)) is not None:
            columns[role] = at
            free.remove(at)
    labels = [at for at in free if LABEL.fullmatch(plain_title(header[at]))]
    labels.sort(key=lambda at: ("name" not in header[at].lower(), not header[at]))
    title = plain_title(header[columns["z"]]) if "z" in columns else ""
    vertical = "depth" if "depth" in title else "z"
    if any(word in title for word in _UPWARD):
        vertical = "elevation"
    surplus = [at for at in free if plain_title(header[at]) in list("xyz"[dimension:])]
    if surplus and not table.choices:
        cause = f"the domain is {dimension}D; name the columns {', '.join('xyz'[:dimension])}"
        raise refusal(
            table.path, f"{cause}, or give {flag(table.path, *roles[:dimension])}", header.line
        )
    return columns, chosen.get("name", labels), stated[0] if stated else vertical


def _axes(path: Path, header: Row, columns: dict[str, int], dimension: int) -> list[int]:
    """Return the columns of the coordinates, and drop a screen's end that lacks the other end.

    The top of a screen stands for a last coordinate that has no column.
    """
    names = list("xyz"[:dimension])
    ends = [end for end in ("top", "bottom") if end in columns]
    if ends and names[-1] not in columns:
        if len(ends) == 1:
            cause = f"has the {ends[0]} of a screen, but not its other end; give top and bottom"
            raise refusal(path, cause, header.line)
        names[-1] = "top"
    elif len(ends) == 1:
        del columns[ends[0]]
    if missing := [name for name in names if name not in columns]:
        cause = f"the domain is {dimension}D; name the columns {', '.join(names)}, or give"
        raise refusal(path, f"{cause} {flag(path, *missing)}", header.line or None)
    return [columns[name] for name in names]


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


def _point_rows(table: Table, header: Row | None, axes: list[int], used: list[int]) -> list[Row]:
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
        elif header and _is_header(table, row):
            if [*map(column_name, row.cells)] != [*map(column_name, header.cells)]:
                cause = "this second header differs from the first; keep one, for all the points"
                raise refusal(path, cause, row.line)
        elif row.mark == "#" and axes[0] > 0 and row[0].isdigit():  # A name such as #1.
            rows.append(replace(row, cells=[f"#{row[0]}", *row.cells[1:]]))
        elif row.mark:
            remarks.append(row)
        elif following and _is_header(table, following) and not row.numbers:
            remark(path, f"{row[0]!r} is taken as the title of a further list", row.line)
        elif rows or not _is_preamble(path, row, header, axes):
            rows.append(row)
    _report_marks(path, rows, remarks)
    if not rows:
        raise refusal(path, "holds no points; give a row with the coordinates of each")
    width = len(header.cells) if header else max(used) + 1
    for row in rows:
        if row[0].lower() in SUMMARIES:
            raise refusal(path, f"the row {row[0]!r} is not a point; remove it", row.line)
        if len(row.cells) > width and (header or not table.choices):
            cause = f"this row has {len(row.cells)} cells for {width} columns"
            remedy = "name every column in a header row"
            if header is None:
                remedy += f", or give {flag(path, *'xyz'[: len(axes)])}"
            raise refusal(path, f"{cause}; {remedy}", row.line)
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
        raise refusal(path, f"{cause}, or give {flag(path, *'xyz'[: len(axes)])}", row.line)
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
