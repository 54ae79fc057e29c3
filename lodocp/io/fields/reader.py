"""`read_field`: recognise a file's format, read it, and check what came out."""

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Integral
from pathlib import Path

import numpy as np
from numpy.typing import DTypeLike

from lodocp.io.fields import (
    array_files,
    eclipse,
    esri,
    foreign,
    gslib,
    hdf5_file,
    modflow,
    modflow6,
    vtk,
)
from lodocp.io.fields.common import Field, Shape, reject_name
from lodocp.io.fields.gaps import absent_values
from lodocp.io.fields.messages import refusal
from lodocp.io.fields.phases import Label, checked_phases, map_phases
from lodocp.io.fields.raw import checked_dtype, read_raw
from lodocp.io.fields.table import read_table
from lodocp.io.fields.text import read_text
from lodocp.raster import Raster

_IMAGE = re.compile(
    rb"(?P<PNG>\x89PNG)|(?P<TIFF>II[*+]\0|MM\0[*+])|(?P<JPEG>\xff\xd8\xff)|(?P<BMP>BM.{13}\0{3})",
    re.S,
)


def read_field(
    path: str | os.PathLike[str],
    *,
    name: str | None = None,
    shape: Sequence[int] | None = None,
    phases: Mapping[Label, float] | None = None,
    dtype: DTypeLike | None = None,
) -> Raster:
    """Read cell data from a table, an array file, a map, a VTK file, an Eclipse deck or an image.

    The format is recognised from the content. Arrays and text are `[y, x]` or `[z, y, x]` as
    stored, unless the file states its axes; the top row of an image gets the highest y. Cells
    without data are inactive, and their values NaN. Not collective.

    Args:
        path: The file.
        name: The variable, keyword, sheet or column, where there are several. Without it PERMX,
            PERMY and PERMZ, or three blocks of a flat list, give a diagonal tensor. So do three
            names, as in `"kx,kx,kz"`.
        shape: `(ny, nx)` or `(nz, ny, nx)` for a flat list in which x runs fastest.
        phases: The value of each label in the file. A label is a number or, for an image, a
            colour `(r, g, b)` or `"#rrggbb"`.
        dtype: The type of the numbers in a raw binary file, such as `"uint8"` or `">f4"`.

    Returns:
        The field with its dimension, and with its extent if the file states one.

    Raises:
        OSError: If the file, or one that it includes, cannot be opened.
        ValueError: If the content is broken or ambiguous, or does not fit the arguments.
        TypeError: If an argument is of the wrong kind.
    """
    return read_content(path, name=name, shape=shape, phases=phases, dtype=dtype)[0]


def read_content(
    path: str | os.PathLike[str],
    *,
    name: str | None = None,
    shape: Sequence[int] | None = None,
    phases: Mapping[Label, float] | None = None,
    dtype: DTypeLike | None = None,
) -> tuple[Raster, Field]:
    """Return the raster of `read_field`, and the content of the file with its format and layers."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must name a file, not be a {type(path).__name__}; pass a str")
    if name is not None and not isinstance(name, str):
        raise TypeError(f"name={name!r} is not a string; pass the name of a variable")
    path = Path(path)
    table, by_colour = ({}, False) if phases is None else checked_phases(phases)
    if path.exists() and not path.is_file():
        raise OSError(f"{path} is not a regular file; name the file that holds the field")
    if dtype is None:
        field = _read(path, name, _checked_shape(shape), by_colour)
    else:
        field = read_raw(path, checked_dtype(dtype), name, _checked_shape(shape))
    return _raster(path, field, table, by_colour), field


def _checked_shape(shape: Sequence[int] | None) -> Shape | None:
    if shape is None:
        return None
    remedy = "pass (nx,), (ny, nx) or (nz, ny, nx)"
    sizes = list(shape) if np.iterable(shape) else [shape]
    whole = tuple(int(n) for n in sizes if isinstance(n, Integral) and not isinstance(n, bool))
    if len(whole) < len(sizes):
        raise TypeError(f"shape={shape!r} does not consist of integers; {remedy}")
    if not 1 <= len(whole) <= 3 or min(whole) < 1:
        raise ValueError(f"shape={shape!r} is not one to three positive sizes; {remedy}")
    return whole


def _read(path: Path, name: str | None, shape: Shape | None, by_colour: bool) -> Field:
    """Recognise a format by the file's first bytes. Each library is imported when it is needed."""
    with path.open("rb") as file:
        head = file.read(1024)
    if head.startswith(b"\x93NUMPY"):
        return array_files.read_npy(path, name, shape)
    if head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        if not array_files.is_workbook(path):
            return array_files.read_npz(path, name, shape)
        from lodocp.io.fields.workbook import read_workbook

        return read_workbook(path, name, shape)
    is_hdf5 = b"\x89HDF" in (head[:4], head[512:516])
    if re.match(rb"CDF[\1\2\5]", head) or (is_hdf5 and hdf5_file.is_netcdf(path)):
        from lodocp.io.fields.netcdf import read_netcdf

        return read_netcdf(path, name, shape)
    if is_hdf5:
        return hdf5_file.read_hdf5(path, name, shape, matlab=head.startswith(b"MATLAB"))
    version_4 = path.suffix.lower() == ".mat" and b"\0\0" in head[:4]
    if version_4 or head[124:128] in (b"\0\1IM", b"\1\0MI"):
        return array_files.read_mat(path, name, shape)
    if head.startswith(b"NRRD000"):
        from lodocp.io.fields.nrrd_file import read_nrrd

        reject_name(path, name)
        return read_nrrd(path, shape)
    if image := _IMAGE.match(head):
        from lodocp.io.fields import images

        reject_name(path, name)
        if image.lastgroup == "TIFF":
            return images.read_tiff(path, shape, by_colour)
        return images.read_picture(path, str(image.lastgroup), shape, by_colour)
    if vtk.is_vtk(head):
        return vtk.read_vtk(path, name, shape)
    foreign.refuse_foreign_bytes(path, head)
    remedy = "if it is raw numbers, give dtype and shape, and if it is text, save it as UTF-8"
    return _read_text_format(path, read_text(path, remedy), name, shape)


def _read_text_format(path: Path, text: str, name: str | None, shape: Shape | None) -> Field:
    foreign.refuse_foreign_text(path, text)
    if esri.is_grid(text):
        reject_name(path, name)
        return esri.read_grid(path, text, shape)
    if eclipse.is_deck(path, text):
        return eclipse.read_eclipse(path, text, name, shape)
    if modflow6.is_model(text):
        return modflow6.read_model(path, text, name, shape)
    if modflow.is_array(text):
        return replace(modflow.read_array(path, text, name, shape), format=modflow.FORMAT)
    header = gslib.find_header(text)
    if header is not None:
        return gslib.read_gslib(path, text, header, name, shape)
    if path.suffix.lower() in gslib.SUFFIXES:
        cause = "has no GSLIB header; start it with a title, the number of variables and their"
        raise refusal(path, f"{cause} names, one a line", 1)
    return replace(read_table(path, text, name, shape), format="table")


def _raster(path: Path, field: Field, table: dict[float, float], by_colour: bool) -> Raster:
    """Map the labels, and make the cells inactive in which an entry has no data."""
    absent = absent_values(path, field, table)
    inactive = absent.any(axis=0) if absent.ndim > field.dimension else absent
    if inactive.all():
        raise refusal(path, "has no data in any cell; check that it is the right file and field")
    values = field.values
    if table or field.colours:
        values = np.full(values.shape, np.nan)
        present = replace(field, values=field.values[..., ~inactive])
        values[..., ~inactive] = map_phases(path, present, table, by_colour)
    active = ~inactive if inactive.any() else None
    try:
        raster = Raster(
            values, field.extent, dimension=field.dimension, active=active, spacing=field.spacing
        )
    except (TypeError, ValueError) as error:
        raise refusal(path, str(error)) from None
    if active is not None:
        raster.values[..., inactive] = np.nan
    return raster
