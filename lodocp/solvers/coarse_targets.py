"""Targets on the coarse mesh: their coefficients and costs, with no work of fine size."""

from functools import cached_property

import numpy as np
from scipy.linalg import blas

from lodocp.linalg.blocks import BlockOperator
from lodocp.multiscale.space import BasisSpace
from lodocp.parallel import summed
from lodocp.problem.system import System

# The most coarse vertices for which the cost is kept as a dense quadratic form (512 MB).
_FORM_LIMIT = 8000
_COLUMNS = 256


class CoarseTargets:
    """The map from values at the coarse vertices to solutions, for zero data. Collective.

    The cost is a quadratic form in those values. Writing it down takes one solve for each vertex,
    so that is done once as many targets have been asked for; each later one is then a product.
    """

    def __init__(self, space: BasisSpace) -> None:
        self._space, self._comm = space, space.data.comm
        loads, self._target_mass = space.galerkin.coarse_loads()
        self._loads = BlockOperator.from_sparse(loads.T.tocsr())
        self._shift, self._asked = 0.0, 0
        self._form: np.ndarray | None = None

    @cached_property
    def _mass(self) -> BlockOperator:
        return BlockOperator.from_sparse(self._space.galerkin.observed)

    def _rhs(self, targets: np.ndarray) -> np.ndarray:
        rhs = np.zeros((self._space.size, targets.shape[1]), self._space.basis.dtype)
        return summed(self._comm, self._loads.add(targets, rhs))

    def coefficients(self, system: System, targets: np.ndarray) -> np.ndarray:
        """Return the coefficients of the solutions for `(vertices, columns)` targets."""
        return self._space.factored(system).solve(self._rhs(targets).astype(complex, copy=False))

    def costs(self, system: System, targets: np.ndarray) -> np.ndarray:
        """Return the costs of `(vertices, columns)` targets."""
        vertices, count = targets.shape
        if system.shift != self._shift:
            self._shift, self._asked, self._form = system.shift, 0, None
        self._asked += count
        if self._form is None and self._asked >= vertices and vertices <= _FORM_LIMIT:
            self._form = self._quadratic_form(system, vertices)
        if self._form is not None:
            images = blas.dtrmm(1.0, self._form, targets.T, side=1).T
            return np.maximum(np.einsum("ij,ij->j", targets, images), 0)
        parts = np.split(targets, range(_COLUMNS, count, _COLUMNS), axis=1)
        return np.maximum(np.concatenate([self._costs(system, part) for part in parts]), 0)

    def _costs(self, system: System, targets: np.ndarray) -> np.ndarray:
        """Return |y_d|^2 / 2 - (y_d, y) + (|y|^2 + gamma |u|^2) / 2."""
        rhs = self._rhs(targets)
        c = self._space.factored(system).solve(rhs.astype(complex, copy=False))
        overlap = system.shift * np.einsum("ij,ij->j", c, rhs).imag
        squares = np.einsum("ij,ij->j", targets, self._target_mass @ targets)
        if self._space.basis.dtype == float:  # The last term then equals (y_d, y) / 2.
            return (summed(self._comm, squares) - overlap) / 2
        loads = self._mass.add(c, np.zeros(c.shape, complex))
        squares += system.shift**2 * np.einsum("ij,ij->j", c.conj(), loads).real
        return summed(self._comm, squares) / 2 - overlap

    def _quadratic_form(self, system: System, vertices: int) -> np.ndarray:
        """Return a matrix for whose upper triangle U the cost is t . U t."""
        is_real, factors = self._space.basis.dtype == float, self._space.factored(system)
        form = np.zeros((vertices, vertices), order="F")
        for first in range(0, vertices, _COLUMNS):
            units = np.eye(vertices, min(_COLUMNS, vertices - first), -first)
            c = np.ascontiguousarray(self.coefficients(system, units))
            dual = 1j * system.shift * c / (2 if is_real else 1)
            if not is_real:  # Carry |w|^2 back through the symmetric coarse matrix.
                loads = summed(self._comm, self._mass.add(c, np.zeros_like(c)))
                dual += system.shift**2 / 2 * factors.solve(loads.conj())
            images = self._loads.add(dual, np.zeros(units.shape, complex), transposed=True).real
            share = images + self._target_mass @ units / 2
            form[:, first : first + _COLUMNS] = summed(self._comm, share)
        form *= 2
        form[np.diag_indices(vertices)] /= 2
        return form
