"""Abaqus input files: nodes, elements, element sets and surfaces.

meshio knows few of the plane and none of the heat-transfer elements, keeps only the last block of
nodes, and assigns a set that is named in `*ELEMENT` to a block by its position.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from lodocp.arrays import Indices
from lodocp.io.fields.common import check_count
from lodocp.io.fields.messages import decoding, refusal
from lodocp.io.fields.notes import note
from lodocp.io.fields.text import read_text
from lodocp.io.meshes.elements import (
    UNTAGGED,
    Block,
    MeshFile,
    Names,
    kind_of,
    positions,
    side_blocks,
)

_MAX_INCLUDE_DEPTH = 32
# An element's type gives its dimension and its number of nodes.
_TYPES = (
    (3, r"(?:D?C|DCC|AC|EMC)3D(\d+)\w*"),
    (2, r"(?:CPEG|CP[SE]|D?CAX|(?:DC|DCC|AC|EMC)2D|[MR]3D|SFM3D|D?S|STRI)(\d)\w*"),
    (1, r"(?:T[23]D|R2D|RB[23]D|DC1D)(\d)\w*"),
)
_BEAMS = {"B21": 2, "B31": 2, "B22": 3, "B32": 3, "B23": 2, "B33": 2}
# The sides that are the faces S1, S2, ..., where they are not in that order.
_FACES = {"tetra": [3, 0, 1, 2], "hexahedron": [4, 5, 0, 1, 2, 3]}
_INPUT = re.compile(r'\*\s*(INCLUDE|NODE|ELEMENT)\s*,.*\bINPUT\s*=\s*"?([^",]+)', re.I)
_ENTITY = re.compile(r"(Line|Surface|Volume)\d+")
_READ = ("", "NODE", "ELEMENT", "ELSET", "SURFACE", "PART", "INSTANCE")
_GENERATING = ("NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY")


@dataclass
class _Keyword:
    """A keyword, its options by their upper-case names, and the items on each line below it."""

    name: str
    options: dict[str, str]
    rows: list[list[str]] = field(default_factory=list)

    @property
    def items(self) -> list[str]:
        return [item for row in self.rows for item in row if item]


def read_abaqus(path: Path) -> MeshFile:
    """Read the sets as tags, numbered from 1 in the file's order, and the surfaces after them."""
    keywords = _keywords(path)
    _check_is_one_part(path, keywords)
    note(path, "skipped", (f"*{k.name}" for k in keywords if k.name not in _READ))
    with decoding(path, "Abaqus"):
        rows = [row for k in keywords if k.name == "NODE" for row in k.rows]
        numbers = np.array([row[0] for row in rows], np.int64)
        padded = [[item or "0" for item in [*row[1:4], "", ""][:3]] for row in rows]
        points = np.array([[float(v.lower().replace("d", "e")) for v in row] for row in padded])
        for instance in (k for k in keywords if k.name == "INSTANCE" and k.rows):
            points += np.array([*instance.rows[0], 0, 0][:3], float)
        blocks: list[tuple[Indices, Block]] = []
        sets: dict[str, Indices] = {}
        labels: dict[str, str] = {}  # Names ignore case; each is shown as first written.
        for keyword in keywords:
            if keyword.name == "ELEMENT":
                blocks.append(_elements(path, keyword, numbers))
            if keyword.name in ("ELEMENT", "ELSET") and (name := keyword.options.get("ELSET")):
                new = blocks[-1][0] if keyword.name == "ELEMENT" else _members(path, keyword, sets)
                sets[name.upper()] = np.union1d(sets.get(name.upper(), new), new)
                if "INTERNAL" not in keyword.options or not name.startswith("_"):
                    labels.setdefault(name.upper(), name)
        # Gmsh adds a set for each of its entities, which would hide the physical groups.
        labels = {k: name for k, name in labels.items() if not _ENTITY.fullmatch(name)} or labels
        tagged: dict[str, list[Block]] = {}
        for tag, (key, name) in enumerate(labels.items(), 1):
            chosen = [(b, b.nodes[np.isin(ids, sets[key])]) for ids, b in blocks]
            tagged[name] = [
                b._replace(nodes=n, tags=np.full(len(n), tag)) for b, n in chosen if len(n)
            ]
        for keyword in keywords:
            if (
                keyword.name == "SURFACE"
                and keyword.options.get("TYPE", "ELEMENT").upper() == "ELEMENT"
            ):
                name = keyword.options["NAME"]
                key = f"{name} (surface)" if name in tagged else name
                tagged[key] = list(_faces(keyword, blocks, sets, len(tagged) + 1))
    names: Names = {
        name: (max(block.dimension for block in found), int(found[0].tags[0]))
        for name, found in tagged.items()
        if found
    }
    groups = [block for found in tagged.values() for block in found]
    return MeshFile(points.reshape(-1, 3), [block for _, block in blocks] + groups, names)


def _lines(path: Path, above: tuple[Path, ...] = ()) -> Iterator[str]:
    """Yield the lines without comments, with those of the files that keywords name as INPUT."""
    if path.resolve() in above or len(above) > _MAX_INCLUDE_DEPTH:
        raise refusal(path, "its included files form a cycle or go too deep; merge them")
    text = re.sub(r"(?m)^([ \t]*\*\w.*,)[ \t]*\n(?=[ \t]*\w+[ \t]*=)", r"\1", read_text(path))
    for line in map(str.strip, text.split("\n")):
        if not line.strip(", ") or line.startswith("**"):
            continue
        included = _INPUT.match(line)
        if not included or included[1].upper() != "INCLUDE":
            yield line
        if included:
            other = path.parent / included[2].strip().replace("\\", "/")
            if not other.is_file():
                raise FileNotFoundError(str(refusal(path, f"includes {other}; put it there")))
            yield from _lines(other, (*above, path.resolve()))


def _keywords(path: Path) -> list[_Keyword]:
    keywords = [_Keyword("", {})]
    for line in _lines(path):
        items = [item.strip().strip('"') for item in line.rstrip(", ").split(",")]
        if line.startswith("*"):
            pairs = (item.partition("=") for item in items[1:])
            options = {key.strip().upper(): value.strip(' "') for key, _, value in pairs}
            keywords.append(_Keyword(items[0][1:].strip().upper(), options))
        else:
            keywords[-1].rows.append(items)
    return keywords


def _check_is_one_part(path: Path, keywords: list[_Keyword]) -> None:
    """Refuse what would place or create nodes in ways that are not followed."""
    names = [keyword.name for keyword in keywords]
    if "NODE" not in names:
        raise refusal(path, "has no *NODE, so it is not an Abaqus mesh; check the file")
    remedy = "write the input file without parts and assemblies"
    if names.count("PART") > 1 or names.count("INSTANCE") > 1:
        raise refusal(path, f"has several parts or instances; {remedy}")
    for k in keywords:
        if k.name == "INSTANCE" and len(k.rows) > 1:
            raise refusal(path, f"its instance is rotated; {remedy}")
        local = k.name == "SYSTEM" and k.rows
        if k.name in _GENERATING or local or k.options.get("SYSTEM", "R").upper()[0] != "R":
            raise refusal(
                path, f"*{k.name} generates or moves nodes or elements; list them in full"
            )


def _elements(path: Path, keyword: _Keyword, numbers: Indices) -> tuple[Indices, Block]:
    """Return the elements' numbers, and the elements."""
    name = keyword.options["TYPE"].upper()
    found = [(dim, int(m[1])) for dim, form in _TYPES if (m := re.fullmatch(form, name))]
    found += [(1, _BEAMS[name[:3]])] if name[:3] in _BEAMS else []
    if not found:
        raise refusal(path, f"has elements of type {name}; keep only continuum elements")
    dimension, count = found[0]
    table = np.array(keyword.items, np.int64).reshape(-1, 1 + count)
    nodes = positions(path, numbers, table[:, 1:])
    return table[:, 0], Block(
        kind_of(dimension, count), dimension, nodes, np.full(len(nodes), UNTAGGED)
    )


def _named(item: str, sets: dict[str, Indices]) -> Indices:
    """Return the elements that a number or a set's name stands for, past an instance's name."""
    key = item.upper() if item.upper() in sets else item.upper().rpartition(".")[2]
    return np.array([int(key)]) if key.isdecimal() else sets[key]


def _members(path: Path, keyword: _Keyword, sets: dict[str, Indices]) -> Indices:
    parts = [np.empty(0, np.int64)]
    if "GENERATE" not in keyword.options:
        return np.concatenate(parts + [_named(item, sets) for item in keyword.items])
    count = 0
    for row in keyword.rows:
        first, last, step = map(int, [*row, "1"][:3])
        check_count(path, count := count + len(range(first, last + 1, step)))
        parts.append(np.arange(first, last + 1, step))
    return np.concatenate(parts)


def _faces(
    keyword: _Keyword, blocks: list[tuple[Indices, Block]], sets: dict[str, Indices], tag: int
) -> Iterator[Block]:
    """Yield the faces that a surface lists as elements and one of S1, S2, ..."""
    members: dict[int, list[Indices]] = {}
    for row in keyword.rows:
        if side := re.fullmatch(r"[SE]([1-6])", row[-1].upper()):
            members.setdefault(int(side[1]) - 1, []).append(_named(row[0], sets))
    for number, parts in members.items():
        for ids, block in blocks:
            rows = np.flatnonzero(np.isin(ids, np.concatenate(parts)))
            if len(rows):
                index = _FACES[block.kind][number] if block.kind in _FACES else number
                yield from side_blocks(block, rows, np.full(len(rows), index), tag)
