"""Galerkin solves in a compressed basis.

In one coarse cell, the solutions for smooth targets are nearly combinations of a few vectors.
These *POD vectors* are the leading singular vectors of some sample solutions in that cell.
A basis function is kept as its coefficients, or *amplitudes*, of the POD vectors, so a solve reads
a few numbers at each node. A single basis function is not well described in that way, but their
smooth combinations are. The stiffness matrix is therefore assembled on the true basis.
"""

import ctypes
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from weakref import WeakKeyDictionary

from mpi4py import MPI

import numpy as np
import scipy.sparse
from scipy.sparse import csr_array, diags_array

from lodocp.arrays import Complexes, Indices, Numbers, Reals
from lodocp.assembly.cell_matrices import CellMatrices
from lodocp.buffers import aligned
from lodocp.linalg.band import BandInverse
from lodocp.linalg.coarse_solver import factor_coarse, rough_inverse
from lodocp.linalg.direct import Factorization
from lodocp.linalg.ragged import Ragged
from lodocp.loops import multigrid_loops, record
from lodocp.multiscale.lod.basis import summed_by_tile
from lodocp.parallel import collective, summed
from lodocp.problem.fine import FineProblem
from lodocp.problem.operators import OnCells
from lodocp.substructure.decomposition import Decomposition
from lodocp.systems.space import Space
from lodocp.systems.system import Equation, KKTBlock, System

# A coarse matrix with more entries than this is thinned. Smaller ones are quick to factor, and stay
# whole, since at high contrast small entries can matter. On 48^3 cells, thinning saves no time and
# costs a step to 1e-6.
_LARGE = 4e6
# An entry is dropped below this share of its two diagonal entries. On a scan of 100^3 voxels that
# drops five entries in six, and leaves the steps as they are. Ten times as much costs two steps on
# a layer of SPE10.
_SLIGHT = 1e-4
# The most, in slight entries, by which a diagonal one may change.
_MOST_CHANGE = 30


@dataclass(eq=False)
class CompressedBasis:
    """A real basis in this rank's cells, with the stiffness of the problem that it was built for.

    Attributes:
        decomposition: The cells.
        pod_vectors: `(local dofs, POD vectors)` in single precision, the POD vectors of each node's
            home cell; zero if another rank owns that cell.
        functions: For each owned cell, the sorted basis functions that reach it.
        amplitudes: `(functions of all owned cells, POD vectors)` in single precision, cell after
            cell.
        stiffness: This rank's additive share of a(., .) on the true basis.
        constant: `(size,)`, the coefficients of the function 1.
        band: The first optimality system's shift and inverse, if that is a band. It stays with
            the basis, since an updated solver has the same coarse matrix.
    """

    decomposition: Decomposition
    pod_vectors: Reals
    functions: Ragged
    amplitudes: Reals
    stiffness: scipy.sparse.csr_array
    constant: Reals
    band: tuple[float, BandInverse] | None = None

    @cached_property
    def _factors(self) -> tuple[ctypes.Structure, ctypes.Structure]:
        """The POD vectors and the amplitudes, as `Factor` in loops/multigrid/pod_basis.c."""
        homes = self.decomposition.homes
        (nodes, count) = self.pod_vectors.shape
        cells = np.zeros(nodes, np.int32)
        cells[self.decomposition.nodes[homes]] = np.nonzero(homes)[0]
        holders = np.arange(len(homes), dtype=np.int32).repeat(self.functions.lengths)
        functions = self.functions.values.astype(np.int32)
        return (
            record(nodes, count, None, cells, self.pod_vectors),
            record(len(functions), count, functions, holders, self.amplitudes),
        )

    def sparse_factors(self) -> tuple[csr_array, csr_array]:
        """Return U `(local dofs, k)` and W `(functions, k)`.

        This rank's share of the basis is U W^T. The k columns are the POD vectors of all owned
        cells.
        """
        count = self.pod_vectors.shape[1]
        width = max(len(self.decomposition.nodes), 1) * count
        factors = []
        for factor, size in zip(
            self._factors, (len(self.pod_vectors), len(self.constant)), strict=True
        ):
            entries, _, rows, cells, values = factor.arrays
            rows = np.arange(entries) if rows is None else rows
            columns = (cells[:, None] * count + np.arange(count)).ravel()
            factors.append(
                csr_array((values.ravel(), (rows.repeat(count), columns)), (size, width))
            )
            factors[-1].eliminate_zeros()
        return factors[0], factors[1]

    def _through_cells(
        self, factors: Sequence[ctypes.Structure], x: Complexes, rows: int
    ) -> Complexes:
        """Apply the basis or its transpose, as a product of two sparse factors.

        Args:
            factors: The POD vectors and the amplitudes, in the order in which they act.
            x: `(nodes or functions, lanes)`, which the first takes to each cell's POD vectors.
            rows: The number of functions or nodes, to which the second factor leads.

        Returns:
            `(rows, lanes)`, this rank's additive share.
        """
        lanes = x.shape[1]
        cells = max(len(self.decomposition.nodes), 1)
        between = aligned((cells * self.pod_vectors.shape[1], lanes), np.complex128)
        # The loop adds to the functions' rows, but sets the nodes' rows.
        image = aligned((rows, lanes), np.complex128, is_zero=factors[1] is self._factors[1])
        multigrid_loops(lanes).call("to_cells", factors[0], cells, x, between)
        multigrid_loops(lanes).call("from_cells", factors[1], rows, between, image)
        return image

    def restrict(self, load: Complexes) -> Complexes:
        """Test a load with the basis. Collective.

        Args:
            load: `(local dofs, lanes)`, additive. It stays so, but the ghosts' shares move to their
                owners.

        Returns:
            `(functions, lanes)`, the same on every rank.
        """
        halo = self.decomposition.hierarchy.halo
        load = halo.assemble(np.ascontiguousarray(load))
        tested = self._through_cells(self._factors, load, len(self.constant))
        load[halo.owned :] = 0
        return summed(halo.comm, tested)

    def prolong(self, coefficients: Complexes) -> Complexes:
        """Return the consistent values of `(size, lanes)` coefficients. Collective."""
        halo = self.decomposition.hierarchy.halo
        coefficients = np.ascontiguousarray(coefficients)
        return halo.assemble(self._through_cells(self._factors[::-1], coefficients, halo.size))

    def amplitudes_of(self, cell: int) -> Reals:
        """Return the `(functions, POD vectors)` amplitudes in one owned cell, given by position."""
        return self.amplitudes[self.functions.starts[cell] : self.functions.starts[cell + 1]]

    def lumped(self, weights: Reals) -> scipy.sparse.csr_array:
        """Return this rank's additive share `(functions, functions)` of a lumped mass on the basis.

        Args:
            weights: `(local dofs,)`, the consistent diagonal, nowhere negative.
        """
        decomposition = self.decomposition
        count = self.pod_vectors.shape[1]

        def block(cells: Indices, support: Indices) -> Numbers:
            nodes = decomposition.nodes[cells]
            pod_vectors = (
                self.pod_vectors[nodes]
                * np.sqrt(weights[nodes] * decomposition.homes[cells])[..., None]
            )
            functions = self.functions.take(cells)
            entries = Ragged.ranges(self.functions.starts[cells], functions.lengths).values
            at = (
                np.arange(len(cells)).repeat(functions.lengths),
                support.searchsorted(functions.values),
            )
            amplitudes = np.zeros((len(cells), count, len(support)))
            amplitudes[at[0], :, at[1]] = self.amplitudes[entries]
            images = pod_vectors.swapaxes(1, 2) @ pod_vectors @ amplitudes
            return amplitudes.reshape(-1, len(support)).T @ images.reshape(-1, len(support))

        def support(cells: Indices) -> Indices:
            return np.unique(self.functions.take(cells).values)

        where = (weights[decomposition.nodes] * decomposition.homes).any(axis=1)
        return summed_by_tile(decomposition.graph, where, support, block, len(self.constant), float)


class CompressedSpace(Space):
    """The span of a compressed basis, for vectors of 1 or `LANES` columns. Collective.

    The basis may have been built for a coefficient that differs in places.
    """

    def __init__(self, fine: FineProblem, basis: CompressedBasis) -> None:
        super().__init__(fine)
        self.basis = basis
        self.size = len(basis.constant)
        self._known = WeakKeyDictionary[CellMatrices, scipy.sparse.csr_array]()
        self._known[fine.stiffness] = basis.stiffness
        if not fine.is_symmetric:
            self._known[fine.stiffness.transposed] = csr_array(basis.stiffness.T)

    def serves(self, system: System) -> bool:
        """Return whether the system has no bounds, and no masses other than on cells."""
        fine = self.fine
        is_on_cells = isinstance(fine.control, OnCells) and isinstance(fine.observation, OnCells)
        has_matrix = system.equation is not Equation.ENERGY
        return super().serves(system) and has_matrix and (is_on_cells or not system.shift)

    def restrict(self, load: Complexes, system: System) -> Complexes:
        """Return `(functions, lanes)`: an additive `(local dofs, lanes)` load on the basis."""
        return self.basis.restrict(load)

    def prolong(self, coefficients: Complexes) -> Complexes:
        """Return the consistent `(local dofs, lanes)` values of `(functions, lanes)`."""
        return self.basis.prolong(coefficients)

    def factor(self, system: System) -> Factorization:
        """Assemble and factor the coarse matrix, in which every mass is lumped.

        A narrow band gets a rough inverse in single precision, which is enough for first iterates.
        """
        fine = self.fine
        basis = self.basis
        is_plain = system.shift and system.is_complex
        if is_plain and basis.band and basis.band[0] == system.shift:
            return basis.band[1]
        matrix = system.assemble(self._block)
        band = rough_inverse(fine.comm, matrix)
        if is_plain and band and not basis.band:
            basis.band = system.shift, band
        return band or factor_coarse(fine.comm, matrix, basis.constant, fine.hierarchy.dimension)

    def _block(self, block: KKTBlock) -> scipy.sparse.csr_array:
        if block.matrices not in self._known:
            weights = self.fine.hierarchy.summed_at_nodes(block.matrices.row_sums())
            with collective(self.fine.comm):
                mass = self.basis.lumped(weights)
            self._known[block.matrices] = thinned(self.fine.comm, mass, self.basis.constant)
        return self._known[block.matrices]


def thinned(comm: MPI.Comm, share: csr_array, constant: Reals) -> csr_array:
    """Return a rank's additive share of a symmetric matrix, less its slight entries. Collective.

    Where it can, the diagonal makes up for them in the product with `constant`, the `(size,)`
    coefficients of the function 1. That keeps the energy of smooth functions.
    """
    return share if comm.allreduce(share.nnz) <= _LARGE else without_slight(comm, share, constant)


def without_slight(comm: MPI.Comm, share: csr_array, constant: Reals) -> csr_array:
    """Return what `thinned` does, for a matrix of any size. Collective."""
    diagonal = abs(summed(comm, share.diagonal()))
    roots = np.sqrt(diagonal)
    kept = share.copy()
    limits = (_SLIGHT * roots).repeat(np.diff(share.indptr)) * roots[share.indices]
    kept.data[abs(kept.data) < limits] = 0
    kept.eliminate_zeros()
    lost = share @ constant - kept @ constant
    can_make_up = abs(lost) < _MOST_CHANGE * _SLIGHT * diagonal * abs(constant)
    change = np.divide(lost, constant, out=np.zeros_like(lost), where=can_make_up)
    return csr_array(kept + diags_array(change))
