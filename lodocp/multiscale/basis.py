"""The multiscale basis, stored by coarse cell."""

from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np
import scipy.sparse

from lodocp.linalg import loops
from lodocp.linalg.blocks import BlockOperator, Blocks, exchange
from lodocp.linalg.lanes import LaneOperator
from lodocp.linalg.ragged import Ragged, positions
from lodocp.multiscale.coordinates import Coordinates
from lodocp.multiscale.correctors import Piece
from lodocp.multiscale.details import Details
from lodocp.multiscale.sweeps import Sweeps, SweptExtension
from lodocp.parallel import summed
from lodocp.problem.fine import FineProblem

# Takes a cell and the `(coordinates, n)` coordinates of n functions to their `(n, n)` matrix.
LocalForm = Callable[[int, np.ndarray], np.ndarray]


class Basis:
    """One function Phi_j for each free coarse vertex, with Pi_H Phi_j = phi_j. Collective.

    Only the details are stored. That condition then gives the hat coefficients.

    Args:
        data: The problem.
        coordinates: What the details mean.
        sweeps: Their way to the fine nodes.
        pieces: What to sum; the list is emptied, so that its memory is freed on the way.
        dtype: Their type.

    Attributes:
        size: The number of functions.
        hats: `(vertices of the owned cells, functions)`, the hat coefficients.
    """

    def __init__(
        self,
        data: FineProblem,
        coordinates: Coordinates,
        sweeps: Sweeps,
        pieces: list[Piece],
        dtype: Any,
    ) -> None:
        self.data, self.coordinates, self.dtype = data, coordinates, np.dtype(dtype)
        self.size = len(data.boundary.free_vertices)
        coarse = self._coarse = data.hierarchy.coarse
        corners = coarse.cells[coarse.owned]
        self._vertices = np.unique(corners)
        self._hat_slots = positions(self._vertices, corners)
        self.details = Details(data, coordinates, pieces, dtype)
        self.hats = self._hat_coefficients()

        # A vector of coordinates has the hat coefficients first, and then the details.
        count, slots = len(self._vertices), self.details.slots
        self._rows = count + self.details.count
        self._parts = [BlockOperator.from_sparse(self.hats), self.details.operator(count)]
        slots = np.hstack([self._hat_slots, np.where(slots < 0, -1, count + slots)])
        absent = sweeps.extension.inputs - slots.shape[1]  # The coarse hats have no details.
        slots = np.pad(slots, ((0, 0), (0, absent)), constant_values=-1)
        self._extension = SweptExtension(sweeps, slots, data.hierarchy.home_nodes)
        observe = sweeps.extension.transposed(sweeps.mass)
        self._sweep_bytes = sweeps.entries.nbytes
        self._observe = LaneOperator(observe, sweeps.entries, data.hierarchy.nodes, slots)

    def _sum_at_vertices(self, shares: list[np.ndarray], columns: Ragged, width: int) -> Any:
        """Sum one `(corners, columns)` block for each owned cell into `(vertices, width)`."""
        corners = self._coarse.cells[self._coarse.owned]
        columns = columns.take(np.arange(len(corners)).repeat(corners.shape[1]))
        entries = np.concatenate([np.empty(0), *(share.ravel() for share in shares)])
        by_corner = (entries, columns.values, columns.starts)
        vertices = Ragged.of(corners.reshape(-1, 1)).incidence(len(self._coarse.points))
        return vertices.T.tocsr() @ scipy.sparse.csr_array(by_corner, shape=(corners.size, width))

    def _hat_coefficients(self) -> scipy.sparse.csr_array:
        """Return the identity less Pi_H of the details, on the vertices of the owned cells."""
        coarse, function_of = self._coarse, self.data.boundary.function_of
        averaged, width = self.coordinates.averaged, coarse.cells.shape[1]
        rows = slice(averaged.start - width, averaged.stop and averaged.stop - width)
        functions = self.details.functions
        shares = [
            self.coordinates.averaging[coarse.owned[position]] @ self.details.of(position, rows)
            for position in np.flatnonzero(functions.lengths).tolist()
        ]
        share = self._sum_at_vertices(shares, functions, self.size)
        share.data *= np.repeat(function_of >= 0, np.diff(share.indptr))
        wanted = [np.unique(coarse.cells[a:b]) for a, b in pairwise(coarse.rank_starts)]
        parts = exchange(self.data.comm, [share[vertices] for vertices in wanted])
        own = np.flatnonzero(function_of[self._vertices] >= 0)
        identity = (np.ones(len(own), self.dtype), (own, function_of[self._vertices[own]]))
        return sum(parts, scipy.sparse.csr_array(identity, shape=parts[0].shape)).astype(self.dtype)

    def against_hats(self, loads: list[np.ndarray]) -> scipy.sparse.csr_array:
        """Return the additive `(vertices, functions)` values of one functional for each vertex.

        Args:
            loads: `(corners, coordinates)` for each owned cell, the functionals on it.
        """
        width = self._hat_slots.shape[1]
        details = [load[:, width:] @ self.details.of(at) for at, load in enumerate(loads)]
        on_hats = self._sum_at_vertices(
            [load[:, :width] for load in loads], Ragged.of(self._hat_slots), len(self._vertices)
        )
        return on_hats @ self.hats + self._sum_at_vertices(
            details, self.details.functions, self.size
        )

    def _coordinates(self, coefficients: np.ndarray) -> np.ndarray:
        x = np.zeros((self._rows, coefficients.shape[1]), dtype=complex)
        for part in self._parts:
            part.add(coefficients, x)
        return x

    def _test(self, loads: np.ndarray) -> np.ndarray:
        result = np.zeros((self.size, loads.shape[1]), dtype=np.result_type(loads, self.dtype))
        for part in self._parts:
            part.add(loads, result, transposed=True)
        return summed(self.data.comm, result).astype(complex, copy=False)

    def prolong(self, coefficients: np.ndarray) -> np.ndarray:
        """Return the consistent fine values of `(functions, columns)` complex coefficients."""
        return self._extension.values(self._coordinates(coefficients), self.data.halo.size)

    def restrict(self, load: np.ndarray) -> np.ndarray:
        """Return Phi^T of an additive `(local dofs, columns)` load, replicated. Collective."""
        return self._test(self._extension.loads(load, self._rows))

    def prolong_rows(self, coefficients: np.ndarray, parts: np.ndarray) -> None:
        """Write the two parts of what `prolong` gives to an array `(2, columns, local dofs)`."""
        self._extension.write_rows(self._coordinates(coefficients), parts)

    def restrict_rows(self, targets: np.ndarray) -> np.ndarray:
        """Return Phi^T M_o of consistent `(columns, local dofs)` values, replicated. Collective."""
        return self._test(self._observe.product(targets.T, self._rows))

    def galerkin(
        self, form: LocalForm, hermitian: bool = False, where: np.ndarray | None = None
    ) -> scipy.sparse.csr_array:
        """Return this rank's additive share of a form's matrix on the basis.

        Args:
            form: The form on one cell.
            hermitian: Whether the form conjugates its test functions.
            where: The mask of the owned cells on which the form is not zero.
        """
        local = np.arange(len(self._hat_slots)) if where is None else np.flatnonzero(where)
        tiles = np.searchsorted(self._coarse.tile_starts, self._coarse.owned[local], side="right")
        groups = np.split(local, 1 + np.flatnonzero(np.diff(tiles))) if len(local) else []
        supports = [self._support(group) for group in groups]
        members = Ragged.of(supports).incidence(self.size)
        matrix = (members.T.tocsr() @ members).astype(self.dtype)
        matrix.sort_indices()
        matrix.data[:] = 0
        for group, support in zip(groups, supports, strict=True):
            block = self._group_matrix(form, hermitian, group, support)
            loops.add_to_sparse(matrix.indptr, matrix.indices, matrix.data, support, block)
        matrix.eliminate_zeros()
        return matrix

    def _support(self, group: np.ndarray) -> np.ndarray:
        """Return the functions that do not vanish on some owned cells, given by position."""
        starts = self.hats.indptr
        reached = np.zeros(self.size, dtype=bool)
        reached[self.details.functions.take(group).values] = True
        for slot in np.unique(self._hat_slots[group]):
            reached[self.hats.indices[starts[slot] : starts[slot + 1]]] = True
        return np.flatnonzero(reached)

    def _group_matrix(
        self, form: LocalForm, hermitian: bool, group: np.ndarray, support: np.ndarray
    ) -> np.ndarray:
        """Assemble on the hats and the details apart, then put in the hat coefficients."""
        slots, width = np.unique(self._hat_slots[group]), self._hat_slots.shape[1]
        count = len(slots)
        parts = np.zeros((count + len(support),) * 2, dtype=self.dtype)
        for position in group:
            cell, functions = int(self._coarse.owned[position]), self.details.functions[position]
            x = np.zeros((self.coordinates.size, width + len(functions)), dtype=self.dtype)
            x[:width, :width], x[width:, width:] = np.eye(width), self.details.of(position)
            at = np.concatenate(
                [
                    slots.searchsorted(self._hat_slots[position]),
                    count + support.searchsorted(functions),
                ]
            )
            loops.add_block(parts, at, at, form(cell, x))
        hats = self.hats[slots][:, support].toarray()
        right = parts[:, count:] + parts[:, :count] @ hats
        return right[count:] + (hats.conj() if hermitian else hats).T @ right[:count]

    @property
    def nbytes(self) -> int:
        """The memory of this rank's part, all of which a solve reads twice."""
        return self.details.nbytes + self._sweep_bytes + self.hats.data.nbytes


def coarse_basis(data: FineProblem) -> Basis:
    """Return the hat functions themselves. Collective."""
    lattice, coarse = data.hierarchy.lattice, data.hierarchy.coarse
    width, count = lattice.vertex_count, len(coarse.cells)
    extension = Blocks.of(count, coarse.owned, [lattice.hats[width:]] * len(coarse.owned))
    coordinates = Coordinates(lattice, width, width, extension, slice(width, None), Blocks(count))
    return Basis(data, coordinates, Sweeps(data, None), [], float)
