"""The basis of a multiscale space, stored by coarse cell."""

from collections.abc import Callable
from functools import cached_property, partial

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
import scipy.sparse

from lodocp.arrays import Complexes, Indices, Mask, Numbers
from lodocp.assembly.cell_matrices import CellMatrices
from lodocp.linalg.blocks import BlockOperator, add_block, add_block_to_sparse, real_view
from lodocp.linalg.ragged import Ragged
from lodocp.loops import int32
from lodocp.memory import require_countable
from lodocp.meshes.cell_graph import CellGraph
from lodocp.multiscale.lod.coordinates import Coordinates, Extension
from lodocp.multiscale.lod.correctors import Summand
from lodocp.multiscale.lod.details import Details
from lodocp.parallel import summed
from lodocp.progress import shown
from lodocp.threads import in_threads_if_long

# A cell's matrix in its coordinates: takes the cell and `(coordinates, n)` to their product.
CellImage = Callable[[int, Numbers], Numbers]


class Basis:
    """The functions Phi_j, in the cells that this rank owns. Collective.

    Args:
        coordinates: How they are written in a cell.
        summands: What the tiles computed. The list is emptied.

    Attributes:
        size: The number of functions.
        details: The details of the basis functions.
        rows: The length of a vector of coordinates.
    """

    def __init__(self, coordinates: Coordinates, summands: list[Summand]) -> None:
        self.coordinates = coordinates
        self.size = coordinates.functions
        self.fine = coordinates.operator.fine
        self._graph = coordinates.decomposition.graph
        named = (coordinates.detail_nodes, coordinates.detail_counts)
        self.details = details = Details(coordinates.decomposition, *named, self.size, summands)
        self._leading, self._leading_slots = coordinates.leading(details)

        count = self._leading.shape[0]
        ones = np.array_equal(self._leading.data, np.ones(count))
        self._is_selection = ones and (np.diff(self._leading.indptr) == 1).all()
        self.rows = count + details.count
        self._parts = [BlockOperator.from_sparse(self._leading), details.operator(count)]

    @cached_property
    def extension(self) -> Extension:
        """The map from a vector of coordinates, the leading ones first, to fine values.

        Only a whole space needs it: a compressed space is compressed cell by cell.
        """
        details = self.details
        count = self._leading.shape[0]
        slots = (details.slots[at] for at in range(len(details.slots)))
        by_cell = [
            np.append(self._leading_slots[at], np.where(own < 0, -1, count + own))
            for at, own in enumerate(slots)
        ]
        return self.coordinates.extension(Ragged.of(by_cell))

    def combine(self, coefficients: Complexes) -> Complexes:
        """Combine the basis functions in this rank's cells, without going to the fine nodes.

        Args:
            coefficients: `(functions, columns)`, the same on every rank.

        Returns:
            `(rows, columns)`, the leading coordinates followed by the details.
        """
        x = np.zeros((self.rows, coefficients.shape[1]), dtype=complex)
        for part in self._parts:
            part.add(coefficients, x)
        return x

    def test(self, loads: Complexes) -> Complexes:
        """Test a load on the coordinates with every basis function. Collective.

        Args:
            loads: `(rows, columns)`, additive.

        Returns:
            `(functions, columns)`, the same on every rank.
        """
        result = np.zeros((self.size, loads.shape[1]), dtype=complex)
        for part in self._parts:
            part.add(loads, result, transposed=True)
        return summed(self.fine.comm, result)

    def prolong(self, coefficients: Complexes) -> Complexes:
        """Return the consistent fine values of `(functions, columns)` coefficients."""
        return self.extension.values(self.combine(coefficients), self.fine.halo.size)

    def restrict(self, load: Complexes) -> Complexes:
        """Return Phi^T of an additive `(local dofs, columns)` load, replicated. Collective."""
        return self.test(self.extension.loads(load, self.rows))

    def against_hats(self, loads: list[Numbers]) -> scipy.sparse.csr_array:
        """Return the additive `(vertices, functions)` values of one functional for each vertex.

        Args:
            loads: `(corners, coordinates)` for each owned cell, the functionals on it.
        """
        widths = self._leading_slots.lengths
        details = self.details
        leading = [load[:, :width] for load, width in zip(loads, widths, strict=True)]
        others = [load[:, widths[at] :] @ details.of(at) for at, load in enumerate(loads)]
        first = sum_at_vertices(self._graph, leading, self._leading_slots, self._leading.shape[0])
        second = sum_at_vertices(self._graph, others, details.functions, self.size)
        return first @ self._leading + second

    def hermitian(self, matrices: CellMatrices) -> scipy.sparse.csr_array:
        """Return this rank's additive share `(functions, functions)` of Phi^H matrices Phi.

        It goes by way of each cell's fine nodes, so the coordinates' extension must be real.
        """
        coordinates = self.coordinates
        cells = self.coordinates.decomposition

        def image(cell: int, x: Numbers) -> Numbers:
            values = coordinates.to_nodes(cell, x)
            load = cells.product(matrices, cell - cells.graph.owned[0], values)
            return coordinates.from_nodes(cell, load)

        acts = cells.having(matrices.entries.any(axis=1))
        return self.galerkin(image, np.dtype(float), np.conj, acts)

    def operator_matrix(self) -> scipy.sparse.csr_array:
        """Return this rank's additive share of Phi^T K Phi, for the system it is built for.

        The condensed cells give that without a solve in their interiors.
        """
        return self.galerkin(self.coordinates.image, self.coordinates.operator.dtype)

    def stiffness(self) -> scipy.sparse.csr_array:
        """Return this rank's additive share of the energy matrix on a decoupled basis.

        That is the `operator_matrix`, less any constraints of the null space.
        """
        stiffness, *constraints = self.coordinates.operator.terms
        matrix = self.operator_matrix()
        for constraint in constraints:
            matrix = matrix - self.hermitian(constraint.matrices)
        matrix.data /= stiffness.weight
        return matrix

    def galerkin(
        self,
        image: CellImage,
        dtype: np.dtype,
        test: Callable[[Numbers], Numbers] = np.asarray,
        where: Mask | None = None,
    ) -> scipy.sparse.csr_array:
        """Return this rank's additive share of a form's matrix on the basis.

        Args:
            image: The form on one cell.
            dtype: The type of the matrix's entries.
            test: What is done to the test functions, such as `np.conj`.
            where: The mask of the owned cells on which the form is not zero.
        """
        where = np.ones(len(self._graph.owned), dtype=bool) if where is None else where
        dtype = np.result_type(dtype, self.details.dtype)
        block = partial(self._group_matrix, image, dtype, test)
        return summed_by_tile(self._graph, where, self._support, block, self.size, dtype)

    def _support(self, group: Indices) -> Indices:
        """Return the functions that do not vanish on some owned cells, given by position."""
        rows = Ragged(self._leading.indptr, self._leading.indices)
        reached = np.zeros(self.size, dtype=bool)
        reached[self.details.functions.take(group).values] = True
        reached[rows.take(np.unique(self._leading_slots.take(group).values)).values] = True
        return np.flatnonzero(reached)

    def _group_matrix(
        self,
        image: CellImage,
        dtype: np.dtype,
        test: Callable[[Numbers], Numbers],
        group: Indices,
        support: Indices,
    ) -> Numbers:
        """Return a form's dense `(support, support)` matrix, summed over the cells of one tile.

        It is assembled on the leading coordinates and on the details apart, since the former are
        the same for many functions, and those are put in afterwards.

        Args:
            image: The form on one cell.
            dtype: The type of the matrix's entries.
            test: What is done to the test functions.
            group: The cells, by position.
            support: The sorted functions that reach them.
        """
        slots = np.unique(self._leading_slots.take(group).values)
        count = len(slots)
        parts = np.zeros((count + len(support),) * 2, dtype=dtype)
        alike: dict[bytes, list[int]] = {}
        for position in group.tolist():
            alike.setdefault(self.details.functions[position].tobytes(), []).append(position)
        for positions in alike.values():
            own, x = self._stacked(positions)
            cells = self._graph.owned[positions].tolist()
            loads = np.vstack(list(map(image, cells, x))).astype(dtype, copy=False)
            functions = self.details.functions[positions[0]]
            at = np.concatenate([slots.searchsorted(own), count + support.searchsorted(functions)])
            add_block(parts, at, at, _times(test(np.vstack(x)).T, loads))
        leading = self._leading[slots][:, support]
        if self._is_selection:  # Each leading coordinate is one function's alone: a moment.
            parts[:, count + leading.indices] += parts[:, :count]
            parts[count + leading.indices] += parts[:count]
            return parts[count:, count:]
        leading = leading.toarray()
        right = parts[:, count:] + parts[:, :count] @ leading
        return right[count:] + test(leading).T @ right[:count]

    def _stacked(self, positions: list[int]) -> tuple[Indices, list[Numbers]]:
        """Return the leading rows of some cells with the same functions, and each cell's matrix.

        That takes the values of those rows, followed by the coefficients of the functions, to the
        cell's coordinates.
        """
        own = np.unique(self._leading_slots.take(np.array(positions)).values)
        matrices = []
        for position in positions:
            details = self.details.of(position)
            rows = self._leading_slots[position]
            x = np.zeros((len(rows) + len(details), len(own) + details.shape[1]), details.dtype)
            x[np.arange(len(rows)), own.searchsorted(rows)] = 1
            x[len(rows) :, len(own) :] = details
            matrices.append(x)
        return own, matrices


def summed_by_tile(
    graph: CellGraph,
    where: Mask,
    support: Callable[[Indices], Indices],
    block: Callable[[Indices, Indices], Numbers],
    size: int,
    dtype: npt.DTypeLike,
) -> scipy.sparse.csr_array:
    """Sum a coarse matrix from one dense block for each tile.

    Args:
        graph: The cells.
        where: The mask of the owned cells that count.
        support: Takes some owned cells, by position, to the sorted functions that reach them.
        block: Takes such cells and the functions that reach them to the matrix on these functions.
        size: The number of functions.
        dtype: The type of the entries.
    """
    local = np.flatnonzero(where)
    tiles = np.searchsorted(graph.tile_starts, graph.owned[local], side="right")
    groups = np.split(local, 1 + np.flatnonzero(np.diff(tiles))) if len(local) else []
    work = [(group, support(group)) for group in groups]
    members = Ragged.of([functions for _, functions in work]).incidence(size)
    matrix = (members.T.tocsr() @ members).astype(dtype)
    require_countable(MPI.COMM_SELF, matrix.nnz, "The coarse matrix")
    matrix.indices = int32(matrix.indices)
    matrix.indptr = int32(matrix.indptr)
    matrix.sort_indices()
    matrix.data[:] = 0
    blocks = in_threads_if_long(lambda pair: block(*pair), shown(graph.comm, work, "coarse matrix"))
    for (_, functions), values in zip(work, blocks, strict=True):
        add_block_to_sparse(matrix, functions, values)
    matrix.eliminate_zeros()
    return matrix


def _times(left: Numbers, right: Numbers) -> Numbers:
    """Multiply two matrices, without making a real left one complex."""
    if np.iscomplexobj(left):
        return left @ right
    return (left @ real_view(np.ascontiguousarray(right))).view(right.dtype)


def sum_at_vertices(
    graph: CellGraph, shares: list[Numbers], columns: Ragged, width: int
) -> scipy.sparse.csr_array:
    """Sum one block for each owned cell into a sparse matrix with a row for each coarse vertex.

    Args:
        graph: The cells.
        shares: `(corners, functions that reach the cell)` for each owned cell.
        columns: For each owned cell, where the cell's columns stand in the result.
        width: The number of the result's columns.
    """
    corners = graph.corners.take(graph.owned)
    columns = columns.take(np.arange(len(corners)).repeat(corners.lengths))
    entries = np.concatenate([np.empty(0), *(share.ravel() for share in shares)])
    by_corner = (entries, columns.values, columns.starts)
    vertices = Ragged.of(corners.values[:, None]).incidence(len(graph.points))
    return vertices.T.tocsr() @ scipy.sparse.csr_array(
        by_corner, shape=(len(corners.values), width)
    )
