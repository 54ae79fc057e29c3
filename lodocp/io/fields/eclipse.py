"""The meaning of Eclipse keywords: which arrays a deck defines, on which grid."""

import math
import re
import warnings
from dataclasses import dataclass, replace
from pathlib import Path

from lodocp.arrays import Reals
from lodocp.io.fields.common import (
    PERMEABILITIES,
    Field,
    Shape,
    check_count,
    choose,
    combine,
    refusal,
    settle_shape,
)
from lodocp.io.fields.deck import Deck, Record
from lodocp.io.fields.eclipse_grid import GEOMETRY, box_extent
from lodocp.io.fields.text import to_number

SUFFIXES = (".grdecl", ".inc", ".ecl")

_FIELDS = (*PERMEABILITIES, "PORO", "NTG")
_OPERATIONS = (
    *("COPY", "MULTIPLY", "EQUALS", "ADD", "MINVALUE", "MAXVALUE", "COPYBOX", "OPERATE"),
    *("COPYREG", "MULTIREG", "EQUALREG", "ADDREG", "OPERATER"),
)
_REFUSED = (
    *("CARFIN", "RADFIN", "RADFIN4", "REFINE", "COARSEN", "RADIAL", "SPIDER", "DUALPORO"),
    *("DUALPERM", "GDFILE", "IMPORT", "PERMXY", "PERMYZ", "PERMZX"),
)
_FLOW_ONLY = re.compile(r"MULT([XYZ]-?|FLT|REGT)|TRAN[XYZ]|MINPVV?|MINPORV|NNC")
_LATER_SECTIONS = ("PROPS", "REGIONS", "SOLUTION", "SUMMARY", "SCHEDULE")
_SIGNATURE = re.compile(
    r"^[ \t]*(PERM[XYZ]|PORO|NTG|DIMENS|SPECGRID|INCLUDE|RUNSPEC)(?=\s|--|$)", re.I | re.M
)
_CLOSING_SLASH = re.compile(r"/(?<![^\s\d.']/)(?=\s|--|$)")


def is_deck(path: Path, text: str) -> bool:
    """Return whether a text consists of keywords, rather than having one as a column's name."""
    suffix = path.suffix.lower()
    closed = "/" in text and _CLOSING_SLASH.search(text)
    if closed and suffix in SUFFIXES:
        return True
    return bool((closed or suffix in (*SUFFIXES, ".data")) and _SIGNATURE.search(text))


@dataclass(frozen=True)
class _Array:
    """An array as the factor times a record, unless a keyword that is not honoured touched it."""

    record: Record
    factor: float = 1.0
    fault: str = ""

    def values(self) -> Reals:
        if self.fault:
            raise self.record.refusal(f"{self.fault}; export the final array in full")
        return self.record.numbers() * self.factor


def read_eclipse(path: Path, text: str, name: str | None, shape: Shape | None) -> Field:
    """Read the permeability, or a named array, as `[k, j, i]`."""
    wanted = None if name is None else name.upper()
    arrays, stated = _interpret(path, text, wanted)
    if "ACTNUM" in arrays and (inactive := int((arrays["ACTNUM"].values() == 0).sum())):
        cause = f"makes {inactive} cells inactive, which is not supported; fill them and remove it"
        raise arrays["ACTNUM"].record.refusal(cause)
    keys = choose(path, [key for key in arrays if key in (*_FIELDS, wanted)], name)
    parts = [arrays[key].values() for key in keys]
    grid = shape if stated is None else settle_shape(path, stated, shape)
    if grid is None:
        cause = f"has {parts[0].size} values but no DIMENS or SPECGRID; give shape as (nz, ny, nx)"
        raise arrays[keys[0]].record.refusal(cause)
    for key, part in zip(keys, parts, strict=True):
        if part.size != math.prod(grid):
            cause = f"has {part.size} values, but a grid of shape {grid} has {math.prod(grid)}"
            raise arrays[key].record.refusal(f"{cause} cells; correct one of them")
    extent = None
    try:
        if len(grid) == 3 and stated in (None, grid):
            geometry = {k: (a.record, a.values()) for k, a in arrays.items() if k in GEOMETRY}
            extent = box_extent(geometry, grid)
    except ValueError as error:
        if shape is None:
            raise ValueError(f"{error}, or give shape={grid} to ignore the geometry") from None
    return combine(path, [part.reshape(grid) for part in parts], extent)


def _interpret(path: Path, text: str, wanted: str | None) -> tuple[dict[str, _Array], Shape | None]:
    """Return the arrays that a deck defines, and its shape `(nz, ny, nx)` if it states one."""
    known = {*_FIELDS, *GEOMETRY, "ACTNUM", wanted or ""}
    deck = Deck(path, {*known, "DIMENS", "SPECGRID"}, _OPERATIONS)
    arrays: dict[str, _Array] = {}
    shape, box, ignored = None, None, set()
    for head, records in deck.keywords(path, text):
        keyword = head.keyword
        if keyword == "END" or (keyword in _LATER_SECTIONS and wanted in (None, *arrays)):
            break
        if keyword in _REFUSED:
            raise head.refusal("is not supported; export the arrays on a plain Cartesian grid")
        if keyword in ("DIMENS", "SPECGRID"):
            shape = _dimensions(records[0], shape)
        elif keyword in ("BOX", "ENDBOX"):
            box = head if keyword == "BOX" else None
        elif keyword in _OPERATIONS:
            _operate(arrays, records, shape, box)
        elif keyword in known:
            arrays[keyword] = _unsupported(box, keyword) if box else _Array(records[0])
        elif _FLOW_ONLY.fullmatch(keyword):
            ignored.add(keyword)
    if ignored:
        cause = f"{', '.join(sorted(ignored))} act on a simulator's flow and are not applied"
        warnings.warn(str(refusal(path, cause)), stacklevel=4)
    if not any(key in arrays for key in (*_FIELDS, wanted)):
        raise refusal(path, f"has none of {', '.join(_FIELDS)}; give the keyword to read as name")
    return arrays, shape


def _unsupported(record: Record, target: str, how: str = "") -> _Array:
    return _Array(record, fault=f"{how}changes {target}, which is not supported")


def _dimensions(record: Record, earlier: Shape | None) -> Shape:
    items = _expanded(record.items)
    if len(items) < 3 or not all(re.fullmatch(r"0*[1-9]\d{0,17}", item) for item in items[:3]):
        raise record.refusal("needs three positive integers; write nx ny nz /")
    shape = tuple(int(item) for item in reversed(items[:3]))
    check_count(record.path, math.prod(shape), record.line)
    if earlier not in (None, shape):
        raise record.refusal("contradicts the dimensions given before it; correct one of them")
    if [item.upper() for item in items[4:5]] == ["T"]:
        raise record.refusal("declares a radial grid; export a Cartesian one")
    return shape


def _expanded(items: list[str]) -> list[str]:
    """Write out the repeat counts of a short record, with "" for a default."""
    result: list[str] = []
    for item in items:
        match = re.fullmatch(r"(\d?)\*(.*)", item)
        result += [match[2]] * int(match[1] or 1) if match else [item.strip()]
    return result


def _operate(
    arrays: dict[str, _Array], records: list[Record], shape: Shape | None, box: Record | None
) -> None:
    """Apply COPY or MULTIPLY to whole arrays, and mark the targets of anything else."""
    whole = [str(end) for n in reversed(shape or ()) for end in (1, n)] or [""] * 6
    ranges = whole
    for record in records:
        first, second, *limits = _expanded(record.items) + [""] * 7
        # A range that is left out carries over from the record before.
        ranges = [new or old for new, old in zip(limits, ranges, strict=False)]
        target = (second if record.keyword.startswith("COPY") else first).upper()
        source, factor = arrays.get(first.upper()), to_number(second)
        if box or record.keyword not in ("COPY", "MULTIPLY"):
            arrays[target] = _unsupported(box or record, target)
        elif ranges != whole:
            arrays[target] = _unsupported(record, target, "on a part of the grid ")
        elif source is None:
            arrays[target] = _Array(record, fault=f"uses {first}, which has no values there")
        elif record.keyword == "COPY":
            arrays[target] = source
        elif factor is None or not math.isfinite(factor):
            raise record.refusal(f"has the factor {second!r}; write a number")
        else:
            arrays[target] = replace(source, factor=source.factor * factor)
