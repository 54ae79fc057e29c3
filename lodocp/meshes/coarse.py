"""The coarse mesh, replicated on every rank and numbered independently of their count."""

from mpi4py import MPI

import basix
import dolfinx
import numpy as np
import scipy.sparse

from lodocp.arrays import Indices, Reals
from lodocp.linalg.ragged import Ragged
from lodocp.meshes.lattice import Lattice, hat_weights
from lodocp.meshes.tiles import make_tiles
from lodocp.parallel import collective, for_large_messages


class CoarseMesh:
    """Connectivity of the whole coarse mesh. Collective.

    Vertices are sorted by z, y, x and cells by tile; each rank owns a run of consecutive cells.
    Entities (vertices, edges, faces and cells together) are numbered as the cells first meet
    them, and belong to the owner of that first cell.

    Attributes:
        points: `(vertices, dimension)` coordinates.
        cells: `(cells, vertices of a cell)`.
        entities: `(cells, entities of a cell)`, in the lattice's order.
        first_cell: `(entities,)`, the lowest cell that touches each entity.
        is_affine: Whether all cells are simplices or parallelepipeds.
        volumes: `(cells,)`; estimated from the corners where a cell is not affine.
        resolution: The rounding error of the coordinates, as they were given.
        on_boundary: `(cells, facets of a cell)`, whether a facet lies on the boundary.
        tile_starts: `(tiles + 1,)`, the first cell of each tile.
        rank_starts: `(ranks + 1,)`, the first cell of each rank.
        owned: This rank's cells.
        stars: The cells around each vertex.
        cell_of: The number here of each cell that this rank owns in the DOLFINx mesh.
        vertex_of: The number here of each geometry node of those cells, and -1 for the others.
    """

    def __init__(self, mesh: dolfinx.mesh.Mesh, lattice: Lattice) -> None:
        self.comm: MPI.Comm = mesh.comm
        nodes = _corner_nodes(mesh, lattice.vertex_count)
        labels = mesh.geometry.index_map().local_to_global(nodes.ravel())
        mine = (labels, mesh.geometry.input_global_indices[nodes], mesh.geometry.x[nodes])
        parts = list(zip(*for_large_messages(self.comm).allgather(mine), strict=True))
        start = sum(len(part) for part in parts[1][: self.comm.rank])
        labels, inputs, x = (np.concatenate(part) for part in parts)

        _, first, cells = np.unique(labels, return_index=True, return_inverse=True)
        points = x.reshape(-1, 3)[first, : lattice.dimension].astype(float)
        rounded = np.round((points - points.min(axis=0)) / np.ptp(points, axis=0).max(), 9)
        order = np.lexsort([inputs.ravel()[first], *rounded.T])
        self.points = points[order]
        cells = np.argsort(order)[cells].reshape(-1, lattice.vertex_count)
        self.vertex_of = np.full(len(mesh.geometry.x), -1)
        self.vertex_of[nodes] = cells[start : start + len(nodes)]
        if lattice.simplex:
            cells = np.sort(cells, axis=1)

        by_vertices = np.lexsort(np.sort(cells, axis=1).T[::-1])
        tiles = make_tiles(self.points[cells[by_vertices]])
        order = by_vertices[np.concatenate(tiles)]
        self.cells = cells[order]
        self.cell_of = np.argsort(order)[start : start + len(nodes)]
        self.tile_starts = np.cumsum([0, *map(len, tiles)])
        self.rank_starts = len(cells) * np.arange(self.comm.size + 1) // self.comm.size
        self.owned = np.arange(*self.rank_starts[self.comm.rank : self.comm.rank + 2])
        self.volumes = _checked_volumes(self.points[self.cells], mesh.basix_cell())
        self.is_affine = lattice.simplex or _are_parallelepipeds(self.points[self.cells])
        self.resolution = float(np.finfo(x.dtype).eps * abs(self.points).max())
        self._connect(lattice)

    def _connect(self, lattice: Lattice) -> None:
        """Find the entities, the boundary and the cells around each vertex."""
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

        pairs = (self.cells.ravel(), np.arange(count).repeat(width))
        incidence = scipy.sparse.csr_array((np.ones(self.cells.size), pairs))
        self.stars = Ragged(incidence.indptr, incidence.indices)

    def owner(self, cells: Indices) -> Indices:
        """Return the rank that owns each of these cells."""
        return np.searchsorted(self.rank_starts, cells, side="right") - 1

    def around(self, vertices: Indices) -> Indices:
        """Return the sorted cells that touch any of these vertices."""
        return np.unique(self.stars.take(vertices.ravel()).values)

    def tiles(self) -> list[Indices]:
        """Return the cells of each tile."""
        return np.split(np.arange(len(self.cells)), self.tile_starts[1:-1])


def _corner_nodes(mesh: dolfinx.mesh.Mesh, vertex_count: int) -> Indices:
    """Return the geometry nodes `(owned cells, vertices)`, if no cell is curved. Collective."""
    geometry, cell_type = mesh.geometry, mesh.basix_cell()
    nodes = geometry.dofmaps[0][: mesh.topology.index_map(mesh.topology.dim).size_local]
    with collective(mesh.comm):
        if nodes.shape[1] > vertex_count:
            cmap = geometry.cmaps[0]
            element = basix.create_element(
                basix.ElementFamily.P, cell_type, cmap.degree, basix.LagrangeVariant(cmap.variant)
            )
            x = geometry.x[nodes]
            straight = hat_weights(cell_type, np.asarray(element.points)) @ x[:, :vertex_count]
            curved = abs(x - straight).max(axis=(1, 2)) > 1e-6 * np.ptp(x, axis=1).max(axis=1)
            if curved.any():
                raise ValueError(
                    f"coarse has curved cells (geometry of degree {cmap.degree}), one near "
                    f"{format_point(x[curved][0].mean(axis=0)[: geometry.dim])}. The fine mesh "
                    "would not be nested in it: generate the mesh with first-order cells."
                )
    return np.ascontiguousarray(nodes[:, :vertex_count])


def _are_parallelepipeds(corners: Reals) -> bool:
    """Return whether `(cells, vertices, dimension)` corners are sums of each cell's first edges."""
    edges, axes = corners - corners[:, :1], 2 ** np.arange(corners.shape[2])
    steps = np.arange(corners.shape[1])[:, None] // axes % 2
    gaps = abs(edges - steps @ edges[:, axes]).max(axis=1)
    return bool((gaps <= 1e-10 * np.ptp(corners, axis=1)).all())


def _checked_volumes(corners: Reals, cell_type: basix.CellType) -> Reals:
    """Return the cells' volumes, refusing any whose Jacobian vanishes or changes its sign."""
    element = basix.create_element(basix.ElementFamily.P, cell_type, 1)
    gradients = np.asarray(element.tabulate(1, basix.geometry(cell_type)))[1:, :, :, 0]
    jacobians = np.einsum("dpv,cvx->cpxd", gradients, corners - corners[:, :1])
    determinants = np.linalg.det(jacobians)
    tiny = 1e-12 * np.ptp(corners, axis=1).prod(axis=1, keepdims=True)
    valid = (determinants > tiny).all(axis=1) | (determinants < -tiny).all(axis=1)
    if not valid.all():
        raise ValueError(
            "coarse has a flat, twisted or non-convex cell near "
            f"{format_point(corners[~valid][0].mean(axis=0))}. Repair the mesh, and check that "
            "its vertices are in DOLFINx's order."
        )
    return abs(determinants).mean(axis=1) * basix.cell.volume(cell_type)


def format_point(point: Reals) -> str:
    """Return coordinates as they appear in messages."""
    return f"x = ({', '.join(f'{value:.6g}' for value in point)})"
