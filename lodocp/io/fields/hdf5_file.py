"""HDF5 files, among them MATLAB's from version 7.3."""

from pathlib import Path

import h5py
import numpy as np

from lodocp.io import hdf5
from lodocp.io.fields.array_files import selected, shaped
from lodocp.io.fields.common import Field, Shape, Stored, check_count
from lodocp.io.fields.dimensions import Dimension, axis_of, oriented
from lodocp.io.fields.gaps import unpacked
from lodocp.io.fields.geometry import with_spacing
from lodocp.io.fields.messages import decoding, refusal


def is_netcdf(path: Path) -> bool:
    """Return whether an HDF5 file was written as NetCDF 4."""
    with decoding(path, "HDF5"), h5py.File(path, "r") as file:
        items = (
            file.get(key) for key in file if isinstance(file.get(key, getlink=True), h5py.HardLink)
        )
        return "_NCProperties" in file.attrs or any("_Netcdf4Dimid" in item.attrs for item in items)


def read_hdf5(path: Path, name: str | None, shape: Shape | None, *, matlab: bool) -> Field:
    """Read one dataset. MATLAB stores its arrays with reversed axes."""
    datasets: dict[str, h5py.Dataset | None] = {}

    def collect(key: str, item: h5py.HLObject | None) -> None:
        if item is None:
            datasets[key] = None
            return
        if not isinstance(item, h5py.Dataset) or item.dtype.kind not in "biuf":
            return
        text = item.attrs.get("MATLAB_class") in (b"char", "char")
        special = {"MATLAB_empty", "MATLAB_object_decode"} & set(item.attrs)
        helper = key.startswith("#") or (item.is_scale and key != name)
        if not (text or special or helper or "MATLAB_sparse" in item.parent.attrs):
            datasets[key.replace("/", ".") if matlab else key] = item

    def load(key: str) -> Field:
        if (dataset := datasets[key]) is None:
            raise refusal(path, f"{key} is a link to a missing file or dataset; put that in place")
        values = unpacked(read_dataset(path, dataset), dataset.attrs)
        dimensions = [_dimension(path, dataset, axis) for axis in range(dataset.ndim)]
        if values.ndim > 1 and any(d.is_described for d in dimensions):
            return oriented(path, values, dimensions, shape)
        field = shaped(path, values.T if matlab else values, shape)
        voxel = np.ravel(dataset.attrs.get("element_size_um", []))[::-1]  # As Fiji writes it.
        return with_spacing(field, voxel.tolist())

    with decoding(path, "MATLAB" if matlab else "HDF5"), h5py.File(path, "r") as file:
        for key, item in hdf5.members(file).items():
            collect(key, item)
        # A broken link may be the field that is meant, so it counts as an array.
        sizes = {key: 2 if item is None else item.size or 0 for key, item in datasets.items()}
        return selected(path, sizes, load, name)


def read_dataset(path: Path, dataset: h5py.Dataset) -> Stored:
    """Return a dataset's values, refusing one that is too large or virtual with missing parts."""
    check_count(path, dataset.size)
    if lacking := hdf5.missing_data(dataset):
        raise refusal(path, f"{dataset.name} is a virtual dataset, and {lacking}; save it whole")
    return dataset[...]


def _dimension(path: Path, dataset: h5py.Dataset, axis: int) -> Dimension:
    """Return what a dimension's label and its attached scale say of it."""
    stated = dataset.dims[axis]
    if len(stated) == 0 or stated[0].shape != (dataset.shape[axis],):
        return Dimension(stated.label, axis_of(stated.label, {}))
    scale = stated[0]
    name = stated.label or scale.name.rpartition("/")[2]
    centres = read_dataset(path, scale) if scale.dtype.kind in "iuf" else None
    labels = list(scale.asstr()[...]) if h5py.check_string_dtype(scale.dtype) else None
    return Dimension(name, axis_of(name, scale.attrs), centres, labels)
