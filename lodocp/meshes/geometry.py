"""The corners and volumes of cells, and the checks that every mesh passes."""

from typing import Any, NamedTuple

import basix
import dolfinx
import numpy as np

from lodocp.arrays import Indices, Reals
from lodocp.communicators import communicator_of
from lodocp.loops import int32, record, sparse_loops
from lodocp.meshes.lattice import hat_weights
from lodocp.parallel import collective

_CELL_TYPES = ("interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron")


def require_plain_cells(name: str, mesh: dolfinx.mesh.Mesh) -> None:
    """Refuse prisms and pyramids, curves or surfaces in space, and nodes in an unusual order."""
    if mesh.topology.cell_name() not in _CELL_TYPES:
        raise ValueError(
            f"{name} has cells of type {mesh.topology.cell_name()}. "
            f"Use one of: {', '.join(_CELL_TYPES)}."
        )
    if mesh.geometry.dim != mesh.topology.dim:
        raise ValueError(
            f"{name} has {mesh.topology.dim}D cells in {mesh.geometry.dim}D space. Surfaces and "
            f"curves are not supported; create a flat mesh with gdim={mesh.topology.dim}."
        )
    if not has_dofs_in_order(mesh.geometry.cmaps[0].create_dof_layout(), mesh):
        raise ValueError(
            f"{name} has a coordinate element whose nodes are not in the order of the vertices, as "
            "Basix's tensor-product elements have. Create it with basix.ufl.element('Lagrange', "
            "cell, 1, shape=(d,))."
        )


def vertex_dofs(layout: Any, mesh: dolfinx.mesh.Mesh) -> list[int]:
    """Return the dof at each vertex of a cell, given a Lagrange element's `ElementDofLayout`."""
    count = len(basix.geometry(mesh.basix_cell()))
    return [dof for vertex in range(count) for dof in layout.entity_dofs(0, vertex)]


def has_dofs_in_order(layout: Any, mesh: dolfinx.mesh.Mesh) -> bool:
    """Return whether dof i of a Lagrange element lies at vertex i of its cell."""
    dofs = vertex_dofs(layout, mesh)
    return dofs == list(range(len(dofs)))


def corner_nodes(name: str, mesh: dolfinx.mesh.Mesh) -> Indices:
    """Return the geometry nodes `(owned cells, vertices)`, if no cell is curved. Collective."""
    geometry = mesh.geometry
    cell_type = mesh.basix_cell()
    vertex_count = len(basix.geometry(cell_type))
    nodes = geometry.dofmaps[0][: mesh.topology.index_map(mesh.topology.dim).size_local]
    with collective(communicator_of(mesh)):
        if nodes.shape[1] > vertex_count:
            cmap = geometry.cmaps[0]
            element = basix.create_element(
                basix.ElementFamily.P, cell_type, cmap.degree, basix.LagrangeVariant(cmap.variant)
            )
            x = geometry.x[nodes]
            straight = hat_weights(cell_type, np.asarray(element.points)) @ x[:, :vertex_count]
            curved = abs(x - straight).max(axis=(1, 2)) > 1e-6 * np.ptp(x, axis=1).max(axis=1)
            if curved.any():
                raise ValueError(
                    f"{name} has curved cells (geometry of degree {cmap.degree}), one near "
                    f"{format_point(x[curved][0].mean(axis=0)[: geometry.dim])}. Only straight "
                    "sides are supported: generate the mesh with first-order cells."
                )
    return np.ascontiguousarray(nodes[:, :vertex_count])


class CellShapes(NamedTuple):
    """What one pass over some cells finds.

    Attributes:
        volumes: `(cells,)`. Where a cell is not affine, that is estimated from its corners.
        are_affine: Whether all cells are simplices or parallelepipeds.
        are_translates: Whether all cells are the first one, moved.
    """

    volumes: Reals
    are_affine: bool
    are_translates: bool


def checked_shapes(name: str, x: Reals, corners: Indices, cell_type: basix.CellType) -> CellShapes:
    """Measure some cells, and refuse any whose Jacobian vanishes or changes its sign.

    Args:
        name: What to call the mesh in the message.
        x: `(nodes, 3)`, the coordinates.
        corners: `(cells, vertices)`, the nodes of each cell.
        cell_type: The type of the cells.
    """
    element = basix.create_element(basix.ElementFamily.P, cell_type, 1)
    vertices = np.asarray(basix.geometry(cell_type))
    gradients = np.asarray(element.tabulate(1, vertices))[1:, :, :, 0].swapaxes(0, 1)
    arrays = (int32(corners), np.ascontiguousarray(x, float), gradients.round().copy())
    determinants = np.empty(len(corners))
    kinds = np.empty((2, len(corners)), dtype=bool)
    cells = record(len(corners), *vertices.shape, *arrays)
    sparse_loops().call("measure_cells", cells, determinants, *kinds)
    if not determinants.all():
        middle = x[corners[determinants.argmin()], : vertices.shape[1]].mean(axis=0)
        raise ValueError(
            f"{name} has a flat, twisted or non-convex cell near {format_point(middle)}. Repair "
            "the mesh, and check that its vertices are in DOLFINx's order."
        )
    return CellShapes(determinants * basix.cell.volume(cell_type), *kinds.all(axis=1).tolist())


def bounding_box(mesh: dolfinx.mesh.Mesh) -> Reals:
    """Return the `(dimension, 2)` least and greatest coordinates of all ranks. Collective."""
    axes = np.array(mesh.geometry.x.T[: mesh.geometry.dim], float, order="C")
    mine = [-axes.min(axis=1, initial=np.inf), axes.max(axis=1, initial=-np.inf)]
    return np.max(communicator_of(mesh).allgather(mine), axis=0).T * [-1, 1] + 0.0


def format_point(point: Reals) -> str:
    """Return coordinates as they appear in messages: to six digits, or to three decimals if finer.

    A northing has seven digits before the point.
    """
    texts = []
    for value in point:
        before_the_point = len(f"{abs(value):.0f}")
        texts.append(f"{value:.{min(max(6, before_the_point + 3), 15)}g}")
    return f"x = ({', '.join(texts)})"
