"""A convex quadratic or linear program in stages.

Stage n has the unknowns v_n, and a state x_n that follows from them:

    x_n = F_n x_(n-1) + B_n v_n,      x_0 = 0.

The F_n are mostly diagonal. The *stage vector* is z_n = (x_n, v_(n-1), v_n), with v_0 = 0. The cost
and each inequality are functions of one stage vector.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag
from scipy.sparse import csr_array

from lodocp.arrays import Indices, Reals


@dataclass(frozen=True)
class Recursion:
    """The recursion for the state.

    Attributes:
        decays: The F_n, each as `(states,)` for a diagonal or as `(states, states)`. Stages may
            share one array.
        inputs: `(stages, states, unknowns)`, the B_n.
    """

    decays: Sequence[Reals]
    inputs: Reals

    def forwards(self, n: int, states: Reals) -> Reals:
        """Return F_n times `(states, ...)` values."""
        decay = self.decays[n]
        return decay @ states if decay.ndim == 2 else (states.T * decay).T

    def backwards(self, n: int, gradients: Reals) -> Reals:
        """Return `(..., states)` values times F_n."""
        decay = self.decays[n]
        return gradients @ decay if decay.ndim == 2 else gradients * decay

    def accumulated(self, forcing: Reals) -> Reals:
        """Return the x_n, given `(stages, states, ...)` values B_n v_n. It works in place."""
        for n in range(1, len(forcing)):
            forcing[n] += self.forwards(n, forcing[n - 1])
        return forcing

    def stage_vectors(self, unknowns: Reals) -> Reals:
        """Return the z_n for `(stages, unknowns)` values."""
        states = self.accumulated((self.inputs @ unknowns[..., None])[..., 0])
        return np.hstack([states, np.vstack([0 * unknowns[:1], unknowns[:-1]]), unknowns])

    def by_unknowns(self, gradient: Reals) -> Reals:
        """Return the derivatives by the v_n, given those by the z_n. That is the adjoint map."""
        size, count = self.inputs.shape[1:]
        adjoints, earlier, own = np.split(gradient.copy(), [size, size + count], axis=1)
        for n in range(len(adjoints) - 1, 0, -1):
            adjoints[n - 1] += self.backwards(n, adjoints[n])
        own[:-1] += earlier[1:]
        return own + (adjoints[:, None] @ self.inputs)[:, 0]

    def with_sums(self, terms: Reals) -> "Recursion":
        """Return the recursion with the further states s_n = s_(n-1) + terms_n v_n.

        Args:
            terms: `(stages, sums, unknowns)`.
        """
        if not (count := terms.shape[1]):
            return self
        distinct = {id(decay): decay for decay in self.decays}
        larger = {
            key: block_diag(decay, np.eye(count))
            if decay.ndim == 2
            else np.append(decay, [1.0] * count)
            for key, decay in distinct.items()
        }
        inputs = np.concatenate([self.inputs, terms], axis=1)
        return Recursion([larger[id(decay)] for decay in self.decays], inputs)


@dataclass(frozen=True)
class Rows:
    """Some inequalities `matrix[i] @ z[stages[i], first:] <= limits[i]`, sorted by stage.

    Attributes:
        matrix: `(rows, entries)`, which acts on the last entries of a stage vector.
        limits: `(rows,)`, finite.
        stages: `(rows,)`.
    """

    matrix: Reals
    limits: Reals
    stages: Indices

    def values(self, z: Reals) -> Reals:
        """Return the left-hand sides."""
        return np.einsum("ij,ij->i", self.matrix, z[self.stages, -self.matrix.shape[1] :])

    def add_forces(self, multipliers: Reals, gradient: Reals) -> None:
        """Add the rows times some multipliers to a gradient by the stage vectors."""
        places = (self.stages, np.arange(len(self.stages)))
        summing = csr_array((multipliers, places), (len(gradient), len(self.stages)))
        gradient[:, -self.matrix.shape[1] :] += summing @ self.matrix


@dataclass(frozen=True)
class Program:
    """Minimise the sum of weights_n |R z_n - data_n|^2 / 2 + curvature_n v_n^2 / 2 + price_n v_n.

    The unknowns and the rows should be scaled to the size 1, and the cost of a stage to its share.

    Attributes:
        recursion: How the states follow from the unknowns.
        root: `(terms, entries)`, R.
        weights: `(stages, terms or 1)`.
        data: `(stages, terms)`.
        curvature: `(stages, unknowns)`, positive.
        price: `(stages, unknowns)`.
        inequalities: Some sets of rows.
        shares: `(stages,)`, the weight of each stage, with a mean of 1.
    """

    recursion: Recursion
    root: Reals
    weights: Reals
    data: Reals
    curvature: Reals
    price: Reals
    inequalities: list[Rows]
    shares: Reals

    @cached_property
    def limits(self) -> Reals:
        """The limits of all rows."""
        return np.concatenate([rows.limits for rows in self.inequalities])

    @cached_property
    def row_shares(self) -> Reals:
        """The share of each row's stage."""
        return self.shares[np.concatenate([rows.stages for rows in self.inequalities])]

    def split(self, values: Reals) -> list[Reals]:
        """Return one value for each row, set by set."""
        return np.split(values, np.cumsum([len(rows.limits) for rows in self.inequalities[:-1]]))

    def row_values(self, z: Reals) -> Reals:
        """Return the left-hand sides of all rows."""
        return np.concatenate([rows.values(z) for rows in self.inequalities])

    def forces(self, multipliers: Reals) -> Reals:
        """Return the gradient, by the stage vectors, of all rows times their multipliers."""
        gradient = np.zeros((len(self.shares), self.root.shape[1]))
        for rows, own in zip(self.inequalities, self.split(multipliers), strict=True):
            rows.add_forces(own, gradient)
        return gradient

    def gradient(self, z: Reals) -> Reals:
        """Return the gradient of the cost by the stage vectors."""
        count = self.price.shape[1]
        gradient = (self.weights * (z @ self.root.T - self.data)) @ self.root
        gradient[:, -count:] += self.curvature * z[:, -count:] + self.price
        return gradient
