"""A quick bound on what the errors of the responses do to an optimum.

An optimum solves min |K z - b|^2 + gamma |z - z_d|^2 and leaves a misfit r. If K is off by e and b
by f, then z is off by at most (e |z| + f) / s + e |r| / s^2, where s^2 is gamma plus the least
singular value squared. The bound takes no work of fine size, and is often far too high.
"""

import math
from typing import NamedTuple

import numpy as np

from lodocp.arrays import Reals
from lodocp.multigrid.block_system import relative
from lodocp.problem.fine import FineProblem


class Solved(NamedTuple):
    """Some solutions of the state equation.

    Attributes:
        values: `(local dofs, columns)`, consistent.
        errors: `(columns,)`, a bound on each column's error at any node.
    """

    values: Reals
    errors: Reals

    @property
    def error(self) -> float:
        """The Euclidean norm of `errors`."""
        return float(np.linalg.norm(self.errors))


class StateSizes:
    """The L2 norms of states y_0 + Y c about their means, by a Gram matrix. Collective.

    Args:
        fine: The problem.
        states: `(local dofs, n)`, the Y.
        offset: `(local dofs, 1)`, the usual y_0.

    Attributes:
        norm: A bound on |Y c| over |c|.
        root: The square root of the domain's measure.
    """

    def __init__(self, fine: FineProblem, states: Reals, offset: Reals) -> None:
        self._fine = fine
        self._states = states
        self._gram = self._covariances(states, states)
        self._with_offset = self._covariances(states, offset), self._covariances(offset, offset)
        self.norm = float(np.sqrt(fine.mass.squares(states).sum()))
        self.root = math.sqrt(fine.equation.volume)
        self._offset = offset

    def _covariances(self, left: Reals, right: Reals) -> Reals:
        domain = self._fine.equation.domain
        ones = np.ones((len(right), 1))
        return domain.products(
            left, right - domain.products(ones, right) / self._fine.equation.volume
        )

    def __call__(self, coefficients: Reals, offset: Reals) -> Reals:
        """Return the norm for each column of `(n, columns)`, with the usual y_0 or another."""
        cross, own = self._with_offset
        if offset is not self._offset:
            cross = self._covariances(self._states, offset)
            own = self._covariances(offset, offset)
        terms = coefficients * (2 * cross + self._gram @ coefficients)
        return np.sqrt(np.maximum(own[0] + terms.sum(axis=0), 0))

    def of_change(self, coefficients: Reals) -> Reals:
        """Return the norm of Y c for each column of `(n, columns)`. Not collective."""
        return np.sqrt(abs((coefficients * (self._gram @ coefficients)).sum(axis=0)))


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

    def bound(
        self,
        sizes: StateSizes,
        states: Solved,
        offset: Solved,
        coefficients: Reals,
        perturbation: Reals | None,
    ) -> float:
        """Return the bound on the largest relative error of the optima. Collective.

        Args:
            sizes: The norms of the states y_0 + Y z.
            states: Y.
            offset: y_0.
            coefficients: `(n, columns)`, z.
            perturbation: `(n, 1)`, an error of z that was measured on a quadratic program. With
                gamma = 0 it replaces the formula, since the inequalities may be all that fixes z.
        """
        count = len(states.errors)
        coefficients = coefficients[:count]
        least = self.gamma + self.singular_values.min(initial=np.inf) ** 2
        of_misfit = self.operator_error * self.controls + self.data_error
        of_control = of_misfit / least**0.5 + self.operator_error * self.misfits / least
        # The misfit is the adjoint's load, which counts beside the scaled state in the energy.
        of_adjoint = relative(of_misfit, self.misfits + self.gamma**0.5 * self.controls)
        if not self.gamma:
            of_adjoint = 0 * of_adjoint
            of_control = of_control * (perturbation is None)
        of_state = sizes.norm * of_control
        of_state += sizes.root * (states.errors @ abs(coefficients) + offset.error)
        if perturbation is not None:
            of_control = of_control + np.linalg.norm(perturbation)
            of_state += sizes.of_change(perturbation[:count])
        errors = [
            relative(of_control, self.controls),
            relative(of_state, sizes(coefficients, offset.values)),
            of_adjoint,
        ]
        return float(np.max(errors))
