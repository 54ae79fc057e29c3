"""The factorization of a system whose sensors read more than one cell each.

Such a sensor joins all its nodes in the observed block, which a sparse matrix cannot hold. So the
sparse matrix has a sensor at a single node in its place. The difference of the two has a low rank,
and the Sherman-Morrison-Woodbury formula makes up for it.
"""

from collections.abc import Callable

from mpi4py import MPI

import numpy as np
import scipy.linalg

from lodocp.arrays import Complexes, Numbers, Reals
from lodocp.linalg.direct import Factorization
from lodocp.parallel import summed
from lodocp.problem.operators import LowRank


class UpdatedFactorization:
    """The inverse of a factored system plus an update of its observed block. Collective.

    Args:
        comm: The ranks.
        sparse: The factorization of the system without the update.
        update: What the block of the adjoint equation and the state lacks.
        restrict: Takes fine loads to the right-hand sides of the factorization.
        prolong: Takes the solutions of the factorization to fine functions.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        sparse: Factorization,
        update: LowRank,
        restrict: Callable[[Complexes], Complexes],
        prolong: Callable[[Complexes], Complexes],
    ) -> None:
        self._comm = comm
        self._sparse = sparse
        self._update = update
        self._prolong = prolong
        self._responses = sparse.solve(restrict(update.loads.toarray(order="C") + 0j))
        capacitance = np.eye(len(update.weights)) + self._readings(self._responses)
        self._factors = scipy.linalg.lu_factor(capacitance)

    def _readings(self, coefficients: Complexes) -> Reals:
        """Return the weighted readings of the states of some solutions."""
        loads, weights = self._update
        return weights[:, None] * summed(self._comm, loads.T @ self._prolong(coefficients).imag)

    def solve(self, rhs: Numbers) -> Complexes:
        """Return the solutions for `(rows, columns)` right-hand sides."""
        x = self._sparse.solve(rhs)
        return x - self._responses @ scipy.linalg.lu_solve(self._factors, self._readings(x))

    def close(self) -> None:
        """Release the sparse factors."""
        self._sparse.close()
