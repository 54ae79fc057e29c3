"""NumPy's and MATLAB's array files."""

import math
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO

import h5py
import numpy as np
import scipy.io
import scipy.sparse

from lodocp.io import hdf5
from lodocp.io.fields.common import (
    Field,
    Shape,
    Stored,
    check_count,
    choose,
    combine,
    decoding,
    diagonal,
    refusal,
    reject_name,
    settle_shape,
    unflatten,
)


def read_npy(path: Path, name: str | None, shape: Shape | None) -> Field:
    """Read a .npy file."""
    with decoding(path, "NumPy"), path.open("rb") as file:
        array = _load(path, file)
    return _shaped(path, array, shape, name)


def read_npz(path: Path, name: str | None, shape: Shape | None) -> Field:
    """Read one array of a .npz file, leaving the others unread."""
    with decoding(path, "NumPy"), zipfile.ZipFile(path) as archive:
        members = [member for member in archive.namelist() if member.endswith(".npy")]
        if not members:
            raise refusal(path, "is an archive without NumPy arrays; save a workbook as CSV")
        sizes = {}
        for member in members:
            with archive.open(member) as file:
                stated, dtype = _header(file)
            if dtype.kind in "biuf":
                sizes[member.removesuffix(".npy")] = math.prod(stated)

        def load(key: str) -> Stored:
            with archive.open(f"{key}.npy") as file:
                return _load(path, file)

        return _selected(path, sizes, load, name, shape)


def read_mat(path: Path, name: str | None, shape: Shape | None) -> Field:
    """Read one variable of a MATLAB file up to version 7; `a.b` names a field of a struct."""
    with decoding(path, "MATLAB"), path.open("rb") as file:
        for _, stated, _ in scipy.io.whosmat(file):
            check_count(path, math.prod(stated))
        file.seek(0)
        variables = scipy.io.loadmat(file)
        arrays = dict(item for key in variables for item in _numeric(key, variables[key]))
    sizes = {key: array.size for key, array in arrays.items()}
    return _selected(path, sizes, arrays.__getitem__, name, shape)


def read_hdf5(path: Path, name: str | None, shape: Shape | None, *, matlab: bool) -> Field:
    """Read one dataset of an HDF5 file. MATLAB 7.3 stores its arrays there with reversed axes."""
    datasets: dict[str, h5py.Dataset | None] = {}

    def collect(key: str, item: h5py.HLObject | None) -> None:
        if item is None:
            datasets[key] = None
            return
        if not isinstance(item, h5py.Dataset) or item.dtype.kind not in "biuf":
            return
        text = item.attrs.get("MATLAB_class") in (b"char", "char")
        special = {"MATLAB_empty", "MATLAB_object_decode"} & set(item.attrs)
        if not (text or special or key.startswith("#") or "MATLAB_sparse" in item.parent.attrs):
            datasets[key.replace("/", ".") if matlab else key] = item

    def load(key: str) -> Stored:
        if (dataset := datasets[key]) is None:
            raise refusal(path, f"{key} is a link to a missing file or dataset; put that in place")
        values = read_dataset(path, dataset)
        return values.T if matlab else values

    with decoding(path, "MATLAB" if matlab else "HDF5"), h5py.File(path, "r") as file:
        for key, item in hdf5.members(file).items():
            collect(key, item)
        # A broken link may be the field that is meant, so it counts as an array.
        sizes = {key: 2 if item is None else item.size or 0 for key, item in datasets.items()}
        return _selected(path, sizes, load, name, shape)


def read_dataset(path: Path, dataset: h5py.Dataset) -> Stored:
    """Return a dataset's values, refusing one that is too large or virtual with missing parts."""
    check_count(path, dataset.size)
    if lacking := hdf5.missing_data(dataset):
        raise refusal(path, f"{dataset.name} is a virtual dataset, and {lacking}; save it whole")
    return dataset[...]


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


def _selected(
    path: Path,
    sizes: dict[str, int],
    load: Callable[[str], Stored],
    name: str | None,
    shape: Shape | None,
) -> Field:
    """Return the field of the chosen variable. Scalars count only where there is nothing else."""
    candidates = [key for key, size in sizes.items() if size > 1 or key == name] or list(sizes)
    fields = [_shaped(path, load(key), shape) for key in choose(path, candidates, name)]
    return fields[0] if len(fields) == 1 else combine(path, [field.values for field in fields])


def _shaped(path: Path, array: Stored, shape: Shape | None, name: str | None = None) -> Field:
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
