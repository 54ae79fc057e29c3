"""The next level, by Ruge and Stueben: its nodes, and the interpolation P from them.

PyAMG splits the nodes of each rank's block of an auxiliary matrix. That is a stiffness matrix whose
entries off the diagonal are mostly negative.
"""

import numpy as np
from pyamg import amg_core
from scipy.sparse import csr_array

from lodocp.arrays import Indices, Mask
from lodocp.linalg.distributed import Nodes, first_rows
from lodocp.loops import csr_arrays, int32, multigrid_loops, record
from lodocp.multigrid.galerkin import galerkin_of

# A link is strong if it is this share of the largest in its row: Ruge and Stueben's own choice. On
# a layer of SPE10, 0.5 costs two steps in five, and 0.1 saves one step but no time.
_STRONG = 0.25
# Weights below this share of the largest in their row are dropped. That makes the coarse matrices
# a third sparser; at 0.3 a solve takes one more step to 1e-6.
_SLIGHT = 0.2
# A first coarsening that keeps more of the nodes than this is followed by a second at once. On the
# Q1 meshes that were timed, that halves the work of a cycle, and costs less than one step in
# eight.
_CROWDED = 0.35
# Below this ratio of energy to weight, a function is too smooth for the fine sweeps. In a uniform
# medium the ratio is between 1/3 and 3/4. More keeps more nodes, and less costs steps on the
# fields with small conducting inclusions.
_SLOW = 0.2


def double_interpolation(auxiliary: csr_array, nodes: Nodes) -> tuple[csr_array, Nodes]:
    """Coarsen once, or twice in one go if once would keep too many nodes. Collective.

    Args:
        auxiliary: `(owned nodes, local nodes)`.
        nodes: The nodes of the matrix's rows and columns.

    Returns:
        The weights `(owned nodes, local coarse nodes)`, and the coarse nodes.
    """
    weights, middle = interpolation(auxiliary, nodes)
    if middle.total <= _CROWDED * nodes.total:
        return weights, middle
    whole = nodes.with_ghost_rows(weights, middle)
    coarser = galerkin_of(auxiliary, whole, middle)
    # The fine sweeps must do the work of the skipped ones. They cannot for a function whose energy
    # is small beside its weight in the diagonal, such as the constant on an inclusion, so it stays.
    weight = np.zeros(middle.size)
    weight[: weights.shape[1]] = auxiliary.diagonal() @ weights.power(2)
    middle.collect(weight)
    further, coarse = interpolation(
        coarser, middle, coarser.diagonal() < _SLOW * weight[: middle.owned]
    )
    further = middle.with_ghost_rows(further, coarse)
    return _truncated(first_rows(weights, nodes.owned, middle.size) @ further), coarse


def interpolation(
    auxiliary: csr_array, nodes: Nodes, kept: Mask | None = None
) -> tuple[csr_array, Nodes]:
    """Coarsen once. Collective.

    Args:
        auxiliary: `(owned nodes, local nodes)`.
        nodes: The nodes of this level.
        kept: `(owned nodes,)`, the mask of any that must be coarse.

    Returns:
        The weights `(owned nodes, local coarse nodes)`, and the coarse nodes.
    """
    matrix = nodes.overlapping(auxiliary)
    strong = strong_links(matrix)
    is_coarse = _split(strong, nodes, kept)

    coarse = Nodes(nodes.comm, int(is_coarse[: nodes.owned].sum()))
    keys = np.zeros(nodes.size, dtype=np.int64)
    keys[np.flatnonzero(is_coarse[: nodes.owned])] = coarse.keys
    ghosts = nodes.spread(keys)[nodes.owned :]
    coarse.include(ghosts[is_coarse[nodes.owned :] == 1])
    return _truncated(classical_weights(matrix, strong, is_coarse, nodes.owned)), coarse


def strong_links(matrix: csr_array) -> csr_array:
    """Return a matrix's strong links, as a mask without the diagonal."""
    given = csr_arrays(matrix)
    starts, columns, values = (np.empty_like(array) for array in given)
    size = len(starts) - 1
    amg_core.classical_strength_of_connection_min(size, _STRONG, *given, starts, columns, values)
    # The links are negative, and the diagonal is not.
    is_link = values[: starts[-1]] < 0
    strong = csr_array((is_link, columns[: starts[-1]], starts), shape=(size, size))
    strong.eliminate_zeros()
    return strong


def ruge_stueben(strong: csr_array) -> Indices:
    """Return 1 for each coarse node and 0 for the others, after both of their passes.

    PyAMG's `RS` does the same, but takes as long again to remove the diagonal.
    """
    size = strong.shape[0]
    links = (int32(strong.indptr), int32(strong.indices))
    by_column = strong.tocsc()
    is_coarse, influence = np.zeros((2, size), np.int32)
    reverse = (int32(by_column.indptr), int32(by_column.indices))
    amg_core.rs_cf_splitting(size, *links, *reverse, influence, is_coarse)
    amg_core.rs_cf_splitting_pass2(size, *links, is_coarse)
    return is_coarse


def classical_weights(
    matrix: csr_array, strong: csr_array, is_coarse: Indices, rows: int
) -> csr_array:
    """Return the first rows of the interpolation from the coarse nodes, taken in their order.

    Args:
        matrix: `(nodes, nodes)`, the auxiliary matrix.
        strong: The strong links of the matrix.
        is_coarse: `(nodes,)`, 1 or 0.
        rows: How many rows are wanted.
    """
    numbers = np.where(is_coarse, is_coarse.cumsum() - 1, -1).astype(np.int32)
    links = (*csr_arrays(matrix), int32(strong.indptr), int32(strong.indices), None)
    splitting = record(*links, numbers, matrix.diagonal(), np.zeros_like(numbers), rows)
    starts = np.zeros(rows + 1, np.int32)
    room = strong.nnz + rows
    columns = np.empty(room, np.int32)
    values = np.empty(room)
    multigrid_loops(1).call("interpolate", splitting, record(starts, columns, values))
    for array in (columns, values):
        array.resize(starts[-1], refcheck=False)
    return csr_array((values, columns, starts), shape=(rows, int(is_coarse.sum())))


def _split(strong: csr_array, nodes: Nodes, kept: Mask | None) -> Indices:
    """Return 1 for each local node that is coarse, and 0 for the others. Collective.

    Each rank splits its own block. Where two fine nodes on either side of a border then have no
    coarse neighbour in common, one of them becomes coarse: the node of the lower rank first.
    """
    is_coarse = np.zeros(nodes.size, dtype=np.int32)
    owned = nodes.owned
    if owned:
        block = strong if owned == nodes.size else strong[:owned, :owned]
        is_coarse[:owned] = ruge_stueben(block) | (False if kept is None else kept)
    if nodes.comm.size == 1:
        return is_coarse
    links = strong[:owned, owned:].tocoo()
    ours = links.row
    theirs = owned + links.col
    is_higher = nodes.owners(nodes.keys[theirs]) > nodes.comm.rank
    for side in (is_higher, ~is_higher):
        nodes.spread(is_coarse)
        both = side & (is_coarse[ours] == 0) & (is_coarse[theirs] == 0)
        common = strong[ours[both]].multiply(strong[theirs[both]]) @ is_coarse
        is_coarse[ours[both][common == 0]] = 1
    return nodes.spread(is_coarse)


def _truncated(weights: csr_array) -> csr_array:
    """Drop the slight weights in place, and scale the others so that each row keeps its sum."""
    multigrid_loops(1).call(
        "truncate_rows", weights.shape[0], record(*csr_arrays(weights)), _SLIGHT
    )
    weights.eliminate_zeros()
    return weights
