"""The HDF5 layout of a saved space, and its checksums. See docs/file-format.md."""

import hashlib
import json
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from lodocp.arrays import Indices, Numbers

FORMAT = b"lodocp space"
VERSION = 5
Arrays = dict[str, Numbers]
Header = dict[str, Any]
# The groups in which cells have different numbers of rows, with the array of where each begins.
_STARTS = {"basis": "starts", "modes": "mode_starts", "amplitudes": "amplitude_starts"}


class DamageError(ValueError):
    """A saved space is not as it was written."""


def digest(arrays: Mapping[str, Numbers]) -> Numbers:
    """Return the SHA-256 of the arrays' names, types, shapes and contents, as 32 bytes."""
    state = hashlib.sha256()
    for name, array in sorted(arrays.items()):
        state.update(f"{name} {array.dtype.str} {' '.join(map(str, array.shape))}\n".encode())
        state.update(array.tobytes())
    return np.frombuffer(state.digest(), dtype=np.uint8)


def _starts(name: str, mesh: Arrays) -> Indices | None:
    """Return where each cell's rows of a dataset begin, or None if each cell has one row."""
    group = name.partition("/")[0]
    return mesh[_STARTS[group]] if group in _STARTS else None


class Writer:
    """Writes the file, on one rank, cell by cell in order.

    Args:
        file: The open file.
        header: What is not an array.
        mesh: The arrays that every rank reads whole. Its "starts" say where each cell's functions
            begin.
        count: The number of cells.
    """

    def __init__(self, file: h5py.File, header: Header, mesh: Arrays, count: int) -> None:
        self._file = file
        self._next = 0
        text = json.dumps(header).replace("Infinity", "1e999")  # JSON has no word for it.
        self._whole = mesh | {"header": np.frombuffer(text.encode(), dtype=np.uint8)}
        self._whole["checksums"] = np.zeros((count, 32), dtype=np.uint8)
        file.attrs["format"] = np.bytes_(FORMAT)
        file.attrs["version"] = VERSION

    def add(self, records: list[Arrays]) -> None:
        """Append the arrays of the next cells."""
        first = self._next
        last = self._next + len(records)
        for name in records[0] if records else ():
            rows = [record[name] for record in records]
            starts = _starts(name, self._whole)
            block = np.stack(rows) if starts is None else np.concatenate(rows)
            starts = np.arange(len(self._whole["checksums"]) + 1) if starts is None else starts
            dataset = self._file.require_dataset(name, (starts[-1], *block.shape[1:]), block.dtype)
            dataset[starts[first] : starts[last]] = block
        self._whole["checksums"][first:last] = np.reshape([digest(r) for r in records], (-1, 32))
        self._next = last

    def finish(self) -> None:
        """Write what every rank reads, and the checksum of that."""
        for name, array in self._whole.items():
            self._file[f"space/{name}"] = array
        self._file["checksum"] = digest(self._whole)


class Reader:
    """Reads the file, checking all that it hands out.

    Attributes:
        version: The version of the file's format.
        header: The JSON header, with the options and the sizes.
        mesh: The arrays under `space/`, which every rank reads whole, by name.
    """

    def __init__(self, file: h5py.File) -> None:
        self.version = int(file.attrs["version"])
        self.mesh = {name: dataset[()] for name, dataset in file["space"].items()}
        if not np.array_equal(digest(self.mesh), file["checksum"][()]):
            raise DamageError("the checksum of its mesh does not match")
        self.header = json.loads(self.mesh["header"].tobytes())
        groups = [group for group in ("cells", *_STARTS) if group in file]
        self._datasets = {f"{g}/{name}": item for g in groups for name, item in file[g].items()}

    def cell(self, number: int) -> Arrays:
        """Return the arrays of one cell."""
        record = {}
        for name, dataset in self._datasets.items():
            starts = _starts(name, self.mesh)
            record[name] = dataset[
                number if starts is None else slice(*starts[number : number + 2])
            ]
        if not np.array_equal(digest(record), self.mesh["checksums"][number]):
            raise DamageError(f"the checksum of cell {number} does not match")
        return record


@contextmanager
def reading(path: str | os.PathLike[str]) -> Iterator[Reader]:
    """Open a saved space; whatever is wrong with it becomes one clear error."""
    path = Path(path)
    path.open("rb").close()
    try:
        with h5py.File(path, "r", locking=False) as file:
            version = int(file.attrs["version"]) if file.attrs.get("format") == FORMAT else None
            if version is not None and 1 <= version <= VERSION:
                yield Reader(file)
                return
    except (OSError, KeyError, RuntimeError, TypeError, ValueError, IndexError) as error:
        if "open for write" in str(error):
            raise OSError(
                f"{path} is in use: another program has it open for writing. Close it there. If "
                f"that program has crashed, run h5clear -s {path}."
            ) from error
        raise ValueError(
            f"{path} is truncated, altered or not a saved space ({str(error).splitlines()[0]}). "
            "Copy it again, or build and save the space anew."
        ) from error
    if version is None or version < 1:
        raise ValueError(f"{path} is not a saved space. Pass a file from MultiscaleSolver.save.")
    raise ValueError(
        f"{path} has format version {version}, newer than the {VERSION} that this lodocp reads. "
        "Upgrade lodocp."
    )


def is_space_file(path: Path) -> bool:
    """Return whether the file says that it is a saved space."""
    try:
        with h5py.File(path, "r", locking=False) as file:
            return bool(np.all(file.attrs.get("format") == FORMAT))
    except OSError:
        return False
