"""The XML meshes of legacy DOLFIN, with the files of tags that dolfin-convert writes beside them.

meshio reads both, but it takes every file `NAME_*.xml` for data on the cells. So it is shown a
folder with only those that are.
"""

import gzip
import re
import tempfile
from pathlib import Path

import meshio

from lodocp.io.fields.messages import refusal, remark
from lodocp.io.fields.text import MAX_TEXT_BYTES

_FUNCTION = re.compile(rb'<mesh_function\b[^>]*\bdim="(\d)"[^>]*\bsize="(\d+)"')
_MARKED = re.compile(rb'\bvalue="(?!0")')
_DOMAINS = re.compile(rb"<(domains|data)\b(?:[^>]*/>|.*?</\1>)", re.S)
_REMEDY = "convert the mesh with its tags to Gmsh or XDMF, or mark its walls by their coordinates"


def load_dolfin_xml(path: Path) -> meshio.Mesh:
    """Return the mesh, with the functions on its cells that lie beside it. Others are reported."""
    content = _unpacked(path)
    stem = path.name[: path.name.lower().rindex(".xml")]
    if any(_MARKED.search(part[0]) for part in _DOMAINS.finditer(content)):
        remark(path, f"the tags inside it are not read; {_REMEDY}")
    content = _DOMAINS.sub(b"", content)
    if (cells := re.search(rb'<cells\s+size="(\d+)"', content)) is None:
        raise refusal(path, "is not a DOLFIN mesh; pass the file that has the vertices and cells")
    dimension = b"3" if b'celltype="tetrahedron"' in content[:4096] else b"2"
    with tempfile.TemporaryDirectory() as folder:
        (plain := Path(folder) / "mesh.xml").write_bytes(content)
        for other in sorted(path.parent.iterdir()):
            name = re.fullmatch(rf"{re.escape(stem)}_([^.]+)\.xml(\.gz)?", other.name)
            if name is None or b"<mesh_function" not in (theirs := _unpacked(other))[:4096]:
                continue
            function = _FUNCTION.search(theirs)
            if function and function.groups() == (dimension, cells[1]):
                theirs = theirs.replace(b'type="double"', b'type="float"', 1)
                theirs = theirs.replace(b'type="size_t"', b'type="uint"', 1)
                plain.with_name(f"mesh_{name[1]}.xml").write_bytes(theirs)
            elif _MARKED.search(theirs):
                cause = "is not read, since it does not simply number the cells of"
                remark(other, f"{cause} {path.name}; {_REMEDY}")
        return meshio.dolfin.read(plain)


def _unpacked(path: Path) -> bytes:
    with gzip.open(path) if path.suffix.lower() == ".gz" else path.open("rb") as file:
        content = file.read(MAX_TEXT_BYTES + 1)
    if len(content) > MAX_TEXT_BYTES:
        raise refusal(path, f"is larger than {MAX_TEXT_BYTES >> 20} MiB; convert it to XDMF")
    return content
