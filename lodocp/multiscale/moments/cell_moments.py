"""The moments of a coarse cell, and the cell's condensed form in terms of them.

The *polynomial moments* of a function w are L w = ((w, q) for the polynomials q up to a degree).
A function that is K-stationary among those with its moments has the interior

    K_II^-1 (L_I^T lambda - K_IB v),

where v are its boundary values and lambda are multipliers. Its moments are then P v + G lambda, and
its form is v^T S v + lambda^T G lambda, with S the Schur complement.

A cell may have fewer interior nodes than moments, so that G is singular. The moments m are
therefore imposed through a penalty of compliance R: lambda = (G + R)^-1 (m - P v). This leaves the
span of the ideal basis as it is, and lets any refinement carry any degree.

The *slow modes* z are the boundary values that cost little energy beside their weight
D = diag(A + M / s) although their moments vanish: about one for each separate channel. Their
moments are z^T D v, imposed through penalties too.
"""

from dataclasses import dataclass

import numpy as np
import scipy.linalg
from scipy.linalg import lapack

from lodocp.arrays import Mask, Numbers, Reals
from lodocp.substructure.decomposition import CellShape

# The penalties' stiffness over the weights, times the cells across. Soft ones make the correctors
# decay faster, but those of the energy are near the KKT form's only if the polynomials' are stiff.
_POLYNOMIAL_STIFFNESS, _MODE_STIFFNESS = 60.0, 4.0
# The part of the penalties' energy that the coarse matrix keeps. It makes the matrix regular where
# the fine mesh has too few nodes for the basis functions to be independent.
_KEPT_PENALTY = 1e-5


@dataclass(frozen=True)
class Penalties:
    """How the moments of one cell are tied to its boundary values.

    A cell's coordinates x are its n moments followed by its b boundary values. Its form with the
    penalties is S + B^T W B, where B x is the moments' excess over those of the boundary values.

    Attributes:
        mismatch: `(n, n + b)`, the matrix B.
        stiffness: `(n, n)`, the matrix W. The first rows of W B x are the multipliers.
        kept: `(n, n)`, what takes the place of W in the coarse matrix.
    """

    mismatch: Numbers
    stiffness: Numbers
    kept: Numbers

    @classmethod
    def of_polynomials(
        cls, P: Numbers, G: Numbers, diagonal: Numbers, shape: CellShape
    ) -> "Penalties":
        """Return the penalties of the polynomial moments, given the diagonal of K_BB."""
        compliance = (P.real / diagonal) @ P.real.T + (P.imag / diagonal) @ P.imag.T
        compliance *= shape.across / _POLYNOMIAL_STIFFNESS
        size = abs((G + compliance).diagonal()) ** -0.5
        inverse = size[:, None] * np.linalg.inv((G + compliance) * np.outer(size, size)) * size
        kept = inverse @ (G + _KEPT_PENALTY * compliance) @ inverse
        # Moments are counted in units that give each an energy of about 1.
        return cls(np.hstack([np.diag(1 / size), -P]), inverse, kept)

    def with_modes(self, functionals: Reals, phases: Numbers, shape: CellShape) -> "Penalties":
        """Return these penalties with those of some slow modes, given as `(modes, b)` rows z^T D.

        The new ones take the `phases` of the diagonal of K_BB, so that they act like K.
        """
        old, new = len(self.mismatch), len(functionals)
        if not new:
            return self
        mismatch = np.zeros((old + new, new + self.mismatch.shape[1]), dtype=self.mismatch.dtype)
        mismatch[:old, :old], mismatch[:old, old + new :] = np.hsplit(self.mismatch, [old])
        mismatch[old:, old : old + new] = np.eye(new)
        mismatch[old:, old + new :] = -np.sqrt(_MODE_STIFFNESS / shape.across) * functionals
        shares = functionals**2 / (functionals**2).sum(axis=1, keepdims=True)
        stiffness = np.diag(np.append(np.zeros(old), shares @ phases))
        kept = _KEPT_PENALTY * stiffness
        stiffness[:old, :old], kept[:old, :old] = self.stiffness, self.kept
        return Penalties(mismatch, stiffness, kept)

    def moments_of_one(self) -> Reals:
        """Return the moments at which boundary values of 1 leave the penalties slack."""
        count = len(self.mismatch)
        return -(self.mismatch[:, count:].sum(axis=1) / self.mismatch.diagonal()).real

    def form(self, schur: Numbers) -> Numbers:
        """Return the `(b, n + b)` rows of the boundary values in the cell's form."""
        count = len(self.mismatch)
        rows = self.mismatch[:, count:].T @ self.stiffness @ self.mismatch
        rows[:, count:] += schur
        return rows


def slow_modes(energy: Reals, weights: Reals, free: Mask, shape: CellShape) -> Reals:
    """Return the `(modes, b)` functionals z^T D of a cell's slow modes, with z^T D z = 1.

    Args:
        energy: `(b, b)`, the energy of boundary values whose polynomial moments vanish.
        weights: `(b,)`, the diagonal of D.
        free: `(b,)`, the mask of the nodes off the Dirichlet boundary.
        shape: That of the cell.
    """
    threshold = shape.slow / shape.across
    roots = np.sqrt(weights)
    scale = free / roots
    shifted = energy * np.outer(scale, scale)
    shifted.flat[:: len(shifted) + 1] += np.where(free, -threshold, 1)
    if not lapack.dpotrf(shifted)[1]:  # Most cells have none, and this shows it at little cost.
        return np.empty((0, len(weights)))
    modes = scipy.linalg.eigh(shifted, subset_by_value=(-np.inf, 0), check_finite=False)[1]
    return modes.T * roots
