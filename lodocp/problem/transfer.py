"""Carrying Functions between meshes that are not nested."""

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl
from ufl.algorithms.analysis import has_type

from lodocp.arrays import Reals
from lodocp.meshes.coarse import format_point
from lodocp.meshes.hierarchy import Hierarchy
from lodocp.parallel import collective
from lodocp.problem import expressions

# A point this far from a mesh, relative to the mesh's size, still counts as on it.
_SLACK = 1e-7


def values_at(functions: list[dolfinx.fem.Function], points: Reals) -> Reals:
    """Return `(functions, n, components)` at this rank's `(n, 3)` points; NaN off their mesh.

    It is collective on that mesh's ranks, to which DOLFINx hands the points as it does when it
    interpolates between meshes.
    """
    mesh = functions[0].function_space.mesh
    comm, x = mesh.comm, mesh.geometry.x
    size = comm.allreduce(float(np.ptp(x, axis=0).max()) if len(x) else 0.0, MPI.MAX)
    slack = _SLACK * size + 4 * np.finfo(x.dtype).eps * comm.allreduce(
        float(abs(x).max(initial=0)), MPI.MAX
    )
    found = dolfinx.geometry.determine_point_ownership(
        mesh, np.array(points, x.dtype, order="C"), float(slack)
    )
    received, cells = np.reshape(found.dest_points, (-1, 3)), found.dest_cells
    values = np.empty((len(functions), len(cells), int(np.prod(functions[0].ufl_shape))))
    for function, own in zip(functions, values, strict=True):
        function.x.scatter_forward()
        own[:] = function.eval(received, cells).reshape(own.shape) if len(cells) else 0
    if len(cells):  # DOLFINx takes the nearest cell for a point that is only in that cell's box.
        distances = dolfinx.geometry.squared_distance(mesh, mesh.topology.dim, cells, received)
        values[:, distances > slack**2] = np.nan
    result = np.full((len(functions), len(points), values.shape[2]), np.nan)
    answers = comm.alltoall([values[:, found.dest_owner == rank] for rank in range(comm.size)])
    for rank, answer in enumerate(answers):
        result[:, found.src_owner == rank] = answer
    return result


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
    mesh, element = function.function_space.mesh, function.ufl_element()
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
