"""Cutting each rank's fine cells into connected parts, by METIS, and ordering their nodes."""

import numpy as np
import pymetis
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from lodocp.arrays import Indices, Mask, Reals
from lodocp.linalg.ragged import Ragged
from lodocp.meshes.hierarchy import Hierarchy
from lodocp.meshes.tiles import TILE_WIDTH, even_groups
from lodocp.parallel import collective
from lodocp.substructure.partition import Layout
from lodocp.wheels import require_own_libraries

# The fine nodes of a part, by dimension. That is a coarse cell with the refinement 16 in 2D, and 6
# in 3D. Smaller parts give a better initial guess, and a costlier coarse solve.
_NODES_A_PART = {1: 256, 2: 256, 3: 216}
# On tetrahedra a cycle costs more, so it pays to have parts with which one cycle is enough. Beyond
# 2000 such parts, their coarse solve would cost more than a second cycle.
_NODES_A_PART_OF_TETRAHEDRA = 84
_MOST_SMALL_PARTS = 2000
# A small mesh still gets this many parts, as long as each has the nodes of the second figure.
_FEWEST_PARTS = 64
_FEWEST_NODES = {1: 8, 2: 16, 3: 32}


def usual_parts(hierarchy: Hierarchy) -> int:
    """Return how many parts to cut a mesh into, if the user names no number.

    Each then has some 250 nodes, or fewer on tetrahedra and on small meshes.
    """
    nodes = hierarchy.node_count
    dimension = hierarchy.dimension
    fewest = min(_FEWEST_PARTS, nodes // _FEWEST_NODES[dimension])
    if dimension == 3 and hierarchy.lattice.simplex:
        fewest = max(fewest, min(nodes // _NODES_A_PART_OF_TETRAHEDRA, _MOST_SMALL_PARTS))
    return max(round(nodes / _NODES_A_PART[dimension]), fewest, 1)


def cut_into_parts(hierarchy: Hierarchy, fixed: Mask, count: int) -> Layout:
    """Return this rank's share of about `count` parts. Collective.

    No part spans two ranks or two pieces of the domain, so there may be more than were asked for.

    Args:
        hierarchy: A mesh whose blocks are single fine cells.
        fixed: `(local dofs,)`, the mask of the nodes on the Dirichlet boundary.
        count: The parts on all ranks together.
    """
    comm = hierarchy.comm
    cells = hierarchy.cell_dofs
    ends = np.rint(count * np.cumsum([0, *comm.allgather(len(cells))]) / hierarchy.block_count)
    with collective(comm):
        labels = _connected(cells, _labels(cells, int(np.diff(ends)[comm.rank])))
    children = _members(labels, np.arange(len(cells)), len(cells))

    # Count lengths in cell widths, so that flat cells mislead neither the tiles nor the bands.
    x = hierarchy.points[: hierarchy.dimension].T
    averaging = children.incidence(len(cells)) / children.lengths[:, None]
    widths = averaging @ abs(x[cells[:, 0]] - x[cells[:, -1]]) + np.finfo(float).tiny
    centres = averaging @ x[cells[:, 0]] / (widths.mean(axis=0) if len(cells) else 1)
    tile_count = max(round(len(children) / TILE_WIDTH[x.shape[1]] ** x.shape[1]), 1)
    tiles = even_groups(centres, tile_count)
    order = np.concatenate(tiles)
    sizes = comm.allreduce([len(tile) for tile in tiles if len(tile)])

    nodes = _members(labels.repeat(cells.shape[1]), cells.ravel(), len(x)).take(order)
    nodes, outer = _ordered(nodes, widths[order], fixed, hierarchy)
    return Layout(children.take(order), nodes, outer, np.cumsum([0, *sizes]))


def _labels(cells: Indices, count: int) -> Indices:
    """Return a part for each of `(cells, vertices)`.

    METIS cuts the graph of the nodes, which is far smaller than the graph of the cells. A cell
    joins the lowest part among its nodes, so that two parts share one layer of nodes.
    """
    if count <= 1 or not len(cells):
        return np.zeros(len(cells), dtype=int)
    used = np.bincount(cells.ravel()) > 0
    if count > used.sum() // 2:  # Nodes are too few to be dealt out.
        return np.arange(len(cells)) * count // len(cells)
    nodes = (used.cumsum() - 1)[cells]
    incidence = Ragged.of(nodes).incidence(int(used.sum()))
    links = incidence.T.tocsr() @ incidence
    links.setdiag(False)
    links.eliminate_zeros()
    require_own_libraries("pymetis")
    graph = pymetis.CSRAdjacency(links.indptr, links.indices)
    found = pymetis.part_graph(count, graph, recursive=count <= 8, options=pymetis.Options(seed=0))
    return np.asarray(found.vertex_part)[nodes].min(axis=1)


def _connected(cells: Indices, labels: Indices) -> Indices:
    """Return labels 0, 1, ... of connected parts.

    A part keeps its largest component, and the others join a neighbour. An island that has no
    neighbour becomes a part of its own.
    """
    if not len(cells):
        return labels
    components = _components(cells, labels)
    sizes = np.bincount(components)
    owners = np.empty(components.max() + 1, dtype=int)
    owners[components] = labels
    by_size = np.lexsort([-sizes, owners])
    is_kept = np.zeros(len(sizes), dtype=bool)
    is_kept[by_size[np.diff(owners[by_size], prepend=-1) != 0]] = True

    result = np.where(is_kept[components], components, -1)
    at_nodes = np.full(cells.max() + 1, -1)
    loose = np.flatnonzero(result < 0)
    at_nodes[cells[result >= 0]] = result[result >= 0, None]
    while (joins := (nearest := at_nodes[cells[loose]].max(axis=1)) >= 0).any():
        result[loose[joins]] = nearest[joins]
        at_nodes[cells[loose[joins]]] = nearest[joins, None]
        loose = loose[~joins]
    if len(loose):
        result[loose] = len(sizes) + _components(cells[loose], 0 * loose)
    return (np.cumsum(np.bincount(result) > 0) - 1)[result]


def _components(cells: Indices, labels: Indices) -> Indices:
    """Number the groups of cells that have one label, and hang together through their nodes."""
    pairs = labels[:, None].astype(np.int64) * (int(cells.max()) + 1) + cells
    copies, nodes = np.unique(pairs, return_inverse=True)
    ends = (nodes[:, 0].repeat(cells.shape[1] - 1), nodes[:, 1:].ravel())
    links = scipy.sparse.coo_array((np.ones(len(ends[0]), bool), ends), shape=(len(copies),) * 2)
    return connected_components(links, directed=False)[1][nodes[:, 0]]


def _members(labels: Indices, items: Indices, size: int) -> Ragged:
    """Return the sorted, distinct items, which lie below `size`, that each label has."""
    shape = (labels.max(initial=-1) + 1, size)
    table = scipy.sparse.csr_array((np.ones(len(items), bool), (labels, items)), shape=shape)
    return Ragged(table.indptr, table.indices)


def _ordered(
    nodes: Ragged, cell_widths: Reals, fixed: Mask, hierarchy: Hierarchy
) -> tuple[Ragged, Indices]:
    """Sort each part's nodes: the boundary first, and the rest along the longest side. Collective.

    Args:
        nodes: The local dofs of each part.
        cell_widths: `(parts, dimension)`, the typical size of each part's fine cells.
        fixed: `(local dofs,)`, the mask of the nodes on the Dirichlet boundary.
        hierarchy: The mesh.

    Returns:
        The sorted dofs of each part, and `(parts,)`, how many of them are on the part's boundary.
    """
    sharers = hierarchy.halo.assemble(np.bincount(nodes.values, minlength=len(fixed)))
    if not len(nodes):
        return nodes, np.zeros(0, dtype=int)
    firsts = nodes.starts[:-1]
    part = np.arange(len(nodes)).repeat(nodes.lengths)
    is_outer = ((sharers > 1) | fixed)[nodes.values]
    # Without a boundary node, the interior matrix of a floating island would be singular.
    is_outer[firsts[~np.logical_or.reduceat(is_outer, firsts)]] = True

    x = hierarchy.points[: hierarchy.dimension, nodes.values].T
    lengths = np.maximum.reduceat(x, firsts) - np.minimum.reduceat(x, firsts)
    longest = (np.log(lengths) - np.log(cell_widths)).argmax(axis=1)
    order = np.lexsort([x[np.arange(len(x)), longest[part]], ~is_outer, part])
    return Ragged(nodes.starts, nodes.values[order]), np.bincount(part[is_outer])
