"""Facet tags that come in a file of their own."""

from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

from lodocp.arrays import Indices, Reals
from lodocp.io.fields.messages import refusal
from lodocp.io.meshes.elements import KINDS, UNTAGGED, MeshFile, cell_kind


def with_facets(mesh_path: Path, mesh: MeshFile, path: Path, facets: MeshFile) -> MeshFile:
    """Return a mesh with another file's tagged facets for its own, matched by their coordinates."""
    key = cell_kind(mesh_path, mesh.blocks)
    kind = KINDS[key].facet
    dimension = KINDS[key].dimension - 1
    tagged = [
        block._replace(
            nodes=block.nodes[block.tags != UNTAGGED], tags=block.tags[block.tags != UNTAGGED]
        )
        for block in facets.blocks
        if block.kind == kind and (block.tags != UNTAGGED).any()
    ]
    if not tagged:
        raise refusal(path, f"holds no tagged facets ({kind}); pass as facets the file that does")
    cells = np.concatenate([block.nodes for block in mesh.blocks if block.kind == key])
    count = len(facets.points) or len(mesh.points)
    if any(block.nodes.min() < 0 or block.nodes.max() >= count for block in tagged):
        raise refusal(path, "a facet refers to a node that is not there; save the facets again")
    if len(facets.points):  # Without points of its own, a file means those of the mesh.
        match = _matching(_in_space(mesh.points), np.unique(cells), _in_space(facets.points))
        tagged = [block._replace(nodes=match[block.nodes]) for block in tagged]
    nodes = np.concatenate([block.nodes for block in tagged])
    if stray := _count_strays(key, cells, nodes):
        cause = f"{stray} of its facets are not in {mesh_path.name}; save both from the same mesh"
        raise refusal(path, cause)
    names = {k: v for k, v in mesh.names.items() if v[0] != dimension}
    names = {k: v for k, v in (mesh.names | facets.names).items() if v[0] == dimension} | names
    return MeshFile(mesh.points, [b for b in mesh.blocks if b.kind != kind] + tagged, names)


def _in_space(points: Reals) -> Reals:
    return np.pad(points, [(0, 0), (0, 3 - points.shape[1])])


def _matching(points: Reals, used: Indices, others: Reals) -> Indices:
    """Return the used node at each of the other points, or -1."""
    if points.shape == others.shape and np.array_equal(points, others):
        return np.arange(len(points))  # This keeps apart the two sides of a slit.
    reach = 1e-6 * np.ptp(points[used], axis=0).max()
    _, nearest = KDTree(points[used]).query(others, distance_upper_bound=reach)
    return np.append(used, [-1])[nearest]


def _count_strays(kind: str, cells: Indices, facets: Indices) -> int:
    """Return how many facets belong to no cell."""
    faces = np.sort(cells[:, KINDS[kind].sides].reshape(-1, facets.shape[1]))
    _, identity = np.unique(np.vstack([faces, np.sort(facets)]), axis=0, return_inverse=True)
    return int(np.isin(identity[len(faces) :], identity[: len(faces)], invert=True).sum())
