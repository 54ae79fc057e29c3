"""Text matrices, CSV files and flat lists of numbers."""

import math
import re
from collections import Counter
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np

from lodocp.arrays import Reals
from lodocp.io.fields.cells import Cells, split_cells, with_decimal_points
from lodocp.io.fields.columns import from_columns
from lodocp.io.fields.common import Field, Shape, reject_name, unflatten
from lodocp.io.fields.geometry import find_even_grid, placed
from lodocp.io.fields.headers import are_familiar, are_variables, only_place
from lodocp.io.fields.labels import drop_labels, take_coordinates
from lodocp.io.fields.messages import refusal
from lodocp.io.fields.notes import note
from lodocp.io.fields.text import is_missing, to_numbers

_SPE10_SHAPE = (85, 220, 60)
_NUMBER = re.compile(r"[-+]?[.,]?\d[\d.,'\s]*([eEdD][-+]?\d+)?")


def read_table(path: Path, text: str, name: str | None, shape: Shape | None) -> Field:
    """Read a matrix `[y, x]`, a table of named columns or, with `shape`, any list of numbers."""
    cells = split_cells(path, text)
    if _lists_variables(cells, shape):
        return _read_variables(path, cells, name, shape)
    width = cells.widths[0] if len(set(cells.widths)) == 1 else None
    axes = None
    if width is not None and width > 1 and len(cells.lines) > 1:
        if (axes := take_coordinates(path, cells)) is None:
            drop_labels(path, cells)
        width = cells.widths[0]
    values = to_numbers(path, with_decimal_points(path, cells), cells.line_of, gaps=True)
    if width is None:
        if shape is None:
            raise _ragged(path, cells)
        return unflatten(path, values, shape, name)
    table = values.reshape(-1, width)
    if axes is not None:
        reject_name(path, name)
        return placed(path, table, axes, shape)
    one_row_a_cell = shape is not None and len(table) == math.prod(shape)
    if one_row_a_cell and len(cells.header) == width and (width > 1 or name is not None):
        return from_columns(path, cells.header, lambda i: table[:, i], name, shape)
    if shape is None:
        _check_is_matrix(path, table, cells)
        reject_name(path, name)
        return Field(table, 2)
    if one_row_a_cell and width > 1:
        cause = f"has {width} values for each cell; name the columns in a header row"
        raise refusal(path, cause, cells.lines[0])
    if shape == table.shape[::-1] != table.shape and 1 not in shape:
        cause = f"has {len(table)} rows of {width}, the reverse of shape={shape}"
        raise refusal(path, f"{cause}; leave shape out, and transpose the result if need be")
    return unflatten(path, values, shape, name)


def _lists_variables(cells: Cells, shape: Shape | None) -> bool:
    """Return whether the header names variables, and `shape` does not ask for all the numbers."""
    header = cells.header
    width = max(cells.widths)
    if len(header) == width - 1 and are_familiar(header) and len(set(cells.widths)) == 1:
        first = cells.words[::width]
        if first == [str(row + 1) for row in range(len(first))]:  # R's row names have no header.
            header.insert(0, "")
    if not are_variables(header, cells.separator):
        return False
    if are_familiar([name for name in header if name]):
        return len(header) == width or (len(header) > width and cells.separator is not None)
    labelled = not header[0] or not _NUMBER.fullmatch(cells.words[0])
    as_matrix = (len(cells.words), len(cells.words) - labelled * len(cells.lines))
    return len(header) == width and (
        shape is None or math.prod(shape) not in as_matrix or (math.prod(shape) == len(cells.lines))
    )


def _read_variables(path: Path, cells: Cells, name: str | None, shape: Shape | None) -> Field:
    """Read a table of variables, passing over its columns of words."""
    width = len(cells.header)
    words = cells.words
    if set(cells.widths) != {width}:  # Rows whose last cells are empty.
        if cells.separator is None:
            raise _ragged(path, cells)
        ends = np.cumsum(cells.widths).tolist()
        rows = (
            words[end - n : end] + [""] * (width - n)
            for end, n in zip(ends, cells.widths, strict=True)
        )
        words = [word for row in rows for word in row]
    numeric = [i for i in range(width) if _holds_numbers(cells.header[i], words[i::width])]
    worded = [key for i, key in enumerate(cells.header) if key and i not in numeric]
    if worded and name is None and only_place([cells.header[i] for i in numeric]):
        cause = (
            f"the column {worded[-1]!r} holds words; write numbers, or choose a column with name"
        )
        raise refusal(path, cause, cells.lines[0])
    if not numeric or (name is not None and name.lower() in map(str.lower, worded)):
        cause = f"the column {name or cells.header[-1]!r} holds no numbers; fill it with them"
        raise refusal(path, cause, cells.lines[0])
    note(path, "skipped", worded)
    count = len(numeric)
    height = len(cells.lines)
    if count < width:
        words = [words[start + i] for start in range(0, len(words), width) for i in numeric]
    words = with_decimal_points(path, replace(cells, words=words, widths=[count] * height))

    @cache
    def column(position: int) -> Reals:
        return to_numbers(path, words[position::count], cells.lines.__getitem__, gaps=True)

    return from_columns(path, [cells.header[i] for i in numeric], column, name, shape)


def _holds_numbers(name: str, words: list[str]) -> bool:
    """Return whether most of a column's first entries are numbers; the others are then faults."""
    entries = (word for word in words if word and not is_missing(word))
    numeric = [bool(_NUMBER.fullmatch(word)) for word, _ in zip(entries, range(100), strict=False)]
    return 2 * sum(numeric) >= len(numeric) if numeric else bool(name)


def _ragged(path: Path, cells: Cells) -> ValueError:
    usual = Counter(cells.widths).most_common(1)[0][0]
    row = next(i for i, width in enumerate(cells.widths) if width != usual)
    cause = (
        f"this row has {cells.widths[row]} values where others have {usual}; complete the row, "
        f"or give shape if the file is a flat list of {len(cells.words)} values"
    )
    return refusal(path, cause, cells.lines[row])


def _check_is_matrix(path: Path, table: Reals, cells: Cells) -> None:
    """Refuse a table that more likely lists cells than shows the rows of a field."""
    rows, width = table.shape
    remedy = f"give shape as (ny, nx) or (nz, ny, nx), or as {table.shape} to keep the matrix"
    if rows == 1 or width == 1:
        cause = f"is a flat list of {table.size} values; give shape as (nx,), (ny, nx) or"
        raise refusal(path, f"{cause} (nz, ny, nx)")
    named = len(cells.header)
    if named > 2 and abs(named - width) in (1, 2) and are_familiar(cells.header):
        cause = f"its header has {named} names for {width} columns; give each column one word"
        raise refusal(path, f"{cause}, or {remedy}")
    if width == 6 and table.size / math.prod(_SPE10_SHAPE) in (1, 3):
        raise refusal(path, f"is a flat list of the size of SPE10; give shape={_SPE10_SHAPE}")
    if width == 2 and cells.separator == "," and all(w.lstrip("-").isdigit() for w in cells.words):
        if rows > 16 or any(re.match(r"0\d", word) for word in cells.words[1::2]):
            cause = f"the comma may separate two columns or mark decimals; use points, or {remedy}"
            raise refusal(path, cause, cells.lines[0])
    elif _starts_with_coordinates(table):
        cause = "its first columns look like coordinates; name them x, y, z in a header row"
        raise refusal(path, f"{cause}, or give shape={table.shape} to keep the matrix")
    if rows > max(8, 2 * width) and table[0, 0] in (0, 1):
        steps = np.diff(table[:, :2], axis=0)
        if (steps[:, 0] == 1).all() and np.ptp(steps[:, 1]) > 1e-9:
            cause = "its first column numbers the rows; name the columns in a header row"
            raise refusal(path, f"{cause} and {remedy}")
    if width < 11 and rows > 200 * width:
        raise refusal(path, f"{rows} rows of only {width} values look like a flat list; {remedy}")


def _starts_with_coordinates(table: Reals) -> bool:
    """Return whether the first two or three columns list every point of an even grid."""
    for count in range(2, min(table.shape[1], 4) if len(table) >= 9 else 0):
        grid = find_even_grid(table[:, :count])
        if grid is not None and grid.is_full and sum(n > 1 for n in grid.shape) > 1:
            return True
    return False
