"""`read_field`: recognise a file's format, read it, and check what came out."""

import os
from collections.abc import Mapping, Sequence
from numbers import Integral
from pathlib import Path

import numpy as np

from lodocp.io.fields import array_files, eclipse, gslib, images
from lodocp.io.fields.common import Field, Shape, Stored, refusal, reject_name
from lodocp.io.fields.phases import Label, checked_phases, map_phases
from lodocp.io.fields.table import read_table
from lodocp.io.fields.text import line_with, read_text
from lodocp.raster import Raster

# What geostatistical and GIS programs write for "no data", besides huge magnitudes.
_NO_DATA = (-999, -999.25, -9999, -99999, -999999, -997799, -9966699)
_HUGE = 0.999e30


def read_field(
    path: str | os.PathLike[str],
    *,
    name: str | None = None,
    shape: Sequence[int] | None = None,
    phases: Mapping[Label, float] | None = None,
) -> Raster:
    """Read cell data from text, CSV, NumPy, MATLAB, Eclipse, GSLIB, PNG or TIFF.

    The format is recognised from the content. Arrays and text are `[y, x]` or `[z, y, x]` as
    stored; the top row of an image gets the highest y. Not collective.

    Args:
        path: The file.
        name: The variable, keyword or column, where there are several. Without it PERMX, PERMY
            and PERMZ, or three blocks of a flat list, give a diagonal tensor.
        shape: `(ny, nx)` or `(nz, ny, nx)` for a flat list in which x runs fastest.
        phases: The value of each label in the file. A label is a number or, for an image, a
            colour `(r, g, b)` or `"#rrggbb"`.

    Returns:
        The field with its dimension, and with its extent if the file states one.

    Raises:
        OSError: If the file, or one that it includes, cannot be opened.
        ValueError: If the content is broken or ambiguous, or does not fit the arguments.
        TypeError: If an argument is of the wrong kind.
    """
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must name a file, not be a {type(path).__name__}; pass a str")
    if name is not None and not isinstance(name, str):
        raise TypeError(f"name={name!r} is not a string; pass the name of a variable")
    path = Path(path)
    table, by_colour = ({}, False) if phases is None else checked_phases(phases)
    field, text = _read(path, name, _checked_shape(shape), by_colour)
    _refuse_no_data(path, field.values, text, list(table))
    mapped = table or field.colours
    values = map_phases(path, field, table, by_colour) if mapped else field.values
    try:
        return Raster(values, field.extent, dimension=field.dimension)
    except (TypeError, ValueError) as error:
        raise refusal(path, str(error)) from None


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


def _read(path: Path, name: str | None, shape: Shape | None, by_colour: bool) -> tuple[Field, str]:
    """Return the field and, for a text format, the text."""
    if path.exists() and not path.is_file():
        raise OSError(f"{path} is not a regular file; name the file that holds the field")
    with path.open("rb") as file:
        head = file.read(520)
    if head.startswith(b"\x93NUMPY"):
        return array_files.read_npy(path, name, shape), ""
    if head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return array_files.read_npz(path, name, shape), ""
    if b"\x89HDF" in (head[:4], head[512:516]):
        return array_files.read_hdf5(path, name, shape, matlab=head.startswith(b"MATLAB")), ""
    version_4 = path.suffix.lower() == ".mat" and b"\0\0" in head[:4]
    if version_4 or head[124:128] in (b"\0\1IM", b"\1\0MI"):
        return array_files.read_mat(path, name, shape), ""
    if head.startswith((b"\x89PNG", b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")):
        reject_name(path, name)
        read = images.read_png if head.startswith(b"\x89PNG") else images.read_tiff
        return read(path, shape, by_colour), ""
    text = read_text(path)
    return _read_text_format(path, text, name, shape), text


def _read_text_format(path: Path, text: str, name: str | None, shape: Shape | None) -> Field:
    if eclipse.is_deck(path, text):
        return eclipse.read_eclipse(path, text, name, shape)
    header = gslib.find_header(text)
    if header is not None:
        return gslib.read_gslib(path, text, header, name, shape)
    if path.suffix.lower() in gslib.SUFFIXES:
        cause = "has no GSLIB header; start it with a title, the number of variables and their"
        raise refusal(path, f"{cause} names, one a line", 1)
    return read_table(path, text, name, shape)


def _refuse_no_data(path: Path, values: Stored, text: str, labels: list[float]) -> None:
    if values.dtype.kind in "bu":
        return
    absent = np.isin(values, (*_NO_DATA, -1e21)) | ~(np.abs(values, dtype=float) < _HUGE)
    absent &= ~np.isin(values, labels)
    if absent.any():
        index = tuple(int(i) for i in np.unravel_index(absent.argmax(), values.shape))
        value = float(values[index])
        cause = f"{value:.9g} at index {index} is a no-data value; give every cell a finite value"
        raise refusal(path, cause, line_with(text, value))
