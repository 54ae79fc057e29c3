"""GSLIB (Geo-EAS) files: a header that names the variables, then one row a cell, x fastest."""

import math
import re
from dataclasses import dataclass
from pathlib import Path

from lodocp.io.fields.cells import Cells, with_decimal_points
from lodocp.io.fields.columns import from_columns
from lodocp.io.fields.common import Field, Shape, check_count, settle_shape
from lodocp.io.fields.messages import refusal
from lodocp.io.fields.text import is_missing, to_number, to_numbers
from lodocp.raster import Extent

SUFFIXES = (".gslib", ".geoeas", ".sgems")

_COUNT = re.compile(r"\s*([1-9]\d{0,2})(?![\d.,;])")
_SIZES = r"([1-9]\d{0,8})[ \t]*[x \t][ \t]*([1-9]\d{0,8})(?:[ \t]*[x \t][ \t]*([1-9]\d{0,8}))?"


@dataclass(frozen=True)
class Header:
    """The variables, the number of lines before the data, and the grid in x, y, z order."""

    names: list[str]
    length: int
    sizes: tuple[int, ...] = ()
    extent: Extent | None = None


def find_header(text: str) -> Header | None:
    """Return the GSLIB header with which a text starts, if it does."""
    lines = text[:65536].split("\n")
    numbered = [(i, line.strip()) for i, line in enumerate(lines, 1) if line.strip()]
    filled = [(i, line) for i, line in numbered if not line.startswith("#")]
    # The title may be blank, or look like a comment.
    for body, title in ((filled[1:], filled[:1]), (filled, numbered[:1])):
        if body and body[0][1].lower() == "grid" and (header := _grid_header(body[1:])):
            return header
        if title and (header := _classic_header(title[0][1] if title != body[:1] else "", body)):
            return header
    return _grid_header(filled) or _grid_header(filled[1:])


def _names(lines: list[tuple[int, str]]) -> list[str]:
    """Return the names that follow a count on the first line, or none."""
    match = _COUNT.match(lines[0][1]) if lines else None
    count = int(match[1]) if match else 0
    names = [line for _, line in lines[1 : count + 1]]
    return names if len(names) == count and all(map(_is_name, names)) else []


def _is_name(line: str) -> bool:
    """Tell a variable's name from a row of a matrix, even one with a faulty first cell."""
    numeric = [
        to_number(word) is not None or is_missing(word) for word in re.split(r"[\s,;]+", line)
    ]
    return not numeric[0] and 2 * sum(numeric) <= len(numeric)


def _classic_header(title: str, lines: list[tuple[int, str]]) -> Header | None:
    """Parse a count and names. Sizes may follow the count, or stand in the title."""
    names = _names(lines)
    if not names:
        return None
    match = (
        re.match(rf"\d+\s+{_SIZES}(?![\d.])", lines[0][1])
        or re.match(rf"{_SIZES}(?![\d.])", title)
        or re.search(rf"\({_SIZES}\)", title)
    )
    sizes = tuple(int(n) for n in match.groups() if n) if match else ()
    # After the count may come nx ny nz, the first cell's centre, the spacing and the realizations.
    grid = [to_number(word) for word in lines[0][1].split()[1:11]]
    numbers = [number for number in grid[:9] if number is not None]
    if len(numbers) < 9 or tuple(numbers[:3]) != sizes:
        return Header(names, lines[len(names)][0], sizes)
    along = zip(sizes, numbers[3:6], numbers[6:], strict=True)
    extent = tuple((centre - h / 2, centre + (n - 0.5) * h) for n, centre, h in along)
    return Header(names, lines[len(names)][0], sizes, extent)


def _grid_header(lines: list[tuple[int, str]]) -> Header | None:
    """Parse lines of sizes, origin and spacing, then the names: counted, or all on one line."""
    rows = [[to_number(word) for word in line.split()] for _, line in lines[:3]]
    if len(lines) < 5 or any(None in row or len(row) != len(rows[0]) for row in rows):
        return None
    if not re.fullmatch(_SIZES, lines[0][1]):
        return None
    names = _names(lines[3:])
    length = lines[3 + len(names)][0]
    names = names or lines[3][1].split()
    if any(to_number(name) is not None for name in names):
        return None
    sizes, origin, spacing = ([float(v or 0) for v in row] for row in rows)
    extent = tuple((o, o + n * h) for n, o, h in zip(sizes, origin, spacing, strict=True))
    return Header(names, length, tuple(map(int, sizes)), extent)


def _cells(path: Path, text: str, header: Header) -> Cells:
    """Return the data. Commas separate several variables, and mark decimals in a single one."""
    cells = Cells(header.names, [], [], [], None)
    for number, line in enumerate(text.split("\n")[header.length :], header.length + 1):
        parts = line.replace(";", " ").split()
        if len(parts) < len(header.names) or line.rstrip().endswith(",") or ", " in line:
            parts = line.replace(",", " ").split()
        if parts and not parts[0].startswith("#"):
            cells.words += parts
            cells.lines.append(number)
            cells.widths.append(len(parts))
    return cells


def read_gslib(
    path: Path, text: str, header: Header, name: str | None, shape: Shape | None
) -> Field:
    """Read one variable of a GSLIB file."""
    check_count(path, math.prod(header.sizes))
    cells = _cells(path, text, header)
    values = to_numbers(path, with_decimal_points(path, cells), cells.line_of, gaps=True)
    count = len(header.names)
    for number, width in zip(cells.lines, cells.widths, strict=True):
        if width % count:
            cause = f"this row has {width} values for {count} variables; give one for each"
            raise refusal(path, cause, number)
    extent = None
    if header.sizes:
        sizes = header.sizes[:2] if header.sizes[2:] == (1,) else header.sizes
        shape = settle_shape(path, sizes[::-1], shape)
        if header.extent and shape in (sizes[::-1], header.sizes[::-1]):
            extent = header.extent[: len(shape)]
            if not all(lo < hi for lo, hi in extent):
                raise refusal(path, "the spacing in its header is not positive; correct it")
    table = values.reshape(-1, count)
    names = header.names
    size = math.prod(header.sizes)
    if header.sizes and len(table) > size and len(table) % size == 0:  # several realizations
        names = [f"{key}_{i + 1}" for i in range(len(table) // size) for key in names]
        table = table.reshape(-1, size, count).swapaxes(0, 1).reshape(size, -1)
    return from_columns(path, names, lambda i: table[:, i], name, shape, extent)
