"""The coarse mesh, replicated on every rank and numbered independently of the number of ranks."""

import dolfinx
import numpy as np

from lodocp.communicators import communicator_of
from lodocp.linalg.ragged import Ragged
from lodocp.meshes.cell_graph import CellGraph
from lodocp.meshes.geometry import checked_shapes, corner_nodes
from lodocp.meshes.lattice import Lattice
from lodocp.meshes.tiles import make_tiles
from lodocp.parallel import for_large_messages


class CoarseMesh(CellGraph):
    """Connectivity of the whole coarse mesh. Collective.

    Vertices are sorted by z, y, x and cells by tile; each rank owns a run of consecutive cells.
    Entities (vertices, edges, faces and cells together) are numbered as the cells first meet
    them, and belong to the owner of that first cell.

    Attributes:
        cells: `(cells, vertices of a cell)`.
        entities: `(cells, entities of a cell)`, in the lattice's order.
        first_cell: `(entities,)`, the lowest cell that touches each entity.
        is_affine: Whether all cells are simplices or parallelepipeds.
        volumes: `(cells,)`; estimated from the corners where a cell is not affine.
        on_boundary: `(cells, facets of a cell)`, whether a facet lies on the boundary.
        cell_of: The number here of each cell that this rank owns in the DOLFINx mesh.
        vertex_of: The number here of each geometry node of the owned cells, and -1 for the others.
    """

    def __init__(self, mesh: dolfinx.mesh.Mesh, lattice: Lattice) -> None:
        comm = communicator_of(mesh)
        nodes = corner_nodes("coarse", mesh)
        labels = mesh.geometry.index_map().local_to_global(nodes.ravel())
        mine = (labels, mesh.geometry.input_global_indices[nodes], mesh.geometry.x[nodes])
        parts = list(zip(*for_large_messages(comm).allgather(mine), strict=True))
        start = sum(len(part) for part in parts[1][: comm.rank])
        labels, inputs, x = (np.concatenate(part) for part in parts)

        _, first, cells = np.unique(labels, return_index=True, return_inverse=True)
        points = x.reshape(-1, 3)[first, : lattice.dimension].astype(float)
        rounded = np.round((points - points.min(axis=0)) / np.ptp(points, axis=0).max(), 9)
        order = np.lexsort([inputs.ravel()[first], *rounded.T])
        points = points[order]
        cells = np.argsort(order)[cells].reshape(-1, lattice.vertex_count)
        self.vertex_of = np.full(len(mesh.geometry.x), -1)
        self.vertex_of[nodes] = cells[start : start + len(nodes)]
        if lattice.simplex:
            cells = np.sort(cells, axis=1)

        by_vertices = np.lexsort(np.sort(cells, axis=1).T[::-1])
        tiles = make_tiles(points[cells[by_vertices]])
        order = by_vertices[np.concatenate(tiles)]
        self.cells = cells[order]
        self.cell_of = np.argsort(order)[start : start + len(nodes)]
        corners = points[self.cells]
        tile_starts = np.cumsum([0, *map(len, tiles)])
        rank_starts = len(cells) * np.arange(comm.size + 1) // comm.size
        super().__init__(
            comm, Ragged.of(self.cells), points, corners.mean(axis=1), tile_starts, rank_starts
        )

        x = np.pad(points, [(0, 0), (0, 3 - points.shape[1])])
        self.volumes, self.is_affine, _ = checked_shapes("coarse", x, self.cells, mesh.basix_cell())
        self._connect(lattice)

    def _connect(self, lattice: Lattice) -> None:
        """Find the entities and the boundary."""
        count, width = self.cells.shape
        labels = np.empty((count, len(lattice.entities)), dtype=np.int64)
        sizes = np.array([len(vertices) for vertices in lattice.entities])
        for size in np.unique(sizes):
            slots = np.flatnonzero(sizes == size)
            vertices = np.sort(self.cells[:, [lattice.entities[slot] for slot in slots]], axis=2)
            label = np.unique(vertices.reshape(-1, size), axis=0, return_inverse=True)[1]
            labels[:, slots] = label.reshape(count, -1) * 9 + size
        _, first, inverse = np.unique(labels, return_index=True, return_inverse=True)
        order = np.argsort(first)
        self.entities = np.argsort(order)[inverse].reshape(labels.shape)
        self.first_cell, slot = np.divmod(first[order], labels.shape[1])
        self.entity_sizes = lattice.entity_sizes[slot]
        self.vertex_entities = np.empty(len(self.points), dtype=np.int64)
        self.vertex_entities[self.cells] = self.entities[:, :width]
        facets = self.entities[:, lattice.facets]
        self.on_boundary = np.bincount(facets.ravel())[facets] == 1
