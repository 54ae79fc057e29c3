"""MODFLOW's arrays: a control record with a factor and a format, then lines that may wrap."""

import math
import re
from pathlib import Path

import numpy as np

from lodocp.arrays import Reals
from lodocp.io.fields.cells import split_cells, with_decimal_points
from lodocp.io.fields.common import Field, Shape, check_count, reject_name, unflatten
from lodocp.io.fields.messages import refusal
from lodocp.io.fields.text import to_number, to_numbers

FORMAT = "MODFLOW array"

_NUMBER = r"[-+]?[\d.]+(?:[ed][-+]?\d+)?"
_FORMAT = r"\((?:free|(?:\dp,?)?(?P<wrap>\d*)(?:es|[efgid])\d+(?:\.\d+)?)\)"
_CONTROL = re.compile(
    rf"""^[ \t]*(?: constant [ \t,]+ (?P<constant>{_NUMBER})
          | (?: internal (?=[ \t,]+(?:factor|iprn|[-+.\d]) | [ \t]*$)
              | \d+ (?=[ \t]+{_NUMBER}[ \t]*\((?:free|\d+[efgip])) )
            (?:[ \t,]+factor)? (?:[ \t,]+(?P<factor>{_NUMBER}))? (?:[ \t,'"]*{_FORMAT})?
        )(?P<remark>.*)""",
    re.I | re.M | re.X,
)
_ONE_ARRAY = "save the conductivity alone, or load the model with FloPy and pass a Raster of it"


def is_array(text: str) -> bool:
    """Return whether a text begins, but for a title, with a control record."""
    matches = list(_CONTROL.finditer(text, 0, 4096))
    return any(not match["constant"] for match in matches)


def read_array(path: Path, text: str, name: str | None, shape: Shape | None) -> Field:
    """Read the arrays, one a layer, each times its factor. The rows stay in their order."""
    records = list(_CONTROL.finditer(text))
    if shape is not None:
        check_count(path, math.prod(shape))
    _require_one_quantity(path, text, records)
    parts: list[Reals] = []
    line = 1
    position = 0
    for record, end in zip(records, [*(r.start() for r in records[1:]), len(text)], strict=True):
        line = line + text.count("\n", position, record.start())
        position = record.start()
        if record["constant"] and shape is not None:
            check_count(path, (len(parts) + 1) * math.prod(shape[-2:]), line)
            parts.append(np.full(math.prod(shape[-2:]), to_number(record["constant"]), float))
            continue
        cause = (
            "a MODFLOW array's lines do not show its grid; give shape as (ny, nx) or (nz, ny, nx)"
        )
        if shape is None and len(records) > 1:
            raise refusal(path, cause, line)
        cells = split_cells(path, text[record.end() : end])
        cells.lines = [number + line - 1 for number in cells.lines]
        values = to_numbers(path, with_decimal_points(path, cells), cells.line_of, gaps=True)
        values *= to_number(record["factor"] or "1") or 1.0  # To MODFLOW a factor 0 means none.
        if shape is None:
            width = cells.widths[0]
            wrap = int(record["wrap"] or 0) or math.inf
            if len(set(cells.widths)) > 1 or not 1 < width < min(wrap, values.size):
                raise refusal(path, cause, line)
            reject_name(path, name)
            return Field(values.reshape(-1, width), 2)
        parts.append(values)
    values = np.concatenate(parts)
    shape = shape or ()
    if name is None and values.size == 3 * math.prod(shape):
        cause = f"holds three times the values of shape={shape}, which need not be kx, ky and kz"
        raise refusal(path, f"{cause}; {_ONE_ARRAY}")
    return unflatten(path, values, shape, name)


def _require_one_quantity(path: Path, text: str, records: list[re.Match[str]]) -> None:
    """Refuse a whole package, whose arrays are of several quantities, layer after layer."""
    remarks = {re.sub(r"[\W\d_]+", " ", record["remark"]).strip().lower() for record in records}
    remarks = {words.replace("iprn", "").strip() for words in remarks} - {""}
    has_settings = re.search(
        r"^[ \t]*-?\d+[ \t,]+-?\d[-+\d. \t,eE]*$", text[: records[0].start()], re.M
    )
    if len(records) > 1 and (len(remarks) > 1 or has_settings):
        cause = "is a MODFLOW package with arrays of several quantities"
        raise refusal(path, f"{cause}; {_ONE_ARRAY}")
