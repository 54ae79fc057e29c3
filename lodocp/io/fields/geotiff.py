"""What a GeoTIFF's tags say of its place, its no-data value and its scale."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import tifffile

from lodocp.io.fields.common import Field, Shape, Stored
from lodocp.io.fields.gaps import is_among
from lodocp.io.fields.geometry import Axis, placed, placed_along
from lodocp.io.fields.messages import remark
from lodocp.io.fields.world_files import frame_beside

_PIXEL_SCALE = 33550
_TIE_POINTS = 33922
_TRANSFORMATION = 34264
_GEO_KEYS = 34735
_GDAL_METADATA = 42112
_GDAL_NO_DATA = 42113
_RASTER_TYPE = 1025
_PIXEL_IS_POINT = 2


def read_tags(page: tifffile.TiffPage) -> dict[int, Stored]:
    """Return the geographic tags of a page, while its file is open."""
    codes = (_PIXEL_SCALE, _TIE_POINTS, _TRANSFORMATION, _GEO_KEYS, _GDAL_METADATA, _GDAL_NO_DATA)
    return {code: np.ravel(page.tags[code].value) for code in codes if code in page.tags}


def georeferenced(
    path: Path, pixels: Stored, colours: bool, tags: dict[int, Stored], shape: Shape | None
) -> Field:
    """Return the field of pixels `[row, column]` or `[page, row, column]`."""
    no_data = tuple(float(str(mark).replace(",", ".")) for mark in tags.get(_GDAL_NO_DATA, []))
    if colours:
        no_data = tuple(0x010101 * mark for mark in no_data)
    metadata = "".join(tags.get(_GDAL_METADATA, []))
    packing = dict(re.findall(r'role="(scale|offset)"[^>]*>([^<]+)<', metadata))
    scale = float(packing.get("scale", 1))
    offset = float(packing.get("offset", 0))
    if (scale, offset) != (1, 0) and not colours:
        pixels = np.where(is_among(pixels, no_data), np.nan, pixels.astype(float) * scale + offset)
        no_data = ()
    frame = _frame(tags)
    beside = frame_beside(path, is_placed=frame is not None)
    frame = beside if frame is None else frame
    if frame is not None and pixels.ndim == 2:
        field = placed_along(path, pixels, frame[0], frame[1:], shape)
    else:
        if frame is not None:
            remark(path, "its place on the map is not applied, since its pages have no heights")
        steps = (1, -1) if frame is None else (frame[1, 0], frame[2, 1])
        field = placed(path, pixels, [Axis(step=h) for h in (*steps, 1)[: pixels.ndim]], shape)
    return replace(field, colours=colours, no_data=no_data)


def _frame(tags: dict[int, Stored]) -> Stored | None:
    """Return `(3, 2)`: the first pixel's outer corner, and the steps to the next column and row."""
    if _TRANSFORMATION in tags:
        frame = tags[_TRANSFORMATION].astype(float).reshape(4, 4)[:2, [3, 0, 1]].T
    elif _PIXEL_SCALE in tags and _TIE_POINTS in tags:
        steps = np.diag(tags[_PIXEL_SCALE][:2] * [1.0, -1.0])
        tie = tags[_TIE_POINTS]
        frame = np.vstack([tie[3:5] - tie[:2] @ steps, steps])
    else:
        return None
    keys = tags.get(_GEO_KEYS, np.zeros(0))
    if [_RASTER_TYPE, 0, 1, _PIXEL_IS_POINT] in keys[: keys.size // 4 * 4].reshape(-1, 4).tolist():
        frame[0] -= frame[1:].sum(axis=0) / 2
    return frame
