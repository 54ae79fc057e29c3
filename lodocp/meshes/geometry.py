"""The corners and volumes of cells, and the checks that every mesh passes."""

from typing import Any

import basix
import dolfinx
import numpy as np

from lodocp.arrays import Indices, Reals
from lodocp.communicators import communicator_of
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


def are_affine(corners: Reals) -> bool:
    """Return whether `(cells, vertices, dimension)` are all simplices or parallelepipeds."""
    if corners.shape[1] == corners.shape[2] + 1:
        return True
    edges = corners - corners[:, :1]
    axes = 2 ** np.arange(corners.shape[2])
    steps = np.arange(corners.shape[1])[:, None] // axes % 2
    gaps = abs(edges - steps @ edges[:, axes]).max(axis=1)
    return bool((gaps <= 1e-10 * np.ptp(corners, axis=1)).all())


def checked_volumes(name: str, corners: Reals, cell_type: basix.CellType) -> Reals:
    """Return the cells' volumes, refusing any whose Jacobian vanishes or changes its sign.

    Where a cell is not affine, its volume is estimated from the Jacobians at its corners.
    """
    element = basix.create_element(basix.ElementFamily.P, cell_type, 1)
    points = np.asarray(basix.geometry(cell_type))[: 1 if are_affine(corners) else None]
    gradients = np.asarray(element.tabulate(1, points))[1:, :, :, 0].swapaxes(0, 1)
    determinants = np.linalg.det(gradients @ (corners - corners[:, :1])[:, None])
    tiny = 1e-12 * np.ptp(corners, axis=1).prod(axis=1, keepdims=True)
    valid = (determinants > tiny).all(axis=1) | (determinants < -tiny).all(axis=1)
    if not valid.all():
        raise ValueError(
            f"{name} has a flat, twisted or non-convex cell near "
            f"{format_point(corners[~valid][0].mean(axis=0))}. Repair the mesh, and check that "
            "its vertices are in DOLFINx's order."
        )
    return abs(determinants).mean(axis=1) * basix.cell.volume(cell_type)


def bounding_box(mesh: dolfinx.mesh.Mesh) -> Reals:
    """Return the `(dimension, 2)` least and greatest coordinates of all ranks. Collective."""
    x = mesh.geometry.x[:, : mesh.geometry.dim].astype(float)
    mine = [(sign * x).max(axis=0, initial=-np.inf) for sign in (-1, 1)]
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
