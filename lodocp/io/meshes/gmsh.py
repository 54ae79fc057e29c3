"""Gmsh files of versions 2.2 and 4.1.

meshio keeps one physical group of each entity, and fails on parametric nodes, on node tags that do
not count from 1, and on files in which only some entities are in a group.
"""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from lodocp.arrays import Indices, Reals
from lodocp.io.fields.common import Stored, check_count
from lodocp.io.fields.messages import decoding, refusal
from lodocp.io.fields.notes import note
from lodocp.io.fields.text import decoded
from lodocp.io.meshes.elements import UNTAGGED, Block, MeshFile, Names, kind_of, positions

_SECTIONS = ("MeshFormat", "PhysicalNames", "Entities", "Nodes", "ParametricNodes", "Elements")
# By Gmsh's number for an element: its dimension and its number of nodes.
_ELEMENTS = {
    **{15: (0, 1), 1: (1, 2), 2: (2, 3), 3: (2, 4), 4: (3, 4), 5: (3, 8), 6: (3, 6), 7: (3, 5)},
    **{8: (1, 3), 9: (2, 6), 10: (2, 9), 11: (3, 10), 12: (3, 27), 16: (2, 8), 17: (3, 20)},
}


class _Section:
    """The numbers between `$Name` and `$EndName`, written as text or binary."""

    def __init__(self, path: Path, content: bytes, binary: bool, size: str) -> None:
        self._path = path
        self._content = content
        self.binary = binary
        self.size = size
        self._words = np.array([] if binary else content.split(), float)
        self._position = 0

    def take(self, dtype: str, count: int) -> Stored:
        """Return the next numbers."""
        check_count(self._path, count)
        start = self._position
        self._position += count * (np.dtype(dtype).itemsize if self.binary else 1)
        if self.binary:
            return np.frombuffer(self._content, dtype, count, start)
        return (
            self._words[start : self._position]
            .reshape(count)
            .astype(float if dtype == "f8" else int)
        )

    def sizes(self, count: int) -> list[int]:
        """Return the next counts or tags of version 4."""
        return self.take(self.size, count).tolist()

    def count(self) -> int:
        """Return the count with which a section of version 2 starts, as text in any file."""
        if not self.binary:
            return int(self.take("i4", 1)[0])
        self._position = self._content.index(b"\n") + 1
        return int(self._content[: self._position])


def read_gmsh(path: Path) -> MeshFile:
    """Read the nodes, the elements once for each of their groups, and the names."""
    data = path.read_bytes()
    if not re.search(rb"\$MeshFormat\s+\S+\s+1\s", data[:65536]):  # It is not binary.
        data = decoded(data).encode()
    match = re.search(rb"\$MeshFormat\s+(\d[\d.]*)\s+([01])\s+([48])\s", data[:65536])
    if match is None or not re.fullmatch(rb"2(\.\d)?|4\.1", match[1]):
        found = f"has Gmsh format {match[1].decode()}" if match else "is not a Gmsh mesh"
        raise refusal(path, f"{found}; save it from Gmsh in format 4.1 or 2.2")
    binary = match[2] == b"1"
    modern = match[1] == b"4.1"
    if binary and data[match.end() :].lstrip(b"\n")[:4] == b"\0\0\0\1":
        raise refusal(path, "is big-endian; save it from Gmsh as ASCII")
    if b"\n$PartitionedEntities" in data:
        raise refusal(path, "is partitioned; save it whole, as it is distributed on reading")

    sections = (decoded(name) for name in re.findall(rb"\$End([A-Za-z]+)\s", data))
    note(path, "skipped", (f"${name}" for name in sections if name not in _SECTIONS))

    def section(name: str) -> _Section:
        if not (content := _content(path, data, name)):
            raise refusal(path, f"has no ${name}; generate the mesh before saving it")
        return _Section(path, content, binary, f"u{match[3].decode()}")

    with decoding(path, "Gmsh"):
        if modern:
            numbers, points = _nodes_4(section("Nodes"))
            groups = _groups(section("Entities")) if _content(path, data, "Entities") else {}
            listed = list(_elements_4(path, section("Elements"), groups))
        else:
            parametric = b"$ParametricNodes" in data
            numbers, points = _nodes_2(section("Parametric" * parametric + "Nodes"), parametric)
            listed = list(_elements_2(path, section("Elements")))
        nodes = positions(
            path, numbers, np.concatenate([numbers[:0], *(b.nodes.ravel() for b in listed)])
        )
        parts = np.split(nodes, np.cumsum([block.nodes.size for block in listed]))
        blocks = [
            b._replace(nodes=n.reshape(b.nodes.shape)) for b, n in zip(listed, parts, strict=False)
        ]
        return MeshFile(points, blocks, _names(_content(path, data, "PhysicalNames")))


def _content(path: Path, data: bytes, name: str) -> bytes:
    """Return what stands between `$Name` and `$EndName`, or nothing."""
    opening = re.search(rf"\${name}[ \t]*(\r\n?|\n)".encode(), data)
    if opening is None:
        return b""
    end = data.find(f"$End{name}".encode(), opening.end())
    if end < 0:
        raise refusal(path, f"is cut short inside ${name}; copy or save it again")
    return data[opening.end() : end]


def _element(path: Path, code: int) -> tuple[int, int]:
    if code not in _ELEMENTS:
        raise refusal(path, f"has curved cells (Gmsh type {code}); mesh it with element order 1")
    return _ELEMENTS[code]


def _block(dimension: int, nodes: Stored, tags: Stored) -> Block:
    tags = np.where(tags == 0, UNTAGGED, np.abs(tags))
    return Block(kind_of(dimension, nodes.shape[1]), dimension, nodes.astype(np.int64), tags)


def _nodes_4(section: _Section) -> tuple[Indices, Reals]:
    """Return the nodes' tags and their coordinates `(nodes, 3)`."""
    numbers = [np.empty(0, np.int64)]
    points = [np.empty((0, 3))]
    for _ in range(section.sizes(4)[0]):
        dimension, _, parametric = section.take("i4", 3).tolist()
        (count,) = section.sizes(1)
        width = 3 + dimension * bool(parametric)
        numbers.append(section.take(section.size, count).astype(np.int64))
        points.append(section.take("f8", count * width).reshape(count, width)[:, :3])
    return np.concatenate(numbers), np.concatenate(points)


def _groups(section: _Section) -> dict[tuple[int, int], list[int]]:
    """Return the physical tags of each entity, by its dimension and number."""
    groups = {}
    for dimension, count in enumerate(section.sizes(4)):
        for _ in range(count):
            (entity,) = section.take("i4", 1).tolist()
            section.take("f8", 6 if dimension else 3)  # bounding box
            groups[dimension, entity] = section.take("i4", *section.sizes(1)).tolist()
            if dimension:
                section.take("i4", *section.sizes(1))  # boundary
    return groups


def _elements_4(
    path: Path, section: _Section, groups: dict[tuple[int, int], list[int]]
) -> Iterator[Block]:
    for _ in range(section.sizes(4)[0]):
        _, entity, code = section.take("i4", 3).tolist()
        (count,) = section.sizes(1)
        (dimension, width) = _element(path, code)
        nodes = section.take(section.size, count * (1 + width)).reshape(count, 1 + width)[:, 1:]
        for tag in groups.get((dimension, entity)) or [0]:
            yield _block(dimension, nodes, np.full(count, tag))


def _nodes_2(section: _Section, parametric: bool) -> tuple[Indices, Reals]:
    count = section.count()
    if parametric:  # Each node adds its entity, and its parameters on a curve or a surface.
        numbers = []
        points = []
        for _ in range(count):
            numbers.append(section.take("i4", 1)[0])
            points.append(section.take("f8", 3))
            section.take("f8", int(section.take("i4", 2)[0]) % 3)
        return np.array(numbers), np.array(points)
    if section.binary:
        rows = section.take("i4,3f8", count)
        return rows["f0"], rows["f1"]
    rows = section.take("f8", 4 * count).reshape(count, 4)
    return rows[:, 0].astype(np.int64), rows[:, 1:]


def _elements_2(path: Path, section: _Section) -> Iterator[Block]:
    """Yield the elements of each type, in the order of the file."""
    remaining = section.count()
    check_count(path, remaining)
    found: dict[int, list[list[int]]] = {}  # rows of a physical tag and the nodes
    while remaining > 0:
        first, second, labels = section.take("i4", 3).tolist()
        code, count = (first, second) if section.binary else (second, 1)
        start = int(section.binary)  # Binary rows follow a header, and begin with their number.
        width = start + labels + _element(path, code)[1]
        for row in section.take("i4", count * width).reshape(count, width).tolist():
            found.setdefault(code, []).append([row[start] if labels else 0, *row[start + labels :]])
        remaining -= count
    for code, rows in found.items():
        table = np.array(rows)
        yield _block(_ELEMENTS[code][0], table[:, 1:], table[:, 0])


def _names(section: bytes) -> Names:
    """Return the names; one that is used in several dimensions stands for the highest."""
    rows = re.findall(r'(\d)[ \t]+(\d+)[ \t]+"([^\r\n]*)"', decoded(section))
    return {name: (int(dimension), int(tag)) for dimension, tag, name in sorted(rows)}
