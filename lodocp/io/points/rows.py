"""The rows of a small table in which names, dates and numbers stand side by side."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from lodocp.arrays import Reals
from lodocp.io.fields import array_files
from lodocp.io.fields.cells import Cells, with_decimal_points
from lodocp.io.fields.splitting import FILLER, find_separator, split_line
from lodocp.io.fields.text import read_text, to_numbers

_NUMBER = re.compile(r"[-+]?[.,]?\d([\d.,'\s]*[\d.])?([eEdD][-+]?\d+)?")
# A spreadsheet's error cells, such as #N/A and #DIV/0!, start no remark.
_REMARK = re.compile(r'\s*"?(#(?!(?i:N/?[AV])\b|[A-Z/0]+[!?])|//|%|!)+\s*')
_TRAILING_REMARK = re.compile(r"(?<=\d)\s+(#|//|!)\s(?!.*[,;|\t]\s*[-+.]?\d).*")
# The line in which a spreadsheet names its separator, and a fence of Markdown.
_NO_ROW = re.compile(r'("?sep=."?|```\w*)\s*', re.I)

# The role and the title of each column that the user names, as with `--columns FILE x=East`.
Choices = Sequence[tuple[str, str]]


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
    """The rows of a file, the mark between their cells or None, and the user's columns."""

    path: Path
    rows: list[Row]
    separator: str | None
    choices: Choices = ()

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


def read_rows(path: Path, choices: Choices = ()) -> Table:
    """Split a text file or an Excel workbook into rows and cells."""
    text = unicodedata.normalize("NFC", _text_of(path))  # macOS may store accents apart.
    lines = [
        (number, _TRAILING_REMARK.sub("", line))
        for number, line in enumerate(text.split("\n"), 1)
        if line.strip(FILLER) and not _NO_ROW.fullmatch(line)
    ]
    plain = [line for _, line in lines if not _REMARK.match(line)]
    has_data = any(re.search(r"\d", line) for line in plain)
    separator = find_separator(plain if has_data else [line for _, line in lines])
    rows = []
    for number, line in lines:
        mark = remark[0].strip(' \t"') if (remark := _REMARK.match(line)) else ""
        rows.append(Row(number, split_line(line.replace(mark, "", 1), separator), mark))
    return Table(path, rows, separator, choices)


def _text_of(path: Path) -> str:
    with path.open("rb") as file:
        is_zip = file.read(4) == b"PK\x03\x04"
    if is_zip and array_files.is_workbook(path):
        from lodocp.io.fields.workbook import only_sheet

        return only_sheet(path)
    return read_text(path, "save the table as CSV in UTF-8")
