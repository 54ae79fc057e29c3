"""The connected pieces of the domain."""

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph

from lodocp.arrays import Indices, Mask
from lodocp.meshes.hierarchy import Hierarchy


def unheld_pieces(hierarchy: Hierarchy, active: Mask | None, held: Mask) -> tuple[Indices, int]:
    """Number the pieces that have none of some nodes. Collective.

    Args:
        hierarchy: The meshes.
        active: The mask of the owned fine cells in the domain; None for all.
        held: `(local dofs,)`, the mask of the nodes that fix a constant. One rank's word for a node
            is enough.

    Returns:
        The piece of each local dof, or -1 if it is held or outside the domain; and the number of
        pieces.
    """
    comm = hierarchy.comm
    halo = hierarchy.halo
    # Every piece of a mesh has some boundary.
    if active is None and not comm.allreduce(int((hierarchy.outer_nodes & ~held).any())):
        return np.full(halo.size, -1), 0
    inside = hierarchy.nodes_of(active)
    cells = hierarchy.nodes if active is None else hierarchy.cell_dofs[active]
    local = _components(cells[:, 0].repeat(cells.shape[1]), cells.ravel(), halo.size)
    found, local[inside] = np.unique(local[inside], return_inverse=True)
    counts = comm.allgather(len(found))
    # The last label stands for all that is held.
    last = sum(counts)
    mine = np.where(inside, local.astype(np.int64) + sum(counts[: comm.rank]), last)
    theirs = halo.spread(mine.copy())
    shared = np.column_stack([mine, theirs])[mine != theirs]
    anchors = np.column_stack([mine[held], np.full(held.sum(), last)])
    links = np.unique(np.vstack([shared, anchors]), axis=0)
    starts, ends = np.concatenate(comm.allgather(links)).T
    pieces = _components(starts, ends, last + 1)
    free = np.unique(pieces[pieces != pieces[last]])
    return np.where(pieces == pieces[last], -1, free.searchsorted(pieces))[mine], len(free)


def _components(starts: Indices, ends: Indices, size: int) -> Indices:
    graph = scipy.sparse.coo_array((np.ones(len(starts), bool), (starts, ends)), shape=(size, size))
    return scipy.sparse.csgraph.connected_components(graph, directed=False)[1]
