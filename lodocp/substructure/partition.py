"""The parts of a partition as the coarse cells: each has a shape of its own."""

import math
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from lodocp.arrays import Indices, Mask, Reals
from lodocp.assembly.cell_matrices import Assembler, CellMatrices
from lodocp.linalg.ragged import Ragged
from lodocp.meshes.hierarchy import Hierarchy
from lodocp.parallel import for_large_messages
from lodocp.substructure.decomposition import CellShape, Decomposition, monomials
from lodocp.substructure.skeleton import Skeleton

# About a quarter of the least ratio of energy to weight, times the cells across, that a part has
# with a constant coefficient. So a uniform part keeps no eigenfunction.
_SLOW = 0.15
# Each plane costs some calls for every part, so these planes are thicker than the lattice's. The
# memory grows with the square of the thickness.
_THINNEST_PLANE = 48
# A monomial is left out if less than this share of it is new on the nodes of a small part.
_DEPENDENT = 1e-8


class Layout(NamedTuple):
    """This rank's parts, each of which is connected.

    Attributes:
        children: The fine cells of each.
        nodes: The local dofs of each part: first the boundary nodes, which are all that the part
            shares or that are fixed, and at least one; then the others, in an order with a narrow
            band.
        widths: `(parts,)`, how many boundary nodes each has.
        tile_starts: `(tiles + 1,)`, the first part of each tile, counted over all ranks.
    """

    children: Ragged
    nodes: Ragged
    widths: Indices
    tile_starts: Indices


class Partition(Decomposition):
    """The parts of a mesh whose blocks are single fine cells. Collective.

    Args:
        hierarchy: The mesh.
        fixed: `(local dofs,)`, the mask of the nodes on the Dirichlet boundary.
        layout: The parts.

    Attributes:
        layout: The cells and the nodes of this rank's parts.
        corners: `(owned fine cells, vertices)`, where a fine cell's dofs stand among the nodes of
            the cell's part.
    """

    def __init__(self, hierarchy: Hierarchy, fixed: Mask, layout: Layout) -> None:
        self.hierarchy = hierarchy
        self.layout = layout
        comm = hierarchy.comm
        children, nodes, widths, tile_starts = layout
        self.widths = np.concatenate(comm.allgather(widths))
        self.children = self.blocks = _filled(children, hierarchy)
        self.nodes = _filled(nodes, hierarchy)
        width = self.widths.max()
        outer = self.nodes[:, :width]
        self.skeleton = np.where(fixed[outer] | (np.arange(width) >= widths[:, None]), -1, outer)

        numbers = np.where(self.skeleton < 0, -1, hierarchy.node_numbers[outer])
        points = hierarchy.points[: hierarchy.dimension].T
        centres = nodes.incidence(len(points)) @ points / nodes.lengths[:, None]
        self.keys = Skeleton(
            comm,
            np.concatenate(for_large_messages(comm).allgather(numbers)),
            np.concatenate(comm.allgather(centres)),
            tile_starts,
            np.cumsum([0, *comm.allgather(len(widths))]),
        )
        self.graph = self.keys.graph
        self.homes = self._homes()

        # With a row for every node of every part, one sparse matrix holds the parts' side by side.
        rows, part_of = self._rows_of_corners()
        self.corners = rows - nodes.starts[part_of, None]
        self._assembler = Assembler(hierarchy.lattice, rows, len(nodes.values))
        self._shapes = [self._shape(position) for position in range(len(widths))]
        self._known = WeakKeyDictionary[CellMatrices, Reals]()

    def _homes(self) -> Mask:
        nodes = self.layout.nodes
        owned = self.graph.owned
        last = np.full(self.hierarchy.halo.size, -self.graph.count)
        np.maximum.at(last, nodes.values, -owned.repeat(nodes.lengths))
        is_first = -self.hierarchy.halo.largest(last)[self.nodes] == owned[:, None]
        return is_first & (np.arange(self.nodes.shape[1]) < nodes.lengths[:, None])

    def _rows_of_corners(self) -> tuple[Indices, Indices]:
        """Return the place in `layout.nodes` of each fine cell's dofs, and each one's part."""
        (children, nodes, *_) = self.layout
        dofs = self.hierarchy.cell_dofs
        rows = np.empty(dofs.shape, np.int64)
        part_of = np.empty(len(dofs), np.int64)
        row_of = np.empty(self.hierarchy.halo.size, np.int64)
        for position in range(len(nodes)):
            row_of[nodes[position]] = np.arange(*nodes.starts[position : position + 2])
            rows[children[position]] = row_of[dofs[children[position]]]
            part_of[children[position]] = position
        return rows, part_of

    def _shape(self, position: int) -> CellShape:
        first, last = self.layout.nodes.starts[position : position + 2]
        starts = self._assembler.starts[first : last + 1].astype(np.int64)
        columns = self._assembler.columns[starts[0] : starts[-1]] - first
        starts = starts - starts[0]
        planes = [int(self.layout.widths[position])]
        reach = np.maximum.accumulate(columns[starts[planes[0] + 1 :] - 1])
        while (start := planes[-1]) < last - first:
            needed = reach[start - planes[0] - 1] + 1 if len(planes) > 1 else 0
            planes.append(int(min(max(needed, start + _THINNEST_PLANE), last - first)))

        dimension = self.hierarchy.dimension
        count = len(self.layout.children[position])
        cubes = count / (math.factorial(dimension) if self.hierarchy.lattice.simplex else 1)
        return CellShape(starts, columns, np.array(planes), max(cubes ** (1 / dimension), 2), _SLOW)

    def shape(self, position: int) -> CellShape:
        """Return the pattern of an owned part."""
        return self._shapes[position]

    def alike(self, positions: Indices) -> list[Indices]:
        """Return each of some owned parts as a group by itself, since no two share a shape."""
        return list(positions[:, None])

    def entries(self, matrices: CellMatrices, positions: Indices) -> Reals:
        """Return the `(1, entries)` of a form on one owned part.

        The first call for a form assembles it on all parts, and that is kept for as long as it
        lives.
        """
        if matrices not in self._known:
            self._known[matrices] = self._assembler(matrices).data
        (position,) = positions
        first, last = self._assembler.starts[self.layout.nodes.starts[position : position + 2]]
        return self._known[matrices][None, first:last]

    def polynomials(self, position: int, degree: int) -> Reals:
        """Return as many orthonormal `(nodes, count)` polynomials as a part has room for."""
        nodes = self.layout.nodes[position]
        if not degree:
            return np.full((len(nodes), 1), len(nodes) ** -0.5)
        x = self.hierarchy.points[: self.hierarchy.dimension, nodes].T
        basis = np.empty((len(x), 0))
        for column in monomials((x - x.mean(axis=0)) / np.ptp(x, axis=0), degree).T:
            new = column - basis @ (column @ basis)
            new -= basis @ (new @ basis)
            if np.linalg.norm(new) > _DEPENDENT * np.linalg.norm(column):
                basis = np.column_stack([basis, new / np.linalg.norm(new)])
        return basis


def _filled(rows: Ragged, hierarchy: Hierarchy) -> Indices:
    """Fill all rows up to the longest on any rank, by repeating the first entry. Collective."""
    width = max(hierarchy.comm.allgather(int(rows.lengths.max(initial=0))))
    return rows.padded(width, rows.values[rows.starts[:-1], None])
