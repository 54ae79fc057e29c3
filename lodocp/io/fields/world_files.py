"""The files beside an image: a world file places it, and others are reported."""

from pathlib import Path

import numpy as np

from lodocp.arrays import Reals
from lodocp.io.fields.messages import listing, refusal, remark
from lodocp.io.fields.notes import note
from lodocp.io.fields.text import read_text, to_numbers

# Projections, previews and styles, which change no value and no coordinate.
_HARMLESS = ("prj", "qpj", "ovr", "rrd", "qml", "qmd", "lyr", "sld", "xml", "md5", "sha256", "bak")
# Files that stand alone, and only share the image's stem: data, meshes, results and scripts.
_SEPARATE = (
    *("tif", "tiff", "png", "jpg", "jpeg", "bmp", "gif", "pdf", "svg", "zip", "gz", "raw", "nrrd"),
    *("txt", "csv", "dat", "asc", "xlsx", "npy", "npz", "mat", "nc", "h5", "gslib", "json", "bp"),
    *("vtk", "vti", "vtr", "vts", "vtu", "xdmf", "msh", "py", "ipynb", "m", "sh", "md", "log"),
    *("tfw", "pgw", "jgw", "bpw"),  # The world files of those other images.
)


def frame_beside(path: Path, is_placed: bool = False) -> Reals | None:
    """Return the `(3, 2)` outer corner of the first pixel, and the steps to a next column and row.

    Args:
        path: The image.
        is_placed: Whether the image has coordinates of its own, which count first, as in GDAL.

    Returns:
        What the image's world file says; None if there is none, or if it does not count.
    """
    kind = path.suffix.lower()[1:]
    endings = (f"{kind[:1]}{kind[-1:]}w", f"{kind}w", "wld", f"{kind}.wld")
    beside = {
        file.name[len(path.stem) + 1 :].lower(): file
        for file in sorted(path.parent.iterdir())
        if file.name.startswith(f"{path.stem}.") and file.name != path.name and file.is_file()
    }
    world = next((beside.pop(ending) for ending in endings if ending in beside), None)
    note(path, "skipped", (file.name for key, file in beside.items() if key in _HARMLESS))
    unknown = [
        file.name
        for ending, file in beside.items()
        if (rest := ending.removeprefix(f"{kind}.")) not in _HARMLESS
        and rest.partition(".")[0] not in _SEPARATE
    ]
    if unknown:
        cause = "which may place the image or mask some of its cells"
        remark(path, f"not applied: {listing(unknown)}, {cause}")
    if world is None:
        return None
    note(path, "skipped" if is_placed else "read", [world.name])
    return None if is_placed else _read_world_file(world)


def _read_world_file(path: Path) -> Reals:
    words = read_text(path).replace(",", ".").split()
    if len(words) != 6:
        raise refusal(path, f"has {len(words)} entries; a world file needs six numbers, one a line")
    *steps, centre = to_numbers(path, words, lambda index: index + 1).reshape(3, 2)
    return np.array([centre - sum(steps) / 2, *steps])
