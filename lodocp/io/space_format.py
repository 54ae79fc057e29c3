"""The HDF5 layout of a saved space, and its checksums. See docs/file-format.md."""

import hashlib
import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np

FORMAT, VERSION = b"lodocp space", 1
Arrays = dict[str, np.ndarray]


class DamageError(ValueError):
    """A saved space is not as it was written."""


def digest(arrays: Mapping[str, np.ndarray]) -> np.ndarray:
    """Return the SHA-256 of the arrays' names, types, shapes and contents, as 32 bytes."""
    state = hashlib.sha256()
    for name, array in sorted(arrays.items()):
        state.update(f"{name} {array.dtype.str} {' '.join(map(str, array.shape))}\n".encode())
        state.update(array.tobytes())
    return np.frombuffer(state.digest(), dtype=np.uint8)


class Writer:
    """Writes the file, on one rank, cell by cell in order.

    Args:
        file: The open file.
        header: What is not an array.
        mesh: The arrays that every rank reads whole. Its "starts" say where each cell's functions
            begin.
    """

    def __init__(self, file: h5py.File, header: dict[str, Any], mesh: Arrays) -> None:
        self._file, self._next = file, 0
        self._whole = mesh | {"header": np.frombuffer(json.dumps(header).encode(), dtype=np.uint8)}
        self._whole["checksums"] = np.zeros((len(mesh["cells"]), 32), dtype=np.uint8)
        file.attrs["format"], file.attrs["version"] = np.bytes_(FORMAT), VERSION

    def add(self, records: list[Arrays]) -> None:
        """Append the arrays of the next cells."""
        first, last, starts = self._next, self._next + len(records), self._whole["starts"]
        for name in records[0] if records else ():
            ragged = name.startswith("basis/")
            rows = (np.concatenate if ragged else np.stack)([record[name] for record in records])
            shape = (starts[-1] if ragged else len(starts) - 1, *rows.shape[1:])
            dataset = self._file.require_dataset(name, shape, rows.dtype)
            dataset[starts[first] if ragged else first : starts[last] if ragged else last] = rows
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
        header: As written.
        mesh: Likewise.
    """

    def __init__(self, file: h5py.File) -> None:
        self.mesh = {name: dataset[()] for name, dataset in file["space"].items()}
        if not np.array_equal(digest(self.mesh), file["checksum"][()]):
            raise DamageError("the checksum of its mesh does not match")
        self.header = json.loads(self.mesh["header"].tobytes())
        groups = [group for group in ("cells", "basis") if group in file]
        self._datasets = {f"{g}/{name}": item for g in groups for name, item in file[g].items()}

    def cell(self, number: int) -> Arrays:
        """Return the arrays of one cell."""
        span = slice(*self.mesh["starts"][number : number + 2])
        record = {
            name: dataset[span if name.startswith("basis/") else number]
            for name, dataset in self._datasets.items()
        }
        if not np.array_equal(digest(record), self.mesh["checksums"][number]):
            raise DamageError(f"the checksum of cell {number} does not match")
        return record


@contextmanager
def reading(path: Any) -> Iterator[Reader]:
    """Open a saved space; whatever is wrong with it becomes one clear error."""
    path = Path(path)
    path.open("rb").close()
    try:
        with h5py.File(path, "r", locking=False) as file:
            version = int(file.attrs["version"]) if file.attrs.get("format") == FORMAT else None
            if version == VERSION:
                yield Reader(file)
                return
    except (OSError, KeyError, RuntimeError, TypeError, ValueError, IndexError) as error:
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
