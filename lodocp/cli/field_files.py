"""Reading the fields that the command names, with the settings of each. Not collective."""

import re
import shlex
from argparse import Namespace
from pathlib import Path
from typing import NamedTuple

import numpy as np

import lodocp
from lodocp.cli.depths import LayeredDomain
from lodocp.cli.words import file_and_settings, number_of, table_of
from lodocp.io.fields import modflow, modflow6
from lodocp.io.fields.messages import FileContentError, remark
from lodocp.io.fields.notes import note
from lodocp.io.fields.phases import Label
from lodocp.io.fields.reader import read_content

_EXAMPLES = {"name": "NAME", "shape": "NY,NX", "dtype": "TYPE", "phases": "0=1,255=100"}


class CoefficientFile(NamedTuple):
    """The coefficient's field, and what its format means for the other inputs.

    Attributes:
        field: Cut and turned as the options say.
        layered: The true place of the cells, for a layered model that is solved in its own box.
        is_north_up: Whether it is MODFLOW's, and its first row lies at the highest y.
    """

    field: lodocp.Raster
    layered: LayeredDomain | None
    is_north_up: bool


def _range(text: str) -> slice:
    ends = text.split(":")
    if len(ends) != 2 or not all(end == "" or end.removeprefix("-").isdigit() for end in ends):
        raise ValueError(f"--block takes ranges such as 0:32 along x, y and z, not {text!r}.")
    return slice(*(int(end) if end else None for end in ends))


def _phases(items: list[str] | None) -> dict[Label, float] | None:
    if not items:
        return None
    return {
        label if label.startswith("#") or number_of(label) is None else float(label): value
        for label, value in table_of("--phases", items).items()
    }


def read_coefficient_file(path: str, options: Namespace) -> CoefficientFile:
    """Read a field, and cut and turn it as the options say."""
    if file_and_settings(path)[1]:
        raise ValueError(f"For the coefficient, give the settings of {path} as options: --name.")
    shape = options.shape and tuple(options.shape)
    field, content = read_content(
        path, name=options.name, shape=shape, phases=_phases(options.phases), dtype=options.dtype
    )
    if options.block:
        ranges = [_range(text) for group in options.block for text in group.split(",")]
        if len(ranges) > 3:
            raise ValueError("--block takes at most three ranges, along x, y and z.")
        field = field.block(**dict(zip("xyz", ranges, strict=False)))
    if options.layer is not None:
        field = field.layer(options.layer, options.layer_axis or "z")
    field = field.transpose() if options.transpose else field
    for axis in options.flip or ():
        field = field.flip(axis)
    mirrored = [at for at, axis in enumerate("xyz") if (options.flip or []).count(axis) % 2]
    layered = None
    is_own_box = not (options.transpose or vars(options).get("size") or vars(options).get("mesh"))
    if content.layers and is_own_box and field.dimension == 3 and field.extent is not None:
        layered = LayeredDomain(content.layers, np.array(field.extent), mirrored)
    north_up = {modflow6.FORMAT: 1 not in mirrored, modflow.FORMAT: 1 in mirrored}
    return CoefficientFile(field, layered, north_up.get(content.format, False))


def read_other_field(text: str, is_north_up: bool) -> lodocp.Raster:
    """Read a target, a source or the like, given as FILE or FILE:name=NAME:shape=NY,NX:flip=y.

    Args:
        text: The word on the command line.
        is_north_up: Whether the coefficient is MODFLOW's, with its first row at the highest y.
    """
    path, settings = file_and_settings(text)
    if not re.fullmatch(r"\d+(,\d+)*", settings.get("shape", "1")):
        raise ValueError(f"{text} has no shape such as shape=40,60. Write integers, x last.")
    shape = [int(n) for n in settings["shape"].split(",")] if "shape" in settings else None
    phases = _phases([settings["phases"]] if "phases" in settings else None)
    try:
        field, content = read_content(
            path, name=settings.get("name"), shape=shape, phases=phases, dtype=settings.get("dtype")
        )
    except FileContentError as error:
        raise FileContentError(_with_settings(str(error), path)) from None
    if "flip" in settings:
        for axis in re.findall("[^,]", settings["flip"]) if settings["flip"] != "none" else ():
            field = field.flip(axis)
    elif is_north_up and field.extent is None and (field.dimension or 2) > 1:
        if content.format == modflow.FORMAT:
            note(Path(path), "rows", ["the first is the northernmost, as in the coefficient"])
            return field.flip("y")
        if content.format == "table":
            cause = "its first row is taken as the southernmost, but MODFLOW's is the northernmost"
            word = shlex.quote(path)
            remark(Path(path), f"{cause}; write {word}:flip=y or {word}:flip=none")
    return field


def _with_settings(message: str, path: str) -> str:
    """Return a reader's message, and how to follow its remedy for a file without options."""
    cause, semicolon, remedy = message.partition("; ")
    asked = [key for key in _EXAMPLES if re.search(rf"\b(with|give|and|as) {key}\b", remedy)]
    if not asked:
        return message
    example = shlex.quote(path) + "".join(f":{key}={_EXAMPLES[key]}" for key in asked)
    return f"{cause}{semicolon}{remedy.replace(' with name', '')}. Here, write {example}."
