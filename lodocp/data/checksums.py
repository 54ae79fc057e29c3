"""Noticing that the user has changed some data, without keeping a copy of it."""

import zlib
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import ufl

from lodocp.arrays import Reals
from lodocp.data.data_types import is_ufl
from lodocp.data.timeline import takes_time
from lodocp.meshes.hierarchy import Hierarchy
from lodocp.raster import Raster

# About the entries of an array, and the points of a function, that a checksum reads one by one.
_ENTRIES = 1024
_POINTS = 64


def data_checksum(data: object, hierarchy: Hierarchy, time: float = 0.0) -> int:
    """Return a number that is likely to change if some data do. Not collective.

    Args:
        data: Any data, in any nesting of lists, tuples and dicts.
        hierarchy: The meshes, in some of whose cells a function of x is evaluated.
        time: When a function of x and t is evaluated.
    """
    checksum = 0
    with np.errstate(all="ignore"):
        for array in _arrays(data, hierarchy, time):
            some = array.flat[:: array.size // _ENTRIES | 1]
            checksum = zlib.crc32(some.tobytes() + array.sum().tobytes(), checksum)
    return checksum


def _arrays(data: Any, hierarchy: Hierarchy, time: float) -> Iterator[np.ndarray]:
    if isinstance(data, Mapping | list | tuple):
        items = list(data.values()) if isinstance(data, Mapping) else data
        yield np.array([len(items), *(item for item in items if isinstance(item, float | int))])
        for item in items:
            yield from _arrays(item, hierarchy, time)
    elif is_ufl(data):
        yield from (function.x.array for function in ufl.algorithms.extract_coefficients(data))
        yield from (np.asarray(x.value) for x in ufl.algorithms.analysis.extract_constants(data))
    elif isinstance(data, Raster):
        yield data.values
    elif isinstance(data, np.ndarray) and data.dtype.kind in "biuf":
        yield np.asarray(data)
    elif callable(data):
        x = hierarchy.kept("some midpoints", lambda: _some_midpoints(hierarchy)).copy()
        # Sampling has reported any fault. A function may well refuse points outside its material.
        with suppress(Exception):
            yield np.asarray(data(x, time) if takes_time(data) else data(x), float)


def _some_midpoints(hierarchy: Hierarchy) -> Reals:
    cells = hierarchy.witnesses[:: len(hierarchy.witnesses) // _POINTS + 1]
    return np.pad(cells.mean(axis=1).T, [(0, 3 - hierarchy.dimension), (0, 0)])
