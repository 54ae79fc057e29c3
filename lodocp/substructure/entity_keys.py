"""Names for the unknowns of a coarse cell, on which all ranks agree."""

import numpy as np

from lodocp.arrays import Indices, Mask, Reals
from lodocp.linalg.halo import Halo
from lodocp.meshes.cell_graph import CellGraph
from lodocp.problem.fine import FineProblem


class EntityKeys:
    """The `CellKeys` of a coarse mesh: `entity * stride + the unknown's place in the entity`.

    Unknowns on the Dirichlet boundary have -1.

    Args:
        fine: The problem.
        stride: The unknowns of a cell. The first are the nodes of its boundary, and any others
            belong to the cell alone.

    Attributes:
        around: `(vertices of a cell, stride)`, whether an unknown's entity has that vertex.
    """

    def __init__(self, fine: FineProblem, stride: int) -> None:
        lattice, coarse = fine.hierarchy.lattice, fine.nested.coarse
        self.coarse, self.stride, self._fixed = coarse, stride, fine.coarse_boundary.entities
        self.graph: CellGraph = coarse
        self.span = len(coarse.first_cell) * stride
        inner = stride - lattice.boundary_size
        entity_of = lattice.entity_of[: lattice.boundary_size]
        self.entity_of = np.append(entity_of, np.full(inner, len(lattice.entities) - 1))
        orders, order_of = np.unique(
            coarse.cells.argsort(axis=1).argsort(axis=1), axis=0, return_inverse=True
        )
        self._order_of = order_of.ravel()
        places = np.broadcast_to(np.arange(inner), (len(orders), inner))
        self._places = np.hstack([lattice.boundary_ranks(orders), places])
        corners = np.arange(lattice.vertex_count)
        touches = np.array([np.isin(corners, entity) for entity in lattice.entities])
        self.around: Mask = touches[self.entity_of].T

    def of(self, cells: Indices) -> Indices:
        """Return the keys `(cells, stride)` of some cells."""
        entities = self.coarse.entities[cells]
        starts = np.where(self._fixed[entities], -1, entities) * self.stride
        return np.maximum(starts[:, self.entity_of] + self._places[self._order_of[cells]], -1)

    def in_patches(self, cells: Indices, vertices: Indices) -> Indices:
        """Return the keys of some cells, with -1 outside the patch at one vertex of each."""
        corners = (self.coarse.cells[cells] == vertices[:, None]).argmax(axis=1)
        return np.where(self.around[corners], self.of(cells), -1)

    def first_cell(self, keys: Indices) -> Indices:
        """Return the lowest cell that has each key."""
        return self.coarse.first_cell[keys // self.stride]

    def owner(self, keys: Indices) -> Indices:
        """Return the rank that owns each key."""
        return self.coarse.owner(self.first_cell(keys))

    def owned_first(self, keys: Indices) -> Indices:
        """Return the order that puts this rank's keys before the others, as a `Halo` needs."""
        return np.argsort(self.owner(keys) != self.coarse.comm.rank, kind="stable")

    def halo(self, keys: Indices, rows: Indices | None = None) -> Halo:
        """Return the exchange between vectors with these keys, or some of their rows."""
        return Halo(self.coarse.comm, keys, self.owner(keys), rows)


def noise(keys: Indices) -> Reals:
    """Return numbers in (-1/2, 1/2) that look random but depend on the keys alone."""
    return (np.sin(keys + 0.5) * 1e5) % 1 - 0.5
