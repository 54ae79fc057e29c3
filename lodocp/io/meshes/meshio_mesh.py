"""The mesh formats that meshio reads for us: Medit, MED, Nastran, Netgen, SU2 and others."""

import io
import re
import tempfile
from itertools import count
from pathlib import Path

import meshio
import numpy as np

from lodocp.io.fields.common import check_count
from lodocp.io.fields.messages import decoding, refusal
from lodocp.io.fields.notes import note
from lodocp.io.fields.text import read_text
from lodocp.io.meshes.dolfin_xml import load_dolfin_xml
from lodocp.io.meshes.elements import UNTAGGED, Block, MeshFile, Names
from lodocp.io.meshes.tag_arrays import choose_tags

_MEDIT_SECTIONS = (
    *("MeshVersionFormatted", "Dimension", "Vertices", "Edges", "Triangles", "Quadrilaterals"),
    *("Tetrahedra", "Prisms", "Pyramids", "Hexahedra", "Hexaedra"),
)
_FROM_TEXT = ("avsucd", "obj", "off", "permas", "su2", "tecplot")
_FROM_BYTES = ("mdpa", "ply")


class _Ending(io.BufferedReader):
    """A file that fails when it is read past its end again and again, as meshio would forever."""

    _misses = 0

    def readline(self, size: int | None = -1, /) -> bytes:
        return self._counted(super().readline(size))

    def read1(self, size: int = -1, /) -> bytes:
        return self._counted(super().read1(size))

    def _counted(self, data: bytes) -> bytes:
        self._misses += not data
        if self._misses > 100:
            raise EOFError("it is cut short")
        return data


def read_with_meshio(path: Path, form: str) -> MeshFile:
    """Read a file with the module of meshio that is called `form`."""
    path.stat()
    with decoding(path, form):
        mesh = _load(path, form)
        note(path, "skipped", map(str, [*mesh.point_data, *mesh.point_sets]))
        sizes = [len(cells) for cells in mesh.cells]
        arrays = {
            k: np.concatenate(v) for k, v in mesh.cell_data.items() if len(v) == len(sizes) > 0
        }
        tags = choose_tags(path, {k: a for k, a in arrays.items() if a.dtype.kind in "iuf"})
        joined = np.full(sum(sizes), UNTAGGED) if tags is None else tags
        highest = max((cells.dim for cells in mesh.cells), default=0)
        dimensions = np.repeat([cells.dim for cells in mesh.cells], sizes)
        blocks = []
        for cells, part in zip(mesh.cells, np.split(joined, np.cumsum(sizes)), strict=False):
            # These formats give every element a number, so 0 is none unless it tells cells apart.
            unset = (
                cells.dim < highest or form == "med" or not np.any(joined[dimensions == highest])
            )
            part = np.where(unset & (part == 0), UNTAGGED, part)
            blocks.append(Block(cells.type, cells.dim, np.asarray(cells.data, np.int64), part))
        names = _names(mesh)
        if form == "med":
            blocks, names = _med_groups(blocks, getattr(mesh, "cell_tags", {}))
        for tag, (name, members) in enumerate(mesh.cell_sets.items() if tags is None else (), 1):
            for block, rows in zip(blocks[: len(sizes)], members, strict=False):
                if rows is not None and len(rows):
                    blocks.append(
                        block._replace(nodes=block.nodes[rows], tags=np.full(len(rows), tag))
                    )
                    names[name] = max(names.get(name, (0, tag)), (block.dimension, tag))
        return MeshFile(np.asarray(mesh.points, float), blocks, names)


def _load(path: Path, form: str) -> meshio.Mesh:
    if form == "dolfin":
        return load_dolfin_xml(path)
    read = getattr(meshio, form).read  # meshio.read would end the process on a damaged file.
    if path.suffix.lower() == ".mesh":
        with tempfile.TemporaryDirectory() as folder:
            (plain := Path(folder) / "plain.mesh").write_text(_plain_medit(path))
            return read(plain)
    if form in _FROM_BYTES:
        with _Ending(io.FileIO(path)) as file:
            return read(file)
    if form in _FROM_TEXT:  # meshio needs a true file for these.
        with tempfile.TemporaryDirectory() as folder:
            (plain := Path(folder) / path.name).write_text(read_text(path), "utf-8")
            with io.TextIOWrapper(_Ending(io.FileIO(plain)), "utf-8") as text_file:
                return read(text_file)
    if form == "nastran":  # Gmsh writes the bulk data alone.
        text = read_text(path)
        text = ("" if "BEGIN BULK" in text else "BEGIN BULK\n") + text
        return read(io.StringIO(text))
    if form == "tetgen":
        for part in (path.with_suffix(".node"), path.with_suffix(".ele")):
            if not re.search(r"^[ \t]*\d", read_text(part), re.M):
                raise refusal(part, "is empty; generate the mesh before saving it")
    return read(str(path))


def _plain_medit(path: Path) -> str:
    """Return the sections that meshio knows, each with its count on a line of its own."""
    text = re.sub(r"#.*", "", read_text(path))
    _, *parts = re.split(r"(?<!\S)([A-Za-z]{3}\w*)(?!\S)", text)
    known = {name.lower(): name for name in _MEDIT_SECTIONS}
    if "meshversionformatted" not in map(str.lower, parts[::2]):
        raise refusal(path, "is not a Medit mesh; save it as one, or as Gmsh or VTU")
    lines = ["MeshVersionFormatted 2"]
    for keyword, body in zip(parts[::2], parts[1::2], strict=True):
        if re.fullmatch(r"(Triangles|Quadrilaterals|Tetrahedra|Hexahedra)[PQ]\d", keyword):
            raise refusal(path, f"has curved cells ({keyword}); mesh it with element order 1")
        if known.get(keyword.lower()) in _MEDIT_SECTIONS[1:]:
            size, *rest = body.split(maxsplit=1)
            check_count(path, int(size))
            lines += [known[keyword.lower()], size, *rest]
    return "\n".join([*lines, "End", ""])


def _names(mesh: meshio.Mesh) -> Names:
    """Return the names of tags, from meshio's pairs of tag and dimension."""
    pairs = {name: np.ravel(pair) for name, pair in mesh.field_data.items()}
    return {
        k: (int(p[1]), int(p[0])) for k, p in pairs.items() if p.size == 2 and p.dtype.kind == "i"
    }


def _med_groups(blocks: list[Block], families: dict[int, list[str]]) -> tuple[list[Block], Names]:
    """Return the elements once for each of their groups, and the groups' names.

    A MED file tags each element with a family, and a group is all the families with its name.
    A group's tag is the number of one of its families, preferably a family of that group alone.
    """
    result = []
    names: Names = {}
    spare = count(min([0, *map(int, families)]) - 1, -1)
    for dimension in sorted({block.dimension for block in blocks}):
        own = [block for block in blocks if block.dimension == dimension]
        present = np.unique(np.concatenate([block.tags for block in own])).tolist()
        members: dict[str, list[int]] = {}
        for family in sorted(present, key=lambda tag: (len(families.get(tag, ())), abs(tag))):
            for group in families.get(family, ()):
                members.setdefault(group, []).append(family)
        tags: dict[tuple[int, ...], int] = {}  # Groups of the same families share their tag.
        for group in sorted(members, key=lambda group: len(members[group])):
            key = tuple(members[group])
            if key not in tags:
                free = [family for family in key if family not in tags.values()]
                tags[key] = free[0] if free else next(spare)
            names[group] = (dimension, tags[key])
        for family in (family for family in present if (family,) in tags):
            names["+".join(families[family])] = (dimension, family)
        grouped = [family for key in tags for family in key]
        for block in own:
            result.append(
                block._replace(tags=np.where(np.isin(block.tags, grouped), UNTAGGED, block.tags))
            )
            for key, tag in tags.items():
                nodes = block.nodes[np.isin(block.tags, key)]
                result.append(block._replace(nodes=nodes, tags=np.full(len(nodes), tag)))
    return result, names
