"""Gathering a field on rank 0 as line segments or triangles; in 3D, those of a plane section."""

from dataclasses import dataclass
from itertools import permutations

import dolfinx
import numpy as np

from lodocp.arrays import Mask, Reals
from lodocp.communicators import communicator_of
from lodocp.meshes.geometry import bounding_box
from lodocp.parallel import for_large_messages

Plane = tuple[str, float] | None

# The simplices that make up a cell, by its dimension and its number of vertices.
_SIMPLICES = {
    (2, 4): [[0, 1, 3], [0, 3, 2]],
    (3, 8): [[0, a, a + b, 7] for a, b, _ in permutations((1, 2, 4))],
}
# With 1, 2 or 3 vertices of a sorted tetrahedron below the plane: the edges of each cut.
_CUTS = [
    (1, [0, 0, 0], [1, 2, 3]),
    (2, [0, 0, 1], [2, 3, 3]),
    (2, [0, 1, 1], [2, 3, 2]),
    (3, [0, 1, 2], [3, 3, 3]),
]


@dataclass(frozen=True)
class Section:
    """A field that is linear on each of some simplices.

    Attributes:
        points: `(simplices, corners, 1 or 2)`.
        values: `(simplices, corners)`.
        axes: The names of the coordinates.
        note: Which plane this is, if any.
    """

    points: Reals
    values: Reals
    axes: str
    note: str


def section(mesh: dolfinx.mesh.Mesh, values: Reals, plane: Plane) -> Section | None:
    """Gather `(owned cells, vertices or 1)` values on rank 0, leaving out NaN. Collective."""
    dimension = mesh.topology.dim
    vertices = dolfinx.cpp.mesh.cell_num_vertices(mesh.topology.cell_type)
    points = mesh.geometry.x[mesh.geometry.dofmaps[0][: len(values), :vertices], :dimension]
    corners = np.dstack([points, np.broadcast_to(values, points.shape[:2])])
    corners = corners[~np.isnan(values).any(axis=1)]
    axes = "xyz"[:dimension]
    note = ""
    if dimension == 3:
        axis, height = _checked_plane(mesh, plane)
        heights = corners[..., axis]
        corners = corners[(heights.min(axis=1) <= height) & (height < heights.max(axis=1))]
    simplices = _SIMPLICES.get((dimension, corners.shape[1]), [range(dimension + 1)])
    corners = corners[:, simplices].reshape(-1, dimension + 1, dimension + 1)
    if dimension == 3:
        corners = np.delete(_cut(corners, axis, height), axis, axis=2)
        axes = axes.replace("xyz"[axis], "")
        note = f" at {'xyz'[axis]} = {height:.{max(3, len(f'{abs(height):.0f}'))}g}"
    parts = for_large_messages(communicator_of(mesh)).gather(corners)
    if parts is None:
        return None
    corners = np.concatenate(parts)
    return Section(corners[..., :-1], corners[..., -1], axes, note)


def section_of(
    function: dolfinx.fem.Function, plane: Plane, active: Mask | None = None
) -> Section | None:
    """Gather a scalar Function on rank 0, without any inactive cells. Collective."""
    space = function.function_space
    cells = space.mesh.topology.index_map(space.mesh.topology.dim).size_local
    element = space.ufl_element()
    if function.ufl_shape or element.is_quadrature or element.embedded_subdegree > 1:
        raise ValueError(f"{function.name} is not a scalar of degree 0 or 1. Interpolate it first.")
    values = function.x.array[space.dofmap.list[:cells]]
    return section(
        space.mesh, values if active is None else np.where(active[:, None], values, np.nan), plane
    )


def _checked_plane(mesh: dolfinx.mesh.Mesh, plane: Plane) -> tuple[int, float]:
    if plane is not None and not (len(plane) == 2 and plane[0] in ("x", "y", "z")):
        raise ValueError(
            f"plane must be an axis and a coordinate, as in ('z', 0.5), not {plane!r}."
        )
    axis = 2 if plane is None else "xyz".index(plane[0])
    low, high = bounding_box(mesh)[axis]
    height = (low + high) / 2 if plane is None else plane[1]
    if not low <= height <= high:
        raise ValueError(f"plane {plane!r} misses the mesh. Choose one from {low:g} to {high:g}.")
    return axis, min(height, high - 1e-9 * (high - low))


def _cut(tetrahedra: Reals, axis: int, height: float) -> Reals:
    """Return the triangles in which a plane meets `(count, 4, coordinates and value)` corners."""
    order = np.argsort(tetrahedra[..., axis], axis=1)
    tetrahedra = np.take_along_axis(tetrahedra, order[..., None], axis=1)
    below = (tetrahedra[..., axis] <= height).sum(axis=1)
    triangles = []
    for count, starts, ends in _CUTS:
        low, high = (tetrahedra[below == count][:, side] for side in (starts, ends))
        share = (height - low[..., [axis]]) / (high - low)[..., [axis]]
        triangles.append(low + share * (high - low))
    return np.concatenate(triangles)
