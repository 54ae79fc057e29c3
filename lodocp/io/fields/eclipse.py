"""The meaning of Eclipse keywords: which arrays a deck defines, on which grid."""

import math
import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from lodocp.arrays import Mask, Reals
from lodocp.io.fields.common import (
    PERMEABILITIES,
    Field,
    Shape,
    check_count,
    choose,
    combine,
    names_in,
    settle_shape,
)
from lodocp.io.fields.deck import Deck, Record
from lodocp.io.fields.deck_keywords import (
    LATER_SECTIONS,
    ONE_RECORD,
    REFUSED,
    SEVERAL_RECORDS,
    is_harmless,
)
from lodocp.io.fields.eclipse_grid import GEOMETRY, Box, find_box
from lodocp.io.fields.eclipse_steps import OPERATIONS, WHOLE, Step, evaluate, operation_steps
from lodocp.io.fields.messages import refusal, remark, remark_unknown
from lodocp.io.fields.notes import note

SUFFIXES = (".grdecl", ".inc", ".ecl")

_FIELDS = (*PERMEABILITIES, "PORO", "NTG")
# A cell in which one of these is zero is inactive.
_PORE_VOLUME = ("PORO", "NTG", "PORV", "MULTPV")
_SIGNATURE = re.compile(
    r"^[ \t]*(PERM[XYZ]|PORO|NTG|DIMENS|SPECGRID|INCLUDE|RUNSPEC)(?=\s|--|$)", re.I | re.M
)
_CLOSING_SLASH = re.compile(r"/(?<![^\s\d.,']/)(?=\s|--|$)")


def is_deck(path: Path, text: str) -> bool:
    """Return whether a text consists of keywords, rather than having one as a column's name."""
    suffix = path.suffix.lower()
    closed = "/" in text and _CLOSING_SLASH.search(text)
    if closed and suffix in SUFFIXES:
        return True
    return bool((closed or suffix in (*SUFFIXES, ".data")) and _SIGNATURE.search(text))


def read_eclipse(path: Path, text: str, name: str | None, shape: Shape | None) -> Field:
    """Read the permeability, or a named array, as `[k, j, i]`, with NaN where ACTNUM is 0."""
    wanted = name.upper() if name is not None and len(names_in(name)) == 1 else None
    steps, stated = _interpret(path, text, wanted)
    last = {step.target: step.record for step in steps}
    keys = choose(path, [key for key in last if key in (*_FIELDS, wanted)], name)
    grid = shape if stated is None else settle_shape(path, stated, shape)
    if grid is None:
        raise last[keys[0]].refusal("has no DIMENS or SPECGRID; give shape as (nz, ny, nx)")
    check_count(path, math.prod(grid))
    masked = "ACTNUM" in last and wanted != "ACTNUM"
    arrays = evaluate(steps, [*keys, *["ACTNUM"] * masked], stated or grid)
    active = arrays["ACTNUM"] != 0 if masked else np.True_
    if set(keys) <= set(PERMEABILITIES):
        active, net = _with_pore_volume(path, steps, stated or grid, active)
        if net is not None and name is None and len(keys) == 3:
            arrays |= {key: net * arrays[key] for key in keys[:2]}
        elif net is not None and ((net != 1) & active).any() and keys != ["PERMZ"]:
            remark(path, "NTG scales the horizontal flow, and is not applied to a named array")
    box = Box(None)
    if len(grid) == 3 and stated in (None, grid):
        cells = np.broadcast_to(active, math.prod(grid)).reshape(grid)
        box = _box(path, steps, cells, shape, is_stated=stated is not None)
        active = (cells & box.has_volume).ravel()
    for key in keys:
        if unset := int((np.isnan(arrays[key]) & active).sum()):
            raise last[key].refusal(f"leaves {unset} active cells without {key}; give them a value")
    parts = [np.where(active, arrays[key], np.nan).reshape(grid) for key in keys]
    field = combine(path, [np.flip(part, box.reversed_axes) for part in parts], box.extent)
    return replace(field, spacing=box.spacing, layers=box.layers)


def _box(path: Path, steps: list[Step], active: Mask, shape: Shape | None, is_stated: bool) -> Box:
    """Return the grid's box. A `shape` that is not needed asks for an even box or for none."""
    try:
        box = find_box(path, _geometry(steps, active.shape), active)
    except ValueError as error:
        if shape is None:
            remedy = f"or give shape={active.shape} to read the values on cubes"
            raise ValueError(f"{error}, {remedy}") from None
        remark(path, f"its geometry is not applied, since it cannot be read ({error})")
        return Box(None)
    if shape is None or (box.is_exact and not box.spacing):
        return box
    if is_stated:
        remark(path, "its cells are taken as cubes, since shape is given; leave shape out")
        return Box(None)
    return box._replace(extent=None, layers=None) if box.spacing else box


def _with_pore_volume(
    path: Path, steps: list[Step], grid: Shape, active: Mask | np.bool_
) -> tuple[Mask | np.bool_, Reals | None]:
    """Return the active cells that have some pore volume, and NTG if it is set."""
    found = {}
    for key in sorted({step.target for step in steps} & set(_PORE_VOLUME)):
        try:
            found[key] = np.nan_to_num(evaluate(steps, [key], grid)[key], nan=1)
        except ValueError as error:
            remark(path, f"{key} is not applied, since it cannot be read ({error})")
        else:
            note(path, "read", [key])
            active = active & (found[key] != 0)
    return active, found.get("NTG")


def _geometry(steps: list[Step], grid: Shape) -> dict[str, tuple[Record, Reals]]:
    """Return the values that each keyword of the geometry has, and its last record."""
    geometry = {}
    for key, record in {s.target: s.record for s in steps if s.target in GEOMETRY}.items():
        if key in ("DX", "DY", "DZ", "TOPS"):
            geometry[key] = record, evaluate(steps, [key], grid)[key]
        elif record.keyword == key:
            geometry[key] = record, record.numbers()
        else:
            raise record.refusal(f"changes {key}, which is not supported; export it in full")
    return geometry


def _interpret(path: Path, text: str, wanted: str | None) -> tuple[list[Step], Shape | None]:
    """Return the steps that build a deck's arrays, and its shape `(nz, ny, nx)` if it has one."""
    known = {*_FIELDS, *_PORE_VOLUME, *GEOMETRY, "ACTNUM", wanted or ""}
    applied = {*known, *OPERATIONS, "DIMENS", "SPECGRID", "BOX"}
    deck = Deck(path, {*applied, *ONE_RECORD} - {*OPERATIONS}, {*OPERATIONS, *SEVERAL_RECORDS})
    steps: list[Step] = []
    seen: set[str] = set()
    of_grid: set[str] | None = None  # The keywords before the later sections, once those begin.
    shape = None
    unread: list[str] = []
    box = WHOLE
    for head, records in deck.keywords(path, text):
        keyword = head.keyword
        if keyword in LATER_SECTIONS and of_grid is None:
            of_grid = set(seen)
        if keyword == "END" or (keyword in LATER_SECTIONS and wanted in (None, *seen)):
            unread = [f"all from {keyword} on"] if keyword != "END" else []
            break
        if keyword in REFUSED:
            raise head.refusal("is not supported; export the arrays on a plain Cartesian grid")
        if keyword in ("DIMENS", "SPECGRID"):
            shape = _dimensions(records[0], shape)
        elif keyword == "BOX":
            if len(limits := records[0].expanded()) > 6:
                raise head.refusal(f"has {len(limits)} items; write six integers")
            box = (*limits, *WHOLE)[:6]
        elif keyword in ("ENDBOX", "EDIT", *LATER_SECTIONS):
            box = WHOLE
        elif keyword in OPERATIONS:
            steps += (changes := operation_steps(records, box))
            seen.update(step.target for step in changes)
        elif keyword in known:
            steps.append(Step(records[0], keyword, box))
        seen.add(keyword)
    note(path, "read", sorted(seen & applied - {*_FIELDS}))
    note(path, "skipped", sorted(seen - applied) + unread)
    rest = (seen if of_grid is None else of_grid) - applied
    remark_unknown(path, sorted(key for key in rest if not is_harmless(key)))
    if not seen & {*_FIELDS, wanted}:
        raise refusal(path, f"has none of {', '.join(_FIELDS)}; give the keyword to read as name")
    return steps, shape


def _dimensions(record: Record, earlier: Shape | None) -> Shape:
    items = record.expanded()
    if len(items) < 3 or not all(re.fullmatch(r"0*[1-9]\d{0,17}", item) for item in items[:3]):
        raise record.refusal("needs three positive integers; write nx ny nz /")
    shape = tuple(int(item) for item in reversed(items[:3]))
    check_count(record.path, math.prod(shape), record.line)
    if earlier not in (None, shape):
        raise record.refusal("contradicts the dimensions given before it; correct one of them")
    if [item.upper() for item in items[4:5]] == ["T"]:
        raise record.refusal("declares a radial grid; export a Cartesian one")
    return shape
