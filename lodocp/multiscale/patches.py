"""The vertex patches of the additive Schwarz method, and their local solvers."""

import numpy as np
from scipy.linalg import lapack

from lodocp.linalg.blocks import BlockOperator, Blocks, fetch
from lodocp.linalg.ragged import Ragged, positions
from lodocp.multiscale.condensation import Condensation, singular


class Patches:
    """The inverse of Q^T A Q on the details inside each patch, where Q = I - P Pi_H.

    A condensed coordinate is named by a *key*, `entity * stride + its place in the entity`, which
    all ranks can work out from the coarse mesh. Fixed coordinates have the key -1.

    Attributes:
        centres: `(vertices,)`, the mask of the vertices that have a patch.
    """

    def __init__(self, condensation: Condensation) -> None:
        self.condensation, self.data = condensation, condensation.data
        lattice, self.coarse = self.data.hierarchy.lattice, self.data.hierarchy.coarse
        self.stride, self._vertices = condensation.coordinates.size, lattice.vertex_count
        inner = self.stride - lattice.boundary_size
        self._entity_of = np.pad(lattice.entity_of, (0, inner), "edge")[: self.stride]
        orders, self._order_of = np.unique(
            self.coarse.cells.argsort(axis=1).argsort(axis=1), axis=0, return_inverse=True
        )
        places = np.broadcast_to(np.arange(inner), (len(orders), inner))
        self._places = np.hstack([lattice.boundary_ranks(orders), places])
        touches = np.array([np.isin(np.arange(self._vertices), e) for e in lattice.entities])
        touches[: self._vertices] = False
        self._inside = touches[self._entity_of].T

        # Some nodes lie in no free vertex's patch; the fixed vertices around them get one too.
        free = self.data.boundary.function_of >= 0
        self.centres = free.copy()
        for entity in np.unique(self._entity_of[self._vertices :]):
            corners = self.coarse.cells[:, lattice.entities[entity]]
            fixed = self.data.boundary.entities[self.coarse.entities[:, entity]]
            self.centres[corners[~fixed & ~free[corners].any(axis=1)]] = True
        self._inverses = Blocks(len(free))
        self._keys: dict[int, np.ndarray] = {}

    def keys(self, cells: np.ndarray) -> np.ndarray:
        """Return the keys `(cells, coordinates)`."""
        entities = self.coarse.entities[cells]
        starts = np.where(self.data.boundary.entities[entities], -1, entities) * self.stride
        return np.maximum(starts[:, self._entity_of] + self._places[self._order_of[cells]], -1)

    def hat_keys(self, vertices: np.ndarray) -> np.ndarray:
        """Return the keys of these vertices' hats."""
        free = self.data.boundary.function_of[vertices] >= 0
        return np.where(free, self.coarse.vertex_entities[vertices] * self.stride, -1)

    def _stores(self, nodal: bool) -> list[Blocks]:
        cells, data = self.condensation, self.data
        stores = [*cells.forms, cells.coordinates.averaging]
        if nodal:
            stores += [cells.projection, data.stiffness.blocks, data.mass.blocks]
            stores += [cells.coordinates.extension, cells.band, cells.gram] * bool(cells.moments)
        return stores

    def borrow(self, cells: np.ndarray, nodal: bool = False) -> None:
        """Fetch what a window needs of other ranks' cells, with nodal data if asked. Collective."""
        fetch(self.data.comm, self._stores(nodal), cells, self.coarse.owner)

    def give_back(self) -> None:
        """Drop the borrowed cells and the patches that other ranks own."""
        for store in self._stores(nodal=True):
            store.keep(self.coarse.owned)
        owned = self.owned()
        self._inverses.keep(owned)
        self._keys = {v: self._keys[v] for v in owned.tolist() if v in self._keys}

    def owned(self) -> np.ndarray:
        """Return the centres of the patches that this rank applies in global solves."""
        owners = self.coarse.owner(self.coarse.first_cell[self.coarse.vertex_entities])
        return np.flatnonzero(self.centres & (owners == self.data.comm.rank))

    def unknowns(self, centres: np.ndarray) -> Ragged:
        """Return the sorted keys inside each of these patches, factoring those that are new."""
        for vertex in self._inverses.missing(centres).tolist():
            self._keys[vertex], inverse = self._invert(vertex)
            self._inverses.store(vertex, inverse)
        return Ragged.of([self._keys[vertex] for vertex in centres.tolist()])

    def solver(self, centres: np.ndarray, rows: Ragged) -> BlockOperator:
        """Return the sum of these patches' inverses, each acting on its `rows` of a vector."""
        return BlockOperator(self._inverses, centres, rows, rows)

    def _invert(self, vertex: int) -> tuple[np.ndarray, np.ndarray]:
        condensation, coordinates = self.condensation, self.condensation.coordinates
        star = self.coarse.stars[vertex]
        corners, keys = self.coarse.cells[star], self.keys(star)
        inside = self._inside[(corners == vertex).argmax(axis=1)] & (keys >= 0)
        details, place = np.unique(keys[inside], return_inverse=True)
        size = len(details)
        if size == 0:
            return details, np.empty((0, 0))

        # The energy on the details, followed by the hats that Pi_H of a detail can reach.
        hats = np.unique(corners)
        hats = hats[self.data.boundary.function_of[hats] >= 0]
        slots = np.full(keys.shape, -1)
        slots[inside] = place
        hat_slots = positions(hats, corners)
        slots[:, : self._vertices] = np.where(hat_slots < 0, -1, size + hat_slots)
        energy, hat_energy = np.zeros((size + len(hats),) * 2), np.zeros((len(hats),) * 2)
        around = self.coarse.around(hats)
        at = positions(hats, self.coarse.cells[around])
        for term in range(condensation.energy_terms):
            condensation.forms[term].add_to(energy, star, slots, slots)
            condensation.hat_forms[term].add_to(hat_energy, around, at, at)

        averaging = np.zeros((len(hats), size))
        coordinates.averaging.add_to(averaging, star, hat_slots, slots[:, coordinates.averaged])
        half = energy[size:, :size] + 0.5 * hat_energy @ averaging
        matrix = np.vstack([averaging, half]).T @ np.vstack([half, averaging])
        matrix += energy[:size, :size]
        factor, failed = lapack.dpotrf(matrix.T, overwrite_a=True)
        if failed:
            raise singular(self.data, vertex)
        triangle = lapack.dpotri(factor, overwrite_c=True)[0]
        inverse = triangle + triangle.T
        inverse.flat[:: size + 1] = triangle.diagonal()
        return details, inverse
