"""Tables of readings or rates: sets of one value for each point.

A *wide* table has a set in each row, as a logger writes it. A *long* one has a point in each row,
and a set in each column. Values go to the points by name where the table has their names, and
otherwise in order.
"""

import re
from collections.abc import Sequence
from pathlib import Path

from lodocp.arrays import Reals
from lodocp.io.fields.headers import are_units, bare, coordinate_axis, is_row_number
from lodocp.io.fields.messages import listing, refusal, remark
from lodocp.io.fields.text import is_missing
from lodocp.io.points.places import SUMMARIES, column_name, require_data
from lodocp.io.points.rows import Row, Table, is_number, read_rows

_TIME = re.compile(
    r"(date|times?|stamp|years?|days?|hours?|minutes?|seconds?|step|record|case|set|run|[ _/-])+|t"
)


def read_values(path: Path, count: int, kind: str, names: Sequence[str] = ()) -> Reals:
    """Return the `(sets, count)` values of a file.

    Args:
        path: The file.
        count: The number of points.
        kind: "wells" or "sensors".
        names: The names of the points, if they have any.
    """
    table = read_rows(path)
    rows, columns, is_wide = located_values(table, count, kind, names)
    values = values_at(table, rows, columns, kind)
    return values if is_wide else values.T


def located_values(
    table: Table, count: int, kind: str, names: Sequence[str]
) -> tuple[list[Row], list[int], bool]:
    """Return the rows and the columns of a table's values, and whether the table is wide."""
    keys = [_key(name) for name in names]
    rows = [row for row in table.rows if not row.mark]
    has_names = bool(keys) and all(keys) and len(set(keys)) == count
    if has_names and (header := _named_header(table, keys, kind)):
        return *_below(table, header, keys), True
    if has_names and (found := _named_rows(table, keys, kind)):
        return *found, False
    return _in_order(table, rows, count, kind)


def values_at(table: Table, rows: list[Row], columns: list[int], kind: str) -> Reals:
    """Return the numbers in some rows and columns. A reading must not be a mark for no data."""
    values = table.numbers(rows, columns)
    if kind == "sensors":
        require_data(table.path, values, rows)
    return values


def _key(name: str) -> str:
    """Return a name as it is compared: without case, unit, a leading # or leading zeros."""
    return re.sub(r"^0+(?=\d+$)|(?<=\d)\.0$", "", bare(name).removeprefix("#").casefold())


def _titles(row: Row, keys: list[str]) -> list[str]:
    """Return the names in a row. In the tables that lodocp writes, "rate" or "reading" leads."""
    cells = [_key(cell) for cell in row.cells]
    named = [cell.partition(" ") for cell in cells]
    return [
        name if word in ("rate", "reading") and name in keys and cell not in keys else cell
        for cell, (word, _, name) in zip(cells, named, strict=True)
    ]


def _named_header(table: Table, keys: list[str], kind: str) -> Row | None:
    """Return the row that heads a wide table with the points' names, if there is one."""
    for at, row in enumerate(table.rows):
        cells = _titles(row, keys)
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


def _below(table: Table, header: Row, keys: list[str]) -> tuple[list[Row], list[int]]:
    """Return the rows of values under a header of names, and the column of each point."""
    cells = _titles(header, keys)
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
    others = [at for at in range(len(cells)) if at not in columns and is_number(rows[0][at])]
    if skipped := [header[at] for at in others if not _is_label(header[at])]:
        remark(table.path, f"the columns {listing(skipped)} name no point, and are skipped")
    return rows, columns


def _named_rows(table: Table, keys: list[str], kind: str) -> tuple[list[Row], list[int]] | None:
    """Return the row of each point in a long table with their names, and its columns of values."""
    rows = [row for row in table.rows if not row.mark or (row.mark == "#" and _key(row[0]) in keys)]
    for label in range(max((len(row.cells) for row in rows), default=0)):
        named = [row for row in rows if _key(row[label]) in keys]
        own = [_key(row[label]) for row in named]
        width = max((len(row.cells) for row in named), default=0)
        above = [row for row in table.rows if named and row.line < named[0].line]
        header = _header_among(above, width)
        is_plain = not all(map(is_number, own)) or (bool(header.cells) and _is_label(header[label]))
        if width < 2 or not (is_plain or (sorted(own) == sorted(keys) and width != len(keys))):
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
        titles = [column_name(header[at]) for at in range(width)]
        columns = [at for at in range(width) if at != label and coordinate_axis(titles[at]) is None]
        columns = [at for at in columns if not all(_is_word(row[at]) for row in named)]
        columns = [at for at in columns if not (titles[at] and _is_label(titles[at]))]
        if meant := [at for at in columns if titles[at] in ("reading", "rate")]:
            if skipped := [header[at] for at in columns if at not in meant]:
                remark(table.path, f"the columns {listing(skipped)} are skipped")
            columns = meant
        if not columns:
            raise refusal(table.path, "has no column of values beside the names; add one")
        return [named[own.index(key)] for key in keys], columns
    return None


def _in_order(
    table: Table, rows: list[Row], count: int, kind: str
) -> tuple[list[Row], list[int], bool]:
    """Return the rows and columns of values that have no names, and whether the table is wide."""
    path = table.path
    first = next((at for at, row in enumerate(rows) if _has_values(row)), None)
    if first is None:
        raise refusal(path, "holds no rows of numbers; check that it is the right file")
    above = [row for row in table.rows if row.line < rows[first].line]
    rows = rows[first:]
    _refuse_summaries(path, rows)
    width = max(len(row.cells) for row in rows)
    header = _header_among(above, width)
    columns = [
        at for at in range(width) if not all(_is_word(row[at]) or not row[at] for row in rows)
    ]
    if len(columns) != count and header.cells:
        columns = [at for at in columns if len(columns) == 1 or not _is_label(header[at])]
    report_remarks(path, table.rows, columns)
    if len(columns) == count:
        titles = [header[at] for at in columns if header[at] and count > 1]
        if titles:
            cause = f"its columns {listing(titles)} are not the names of the {kind}, and are taken"
            remark(path, f"{cause} in order; name the {kind} so in their own file", header.line)
        elif _may_be_numbers_of_points(rows, columns):
            cause = f"this row is taken as values, but it may number the {kind}; if so, give those"
            remark(path, f"{cause} numbers as names in their own file", rows[0].line)
        return rows, columns, True
    if len(columns) == 1 and len(rows) == count:
        if labels := [row[0] for row in rows if width > 1 and re.match(r"[^\W\d]", row[0])]:
            remark(
                path, f"{listing(labels)} are not the names of the {kind}; they are taken in order"
            )
        return rows, columns, False
    cause = f"has {len(rows)} rows of {len(columns)}, but there are {count} {kind}"
    raise refusal(path, f"{cause}; give one value for each, in a row or in a column")


def _header_among(rows: list[Row], width: int) -> Row:
    """Return the last row of this many distinct cells, rather not of units; or an empty one."""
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
    return is_row_number(name) or bool(_TIME.fullmatch(name)) or name in ("name", "sensor", "well")


def report_remarks(path: Path, rows: list[Row], columns: list[int]) -> None:
    """Warn of the comments that have numbers in all the columns that are read."""
    lines = [r.line for r in rows if r.mark and columns and all(is_number(r[at]) for at in columns)]
    if lines:
        remark(path, f"the values in the lines {listing(lines)} are left out, as comments")


def _refuse_summaries(path: Path, rows: list[Row]) -> None:
    for row in rows:
        if row[0].lower() in SUMMARIES:
            raise refusal(path, f"the row {row[0]!r} is not a set of values; remove it", row.line)
