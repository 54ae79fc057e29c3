"""From the elements that a mesh file lists to a clean mesh in DOLFINx's vertex order."""

from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from lodocp.arrays import Indices, Reals
from lodocp.io.fields.messages import listing, refusal, remark
from lodocp.meshes.hierarchy import Names
from lodocp.meshes.tags import UNTAGGED


class _Kind(NamedTuple):
    cell_type: str
    dimension: int
    facet: str
    order: list[int]  # Gmsh and XDMF go round a face, DOLFINx counts like a tensor product
    sides: list[list[int]]  # the vertices of each facet, in the order that goes round


_HEXAHEDRON = [[0, 1, 5, 4], [1, 2, 6, 5], [2, 3, 7, 6], [0, 4, 7, 3], [0, 3, 2, 1], [4, 5, 6, 7]]
# The sides are numbered as in Exodus.
KINDS = {
    "line": _Kind("interval", 1, "vertex", [0, 1], [[0], [1]]),
    "triangle": _Kind("triangle", 2, "line", [0, 1, 2], [[0, 1], [1, 2], [2, 0]]),
    "quad": _Kind("quadrilateral", 2, "line", [0, 1, 3, 2], [[0, 1], [1, 2], [2, 3], [3, 0]]),
    "tetra": _Kind(
        "tetrahedron", 3, "triangle", [0, 1, 2, 3], [[0, 1, 3], [1, 2, 3], [0, 3, 2], [0, 2, 1]]
    ),
    "hexahedron": _Kind("hexahedron", 3, "quad", [0, 1, 3, 2, 4, 5, 7, 6], _HEXAHEDRON),
}
# By dimension and number of nodes.
_LINEAR = {
    **{(0, 1): "vertex", (3, 5): "pyramid", (3, 6): "wedge"},
    **{(kind.dimension, len(kind.order)): key for key, kind in KINDS.items()},
}


class Block(NamedTuple):
    """Elements of one kind, by meshio's name: nodes `(count, vertices)` and tags `(count,)`."""

    kind: str
    dimension: int
    nodes: Indices
    tags: Indices


class MeshFile(NamedTuple):
    """What a file lists: points `(nodes, 1 to 3)`, elements once for each group, and names."""

    points: Reals
    blocks: list[Block]
    names: Names


@dataclass(frozen=True)
class MeshArrays:
    """A mesh without unused nodes or repeated elements.

    Attributes:
        cell_type: DOLFINx's name of the cells.
        points: `(nodes, dimension)`.
        cells: `(cells, vertices)`, in the order of the file.
        cell_tags: `(cells,)`, `UNTAGGED` where there is none.
        facets: `(tagged facets, vertices)`.
        facet_tags: `(tagged facets,)`.
    """

    cell_type: str
    points: Reals
    cells: Indices
    cell_tags: Indices
    facets: Indices
    facet_tags: Indices


def kind_of(dimension: int, count: int) -> str:
    """Return the name of an element with so many nodes; that of a curved one ends in a digit."""
    return _LINEAR.get((dimension, count), f"nodes in a cell: {count}")


def positions(path: Path, numbers: Indices, wanted: Indices) -> Indices:
    """Return where each of the wanted nodes stands among the numbers that a file gives them."""
    order = np.argsort(numbers)
    if (np.diff(numbers[order]) == 0).any():
        raise refusal(path, "is damaged: two nodes have the same number; save the mesh again")
    if not np.isin(wanted, numbers).all():
        raise refusal(path, "is damaged: an element's node is not there; save the mesh again")
    return order[np.searchsorted(numbers[order], wanted)]


def side_blocks(block: Block, rows: Indices, sides: Indices, tag: int) -> list[Block]:
    """Return one side of each of some elements as tagged facets, if there are any."""
    if block.kind not in KINDS or len(rows) == 0:
        return []
    kind = KINDS[block.kind]
    nodes = block.nodes[rows[:, None], np.array(kind.sides)[sides]]
    return [Block(kind.facet, block.dimension - 1, nodes, np.full(len(rows), tag))]


def mesh_arrays(path: Path, points: Reals, blocks: list[Block], names: Names) -> MeshArrays:
    """Return the mesh formed by the elements of the highest dimension."""
    blocks = [block for block in blocks if len(block.nodes)]
    if any(b.nodes.min() < 0 or b.nodes.max() >= len(points) for b in blocks):
        raise refusal(path, "an element refers to a node that is not there; save the mesh again")
    key = cell_kind(path, blocks)
    kind = KINDS[key]
    cells, cell_tags = _merged(
        path, [block for block in blocks if block.kind == key], names, "cells"
    )
    used = np.unique(cells)
    renumbered = np.full(len(points), -1)
    renumbered[used] = np.arange(len(used))
    points = _flattened(path, points[used], kind.dimension)
    cells = renumbered[cells[:, kind.order]]
    _check_cells(path, points, cells)
    facets, facet_tags = _merged(path, [b for b in blocks if b.kind == kind.facet], names, "facets")
    facets = renumbered[facets]
    kept = (facets >= 0).all(axis=1) & (facet_tags != UNTAGGED)
    return MeshArrays(kind.cell_type, points, cells, cell_tags, facets[kept], facet_tags[kept])


def cell_kind(path: Path, blocks: list[Block]) -> str:
    """Return the one kind of the elements of the highest dimension."""
    blocks = [block for block in blocks if len(block.nodes)]
    dimension = max((block.dimension for block in blocks), default=0)
    if dimension == 0:
        raise refusal(path, "holds no cells; generate the mesh before saving it")
    kinds = sorted({block.kind for block in blocks if block.dimension == dimension})
    if any(kind[-1].isdigit() for kind in kinds):
        raise refusal(path, f"has curved cells ({', '.join(kinds)}); mesh it with element order 1")
    if len(kinds) > 1 or kinds[0] not in KINDS:
        cause = f"has {'mixed ' * (len(kinds) > 1)}cells of type {', '.join(kinds)}; mesh it with"
        raise refusal(path, f"{cause} only triangles, quadrilaterals, tetrahedra or hexahedra")
    return kinds[0]


def _merged(path: Path, blocks: list[Block], names: Names, what: str) -> tuple[Indices, Indices]:
    """Return each element once, with the tag of its smallest group; say which groups lose some."""
    if not blocks:
        return np.empty((0, 1), np.int64), np.empty(0, np.int32)
    nodes = np.concatenate([block.nodes for block in blocks]).astype(np.int64)
    tags = np.concatenate([block.tags for block in blocks]).astype(np.int32)
    _, first, element = np.unique(np.sort(nodes), axis=0, return_index=True, return_inverse=True)
    _, group, sizes = np.unique(tags, return_inverse=True, return_counts=True)
    order = np.lexsort((tags, sizes[group], tags == UNTAGGED, element))
    chosen = tags[order[np.searchsorted(element[order], np.arange(len(first)))]]
    if (loses := (tags != chosen[element]) & (tags != UNTAGGED)).any():
        own = [(tag, name) for name, (at, tag) in names.items() if at == blocks[0].dimension]
        called = dict(reversed(own))  # A tag's first name counts.
        pairs = np.unique([tags[loses], chosen[element][loses]], axis=1).T.tolist()
        losses = listing([f"{called.get(a, a)} to {called.get(b, b)}" for a, b in pairs], 6)
        cause = (
            f"{len(np.unique(element[loses]))} {what} are in several groups; each gets the tag of"
        )
        remark(
            path,
            f"{cause} its smallest group. To select all of a group, name those too that it loses "
            f"{what} to: {losses}",
        )
    as_in_file = np.argsort(first)
    return nodes[first[as_in_file]], chosen[as_in_file]


def _flattened(path: Path, points: Reals, dimension: int) -> Reals:
    """Drop the coordinates that are constant, which must leave one for each dimension."""
    if not np.isfinite(points).all():
        raise refusal(path, "a node has a coordinate that is not finite; save the mesh again")
    spans = np.ptp(points, axis=0)
    varying = spans > 1e-9 * spans.max()
    if varying.sum() > dimension:
        found = (
            "a surface outside any coordinate plane" if dimension == 2 else "a bent or tilted line"
        )
        remedy = "flatten it or, if it is a boundary, put the domain in a physical group too"
        raise refusal(path, f"its cells form {found}; {remedy}")
    if varying.sum() < dimension:
        raise refusal(path, "its cells have no volume; generate the mesh again")
    return np.ascontiguousarray(points[:, varying], dtype=np.float64)


def _check_cells(path: Path, points: Reals, cells: Indices) -> None:
    """Refuse flat or tangled cells, by the Jacobian at the vertices, and report unjoined parts."""
    dimension = points.shape[1]
    vertices = cells.shape[1]
    x = points[cells]  # (cells, vertices, dimension)
    if vertices == dimension + 1:
        edges = (x[:, 1:] - x[:, :1])[:, None]
    else:
        corners = np.arange(vertices)[:, None]
        bits = 1 << np.arange(dimension)
        edges = x[:, corners | bits] - x[:, corners & ~bits]  # (cells, vertices, axes, dimension)
    jacobians = np.linalg.det(edges)
    tolerance = 1e-12 * np.ptp(x, axis=1).prod(axis=1)
    lowest = jacobians.min(axis=1)
    highest = jacobians.max(axis=1)
    bad = (lowest < -tolerance) & (highest > tolerance) | (
        np.maximum(highest, -lowest) <= tolerance
    )
    bad |= (np.diff(np.sort(cells)) == 0).any(axis=1)
    if bad.any():
        place = ", ".join(f"{c:.6g}" for c in x[bad.argmax()].mean(axis=0))
        cause = f"{bad.sum()} cells are flat or tangled, the first at ({place})"
        raise refusal(path, f"{cause}; generate the mesh again")
    repeated = len(points) - len(np.unique(points, axis=0))
    if repeated:
        cause = f"{repeated} nodes coincide with others, so the mesh has a boundary there"
        remark(path, f"{cause}; merge them unless it is a slit")
