"""HDF5 without its traps: writes that fail cleanly, and reads that follow and check links."""

import io
import os
from collections.abc import Buffer, Iterator
from contextlib import contextmanager
from pathlib import Path

import h5py
import numpy as np

from lodocp.arrays import Mask
from lodocp.io.atomic import replacing, require_own, writable

# The root attribute `format` of a saved space. It lies in the first bytes of the file.
SPACE_MARK = b"lodocp space"
_SIGNATURE = b"\x89HDF"
_HEAD = 4096


class _PatientFile(io.FileIO):
    """A file that keeps its first failure from HDF5, which cannot close a file after one."""

    failure: OSError | None = None

    def write(self, data: Buffer, /) -> int:
        rest = whole = memoryview(data).cast("B")
        try:
            while rest and self.failure is None:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.failure = error
        return len(whole)

    def truncate(self, size: int | None = None, /) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = self.failure or error
            return size or 0


@contextmanager
def creating(path: Path, libver: str = "earliest") -> Iterator[h5py.File]:
    """Yield a new HDF5 file. A write that fails, as on a full disk, raises `OSError` at the end.

    Args:
        path: A temporary name.
        libver: The oldest HDF5 that is to read it, as h5py names it.
    """
    with _PatientFile(path, "w+") as raw:
        try:
            with h5py.File(raw, "w", libver=libver) as file:
                yield file
        finally:
            if raw.failure is not None:
                raise raw.failure


def has_space_mark(path: Path) -> bool:
    """Return whether a file begins as a saved space does, even if the rest is damaged."""
    with path.open("rb") as file:
        head = file.read(_HEAD)
    return head.startswith(_SIGNATURE) and SPACE_MARK in head


def space_path(path: object) -> Path:
    """Return the path, having checked that saving a space there destroys nothing else."""
    path = writable(path)
    require_own(path, "a saved space", has_space_mark)
    return path


@contextmanager
def creating_space(path: object) -> Iterator[h5py.File]:
    """Yield a new HDF5 file, which replaces the saved space at `path` once it is complete."""
    with replacing(space_path(path)) as temporary, creating(temporary, "v110") as file:
        yield file


def members(
    group: h5py.Group, above: tuple[h5py.Group, ...] = ()
) -> dict[str, h5py.HLObject | None]:
    """Return all but the groups under a group, by path. A link that leads nowhere gives None."""
    found: dict[str, h5py.HLObject | None] = {}
    for name in group:
        try:
            item = group[name]
        except (KeyError, OSError, RuntimeError):
            if isinstance(group.get(name, getlink=True), h5py.HardLink):
                raise
            item = None
        if not isinstance(item, h5py.Group):
            found[name] = item
        elif not any(item == seen for seen in (*above, group)):
            found |= {f"{name}/{key}": v for key, v in members(item, (*above, group)).items()}
    return found


def missing_data(dataset: h5py.Dataset, depth: int = 0) -> str | None:
    """Say what a virtual dataset lacks. HDF5 would put a fill value there without a word."""
    if not dataset.is_virtual:
        return None
    if depth > 16:
        return "its sources refer to each other"
    holder = Path(dataset.file.filename)
    covered = np.zeros(dataset.shape, dtype=bool)
    for source in dataset.virtual_sources():
        name = source.file_name.replace("%%", "%")
        try:
            with h5py.File(_source_file(holder, name), "r", locking=False) as file:
                lacking = missing_data(file[source.dset_name.replace("%%", "%")], depth + 1)
        except (KeyError, OSError):
            return f"its source {name}:{source.dset_name} is missing"
        if lacking:
            return lacking
        _mark(covered, source.vspace)
    return None if covered.all() else "its sources leave a part of it empty"


def _source_file(holder: Path, name: str) -> Path:
    """Return the file in which HDF5 looks for a source of a virtual dataset."""
    if name == ".":
        return holder
    given = Path(name)
    relative = Path(given.name) if given.is_absolute() else given
    prefixes = os.environ.get("HDF5_VDS_PREFIX", "").replace("${ORIGIN}", str(holder.parent))
    folders = [*map(Path, filter(None, prefixes.split(os.pathsep))), holder.parent, Path()]
    places = [given] * given.is_absolute() + [folder / relative for folder in folders]
    return next((place for place in places if place.is_file()), given)


def _mark(covered: Mask, selection: h5py.h5s.SpaceID) -> None:
    """Set the entries that an HDF5 selection holds."""
    if selection.get_select_type() != h5py.h5s.SEL_HYPERSLABS:
        covered |= selection.get_select_type() == h5py.h5s.SEL_ALL
    elif selection.is_regular_hyperslab():
        axes = []
        for size, *slab in zip(covered.shape, *selection.get_regular_hyperslab(), strict=True):
            start, stride, count, block = (min(number, size) for number in slab)
            index = (start + stride * np.arange(count)[:, None] + np.arange(block)).ravel()
            axes.append(index[index < size])
        covered[np.ix_(*axes)] = True
    else:
        for low, high in selection.get_select_hyper_blocklist():
            covered[tuple(map(slice, low, high + 1))] = True
