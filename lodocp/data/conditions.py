"""Reading the user's `DirichletBC`s."""

from collections.abc import Sequence
from typing import Any, TypeGuard

import dolfinx
import numpy as np

from lodocp.arrays import Mask, Reals
from lodocp.communicators import communicator_of
from lodocp.errors import warn_inaccurate
from lodocp.linalg.ragged import Ragged
from lodocp.meshes.geometry import format_point, vertex_dofs
from lodocp.meshes.hierarchy import Hierarchy
from lodocp.meshes.nested_hierarchy import NestedHierarchy
from lodocp.meshes.wrappers import cpp_object
from lodocp.parallel import collective, require_same

type Conditions = dolfinx.fem.DirichletBC | Sequence[dolfinx.fem.DirichletBC]


def _listed(value: object) -> list[object]:
    return list(value) if isinstance(value, list | tuple) else [value]


def are_conditions(dirichlet: object, hierarchy: Hierarchy) -> TypeGuard[Conditions]:
    """Return whether the argument is a `DirichletBC` or a list of them. Collective."""
    found = [isinstance(item, dolfinx.fem.DirichletBC) for item in _listed(dirichlet)]
    require_same(hierarchy.comm, **{"The number of DirichletBCs": sum(found)})
    if any(found) and not all(found):
        raise TypeError(
            "dirichlet mixes DirichletBCs with tags or markers. Make a DirichletBC for each part."
        )
    return any(found)


def prescribed_by(conditions: Conditions, hierarchy: Hierarchy) -> tuple[Mask, Mask, Reals]:
    """Return the `facets`, `nodes` and `values` of a `Boundary`. Collective.

    Where conditions overlap, the last one holds, as in DOLFINx.
    """
    facets = np.zeros_like(hierarchy.on_boundary)
    values = np.zeros(hierarchy.halo.size)
    nodes = np.zeros(hierarchy.halo.size, dtype=bool)
    for number, condition in enumerate(_listed(conditions)):
        own_facets, own_nodes, own_values = _prescribed(
            f"dirichlet[{number}]", condition, hierarchy
        )
        facets = facets | own_facets
        nodes = nodes | own_nodes
        values[own_nodes] = own_values[own_nodes]
    return facets, nodes, values


def _prescribed(
    name: str, condition: dolfinx.fem.DirichletBC, hierarchy: Hierarchy
) -> tuple[Mask, Mask, Reals]:
    # A Function's values are each rank's own, but a Constant has one `value` for all.
    constant = getattr(cpp_object(condition).value, "value", None)
    require_same(hierarchy.comm, **{f"The value of {name}": np.asarray(constant).tolist()})
    is_nested = isinstance(hierarchy, NestedHierarchy)
    if isinstance(hierarchy, NestedHierarchy) and (
        cpp_object(condition.function_space).mesh is cpp_object(hierarchy.given)
    ):
        # The hats carry a condition of the coarse mesh to the fine nodes.
        shares = _marks_and_values(name, condition, hierarchy.coarse_space)
        shares = hierarchy.coarse_halo.assemble(shares)
        at_vertices = hierarchy.vertex_values(shares / np.maximum(shares[:, :1], 1))
        marks, values = hierarchy.completed(hierarchy.prolongation @ at_vertices).T
        facets = hierarchy.facets_within(marks > 1 - 1e-9) & hierarchy.on_boundary
        _warn_of_enclosed_facets(name, facets, hierarchy)
        corners = hierarchy.nodes[:, : hierarchy.lattice.vertex_count]
        wanted = marks < 0
        wanted[corners] = marks[corners] > 0.5
    else:
        shares = _marks_and_values(name, condition, hierarchy.space)
        counts, sums = hierarchy.halo.assemble(shares).T
        wanted = counts > 0
        values = sums / np.maximum(counts, 1)
        facets = hierarchy.facets_within(wanted)

    nodes = hierarchy.nodes_on(facets) if is_nested else wanted
    with collective(hierarchy.comm):
        for point in hierarchy.points[: hierarchy.dimension, wanted & ~nodes].T:
            raise ValueError(
                f"{name} fixes the node at {format_point(point)}, but no whole coarse facet "
                "around it. Let it end at coarse vertices, or state the problem on meshes.fine "
                "alone, where any nodes can be fixed."
            )
    if not hierarchy.comm.allreduce(int(nodes.any())):
        raise ValueError(
            f"{name} fixes no node. Check the facets or the marker that its dofs were located by."
        )
    return facets, nodes, values


def _warn_of_enclosed_facets(name: str, facets: Mask, hierarchy: NestedHierarchy) -> None:
    """Warn of a coarse facet that may be fixed only because its vertices are. Collective.

    A `DirichletBC` knows nodes, and no facets. On the sides of a cube it also fixes all vertices of
    a triangle in a corner of the top. Such a facet has each vertex on a fixed facet that is at an
    angle of more than 60 degrees to it.

    Args:
        name: The condition's, for the message.
        facets: `(owned blocks, facets of a cell)`, the mask of the facets whose vertices are all
            fixed.
        hierarchy: The meshes.
    """
    coarse = hierarchy.coarse
    facets = np.concatenate(hierarchy.comm.allgather(facets))
    if hierarchy.dimension == 1 or not facets.any() or (facets == coarse.on_boundary).all():
        return
    vertices = coarse.cells[:, hierarchy.lattice.facet_vertices][facets]
    corners = coarse.points[vertices]
    normals = np.linalg.svd(corners - corners[:, :1])[2][:, -1]
    incidence = Ragged.of(vertices).incidence(len(coarse.points)).astype(float)
    neighbours = (incidence @ incidence.T).tocoo()
    cosines = (normals[neighbours.row] * normals[neighbours.col]).sum(axis=1)
    neighbours.data = 1.0 * (abs(cosines) < 0.5)
    on_steep_facets = (neighbours @ incidence).multiply(incidence) > 0
    for enclosed in corners[on_steep_facets.sum(axis=1) == vertices.shape[1]][:1]:
        warn_inaccurate(
            f"{name} is on the coarse mesh, and fixes all vertices of the facet at "
            f"{format_point(enclosed.mean(axis=0))}, so it fixes the fine nodes inside that facet "
            "too. If only the sides around it are meant, define the DirichletBC on meshes.fine. "
            "Or pass the facets as dirichlet, and the values as boundary_values."
        )


def _marks_and_values(
    name: str, condition: dolfinx.fem.DirichletBC, space: dolfinx.fem.FunctionSpace
) -> Reals:
    """Return `(local dofs of space, 2)`: 1 and the value where this rank's condition holds."""
    theirs = cpp_object(condition.function_space)
    with collective(communicator_of(space.mesh)):
        if theirs.mesh is not cpp_object(space.mesh):
            raise ValueError(f"{name} is on another mesh. Define it on the problem's own.")
        is_part = len(theirs.component()) or theirs.element.num_sub_elements
        if is_part or not _is_linear(theirs):
            raise ValueError(
                f"{name} is not on the scalar Lagrange space of degree 1, but on a space of "
                "another element or a part of one. Use functionspace(mesh, ('Lagrange', 1))."
            )
        if not type(cpp_object(condition)).__name__.endswith("float64"):
            raise TypeError(f"{name} has complex or single-precision values. Use float64.")
    index_map = space.dofmap.index_map
    marks, values = np.zeros((2, index_map.size_local + index_map.num_ghosts))
    marks[condition.dof_indices()[0]] = 1
    condition.set(values)
    shares = np.empty((len(marks), 2))
    at_vertices = theirs.dofmap.map()[:, vertex_dofs(theirs.dofmap.dof_layout, space.mesh)]
    shares[space.dofmap.list] = np.column_stack([marks, values])[at_vertices]
    return shares


def _is_linear(space: Any) -> bool:
    """Return whether the compiled object of a scalar space has one dof at each vertex, no more."""
    layout = space.dofmap.dof_layout
    vertices = space.mesh.topology.cell_type
    count = dolfinx.cpp.mesh.cell_num_vertices(vertices)
    return layout.num_dofs == count and len(layout.entity_dofs(0, 0)) == 1
