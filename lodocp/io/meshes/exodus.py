"""Exodus II meshes. meshio drops the blocks' identifiers and the side sets, which are the tags."""

import math
from pathlib import Path

import netCDF4
import numpy as np

from lodocp.io.fields.common import Stored, check_count
from lodocp.io.fields.messages import refusal
from lodocp.io.fields.netcdf import is_exodus, opened
from lodocp.io.fields.notes import note
from lodocp.io.fields.text import decoded
from lodocp.io.meshes.elements import Block, MeshFile, Names, kind_of, side_blocks

# By the first letters of an element's type: its dimension.
_DIMENSIONS = {
    **dict.fromkeys(("SPH", "CIR"), 0),
    **dict.fromkeys(("BAR", "BEA", "TRU", "EDG", "LIN"), 1),
    **dict.fromkeys(("TRI", "QUA", "SHE"), 2),
}


def read_exodus(path: Path) -> MeshFile:
    """Read the blocks as cell tags and the side sets as facet tags, each with its name."""
    with opened(path, "Exodus") as file:
        if not is_exodus(file):
            raise refusal(path, "is NetCDF but no Exodus mesh; for a field use read_field")
        file.set_auto_chartostring(False)

        def array(key: str) -> Stored:
            check_count(path, math.prod(file[key].shape))
            return np.asarray(file[key][...])

        if "coord" in file.variables:
            points = array("coord").T
        else:
            keys = [f"coord{axis}" for axis in "xyz"]
            points = np.column_stack([array(key) for key in keys if key in file.variables])
        node_sets = _groups(file, "ns", "node_ns")
        note(path, "skipped", (f"node set {name or tag}" for _, tag, name in node_sets))
        note(path, "skipped", ("results" for key in file.variables if key.startswith("vals_")))
        blocks = []
        shells = []
        names: Names = {}
        for number, tag, name in _groups(file, "eb", "connect"):
            nodes = array(f"connect{number}").astype(np.int64) - 1
            element = str(file[f"connect{number}"].elem_type).upper()
            dimension = _DIMENSIONS.get(element[:3], 3)
            kind = kind_of(dimension, nodes.shape[1])
            blocks.append(Block(kind, dimension, nodes, np.full(len(nodes), tag)))
            shells.append("SHELL" in element or (element[:3], points.shape[1]) == ("TRI", 3))
            names |= {name: (dimension, tag)} if name else {}
        sides = []
        for number, tag, name in _groups(file, "ss", "elem_ss"):
            elements = array(f"elem_ss{number}") - 1
            side = array(f"side_ss{number}") - 1
            first = 0
            for block, shell in zip(blocks, shells, strict=True):
                # A shell's first two sides are its faces. Not all writers count them in triangles.
                offset = 2 * (shell and (block.kind == "quad" or _counts_faces(file)))
                inside = (
                    (first <= elements) & (elements < first + len(block.nodes)) & (side >= offset)
                )
                found = side_blocks(block, elements[inside] - first, side[inside] - offset, tag)
                sides += found
                names = ({name: (block.dimension - 1, tag)} if name and found else {}) | names
                first += len(block.nodes)
    return MeshFile(points.astype(float), blocks + sides, names)


def _counts_faces(file: netCDF4.Dataset) -> bool:
    """Return whether triangles in space have five sides, as they do by the specification."""
    sets = [v[...] for key, v in file.variables.items() if key.startswith("side_ss")]
    return all(np.min(sides, initial=3) >= 3 for sides in sets) or any(
        np.max(sides, initial=0) > 3 for sides in sets
    )


def _groups(file: netCDF4.Dataset, prefix: str, content: str) -> list[tuple[int, int, str]]:
    """Return the position from 1, identifier and name of each block or set that is not empty."""
    variables = file.variables
    tags = variables[f"{prefix}_prop1"][...].tolist() if f"{prefix}_prop1" in variables else []
    rows = variables[f"{prefix}_names"][...] if f"{prefix}_names" in variables else []
    names = [decoded(row.tobytes().partition(b"\0")[0]).strip() for row in rows]
    numbers = sorted(int(key[len(content) :]) for key in variables if key.startswith(content))
    return [(n, tags[n - 1] if tags else n, names[n - 1] if names else "") for n in numbers]
