"""Cutting delimited text into a header and cells: comments, separators and decimal marks."""

import csv
import re
from collections.abc import Callable
from dataclasses import dataclass
from itertools import filterfalse
from pathlib import Path

from lodocp.io.fields.common import refusal
from lodocp.io.fields.text import is_missing, line_finder, to_number

# A spreadsheet's error cells (#N/A, #DIV/0!, ###) and a dash for "no value" start no comment.
_COMMENT = re.compile(
    r"""(?:^"?|(?<=[ \t,;]))
        (?: \#(?!N/?[AV]\b|[A-Z/0]+[!?]|\#*[,;]\s*[-+.\d]) | // | ! | --(?![,;\t][-+.\d]) ) .*
      | ^[ \t]*%.* | [ \t]%[ \t]*[^\W\d].* | (?<=\d)\#[ ].*""",
    re.M | re.X,
)
_NUMERIC = re.compile(r"[+-]?[.,]?\d[\d.,]*([eEdD][+-]?\d+)?")
_DIGITS = re.compile(r"[-+\d.,eEdD'\s]+")
_FILLER = ' \t,;|"\xa0'


def _notation(decimal: str, group: str) -> re.Pattern[str]:
    digits = rf"[1-9]\d{{0,2}}([{group}' \xa0\u202f]\d{{3}})+|\d*"
    return re.compile(rf"[+-]?({digits})([{decimal}]\d*)?([eEdD][+-]?\d+)?")


_POINT, _COMMA = _notation(".", ","), _notation(",", ".")


@dataclass
class Cells:
    """The cells of a text table.

    Attributes:
        header: The cells of the last line of text above the numbers.
        words: All cells below it, row after row.
        lines: The line number of each row.
        widths: The number of cells in each row.
        separator: None for white space.
    """

    header: list[str]
    words: list[str]
    lines: list[int]
    widths: list[int]
    separator: str | None

    @property
    def line_of(self) -> Callable[[int], int]:
        """The map from an index into `words` to its line."""
        return line_finder(self.lines, self.widths)


def split_cells(path: Path, text: str) -> Cells:
    """Return the cells of a table, without titles, comments, blank rows and trailing separators."""
    lines = text.split("\n")
    for mark in [mark for mark in ("#", "%", "//", "!", "--") if mark in text]:
        lines = [_COMMENT.sub("", line) if mark in line else line for line in lines]
    start = next((i for i, line in enumerate(lines) if _is_data(line)), None)
    if start is None:
        raise refusal(path, "holds no rows of numbers; check that it is the right file")
    numbers = [i + 1 for i in range(start, len(lines)) if lines[i].strip(_FILLER)]
    rows = [lines[number - 1] for number in numbers]
    separator = _separator(rows)
    above = [line for line in lines[:start] if line.strip(_FILLER)]
    header = _split(above[-1], separator) if above else []
    words: list[str] = []
    widths = []
    for row in rows:
        parts = _split(row, separator)
        words += parts
        widths.append(len(parts))
    if separator and max(widths) < len(header) == rows[0].count(separator) + 1:
        cause = f"the column {header[-1][:40]!r} is empty; fill it, or remove it with its name"
        raise refusal(path, cause, numbers[0])
    return Cells(header, words, numbers, widths, separator)


def _is_data(line: str) -> bool:
    """Tell a row of numbers from a title, erring towards a row: its faults are then reported."""
    words = [word for word in re.split(r"[\s,;|\"']+", line[:2000]) if word]
    if not words or re.fullmatch(r"\s*[-*.=]{3,}[\s,;]*", line):
        return False
    numeric = [bool(_NUMERIC.fullmatch(word)) for word in words]
    if all(re.match(r"[+-]?\.?\d", word) or is_missing(word) for word in words):
        return True
    return 2 * sum(numeric) + numeric[0] > len(words)


def _separator(rows: list[str]) -> str | None:
    sample = "\n".join(row.rstrip(_FILLER.replace('"', "")) for row in rows[:200])
    sample = re.sub(r'"[^"\n]*"', "0", sample)
    for separator in ";|":
        if separator in sample:
            return separator
    if "," in sample and not re.search(r"\d[ \t]+[-+.]?\d", sample):
        return ","
    if not re.search(r"\S[ \t]+\S", sample):  # one column
        return next((mark for mark in ";," if rows[0].rstrip().endswith(mark)), None)
    # Tabs delimit cells, empty ones too, unless they only serve to align them.
    tabs = rows[0].count("\t")
    aligned = re.search(r"[\d.] +[-+.\d]", sample) or any(row.count("\t") != tabs for row in rows)
    return "\t" if tabs and not aligned else None


def _split(row: str, separator: str | None) -> list[str]:
    if separator is None:
        return row.rstrip(_FILLER).replace('"', " ").split()
    if '"' in row:
        parts = next(csv.reader([row], delimiter=separator, skipinitialspace=True))
    else:
        parts = row.split(separator)
    while parts and not parts[-1].strip(_FILLER):
        parts.pop()
    return [part.strip() for part in parts]


def with_decimal_points(path: Path, cells: Cells) -> list[str]:
    """Return the words with decimal points and no digit grouping, if all agree on one notation."""
    joined = "\n".join(cells.words)
    if not any(mark in joined for mark in ",' \xa0\u202f"):
        return cells.words
    against_point, against_comma = (
        next((w for w in filterfalse(form.fullmatch, cells.words) if _DIGITS.fullmatch(w)), "")
        for form in (_POINT, _COMMA)
    )
    if against_point and against_comma:
        word = max(against_point, against_comma, key=cells.words.index)
        cause = f"{word[:40]!r} does not fit the other numbers; use one separator and decimal mark"
        raise refusal(path, cause, cells.line_of(cells.words.index(word)))
    if not (against_point or against_comma) and "," in joined:
        if cells.separator != ";" or "." in joined:
            index = next(i for i, word in enumerate(cells.words) if "," in word)
            cause = f"the comma in {cells.words[index]!r} may mark decimals or thousands"
            raise refusal(path, f"{cause}; save with decimal points", cells.line_of(index))
    elif not against_point:
        return _rewritten(cells.words, str.maketrans("", "", ",' \xa0\u202f"))
    return _rewritten(cells.words, str.maketrans(",", ".", ".' \xa0\u202f"))


def _rewritten(words: list[str], table: dict[int, int | None]) -> list[str]:
    """Translate the words that thereby become numbers; the rest stay as they are, for messages."""
    plain = (word.translate(table) for word in words)
    return [old if to_number(new) is None else new for old, new in zip(words, plain, strict=True)]
