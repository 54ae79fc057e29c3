"""The moments of many cells: finding their slow modes and penalties, and numbering them."""

from collections.abc import Iterator, Sequence

import numpy as np

from lodocp.arrays import Indices, Reals
from lodocp.linalg.ragged import Ragged
from lodocp.multiscale.moments.cell_moments import Penalties, slow_modes
from lodocp.parallel import collective
from lodocp.progress import shown
from lodocp.substructure.condensation import CondensedSystem
from lodocp.substructure.decomposition import Decomposition
from lodocp.substructure.patches import singular


class MeshMoments:
    """The moments of the cells that have been condensed, and their penalties. Collective.

    Args:
        condensed: The operator, with the cells' interiors eliminated.
        degree: That of the polynomial moments.
        modes: The slow modes of each owned cell, if they are known already.

    Attributes:
        functionals: For each of those cells, the `(polynomials, nodes)` matrix L.
        weights: The `(boundary nodes,)` diagonal of its energy.
        modes: The `(modes, boundary nodes)` functionals of its slow modes, the slowest first.
        penalties: How its moments are tied to its boundary values.
    """

    def __init__(
        self, condensed: CondensedSystem, degree: int, modes: Sequence[Reals] | None = None
    ) -> None:
        self.condensed, self.operator, self.fine = condensed, condensed.system, condensed.fine
        self.decomposition, self.degree = condensed.decomposition, degree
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
        """Yield the slow modes and the penalties of some cells of one shape."""
        cells, operator = self.decomposition, self.operator
        shape, basis = cells.shape(run[0]), cells.polynomials(run[0], self.degree)
        outer = slice(shape.boundary_size)
        functionals = np.array([cells.product(self.fine.mass, at, basis).T for at in run])
        terms = [
            abs(term.weight) * cells.entries(term.matrices, run)[:, shape.diagonal[outer]]
            for term in operator.terms
        ]
        all_weights, diagonals = np.sum(terms, axis=0), operator.combine(terms)
        self.functionals += list(functionals)
        self.weights += list(all_weights)

        load = np.ascontiguousarray(functionals.swapaxes(1, 2), dtype=operator.dtype)
        bubbles = np.zeros_like(load)
        reactions = self.condensed.solve_stacked(run, bubbles, load)
        harmonic, gram = (load[:, outer] + reactions).swapaxes(1, 2), functionals @ bubbles
        for at, (position, cell) in enumerate(zip(run, cells.graph.owned[run], strict=True)):
            weights, diagonal = all_weights[at], diagonals[at]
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
    """Number the basis functions by z, y, x, given each owned cell's slow modes. Collective.

    Returns:
        For every cell of the mesh the functions of its moments, and `(functions, dimension)`, the
        centre of each function's cell.
    """
    graph, box = decomposition.graph, decomposition.hierarchy.box
    mine = polynomial_counts(decomposition, degree) + np.array(list(map(len, modes)), dtype=int)
    counts = np.concatenate(graph.comm.allgather(mine))
    order = np.lexsort(np.round((graph.centres.T - box[:, :1]) / np.diff(box), 9))
    firsts = np.empty_like(counts)
    firsts[order] = np.cumsum(counts[order]) - counts[order]
    return Ragged.ranges(firsts, counts), graph.centres[order].repeat(counts[order], axis=0)
