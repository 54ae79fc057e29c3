"""The state equation in time on a small basis, as a recursion.

The state is y_n = y0_n + V x_n + L u_n, where y0 is the state without control. L carries the
Dirichlet values that some actuators set, and is zero for the others. The columns of V are the
eigenfunctions of the energy matrix and S in the span of the basis, so V^T S V = diag(s). L is
orthogonal to V in S. With a = V^T A V, backward Euler is then

    (a + diag(s) / tau_n) x_n = s x_(n-1) / tau_n + V^T (B - A L) u_n.

If A is the energy matrix, a is diagonal too.
"""

from functools import cached_property

import numpy as np
import scipy.linalg

from lodocp.arrays import Reals
from lodocp.assembly.cell_matrices import CellMatrices
from lodocp.data.columns import Columns
from lodocp.linalg.stagewise.program import Recursion
from lodocp.memory import require_memory
from lodocp.parallel import summed
from lodocp.problem.evolution import Evolution

# Beside the largest, an eigenvalue below this share is rounding.
_ROUNDING = 1e-15
# Steps whose lengths agree to this many digits share one matrix.
_DIGITS = 11


class Dynamics:
    """The reduced model on some functions. Making it is collective.

    Args:
        evolution: The problem.
        columns: The actuators or the sensors that the basis was made for.
        functions: `(local dofs, k)`. First come the states that set Dirichlet values, one for each
            such column. The others vanish on the Dirichlet part.
        grams: The `(k, k)` matrices of some forms on those functions, A, the energy and S among
            them.
        pole: A positive number for which A + pole S is well conditioned.

    Attributes:
        stiffness: `(modes, modes)`, a.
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

        energy = stiffness if fine.is_symmetric else fine.equation.scale * grams[fine.energy]
        whole = (energy + pole * storage)[inner, inner]
        basis = np.linalg.pinv(_root(whole))
        values, vectors = scipy.linalg.eigh(basis.T @ storage[inner, inner] @ basis)
        values, modes = fine.comm.bcast((values, np.pad(basis @ vectors, [(lifts, 0), (0, 0)])))
        self.storage = np.maximum(values, _ROUNDING / pole)
        self.stiffness = np.diag(np.maximum(1 - pole * self.storage, 0))
        if not fine.is_symmetric:
            self.stiffness = modes.T @ stiffness @ modes

        lifting = np.zeros((len(modes), len(columns)))
        lifting[np.arange(lifts), columns.is_value] = 1
        lifting -= modes @ (modes.T @ storage @ lifting / self.storage[:, None])
        self.coefficients = np.hstack([modes, lifting])
        loads = summed(fine.comm, (columns.inflows.T @ functions).T)
        inputs = modes.T @ (loads - stiffness @ lifting)
        decays = self._decays()
        gains = evolution.steps.lengths[:, None, None] / self.storage[:, None] * inputs
        self.recursion = Recursion(decays, gains)
        for n, gain in enumerate(gains):
            gain[:] = self.recursion.forwards(n, gain)

    def _decays(self) -> list[Reals]:
        """Return (a + diag(s) / tau_n)^-1 diag(s) / tau_n for each step; diagonal if a is."""
        lengths = self.evolution.steps.lengths
        if self._fine.is_symmetric:
            held = self.storage / lengths[:, None]
            return list(held / (self.stiffness.diagonal() + held))
        distinct, which = np.unique(np.log(lengths).round(_DIGITS), return_inverse=True)
        what = f"A reduced model of {len(self.storage):,} functions and {len(distinct):,} steps"
        size = 16 * self.stiffness.size * len(distinct) * self._fine.comm.size
        require_memory(self._fine.comm, size, what, "Use fewer actuators, or steps of one length")
        helds = (np.diag(self.storage / length) for length in np.exp(distinct))
        decays = [np.linalg.solve(self.stiffness + held, held) for held in helds]
        return [decays[index] for index in which]

    def states_of(self, loads: Reals) -> Reals:
        """Return the `(steps, modes)` x_n for some loads on the modes, of that shape."""
        scaled = self.evolution.steps.lengths[:, None] / self.storage * loads
        forcing = [self.recursion.forwards(n, load) for n, load in enumerate(scaled)]
        return self.recursion.accumulated(np.array(forcing))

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
