"""Carrying Functions between meshes that are not nested."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import dolfinx
import numpy as np
import ufl
from ufl.algorithms.analysis import has_type

from lodocp.arrays import Reals
from lodocp.communicators import communicator_of
from lodocp.data import expressions
from lodocp.errors import warn_inaccurate
from lodocp.linalg.blocks import exchange
from lodocp.meshes.field_mesh import FieldMesh
from lodocp.meshes.geometry import format_point
from lodocp.meshes.hierarchy import Hierarchy
from lodocp.parallel import collective, maximum_norm

# A point this far from a mesh, relative to the mesh's size, still counts as on it.
_SLACK = 1e-7
# The size at which a mesh is searched. DOLFINx's own tolerance, 5e-8, is then far below the slack.
_SIZE = 1e4
# A midpoint may lie on a facet of the other mesh. It is moved off that by this part of its cell,
# along no diagonal, so that the side which it takes does not depend on the ranks.
_NUDGE = 1e-5 * np.array([[1], [2**-0.5], [3**-1.5]])
# The share of the fine cells inside which a field of another mesh may change without a warning.
_MISSED = 0.25
# A node on the boundary of a field's mesh is moved into its cell by this part of the way.
_INWARDS = 1e-3
# Two meshes whose volumes differ by more than this share are not of one domain.
_OTHER_VOLUME = 0.1


class PointsInMesh:
    """Some points of this rank, each found in a cell of a mesh.

    All is collective on that mesh's ranks, to which DOLFINx hands the points as it does when it
    interpolates between meshes.

    Args:
        mesh: The mesh.
        points: `(n, 3)`.
        reach: How far from the mesh a point may lie. The nearest cell's functions are continued.
    """

    def __init__(self, mesh: dolfinx.mesh.Mesh, points: Reals, reach: float = 0.0) -> None:
        self._comm = communicator_of(mesh)
        with _enlarged(mesh) as (factor, slack):
            slack += factor * reach
            wanted = np.array(factor * points, mesh.geometry.x.dtype, order="C")
            found = dolfinx.geometry.determine_point_ownership(mesh, wanted, slack)
            received = np.reshape(found.dest_points, (-1, 3))
            self._cells = cells = np.array(found.dest_cells)
            self._is_off = np.zeros(len(cells), dtype=bool)
            # DOLFINx takes the nearest cell for a point that is only in that cell's box.
            if len(cells):
                squares = dolfinx.geometry.squared_distance(
                    mesh, mesh.topology.dim, cells, received
                )
                self._is_off = squares > slack**2
        self._points = received / factor
        self._askers = np.array(found.dest_owner)
        self._owners = np.array(found.src_owner)

    def values(self, functions: list[dolfinx.fem.Function]) -> Reals:
        """Return `(functions, n, components)`, the values at the points; NaN off the mesh."""
        cells = self._cells
        values = np.empty((len(functions), len(cells), int(np.prod(functions[0].ufl_shape))))
        for function, own in zip(functions, values, strict=True):
            function.x.scatter_forward()
            own[:] = function.eval(self._points, cells).reshape(own.shape) if len(cells) else 0
        values[:, self._is_off] = np.nan
        result = np.full((len(functions), len(self._owners), values.shape[2]), np.nan)
        asked = [values[:, self._askers == rank] for rank in range(self._comm.size)]
        for rank, answer in enumerate(exchange(self._comm, asked)):
            result[:, self._owners == rank] = answer
        return result


def values_at(functions: list[dolfinx.fem.Function], points: Reals) -> Reals:
    """Return `(functions, n, components)` at this rank's `(n, 3)` points; NaN off the mesh."""
    return PointsInMesh(functions[0].function_space.mesh, points).values(functions)


def interpolation_between(
    name: str, source: Hierarchy, target: Hierarchy
) -> Callable[[Reals], Reals]:
    """Return the map from `(local dofs, columns)` values on one mesh to those on another.

    Two meshes of a curved domain differ along its boundary, so a node may lie outside the source
    by half a cell. Making the map and calling it are collective.

    Args:
        name: What to call the other solution, for the message.
        source: The first mesh.
        target: The second mesh.

    Raises:
        ValueError: If the meshes are of different domains.
    """
    comm = target.comm
    if source.dimension != target.dimension or source.comm is not comm:
        raise ValueError(f"{name} has another dimension or other ranks. Solve both alike.")
    points = target.points.T.copy()
    if isinstance(target.given, FieldMesh):  # Two nodes may have one place, so each names its cell.
        inwards = np.zeros_like(points)
        inwards[target.cell_dofs] = target.midpoints().T[:, None] - points[target.cell_dofs]
        points += _INWARDS * inwards * target.outer_nodes[:, None]
    inside = PointsInMesh(source.fine_mesh, points)
    zero = [source.function("zero")]
    outer = np.flatnonzero(np.isnan(inside.values(zero)[0, :, 0]))
    sizes = np.ptp(source.points[:, source.cell_dofs], axis=2)
    near = PointsInMesh(source.fine_mesh, points[outer], maximum_norm(comm, sizes) / 2)
    is_lost = np.isnan(near.values(zero)[0, :, 0])
    volumes = [comm.allreduce(each.cell_volumes.sum()) for each in (source, target)]
    with collective(comm):
        if is_lost.any() or not math.isclose(*volumes, rel_tol=_OTHER_VOLUME):
            raise ValueError(
                f"{name} is on a mesh of another domain. Solve both on meshes of one domain, in "
                "the same units."
            )

    def interpolated(values: Reals) -> Reals:
        functions = [source.function("values", column) for column in values.T]
        result = inside.values(functions)[..., 0].T.copy()
        result[outer] = near.values(functions)[..., 0].T
        return target.halo.spread(result)

    return interpolated


@contextmanager
def _enlarged(mesh: dolfinx.mesh.Mesh) -> Iterator[tuple[float, float]]:
    """Scale a mesh to a fixed size for the block; yield the factor and the slack there. Collective.

    DOLFINx takes a point within a fixed distance of a cell to be inside it, whatever the units. The
    factor is a power of 2, so that the coordinates come back exactly.
    """
    comm = communicator_of(mesh)
    x = mesh.geometry.x
    ends = np.max(comm.allgather([(s * x).max(axis=0, initial=-np.inf) for s in (1, -1)]), axis=0)
    size = float(ends.sum(axis=0).max())
    reach = float(abs(ends).max())
    factor = 2.0 ** round(math.log2(_SIZE / size))
    x *= factor
    try:
        yield factor, factor * (_SLACK * size + 4 * float(np.finfo(x.dtype).eps) * reach)
    finally:
        x /= factor


def is_foreign(field: object, hierarchy: Hierarchy) -> bool:
    """Return whether a field is UFL with Functions of other meshes."""
    return bool(_foreign(field, hierarchy))


def _foreign(field: object, hierarchy: Hierarchy) -> list[dolfinx.fem.Function]:
    if not isinstance(field, ufl.core.expr.Expr):
        return []
    functions = ufl.algorithms.extract_coefficients(field)
    return [f for f in functions if f.function_space.mesh is not hierarchy.fine_mesh]


def on_fine_mesh[T](name: str, field: T, hierarchy: Hierarchy, by_cell: bool = False) -> T:
    """Return a field in which the Functions of other meshes are interpolated. Collective.

    Discontinuous ones are taken at the midpoints of the fine cells, and with `by_cell` all are.
    The others are taken at the nodes.
    """
    foreign = _foreign(field, hierarchy)
    if not foreign or has_type(field, ufl.classes.Grad):
        return field
    return ufl.replace(field, {f: _moved(name, f, hierarchy, by_cell) for f in foreign})


def _moved(
    name: str, function: dolfinx.fem.Function, hierarchy: Hierarchy, by_cell: bool
) -> dolfinx.fem.Function:
    hierarchy.require_unmoved()
    mesh = function.function_space.mesh
    element = function.ufl_element()
    with collective(hierarchy.comm):
        if (
            mesh.comm.size not in (1, hierarchy.comm.size)
            or mesh.topology.dim != hierarchy.dimension
        ):
            raise ValueError(
                f"{name} is on another mesh, of another dimension or on other ranks. Use a "
                f"{hierarchy.dimension}D mesh on the same communicator, or on MPI.COMM_SELF."
            )
        if function.x.array.dtype.kind != "f" or element.is_quadrature:
            raise TypeError(
                f"{name} is on another mesh, and is complex or a quadrature Function. Project it "
                "onto a real Lagrange or DG space first."
            )
    by_cell = by_cell or bool(function.ufl_shape) or expressions.lives_on_cells(function)
    x = hierarchy.midpoints() if by_cell else hierarchy.points
    if expressions.lives_on_cells(function):
        values = _at_midpoints(name, function, hierarchy)
    else:
        values = values_at([function], x.T)[0]
    with collective(hierarchy.comm):
        for at in np.flatnonzero(np.isnan(values).any(axis=1)):
            raise ValueError(
                f"{name} is on another mesh, which does not cover the point "
                f"{format_point(x[: hierarchy.dimension, at])} or has no value there. Use a mesh "
                "of the whole domain, in the same units."
            )
    if by_cell:
        return hierarchy.cell_function(function.name, values.reshape(-1, 1, *function.ufl_shape))
    return hierarchy.function(function.name, values[:, 0])


def _at_midpoints(name: str, function: dolfinx.fem.Function, hierarchy: Hierarchy) -> Reals:
    """Return a discontinuous Function's `(fine cells, components)` values. Collective.

    If the other mesh is finer, and the Function changes inside a good share of the fine cells,
    there is a warning.
    """
    mesh = function.function_space.mesh
    x = hierarchy.midpoints()
    comm = hierarchy.comm
    corners = hierarchy.points[:, hierarchy.cell_dofs]
    # Single precision would round the usual nudge away.
    nudge = _NUDGE * np.ptp(corners, axis=2) * (1 if mesh.geometry.x.dtype == np.float64 else 1e3)
    values = values_at([function], (x + nudge).T)[0]
    count = comm.allreduce(len(values))
    if mesh.topology.index_map(hierarchy.dimension).size_global > count:
        # Halfway to two corners, each a little to one side of the diagonal.
        others = ((x + corners[..., corner]) / 2 - nudge for corner in (0, -1))
        gaps = [abs(values_at([function], at.T)[0] - values) > 0.1 * abs(values) for at in others]
        if (share := comm.allreduce(int(np.any(gaps, axis=(0, 2)).sum())) / count) > _MISSED:
            warn_inaccurate(
                f"{name} is on a mesh that is finer than the fine mesh, and changes inside "
                f"{share:.0%} of the fine cells, which see it at their midpoints only. "
                f"{hierarchy.finer}."
            )
    return values
