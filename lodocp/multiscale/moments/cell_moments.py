"""The moments of the coarse cells, and each cell's condensed form in terms of them.

The *polynomial moments* of a function w are L w = ((w, q) for the polynomials q up to a degree).
A function that is K-stationary among all functions with the same moments has the interior

    K_II^-1 (L_I^T lambda - K_IB v),

where v are the boundary values and lambda are multipliers. The moments are then P v + G lambda, and
the energy is v^T S v + lambda^T G lambda, with S the Schur complement.

A cell may have fewer interior nodes than moments, so that G is singular. The moments m are
therefore imposed through a penalty of compliance R: lambda = (G + R)^-1 (m - P v). This leaves the
span of the ideal basis as it is, and lets any refinement carry any degree.

The *local eigenfunctions* z are the boundary values that cost little energy beside their weight
D = diag(A + M / s) although their moments vanish: about one for each separate channel. Their
moments are z^T D v, imposed through penalties too.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.linalg
from scipy.linalg import lapack

from lodocp.arrays import Indices, Mask, Numbers, Reals
from lodocp.linalg.ragged import Ragged
from lodocp.parallel import collective
from lodocp.progress import shown
from lodocp.substructure.condensation import CondensedSystem
from lodocp.substructure.decomposition import CellShape, Decomposition
from lodocp.substructure.patches import singular

# The penalties' stiffness over the weights, times the cells across. Soft ones make the correctors
# decay faster, but those of the energy are near the KKT form's only if the polynomials' are stiff.
_POLYNOMIAL_STIFFNESS = 60.0
_MODE_STIFFNESS = 4.0
# The part of the penalties' energy that the coarse matrix keeps. It makes the matrix regular where
# the fine mesh has too few nodes for the basis functions to be independent.
_KEPT_PENALTY = 1e-5


@dataclass(frozen=True)
class Penalties:
    """How the moments of one cell are tied to its boundary values.

    A cell's coordinates x are n moments followed by b boundary values. The cell's form with the
    penalties is S + B^T W B, where B x is the moments' excess over the moments of the boundary
    values.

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
        """Return the penalties that tie a cell's polynomial moments to its boundary values.

        Args:
            P: `(polynomials, b)`, the moments of each boundary value's harmonic extension.
            G: `(polynomials, polynomials)`, L_I K_II^-1 L_I^T.
            diagonal: `(b,)`, the diagonal of K_BB.
            shape: The cell's.
        """
        compliance = (P.real / diagonal) @ P.real.T + (P.imag / diagonal) @ P.imag.T
        compliance *= shape.across / _POLYNOMIAL_STIFFNESS
        size = abs((G + compliance).diagonal()) ** -0.5
        inverse = size[:, None] * np.linalg.inv((G + compliance) * np.outer(size, size)) * size
        kept = inverse @ (G + _KEPT_PENALTY * compliance) @ inverse
        # Moments are counted in units that give each an energy of about 1.
        return cls(np.hstack([np.diag(1 / size), -P]), inverse, kept)

    def with_modes(self, functionals: Reals, phases: Numbers, shape: CellShape) -> "Penalties":
        """Return these penalties plus one for each eigenfunction in the `(modes, b)` rows z^T D.

        The new ones take the `phases` of the diagonal of K_BB, so that they act like K.
        """
        old = len(self.mismatch)
        new = len(functionals)
        if not new:
            return self
        mismatch = np.zeros((old + new, new + self.mismatch.shape[1]), dtype=self.mismatch.dtype)
        mismatch[:old, :old], mismatch[:old, old + new :] = np.hsplit(self.mismatch, [old])
        mismatch[old:, old : old + new] = np.eye(new)
        mismatch[old:, old + new :] = -np.sqrt(_MODE_STIFFNESS / shape.across) * functionals
        shares = functionals**2 / (functionals**2).sum(axis=1, keepdims=True)
        stiffness = np.diag(np.append(np.zeros(old), shares @ phases))
        kept = _KEPT_PENALTY * stiffness
        stiffness[:old, :old] = self.stiffness
        kept[:old, :old] = self.kept
        return Penalties(mismatch, stiffness, kept)

    def moments_of_one(self) -> Reals:
        """Return the moments at which boundary values of 1 leave the penalties slack."""
        count = len(self.mismatch)
        return -(self.mismatch[:, count:].sum(axis=1) / self.mismatch.diagonal()).real

    def form(self, schur: Numbers) -> Numbers:
        """Return the rows of the boundary values in the cell's form S + B^T W B.

        Args:
            schur: `(b, b)`, the Schur complement S.

        Returns:
            `(b, n + b)`, with the columns of the moments first.
        """
        count = len(self.mismatch)
        rows = self.mismatch[:, count:].T @ self.stiffness @ self.mismatch
        rows[:, count:] += schur
        return rows


def slow_modes(energy: Reals, weights: Reals, free: Mask, shape: CellShape) -> Reals:
    """Return the `(modes, b)` functionals z^T D of a cell's eigenfunctions, with z^T D z = 1.

    Args:
        energy: `(b, b)`, the energy of boundary values whose polynomial moments vanish.
        weights: `(b,)`, the diagonal of D.
        free: `(b,)`, the mask of the nodes off the Dirichlet boundary.
        shape: The shape of the cell.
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


class MeshMoments:
    """The moments of the cells that have been condensed, and their penalties. Collective.

    Args:
        condensed: The operator, with the cells' interiors eliminated.
        degree: The degree of the polynomial moments.
        modes: The eigenfunctions of each owned cell, if they are known already.

    Attributes:
        functionals: For each cell, the `(polynomials, nodes)` matrix L.
        weights: The `(boundary nodes,)` diagonal of each cell's energy.
        modes: The `(modes, boundary nodes)` functionals of each cell's eigenfunctions, the slowest
            first.
        penalties: For each cell, how the moments are tied to the boundary values.
    """

    def __init__(
        self, condensed: CondensedSystem, degree: int, modes: Sequence[Reals] | None = None
    ) -> None:
        self.condensed = condensed
        self.operator = condensed.system
        self.fine = condensed.fine
        self.decomposition = condensed.decomposition
        self.degree = degree
        self.functionals: list[Reals] = []
        self.weights: list[Reals] = []
        tied: list[tuple[Reals, Penalties]] = []
        runs = self.decomposition.runs(condensed.positions, 1 + 3 * degree)
        with collective(self.fine.comm):
            for run in shown(self.fine.comm, runs, "moments"):
                tied += self._tie(run, modes)
        self.modes: list[Reals] = [modes for modes, _ in tied]
        self.penalties: list[Penalties] = [penalties for _, penalties in tied]

    def _tie(
        self, run: Indices, known: Sequence[Reals] | None
    ) -> Iterator[tuple[Reals, Penalties]]:
        """Find the moments of some cells of one shape, and append their functionals and weights.

        Args:
            run: The positions of the cells.
            known: The eigenfunctions of every owned cell, or None to find them.

        Yields:
            The `(modes, b)` eigenfunctions and the penalties of each cell.
        """
        cells = self.decomposition
        operator = self.operator
        shape = cells.shape(run[0])
        basis = cells.polynomials(run[0], self.degree)
        outer = slice(shape.boundary_size)
        functionals = np.array([cells.product(self.fine.mass, at, basis).T for at in run])
        terms = [
            abs(term.weight) * cells.entries(term.matrices, run)[:, shape.diagonal[outer]]
            for term in operator.terms
        ]
        all_weights = np.sum(terms, axis=0)
        diagonals = operator.combine(terms)
        self.functionals += list(functionals)
        self.weights += list(all_weights)

        load = np.ascontiguousarray(functionals.swapaxes(1, 2), dtype=operator.dtype)
        bubbles = np.zeros_like(load)
        reactions = self.condensed.solve_stacked(run, bubbles, load)
        harmonic = (load[:, outer] + reactions).swapaxes(1, 2)
        gram = functionals @ bubbles
        for at, (position, cell) in enumerate(zip(run, cells.graph.owned[run], strict=True)):
            weights = all_weights[at]
            diagonal = diagonals[at]
            try:
                penalties = Penalties.of_polynomials(harmonic[at], gram[at], diagonal, shape)
                if known is None:
                    form = penalties.form(self.condensed.schur[cell])[:, len(gram[at]) :]
                    free = cells.skeleton[position, outer] >= 0
                    modes = slow_modes(operator.energy_of(form), weights, free, shape)
                else:  # They may have been found, and scaled, with the diagonal of A alone.
                    modes = known[position]
                    modes = modes / np.sqrt(modes**2 @ (1 / weights))[:, None]
            except np.linalg.LinAlgError:
                raise singular(cells.graph.centres[cell]) from None
            yield modes, penalties.with_modes(modes, diagonal / weights, shape)


def polynomial_counts(decomposition: Decomposition, degree: int) -> Indices:
    """Return how many polynomial moments each owned cell has."""
    counts = [decomposition.polynomials(at, degree).shape[1] for at in decomposition.positions]
    return np.array(counts, dtype=int)


def number_moments(
    decomposition: Decomposition, degree: int, modes: Sequence[Reals]
) -> tuple[Ragged, Reals]:
    """Number the basis functions by z, y, x, given each owned cell's eigenfunctions. Collective.

    Returns:
        The basis functions of every cell's moments, and `(functions, dimension)`, the
        centre of each function's cell.
    """
    graph = decomposition.graph
    box = decomposition.hierarchy.box
    mine = polynomial_counts(decomposition, degree) + np.array(list(map(len, modes)), dtype=int)
    counts = np.concatenate(graph.comm.allgather(mine))
    order = np.lexsort(np.round((graph.centres.T - box[:, :1]) / np.diff(box), 9))
    firsts = np.empty_like(counts)
    firsts[order] = np.cumsum(counts[order]) - counts[order]
    return Ragged.ranges(firsts, counts), graph.centres[order].repeat(counts[order], axis=0)
