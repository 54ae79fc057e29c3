"""Saving a figure without putting any other file at risk."""

import gzip
import io
from pathlib import Path

import matplotlib
from matplotlib.figure import Figure
from PIL import ExifTags, Image

from lodocp.io.atomic import replacing, require_own, writable

# Stored in each picture as the name of the program that made it.
_MARK = "lodocp.plotting"
_DPI = 110
# The milliseconds for which an animation shows each picture.
_FRAME = 120


def picture_path(path: object) -> Path:
    """Return the path, having checked that a picture can go there and destroys nothing else."""
    path = writable(path)
    if not path.suffix:
        path = writable(f"{path}.{matplotlib.rcParams['savefig.format']}")
    require_own(path, "a picture", _is_own)
    return path


def _is_own(path: Path) -> bool:
    if path.suffix.lower() == ".png":
        with Image.open(path) as image:
            drawn = image.info["Software"].startswith(("Matplotlib", _MARK))
            return drawn and round(image.info["dpi"][0]) == _DPI
    content = path.read_bytes()
    return _MARK.encode() in (gzip.decompress(content) if path.suffix == ".svgz" else content)


def save(figure: Figure, path: object) -> None:
    """Write the figure in the format that the name asks for; do nothing if `path` is None."""
    if path is None:
        return
    path = picture_path(path)
    kind = path.suffix[1:].lower()
    content = io.BytesIO()
    metadata = {"Software" if kind == "png" else "Creator": _MARK}
    exif = Image.Exif()
    exif[ExifTags.Base.Software] = _MARK
    if kind in ("png", "pdf", "svg", "svgz", "ps", "eps"):
        figure.savefig(content, format=kind, dpi=_DPI, bbox_inches="tight", metadata=metadata)
    elif kind in ("jpg", "jpeg", "tif", "tiff", "webp", "avif", "gif"):
        marks = {"exif": exif.tobytes(), "comment": _MARK}
        figure.savefig(content, format=kind, dpi=_DPI, bbox_inches="tight", pil_kwargs=marks)
    else:
        figure.savefig(content, format=kind, dpi=_DPI, bbox_inches="tight")
    with replacing(path) as temporary:
        temporary.write_bytes(content.getbuffer())


def save_frames(pictures: list[Image.Image], path: Path) -> None:
    """Write an animated GIF that repeats itself."""
    with replacing(picture_path(path)) as temporary:
        options = {"save_all": True, "append_images": pictures[1:], "duration": _FRAME, "loop": 0}
        pictures[0].save(temporary, "GIF", comment=_MARK, **options)
