"""Which coarse cells meet at which vertices: all that the LOD layer knows of the whole domain."""

from mpi4py import MPI

import numpy as np

from lodocp.arrays import Indices, Numbers, Reals
from lodocp.linalg.ragged import Ragged


class CellGraph:
    """The cells of a coarse mesh or of a partition, replicated on every rank.

    Cells are numbered tile by tile, and each rank owns a run of consecutive ones.

    Args:
        comm: The ranks.
        corners: The vertices of each cell.
        points: `(vertices, dimension)`, where each vertex is.
        centres: `(cells, dimension)`, where each cell is.
        tile_starts: `(tiles + 1,)`, the first cell of each tile.
        rank_starts: `(ranks + 1,)`, the first cell of each rank.

    Attributes:
        count: The number of cells.
        owned: This rank's cells.
        stars: The sorted cells around each vertex.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        corners: Ragged,
        points: Reals,
        centres: Reals,
        tile_starts: Indices,
        rank_starts: Indices,
    ) -> None:
        self.comm = comm
        self.corners = corners
        self.points = points
        self.centres = centres
        self.tile_starts = tile_starts
        self.rank_starts = rank_starts
        self.count = len(corners)
        self.owned: Numbers = np.arange(*rank_starts[comm.rank : comm.rank + 2])
        incidence = corners.incidence(len(points)).T.tocsr()
        self.stars = Ragged(incidence.indptr, incidence.indices)

    def owner(self, cells: Indices) -> Indices:
        """Return the rank that owns each of these cells."""
        return np.searchsorted(self.rank_starts, cells, side="right") - 1

    def vertices_of(self, cells: Indices) -> Indices:
        """Return the sorted vertices of some cells."""
        return np.unique(self.corners.take(cells).values)

    def around(self, vertices: Indices) -> Indices:
        """Return the sorted cells that touch any of these vertices."""
        return np.unique(self.stars.take(vertices.ravel()).values)

    def grown(self, cells: Indices) -> Indices:
        """Return some cells with the layer around them, sorted."""
        return self.around(self.corners.take(cells).values)

    def tiles(self) -> list[Indices]:
        """Return the cells of each tile."""
        return np.split(np.arange(self.count), self.tile_starts[1:-1])
