"""The costs of targets on the coarse mesh, with no work of fine size.

At the optimum the cost is (|y_d|^2 - (y_d, y)) / 2, and (y_d, y) is the load tested with the
solution. A Galerkin solution gets that right to the square of its own error.
"""

import math
from functools import cached_property

import numpy as np
import scipy.sparse
from scipy.linalg import blas

from lodocp.arrays import Complexes, Numbers, Reals
from lodocp.linalg.blocks import BlockOperator
from lodocp.multiscale.lod.basis_space import BasisSpace
from lodocp.multiscale.moments.moment_space import MomentSpace
from lodocp.optimization.model import GalerkinModel, Model
from lodocp.optimization.solve_options import SolveOptions
from lodocp.parallel import summed
from lodocp.substructure.coarse_cells import noise
from lodocp.systems.tolerance import Tolerance

# The most coarse vertices for which the cost is kept as a dense quadratic form (512 MB).
_FORM_LIMIT = 8000
# The coarse functions that are solved for at once; more are quicker, and take more memory.
_COLUMNS = 256
# The random targets on which the costs are checked, and the margin on their errors.
_CHECKS = 3
_MARGIN = 2.0


class CoarseCosts:
    """The cost as a function of the values at the coarse vertices, for zero data. Collective.

    It is a quadratic form in those values. Writing it down takes one solve for each vertex, so
    that is done once as many targets have been asked for; each later one is then a product.
    """

    def __init__(self, model: Model, space: BasisSpace) -> None:
        self.model = model
        self._space = space
        self._comm = space.fine.comm
        loads, self._target_mass = space.galerkin.coarse_loads()
        self._loads = BlockOperator.from_sparse(loads.T.tocsr())
        self._local: scipy.sparse.csr_array = self._target_mass
        if isinstance(space, MomentSpace) and space.operator.shift:
            self._local = self._target_mass - space.operator.shift * space.own_responses().imag
        self._system = space.operator
        self._asked = 0
        self._form: Reals | None = None
        self._error: float | None = None

    def costs(self, options: SolveOptions, targets: Reals) -> Reals:
        """Return the optimal costs of some coarse targets.

        The first call with a tolerance measures the space's error by a few fine solves.

        Args:
            options: Gamma and the tolerance of this solve, which has no bounds.
            targets: `(vertices, columns)`, the same on every rank.

        Returns:
            `(columns,)`, with NaN where a cost may miss the tolerance.
        """
        vertices, count = targets.shape
        system = options.system(self._space.fine)
        if not system.same_as(self._system):
            self._system = system
            self._asked = 0
            self._form = None
            self._error = None
        self._asked += count
        if self._form is None and self._asked >= vertices and vertices <= _FORM_LIMIT:
            self._form = self._quadratic_form(vertices)
        if self._form is not None:
            costs = _dots(targets, blas.dtrmm(1.0, self._form, targets.T, side=1).T)
        else:
            parts = np.split(targets, range(_COLUMNS, count, _COLUMNS), axis=1)
            costs = np.concatenate([self._costs(part) for part in parts])
        if options.rtol < math.inf:
            self._error = self._measure_error(vertices) if self._error is None else self._error
            costs[self._error * self._squares(targets) > options.rtol * costs] = np.nan
        return np.maximum(costs, 0)

    def _squares(self, targets: Reals) -> Reals:
        return summed(self._comm, _dots(targets, self._target_mass @ targets))

    def _measure_error(self, vertices: int) -> float:
        """Return a bound on a cost's error over |y_d|^2, from a constant and random targets."""
        fine = self._space.fine
        system = self._system
        targets = noise(np.arange(vertices * (_CHECKS + 1)).reshape(vertices, -1))
        targets[:, 0] = 1
        load = system.load(fine.nested.prolongation @ targets)
        w = self.model.exact.solver.solve(system, load, None, Tolerance(fine, 1e-5)).w
        squares = self._squares(targets)
        exact = (squares - system.shift * summed(self._comm, _dots(load.real, w.imag))) / 2
        return _MARGIN * float(
            (abs(self._costs(targets) - exact) / np.maximum(squares, 1e-300)).max()
        )

    def _solve(self, targets: Reals) -> tuple[Complexes, Complexes]:
        """Return the right-hand sides of some targets, and the coefficients of their solutions."""
        rhs = np.zeros((self._space.size, targets.shape[1]), complex)
        rhs = summed(self._comm, self._loads.add(targets, rhs))
        return rhs, np.ascontiguousarray(self._space.factored(self._system).solve(rhs))

    def _costs(self, targets: Reals) -> Reals:
        rhs, c = self._solve(targets)
        squares = summed(self._comm, _dots(targets, self._local @ targets))
        return (squares - self._system.shift * _dots(c, rhs).imag) / 2

    def _dual(self, c: Complexes) -> Complexes:
        """Return the coefficients whose loads' real parts are the gradient of the cost's rest."""
        return 0.5j * self._system.shift * c

    def _quadratic_form(self, vertices: int) -> Reals:
        """Return a matrix for whose upper triangle U the cost is t . U t."""
        form = np.zeros((vertices, vertices), order="F")
        for first in range(0, vertices, _COLUMNS):
            units = np.eye(vertices, min(_COLUMNS, vertices - first), -first)
            dual = self._dual(self._solve(units)[1])
            images = self._loads.add(dual, np.zeros(units.shape, complex), transposed=True).real
            form[:, first : first + _COLUMNS] = summed(self._comm, images + self._local @ units / 2)
        form *= 2
        form[np.diag_indices(vertices)] /= 2
        return form


class HatCosts(CoarseCosts):
    """The costs of coarse targets in the paper's coupled space, from its own state and control.

    That is |y_d|^2 / 2 - (y_d, y) + (|y|^2 + gamma |u|^2) / 2, which is not the usual
    (y_d, y_d - y) / 2 since the basis is complex.
    """

    @cached_property
    def _mass(self) -> BlockOperator:
        return BlockOperator.from_sparse(
            self._space.galerkin.of(self._space.fine.observation.matrices)
        )

    def _weighted(self, c: Complexes) -> Complexes:
        return self._system.shift**2 * summed(self._comm, self._mass.add(c, np.zeros_like(c)))

    def _costs(self, targets: Reals) -> Reals:
        rhs, c = self._solve(targets)
        squares = self._squares(targets) + _dots(c.conj(), self._weighted(c)).real
        return squares / 2 - self._system.shift * _dots(c, rhs).imag

    def _dual(self, c: Complexes) -> Complexes:
        # The second term carries |w|^2 back through the symmetric coarse matrix.
        back = self._space.factored(self._system).solve(self._weighted(c).conj())
        return 1j * self._system.shift * c + back / 2


def has_coarse_costs(model: Model) -> bool:
    """Return whether the cost is a quadratic form in the target, and A is the energy matrix."""
    fine = model.fine
    is_plain = fine.equation.is_homogeneous and fine.energy is fine.stiffness
    return is_plain and not model.is_finite_rank


def coarse_costs(model: GalerkinModel) -> CoarseCosts | None:
    """Return the way to the costs of coarse targets; None for a space with no basis. Collective."""
    if not isinstance(space := model.space, BasisSpace):
        return None
    of_hats = space.operator.shift and not isinstance(space, MomentSpace)
    return (HatCosts if of_hats else CoarseCosts)(model, space)


def _dots(x: Numbers, y: Numbers) -> Numbers:
    return np.einsum("ij,ij->j", x, y)
