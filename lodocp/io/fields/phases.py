"""Replacing the labels of a segmented field by the values of their phases."""

import math
import re
from collections.abc import Mapping
from numbers import Integral, Real
from pathlib import Path

import numpy as np

from lodocp.arrays import Reals
from lodocp.io.fields.common import Field
from lodocp.io.fields.messages import listing, refusal

# A number in a file, or a colour as (r, g, b) or "#rrggbb".
Label = float | str | tuple[int, int, int]


def checked_phases(phases: Mapping[Label, float]) -> tuple[dict[float, float], bool]:
    """Return the map with colours packed as 0xRRGGBB, and whether its labels are colours."""
    if not isinstance(phases, Mapping) or not phases:
        raise TypeError(f"phases={phases!r} maps no labels; pass a dict such as {{0: 1, 255: 50}}")
    table: dict[float, float] = {}
    kinds: set[bool] = set()
    for label, value in phases.items():
        if not isinstance(value, Real) or not math.isfinite(value):
            raise ValueError(f"phases[{label!r}]={value!r} is not a finite number; pass one")
        colour = _colour(label)
        if colour is None and not isinstance(label, Real | np.bool_):
            raise TypeError(f"phases has the label {label!r}; use a number, (r, g, b) or '#rrggbb'")
        table[float(label if colour is None else colour)] = float(value)
        kinds.add(colour is not None)
    if len(kinds) > 1:
        raise ValueError(f"phases={phases!r} mixes numbers and colours; use one kind of label")
    return table, kinds.pop()


def _colour(label: object) -> int | None:
    if isinstance(label, str) and re.fullmatch(r"#[0-9a-fA-F]{6}", label):
        return int(label[1:], 16)
    if isinstance(label, tuple) and len(label) == 3:
        channels = [int(c) for c in label if isinstance(c, Integral) and 0 <= int(c) < 256]
        return int.from_bytes(bytes(channels)) if len(channels) == 3 else None
    return None


def map_phases(path: Path, field: Field, table: dict[float, float], by_colour: bool) -> Reals:
    """Return the value of every cell's label, refusing labels that have none."""
    if by_colour and not field.colours:
        raise refusal(path, "holds numbers, not colours; use numbers as the labels of phases")
    labels = np.unique(field.values)
    if field.values.dtype.name == "float32":
        table = {float(np.float32(label)): value for label, value in table.items()}
    known = table if by_colour == field.colours else {}
    unknown = [label for label in labels.tolist() if label not in known]
    if unknown:
        shown = [f"#{int(v):06x}" if field.colours else f"{v:.12g}" for v in unknown]
        kind = "colours" if field.colours else "labels"
        raise refusal(path, f"the {kind} {listing(shown)} have no value; give each one in phases")
    values = np.array([table[label] for label in labels.tolist()])
    return values[np.searchsorted(labels, field.values)]
