"""The conductivities of a MODFLOW 6 flow package, as FloPy reads them."""

import math
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from lodocp.arrays import Reals
from lodocp.io.fields.common import (
    Field,
    Shape,
    check_count,
    choose,
    decoding,
    refusal,
    remark,
    settle_shape,
)
from lodocp.io.fields.geometry import Axis, axis_through, placed, require_shape
from lodocp.io.fields.text import read_text

_GRID_DATA = re.compile(r"^[ \t]*begin[ \t]+griddata\b", re.I | re.M)
# A control record, with the file that it names and the values that follow it; and a whole array.
_RECORD = re.compile(
    r"^[ \t]*(?:constant|internal|open/close[ \t]+(\S+)).*\n((?:[ \t]*(?:[-+.\d].*)?\n)*)",
    re.I | re.M,
)
_ARRAY = re.compile(
    rf"^[ \t]*(?P<name>k\d*)(?P<layered>[ \t]+layered)?\s*\n(?P<records>(?:{_RECORD.pattern})+)",
    re.I | re.M,
)
_CONDUCTIVITIES = ("k", "k22", "k33")


def is_package(text: str) -> bool:
    """Return whether a text is a MODFLOW 6 package with arrays."""
    return _GRID_DATA.search(text[:65536]) is not None


def read_package(path: Path, text: str, name: str | None, shape: Shape | None) -> Field:
    """Read an NPF file, north up and top layer first. A DIS file beside it gives the grid."""
    try:
        from flopy import mf6
    except ImportError:
        cause = (
            'is a MODFLOW 6 package, which needs FloPy; install it with pip install ".[modflow]"'
        )
        raise refusal(path, f"{cause} in lodocp's folder, or pip install flopy") from None
    grid_file = path.with_suffix(".DIS" if path.suffix.isupper() else ".dis")
    if path == grid_file:
        raise refusal(path, "is the grid of a MODFLOW 6 model; pass its NPF file")
    if shape is None and not grid_file.is_file():
        raise refusal(path, f"has no {grid_file.name} beside it; give shape as (nz, ny, nx)")
    with decoding(path, "MODFLOW 6 NPF"):
        model = mf6.ModflowGwf(mf6.MFSimulation(sim_ws=path.parent, verbosity_level=0))
        if has_grid := grid_file.is_file():
            model.name_file.packages.set_data([("DIS6", grid_file.name, "dis")])
            grid = model.load_package("dis", grid_file.name, "dis", True, None)
        else:
            sizes = (1, 1, *(shape or ()))[-3:]
            check_count(path, math.prod(sizes))
            _require_fit(path, text, sizes)
            grid = mf6.ModflowGwfdis(
                model, **dict(zip(("nlay", "nrow", "ncol"), sizes, strict=True))
            )
        values = _conductivity(path, model.load_package("npf", path.name, "npf", True, None), name)
        if has_grid and grid.idomain.has_data():
            values = np.where(grid.idomain.array > 0, values, np.nan)
        axes = _axes(path, grid, shape) if has_grid else [Axis(), Axis(step=-1), Axis()]
    cells = values.shape[-3:]
    shape = settle_shape(path, cells, shape or (cells[1:] if cells[0] == 1 else None))
    field = placed(path, values, axes, shape)
    return field if has_grid else replace(field, extent=None)


def _require_fit(path: Path, text: str, sizes: Shape) -> None:
    """Refuse a shape that an array has too many values for, since FloPy would drop the rest."""
    for array in _ARRAY.finditer(re.sub(r"[#!].*", "", text)):
        records = _RECORD.findall(array["records"])
        cells = math.prod(sizes[1:] if array["layered"] else sizes)
        counts = [len(values.replace(",", " ").split()) for _, values in records]
        for at, (name, _) in enumerate(records):
            if (file := path.parent / name.strip("'\"")).is_file() and "binary" not in array[
                0
            ].lower():
                counts[at] = len(read_text(file).replace(",", " ").split())
        if max(counts) > cells or (array["layered"] and len(records) != sizes[0]):
            cause = f"its array {array['name'].upper()} does not fit a grid of shape {sizes}"
            raise refusal(path, f"{cause}; correct shape")


def _conductivity(path: Path, package: Any, name: str | None) -> Reals:
    """Return a named array `(nz, ny, nx)`, or without a name K or the tensor `(3, nz, ny, nx)`."""
    present = [key for key in (*_CONDUCTIVITIES, "wetdry") if getattr(package, key).has_data()]
    arrays = {key: np.array(getattr(package, key).array, dtype=float) for key in present}
    if "k" not in arrays:
        raise refusal(path, "has no array K; pass the NPF file of the model")
    for key in ("k22", "k33"):
        if key in arrays and getattr(package, f"{key}overk").get_data():
            arrays[key] *= arrays["k"]
    if any(np.any(getattr(package, f"angle{n}").array) for n in (1, 2, 3)):
        if name is None:
            raise refusal(path, "rotates its conductivities; choose one of them with name")
        remark(path, "ANGLE1 to ANGLE3 rotate the conductivities, and are not applied")
    if package.icelltype.has_data() and np.any(package.icelltype.array):
        remark(path, "ICELLTYPE lets some cells run dry, and is not applied")
    if name is not None:
        parts = [arrays[key] for key in choose(path, arrays, name)]
    elif arrays.keys() & {"k22", "k33"}:
        parts = [arrays.get(key, arrays["k"]) for key in _CONDUCTIVITIES]
    else:
        parts = [arrays["k"]]
    return parts[0] if len(parts) == 1 else np.array(parts)


def _axes(path: Path, grid: Any, shape: Shape | None) -> list[Axis]:
    """Return the axes of a DIS package. Its rows run southwards, and z is the depth."""
    if grid.angrot.get_data():
        require_shape(path, "its grid is rotated", shape)
        return [Axis(), Axis(step=-1), Axis()]
    x = (grid.xorigin.get_data() or 0) + np.cumsum([0.0, *grid.delr.array])
    y = (grid.yorigin.get_data() or 0) + np.cumsum([0.0, *grid.delc.array[::-1]])[::-1]
    depths = -np.concatenate([grid.top.array[None], grid.botm.array]).astype(float)
    axes = [axis_through(path, key, at, shape, faces=True) for key, at in (("x", x), ("y", y))]
    if np.ptp(depths, axis=(1, 2)).max() <= 0.01 * np.diff(depths, axis=0).mean():
        return [*axes, axis_through(path, "z", depths[:, 0, 0], shape, faces=True)]
    if len(depths) > 2:
        require_shape(path, "its layers are not flat", shape)
    else:
        remark(path, "the layer's thickness varies, and is not applied")
    return [*axes, Axis()]
