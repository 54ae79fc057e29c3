"""Tables of readings or rates: sets of one value for each point.

A *wide* table has a set in each row, as a logger writes it. A *long* one has a point in each row,
and a set in each column. Values go to the points by name where the table has their names, and
otherwise in order.
"""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from lodocp.arrays import Reals
from lodocp.io.fields.headers import are_units, is_row_number
from lodocp.io.fields.messages import listing, refusal, remark
from lodocp.io.fields.text import is_missing
from lodocp.io.points.names import spellings
from lodocp.io.points.places import SUMMARIES, require_data
from lodocp.io.points.roles import (
    LABEL,
    axis_of,
    chosen_columns,
    column_name,
    flag,
    has_titles,
    note_columns,
)
from lodocp.io.points.rows import Choices, Row, Table, is_number, read_rows

_TIME = re.compile(
    r"(date|times?|stamp|years?|days?|hours?|minutes?|seconds?|step|record|case|set|run|[ _/-])+|t"
)


_ROLES = ("name", "value", "time")


class Located(NamedTuple):
    """Where a table has its values.

    Attributes:
        rows: A row for each set or, in a long table, for each point.
        columns: A column for each point or, in a long table, for each set.
        is_wide: Whether each row is a set.
    """

    rows: list[Row]
    columns: list[int]
    is_wide: bool


def read_values(
    path: Path,
    count: int,
    kind: str,
    names: Sequence[str] = (),
    aliases: Sequence[Sequence[str]] = (),
    choices: Choices = (),
) -> Reals:
    """Return the `(sets, count)` values of a file.

    Args:
        path: The file.
        count: The number of points.
        kind: "wells" or "sensors".
        names: The names of the points, if they have any.
        aliases: Further lists of names for the same points.
        choices: The columns that the user names.
    """
    table = read_rows(path, choices)
    found = located_values(table, count, kind, [names, *aliases])
    values = values_at(table, found.rows, found.columns, kind)
    return values if found.is_wide else values.T


def located_values(
    table: Table, count: int, kind: str, namings: Sequence[Sequence[str]]
) -> Located:
    """Return where a table has its values, given the lists of names that the points go by."""
    usable = [list(names) for names in namings if all(names) and len(set(names)) == count]
    spelled = [spellings(table, names) for names in usable]
    whole = [at for at, found in enumerate(spelled) if len(set(found.values())) == count]
    # Names of which the table lacks some come last, since only a refusal can come of them.
    order = whole + [0] * (bool(usable) and 0 not in whole)
    roles = {role for role, _ in table.choices}
    for at in order:
        if not roles & {"name", "value"} and (
            row := _named_header(table, usable[at], spelled[at], kind)
        ):
            return _below(table, row, usable[at], spelled[at])
        if found := _named_rows(table, usable[at], spelled[at], kind):
            return found
    if any(role == "name" and title != "none" for role, title in table.choices):
        cause = f"the column that --columns gives as name has none of the names of the {kind}"
        raise refusal(table.path, f"{cause}; give the {kind} those names in their own file")
    return _in_order(table, [row for row in table.rows if not row.mark], count, kind)


def values_at(table: Table, rows: list[Row], columns: list[int], kind: str) -> Reals:
    """Return the numbers in some rows and columns. A reading must not be a mark for no data."""
    values = table.numbers(rows, columns)
    if kind == "sensors":
        require_data(table.path, values, rows)
    return values


def _named_header(table: Table, keys: list[str], spelled: dict[str, str], kind: str) -> Row | None:
    """Return the row that heads a wide table with the points' names, if there is one."""
    for at, row in enumerate(table.rows):
        cells = [spelled.get(cell) for cell in row.cells]
        found = [key for key in keys if key in cells]
        later = table.rows[at + 1 :]
        if len(found) == len(keys) and (not row.numbers or (later and len(keys) > 1)):
            if all(map(is_number, keys)) and row.numbers == len(row.cells):
                cause = f"this row is taken as the header, since it has the names of the {kind}"
                if all(cell.isdigit() for cell in later[0].cells):
                    remark(table.path, cause, row.line)
            return row
        if (
            row.numbers
            and not row.mark
            and row.numbers >= min(len(keys), len(row.cells) - 1, 2) > 0
        ):
            return None
        if not row.mark and (len(found) > 1 or (found and len(cells) >= len(keys) > 2)):
            lacking = listing([key for key in keys if key not in found])
            if not any(map(is_number, found)) and not row.numbers:
                cause = f"has no column for the {kind} {lacking}; add them, or correct the names"
                raise refusal(table.path, cause, row.line)
    return None


def _below(table: Table, header: Row, keys: list[str], spelled: dict[str, str]) -> Located:
    """Return the rows of values under a header of names, and the column of each point."""
    cells = [spelled.get(cell) for cell in header.cells]
    times = chosen_columns(table, header, _ROLES).get("time", [])
    for key in keys:
        if cells.count(key) > 1:
            raise refusal(table.path, f"has two columns for {key}; remove one", header.line)
    columns = [cells.index(key) for key in keys]
    rows = [row for row in table.rows if row.line > header.line and row.cells != header.cells]
    report_remarks(table.path, rows, columns)
    rows = [row for row in rows if not row.mark]
    while rows and all(_is_word(rows[0][at]) for at in columns):  # Units, or a logger's settings.
        del rows[0]
    if not rows:
        raise refusal(table.path, "holds no values below its header; add a row of them")
    for row in rows:
        if len(row.cells) > len(cells):
            cause = f"this row has {len(row.cells)} cells for {len(cells)} names; name every column"
            raise refusal(table.path, cause, row.line)
    _refuse_summaries(table.path, rows)
    others = [
        at for at in range(len(cells)) if at not in columns + times and is_number(rows[0][at])
    ]
    if skipped := [header[at] for at in others if not _is_label(header[at])]:
        remark(table.path, f"the columns {listing(skipped)} name no point, and are skipped")
    note_columns(table.path, header, list(zip(keys, columns, strict=True)))
    return Located(rows, columns, True)


def _named_rows(
    table: Table, keys: list[str], spelled: dict[str, str], kind: str
) -> Located | None:
    """Return the row of each point in a long table with their names, and its columns of values."""
    rows = [row for row in table.rows if not row.mark or (row.mark == "#" and row[0] in spelled)]
    for label in range(max((len(row.cells) for row in rows), default=0)):
        named = [row for row in rows if row[label] in spelled]
        own = [spelled[row[label]] for row in named]
        width = max((len(row.cells) for row in named), default=0)
        above = [row for row in table.rows if named and row.line < named[0].line]
        header = _header_among(table, above, width)
        if width < 2 or (table.choices and not _may_name(table, header, label)):
            continue
        is_chosen = any(role == "name" for role, _ in table.choices)
        is_titled = bool(header.cells) and _is_label(header[label])
        is_plain = is_chosen or is_titled or not all(map(is_number, own))
        if not (
            is_plain or (sorted(own) == sorted(keys) and width != len(keys) and not header.cells)
        ):
            continue
        if sorted(own) != sorted(keys):
            odd = listing([key for key in keys if own.count(key) != 1])
            raise refusal(
                table.path, f"has no row, or several, for the {kind} {odd}; give each one"
            )
        later = [row for row in rows if row.numbers and row.line > named[0].line]
        if strays := [row.line for row in later if row not in named]:
            remark(
                table.path, f"the lines {listing(strays)} name none of the {kind}, and are skipped"
            )
        columns = _value_columns(table, header, named, [label])
        note_columns(table.path, header, [("name", label), *(("value", at) for at in columns)])
        return Located([named[own.index(key)] for key in keys], columns, False)
    return None


def _may_name(table: Table, header: Row, column: int) -> bool:
    """Return whether the user's choices allow a column to hold the names."""
    if not header.cells and not all(title.isdecimal() for _, title in table.choices):
        return False
    chosen = chosen_columns(table, header, _ROLES)
    return chosen.get("name", [column]) == [column] and column not in chosen.get("value", [])


def _value_columns(table: Table, header: Row, rows: list[Row], labels: list[int]) -> list[int]:
    """Return the columns of a long table that are sets of values."""
    path = table.path
    if chosen := chosen_columns(table, header, _ROLES).get("value"):
        return chosen
    width = max(len(row.cells) for row in rows)
    numeric = [at for at in range(width) if not all(_is_word(row[at]) for row in rows)]
    columns = [
        at for at in numeric if at not in labels and not (header[at] and _is_label(header[at]))
    ]
    has_places = any(axis_of(header[at]) in (0, 1) for at in columns)
    columns = [at for at in columns if axis_of(header[at]) not in (0, 1)]
    columns = [at for at in columns if column_name(header[at]) != "z"]
    meant = [at for at in columns if column_name(header[at]) in ("reading", "rate")]
    if not meant:  # A depth or an elevation beside other numbers is where they were measured.
        levels = [at for at in columns if column_name(header[at]) in ("level", "lev")]
        if levels and has_places and len(columns) > 1:
            cause = f"the column {header[levels[0]]!r} may be a coordinate or a set of values"
            raise refusal(path, f"{cause}; choose with {flag(path, 'value')}", header.line)
        meant = [at for at in columns if at in levels or axis_of(header[at]) is None] or columns
    if skipped := [header[at] for at in columns if at not in meant]:
        cause = f"the columns {listing(skipped)} are skipped"
        remark(path, f"{cause}; to read one, give {flag(path, 'value')}")
    if not meant:
        cause = "has no column of values beside the names and places"
        raise refusal(path, f"{cause}; add one, or give {flag(path, 'value')}")
    return meant


def _in_order(table: Table, rows: list[Row], count: int, kind: str) -> Located:
    """Return the rows and columns of values that have no names."""
    path = table.path
    first = next((at for at, row in enumerate(rows) if _has_values(row)), None)
    if first is None:
        raise refusal(path, "holds no rows of numbers; check that it is the right file")
    above = [row for row in table.rows if row.line < rows[first].line]
    rows = rows[first:]
    _refuse_summaries(path, rows)
    width = max(len(row.cells) for row in rows)
    header = _header_among(table, above, width)
    chosen = chosen_columns(table, header, _ROLES)
    columns = [
        at for at in range(width) if not all(_is_word(row[at]) or not row[at] for row in rows)
    ]
    columns = chosen.get("value") or [at for at in columns if [at] not in chosen.values()]
    if len(columns) != count and header.cells and "value" not in chosen:
        columns = [at for at in columns if len(columns) == 1 or not _is_label(header[at])]
    report_remarks(path, table.rows, columns)
    note_columns(path, header, [("value", at) for at in columns])
    if len(columns) == count:
        titles = [header[at] for at in columns if header[at] and count > 1]
        if titles and "value" not in chosen:
            cause = f"its columns {listing(titles)} are not the names of the {kind}, and are taken"
            remark(path, f"{cause} in order; name the {kind} so in their own file", header.line)
        elif _may_be_numbers_of_points(rows, columns):
            cause = f"this row is taken as values, but it may number the {kind}; if so, give those"
            remark(path, f"{cause} numbers as names in their own file", rows[0].line)
        return Located(rows, columns, True)
    if (len(columns) == 1 or "value" in chosen) and len(rows) == count:
        if "name" not in chosen and (labels := _unmatched_labels(header, rows, columns)):
            cause = f"{listing(labels)} are not the names of the {kind}; they are taken in order"
            remark(path, cause)
        return Located(rows, columns, False)
    cause = f"has {len(rows)} rows of {len(columns)}, but there are {count} {kind}"
    raise refusal(
        path, f"{cause}; give one value for each, in a row or in a column, or {flag(path, 'value')}"
    )


def _unmatched_labels(header: Row, rows: list[Row], columns: list[int]) -> list[str]:
    """Return the labels beside a column of values, unless they only count the rows."""
    counts = [[str(n) for n in range(start, start + len(rows))] for start in (0, 1)]
    for at in (at for at in range(len(rows[0].cells)) if at not in columns):
        labels = [row[at] for row in rows]
        is_titled = bool(header[at] and LABEL.fullmatch(column_name(header[at])))
        if (is_titled and labels not in counts) or any(re.match(r"[^\W\d]", x) for x in labels):
            return labels
    return []


def _header_among(table: Table, rows: list[Row], width: int) -> Row:
    """Return the row with the user's titles, or the last of this many distinct cells, or none.

    A row of units is taken only if there is no other.
    """
    for row in (row for row in rows if has_titles(row, [title for _, title in table.choices])):
        return row
    fitting = [row for row in rows if len(row.cells) == len(set(row.cells)) == width]
    return max(fitting, key=lambda row: (not are_units(row.cells), row.line), default=Row(0, []))


def _has_values(row: Row) -> bool:
    """Return whether a row is past the title and the header: at least half of it is values."""
    values = row.numbers + sum(is_missing(cell) for cell in row.cells if cell != "-")
    dates = sum(bool(re.match(r"\d+[-/.:]\d+[-/.:]?\d", cell)) for cell in row.cells)
    return values > 0 and 2 * values >= len(row.cells) - dates


def _may_be_numbers_of_points(rows: list[Row], columns: list[int]) -> bool:
    """Return whether the first row has distinct whole numbers that are unlike the next row."""
    first, second = ([row[at] for at in columns] for row in (rows[0], rows[min(1, len(rows) - 1)]))
    if len(rows) < 2 or len(set(first)) < max(len(first), 2) or not "".join(first).isdecimal():
        return False
    if not all(cell.isdecimal() for cell in first + second):
        return True
    numbers = sorted(map(int, first))
    is_a_run = len(numbers) > 2 and numbers[-1] - numbers[0] == len(numbers) - 1
    return is_a_run or numbers[0] > 10 * max(map(int, second))


def _is_word(cell: str) -> bool:
    """Return whether a cell is text or a date: no number, and no mark for a missing one."""
    return bool(cell) and not is_number(cell) and (cell == "-" or not is_missing(cell))


def _is_label(title: str) -> bool:
    """Return whether a column's title says that it dates, numbers or names the rows."""
    name = column_name(title)
    return is_row_number(name) or bool(_TIME.fullmatch(name)) or bool(LABEL.fullmatch(name))


def report_remarks(path: Path, rows: list[Row], columns: list[int]) -> None:
    """Warn of the comments that have numbers in all the columns that are read."""
    lines = [r.line for r in rows if r.mark and columns and all(is_number(r[at]) for at in columns)]
    if lines:
        remark(path, f"the values in the lines {listing(lines)} are left out, as comments")


def _refuse_summaries(path: Path, rows: list[Row]) -> None:
    for row in rows:
        if row[0].lower() in SUMMARIES:
            raise refusal(path, f"the row {row[0]!r} is not a set of values; remove it", row.line)
