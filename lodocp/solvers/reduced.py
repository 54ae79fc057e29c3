"""The matrices of a decoupled space, for Galerkin methods of the user's own."""

from functools import reduce
from operator import add

import dolfinx
import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from lodocp.arrays import Reals
from lodocp.data.data_types import ScalarField, real_array
from lodocp.multiscale.lod.basis_space import BasisSpace
from lodocp.optimization.model import Model
from lodocp.parallel import collective, for_large_messages
from lodocp.systems.system import System


class Reduced:
    """The state equation on a real basis: `stiffness @ c = load(f)`. `solver.reduced()` makes it.

    This is plain Galerkin: nothing checks its answers on the fine mesh. The matrices and the
    vectors are whole, and the same, on every rank. The methods are collective.

    Attributes:
        stiffness: a(., .) on the basis, with any reaction and Robin terms; a SciPy sparse array.
        mass: The L2 product on the basis; a SciPy sparse array.
    """

    def __init__(self, model: Model, space: BasisSpace) -> None:
        self._model = model
        self._space = space
        fine = model.fine
        with model.working():
            shares = [space.galerkin.of(matrices) for matrices in (fine.stiffness, fine.mass)]
        wholes = (reduce(add, for_large_messages(fine.comm).allgather(share)) for share in shares)
        stiffness, mass = wholes
        self.stiffness = scipy.sparse.csr_array(
            (stiffness + stiffness.T) / 2 if fine.is_symmetric else stiffness
        )
        self.mass = scipy.sparse.csr_array((mass + mass.T) / 2)
        self._uncontrolled = (
            np.zeros((fine.halo.size, 1)) if space.offset is None else space.offset.imag
        )
        self._rest = System(fine, 0).load(None).imag - fine.stiffness @ self._uncontrolled

    def __repr__(self) -> str:
        return f"Reduced({self._space.size:,} basis functions, {self.stiffness.nnz:,} entries)"

    def load(self, f: ScalarField) -> Reals:
        """Return the right-hand side `(dimension,)` of a source f on the whole domain.

        Args:
            f: In any form that a target takes. It acts beside the problem's own data.
        """
        fine = self._model.fine
        with self._model.working():
            load = fine.mass @ fine.equation.domain.sample("f", f).values[:, None] + self._rest
            return self._space.basis.restrict(load + 0j).real[:, 0].copy()

    def reconstruct(self, coefficients: ArrayLike) -> dolfinx.fem.Function:
        """Return the fine Function of some coefficients.

        If the problem has boundary values, a source or a flux, the steady state of these data is
        added.

        Args:
            coefficients: `(dimension,)` real numbers, the same on every rank.
        """
        fine = self._model.fine
        size = self._space.size
        with collective(fine.comm):
            c = real_array("coefficients", coefficients, "real numbers")
            if c.shape not in ((size,), (size, 1)) or not np.isfinite(c).all():
                raise ValueError(
                    f"coefficients has shape {c.shape}, or is not finite. Pass one number for "
                    f"each of the {size} basis functions."
                )
        with self._model.working():
            values = self._space.prolong(c.reshape(size, 1) + 0j).real + self._uncontrolled
        return fine.equation.function(fine.hierarchy.completed(values))
