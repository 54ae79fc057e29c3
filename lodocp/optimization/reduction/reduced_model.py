"""The state equation of a problem of finite rank, as a few small matrices.

The controls u = V a have the states y = y_0 + Y a + N c. Here V is orthonormal, Y holds the
responses to V, and N is the null space of the stiffness matrix, which is mostly empty. The state
equation has a solution if E^T a = g, where E = V* B* N and g = -N^T f. What is observed is

    C y = C y_0 + Q (K a + F c),

with an orthonormal Q. If the control is a few rates, V spans all of them. If only the observation
is a few numbers, V spans B* N and B* A^-T C*, since no other control changes a reading.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.linalg

from lodocp.arrays import Indices, Reals
from lodocp.linalg.orthogonal import graded_svd
from lodocp.optimization.reduction.responses import MEASURED, TO_ROUNDING, Responses
from lodocp.optimization.reduction.sensitivity import Solved, StateSizes
from lodocp.optimization.reduction.tikhonov import Tikhonov
from lodocp.problem.operators import Operator


class Fit(NamedTuple):
    """The tracking term for one weighting of the observation.

    Attributes:
        observation: C, with that weighting.
        basis: `(rows, m)`, which spans Q and is orthonormal in that weighting.
        problem: The least-squares problem in the coefficients of that basis.
    """

    observation: Operator
    basis: Reals
    problem: Tikhonov

    def split(self, values: Reals) -> tuple[Reals, Reals]:
        """Return the coefficients of `(rows, columns)` values, and what they miss. Collective."""
        coefficients = self.observation.products(self.basis, values)
        if len(coefficients) == self.observation.rank:  # The rest would only be rounding.
            return coefficients, np.zeros_like(values)
        return coefficients, values - self.basis @ coefficients


class ReducedModel:
    """The matrices for one set of responses. Making it is collective.

    Attributes:
        responses: The solutions of the state equation that it is made of.
        controls: `(rows, n)`, V.
        states: Y. It lacks the last columns of V if those have no load at all.
        state_sizes: The norms of the states y_0 + Y a.
        uncontrolled_seen: `(rows, 1)`, C y_0.
        equations: `(n, k)`, E.
        goals: `(k, 1)`, g.
    """

    def __init__(self, responses: Responses) -> None:
        fine = responses.fine
        self._fine = fine
        self.responses = responses
        self._constants = fine.equation.null_space.basis
        if fine.control.columns:
            self._from_controls()
        else:
            self._from_observations()
        self.goals = -fine.equation.inflows()[0]
        self.uncontrolled_seen = fine.observation.trace(responses.uncontrolled.values)
        self.state_sizes = StateSizes(fine, self.states.values, responses.uncontrolled.values)
        problem = Tikhonov(self._matrix, self._free, self.equations, self.goals)
        self._plain = Fit(fine.observation, self._observed, problem)
        self._latest = self._plain

    def _orthonormalised(self, operator: Operator, functions: Reals) -> tuple[Reals, Reals]:
        """Return the QR factors of what an operator sees of N and of some functions."""
        if self._constants.shape[1]:
            functions = np.hstack([self._constants.toarray(), functions])
        return operator.orthonormalised(operator.trace(functions))

    def _from_controls(self) -> None:
        """Take V from the control's columns, and factor C [N, Y] = Q [F, K]."""
        fine = self._fine
        assert fine.control.columns is not None
        loaded, idle = fine.control.columns.combinations
        self.controls = np.hstack([loaded.toarray(), idle.toarray()])
        self.states: Solved = self.responses.of_controls
        self._observed, r = self._orthonormalised(fine.observation, self.states.values)
        self._free, matrix = np.hsplit(r, [self._constants.shape[1]])
        self._matrix = np.pad(matrix, [(0, 0), (0, idle.shape[1])])
        self.equations = self.controls.T @ fine.control.trace(self._constants.toarray())

    def _from_observations(self) -> None:
        """Take Q from the observation's columns, and factor B* [N, A^-T C* Q] = V [E, K^T].

        V is turned to the singular vectors. The error of each state is then in proportion to what
        that control does.
        """
        fine = self._fine
        assert fine.observation.columns is not None
        count = self._constants.shape[1]
        q, r = self._orthonormalised(fine.control, self.responses.of_observations.values)
        left, values, right = graded_svd(r[count:, count:])
        self.controls = q @ scipy.linalg.block_diag(np.eye(count), left)
        self.states = self.responses.to(fine.control.load(self.controls))
        self.equations = np.pad(r[:count, :count], [(0, len(values)), (0, 0)])
        self._matrix = np.hstack([r[:count, count:].T, right[:, : len(values)] * values])
        self._observed = fine.observation.columns.combinations[0].toarray()
        self._free = self._observed.T @ fine.observation.trace(self._constants.toarray())

    @cached_property
    def corrected(self) -> "ReducedModel":
        """The model of the same responses, after one more rough correction. Collective."""
        return ReducedModel(self.responses.refined(MEASURED))

    @cached_property
    def refined(self) -> "ReducedModel":
        """The model of the same responses, corrected until only rounding is left. Collective."""
        return ReducedModel(self.responses.refined(TO_ROUNDING))

    def fit(self, observation: Operator) -> Fit:
        """Return the tracking term for the observation with the weights of a call."""
        if observation is self._plain.observation:
            return self._plain
        if observation is not self._latest.observation:
            basis, r = observation.orthonormalised(self._observed)
            problem = Tikhonov(r @ self._matrix, r @ self._free, self.equations, self.goals)
            self._latest = Fit(observation, basis, problem)
        return self._latest

    def observed(self, a: Reals, c: Reals) -> Reals:
        """Return C y for `(n, columns)` and `(k, columns)` coefficients."""
        return self.uncontrolled_seen + self._observed @ (self._matrix @ a + self._free @ c)

    def combined(self, a: Reals, c: Reals) -> Reals:
        """Return the `(local dofs, columns)` values Y a + N c."""
        values = self.states.values
        return self.with_constants(values @ a[: values.shape[1]], c)

    def with_constants(self, functions: Reals, c: Reals) -> Reals:
        """Return `(local dofs, columns)` functions plus N c."""
        return functions + self._constants @ c if len(c) else functions

    def state_rows(self, nodes: Indices) -> Reals:
        """Return `(nodes, rates + k)`, the derivatives of y at some local dofs by u and by c."""
        values = self.states.values[nodes]
        by_rates = values @ self.controls[:, : values.shape[1]].T
        return np.hstack([by_rates, self._constants[nodes].toarray()])
