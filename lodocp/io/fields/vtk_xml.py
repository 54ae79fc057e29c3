"""VTK's XML files: `.vti`, `.vtr`, `.vts` and `.vtu`.

meshio reads only the last, inflates every array without a limit, and knows no LZ4. VTK's own
reader cuts an array that is larger than its grid without a word, and takes half a gigabyte.
"""

import base64
import lzma
import math
import re
import zlib
from functools import partial
from pathlib import Path
from xml.etree.ElementTree import Element, fromstring

import numpy as np

from lodocp.io.fields.common import Stored, check_count
from lodocp.io.fields.messages import refusal
from lodocp.io.fields.vtk_data import Dataset, Loader

_KINDS = ("ImageData", "RectilinearGrid", "StructuredGrid", "UnstructuredGrid")


def read_xml(path: Path) -> Dataset:
    """Return the grid of a file, with its arrays still undecoded."""
    with path.open("rb") as file:  # What the header claims is checked before the rest is read.
        _check_claims(path, file.read(4096))
    arrays = _Arrays(path)
    kind = arrays.root.get("type", "")
    if kind not in _KINDS:
        raise refusal(path, f"is a VTK file of type {kind}; save one .vti, .vtr, .vts or .vtu file")
    grid = arrays.root.findall(kind)[0]
    pieces = grid.findall("Piece")
    data = Dataset()
    if kind == "UnstructuredGrid":
        counts = {
            key: [int(piece.attrib[f"NumberOf{key}s"]) for piece in pieces]
            for key in ("Point", "Cell")
        }
        check_count(path, max(map(sum, counts.values())))
        _read_cells(data, arrays, pieces, counts["Point"], counts["Cell"])
    else:
        if len(pieces) != 1:
            raise refusal(path, f"is written in {len(pieces)} pieces; save it as one")
        low, high = np.array(pieces[0].attrib["Extent"].split(), int).reshape(3, 2).T
        data.sizes = tuple((high - low + 1).tolist())
        cells = math.prod(max(n - 1, 1) for n in data.sizes)
        check_count(path, cells)
        counts = {"Point": [math.prod(data.sizes)], "Cell": [cells]}
        spacing = np.array(grid.get("Spacing", "1 1 1").split(), float)
        direction = np.array(grid.get("Direction", "1 0 0 0 1 0 0 0 1").split(), float)
        data.steps = (direction.reshape(3, 3) * spacing).T
        data.origin = np.array(grid.get("Origin", "0 0 0").split(), float) + low @ data.steps
        along = zip(pieces[0].findall("Coordinates/DataArray"), data.sizes, strict=False)
        data.coordinates = [arrays.read(item, size).ravel() for item, size in along]
    if kind in _KINDS[2:]:
        data.points = arrays.joined(_each(pieces, "Points/DataArray"), counts["Point"])
    data.cell_data = _loaders(arrays, pieces, "CellData", counts["Cell"])
    data.point_data = _loaders(arrays, pieces, "PointData", counts["Point"])
    return data


def _check_claims(path: Path, head: bytes) -> None:
    for count in re.findall(rb'NumberOf(?:Cells|Points)="\s*(\d+)', head):
        check_count(path, int(count))
    for extent in re.findall(rb'\sExtent="([-\d\s]+)"', head):
        ends = [int(end) for end in extent.split()]
        check_count(
            path, math.prod(max(b - a, 1) for a, b in zip(ends[::2], ends[1::2], strict=True))
        )


def _each(pieces: list[Element], query: str) -> list[Element]:
    return [piece.findall(query)[0] for piece in pieces]


def _loaders(
    arrays: "_Arrays", pieces: list[Element], tag: str, counts: list[int]
) -> dict[str, Loader]:
    found: dict[str, list[Element]] = {}
    for piece in pieces:
        for number, item in enumerate(piece.findall(f"{tag}/DataArray")):
            if re.fullmatch(r"(U?Int|Float)\d+", item.attrib["type"]):
                found.setdefault(item.get("Name", f"array_{number}"), []).append(item)
    return {name: partial(arrays.joined, items, counts) for name, items in found.items()}


def _read_cells(
    data: Dataset, arrays: "_Arrays", pieces: list[Element], points: list[int], cells: list[int]
) -> None:
    """Join the cells of the pieces, each of which counts its own points."""
    query = "Cells/DataArray[@Name='{}']".format
    data.types = arrays.joined(_each(pieces, query("types")), cells).ravel()
    offsets = [np.zeros(1, np.int64)]
    nodes = []
    first = 0
    for piece, point_count, count in zip(pieces, points, cells, strict=True):
        if count:
            ends = arrays.read(piece.findall(query("offsets"))[0], count).ravel().astype(np.int64)
            local = arrays.read(piece.findall(query("connectivity"))[0], int(ends[-1]))
            offsets.append(ends + offsets[-1][-1])
            nodes.append(local.ravel().astype(np.int64) + first)
        first += point_count
    data.offsets = np.concatenate(offsets)
    data.connectivity = np.concatenate([offsets[0][:0], *nodes])


class _Arrays:
    """The data arrays of a file: text, base64 or raw, inline or appended, compressed or not."""

    def __init__(self, path: Path) -> None:
        self._path = path
        content = path.read_bytes()
        self._appended = memoryview(b"")
        self._raw = False
        if opening := re.search(rb"<AppendedData([^>]*)>\s*_", content):
            self._appended = memoryview(content)[opening.end() :]
            self._raw = b"base64" not in opening[1]
            content = content[: opening.start()] + b"</VTKFile>"
        self.root = fromstring(content.lstrip())
        self._order = ">" if self.root.get("byte_order") == "BigEndian" else "<"
        self._word = self._dtype(self.root.get("header_type", "UInt32"))

    def joined(self, items: list[Element], counts: list[int]) -> Stored:
        """Return the arrays of several pieces as one."""
        return np.concatenate([self.read(*pair) for pair in zip(items, counts, strict=True)])

    def read(self, item: Element, tuples: int) -> Stored:
        """Return an array as `(tuples, components)`."""
        components = int(item.get("NumberOfComponents") or 1)
        check_count(self._path, tuples * components)
        dtype = self._dtype(item.attrib["type"])
        form = item.get("format", "ascii")
        text = "".join([item.text or "", *(child.tail or "" for child in item)])
        if form == "ascii" or tuples == 0:
            return np.array(text.split(), float).astype(dtype).reshape(tuples, components)
        if form == "appended":
            source = self._appended[int(item.attrib["offset"]) :]
            raw = self._raw
        else:
            source = memoryview("".join(text.split()).encode())
            raw = False
        content = self._content(source, raw, tuples * components * dtype.itemsize)
        return np.frombuffer(content, dtype).reshape(tuples, components)

    def _dtype(self, name: str) -> np.dtype:
        return np.dtype(name.lower()).newbyteorder(">" if self._order == ">" else "<")

    def _content(self, source: memoryview, raw: bool, size: int) -> bytes:
        """Return the bytes of an array, whose header must state the size that the grid implies."""
        word = self._word.itemsize

        def words(count: int) -> list[int]:
            return np.frombuffer(_take(source, raw, count * word), self._word, count).tolist()

        compressor = self.root.get("compressor")
        if compressor:
            count, full, last = words(3)
            stated = count * full - (full - last if last else 0)
        else:
            (stated,) = words(1)
        # Some writers count the header in, or state nothing sensible, where no block depends on it.
        if stated != size and (compressor or stated < size):
            raise refusal(self._path, "an array does not have the size of the grid; save it again")
        if not compressor:
            return _take(source, raw, size, word)
        lengths = words(3 + count)[3:]
        packed = _take(source, raw, sum(lengths), (3 + count) * word)
        blocks = []
        start = 0
        for number, length in enumerate(lengths):
            room = min(full, size - number * full)
            blocks.append(_inflated(compressor, packed[start : start + length], room))
            start += length
        return b"".join(blocks)


def _take(source: memoryview, raw: bool, size: int, skip: int = 0) -> bytes:
    """Return the bytes after a header, which in base64 may be encoded apart from them."""
    if raw:
        return bytes(source[skip : skip + size])
    end = 4 * math.ceil(skip / 3)
    if skip and source[end - 1] == ord("="):
        source = source[end:]
        skip = 0
    return base64.b64decode(source[: 4 * math.ceil((skip + size) / 3)])[skip : skip + size]


def _inflated(compressor: str, block: bytes, size: int) -> bytes:
    if "LZ4" in compressor:
        import imagecodecs

        return bytes(imagecodecs.lz4_decode(block, out=size))
    stream = lzma.LZMADecompressor() if "LZMA" in compressor else zlib.decompressobj()
    content = stream.decompress(block, size + 1)
    if len(content) != size or not stream.eof:
        raise ValueError("a compressed block has the wrong size")
    return content
