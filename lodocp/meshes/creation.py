"""Creating a DOLFINx mesh from cells that are already on their ranks, and in a good order."""

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import ufl

from lodocp.arrays import Indices, Reals
from lodocp.meshes.wrappers import cpp_object


def mesh_in_place(
    comm: MPI.Comm,
    cell_type: dolfinx.mesh.CellType,
    cells: Indices,
    numbers: Indices,
    points: Reals,
    shared: Indices,
    ghost_owners: Indices | None = None,
) -> dolfinx.mesh.Mesh:
    """Return the mesh in which every cell keeps its rank and its place. Collective.

    `create_mesh` would partition and reorder the cells, which takes most of its time and scatters
    dofs that belong together over the vectors.

    Args:
        comm: The ranks.
        cell_type: The type of the cells.
        cells: `(local cells, vertices)` global node numbers; any ghost cells come last.
        numbers: `(local cells,)`, each one's `original_cell_index`.
        points: `(nodes, dimension)`, the coordinates of the nodes in `cells`, by rising number.
        shared: Sorted node numbers, among which are all that other ranks' own cells have too.
            Each must be in `cells`, or DOLFINx writes outside its arrays.
        ghost_owners: The rank that owns each ghost cell.
    """
    cpp = dolfinx.cpp.mesh
    dimension = points.shape[1]
    flat, numbers, shared = (
        np.ascontiguousarray(x, np.int64).ravel() for x in (cells, numbers, shared)
    )
    owners = [] if ghost_owners is None else ghost_owners.tolist()
    topology = cpp.create_topology(
        comm, [cell_type], [flat.data], [numbers.data], [owners], shared.data, 1
    )
    element = basix.ufl.element("Lagrange", cell_type.name, 1, shape=(dimension,))
    mapping = cpp_object(dolfinx.fem.coordinate_element(element.basix_element))
    nodes = np.sort(flat)  # `np.unique` hashes, which takes several times as long here.
    nodes = nodes[np.diff(nodes, prepend=-1) > 0]
    geometry = cpp.create_geometry(topology, [mapping], nodes, flat, points.ravel(), dimension)
    return dolfinx.mesh.Mesh(cpp.Mesh_float64(comm, topology, geometry), ufl.Mesh(element))
