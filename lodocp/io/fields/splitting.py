"""Finding the separator of a table, and cutting a line into cells. All tables are split here."""

import csv
import re

# What a line may hold and still be blank.
FILLER = ' \t,;|"\xa0'

_SAMPLE = 200
_QUOTED = re.compile(r'"[^"]*"')
_WORDED = re.compile(r"[^\W\d_]{2}|[^\W\d_][,;|\t]")
_NUMBER_WITH_COMMA = re.compile(r"[-+]?(\d*,\d+|\d{1,3}([.,']\d{3})+([.,]\d*)?)([eEdD][-+]?\d+)?")
_SEVERAL_NUMBERS = re.compile(r"(^|\t) *[-+.,\d][-+.,\deEdD]*( +[-+.,\d][-+.,\deEdD]*)+ *(\t|$)")
# A word, with any brackets behind it: a unit belongs to the name before it.
_SPACED_CELL = re.compile(r'"([^"]*)"|([^\s"]+(?:(?<=\w)\s+[(\[][^)\]]*[)\]])?)')


def find_separator(lines: list[str]) -> str | None:
    """Return the mark between the cells of some lines, or None for white space.

    The lines may include titles and headers, but no comments.
    """
    lines = [_QUOTED.sub("0", line).rstrip(" \xa0") for line in lines[:_SAMPLE]]
    rows = [line for line in lines if re.search(r"\d", line)] or lines or [""]
    filled = [row.rstrip(FILLER) for row in rows]
    for mark in ";|":
        if _is_common(mark, filled):
            return mark
    has_tabs = _is_common("\t", filled)
    if has_tabs and any(",\t" in row for row in filled):
        has_tabs = not all(row.count("\t") == row.count(",\t") for row in filled)
    if has_tabs and not all(row.count(",") > row.count("\t") + 1 for row in filled):
        return None if _tabs_align(lines) else "\t"
    if _is_common(",", filled) and not _has_decimal_commas(lines, filled):
        return ","
    if all(len(row.split()) < 2 for row in filled):  # One column, perhaps beside empty ones.
        return next((mark for mark in ";," if rows[-1].rstrip().endswith(mark)), None)
    return "\t" if has_tabs and not _tabs_align(lines) else None


def _is_common(mark: str, rows: list[str]) -> bool:
    """Return whether a mark is in most rows, or in a row of numbers, and not just in some prose."""
    having = [row for row in rows if mark in row]
    is_in_most = 2 * len(having) + (mark in rows[-1]) > len(rows)
    return is_in_most or any(not _WORDED.search(row) for row in having)


def _has_decimal_commas(lines: list[str], rows: list[str]) -> bool:
    """Return whether blanks separate the cells, and commas stand only in numbers or in prose."""
    words = [word for line in lines for word in line.split() if "," in word.rstrip(",")]
    is_spaced = any(len(row.split()) > 1 for row in rows[-2:]) and ", " not in rows[-1]
    return is_spaced and all(_NUMBER_WITH_COMMA.fullmatch(word.rstrip(",")) for word in words)


def _tabs_align(lines: list[str]) -> bool:
    """Return whether tabs only align the cells, so that two in a row mark no empty cell."""
    tabbed = [line for line in lines if "\t" in line]
    if any(_SEVERAL_NUMBERS.search(line) and not _WORDED.search(line) for line in lines):
        return True
    if len({line.count("\t") for line in tabbed}) == 1:
        return False
    is_indented = all(line.startswith("\t") for line in tabbed)
    has_gaps = any("\t\t" in line.rstrip() or line.startswith("\t") for line in tabbed)
    return has_gaps and (is_indented or len({len(line.split()) for line in tabbed}) == 1)


def split_line(line: str, separator: str | None) -> list[str]:
    """Return the cells of a line, without quotes and without the empty cells at its end."""
    if separator is None:
        if not re.search(r'["(\[]', line) or not re.search(r"[^\W\d_eEdD]", line):
            return line.rstrip(FILLER).replace('"', " ").split()
        cells = [quoted or bare for quoted, bare in _SPACED_CELL.findall(line.rstrip(" \t,;|"))]
    elif '"' in line:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    else:
        cells = line.split(separator)
    while cells and not cells[-1].strip(FILLER):
        cells.pop()
    return [cell.strip() for cell in cells]
