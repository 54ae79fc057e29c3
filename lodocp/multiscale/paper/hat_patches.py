"""The local problems of the additive Schwarz method on the kernel of Pi_H."""

from collections.abc import Iterator

import numpy as np

from lodocp.arrays import Indices, Reals
from lodocp.linalg.ragged import positions
from lodocp.multiscale.paper.condensed_cells import CondensedCells
from lodocp.substructure.coarse_cells import EntityKeys
from lodocp.substructure.patches import Patches, invert_definite


class HatPatches(Patches[EntityKeys]):
    """The inverse of Q^T A Q on the details inside each patch, where Q = I - P Pi_H."""

    def __init__(self, cells: CondensedCells) -> None:
        self.cells = cells
        self._vertices = cells.lattice.vertex_count
        self.fine = cells.fine
        self.coarse = cells.fine.nested.coarse
        boundary = cells.fine.coarse_boundary
        keys = EntityKeys(cells.fine.nested, boundary, cells.size)
        self._inside = keys.around.copy()
        self._inside[:, : self._vertices] = False

        # Some nodes lie in no free vertex's patch; the fixed vertices around them get one too.
        free = boundary.function_of >= 0
        centres = free.copy()
        for entity in np.unique(keys.entity_of[self._vertices :]):
            corners = keys.coarse.cells[:, cells.lattice.entities[entity]]
            fixed = boundary.entities[keys.coarse.entities[:, entity]]
            centres[corners[~fixed & ~free[corners].any(axis=1)]] = True
        super().__init__(keys, centres)

    def owned(self) -> Indices:
        """Return the centres of the patches that this rank applies in global solves."""
        owners = self.coarse.owner(self.coarse.first_cell[self.coarse.vertex_entities])
        return np.flatnonzero(self.centres & (owners == self.coarse.comm.rank))

    def hat_keys(self, vertices: Indices) -> Indices:
        """Return the keys of these vertices' hats."""
        free = self.fine.coarse_boundary.function_of[vertices] >= 0
        return np.where(free, self.coarse.vertex_entities[vertices] * self.keys.stride, -1)

    def _invert(self, centres: Indices) -> Iterator[tuple[Indices, Reals]]:
        blocks = [self._matrix(vertex) for vertex in centres.tolist()]
        blocks = [(details, np.ascontiguousarray(matrix, float)) for details, matrix in blocks]
        invert_definite([matrix for _, matrix in blocks], self.coarse.points[centres])
        return iter(blocks)

    def _matrix(self, vertex: int) -> tuple[Indices, Reals]:
        """Return the sorted keys of the details inside one patch, and Q^T A Q on them.

        The hats that Pi_H of such a detail reaches cover one more layer of cells than the patch.
        """
        cells = self.cells
        star = self.coarse.stars[vertex]
        corners = self.coarse.cells[star]
        keys = self.keys.of(star)
        inside = self._inside[(corners == vertex).argmax(axis=1)] & (keys >= 0)
        details, place = np.unique(keys[inside], return_inverse=True)
        size = len(details)

        # The energy on the details, followed by the hats that Pi_H of a detail can reach.
        hats = np.unique(corners)
        hats = hats[self.fine.coarse_boundary.function_of[hats] >= 0]
        slots = np.full(keys.shape, -1)
        slots[inside] = place
        hat_slots = positions(hats, corners)
        slots[:, : self._vertices] = np.where(hat_slots < 0, -1, size + hat_slots)
        energy = np.zeros((size + len(hats),) * 2)
        hat_energy = np.zeros((len(hats),) * 2)
        around = self.coarse.around(hats)
        at = positions(hats, self.coarse.cells[around])
        for term in range(len(cells.energy_terms)):
            cells.forms[term].add_to(energy, star, slots, slots)
            cells.hat_forms[term].add_to(hat_energy, around, at, at)

        averaging = np.zeros((len(hats), size))
        cells.averaging.add_to(averaging, star, hat_slots, slots[:, cells.averaged])
        half = energy[size:, :size] + 0.5 * hat_energy @ averaging
        return details, np.vstack([averaging, half]).T @ np.vstack([half, averaging]) + energy[
            :size, :size
        ]
