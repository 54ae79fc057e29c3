"""Creating the fine DOLFINx mesh by cutting each coarse cell with the lattice."""

import dolfinx
import numpy as np

from lodocp.arrays import Indices
from lodocp.linalg.halo import Halo
from lodocp.meshes.coarse import CoarseMesh
from lodocp.meshes.creation import mesh_in_place
from lodocp.meshes.lattice import Lattice


def node_numbers(coarse: CoarseMesh, lattice: Lattice, cells: Indices) -> Indices:
    """Return the `(cells, lattice nodes)` global numbers of the fine nodes in some coarse cells."""
    starts = np.cumsum(coarse.entity_sizes) - coarse.entity_sizes
    numbers = starts[coarse.entities[cells]][:, lattice.entity_of]
    numbers[:, : lattice.boundary_size] += lattice.boundary_ranks(coarse.cells[cells])
    numbers[:, lattice.boundary_size :] += np.arange(lattice.entity_sizes[-1])
    return numbers


def cut(
    coarse: CoarseMesh, lattice: Lattice, cell_type: dolfinx.mesh.CellType, ghost_cells: bool
) -> dolfinx.mesh.Mesh:
    """Create the fine mesh, with each cell on the rank that owns the parent cell. Collective.

    A cell's `original_cell_index` is parent * (cells of the lattice) + place in the lattice.

    A coarse cell's dofs stay together, which the online stage's speed depends on.
    """
    comm = coarse.comm
    count = len(lattice.cells)
    ghosts = _ghosts(coarse, lattice) if ghost_cells else np.zeros(0, dtype=np.int64)
    neighbours, neighbour_of = np.unique(ghosts // count, return_inverse=True)
    parents = np.concatenate([coarse.owned, neighbours])
    owned = len(coarse.owned)
    numbers = node_numbers(coarse, lattice, parents)
    cells = numbers[:owned, lattice.cells].ravel()
    borrowed = numbers[owned + neighbour_of[:, None], lattice.cells[ghosts % count]].ravel()

    nodes, first = np.unique(numbers, return_index=True)
    used = (first < owned * lattice.size) | np.isin(nodes, borrowed)
    nodes = nodes[used]
    first = first[used]
    corners = coarse.points[coarse.cells[parents]]
    points = corners[:, :1] + lattice.hats @ (corners - corners[:, :1])
    first_cells = coarse.first_cell[coarse.entities[parents]][:, lattice.entity_of]
    halo = Halo(comm, nodes, coarse.owner(first_cells.ravel()[first]))
    points = halo.spread(points.reshape(-1, lattice.dimension)[first])

    cells = np.concatenate([cells, borrowed])
    start = count * int(coarse.rank_starts[comm.rank])
    indices = np.concatenate([np.arange(start, start + owned * count), ghosts])
    maybe_shared = np.unique(numbers[:owned, : lattice.boundary_size])
    owners = coarse.owner(ghosts // count)
    return mesh_in_place(comm, cell_type, cells, indices, points, maybe_shared, owners)


def _ghosts(coarse: CoarseMesh, lattice: Lattice) -> Indices:
    """Return the original indices of other ranks' fine cells that share a facet with this one's."""
    facets = coarse.entities[:, lattice.facets]
    shared = np.isin(facets, facets[coarse.owned])
    shared[coarse.owned] = False
    found = [
        np.flatnonzero(cells)[:, None] * len(lattice.cells) + lattice.along_facet(facet)[0]
        for facet, cells in enumerate(shared.T)
    ]
    return np.unique(np.concatenate([part.ravel() for part in found]))
