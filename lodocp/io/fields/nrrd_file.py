"""NRRD volumes, with the data attached or in a file beside the header."""

import bz2
import gzip
import math
from pathlib import Path
from typing import BinaryIO

import nrrd
import numpy as np

from lodocp.arrays import Reals
from lodocp.io.fields.common import Field, Shape, check_count
from lodocp.io.fields.geometry import Axis, diagonal_entries, placed, placed_along
from lodocp.io.fields.messages import decoding, refusal

_IN_SPACE = ("domain", "space", "???", "none")
_VECTORS = ("vector", "list", "2-vector", "3-vector", "2d-matrix", "3d-matrix", "scalar", "stub")


def read_nrrd(path: Path, shape: Shape | None) -> Field:
    """Read a scalar, or a vector as a diagonal tensor. The first axis runs fastest."""
    with decoding(path, "NRRD"), path.open("rb") as file:
        header = nrrd.read_header(file)
        sizes = [int(size) for size in header["sizes"]]
        check_count(path, math.prod(sizes))
        _check_inflated_size(path, header, file, math.prod(sizes))
        values = nrrd.read_data(header, file, str(path), index_order="C")
        directions = _directions(header)
        kinds = [kind.lower() for kind in header.get("kinds", ["domain"] * len(sizes))]
        spatial = [
            a
            for a, kind in enumerate(kinds)
            if kind in _IN_SPACE and (directions is None or np.isfinite(directions[a]).all())
        ]
        others = [a for a in range(len(sizes)) if a not in spatial and sizes[a] > 1]
        vectors = all(kinds[a] in (*_VECTORS, *_IN_SPACE) for a in others)
        if not 1 <= len(spatial) <= 3 or len(others) > 1 or not vectors:
            raise refusal(path, f"has axes of the kinds {', '.join(kinds)}; save one scalar volume")
        values = np.moveaxis(values, [-1 - a for a in others], range(len(others)))
        values = values.reshape(-1, *(sizes[a] for a in reversed(spatial)))
        values = diagonal_entries(path, values, len(spatial))
        if directions is None:
            axes = [_axis(header, a, sizes[a]) for a in spatial]
            return placed(path, values[: len(axes)] if others else values, axes, shape)
        steps = directions[spatial]
        if "space origin" in header:
            corner = header["space origin"] - steps.sum(axis=0) / 2
        else:
            corner = np.zeros(steps.shape[1])
        return placed_along(path, values, corner, steps, shape)


def _directions(header: nrrd.NRRDHeader) -> Reals | None:
    """Return the step `(axes, coordinates)` along each axis, NaN for one that is not in space."""
    if "space directions" not in header:
        return None
    rows = header["space directions"]
    width = max(len(row) for row in rows if row is not None)
    return np.array([[math.nan] * width if row is None else row for row in rows], dtype=float)


def _axis(header: nrrd.NRRDHeader, axis: int, size: int) -> Axis:
    """Return an axis that is given by its spacing and its ends."""

    def entry(key: str) -> float:
        given = header.get(key, header.get(key.replace(" ", "")))
        return math.nan if given is None else float(given[axis])

    step = entry("spacings")
    low = entry("axis mins")
    high = entry("axis maxs")
    centerings = header.get("centerings", header.get("centers", "").split())
    nodes = list(centerings[axis : axis + 1]) == ["node"]
    if math.isnan(step) and size > nodes:
        step = (high - low) / (size - nodes)
    if math.isnan(low):
        low = 0.0 if math.isnan(high) else high - step * (size - nodes)
    return Axis(low - nodes * step / 2, step)


def _check_inflated_size(path: Path, header: nrrd.NRRDHeader, file: BinaryIO, count: int) -> None:
    """Refuse data that inflate past what the header states, all of which pynrrd would keep."""
    method = header["encoding"][:2]
    detached = header.get("data file", header.get("datafile"))
    if detached is not None and not (path.parent / detached).is_file():
        raise refusal(path, f"its data file {path.parent / detached} is missing; put it there")
    if method not in ("gz", "bz"):
        return
    with (path if detached is None else path.parent / detached).open("rb") as source:
        source.seek(file.tell() if detached is None else 0)
        for _ in range(min(header.get("line skip", header.get("lineskip", 0)), 2**16)):
            source.readline()
        room = 8 * count + 2**20
        with gzip.open(source) if method == "gz" else bz2.open(source) as stream:
            while room > 0 and (chunk := stream.read(2**20)):
                room -= len(chunk)
    if room <= 0:
        raise refusal(path, "holds more data than its header states; save it again")
