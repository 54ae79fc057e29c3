"""Meshes in VTK's unstructured grids, legacy or `.vtu`."""

from pathlib import Path

import numpy as np

from lodocp.io.fields.messages import decoding, refusal
from lodocp.io.fields.notes import note
from lodocp.io.fields.vtk import box_grid, read_dataset
from lodocp.io.meshes.elements import UNTAGGED, Block, MeshFile
from lodocp.io.meshes.tag_arrays import choose_tags


def read_vtk_mesh(path: Path) -> MeshFile:
    """Read the cells, with an integer array on them as their tags."""
    path.stat()
    with decoding(path, "VTK"):
        data = read_dataset(path)
        if data.sizes:
            raise refusal(path, "is a structured grid, not a mesh; use read_field, or save a .vtu")
        note(path, "skipped", data.point_data)
        tags = choose_tags(path, {key: load() for key, load in data.cell_data.items()})
        tags = np.full(len(data.types), UNTAGGED) if tags is None else tags
        blocks = [Block(kind, dim, nodes, tags[rows]) for kind, dim, rows, nodes in data.blocks()]
    return MeshFile(data.points.astype(float), blocks, {})


def holds_mesh(path: Path) -> bool:
    """Return whether a VTK file is unstructured, and other than real data on an even grid."""
    with decoding(path, "VTK"):
        data = read_dataset(path)
        if data.sizes:
            return False
        arrays = (load() for load in (data.cell_data | data.point_data).values())
        return box_grid(data) is None or not any(a.dtype.kind == "f" for a in arrays)
