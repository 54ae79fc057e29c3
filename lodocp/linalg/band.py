"""A rough, quick inverse of a band matrix: block elimination, applied in single precision.

A solve is three passes of BLAS over dense blocks, for all columns at once. The error of about 1e-6
suits a first iterate.
"""

import warnings
from itertools import pairwise

import numpy as np
import scipy.linalg
from scipy.sparse import csr_array
from scipy.sparse.csgraph import reverse_cuthill_mckee

from lodocp.arrays import Complexes, Indices, Numbers
from lodocp.linalg.matrix import Matrix


def band_order(matrix: csr_array) -> tuple[Indices, Indices]:
    """Order a symmetric pattern so that it is block tridiagonal, with small blocks.

    Returns:
        The order, which is the given one or Cuthill and McKee's, and where the blocks start in it.
    """

    def starts_in(order: Indices) -> Indices:
        places = np.argsort(order)
        reach = np.maximum.accumulate(
            np.maximum.reduceat(places[matrix.indices], matrix.indptr[:-1])[order]
        )
        starts = [0, reach[0] + 1]
        while starts[-1] < len(order):
            starts.append(max(reach[starts[-1] - 1], starts[-1]) + 1)
        return np.array(starts)

    orders = (np.arange(matrix.shape[0]), reverse_cuthill_mckee(matrix, symmetric_mode=True))
    return min(((order, starts_in(order)) for order in orders), key=lambda x: block_entries(x[1]))


def block_entries(starts: Indices) -> int:
    """Return the number of entries in the blocks on the diagonal."""
    return int((np.diff(starts) ** 2).sum())


class BandInverse:
    """The factors of a whole matrix on complex unknowns. Nothing communicates.

    Args:
        matrix: The matrix, in which no block on the diagonal is singular.
        order: The complex unknowns in the order of the band, from `band_order`.
        starts: Where each block of the band starts in that order.

    Raises:
        LinAlgError: If a block is singular after all.
    """

    def __init__(self, matrix: Matrix, order: Indices, starts: Indices) -> None:
        self._is_complex = matrix.symmetric
        entries = csr_array(matrix.entries)
        if not self._is_complex:
            order = (2 * order[:, None] + np.arange(2)).ravel()
            starts = 2 * starts
        # The user's units need not fit single precision.
        self._order = order
        self._scales = abs(entries.diagonal()[order, None]) ** -0.5
        entries = entries[order][:, order]
        entries.data *= self._scales[entries.indices, 0] * self._scales[:, 0].repeat(
            np.diff(entries.indptr)
        )
        self._single = np.complex64 if self._is_complex else np.float32
        self._blocks = [slice(*ends) for ends in pairwise(starts.tolist())]

        # With S the pivots, keep S^-1, and S^-1 times the blocks to the right of and below each.
        self._inverses: list[Numbers] = []
        self._rights: list[Numbers] = []
        self._belows: list[Numbers] = []
        update: Numbers | float = 0.0
        for block, after in pairwise([*self._blocks, slice(0, 0)]):
            rows = entries[block]
            # A poor inverse costs the iteration some steps, and never changes its answer.
            with warnings.catch_warnings(action="ignore", category=scipy.linalg.LinAlgWarning):
                inverse = scipy.linalg.inv(rows[:, block].toarray() - update, check_finite=False)
            below = entries[after][:, block].toarray()
            right = inverse @ rows[:, after].toarray()
            update = below @ right
            self._inverses.append(_narrowed(inverse, self._single))
            self._rights.append(_narrowed(right, self._single))
            self._belows.append(
                self._rights[-1].T if self._is_complex else _narrowed(below @ inverse, self._single)
            )

    def solve(self, rhs: Numbers) -> Complexes:
        """Return the solutions for `(unknowns, columns)` right-hand sides, to about 1e-6.

        Each column is scaled into the range of single precision, and the result is in double.
        """
        columns = rhs.shape[1]
        if not self._is_complex:
            rhs = np.stack([rhs.real, rhs.imag], axis=1).reshape(-1, columns)
        b = self._scales * rhs[self._order]
        sizes = np.maximum(abs(b).max(axis=0), np.finfo(float).tiny)
        x = _narrowed(b / sizes, self._single)
        for (block, after), below in zip(pairwise(self._blocks), self._belows, strict=False):
            x[after] -= below @ x[block]
        later = x[:0]
        pivots = list(zip(self._blocks, self._inverses, self._rights, strict=True))
        for block, inverse, right in reversed(pivots):
            later = x[block] = inverse @ x[block] - right @ later
        solution = np.empty(b.shape, complex if self._is_complex else float)
        solution[self._order] = self._scales * sizes * x
        return solution if self._is_complex else solution[::2] + 1j * solution[1::2]

    def close(self) -> None:
        """Do nothing: PETSc is not involved."""


def _narrowed(values: Numbers, single: type) -> Numbers:
    """Return values of size 1 in single precision, less any whose products would be subnormal."""
    parts: Numbers = np.array(values, dtype=single, order="C")
    reals = parts.view(np.float32)
    reals[abs(reals) < 1e-15] = 0
    return parts
