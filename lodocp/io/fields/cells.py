"""Cutting delimited text into a header and cells: comments, separators and decimal marks."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from itertools import filterfalse, pairwise
from pathlib import Path

from lodocp.io.fields.headers import are_familiar, are_units
from lodocp.io.fields.messages import refusal
from lodocp.io.fields.splitting import FILLER, find_separator, split_line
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


def _notation(decimal: str, group: str) -> re.Pattern[str]:
    digits = rf"[1-9]\d{{0,2}}([{group}' \xa0\u202f]\d{{3}})+|\d*"
    return re.compile(rf"[+-]?({digits})([{decimal}]\d*)?([eEdD][+-]?\d+)?")


_POINT = _notation(".", ",")
_COMMA = _notation(",", ".")


@dataclass
class Cells:
    """The cells of a text table.

    Attributes:
        header: The cells of the last line of text above the numbers, other than a row of units.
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
    _blank_units(lines)
    start = _first_row(lines)
    if start is None:
        raise refusal(path, "holds no rows of numbers; check that it is the right file")
    numbers = [i + 1 for i in range(start, len(lines)) if lines[i].strip(FILLER)]
    rows = [lines[number - 1] for number in numbers]
    separator = find_separator(rows)
    above = [line for line in lines[:start] if line.strip(FILLER)]
    remarks = [line for line in text.split("\n", start)[:start] if line.strip(FILLER)]
    header = _header(above, remarks, separator, len(split_line(rows[0], separator)))
    words: list[str] = []
    widths = []
    for row in rows:
        parts = split_line(row, separator)
        words += parts
        widths.append(len(parts))
    unfilled = separator and max(widths) < len(header) == rows[0].count(separator) + 1
    if unfilled and not are_familiar(header):
        cause = f"the column {header[-1][:40]!r} is empty; fill it, or remove it with its name"
        raise refusal(path, cause, numbers[0])
    return Cells(header, words, numbers, widths, separator)


def _blank_units(lines: list[str]) -> None:
    """Empty a row of dashes below the names of variables: it says that they have no unit."""
    filled = [i for i, line in enumerate(lines[:100]) if line.strip(FILLER)]
    for above, row in pairwise(filled):
        dashes = not lines[row].strip(FILLER + "-")
        if dashes and are_familiar(re.findall(r'[^\s,;|"]+', lines[above])):
            lines[row] = ""


def _first_row(lines: list[str]) -> int | None:
    """Return the index of the first line of data, which may have more words than numbers."""
    start = next((i for i, line in enumerate(lines) if _is_data(line)), None)
    filled = [i for i, line in enumerate(lines[:start]) if line.strip(FILLER)]
    if not filled:
        return start
    model = lines[filled[-1] if start is None else start]
    separator = next((mark for mark in ";|\t," if mark in model), None)

    def numeric(line: str) -> list[bool]:
        return [bool(_NUMERIC.fullmatch(c)) or is_missing(c) for c in split_line(line, separator)]

    pattern = numeric(model)
    first = start
    if any(pattern) and not all(pattern):
        while filled and numeric(lines[filled[-1]]) == pattern:
            first = filled.pop()
    # Lines that are mostly words are data only below a header.
    return first if filled and len(numeric(lines[filled[-1]])) >= len(pattern) else start


def _header(above: list[str], remarks: list[str], separator: str | None, width: int) -> list[str]:
    """Return the names of the columns, from the lines of text or else from the last comment."""
    rows = [split_line(line, separator) for line in above[-2:]]
    if len(rows) == 2 and len(rows[0]) >= max(width, 2):
        described = are_familiar(rows[0]) and not are_familiar(rows[1])
        described = described and not any(map(_NUMERIC.fullmatch, rows[1]))
        if len(rows[1]) <= len(rows[0]) and (are_units(rows[1]) or described):
            return rows[0]
    if not rows or len(rows[-1]) != width:
        for remark in reversed(remarks[-2:]):
            line = remark.lstrip("#%!/- \t")
            for found in (split_line(line, separator), line.replace(",", " ").split()):
                if len(found) == width and are_familiar(found):
                    return found
    return rows[-1] if rows else []


def _is_data(line: str) -> bool:
    """Tell a row of numbers from a title, erring towards a row: its faults are then reported."""
    words = [word for word in re.split(r"[\s,;|\"']+", line[:2000]) if word]
    if not words or re.fullmatch(r"\s*[-*.=]{3,}[\s,;]*", line):
        return False
    numeric = [bool(_NUMERIC.fullmatch(word)) for word in words]
    if all(re.match(r"[+-]?\.?\d", word) or is_missing(word) for word in words):
        return True
    return 2 * sum(numeric) + numeric[0] > len(words)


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
