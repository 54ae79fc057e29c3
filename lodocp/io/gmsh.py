"""Gmsh files of versions 2.2 and 4.1.

meshio reads the nodes and elements. The physical groups are read here, because meshio keeps one
group of each entity and fails on files in which only some entities are in a group.
"""

import codecs
import io
import re
import tempfile
from pathlib import Path

import meshio
import numpy as np

from lodocp.arrays import Reals
from lodocp.io.elements import UNTAGGED, Block
from lodocp.io.fields.common import decoding, refusal

Names = dict[str, tuple[int, int]]


def read_gmsh(path: Path) -> tuple[Reals, list[Block], Names]:
    """Return the points `(nodes, 3)`, the elements once for each of their groups, and the names."""
    data = path.read_bytes()
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        data = data.decode("utf-16", errors="replace").encode()
    match = re.search(rb"\$MeshFormat\s+(\d[\d.]*)\s+([01])\s+([48])\s", data[:65536])
    if match is None or not re.fullmatch(rb"2(\.\d)?|4\.1", match[1]):
        found = f"has Gmsh format {match[1].decode()}" if match else "is not a Gmsh mesh"
        raise refusal(path, f"{found}; save it from Gmsh in format 4.1 or 2.2")
    binary, modern = match[2] == b"1", match[1] == b"4.1"
    if not binary:
        data = data.replace(b"\r\n", b"\n")
    if b"\n$PartitionedEntities" in data:
        raise refusal(path, "is partitioned; save it whole, as it is distributed on reading")
    with decoding(path, "Gmsh"):
        mesh = _nodes_and_elements(path, data)
        groups = _groups(_section(path, data, "Entities"), binary, int(match[3])) if modern else {}
        blocks = []
        for index, cells in enumerate(mesh.cells):
            if modern and len(cells):
                entity = int(mesh.cell_data["gmsh:geometrical"][index][0])
                columns = [np.full(len(cells), tag) for tag in groups.get((cells.dim, entity), [])]
            else:
                columns = mesh.cell_data.get("gmsh:physical", [])[index : index + 1]
            for tags in columns or [np.zeros(len(cells), int)]:
                tags = np.where(tags == 0, UNTAGGED, np.abs(tags))
                blocks.append(Block(cells.type, cells.dim, cells.data, tags))
        return mesh.points, blocks, _names(_section(path, data, "PhysicalNames"))


def _section(path: Path, data: bytes, name: str) -> bytes:
    """Return what stands between `$Name` and `$EndName`, or nothing."""
    opening = re.search(rf"\${name}[ \t\r]*\n".encode(), data)
    if opening is None:
        return b""
    end = data.find(f"$End{name}".encode(), opening.end())
    if end < 0:
        raise refusal(path, f"is cut short inside ${name}; copy or save it again")
    return data[opening.end() : end]


def _nodes_and_elements(path: Path, data: bytes) -> meshio.Mesh:
    with tempfile.TemporaryFile() as file:  # meshio needs a real file
        for name in ("MeshFormat", "Nodes", "Elements"):
            content = _section(path, data, name)
            if not content:
                raise refusal(path, f"has no ${name}; generate the mesh before saving it")
            file.write(f"${name}\n".encode() + content + f"$End{name}\n".encode())
        file.seek(0)
        return meshio.gmsh.main.read_buffer(file)


def _groups(section: bytes, binary: bool, size: int) -> dict[tuple[int, int], list[int]]:
    """Return the physical tags of each entity, by its dimension and number."""
    stream, words = io.BytesIO(section), iter(section.split())

    def take(dtype: str, count: int) -> list:
        if binary:
            return np.frombuffer(stream.read(count * int(dtype[1])), dtype, count).tolist()
        return [(float if dtype == "f8" else int)(next(words)) for _ in range(count)]

    groups = {}
    for dimension, count in enumerate(take(f"u{size}", 4) if section else []):
        for _ in range(count):
            (entity,) = take("i4", 1)
            take("f8", 6 if dimension else 3)  # bounding box
            groups[dimension, entity] = take("i4", *take(f"u{size}", 1))
            if dimension:
                take("i4", *take(f"u{size}", 1))  # boundary
    return groups


def _names(section: bytes) -> Names:
    """Return the names; one that is used in several dimensions stands for the highest."""
    rows = re.findall(r'(\d)[ \t]+(\d+)[ \t]+"(.*)"', section.decode(errors="replace"))
    return {name: (int(dimension), int(tag)) for dimension, tag, name in sorted(rows)}
