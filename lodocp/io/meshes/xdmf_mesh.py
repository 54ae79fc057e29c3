"""XDMF meshes: DOLFINx's, with a further grid for each set of tags, and meshio's single grid.

Neither library's reader serves. meshio refuses a file with more than one grid, so any that DOLFINx
wrote with tags. DOLFINx's must be told the names of the grids, and takes no mixed topology,
which is what meshio writes for a Gmsh mesh with tagged facets.
"""

from pathlib import Path
from xml.etree import ElementTree

import h5py
import numpy as np

from lodocp.arrays import Indices
from lodocp.io.fields.common import Stored
from lodocp.io.fields.hdf5_file import read_dataset
from lodocp.io.fields.messages import decoding, listing, refusal, remark
from lodocp.io.meshes.elements import UNTAGGED, Block, MeshFile
from lodocp.io.meshes.tag_arrays import are_whole

# By XDMF's name: its code in a mixed topology, meshio's name, dimension, vertices.
_TOPOLOGIES = {
    "polyvertex": (1, "vertex", 0, 1),
    "polyline": (2, "line", 1, 2),
    "triangle": (4, "triangle", 2, 3),
    "quadrilateral": (5, "quad", 2, 4),
    "tetrahedron": (6, "tetra", 3, 4),
    "pyramid": (7, "pyramid", 3, 5),
    "wedge": (8, "wedge", 3, 6),
    "hexahedron": (9, "hexahedron", 3, 8),
}
_UNSUPPORTED = "has curved or unsupported cells ({}); mesh it with element order 1"


def read_xdmf(path: Path) -> MeshFile:
    """Read the elements, repeated where a grid tags them. A file of tags alone has no points."""
    content = path.read_bytes()
    with decoding(path, "XDMF"):
        grids = ElementTree.fromstring(content).findall("Domain/Grid[Topology]")
        meshes = [grid for grid in grids if grid.find("Geometry") is not None]
        if len(meshes) > 1:
            raise refusal(path, f"holds {len(meshes)} meshes; save one to a file of its own")
        points = _points(path, meshes[0].findall("Geometry")[0]) if meshes else np.empty((0, 3))
        blocks = []
        sets: dict[int, dict[str, list[Block]]] = {}  # the sets of tags in each dimension
        for grid in grids:
            parts = _elements(path, grid.findall("Topology")[0])
            if grid in meshes:
                blocks += [block for block, _ in parts]
            for name, tags in _tags(path, grid).items():
                for block, rows in parts:
                    found = sets.setdefault(block.dimension, {}).setdefault(name, [])
                    found.append(Block(block.kind, block.dimension, block.nodes, tags[rows]))
    for found_sets in sets.values():
        if len(found_sets) == 1:
            blocks += found_sets.popitem()[1]
        else:
            cause = f"has rival sets of tags, {listing(found_sets)}, so none is read; keep one"
            remark(path, cause)
    return MeshFile(points, blocks, {})


def _points(path: Path, geometry: ElementTree.Element) -> Stored:
    layout = geometry.get("GeometryType", geometry.get("Type", "XYZ")).upper()
    if layout not in ("X", "XY", "XYZ"):
        raise refusal(path, f"has the geometry type {layout}; save an unstructured mesh")
    return _data(path, geometry).astype(float).reshape(-1, len(layout))


def _data(path: Path, parent: ElementTree.Element) -> Stored:
    """Return the flat content of an element's DataItem."""
    item = parent.findall("DataItem")[0]
    text = (item.text or "").strip()
    form = item.get("Format", "XML")
    if form == "XML":
        whole = "Float" not in (item.get("DataType"), item.get("NumberType"))
        whole = whole and not any(mark in text for mark in ".eE")
        return np.array(text.split(), dtype=np.int64 if whole else float)
    if form != "HDF":
        raise refusal(path, f"keeps its data as {form}; save it with HDF5 or XML data")
    name, _, dataset = text.rpartition(":")
    if not (path.parent / name).is_file():
        raise refusal(path, f"its data file {path.parent / name} is missing; put it there")
    with h5py.File(path.parent / name, "r") as file:
        return read_dataset(path, file[dataset]).ravel()


def _elements(path: Path, topology: ElementTree.Element) -> list[tuple[Block, Indices]]:
    """Return the untagged elements of each kind, with their positions in the topology."""
    name = topology.get("TopologyType", topology.get("Type", "")).lower()
    data = _data(path, topology).astype(np.int64)
    if name == "mixed":
        starts = _walk_mixed(path, data.tolist())
    elif name in _TOPOLOGIES:
        vertices = _TOPOLOGIES[name][3]
        if int(topology.get("NodesPerElement", vertices)) != vertices:
            raise refusal(path, _UNSUPPORTED.format(name))
        starts = {name: list(enumerate(range(0, len(data), vertices)))}
    else:
        raise refusal(path, _UNSUPPORTED.format(name))
    parts = []
    for key, pairs in starts.items():
        _, kind, dimension, vertices = _TOPOLOGIES[key]
        rows, offsets = np.array(pairs, dtype=int).reshape(-1, 2).T
        nodes = data[offsets[:, None] + np.arange(vertices)]
        parts.append((Block(kind, dimension, nodes, np.full(len(rows), UNTAGGED)), rows))
    return parts


def _walk_mixed(path: Path, data: list[int]) -> dict[str, list[tuple[int, int]]]:
    """Return, by kind, each element's position and the offset of its nodes."""
    names = {entry[0]: name for name, entry in _TOPOLOGIES.items()}
    starts: dict[str, list[tuple[int, int]]] = {}
    offset = row = 0
    while offset < len(data):
        code = data[offset]
        counted = code in (1, 2)  # points and lines state their number of nodes
        if code not in names or (counted and data[offset + 1] != code):
            raise refusal(path, _UNSUPPORTED.format(f"XDMF type {code}"))
        offset += 1 + counted
        starts.setdefault(names[code], []).append((row, offset))
        offset = offset + _TOPOLOGIES[names[code]][3]
        row = row + 1
    return starts


def _tags(path: Path, grid: ElementTree.Element) -> dict[str, Stored]:
    """Return a grid's whole cell attributes: Gmsh's physical tags, or else integers, or floats."""
    found = {}
    for attribute in grid.findall("Attribute[@Center='Cell']"):
        name = attribute.get("Name", "")
        values = _data(path, attribute)
        if name == "gmsh:physical":
            return {name: np.where(values == 0, UNTAGGED, values.astype(np.int64))}
        scalar = attribute.get("AttributeType", "Scalar") == "Scalar"
        if scalar and are_whole(values) and name != "gmsh:geometrical":
            found[name] = values
    integers = {name: values for name, values in found.items() if values.dtype.kind in "iu"}
    return integers or {name: values.astype(np.int64) for name, values in found.items()}
