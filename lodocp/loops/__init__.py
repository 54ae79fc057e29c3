"""The package's inner loops, in C, and the structures that they read.

Each folder is one library, which is compiled for this processor when it is first needed.

- `sparse/` assembles the cells' matrices and multiplies with them. Every solve needs it.
- `multigrid/` has the cycle, its set-up and its residuals. Its vectors are complex arrays
  `(nodes, lanes)`, with one right-hand side in each *lane*. These loops are bound by memory, so the
  targets of a batch share each reading of a matrix entry.
- `in_time/` has the same for a problem in time, with the time steps in the lanes.
- `dense/` works on many small dense matrices, for the correctors. Batched BLAS cannot do that,
  since the matrices are neither of one size nor in one array.

`threads.h` shares a loop among threads, such that its result does not depend on their number.

The loops check nothing. Their callers pass contiguous arrays of the declared types and shapes.
It may import only `compilers`.
"""

import ctypes
import functools
from pathlib import Path
from types import ModuleType

import numpy as np
from scipy import LowLevelCallable
from scipy.linalg import cython_blas, cython_lapack
from scipy.sparse import csr_array

from lodocp.arrays import Indices
from lodocp.compilers.c_library import CLibrary, address

# The targets that are solved side by side. Their values at a node fill one cache line.
LANES = 8

# The most parts into which threads.h cuts a loop. Each part has its own sums.
MOST_PARTS = 64

# The entries of `Link` in vectors.h, and of `Coupling` in multigrid/cycle.h.
LINK = np.dtype([("column", np.int32), ("value", np.float32)])
COUPLING = np.dtype([("column", np.int32), ("weights", np.float32, 2)])

_FOLDER = Path(__file__).parent
# The compiler is to vectorize these loops, and may reorder the sums that are marked `omp simd`.
_VECTORIZED = ("-O2", "-ftree-vectorize", "-fopenmp-simd")


def multigrid_loops(lanes: int, matrices: int = 1) -> CLibrary:
    """Return the cycle's loops.

    Args:
        lanes: The columns of a vector: 1 or `LANES`.
        matrices: 2 for the sweeps in which p has the transposed matrix, and otherwise 1.
    """
    return _multigrid_loops(lanes, matrices)


@functools.cache
def _multigrid_loops(lanes: int, matrices: int) -> CLibrary:
    sizes = [f"-DLANES={lanes}", f"-DMATRICES={matrices}"]
    # They use vector types of their own, which the vectorizer would only get in the way of.
    return CLibrary(_FOLDER / "multigrid", ["-O2", "-fno-tree-vectorize", *sizes])


@functools.cache
def loops_in_time() -> CLibrary:
    """Return the loops of the cycle in time. They serve any number of steps."""
    return CLibrary(_FOLDER / "in_time", ["-O2", "-fno-tree-vectorize"])


@functools.cache
def sparse_loops() -> CLibrary:
    """Return the loops over sparse matrices."""
    return CLibrary(_FOLDER / "sparse", _VECTORIZED)


@functools.cache
def dense_loops() -> CLibrary:
    """Return the loops over small dense matrices, which call SciPy's BLAS and LAPACK."""
    library = CLibrary(_FOLDER / "dense", _VECTORIZED)
    products = ("dgemm", "zgemm", "dgemv", "zgemv")
    library.call("use_blas", *(_address_in(cython_blas, name) for name in products))
    library.call("use_lapack", *(_address_in(cython_lapack, name) for name in ("dpotrf", "dpotri")))
    return library


def _address_in(module: ModuleType, name: str) -> int:
    routine = LowLevelCallable.from_cython(module, name)
    signature = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    pointer_in = signature(("PyCapsule_GetPointer", ctypes.pythonapi))
    return pointer_in(routine.function, routine.signature.encode())


def int64(indices: Indices) -> Indices:
    """Return indices as a contiguous array of `int64_t`, without a copy if they are that."""
    return np.ascontiguousarray(indices, np.int64)


def int32(indices: Indices) -> Indices:
    """Return indices as a contiguous array of `int32_t`, without a copy if they are that."""
    return np.ascontiguousarray(indices, np.int32)


def csr_arrays(matrix: csr_array) -> tuple[np.ndarray, ...]:
    """Return a real matrix's starts, columns and values, as `Sparse` in multigrid/lanes.h."""
    return int32(matrix.indptr), int32(matrix.indices), np.ascontiguousarray(matrix.data, float)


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
