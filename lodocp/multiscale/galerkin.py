"""The Galerkin matrices of the problem's forms on a basis."""

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse

from lodocp.linalg import loops
from lodocp.linalg.blocks import real_view
from lodocp.linalg.direct import Matrix
from lodocp.multiscale.basis import Basis, LocalForm
from lodocp.multiscale.condensation import Condensation
from lodocp.problem.cell_matrices import CellMatrices
from lodocp.problem.system import System


class Galerkin:
    """This rank's additive shares of the coarse matrices, each assembled when first needed.

    Args:
        basis: The functions. A complex one serves the complex form with its own shift only.
        condensation: The cells in whose condensed coordinates the basis is written, if it is.
    """

    def __init__(self, basis: Basis, condensation: Condensation | None) -> None:
        self._basis, self._condensation, self._data = basis, condensation, basis.data
        self._restricted: tuple[np.ndarray, Any] | None = None

    def _product(self, entries: np.ndarray, values: np.ndarray) -> np.ndarray:
        lattice, loads = self._data.hierarchy.lattice, np.empty_like(values)
        pattern = (lattice.row_starts, lattice.columns)
        loops.multiply_stencil(*pattern, entries, real_view(values), real_view(loads))
        return loads

    def _on_nodes(
        self, matrices: CellMatrices, shift: float = 0, conjugate: bool = False
    ) -> LocalForm:
        """Return the form `matrices - i * shift * mass`, evaluated through fine values."""

        def form(cell: int, x: np.ndarray) -> np.ndarray:
            values = self._basis.coordinates.to_nodes(cell, x)
            loads = self._product(matrices.blocks[cell], values)
            if shift:
                loads -= 1j * shift * self._product(self._data.mass.blocks[cell], values)
            return (values.conj() if conjugate else values).T @ loads

        return form

    def _hermitian(self, matrices: CellMatrices) -> Any:
        """Return Phi^H matrices Phi."""
        cells, where = self._condensation, matrices.entries.any(axis=1)
        number = {id(self._data.stiffness): 0, id(self._data.mass): 1}.get(id(matrices), 2)
        if cells is None or number >= len(cells.forms):
            return self._basis.galerkin(self._on_nodes(matrices, conjugate=True), True, where)

        def form(cell: int, x: np.ndarray) -> np.ndarray:
            return x.conj().T @ (cells.forms[number][cell] @ real_view(x)).view(x.dtype)

        return self._basis.galerkin(form, True, where) / (cells.shift if number else 1)

    def _coupled(self, shift: float) -> Any:
        """Return Phi^T (A - i shift M) Phi."""
        cells = self._condensation
        if cells is None:
            return self._basis.galerkin(self._on_nodes(self._data.stiffness, shift))
        stiffness, mass = cells.forms
        return self._basis.galerkin(lambda c, x: x.T @ ((stiffness[c] - 1j * mass[c]) @ x))

    @cached_property
    def stiffness(self) -> Any:
        """Phi^H A Phi."""
        return self._hermitian(self._data.stiffness)

    @cached_property
    def observed(self) -> Any:
        """Phi^H M_o Phi."""
        return self._hermitian(self._data.observed)

    @cached_property
    def controlled(self) -> Any:
        """Phi^H M_c Phi."""
        same = self._data.controlled is self._data.observed
        return self.observed if same else self._hermitian(self._data.controlled)

    def coarse_loads(self) -> tuple[Any, Any]:
        """Return P^T M_o Phi and P^T M_o P, where P holds the hats of all coarse vertices."""
        hierarchy, coordinates = self._data.hierarchy, self._basis.coordinates
        hats, coarse = hierarchy.lattice.hats, hierarchy.coarse
        loads, masses = [], np.empty((len(coarse.owned), hats.shape[1], hats.shape[1]))
        for cell, mass in zip(coarse.owned, masses, strict=True):
            load = self._product(self._data.observed.blocks[cell], hats)
            loads.append(coordinates.from_nodes(cell, load).T)
            mass[:] = hats.T @ load
        corners = coarse.cells[coarse.owned]
        at = [index.ravel() for index in np.broadcast_arrays(corners[:, None], corners[:, :, None])]
        on_hats = scipy.sparse.csr_array((masses.ravel(), at), shape=(len(coarse.points),) * 2)
        return self._basis.against_hats(loads), on_hats

    def matrix(self, system: System) -> Matrix:
        """Return the matrix of a system on the basis."""
        shift = system.shift
        if self._basis.dtype == complex:
            if not shift:
                real, imaginary = self.stiffness.real, self.stiffness.imag
                return Matrix.of_blocks([[real, -imaginary], [imaginary, real]])
            return Matrix(self._coupled(shift), symmetric=True)
        if system.is_complex:
            coupling = 1j * shift * self.observed if shift else 0
            return Matrix(self.stiffness - coupling, symmetric=True)
        controlled = self.controlled if system.inactive is None else self._on(system.inactive)
        stiffness = self.stiffness
        return Matrix.of_blocks(
            [[stiffness, shift * self.observed], [-shift * controlled, stiffness]]
        )

    def _on(self, inactive: np.ndarray) -> Any:
        """Return Phi^T M_c diag(inactive) Phi, by updating the nearest such matrix at hand."""
        nodes, first = self._data.hierarchy.nodes, self._data.hierarchy.coarse.owned[:1]
        nothing = scipy.sparse.csr_array(self.controlled.shape)
        known = [(np.zeros_like(inactive), nothing), (np.ones_like(inactive), self.controlled)]
        known += [self._restricted] if self._restricted else []
        mask, matrix = min(known, key=lambda pair: (pair[0] != inactive)[nodes].any(axis=1).sum())
        changes = (inactive.astype(float) - mask)[nodes]

        def form(cell: int, x: np.ndarray) -> np.ndarray:
            change = changes[cell - first[0]]
            at, values = np.flatnonzero(change), self._basis.coordinates.to_nodes(cell, x)
            loads = self._product(self._data.controlled.blocks[cell], values)
            return loads[at].T @ (change[at, None] * values[at])

        where = changes.any(axis=1) & self._data.controlled.entries.any(axis=1)
        self._restricted = inactive, matrix + self._basis.galerkin(form, where=where)
        return self._restricted[1]
