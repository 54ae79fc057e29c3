"""Fields in VTK files. Data on points is read as cells centred on them."""

import math
import re
from pathlib import Path

import numpy as np

from lodocp.arrays import Indices, Reals
from lodocp.io.fields.common import Field, Shape, Stored, choose, combine_fields
from lodocp.io.fields.geometry import (
    Axis,
    EvenGrid,
    axis_through,
    diagonal_entries,
    find_even_grid,
    placed,
    placed_along,
    require_shape,
)
from lodocp.io.fields.messages import decoding, refusal
from lodocp.io.fields.vtk_data import GHOSTS, Dataset
from lodocp.io.fields.vtk_legacy import read_legacy
from lodocp.io.fields.vtk_xml import read_xml

_HIDDEN = {True: 32, False: 2}  # The bits of VTK's ghost array that blank a cell and a point.


def is_vtk(head: bytes) -> bool:
    """Return whether a file's first bytes are VTK's, in any encoding."""
    return bool(re.search(rb"#\W*vtk\W+DataFile|<VTKFile", head.replace(b"\0", b""), re.I))


def read_dataset(path: Path) -> Dataset:
    """Return the content of a legacy or XML file. Call it, and its loaders, within `decoding`."""
    with path.open("rb") as file:
        is_xml = b"<VTKFile" in file.read(4096).replace(b"\0", b"")
    return read_xml(path) if is_xml else read_legacy(path)


def read_vtk(path: Path, name: str | None, shape: Shape | None) -> Field:
    """Read an array. Where cells and points have one of the same name, it is that of the cells."""
    with decoding(path, "VTK"):
        data = read_dataset(path)
        names = [key for key in data.cell_data | data.point_data if key == name or key[:3] != "vtk"]
        parts = [_field(path, data, key, shape) for key in choose(path, names, name)]
    return combine_fields(path, parts)


def box_grid(data: Dataset) -> tuple[EvenGrid, Indices, Indices] | None:
    """Return the even grid whose boxes the cells are, their rows, and the coordinates that vary."""
    blocks = data.blocks()
    highest = max((block[1] for block in blocks), default=0)
    blocks = [block for block in blocks if block[1] == highest]
    if not blocks or any(block[0] not in ("line", "quad", "hexahedron") for block in blocks):
        return None
    rows = np.concatenate([block[2] for block in blocks])
    nodes = np.concatenate([block[3] for block in blocks])
    varying = _varying(data.points)
    centres = []
    widths = []
    for coordinate in varying:
        corners = data.points[:, coordinate].astype(float)[nodes]  # (cells, vertices)
        centre = corners.mean(axis=1)
        reach = np.abs(corners - centre[:, None])
        if np.ptp(reach) > 0.02 * reach.max():
            return None
        centres.append(centre)
        widths.append(2 * reach.mean())
    if len(varying) != highest:
        return None
    even = find_even_grid(np.column_stack(centres), np.array(widths))
    return None if even is None else (even, rows, varying)


def _varying(points: Reals) -> Indices:
    spans = np.ptp(points, axis=0)
    return np.flatnonzero(spans > 1e-9 * spans.max())


def _field(path: Path, data: Dataset, key: str, shape: Shape | None) -> Field:
    on_cells = key in data.cell_data
    arrays = data.cell_data if on_cells else data.point_data
    values = arrays[key]().T  # (components, tuples)
    if GHOSTS in arrays:
        values = np.where(arrays[GHOSTS]().T.astype(int) & _HIDDEN[on_cells], np.nan, values)
    if not data.sizes:
        return _unstructured(path, data, values, on_cells, shape)
    kept = [a for a, size in enumerate(data.sizes) if size > 1] or [0]
    cells = [max(data.sizes[a] - on_cells, 1) for a in reversed(kept)]
    if values.shape[1] != math.prod(cells):
        cause = f"{key} has {values.shape[1]} values on a grid of {math.prod(cells)}"
        raise refusal(path, f"{cause}; save it again")
    values = diagonal_entries(path, values.reshape(-1, *cells), len(kept))
    origin = data.origin
    steps = data.steps[kept]
    lines = data.coordinates
    if not lines and len(data.points):
        points = data.points.astype(float).reshape(*data.sizes[::-1], 3)
        origin, steps = _affine(points, kept)
        lines = [] if np.isfinite(steps).all() or shape else _grid_lines(points)
    if not lines and np.isfinite(steps).all():
        return placed_along(path, values, origin - (not on_cells) * steps.sum(0) / 2, steps, shape)
    if lines:
        axes = [axis_through(path, "xyz"[a], lines[a], shape, faces=on_cells) for a in kept]
    else:
        require_shape(path, "its grid is curved, or uneven and turned", shape)
        axes = [Axis()] * len(kept)
    return placed(path, _in_plane(values, len(cells), np.array(kept)), axes, shape)


def _grid_lines(points: Reals) -> list[Reals]:
    """Return x, y and z of points `(nk, nj, ni, 3)` whose i, j and k run along them, or nothing."""
    lines = [points[0, 0, :, 0], points[0, :, 0, 1], points[:, 0, 0, 2]]
    grid = np.stack(np.meshgrid(*lines[::-1], indexing="ij")[::-1], axis=-1)
    narrowest = np.abs(np.concatenate([np.diff(line) for line in lines])).min()
    return lines if np.abs(points - grid).max() <= 0.01 * narrowest else []


def _affine(points: Reals, kept: list[int]) -> tuple[Reals, Reals]:
    """Return the first of points `(nk, nj, ni, 3)` and their steps, NaN unless they are even."""
    origin = points[0, 0, 0]
    expected = points[:1, :1, :1]
    steps = []
    for a in kept:
        line = np.moveaxis(points, 2 - a, 0)[:, 0, 0]
        steps.append((line[-1] - origin) / max(len(line) - 1, 1))
        offsets = np.arange(len(line))[:, None, None, None] * steps[-1]
        expected = expected + np.moveaxis(offsets, 0, 2 - a)
    even = (
        np.abs(points - expected) <= 0.02 * np.abs(steps).max(axis=0) + 1e-9 * np.ptp(steps)
    ).all()
    return origin, np.array(steps) * (1 if even else np.nan)


def _in_plane(values: Stored, axes: int, coordinates: Indices) -> Stored:
    """Keep a tensor's entries for the coordinates along which its grid extends."""
    return values[coordinates] if values.ndim > axes and len(values) > len(coordinates) else values


def _unstructured(
    path: Path, data: Dataset, values: Stored, on_cells: bool, shape: Shape | None
) -> Field:
    """Return the field of boxes or points on an even grid; those left out are inactive."""
    if values.shape[1] != len(data.types if on_cells else data.points):
        raise refusal(path, "an array does not have the size of the grid; save it again")
    found = box_grid(data)
    if not on_cells:
        varying = _varying(data.points)
        nodes = find_even_grid(data.points[:, varying])
        whole = nodes is not None and (nodes.is_full or found is not None)
        found = (nodes, np.arange(len(data.points)), varying) if nodes and whole else None
    if found is None:
        cause = "its cells are not the boxes of an even grid; resample the field to an image"
        raise refusal(path, f"{cause}, or use read_mesh for the mesh")
    even, rows, varying = found
    entries = _in_plane(diagonal_entries(path, values[:, rows], len(varying)), 1, varying)
    return placed(path, even.filled(path, entries), even.axes, shape)
