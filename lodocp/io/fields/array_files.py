"""NumPy's and MATLAB's array files."""

import math
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO

import numpy as np
import scipy.io
import scipy.sparse

from lodocp.io.fields.common import (
    Field,
    Shape,
    Stored,
    check_count,
    choose,
    combine_fields,
    diagonal,
    reject_name,
    settle_shape,
    unflatten,
)
from lodocp.io.fields.messages import decoding, refusal


def read_npy(path: Path, name: str | None, shape: Shape | None) -> Field:
    """Read a .npy file."""
    with decoding(path, "NumPy"), path.open("rb") as file:
        array = _load(path, file)
    return shaped(path, array, shape, name)


def is_workbook(path: Path) -> bool:
    """Return whether a ZIP archive is an Excel workbook."""
    with decoding(path, "NumPy or Excel"), zipfile.ZipFile(path) as archive:
        return "xl/workbook.xml" in archive.namelist()


def read_npz(path: Path, name: str | None, shape: Shape | None) -> Field:
    """Read one array of a .npz file, leaving the others unread."""
    with decoding(path, "NumPy"), zipfile.ZipFile(path) as archive:
        members = [member for member in archive.namelist() if member.endswith(".npy")]
        if not members:
            cause = "is a ZIP archive without NumPy arrays; unpack it, or save an .ods or .xlsb"
            raise refusal(path, f"{cause} workbook as .xlsx")
        sizes = {}
        for member in members:
            with archive.open(member) as file:
                stated, dtype = _header(file)
            if dtype.kind in "biuf":
                sizes[member.removesuffix(".npy")] = math.prod(stated)

        def load(key: str) -> Field:
            with archive.open(f"{key}.npy") as file:
                return shaped(path, _load(path, file), shape)

        return selected(path, sizes, load, name)


def read_mat(path: Path, name: str | None, shape: Shape | None) -> Field:
    """Read one variable of a MATLAB file up to version 7; `a.b` names a field of a struct."""
    with decoding(path, "MATLAB"), path.open("rb") as file:
        for _, stated, _ in scipy.io.whosmat(file):
            check_count(path, math.prod(stated))
        file.seek(0)
        variables = scipy.io.loadmat(file)
        arrays = dict(item for key in variables for item in _numeric(key, variables[key]))
    sizes = {key: array.size for key, array in arrays.items()}
    return selected(path, sizes, lambda key: shaped(path, arrays[key], shape), name)


def _header(file: IO[bytes]) -> tuple[Shape, np.dtype]:
    if np.lib.format.read_magic(file) == (1, 0):
        return np.lib.format.read_array_header_1_0(file)[::2]
    return np.lib.format.read_array_header_2_0(file)[::2]


def _load(path: Path, file: IO[bytes]) -> Stored:
    stated, dtype = _header(file)
    if dtype.kind not in "biuf":
        held = "pickled objects, which are never loaded" if dtype.hasobject else f"{dtype} values"
        raise refusal(path, f"holds {held}; save an array of real numbers")
    check_count(path, math.prod(stated))
    file.seek(0)
    return np.lib.format.read_array(file, allow_pickle=False)


def _numeric(key: str, value: object) -> Iterator[tuple[str, Stored]]:
    """Yield the real arrays in a MATLAB variable, with their dotted names."""
    if scipy.sparse.issparse(value):
        value = scipy.sparse.coo_array(value).toarray()
    if key.startswith("__") or not isinstance(value, np.ndarray):
        return
    if value.dtype.names and value.size == 1:
        for field in value.dtype.names:
            yield from _numeric(f"{key}.{field}", value[field].item())
    elif value.dtype.kind in "biuf":
        yield key, value


def selected(
    path: Path, sizes: dict[str, int], load: Callable[[str], Field], name: str | None
) -> Field:
    """Return the field of the chosen variable. Scalars count only where there is nothing else."""
    candidates = [key for key, size in sizes.items() if size > 1 or key == name] or list(sizes)
    return combine_fields(path, [load(key) for key in choose(path, candidates, name)])


def shaped(path: Path, array: Stored, shape: Shape | None, name: str | None = None) -> Field:
    """Return the field of an array whose file says nothing of its axes."""
    if shape is not None:
        if array.size == max(array.shape, default=1):
            return unflatten(path, array.ravel(), shape, name)
        if array.shape == (math.prod(shape), 3):
            return diagonal(path, array.T.reshape(3, *shape), name)
        if array.shape == (len(shape), *shape) and name is None:
            return Field(array, len(shape))
        array = array.reshape(settle_shape(path, array.shape, shape))
    if array.ndim == 4 and len(array) == 3 and array.size:
        return diagonal(path, array, name)
    if array.size == 0 or not 1 <= array.ndim <= 3:
        cause = f"holds an array of shape {array.shape}; save [x], [y, x], [z, y, x] or"
        raise refusal(path, f"{cause} three diagonal entries [3, z, y, x]")
    reject_name(path, name)
    return Field(array, array.ndim)
