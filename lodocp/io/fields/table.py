"""Text matrices, CSV files and flat lists of numbers."""

import math
import re
from collections import Counter
from pathlib import Path

from lodocp.arrays import Reals
from lodocp.io.fields.cells import Cells, split_cells, with_decimal_points
from lodocp.io.fields.columns import coordinate_columns, from_columns, grid_order
from lodocp.io.fields.common import Field, Shape, refusal, reject_name, unflatten
from lodocp.io.fields.labels import drop_labels
from lodocp.io.fields.text import to_numbers

_SPE10_SHAPE = (85, 220, 60)


def read_table(path: Path, text: str, name: str | None, shape: Shape | None) -> Field:
    """Read a matrix `[y, x]`, a table of named columns or, with `shape`, any list of numbers."""
    _refuse_lookalikes(path, text)
    cells = split_cells(path, text)
    width = cells.widths[0] if len(set(cells.widths)) == 1 else None
    if width is not None and width > 1 and len(cells.lines) > 1:
        drop_labels(path, cells)
        width = cells.widths[0]
    values = to_numbers(path, with_decimal_points(path, cells), cells.line_of)
    if width is None:
        if shape is None:
            raise _ragged(path, cells)
        return unflatten(path, values, shape, name)
    table = values.reshape(-1, width)
    one_row_a_cell = shape is not None and len(table) == math.prod(shape)
    named = len(cells.header) == width and (width > 1 or name is not None)
    if named and (one_row_a_cell or coordinate_columns(cells.header)):
        return from_columns(path, table, cells.header, name, shape)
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


def _refuse_lookalikes(path: Path, text: str) -> None:
    """Refuse formats whose numbers would pass for a matrix with another meaning."""
    if re.match(r"\s*ncols\s+\d+\s+nrows\s+\d+\s+xll", text, re.I):
        raise refusal(path, "is an ESRI grid, top row first; remove its header, then flip y")
    if re.match(r"\s*(\$MeshFormat|%%MatrixMarket|# vtk DataFile|<\?xml|P[1-6]\n)", text):
        raise refusal(path, "is not in a format for fields; for a mesh use read_mesh")
    if text.count("# name: ") > 1 and "# type: " in text:
        raise refusal(path, "holds several Octave variables as text; save them with -v7")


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
    if width == 6 and table.size / math.prod(_SPE10_SHAPE) in (1, 3):
        raise refusal(path, f"is a flat list of the size of SPE10; give shape={_SPE10_SHAPE}")
    if width == 2 and cells.separator == "," and all(w.lstrip("-").isdigit() for w in cells.words):
        if rows > 16 or any(re.match(r"0\d", word) for word in cells.words[1::2]):
            cause = f"the comma may separate two columns or mark decimals; use points, or {remedy}"
            raise refusal(path, cause, cells.lines[0])
    elif width in (3, 4) and rows > 16:
        grid = grid_order(table[:, :-1])
        if grid is not None and sum(n > 1 for n in grid[1]) > 1:
            cause = "its first columns look like coordinates; name them x, y, z in a header row"
            raise refusal(path, cause)
    if width < 11 and rows > 200 * width:
        raise refusal(path, f"{rows} rows of only {width} values look like a flat list; {remedy}")
