"""The rows of a small table in which names, dates and numbers stand side by side."""

import csv
import re
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from lodocp.arrays import Reals
from lodocp.io.fields.cells import Cells, with_decimal_points
from lodocp.io.fields.text import read_text, to_numbers

_NUMBER = re.compile(r"[-+]?[.,]?\d([\d.,'\s]*[\d.])?([eEdD][-+]?\d+)?")
# A spreadsheet's error cells, such as #N/A and #DIV/0!, start no remark.
_REMARK = re.compile(r'\s*"?(#(?!(?i:N/?[AV])\b|[A-Z/0]+[!?])|//|%|!)+\s*')
_TRAILING_REMARK = re.compile(r"(?<=\d)\s+(#|//|!)\s(?!.*[,;|\t]\s*[-+.]?\d).*")
# The line in which a spreadsheet names its separator, and a fence of Markdown.
_NO_ROW = re.compile(r'("?sep=."?|```\w*)\s*', re.I)


@dataclass(frozen=True)
class Row:
    """One line that is not blank.

    Attributes:
        line: The number of the line, from 1.
        cells: The cells, without the mark of a remark and without empty ones at the end.
        mark: What makes it a remark, such as `#`; empty if it is none.
    """

    line: int
    cells: list[str]
    mark: str = ""

    def __getitem__(self, column: int) -> str:
        """Return a cell; an empty one past the end."""
        return self.cells[column] if column < len(self.cells) else ""

    @property
    def numbers(self) -> int:
        """How many of its cells are numbers."""
        return sum(map(is_number, self.cells))


class Table(NamedTuple):
    """The rows of a file, and what separates their cells: a mark, or a space for white space."""

    path: Path
    rows: list[Row]
    separator: str

    def numbers(self, rows: list[Row], columns: list[int]) -> Reals:
        """Return `(rows, columns)` finite numbers, or refuse the first cell that is none."""
        words = [row[at] for row in rows for at in columns]
        lines = [row.line for row in rows]
        cells = Cells([], words, lines, [len(columns)] * len(rows), self.separator)
        values = to_numbers(self.path, with_decimal_points(self.path, cells), cells.line_of)
        return values.reshape(len(rows), len(columns))


def is_number(cell: str) -> bool:
    """Return whether a cell is a number in any notation. A date such as 1.4.2025 is none."""
    return bool(_NUMBER.fullmatch(cell)) and not re.fullmatch(r"\d\d?\.\d\d?\.\d\d(\d\d)?", cell)


def read_rows(path: Path) -> Table:
    """Split a file into rows and cells."""
    lines = [
        (number, _TRAILING_REMARK.sub("", line))
        for number, line in enumerate(read_text(path).split("\n"), 1)
        if line.strip(' \t,;|"\xa0') and not _NO_ROW.fullmatch(line)
    ]
    separator = _separator([line for _, line in lines])
    rows = []
    for number, line in lines:
        mark = remark[0].strip(' \t"') if (remark := _REMARK.match(line)) else ""
        rows.append(Row(number, _split(line.replace(mark, "", 1), separator), mark))
    return Table(path, rows, separator)


def _separator(lines: list[str]) -> str:
    """Return the first mark that the lines with digits have outside quotes, or else a space."""
    lines = [re.sub(r'"[^"]*"', "0", line).strip(" ") for line in lines]
    data = [line for line in lines if re.search(r"\d", line)]
    data = [line for line in data if not _REMARK.match(line)] or data or lines or [""]
    for mark in ";|\t,":
        is_common = mark in data[-1] or 2 * sum(mark in line for line in data) > len(data)
        if is_common and not (mark == "," and _has_decimal_commas(lines)):
            return mark
    return " "


def _has_decimal_commas(lines: list[str]) -> bool:
    """Return whether blanks separate the cells, and commas stand only in numbers or in prose."""
    words = [word for line in lines for word in line.split() if "," in word.rstrip(",")]
    is_spaced = len(lines[-1].split()) > 1 and ", " not in lines[-1]
    return is_spaced and all(re.fullmatch(r"[-+]?\d+,\d+([eE][-+]?\d+)?", word) for word in words)


def _split(line: str, separator: str) -> list[str]:
    if separator == " ":  # A unit in brackets belongs to the name before it.
        line = re.sub(r"(?<=\w)\s+[(\[][^)\]]*[)\]]", "", " ".join(line.split()))
    cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells
