"""The moments of many cells: finding their slow modes and springs, and numbering them."""

from collections.abc import Iterator, Sequence

import numpy as np

from lodocp.arrays import Indices, Reals
from lodocp.linalg.ragged import Ragged
from lodocp.meshes.hierarchy import Hierarchy
from lodocp.multiscale.condensation import CondensedSystem, runs
from lodocp.multiscale.moments.cell_moments import Springs, polynomials, slow_modes
from lodocp.multiscale.patches import singular
from lodocp.parallel import collective
from lodocp.problem.cell_matrices import stencil_product
from lodocp.progress import shown


class MeshMoments:
    """The moments of the cells that have been condensed, and their springs. Collective.

    Args:
        condensed: The operator, with the cells' interiors eliminated.
        degree: That of the polynomial moments.
        modes: The slow modes of each owned cell, if they are known already.

    Attributes:
        functionals: `(cells, polynomials, nodes)`, the matrix L of each cell.
        weights: `(cells, boundary nodes)`, the diagonal of its energy.
        modes: The `(modes, boundary nodes)` functionals of its slow modes, the slowest first.
        springs: How its moments are tied to its boundary values.
    """

    def __init__(
        self, condensed: CondensedSystem, degree: int, modes: Sequence[Reals] | None = None
    ) -> None:
        self.condensed, self.operator, self.fine = condensed, condensed.system, condensed.fine
        self._lattice = lattice = self.fine.hierarchy.lattice
        self._positions, self.details = condensed.positions, slice(0, lattice.boundary_size)
        self.degree, basis = degree, polynomials(lattice, degree)
        self.functionals = np.empty((len(self._positions), *basis.T.shape))
        for functionals, position in zip(self.functionals, self._positions, strict=True):
            functionals[:] = stencil_product(lattice, self.fine.mass.entries[position], basis).T
        at = np.ix_(self._positions, np.flatnonzero(lattice.rows == lattice.columns)[self.details])
        terms = [abs(term.weight) * term.matrices.entries[at] for term in self.operator.terms]
        self.weights: Reals = np.sum(terms, axis=0)
        self._diagonals = self.operator.combine(terms)
        batches = runs(np.arange(len(self._positions)), basis.size)
        tied: list[tuple[Reals, Springs]] = []
        with collective(self.fine.comm):
            for batch in shown(self.fine.comm, batches, "moments"):
                tied += self._tie(batch, modes)
        self.modes: list[Reals] = [modes for modes, _ in tied]
        self.springs: list[Springs] = [springs for _, springs in tied]

    def _tie(
        self, batch: Indices, known: Sequence[Reals] | None
    ) -> Iterator[tuple[Reals, Springs]]:
        """Yield the slow modes and the springs of some cells."""
        hierarchy, positions = self.fine.hierarchy, self._positions[batch]
        cells, lattice, functionals = (
            hierarchy.coarse.owned[positions],
            self._lattice,
            self.functionals[batch],
        )
        load = np.ascontiguousarray(functionals.swapaxes(1, 2), dtype=self.operator.dtype)
        bubbles = np.zeros_like(load)
        reactions = self.condensed.interiors.solve_stacked(cells, bubbles, load)
        harmonic, gram = (load[:, self.details] + reactions).swapaxes(1, 2), functionals @ bubbles
        fixed = self.fine.boundary.nodes[hierarchy.nodes[positions, self.details]]
        for at, cell in enumerate(cells):
            weights, diagonal = self.weights[batch[at]], self._diagonals[batch[at]]
            try:
                springs = Springs.of_polynomials(harmonic[at], gram[at], diagonal, lattice)
                if known is None:
                    form = springs.form(self.condensed.schur[cell])[:, len(gram[at]) :]
                    modes = slow_modes(self.operator.energy_of(form), weights, ~fixed[at], lattice)
                else:  # They may have been found, and scaled, with the diagonal of A alone.
                    modes = known[positions[at]]
                    modes = modes / np.sqrt(modes**2 @ (1 / weights))[:, None]
            except np.linalg.LinAlgError:
                raise singular(self.fine, hierarchy.coarse.cells[cell, 0]) from None
            yield modes, springs.with_modes(modes, diagonal / weights, lattice)


def number_moments(
    hierarchy: Hierarchy, degree: int, modes: Sequence[Reals]
) -> tuple[Ragged, Reals]:
    """Number the basis functions by z, y, x, given each owned cell's slow modes. Collective.

    Returns:
        For every cell of the mesh the functions of its moments, and `(functions, dimension)`, the
        centre of each function's cell.
    """
    coarse, least = hierarchy.coarse, polynomials(hierarchy.lattice, degree).shape[1]
    mine = np.array([least + len(own) for own in modes], dtype=int)
    counts = np.concatenate(hierarchy.comm.allgather(mine))
    centres = coarse.points[coarse.cells].mean(axis=1)
    scaled = (centres - coarse.points.min(axis=0)) / np.ptp(coarse.points, axis=0)
    order = np.lexsort(np.round(scaled, 9).T)
    firsts = np.empty_like(counts)
    firsts[order] = np.cumsum(counts[order]) - counts[order]
    return Ragged.ranges(firsts, counts), centres[order].repeat(counts[order], axis=0)
