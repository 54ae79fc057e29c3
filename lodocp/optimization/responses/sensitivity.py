"""A quick bound on what the errors of the responses do to an optimum that is made of them.

An optimum solves min |K z - b|^2 + gamma |z - z_d|^2 and leaves a misfit r. If K is off by e and b
by f, then z is off by at most (e |z| + f) / s + e |r| / s^2, where s^2 is gamma plus the least
singular value squared. The bound takes no work of fine size, and is often far too high.
"""

from typing import NamedTuple

import numpy as np

from lodocp.arrays import Reals
from lodocp.multigrid.block_system import relative
from lodocp.problem.fine import FineProblem


class Solved(NamedTuple):
    """Some solutions of the state equation.

    Attributes:
        values: `(local dofs, columns)`, consistent.
        error: The root of the sum, over the columns, of each one's largest error squared.
    """

    values: Reals
    error: float


class StateSizes:
    """The L2 norms of states y_0 + Y c about their means, by a Gram matrix. Collective.

    Args:
        fine: The problem.
        states: `(local dofs, n)`, the Y.
        offset: `(local dofs, 1)`, the usual y_0.

    Attributes:
        norm: A bound on |Y c| over |c|.
    """

    def __init__(self, fine: FineProblem, states: Reals, offset: Reals) -> None:
        self._fine = fine
        self._states = states
        self._gram = self._covariances(states, states)
        self._with_offset = self._covariances(states, offset), self._covariances(offset, offset)
        self.norm = float(np.sqrt(fine.mass.squares(states).sum()))

    def _covariances(self, left: Reals, right: Reals) -> Reals:
        domain = self._fine.equation.domain
        ones = np.ones((len(right), 1))
        return domain.products(
            left, right - domain.products(ones, right) / self._fine.equation.volume
        )

    def __call__(self, coefficients: Reals, offset: Reals | None = None) -> Reals:
        """Return the norm for each column of `(n, columns)`, with the usual y_0 or another."""
        cross, own = self._with_offset
        if offset is not None:
            cross = self._covariances(self._states, offset)
            own = self._covariances(offset, offset)
        terms = coefficients * (2 * cross + self._gram @ coefficients)
        return np.sqrt(np.maximum(own[0] + terms.sum(axis=0), 0))


class Sensitivity(NamedTuple):
    """What the bound needs to know of some optima. The arrays are `(columns,)`.

    Attributes:
        singular_values: The singular values of K.
        gamma: The price of the control.
        operator_error: The error e of K.
        data_error: The error f of b.
        controls: The norms of z.
        misfits: The norms of r.
    """

    singular_values: Reals
    gamma: float
    operator_error: float
    data_error: float
    controls: Reals
    misfits: Reals

    def bounds(
        self, states: Solved, offset: Solved, norm: float, sizes: Reals, root: float
    ) -> Reals:
        """Return the bound on each optimum's relative errors.

        Args:
            states: The Y of the states y_0 + Y z.
            offset: The y_0 of the states.
            norm: A bound on the norm of Y in L2.
            sizes: `(columns,)`, the L2 norms of the states about their means.
            root: The square root of the domain's measure.
        """
        least = self.gamma + (
            self.singular_values[-1] ** 2 if len(self.singular_values) else np.inf
        )
        of_misfit = self.operator_error * self.controls + self.data_error
        of_control = of_misfit / least**0.5 + self.operator_error * self.misfits / least
        of_state = norm * of_control + root * (states.error * self.controls + offset.error)
        # The misfit is the adjoint's load, which counts beside the scaled state in the energy.
        pairs = (
            (of_control, self.controls),
            (of_state, sizes),
            (of_misfit, self.misfits + self.gamma**0.5 * self.controls),
        )
        return np.array([relative(error, size) for error, size in pairs]).max(axis=0)
