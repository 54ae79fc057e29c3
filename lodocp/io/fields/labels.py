"""Removing the row and column labels that spreadsheets and data frames put around a matrix."""

import re
from pathlib import Path

import numpy as np

from lodocp.io.fields.cells import Cells
from lodocp.io.fields.geometry import Axis, axis_through
from lodocp.io.fields.messages import refusal, remark
from lodocp.io.fields.text import is_missing, to_number

_INDEX_NAMES = ("index", "id", "row", "j", "y", "y/x", "y\\x", "unnamed: 0")


def drop_labels(path: Path, cells: Cells) -> None:
    """Leave only the data in a table whose rows are equally long."""
    _drop_spacers(cells)
    _drop_column_numbers(path, cells)
    if cells.widths[0] > 1 and _has_row_labels(path, cells):
        _drop_column(cells, 0)


def take_coordinates(path: Path, cells: Cells) -> list[Axis] | None:
    """Remove the x above and the y beside a pivot table, whose corner is no number; return them."""
    width = cells.widths[0]
    corner = cells.words[0]
    if min(width, len(cells.lines)) < 4 or re.match(r"[-+.,]*\d", corner):
        return None
    x, y, below = (
        np.array([to_number(word.replace(",", ".")) for word in words], dtype=float)
        for words in (
            cells.words[1:width],
            cells.words[width::width],
            cells.words[width + 1 : 2 * width],
        )
    )
    steps = [np.diff(x), np.diff(y)]
    if not all(step[0] and np.allclose(step, step[0], rtol=0.01, atol=0) for step in steps):
        return None
    if np.allclose(np.diff(below), steps[0]):  # The field itself is linear.
        return None
    cells.words = cells.words[width:]
    del cells.lines[0], cells.widths[0]
    _drop_column(cells, 0)
    if all(c[0] in (0, 1) and step[0] == 1 for c, step in zip((x, y), steps, strict=True)):
        return [Axis(), Axis()]  # These only count the columns and rows.
    return [axis_through(path, "x", x, None), axis_through(path, "y", y, None)]


def _drop_spacers(cells: Cells) -> None:
    """Remove a margin of empty columns, and those between tabs that are doubled throughout."""
    column = 0
    while column < cells.widths[0]:
        width = cells.widths[0]
        named = len(cells.header) == width and cells.header[column]
        spacer = (column == 0 or cells.separator == "\t") and not named
        if spacer and not cells.words[column] and not any(cells.words[column::width]):
            _drop_column(cells, column)
        else:
            column += 1


def _drop_column_numbers(path: Path, cells: Cells) -> None:
    """Make a first row 0, 1, 2, ... the header where its form shows that it is one."""
    width = cells.widths[0]
    first = cells.words[:width]
    rest = cells.words[width:]
    corner = first[0] == "" and _counts_up(first[1:]) and _counts_up(rest[::width])
    numbered = not cells.header and _counts_up(first) and width >= (2 if first[0] == "0" else 4)
    if corner or (numbered and not any(word.lstrip("+-").isdigit() for word in rest)):
        cells.header = first
        cells.words = rest
        del cells.lines[0], cells.widths[0]
    elif numbered and width > 3 and not _counts_up(cells.words[: 2 * width]):
        cause = "read as data, though it may number the columns; if so, start it with #"
        remark(path, cause, cells.lines[0])


def _has_row_labels(path: Path, cells: Cells) -> bool:
    width = cells.widths[0]
    header = cells.header
    first = cells.words[::width]
    if all(word[:1].isalpha() and not is_missing(word) for word in first):
        return True
    if len(header) == width and not header[0]:
        steps = np.diff(np.array([to_number(word) for word in first], dtype=float))
        if not np.allclose(steps, steps[:1], rtol=1e-3, atol=0):
            cause = "the first column has no name; name it if it is data, or else remove it"
            raise refusal(path, cause, cells.lines[0])
        return True
    if len(header) == width:
        indexed = header[0].lower() in _INDEX_NAMES
    else:  # R leaves the corner out: V1 V2 ...
        indexed = len(header) == width - 1 > 1 and all(re.search(r"\d$", word) for word in header)
    return indexed and _counts_up(first)


def _counts_up(words: list[str]) -> bool:
    return any(all(word == str(i) for i, word in enumerate(words, start)) for start in (0, 1))


def _drop_column(cells: Cells, column: int) -> None:
    width = cells.widths[0]
    del cells.words[column::width]
    if len(cells.header) == width:
        del cells.header[column]
    cells.widths = [width - 1] * len(cells.widths)
