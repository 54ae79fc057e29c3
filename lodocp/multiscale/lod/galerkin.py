"""The Galerkin matrices of the problem's systems on a basis."""

from abc import ABC, abstractmethod
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np
import scipy.sparse

from lodocp.arrays import Complexes, Numbers, Reals
from lodocp.assembly.cell_matrices import CellMatrices
from lodocp.linalg.matrix import Matrix
from lodocp.multiscale.lod.basis import Basis
from lodocp.systems.system import KKTBlock, System

_REAL = np.dtype(float)


class Galerkin(ABC):
    """This rank's additive shares of the coarse matrices, each assembled when first needed."""

    def __init__(self, basis: Basis) -> None:
        self._basis = basis
        self._coordinates = basis.coordinates
        self.fine = basis.fine
        self._cells = basis.coordinates.decomposition
        self._known = WeakKeyDictionary[CellMatrices, scipy.sparse.csr_array]()

    @abstractmethod
    def matrix(self, system: System) -> Matrix:
        """Return the matrix of a system on the basis."""

    def restrict(self, load: Complexes, system: System) -> Complexes:
        """Return a system's coarse right-hand sides: a load tested with the basis. Collective."""
        return self._basis.restrict(load)

    def _product(self, matrices: CellMatrices, cell: int, values: Numbers) -> Numbers:
        return self._cells.product(matrices, cell - self._cells.graph.owned[0], values)

    def of(self, matrices: CellMatrices) -> scipy.sparse.csr_array:
        """Return `(functions, functions)`, Phi^H matrices Phi for one of the problem's forms.

        It is kept for as long as the form lives.
        """
        if matrices not in self._known:
            self._known[matrices] = self._assemble(matrices)
        return self._known[matrices]

    def _assemble(self, matrices: CellMatrices) -> scipy.sparse.csr_array:
        return self._basis.hermitian(matrices)

    def coarse_loads(self) -> tuple[scipy.sparse.csr_array, scipy.sparse.csr_array]:
        """Return what the costs of coarse targets need, with P the hats of all coarse vertices.

        Returns:
            This rank's additive shares of P^T M_o Phi `(vertices, functions)`, and of P^T M_o P
            `(vertices, vertices)`. M_o is the observed mass.
        """
        hierarchy = self.fine.nested
        coordinates = self._coordinates
        hats = hierarchy.lattice.hats
        coarse = hierarchy.coarse
        loads = []
        masses = np.empty((len(coarse.owned), hats.shape[1], hats.shape[1]))
        for cell, mass in zip(coarse.owned, masses, strict=True):
            load = self._product(self.fine.observation.matrices, cell, hats)
            loads.append(coordinates.from_nodes(cell, load).T)
            mass[:] = hats.T @ load
        return self._basis.against_hats(loads), on_vertices(self._basis, masses)


class CoupledGalerkin(Galerkin):
    """For a basis of the complex optimality system with one gamma.

    It serves that system, and the state equation if tested with the conjugate basis.
    """

    @cached_property
    def _operator(self) -> scipy.sparse.csr_array:
        return self._basis.operator_matrix()

    def matrix(self, system: System) -> Matrix:
        """Return the matrix of the basis's own system, or else the matrix of the state equation.

        The latter is Hermitian, and is returned as a real matrix on the real and imaginary parts.
        """
        if system.same_as(self._coordinates.operator):
            return Matrix(self._operator, symmetric=True)
        stiffness = sum(self.of(term.matrices) for term in system.terms)
        real = stiffness.real
        imaginary = stiffness.imag
        return Matrix.of_blocks([[real, -imaginary], [imaginary, real]])

    def restrict(self, load: Complexes, system: System) -> Complexes:
        """Test a load with the basis; for the state equation, with the conjugate basis."""
        if system.same_as(self._coordinates.operator):
            return self._basis.restrict(load)
        return self._basis.restrict(load.conj()).conj()


class DecoupledGalerkin(Galerkin):
    """For a real basis of the energy alone, which serves every system block by block."""

    def __init__(self, basis: Basis) -> None:
        super().__init__(basis)
        self._latest: tuple[Reals, scipy.sparse.csr_array] | None = None

    def matrix(self, system: System) -> Matrix:
        """Return the matrix of any system."""
        return system.assemble(self._block)

    def _assemble(self, matrices: CellMatrices) -> scipy.sparse.csr_array:
        is_energy = matrices is self.fine.energy
        return self._basis.stiffness() if is_energy else self._basis.hermitian(matrices)

    def _block(self, block: KKTBlock) -> scipy.sparse.csr_array:
        if block.inactive is None:
            return self.of(block.matrices)
        return self._with_inactive(block.matrices, block.inactive)

    def _with_inactive(self, matrices: CellMatrices, inactive: Reals) -> scipy.sparse.csr_array:
        """Return Phi^T matrices diag(inactive) Phi, by updating the nearest such matrix at hand.

        Only the cells in which the mask differs are assembled, so a Newton step that moves the
        active set a little costs little.

        Args:
            matrices: The controlled mass.
            inactive: `(local dofs,)`, 0 where a bound holds the control, and 1 elsewhere.
        """
        cells = self._cells
        coordinates = self._coordinates
        whole = self.of(matrices)
        nodes = cells.nodes
        nothing = scipy.sparse.csr_array(whole.shape)
        known = [(np.zeros_like(inactive), nothing), (np.ones_like(inactive), whole)]
        known += [self._latest] if self._latest else []
        nearest, matrix = min(
            known, key=lambda pair: (pair[0] != inactive)[nodes].any(axis=1).sum()
        )
        changes = (inactive - nearest)[nodes]

        def image(cell: int, x: Numbers) -> Numbers:
            values = coordinates.to_nodes(cell, x)
            values = changes[cell - cells.graph.owned[0], : len(values), None] * values
            return coordinates.from_nodes(cell, self._product(matrices, cell, values))

        where = changes.any(axis=1) & cells.having(matrices.entries.any(axis=1))
        self._latest = inactive, matrix + self._basis.galerkin(image, _REAL, where=where)
        return self._latest[1]


def on_vertices(basis: Basis, blocks: Numbers) -> scipy.sparse.csr_array:
    """Sum `(owned cells, corners, corners)` blocks into a matrix on all coarse vertices."""
    coarse = basis.fine.nested.coarse
    corners = coarse.cells[coarse.owned]
    at = [index.ravel() for index in np.broadcast_arrays(corners[:, :, None], corners[:, None])]
    return scipy.sparse.csr_array((blocks.ravel(), at), shape=(len(coarse.points),) * 2)
