"""The inner loops of the multigrid engine, in C, and the structures that they read.

A vector is a complex array `(nodes, lanes)`, with the pair p + i s y of one target in each *lane*.
The loops are bound by memory, so the targets of a batch share each reading of a matrix entry.
"""

import ctypes
import functools
from pathlib import Path

import numpy as np
from scipy.sparse import csr_array

from lodocp.compilers.c_library import CLibrary, address

# The targets that are solved side by side. Their values at a node fill one cache line.
LANES = 8

# The entries of `Link` and `Coupling` in cycle.h.
LINK = np.dtype([("column", np.int32), ("value", np.float32)])
COUPLING = np.dtype([("column", np.int32), ("weights", np.float32, 2)])


@functools.cache
def loops(lanes: int) -> CLibrary:
    """Return the loops for vectors of 1 or `LANES` columns, compiling them if need be."""
    return CLibrary(Path(__file__).parent, LANES=lanes)


def csr_arrays(matrix: csr_array) -> tuple[np.ndarray, ...]:
    """Return a matrix's fields of a `Sparse` in lanes.h: its starts, columns and values."""
    indices = (part.astype(np.int32, copy=False) for part in (matrix.indptr, matrix.indices))
    return *indices, np.ascontiguousarray(matrix.data, float)


def record(*fields: np.ndarray | int | float | None) -> ctypes.Structure:
    """Return a C structure of pointers, `int64_t` and `double`. It keeps its arrays alive.

    Args:
        *fields: In the order of the C declaration. An array gives its address, and None a null
        pointer.
    """
    kinds = tuple(ctypes.c_double if isinstance(f, float) else ctypes.c_int64 for f in fields)
    values = (address(f) if isinstance(f, np.ndarray) else f or 0 for f in fields)
    structure = _structure(kinds)(*values)
    structure.arrays = fields
    return structure


@functools.cache
def _structure(kinds: tuple[type, ...]) -> type[ctypes.Structure]:
    fields = [(f"field_{number}", kind) for number, kind in enumerate(kinds)]
    return type("Record", (ctypes.Structure,), {"_fields_": fields})
