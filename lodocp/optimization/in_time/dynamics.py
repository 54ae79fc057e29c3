"""The state equation in time on a small basis, as a diagonal recursion.

The state is y_n = y0_n + V x_n + L u_n, where y0 is the state without control. L carries the
Dirichlet values that some actuators set, and is zero for the others. The columns of V are the
eigenfunctions of A and S in the span of the basis, so V^T A V = diag(a) and V^T S V = diag(s).
L is orthogonal to V in S. Backward Euler is then

    (a + s / tau_n) x_n = s x_(n-1) / tau_n + V^T (B - A L) u_n.
"""

from functools import cached_property

import numpy as np
import scipy.linalg

from lodocp.arrays import Reals
from lodocp.assembly.cell_matrices import CellMatrices
from lodocp.data.columns import Columns
from lodocp.linalg.stagewise.program import Recursion
from lodocp.parallel import summed
from lodocp.problem.evolution import Evolution

# Beside the largest, an eigenvalue below this share is rounding.
_ROUNDING = 1e-15


class Dynamics:
    """The reduced model on some functions. Making it is collective.

    Args:
        evolution: The problem.
        columns: The actuators or the sensors that the basis was made for.
        functions: `(local dofs, k)`. First come the states that set Dirichlet values, one for each
            such column. The others vanish on the Dirichlet part.
        grams: The `(k, k)` matrices of some forms on those functions, A and S among them.
        pole: A positive number for which A + pole S is well conditioned.

    Attributes:
        stiffness: `(modes,)`, a.
        storage: `(modes,)`, s.
        coefficients: `(k, modes + columns)`, which takes (x, u) to a combination of the functions.
        recursion: The recursion for x.
    """

    def __init__(
        self,
        evolution: Evolution,
        columns: Columns,
        functions: Reals,
        grams: dict[CellMatrices, Reals],
        pole: float,
    ) -> None:
        self.evolution = evolution
        self.functions = functions
        self.grams = grams
        fine = self._fine = evolution.fine
        lifts = int(columns.is_value.sum())
        inner = slice(lifts, None)
        stiffness = grams[fine.stiffness]
        storage = grams[evolution.storage]

        whole = (stiffness + pole * storage)[inner, inner]
        basis = np.linalg.pinv(_root(whole))
        values, vectors = scipy.linalg.eigh(basis.T @ storage[inner, inner] @ basis)
        values, modes = fine.comm.bcast((values, np.pad(basis @ vectors, [(lifts, 0), (0, 0)])))
        self.storage = np.maximum(values, _ROUNDING / pole)
        self.stiffness = np.maximum(1 - pole * self.storage, 0)

        lifting = np.zeros((len(modes), len(columns)))
        lifting[np.arange(lifts), columns.is_value] = 1
        lifting -= modes @ (modes.T @ storage @ lifting / self.storage[:, None])
        self.coefficients = np.hstack([modes, lifting])
        loads = summed(fine.comm, (columns.inflows.T @ functions).T)
        held = self.storage / evolution.steps.lengths[:, None]
        gain = 1 / (self.stiffness + held)
        self.recursion = Recursion(held * gain, gain, modes.T @ (loads - stiffness @ lifting))

    def combinations(self, rates: Reals) -> Reals:
        """Return `(steps, k)`, the functions' factors in the state that some rates add."""
        modes = self.recursion.stage_vectors(rates)[:, : len(self.storage)]
        return np.hstack([modes, rates]) @ self.coefficients.T

    @cached_property
    def observed(self) -> Reals:
        """R `(terms, k)`, with |C y| = |R c| for a combination c. With sensors, R c is C y."""
        observation = self._fine.observation
        if observation.columns:
            return observation.trace(self.functions)
        return self._fine.comm.bcast(_root(self.grams[observation.matrices]))

    def in_terms(self, values: Reals) -> Reals:
        """Return the b for which |C y - values|^2 is |R c - b|^2 plus a constant. Collective.

        Args:
            values: `(rows, columns)`, in the space of the observation.
        """
        observation = self._fine.observation
        if observation.columns:
            return values
        return self._inverse.T @ observation.products(self.functions, values)

    @cached_property
    def _inverse(self) -> Reals:
        """The pseudo-inverse of R, with the columns of R scaled alike."""
        lengths = np.linalg.norm(self.observed, axis=0)
        lengths[lengths == 0] = 1
        return np.linalg.pinv(self.observed / lengths) / lengths[:, None]


def _root(gram: Reals) -> Reals:
    """Return an R of full rank with R^T R equal to a positive semidefinite matrix."""
    lengths = np.sqrt(abs(gram.diagonal()))
    scales = np.divide(1, lengths, out=np.zeros_like(lengths), where=lengths > 0)
    values, vectors = np.linalg.eigh(gram * np.outer(scales, scales))
    is_kept = values > _ROUNDING * values.max(initial=0)
    return (vectors[:, is_kept] * np.sqrt(values[is_kept])).T * lengths
