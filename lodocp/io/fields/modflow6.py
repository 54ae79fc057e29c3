"""The conductivities of a MODFLOW 6 flow model, on the grid of its DIS package."""

import math
import re
from collections.abc import Collection
from dataclasses import replace
from pathlib import Path

import numpy as np

from lodocp.arrays import Reals
from lodocp.io.fields.common import Field, Shape, check_count, choose, settle_shape
from lodocp.io.fields.geometry import Axis, axis_through, placed, with_layers
from lodocp.io.fields.messages import refusal, remark, remark_unknown
from lodocp.io.fields.modflow6_input import (
    Line,
    Model,
    model_of,
    options_and_exchanges,
    read_arrays,
    read_blocks,
)
from lodocp.io.fields.notes import note
from lodocp.io.fields.text import read_text, to_number

FORMAT = "MODFLOW 6"

_BLOCK = re.compile(r"^[ \t]*begin[ \t]+(griddata|packages|models)\b", re.I | re.M)
_PACKAGES = ("NPF6", "DIS6")
_CONDUCTIVITIES = ("k", "k22", "k33")
_ANGLES = ("angle1", "angle2", "angle3")
# The packages and options that change neither the conductivities nor the grid.
_HARMLESS = re.compile(
    r"""(ic|oc|obs|sto|chd|wel|drn|riv|ghb|rcha?|evta?|maw|sfr|lak|uzf|mvr|api)6
    | (save|print|export)_\w+ | length_units | nogrb | grb6 | crs | ncf6 | xt3d | wetdry
    | list | newton | netcdf\w* | gwf6-(gwt|gwe|prt)6""",
    re.X,
)
_UNPLACED = [Axis(), Axis(step=-1), Axis()]


def is_model(text: str) -> bool:
    """Return whether a text is a name file of MODFLOW 6, or a package with arrays."""
    return _BLOCK.search(text[:65536]) is not None


def read_model(path: Path, text: str, name: str | None, shape: Shape | None) -> Field:
    """Read a model from its NPF file or a name file, north up and top layer first."""
    model = model_of(path, text)
    if "NPF6" not in model.packages:
        raise refusal(path, "its flow model has no NPF6 package; add one to its name file")
    if model.name_file is not None:
        _report_rest(model.name_file, [*model.packages, *options_and_exchanges(model)], _PACKAGES)
    files = [model.name_file, *map(model.packages.get, _PACKAGES)]
    note(path, "read", (str(file) for file in files if file not in (None, path)))
    npf = model.packages["NPF6"]
    blocks = read_blocks(text if npf == path else read_text(npf))
    if not any(line.key == "k" for line in blocks.get("griddata", [])):
        raise refusal(npf, "has no array K; pass the NPF file or the name file of the model")
    if "DIS6" in model.packages:
        return replace(_on_grid(model, blocks, name, shape), format=FORMAT)
    if shape is None:
        cause = f"has no {npf.stem}.dis beside it, and no name file lists a DIS6 grid for it"
        raise refusal(path, f"{cause}; give shape as (nz, ny, nx) if its cells form such a grid")
    grid = (1, 1, *shape)[-3:]
    check_count(path, math.prod(grid))
    field = placed(path, _conductivity(model, blocks, grid, name), _UNPLACED, shape)
    return replace(field, format=FORMAT)


def _report_rest(path: Path, found: Collection[str], applied: Collection[str]) -> None:
    """Warn of the packages, options or arrays that are neither applied nor known to be harmless."""
    rest = [key.upper() for key in found if key not in applied]
    note(path, "skipped", rest)
    remark_unknown(path, [key for key in rest if not _HARMLESS.fullmatch(key.lower())])


def _settings(path: Path, lines: list[Line], keys: Collection[str]) -> dict[str, float]:
    """Return the number behind each of some keys, and 0 for a key that is not there."""
    settings = dict.fromkeys(keys, 0.0)
    for line in (line for line in lines if line.key in keys):
        value = to_number([*line.words, ""][1])
        if value is None or not math.isfinite(value):
            raise refusal(path, f"{line.key.upper()} has no number; write one", line.number)
        settings[line.key] = value
    return settings


def _conductivity(
    model: Model, blocks: dict[str, list[Line]], grid: Shape, name: str | None
) -> Reals:
    """Return a named array `(nz, ny, nx)`, or without a name K or the tensor `(3, nz, ny, nx)`."""
    path = model.packages["NPF6"]
    options = [line.key for line in blocks.get("options", [])]
    arrays = read_arrays(path, blocks["griddata"], model.folder, grid, {})
    applied = (*_CONDUCTIVITIES, *_ANGLES, "icelltype", "k22overk", "k33overk")
    _report_rest(path, [*options, *arrays], (*applied, (name or "").lower()))
    note(path, "read", (key for key in options if key in applied))
    for key in ("k22", "k33"):
        if key in arrays and f"{key}overk" in options:
            arrays[key] *= arrays["k"]
    if any(np.any(arrays.get(key, 0)) for key in _ANGLES):
        if name is None:
            raise refusal(path, "rotates its conductivities; choose one of them with name")
        remark(path, "ANGLE1 to ANGLE3 rotate the conductivities, and are not applied")
    if np.any(arrays.get("icelltype", 0)):
        remark(path, "ICELLTYPE lets some cells run dry, and is not applied")
    present = [key for key in (*_CONDUCTIVITIES, "wetdry") if key in arrays]
    if name is not None:
        parts = [arrays[key] for key in choose(path, present, name)]
        return parts[0] if len(parts) == 1 else np.array(parts)
    note(path, "read", (key for key in _CONDUCTIVITIES if key in arrays))
    if arrays.keys() & {"k22", "k33"}:
        return np.array([arrays.get(key, arrays["k"]) for key in _CONDUCTIVITIES])
    return arrays["k"]


def _read_grid(model: Model) -> tuple[dict[str, float], dict[str, Reals]]:
    """Return the origin and the rotation of a DIS package, and its arrays."""
    path = model.packages["DIS6"]
    blocks = read_blocks(read_text(path))
    sizes = _settings(path, blocks.get("dimensions", []), ("nlay", "nrow", "ncol")).values()
    if not all(size >= 1 and size.is_integer() for size in sizes):
        raise refusal(path, "needs NLAY, NROW and NCOL as positive integers; write them")
    grid = tuple(map(int, sizes))
    check_count(path, math.prod(grid))
    shapes = {"delr": grid[2:], "delc": grid[1:2], "top": grid[1:]}
    arrays = read_arrays(path, blocks.get("griddata", []), model.folder, grid, shapes)
    for key in (key for key in (*shapes, "botm") if key not in arrays):
        raise refusal(path, f"has no array {key.upper()}; add it")
    if min(arrays["delr"].min(), arrays["delc"].min()) <= 0:
        raise refusal(path, "DELR or DELC is not positive; correct it")
    options = blocks.get("options", [])
    place = _settings(path, options, ("xorigin", "yorigin", "angrot"))
    applied = (*place, *shapes, "botm", "idomain")
    _report_rest(path, [*(line.key for line in options), *arrays], applied)
    note(path, "read", (key for key in arrays if key in applied))
    note(path, "read", (key for key in ("xorigin", "yorigin") if place[key]))
    return place, arrays


def _on_grid(
    model: Model, blocks: dict[str, list[Line]], name: str | None, shape: Shape | None
) -> Field:
    """Return the field on the grid of the DIS package. Its rows run southwards, and z is depth."""
    path = model.packages["DIS6"]
    place, grid = _read_grid(model)
    cells = grid["botm"].shape
    domain = grid.get("idomain", np.ones(cells))
    values = np.where(domain > 0, _conductivity(model, blocks, cells, name), np.nan)
    _join_through(path, values, domain)
    depths = -np.concatenate([grid["top"][None], grid["botm"]])
    x = place["xorigin"] + np.cumsum([0.0, *grid["delr"]])
    y = place["yorigin"] + np.cumsum([0.0, *grid["delc"][::-1]])[::-1]
    axes = [axis_through(path, key, at, shape, faces=True) for key, at in (("x", x), ("y", y))]
    is_flat = np.ptp(depths, axis=(1, 2)).max() <= 0.01 * np.diff(depths, axis=0).mean()
    if shape is not None:
        if place["angrot"] or (cells[0] > 1 and not is_flat):
            remark(path, "its geometry is not applied, since shape is given; leave shape out")
            return placed(path, values, _UNPLACED if place["angrot"] else [*axes, Axis()], shape)
        z = axis_through(path, "z", depths[:, 0, 0], shape, faces=True) if is_flat else Axis()
        return placed(path, values, [*axes, z], settle_shape(path, cells, shape))
    if place["angrot"]:
        cause = f"ANGROT {place['angrot']:g} is not applied: x and y run along the rows and columns"
        remark(path, f"{cause} from XORIGIN and YORIGIN; give points in those axes")
    if cells[0] == 1:
        thickness = np.diff(depths, axis=0)[domain > 0]
        if thickness.size and np.ptp(thickness) > 0.01 * thickness.mean():
            cause = f"the layer's thickness varies from {thickness.min():g} to {thickness.max():g}"
            remark(path, f"{cause}, and is not applied")
        return placed(path, values, [*axes, Axis()], cells[1:])
    field = placed(path, values, [*axes, Axis(0, 1)], None)
    return with_layers(path, field, depths[:, ::-1], domain[:, ::-1] > 0)


def _join_through(path: Path, values: Reals, domain: Reals) -> None:
    """Fill the pass-through cells that lie between two active cells, so that they conduct.

    MODFLOW joins those two cells directly. Of the two, the better conductor along z gives the
    values, since that adds the least resistance.

    Args:
        path: The DIS file, for messages.
        values: `(nz, ny, nx)` or `(3, nz, ny, nx)`, with NaN in all cells that are not active.
        domain: IDOMAIN, `(nz, ny, nx)`.
    """
    if not (domain < 0).any():
        return
    entries = values.reshape(-1, *domain.shape)
    above = entries.copy()
    below = entries.copy()
    for k in range(1, len(domain)):
        above[:, k] = np.where(domain[k] < 0, above[:, k - 1], above[:, k])
        below[:, -1 - k] = np.where(domain[-1 - k] < 0, below[:, -k], below[:, -1 - k])
    joins = (domain < 0) & ~np.isnan(above[-1] + below[-1])
    values[..., joins] = np.where(above[-1] >= below[-1], above, below)[:, joins]
    if joins.any():
        cause = f"{joins.sum()} pass-through cells (IDOMAIN -1) take the conductivity of the cell"
        remark(path, f"{cause} above or below them, whichever is larger along z")
