"""The ASCII grids of ESRI and GRASS: a header of keys and numbers, then the rows from the north.

GDAL reads a grid with too few values without a word, and refuses a title or decimal commas.
"""

import math
import re
from dataclasses import replace
from pathlib import Path

from lodocp.io.fields.cells import split_cells, with_decimal_points
from lodocp.io.fields.common import Field, Shape, check_count
from lodocp.io.fields.geometry import Axis, placed
from lodocp.io.fields.messages import refusal
from lodocp.io.fields.text import to_number, to_numbers

_ENTRY = re.compile(
    r"""^[ \t,;|"]*
        (ncols|nrows|[xy]ll(?:corner|center|centre)|[xy]?cellsize|d[xy]|nodata(?:_value)?
          | (?:rows|cols|north|south|east|west|null|multiplier)(?=[ \t]*:))
        [ \t,;|:="]+ ([^\s;|"]*[^\s;|",]) .*""",
    re.I | re.M | re.X,
)
_HEADER_LENGTH = 8192


def is_grid(text: str) -> bool:
    """Return whether a text has the header of a grid."""
    keys = {match[1].lower() for match in _ENTRY.finditer(text, 0, _HEADER_LENGTH)}
    return bool(keys >= {"rows", "cols", "north"} or (keys & {"ncols", "nrows"} and len(keys) > 2))


def read_grid(path: Path, text: str, shape: Shape | None) -> Field:
    """Read a grid. Its lines may wrap anywhere."""
    entries = list(_ENTRY.finditer(text, 0, _HEADER_LENGTH))
    header = {match[1].lower().replace("centre", "center"): match[2] for match in entries}

    def number(*keys: str) -> float:
        key = next((key for key in keys if key in header), None)
        value = None if key is None else to_number(header[key].replace(",", "."))
        if value is None or not math.isfinite(value):
            raise refusal(path, f"its header gives no number for {key or keys[0]}; write one")
        return value

    sizes = number("ncols", "cols"), number("nrows", "rows")
    if not all(size.is_integer() and size > 0 for size in sizes):
        raise refusal(path, "its rows or columns are no positive integer; correct them")
    nx, ny = map(int, sizes)
    check_count(path, nx * ny)
    if "north" in header:
        west = number("west")
        south = number("south")
        dx = (number("east") - west) / nx
        dy = (number("north") - south) / ny
    else:
        dx = number("cellsize", "dx", "xcellsize")
        dy = number("cellsize", "dy", "ycellsize")
        west = number("xllcorner", "xllcenter") - dx / 2 * ("xllcorner" not in header)
        south = number("yllcorner", "yllcenter") - dy / 2 * ("yllcorner" not in header)
    if min(dx, dy) <= 0:
        raise refusal(path, "the size of its cells is not positive; correct the header")

    end = entries[-1].end()
    body = "\n" * text.count("\n", 0, end) + text[end:]
    mark = next((header[key] for key in ("nodata_value", "nodata", "null") if key in header), "*")
    no_data = to_number(mark.replace(",", "."))
    if no_data is None and mark in body:
        body = re.sub(rf"(?<!\S){re.escape(mark)}(?!\S)", "nan", body)
    cells = split_cells(path, body)
    values = to_numbers(path, with_decimal_points(path, cells), cells.line_of, gaps=True)
    if values.size != nx * ny:
        cause = f"holds {values.size} values, but its header states {ny} rows of {nx}"
        raise refusal(path, f"{cause}; correct one of them")
    factor = number("multiplier") if "multiplier" in header else 1.0
    axes = [Axis(west, dx), Axis(south + ny * dy, -dy)]
    field = placed(path, factor * values.reshape(ny, nx), axes, shape)
    return replace(field, no_data=() if no_data is None else (factor * no_data,))
