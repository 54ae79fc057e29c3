"""VTK's legacy files, ASCII or binary.

meshio would turn an image into hexahedra, at a hundred times the memory, and stops at lookup
tables and colours.
"""

import math
import re
from functools import partial
from pathlib import Path
from urllib.parse import unquote

import numpy as np

from lodocp.io.fields.common import Stored, check_count
from lodocp.io.fields.messages import refusal
from lodocp.io.fields.text import read_text
from lodocp.io.fields.vtk_data import Dataset, Loader

_KINDS = ("STRUCTURED_POINTS", "RECTILINEAR_GRID", "STRUCTURED_GRID", "UNSTRUCTURED_GRID")
_TYPES = {
    **{"char": "i1", "signed_char": "i1", "short": "i2", "int": "i4", "long": "i8"},
    **{"unsigned_char": "u1", "unsigned_short": "u2", "unsigned_int": "u4", "unsigned_long": "u8"},
    **{"float": "f4", "double": "f8", "vtkidtype": "i4"},
}
_COMPONENTS = {"VECTORS": 3, "NORMALS": 3, "TENSORS": 9, "TENSORS6": 6, "GLOBAL_IDS": 1}
_LINE = re.compile(rb"\s*([^\n]*)\n?")
_FORM = re.compile(rb"^[ \t]*(ASCII|BINARY)\s+DATASET[ \t]+(\w+)[^\n]*\n", re.I | re.M)
# A line that starts with a word, other than those for numbers that are not finite.
_NEXT_KEYWORD = re.compile(rb"\n[ \t]*(?!(?:nan|inf(?:inity)?)\s)[^-+.\d\s]|\Z", re.I)


def read_legacy(path: Path) -> Dataset:
    """Return the grid and the arrays of a file."""
    stream = _Stream(path)
    data = Dataset()
    arrays: dict[str, Loader] = {}  # Those before CELL_DATA and POINT_DATA belong to neither.
    tuples = 0
    while words := stream.line():
        keyword = words[0].upper()
        if keyword in ("CELL_DATA", "POINT_DATA"):
            arrays = data.cell_data if keyword == "CELL_DATA" else data.point_data
            tuples = int(words[1])
        elif keyword == "FIELD":
            for _ in range(int(words[2])):
                name, components, count, kind = stream.line()
                if kind.lower() == "string":
                    stream.skip_strings(int(count) * int(components))
                else:
                    values = stream.array(kind, int(count), int(components))
                    arrays[unquote(name)] = partial(np.asarray, values)
        elif keyword == "SCALARS" or keyword in _COMPONENTS:
            components = (words[3:] or [str(_COMPONENTS.get(keyword, 1))])[0]
            stream.skip(rb"\s*LOOKUP_TABLE[ \t]+\S+[ \t\r]*\n")
            values = stream.array(words[2], tuples, int(components))
            arrays[unquote(words[1])] = partial(np.asarray, values)
        elif keyword == "COLOR_SCALARS":  # Bytes, which ASCII files write as fractions of 255.
            values = stream.array(
                "unsigned_char" if stream.binary else "float", tuples, int(words[2])
            )
            values = values if stream.binary else np.rint(255 * values)
            arrays[unquote(words[1])] = partial(np.asarray, values)
        elif keyword == "LOOKUP_TABLE":
            stream.array("unsigned_char" if stream.binary else "float", int(words[2]), 4)
        elif keyword == "TEXTURE_COORDINATES":
            stream.array(words[3], tuples, int(words[2]))
        else:
            _read_grid(path, stream, data, keyword, words[1:])
    return data


def _read_grid(
    path: Path, stream: "_Stream", data: Dataset, keyword: str, words: list[str]
) -> None:
    if keyword == "DIMENSIONS":
        data.sizes = tuple(int(word) for word in words[:3])
        check_count(path, math.prod(max(n - 1, 1) for n in data.sizes))
    elif keyword == "ORIGIN":
        data.origin = np.array(words, float).reshape(3)
    elif keyword in ("SPACING", "ASPECT_RATIO"):
        data.steps = data.steps * np.array(words, float).reshape(3, 1)
    elif keyword in ("X_COORDINATES", "Y_COORDINATES", "Z_COORDINATES"):
        data.coordinates = data.coordinates or [np.zeros(1)] * 3
        data.coordinates["XYZ".index(keyword[0])] = stream.array(words[1], int(words[0])).ravel()
    elif keyword == "POINTS":
        data.points = stream.array(words[1], int(words[0]), 3)
    elif keyword == "CELL_TYPES":
        data.types = stream.array("int", int(words[0])).ravel()
    elif keyword == "CELLS" and (kind := stream.skip(rb"\s*OFFSETS[ \t]+(\w+)[ \t\r]*\n")):
        data.offsets = stream.array(kind[1].decode(), int(words[0])).ravel().astype(np.int64)
        data.connectivity = stream.array(stream.line()[1], int(words[1])).ravel().astype(np.int64)
    elif keyword == "CELLS":  # Before version 5, each cell starts with its number of nodes.
        listed = stream.array("int", int(words[1])).ravel().astype(np.int64)
        starts = [0]
        counts = listed.tolist()
        for _ in range(min(int(words[0]), len(counts))):
            starts.append(starts[-1] + 1 + counts[starts[-1]])
        data.offsets = np.array(starts) - np.arange(len(starts))
        data.connectivity = np.delete(listed, starts[:-1])
    else:
        raise refusal(path, f"has {keyword[:40]!r} where a VTK keyword belongs; save it again")


class _Stream:
    """The lines and arrays of a file, from those after its header."""

    def __init__(self, path: Path) -> None:
        with path.open("rb") as file:
            head = file.read(4096)
        if sizes := re.search(rb"^DIMENSIONS +(\d+) +(\d+) +(\d+)", head, re.I | re.M):
            check_count(path, math.prod(max(int(n) - 1, 1) for n in sizes.groups()))
        form = _FORM.search(head)
        self.binary = form is not None and form[1].upper() == b"BINARY"
        self._path = path
        if self.binary:
            self._content = path.read_bytes()
        else:
            self._content = read_text(path).replace("\xa0", " ").encode() + b"\n"
        form = _FORM.search(self._content, 0, 4096)
        if form is None or form[2].decode().upper() not in _KINDS:
            found = f"holds a VTK {form[2].decode()}" if form else "names no VTK DATASET"
            raise refusal(path, f"{found}; save an image or a structured or unstructured grid")
        self._position = form.end()
        self._components = 1  # of the last array

    def skip(self, pattern: bytes) -> re.Match[bytes] | None:
        """Pass what matches a pattern, if that comes next."""
        match = re.compile(pattern, re.I).match(self._content, self._position)
        self._position = match.end() if match else self._position
        return match

    def skip_strings(self, count: int) -> None:
        """Pass an array of strings: one a line, or each after its length."""
        for _ in range(count):
            if self.binary:  # The first two bits say how many bytes the length has.
                width = 8 >> (self._content[self._position] >> 6)
                length = int.from_bytes(self._content[self._position :][:width])
                self._position += width + length % (1 << (8 * width - 2))
            else:
                self._position = self._content.index(b"\n", self._position) + 1

    def line(self) -> list[str]:
        """Return the words of the next line that has any, passing the metadata of arrays."""
        if self.skip(rb"\s*METADATA[ \t\r]*\n"):
            self.skip(rb"COMPONENT_NAMES(?:[^\n]*\n){%d}" % (1 + self._components))
            self.skip(rb"(?:[^\n]*\S[ \t\r]*\n)*")
        match = self.skip(_LINE.pattern)
        return match[1].decode(errors="replace").split() if match else []

    def array(self, kind: str, tuples: int, components: int = 1) -> Stored:
        """Return the next array as `(tuples, components)`."""
        count = tuples * components
        start = self._position
        kind = kind.lower()
        check_count(self._path, count)
        self._components = components
        dtype = np.dtype(_TYPES.get(kind, kind.removeprefix("vtktype")))
        if self.binary:
            self._position += count * dtype.itemsize
            stored = np.frombuffer(self._content, dtype.newbyteorder(">"), count, start)
            return stored.reshape(tuples, components)
        end = _NEXT_KEYWORD.search(self._content, start - 1)
        self._position = max(start, end.start()) if end else start
        words = self._content[start : self._position].split()
        if len(words) != count:
            line = self._content.count(b"\n", 0, start)
            cause = f"this array has {len(words)} values, not {count}; save the file again"
            raise refusal(self._path, cause, line)
        values = np.array(words, float).reshape(tuples, components)
        return values if dtype.kind == "f" or (values % 1).any() else values.astype(np.int64)
