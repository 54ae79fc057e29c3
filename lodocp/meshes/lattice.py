"""The reference lattice by which every coarse cell is cut."""

import itertools
from typing import Protocol

import basix
import numpy as np

from lodocp.arrays import Indices, Mask, Reals


class Pattern(Protocol):
    """Where a sparse matrix on the nodes of a cell has its entries, in CSR form."""

    @property
    def row_starts(self) -> Indices:
        """`(nodes + 1,)`, where each row starts among the entries."""

    @property
    def columns(self) -> Indices:
        """`(entries,)`, the column of each entry."""


def hat_weights(cell_type: basix.CellType, points: Reals, length: int = 1) -> Reals:
    """Return the `(points, vertices)` hat values on a reference cell with edges of this length.

    They are not normalised, so integer points give exact integers.
    """
    corners = basix.geometry(cell_type).astype(bool)
    if len(corners) == points.shape[1] + 1:
        return np.column_stack([length - points.sum(axis=1), points])
    return np.where(corners, points[:, None], length - points[:, None]).prod(axis=2)


def _cut(dimension: int, simplex: bool, refinement: int) -> Indices:
    """Return the integer corners `(fine cells, vertices, dimension)` of the cut reference cell."""
    origins = np.indices((refinement,) * dimension).reshape(dimension, -1).T[:, ::-1]
    if not simplex:
        return origins[:, None] + np.indices((2,) * dimension).reshape(dimension, -1).T[:, ::-1]
    # Freudenthal's rule: of the monotone paths through each cube, keep those in x >= y >= z.
    unit = np.eye(dimension, dtype=int)
    paths = np.array([np.cumsum([0 * unit[0], *p], axis=0) for p in itertools.permutations(unit)])
    cells = (origins[:, None, None] + paths).reshape(-1, dimension + 1, dimension)
    cells = -np.diff(cells, axis=2, append=0)
    return cells[(cells >= 0).all(axis=(1, 2))]


class Lattice:
    """A reference cell with every edge cut into `refinement` parts.

    Nodes are ordered by the entity they lie inside: vertices, edges, faces, then the cell itself.
    Inside an entity x runs fastest, which keeps the interior matrix banded. Saved spaces rely on
    this order.

    Attributes:
        entities: The vertices of each entity of the reference cell, in Basix's order.
        facets: `(facets,)`, which of the entities are facets.
        entity_of: `(nodes,)`, the entity that each node lies inside.
        hats: `(nodes, vertices)`, the coarse basis functions at the nodes.
        cells: `(fine cells, vertices)`, the nodes of each fine cell.
        boundary_size: The number of nodes on the cell's boundary.
        row_starts: With `columns`, the CSR pattern of a matrix on the nodes.
        entry_of: `(fine cells, vertices**2)`, where a fine cell's matrix goes in that pattern.
    """

    def __init__(self, cell_type: basix.CellType, refinement: int) -> None:
        topology = basix.topology(cell_type)
        self.dimension = len(topology) - 1
        self.refinement = refinement
        self.vertex_count = len(topology[0])
        self.simplex = self.vertex_count == self.dimension + 1
        self.entities = [np.array(entity) for level in topology for entity in level]
        self.facets = len(self.entities) - 1 - len(topology[-2]) + np.arange(len(topology[-2]))
        self.facet_vertices = np.array(topology[-2])

        corners = _cut(self.dimension, self.simplex, refinement)
        strides = (refinement + 1) ** np.arange(self.dimension)
        codes, cells = np.unique(corners @ strides, return_inverse=True)
        weights = hat_weights(cell_type, codes[:, None] // strides % (refinement + 1), refinement)
        entity_by_support = np.zeros(2**self.vertex_count, dtype=int)
        for index, vertices in enumerate(self.entities):
            entity_by_support[(2**vertices).sum()] = index
        entity_of = entity_by_support[(weights > 0) @ 2 ** np.arange(self.vertex_count)]

        order = np.argsort(entity_of, kind="stable")
        self.size = len(order)
        self.entity_of = entity_of[order]
        self._weights = weights[order]
        self.hats = np.ascontiguousarray(self._weights / self._weights.sum(axis=1, keepdims=True))
        self.cells = np.argsort(order)[cells.reshape(corners.shape[:2])]
        self.entity_sizes = np.bincount(self.entity_of, minlength=len(self.entities))
        self.boundary_size = int(self.size - self.entity_sizes[-1])

        pairs = self.cells[:, :, None] * self.size + self.cells[:, None, :]
        entries, entry_of = np.unique(pairs, return_inverse=True)
        self.entry_of = entry_of.reshape(len(self.cells), -1)
        self.rows: Indices = entries // self.size
        self.columns: Indices = entries % self.size
        self.row_starts: Indices = np.searchsorted(self.rows, np.arange(self.size + 1))

    def on_facet(self, facet: int) -> Mask:
        """Return the `(nodes,)` mask of a facet of the reference cell, its edges included."""
        return ~np.delete(self._weights, self.facet_vertices[facet], axis=1).any(axis=1)

    def along_facet(self, facet: int) -> tuple[Indices, Indices]:
        """Return the fine cells along a facet of the reference cell, and each one's facet there."""
        cells, sides = np.nonzero(self.on_facet(facet)[self.cells[:, self.facet_vertices]].all(2))
        return cells, sides

    def boundary_ranks(self, cells: Indices) -> Indices:
        """Number the boundary nodes inside their entities, alike in all cells that share them.

        Args:
            cells: `(cells, vertices)`, global vertex numbers.

        Returns:
            `(cells, boundary nodes)`, each node's place among the nodes of the same entity.
        """
        ranks = np.zeros((len(cells), self.boundary_size), dtype=np.int64)
        for entity in range(self.vertex_count, len(self.entities) - 1):
            nodes = np.flatnonzero(self.entity_of == entity)
            vertices = self.entities[entity]
            orders = np.argsort(cells[:, vertices], axis=1)
            codes = orders @ len(vertices) ** np.arange(len(vertices))
            for code in np.unique(codes):
                alike = np.flatnonzero(codes == code)
                weights = self._weights[np.ix_(nodes, vertices[orders[alike[0]]])]
                ranks[np.ix_(alike, nodes)] = np.argsort(np.lexsort(weights.T))
        return ranks
