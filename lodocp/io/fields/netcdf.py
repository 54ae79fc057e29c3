"""NetCDF 3 and 4, by the CF conventions."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import cast

import netCDF4
import numpy as np
import scipy.io

from lodocp.io.fields.array_files import shaped
from lodocp.io.fields.common import Field, Shape, Stored, check_count, choose, combine_fields
from lodocp.io.fields.dimensions import Dimension, axis_of, oriented
from lodocp.io.fields.gaps import is_no_data, unpacked
from lodocp.io.fields.geometry import require_shape, with_layers
from lodocp.io.fields.messages import decoding, refusal, remark
from lodocp.io.fields.notes import note
from lodocp.wheels import require_own_libraries


@contextmanager
def opened(path: Path, kind: str = "NetCDF") -> Iterator[netCDF4.Dataset]:
    """Yield a whole file whose variables give their values as stored."""
    path.stat()
    require_own_libraries("netCDF4")
    with decoding(path, kind), netCDF4.Dataset(path.resolve()) as file:
        file.set_auto_maskandscale(False)
        if file.data_model.startswith("NETCDF3"):
            _check_is_whole(path, file)
        yield file


def is_exodus(file: netCDF4.Dataset) -> bool:
    """Return whether a file holds an Exodus II mesh."""
    return "num_el_blk" in file.dimensions


def read_netcdf(path: Path, name: str | None, shape: Shape | None) -> Field:
    """Read one variable; `group/name` is one in a group."""
    with opened(path) as file:
        if is_exodus(file):
            raise refusal(path, "is an Exodus mesh, not a field; use read_mesh")
        variables = dict(_variables(file))
        helpers = {word for v in variables.values() for word in _references(v)}
        fields = [
            key
            for key, v in variables.items()
            if key == name or (_size(v) > 1 and v.name not in helpers and not _is_coordinate(v))
        ]
        parts = [_field(path, variables[key], shape) for key in choose(path, fields, name)]
    return combine_fields(path, parts)


def _check_is_whole(path: Path, file: netCDF4.Dataset) -> None:
    """Refuse a classic file that is cut short, for whose rest the library would give zeros."""
    cut_short = refusal(path, "is cut short; copy or save it again")
    if sum(_size(v) * v.dtype.itemsize for v in file.variables.values()) > path.stat().st_size:
        check_count(path, max(map(_size, file.variables.values())))
        raise cut_short
    if file.data_model != "NETCDF3_64BIT_DATA":
        with path.open("rb") as stream:
            try:
                scipy.io.netcdf_file(stream, mmap=True).close()
            except (TypeError, ValueError):
                raise cut_short from None


def _size(variable: netCDF4.Variable) -> int:
    return math.prod(variable.shape)


def _variables(group: netCDF4.Dataset) -> Iterator[tuple[str, netCDF4.Variable]]:
    for key, variable in group.variables.items():
        if isinstance(variable.dtype, np.dtype) and variable.dtype.kind in "iuf":
            yield key, variable
    for prefix, child in group.groups.items():
        yield from ((f"{prefix}/{key}", variable) for key, variable in _variables(child))


def _references(variable: netCDF4.Variable) -> list[str]:
    """Return the names of the variables that describe this one's grid."""
    keys = ("bounds", "coordinates", "grid_mapping")
    return [word for key in keys for word in str(variable.__dict__.get(key, "")).split()]


def _is_coordinate(variable: netCDF4.Variable) -> bool:
    named = variable.dimensions == (variable.name,)
    return named or (variable.ndim == 1 and axis_of(variable.name, variable.__dict__) is not None)


def _default_fill(variable: netCDF4.Variable) -> float:
    """Return what a variable holds where it was masked or never written, unless it says so."""
    return cast(float, netCDF4.default_fillvals[variable.dtype.str[1:]])


def _is_packed(variable: netCDF4.Variable) -> bool:
    return bool({"scale_factor", "add_offset"} & set(variable.ncattrs()))


def _values(path: Path, variable: netCDF4.Variable) -> Stored:
    check_count(path, _size(variable))
    attributes = dict(variable.__dict__)
    is_signed = variable.dtype.kind == "i" and variable.dtype.itemsize > 1
    if is_signed or _is_packed(variable):
        attributes.setdefault("_FillValue", _default_fill(variable))
    return unpacked(np.asarray(variable[...]), attributes)


def _field(path: Path, variable: netCDF4.Variable, shape: Shape | None) -> Field:
    """Return a variable's field. In bytes the default fill value is as likely a label, like 255."""
    field = _placed_field(path, variable, shape)
    if _is_packed(variable) or "_FillValue" in variable.ncattrs():
        return field
    if variable.dtype.itemsize == 1:
        return replace(field, doubtful=_default_fill(variable))
    return replace(field, no_data=(_default_fill(variable),))


def _placed_field(path: Path, variable: netCDF4.Variable, shape: Shape | None) -> Field:
    values = _values(path, variable)
    dimensions = [_dimension(path, d) for d in variable.get_dims()]
    for key in _references(variable):
        helper = variable.group().variables.get(key)
        if helper is not None and helper.ndim > 1 and _size(helper) > 1:
            _follow_map(path, helper, dimensions, shape)
    flat = shape is not None and values.ndim == 1 < len(shape)
    if flat or values.size == 0 or not any(d.is_described for d in dimensions):
        return shaped(path, values, shape)
    across = [d for d in dimensions if d.axis in (0, 1) and d.centres is not None]
    upward = [at for at, d in enumerate(dimensions) if d.axis == 2 and values.shape[at] > 1]
    if shape is None and len(across) == 2 and len(upward) == 1 and dimensions[upward[0]].is_counted:
        return _layered_field(path, variable, values, dimensions, upward[0])
    return oriented(path, values, dimensions, shape)


def _layered_field(
    path: Path, variable: netCDF4.Variable, values: Stored, dimensions: list[Dimension], at: int
) -> Field:
    """Return the field of a map whose dimension `at` only counts or names the layers."""
    layer = dimensions[at]
    if layer.centres is None:
        steps = [d.cells(path, None).step for d in dimensions if d.axis in (0, 1)]
        width = np.mean([abs(step) for step in steps if not math.isnan(step)] or [1.0])
        layer = layer._replace(centres=width * (np.arange(values.shape[at]) + 0.5), labels=None)
    named = {d.name: d for d in [*dimensions, layer]}
    field = oriented(path, values, list(named.values()), None)
    siblings = {key.lower(): each for key, each in variable.group().variables.items()}
    top = siblings.get("top")
    bottom = next((siblings[key] for key in ("botm", "bottom", "bot") if key in siblings), None)
    space = {d.name for d in named.values() if d.axis in (0, 1, 2)}
    if (
        field.extent is None
        or top is None
        or bottom is None
        or set(bottom.dimensions) != space
        or {*top.dimensions, layer.name} != space
    ):
        cause = f"its dimension {layer.name!r} gives no depths, so each layer is taken as"
        remedy = "give the file a z in units of length, or the variables top and botm"
        remark(path, f"{cause} {abs(layer.cells(path, None).step):g} thick; {remedy}")
        return field
    note(path, "read", [top.name, bottom.name])
    tops, bottoms = (
        oriented(path, _values(path, each), [named[key] for key in each.dimensions], None).values
        for each in (top, bottom)
    )
    depths = -np.concatenate([tops.reshape(-1, *bottoms.shape[1:])[:1], bottoms]).astype(float)
    depths[is_no_data(depths)] = np.nan
    has_data = np.isfinite(field.values) & ~is_no_data(field.values)
    return with_layers(path, field, depths, has_data.reshape(-1, *bottoms.shape).all(axis=0))


def _dimension(path: Path, dimension: netCDF4.Dimension) -> Dimension:
    """Return a dimension with the variable that gives its coordinates, if one does."""
    name = dimension.name
    along = [v for _, v in _variables(dimension.group()) if v.dimensions == (name,)]
    found = [v for v in along if v.name == name] or [v for v in along if _is_coordinate(v)]
    if len(found) != 1:
        return Dimension(name, axis_of(name, {}), labels=_labels(dimension))
    axis = axis_of(found[0].name, found[0].__dict__)
    axis = axis_of(name, {}) if axis is None else axis
    centres = _values(path, found[0])
    return Dimension(name, axis, centres, faces=_faces(path, found[0], centres))


def _faces(path: Path, coordinate: netCDF4.Variable, centres: Stored) -> Stored | None:
    """Return the `(cells + 1,)` faces that a coordinate's `bounds` give, if its cells adjoin."""
    variable = coordinate.group().variables.get(str(coordinate.__dict__.get("bounds")))
    if variable is None or variable.shape != (len(centres), 2) or len(centres) < 2:
        return None
    first, last = np.sort(_values(path, variable)).T[:: 1 if centres[1] > centres[0] else -1]
    adjoin = (abs(first[1:] - last[:-1]) <= 0.01 * abs(last - first).min()).all()
    return np.append(first, last[-1]) if adjoin else None


def _labels(dimension: netCDF4.Dimension) -> list[str] | None:
    """Return the words that label a dimension's entries, if a variable of its name has any."""
    variable = dimension.group().variables.get(dimension.name)
    if variable is None or variable.dimensions[:1] != (dimension.name,):
        return None
    words = np.asarray(variable[...])
    return [str(word) for word in (netCDF4.chartostring(words) if words.ndim > 1 else words)]


def _follow_map(
    path: Path, helper: netCDF4.Variable, dimensions: list[Dimension], shape: Shape | None
) -> None:
    """Give a dimension without coordinates those of a map, such as `lat(row, column)`."""
    axis = axis_of(helper.name, helper.__dict__)
    bare = {d.name: i for i, d in enumerate(dimensions) if d.centres is None}
    if axis not in (0, 1) or not bare.keys() & set(helper.dimensions):
        return
    values = _values(path, helper)
    spans = np.array([np.ptp(values, axis=a).max() for a in range(values.ndim)])
    along = int(spans.argmax())
    if (spans > 1e-4 * spans.max()).sum() != 1:
        require_shape(path, f"its grid is curved or rotated in {helper.name}", shape)
    elif (name := helper.dimensions[along]) in bare:
        centres = np.moveaxis(values, along, -1).reshape(-1, values.shape[along])[0]
        dimensions[bare[name]] = Dimension(name, axis, centres)
