"""PNG, JPEG, BMP and TIFF. The top row becomes the highest y, and the first page the lowest z."""

import math
import struct
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import tifffile
from PIL import BmpImagePlugin, Image, ImageOps, JpegImagePlugin, PngImagePlugin

from lodocp.io.fields import geotiff
from lodocp.io.fields.common import Field, Shape, Stored, check_count, settle_shape
from lodocp.io.fields.geometry import placed_along, with_spacing
from lodocp.io.fields.messages import decoding, refusal, remark
from lodocp.io.fields.world_files import frame_beside

_PICTURES: dict[str, Callable[[Path], Image.Image]] = {
    "PNG": PngImagePlugin.PngImageFile,
    "JPEG": JpegImagePlugin.JpegImageFile,
    "BMP": BmpImagePlugin.BmpImageFile,
}
# ImageJ shows at most this many channels together.
_MOST_CHANNELS = 7
_MICRONS = {"nm": 1e-3, "um": 1.0, "µm": 1.0, "micron": 1.0, "mm": 1e3, "cm": 1e4, "m": 1e6}


def read_picture(path: Path, form: str, shape: Shape | None, by_colour: bool) -> Field:
    """Read grey levels, or the indices of a coloured palette unless colours are asked for.

    `form` is PNG, JPEG or BMP.
    """
    with decoding(path, form):
        depth = 8
        kind = 0
        if form == "PNG":
            with path.open("rb") as file:
                depth, kind = struct.unpack(">24xBB", file.read(26))
        if depth == 16 and kind != 0:  # Pillow would keep only the upper 8 bits
            raise refusal(path, "has 16-bit colour or alpha; save it as plain 16-bit grey")
        with _PICTURES[form](path) as opened:  # Image.open has a lower limit of its own.
            check_count(path, math.prod(opened.size))
            if getattr(opened, "n_frames", 1) > 1:
                raise refusal(path, "is animated; save a stack as a multi-page TIFF")
            if opened.mode == "CMYK":
                raise refusal(path, "has CMYK colours; save it as grey or RGB")
            image = ImageOps.exif_transpose(opened)
        pixels = np.asarray(image)
        if kind == 0 and depth in (2, 4) and not by_colour:  # Pillow stretches these to 0..255.
            pixels = pixels // (255 // (2**depth - 1))
        if image.mode == "P":
            colours = _flattened(path, np.asarray(image.convert("RGBA")), by_colour)
            if by_colour or not colours[1]:
                return _upright(path, *colours, shape)
    if pixels.ndim == 2:
        pixels = pixels[..., None]
    return _upright(path, *_flattened(path, pixels, by_colour), shape)


def read_tiff(path: Path, shape: Shape | None, by_colour: bool) -> Field:
    """Read the stored numbers of one page or of a stack of them."""
    with decoding(path, "TIFF"), _silent_tifffile(), tifffile.TiffFile(path) as file:
        whole = [s for s in file.series if not s.keyframe.is_reduced]
        series = [s for s in whole if not s.keyframe.is_mask]
        first = series[0]
        page = first.keyframe
        check_count(path, sum(math.prod(s.shape) for s in series) // page.samplesperpixel)
        _check_tiff(path, file, series)
        _check_is_space(path, first, shape)
        pixels = np.stack([s.asarray() for s in series])
        if "S" in first.axes:
            pixels = np.moveaxis(pixels, 1 + first.axes.index("S"), -1)
        pixels = pixels.reshape(-1, page.imagelength, page.imagewidth, page.samplesperpixel)
        alphas = sum(extra in (1, 2) for extra in page.extrasamples)
        if page.samplesperpixel - alphas > 1 and page.photometric != tifffile.PHOTOMETRIC.RGB:
            raise refusal(path, "has channels that are not RGB; save one channel of it")
        values, colours = _flattened(path, pixels[0] if len(pixels) == 1 else pixels, by_colour)
        for mask in (s for s in whole if s.keyframe.is_mask and s.shape == values.shape[-2:]):
            values = np.where(mask.asarray(), values, np.nan)
        field = geotiff.georeferenced(path, values, colours, geotiff.read_tags(page), shape)
        return with_spacing(field, _voxel(path, file, field.dimension))


def _voxel(path: Path, file: tifffile.TiffFile, dimension: int) -> list[float]:
    """Return the widths of a voxel, if OME, ImageJ or the TIFF tags calibrate it."""
    if file.ome_metadata:
        pixels = ElementTree.fromstring(file.ome_metadata).find(".//{*}Pixels")
        stated = {} if pixels is None else pixels.attrib
        keys = [f"PhysicalSize{axis}" for axis in "XYZ"[:dimension]]
        if all(key in stated for key in keys):
            return [float(stated[k]) * _MICRONS.get(stated.get(f"{k}Unit", ""), 1) for k in keys]
    widths = [1 / count if count else 1.0 for count in file.pages.first.resolution]
    imagej = file.imagej_metadata or {}
    if "spacing" in imagej:
        unit, depth_unit = (_MICRONS.get(imagej.get(key, "")) for key in ("unit", "zunit"))
        return [*widths, abs(imagej["spacing"]) * (depth_unit / unit if unit and depth_unit else 1)]
    if dimension == 3 and imagej.get("unit", "pixel") != "pixel" and widths[0] != 1:
        remark(
            path, "gives the size of its pixels but not the spacing of its pages; taken as equal"
        )
    return [] if widths[0] == widths[1] else [*widths, widths[0]]


def _check_is_space(path: Path, series: tifffile.TiffPageSeries, shape: Shape | None) -> None:
    """Refuse pages that are a few channels, and report others that are not called slices.

    Writers often call a stack's pages channels or frames by mistake, so `shape` overrules that.
    """
    for axis, count in zip(series.axes, series.shape, strict=True):
        if shape is None and count > 1 and axis in "CT":
            kind = "channels" if axis == "C" else "frames in time"
            if axis == "C" and count <= _MOST_CHANNELS:
                raise refusal(
                    path, f"has {count} {kind}; save one, or give shape if they are slices"
                )
            remark(path, f"its {count} {kind} are taken as slices in z; if they are not, save one")


@contextmanager
def _silent_tifffile() -> Iterator[None]:
    """Keep tifffile from logging the damage that is about to be reported as an error."""
    logger = tifffile.logger()
    disabled = logger.disabled
    logger.disabled = True
    try:
        yield
    finally:
        logger.disabled = disabled


def _check_tiff(path: Path, file: tifffile.TiffFile, series: list[tifffile.TiffPageSeries]) -> None:
    first = series[0]
    if any(s.shape != first.shape for s in series):
        raise refusal(path, "its pages differ in size; save a stack of equal pages")
    stacked = [a for a, n in zip(first.axes, first.shape, strict=True) if n > 1 and a not in "YXS"]
    if len(stacked) > 1:
        raise refusal(path, f"has the axes {first.axes}; save one channel at one time")
    if first.keyframe.tags.valueof("Orientation", 1) != 1:
        raise refusal(path, "is stored rotated or mirrored; save it with its top row first")
    if (file.imagej_metadata or {}).get("images", 0) > first.size // first.keyframe.size:
        raise refusal(path, "is cut short: pages are missing; copy or save it again")
    # A stack that is cut short still opens, with fewer pages: its chain then ends in no zero.
    handle = file.filehandle
    handle.seek(file.pages.next_page_offset or 0)
    if handle.read(file.tiff.offsetsize) != bytes(file.tiff.offsetsize):
        raise refusal(path, "is cut short: pages are missing; copy or save it again")


def _flattened(path: Path, pixels: Stored, by_colour: bool) -> tuple[Stored, bool]:
    """Reduce `(..., channels)` to grey levels or packed colours, and say if it is the latter."""
    if pixels.shape[-1] in (2, 4):
        if np.ptp(pixels[..., -1]) > 0:
            raise refusal(path, "is partly transparent; save it without the alpha channel")
        pixels = pixels[..., :-1]
    if not by_colour and (pixels.shape[-1] == 1 or (pixels == pixels[..., :1]).all()):
        return pixels[..., 0], False
    if pixels.dtype == bool:
        pixels = pixels.astype(np.uint8) * 255
    if pixels.dtype != np.uint8 or pixels.shape[-1] > 3:
        raise refusal(path, "has neither grey levels nor 8-bit colours; save one channel of it")
    return (pixels * np.array([0x10000, 0x100, 1])).sum(axis=-1), True


def _upright(path: Path, pixels: Stored, colours: bool, shape: Shape | None) -> Field:
    if (frame := frame_beside(path)) is not None:
        return replace(placed_along(path, pixels, frame[0], frame[1:], shape), colours=colours)
    values = np.flip(pixels, -2).reshape(settle_shape(path, pixels.shape, shape))
    return Field(values, values.ndim, colours=colours)
