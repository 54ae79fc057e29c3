"""The assignments and operations that build a deck's arrays, each on a box of cells."""

import math
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from lodocp.arrays import Reals
from lodocp.io.fields.common import Shape
from lodocp.io.fields.deck import Record
from lodocp.io.fields.eclipse_grid import GEOMETRY
from lodocp.io.fields.text import to_number

_ARITHMETIC = {
    "ADD": np.add,
    "MULTIPLY": np.multiply,
    "MINVALUE": np.maximum,
    "MAXVALUE": np.minimum,
}
_UNSUPPORTED = ("COPYBOX", "OPERATE", "COPYREG", "MULTIREG", "EQUALREG", "ADDREG", "OPERATER")
OPERATIONS = ("COPY", "EQUALS", *_ARITHMETIC, *_UNSUPPORTED)

# The arrays that need not be set before they are changed. Of PORV, only its zeros are used.
_ONES = ("ACTNUM", "NTG", "MULTPV", "PORV")
# As in OPM, the top layer of these arrays holds in the cells below that have no value yet.
_FROM_TOP = ("PERMX", "PERMY", "PERMZ", "PORO")

# The first and last i, j and k, counted from 1; "" stands for the end of the grid.
Limits = tuple[str, ...]
WHOLE: Limits = ("",) * 6


@dataclass(frozen=True)
class Step:
    """One change to an array: its keyword's own values, or a record of an operation.

    Attributes:
        record: Where it is written.
        target: The array that changes.
        limits: The box in which it does.
        operand: The number, or the array that is copied.
    """

    record: Record
    target: str
    limits: Limits
    operand: str = ""


def operation_steps(records: list[Record], limits: Limits) -> list[Step]:
    """Return the steps of an operation, with defaults as OPM reads them.

    A record without limits keeps the box before it. One with some takes the grid's ends for the
    rest.
    """
    steps = []
    for record in records:
        first, second, *given = record.expanded() + [""] * 7
        if record.keyword not in _UNSUPPORTED and any(given[:6]):
            limits = tuple(given[:6])
        if record.keyword in ("COPY", "COPYREG"):
            first, second = second, first
        steps.append(Step(record, first.upper(), limits, second))
    return steps


def evaluate(steps: list[Step], targets: Collection[str], grid: Shape) -> dict[str, Reals]:
    """Return some arrays, flat and with NaN where no step sets a cell. Others are not read."""
    needed = set(targets)
    relevant = []
    for step in reversed(steps):
        if step.target in needed:
            relevant.append(step)
            overwrites = step.record.keyword in ("COPY", "EQUALS", step.target)
            if overwrites and _count(_box(step, grid), grid) == math.prod(grid):
                needed.remove(step.target)
            if step.record.keyword == "COPY":
                needed.add(step.operand.upper())
    arrays: dict[str, Reals] = {}
    for step in reversed(relevant):
        _apply(step, arrays, grid)
    return {key: arrays[key].ravel() for key in targets}


def _count(box: tuple[slice, ...], grid: Shape) -> int:
    return math.prod(len(range(n)[part]) for part, n in zip(box, grid, strict=True))


def _box(step: Step, grid: Shape) -> tuple[slice, ...]:
    if step.limits == WHOLE:
        return (slice(None),) * len(grid)
    if not all(limit.isdecimal() or not limit for limit in step.limits):
        raise step.record.refusal(f"has the box {' '.join(step.limits)}; write six integers")
    sizes = grid[::-1] if len(grid) == 3 else (0, 0, 0)
    lows = [int(limit or 1) for limit in step.limits[::2]]
    highs = [int(limit or n) for limit, n in zip(step.limits[1::2], sizes, strict=True)]
    if len(grid) < 3:
        if lows != [1, 1, 1] or [n for n in highs[::-1] if n != 1] != [n for n in grid if n != 1]:
            raise step.record.refusal("acts on a box of a 3D grid; give shape as (nz, ny, nx)")
        return (slice(None),) * len(grid)
    if not all(1 <= low <= high <= n for low, high, n in zip(lows, highs, sizes, strict=True)):
        cause = f"acts on the box {' '.join(step.limits)}, which is not in a grid of shape {grid}"
        raise step.record.refusal(f"{cause}; correct one of them")
    return tuple(slice(low - 1, high) for low, high in zip(lows[::-1], highs[::-1], strict=True))


def _apply(step: Step, arrays: dict[str, Reals], grid: Shape) -> None:
    record = step.record
    keyword = step.record.keyword
    target = step.target
    if keyword in _UNSUPPORTED:
        cause = f"changes {target}, which is not supported; export the final array in full"
        raise record.refusal(cause)
    source = step.operand.upper() if keyword == "COPY" else target
    if source not in arrays and source not in _ONES and keyword not in ("EQUALS", target):
        raise record.refusal(f"uses {source}, which has no values there; define it first")
    for key in {source, target} - arrays.keys():
        arrays[key] = np.full(grid, 1.0 if key in _ONES else np.nan)
    box = _box(step, grid)
    part = arrays[target][box]
    if keyword == target:
        values = record.numbers()
        if target in GEOMETRY and 0 < values.size < part.size:  # The top layer may stand for all.
            part.flat[: values.size] = values
        elif values.size != part.size:
            place = "a grid" if part.shape == grid else "its BOX"
            cause = f"has {values.size} values, but {place} of shape {part.shape} has {part.size}"
            raise record.refusal(f"{cause} cells; correct one of them")
        else:
            part[...] = values.reshape(part.shape)
            if target in _FROM_TOP and len(grid) == 3 and not box[0].start:
                columns = arrays[target][:, *box[1:]]
                np.copyto(columns, part[0].copy(), where=np.isnan(columns))
    elif keyword == "COPY":
        part[...] = arrays[source][box]
    elif (number := to_number(step.operand)) is None or not math.isfinite(number):
        raise record.refusal(f"has the value {step.operand!r}; write a number")
    else:
        part[...] = number if keyword == "EQUALS" else _ARITHMETIC[keyword](part, number)
