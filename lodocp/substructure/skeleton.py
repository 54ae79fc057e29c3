"""The vertices and the patches of a partition, found from the nodes that its parts share.

Nodes that the same set of parts share form an *entity*, as the nodes of an edge or a face do in a
mesh. An entity whose set lies in no other's is a *vertex*. The vertex's patch is made of these
parts, and the patch's unknowns are the nodes that no further part has. Every free node of the
skeleton is in some patch.
"""

from mpi4py import MPI

import numpy as np
import scipy.sparse

from lodocp.arrays import Indices, Reals
from lodocp.linalg.ragged import Ragged, positions
from lodocp.meshes.cell_graph import CellGraph


class Skeleton:
    """The `CellKeys` of a partition, and its graph. Every rank has all of it.

    Args:
        comm: The ranks.
        numbers: `(parts, most boundary nodes)`, global node numbers; -1 if fixed or not there.
        centres: `(parts, dimension)`.
        tile_starts: `(tiles + 1,)`, the first part of each tile.
        rank_starts: `(ranks + 1,)`, the first part of each rank.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        numbers: Indices,
        centres: Reals,
        tile_starts: Indices,
        rank_starts: Indices,
    ) -> None:
        count = len(numbers)
        is_free = numbers >= 0
        nodes, keys = np.unique(numbers[is_free], return_inverse=True)
        self._keys = np.full(numbers.shape, -1, np.int32)
        self.span = len(nodes) + 1
        self._keys[is_free] = keys
        # Each part also stands by itself, so that one without free nodes has a vertex too.
        rows = np.append(keys, len(nodes) + np.arange(count))
        columns = np.append(np.nonzero(is_free)[0], np.arange(count))
        sharers = scipy.sparse.csr_array((np.ones(len(rows), np.int16), (rows, columns)))
        self._first_cells = sharers.indices[sharers.indptr[: len(nodes)]]

        # Two sets with the same sum of 64 random bits for each member are the same set.
        bits = np.random.PCG64(0).random_raw(count)
        sums = np.add.reduceat(bits[sharers.indices], sharers.indptr[:-1])
        _, examples, self._entity_of = np.unique(sums, return_index=True, return_inverse=True)
        entities = sharers[examples]
        inner, outer = _inclusions(entities)
        vertices = np.flatnonzero(np.bincount(inner) == 1)
        vertex_of = positions(vertices, outer)
        self._entities = len(examples)
        self._inside = np.sort((vertex_of * self._entities + inner)[vertex_of >= 0])

        stars = entities[vertices]
        corners = stars.T.tocsr()
        points = stars @ centres / np.diff(stars.indptr)[:, None]
        self.graph = CellGraph(
            comm, Ragged(corners.indptr, corners.indices), points, centres, tile_starts, rank_starts
        )

    def of(self, cells: Indices) -> Indices:
        """Return the `(cells, most boundary nodes)` keys; -1 for one that is fixed or not there."""
        return self._keys[cells].astype(np.int64)

    def in_patches(self, cells: Indices, vertices: Indices) -> Indices:
        """Return the keys of some cells, with -1 outside the patch at one vertex of each."""
        keys = self.of(cells)
        pairs = vertices[:, None] * self._entities + self._entity_of[keys]
        return np.where(positions(self._inside, pairs) < 0, -1, keys)

    def first_cell(self, keys: Indices) -> Indices:
        """Return the lowest cell that has each key."""
        return self._first_cells[keys]


def _inclusions(sets: scipy.sparse.csr_array) -> tuple[Indices, Indices]:
    """Return all pairs of rows in which the first set lies within the second, or is the same."""
    common = sets @ sets.T
    sizes = np.diff(sets.indptr).astype(sets.dtype)
    places = np.flatnonzero(common.data == sizes.repeat(np.diff(common.indptr)))
    return common.indptr.searchsorted(places, side="right") - 1, common.indices[places]
