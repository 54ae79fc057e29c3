"""CSV files of wells, of sensors and of their readings."""

import csv
import re
from pathlib import Path

import numpy as np

from lodocp.arrays import Reals
from lodocp.errors import warn_user
from lodocp.io.fields.cells import Cells, split_cells, with_decimal_points
from lodocp.io.fields.common import listing, refusal
from lodocp.io.fields.text import read_text, to_number, to_numbers

# What an empty cell means in each optional column; None if there may be none.
_OPTIONAL = {"lower": -np.inf, "upper": np.inf, "reading": None}
_LABELS = ("", "name", "id", "label", "well", "sensor")
_SYNONYMS = {"min": "lower", "max": "upper", "value": "reading", "target": "reading"}


def read_points(path: Path, dimension: int) -> tuple[Reals, dict[str, Reals]]:
    """Return the points `(n, dimension)` of a file, and its columns lower, upper and reading.

    A header names the columns x, y, z and those. Without one, a row is a point, perhaps after a
    name.
    """
    lines = [
        (n, line) for n, line in enumerate(read_text(path).split("\n"), 1) if line.strip(' \t,;|"')
    ]
    headers = [
        at for at, (_, line) in enumerate(lines) if "x" in map(_name, re.split(r"[,;|\t ]", line))
    ]
    first = headers[-1] if headers else -1
    body = [(n, line) for n, line in lines[first + 1 :] if not line.lstrip().startswith("#")]
    if not body:
        raise refusal(path, "holds no points; give a row with the coordinates of each")
    model = lines[first][1] if headers else body[0][1]
    separator = next((mark for mark in ";|\t," if mark in model), " ")
    rows = [(number, _split(line, separator)) for number, line in body]
    axes = list("xyz"[:dimension])
    if headers:
        names = [_name(cell) for cell in _split(model.lstrip("# "), separator)]
        if [axis for axis in "xyz" if axis in names] != axes:
            raise refusal(
                path,
                f"the domain is {dimension}D; name the columns {', '.join(axes)}",
                lines[first][0],
            )
        if len(rows) > 1 and not any(re.match(r"[-+.,]*\d", cell) for cell in rows[0][1]):
            del rows[0]  # Units.
        if skipped := set(names) - {*axes, *_OPTIONAL, *_LABELS}:
            cause = f"the columns {listing(sorted(skipped))} are skipped; those that count are "
            warn_user(str(refusal(path, cause + listing([*axes, *_OPTIONAL]))))
    else:
        names = ["name"] * (to_number(rows[0][1][0].replace(",", ".")) is None) + axes
    for number, row in rows:
        if row[0].lower() in ("total", "sum", "mean", "average"):
            raise refusal(path, f"the row {row[0]!r} is not a point; remove it", number)
        if any(row[len(names) :]):
            cause = f"this row has {len(row)} cells for the columns {', '.join(names)}"
            raise refusal(path, f"{cause}; name every column in a header row", number)
    for name in {*axes, *_OPTIONAL}:
        if names.count(name) > 1:
            raise refusal(path, f"has two columns for {name}; remove one", lines[first][0])

    def column(name: str, empty: float | None = None) -> Reals:
        words = [[*row, *[""] * len(names)][names.index(name)] for _, row in rows]
        filled = [at for at, word in enumerate(words) if empty is None or not _is_open(word, empty)]
        cells = Cells(
            [],
            [words[at] for at in filled],
            [rows[at][0] for at in filled],
            [1] * len(filled),
            separator,
        )
        values = np.full(len(rows), empty, dtype=float)
        values[filled] = to_numbers(path, with_decimal_points(path, cells), cells.line_of)
        return values

    extras = {name: column(name, empty) for name, empty in _OPTIONAL.items() if name in names}
    return np.column_stack([column(axis) for axis in axes]), extras


def read_values(path: Path, count: int, kind: str) -> Reals:
    """Return `(sets, count)` values: one set in a column, or one in each row."""
    cells = split_cells(path, read_text(path))
    values = to_numbers(path, with_decimal_points(path, cells), cells.line_of)
    if set(cells.widths) == {count} or (set(cells.widths) == {1} and len(values) == count):
        return values.reshape(-1, count)
    cause = f"has {len(cells.widths)} rows of {max(cells.widths)}, but there are {count} {kind}"
    raise refusal(path, f"{cause}; give one value for each, in a row or in a column")


def _name(cell: str) -> str:
    """Return a column's name in lower case, without its unit."""
    word = re.sub(r"\s*[(\[].*", "", cell.strip(' "#')).lower()
    return _SYNONYMS.get(word, word)


def _is_open(word: str, infinity: float) -> bool:
    return word.lower() in ("", "none") or to_number(word) == infinity


def _split(line: str, separator: str) -> list[str]:
    line = re.sub(r"\s+[(\[][^)\]]*[)\]]", "", line.strip()) if separator == " " else line
    return [
        cell.strip()
        for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    ]
