"""The correctors of the coarse hats, on windows that grow until the correctors have decayed."""

from collections.abc import Callable

import numpy as np

from lodocp.arrays import Indices, Numbers, Reals
from lodocp.linalg.ragged import positions
from lodocp.multiscale.lod.correctors import ROUNDING, Accuracy, CorrectorProblem, Summand, Tile
from lodocp.multiscale.paper.condensed_window import CondensedWindow
from lodocp.multiscale.paper.nodal_window import NodalWindow
from lodocp.systems.system import System


class HatCorrectors[W: CondensedWindow | NodalWindow](CorrectorProblem[W]):
    """K psi = K phi on the kernel in a window, for the hats phi restricted to a tile.

    Tolerances are relative to the energy of the corrected hats on the tile.
    """

    def __init__(self, window: W, tile: Tile, accuracy: Accuracy, operator: System) -> None:
        super().__init__(window, tile, accuracy)
        self._operator = operator
        self._coarse = operator.fine.nested.coarse
        self._vertices = operator.fine.coarse_boundary.free_vertices[tile.functions]
        self._part = np.searchsorted(window.cells, tile.cells)
        hats = window.hats(self._vertices)
        loads = window.loads(hats, self._part)
        # Divided by their norms on the tile, all hats weigh the same in the shared solve.
        self._sizes = np.sqrt(np.einsum("ij,ij->j", hats, np.sum(loads, axis=0)))
        self._hats = hats / self._sizes
        self._loads = [window.restrict(load) / self._sizes for load in loads]
        self._size = np.sqrt(len(self._vertices))
        self._first_norm = 0.0

    def solve(self, grown: list[Indices]) -> None:
        """Solve on the window, and set the tile's `summand` if the correctors decay within it.

        Otherwise raise the tile's `layers`, and keep the correctors as the guess for the wider
        window.
        """
        tile = self.tile
        window = self.window
        start = None
        if tile.guess is not None:
            start = np.zeros(self._hats.shape, tile.guess[1].dtype)
            start[window.rows_of(tile.guess[0])] = tile.guess[1]
        x = self._first_pass(start)
        tile.guess = None
        if extra := self._missing_layers(x, grown):
            tile.layers += extra
            tile.guess = (window.keys, x) if self.accuracy.steps is None else None
            return
        rows, values = window.details(self._completed(x) * -self._sizes)
        reached = np.append(values.any(axis=1), False)[rows].any(axis=1)
        tile.summand = Summand(
            window.cells[reached], tile.functions, rows[reached].astype(np.int32), values
        )

    def _first_pass(self, start: Numbers | None) -> Numbers:
        """Return correctors whose decay shows whether the window is wide enough."""
        return self._on_operator(start)

    def _completed(self, x: Numbers) -> Numbers:
        """Return the final correctors, given what the first MINRES solve has found."""
        return x

    def _on_operator(self, start: Numbers | None) -> Numbers:
        """Run MINRES on the operator: the indefinite KKT form, if it is coupled."""
        return self._minres(self._operator.combine(self._loads).conj(), start, self._measure)

    def _corrected(self, x: Numbers) -> Numbers:
        return self._hats - self.window.function(x)

    def _measure(self, iterate: Callable[[], Numbers]) -> None:
        """Update the size: at high contrast corrected hats have far less energy than plain ones."""
        self._size = np.sqrt(self.window.energies(self._corrected(iterate()), self._part).sum())

    def _minres(
        self, rhs: Numbers, start: Numbers | None, measure: Callable[[Callable[[], Numbers]], None]
    ) -> Numbers:
        accuracy = self.accuracy

        def stop(step: int, norm: float, iterate: Callable[[], Numbers]) -> bool:
            if step == 0:
                self._first_norm = norm
            if norm <= ROUNDING:
                return True
            if accuracy.steps is not None or step == 0 or norm > accuracy.residual * self._size:
                return False
            measure(iterate)
            return norm <= accuracy.residual * self._size

        return self.iterate(rhs, stop, start)

    def _smooth(self) -> Reals:
        """Return the `(hats, 1 + dimension)` coefficients of the constant and linear functions."""
        coarse = self._coarse
        corners = coarse.points[coarse.cells[self.tile.cells].ravel()]
        x = (coarse.points[self._vertices] - corners.mean(axis=0)) / np.ptp(corners, axis=0).max()
        return np.column_stack([np.full(len(x), 0.25), x])

    def _missing_layers(self, x: Numbers, grown: list[Indices]) -> int:
        """Return how many layers the window lacks, by how corrected smooth functions decay in it.

        Args:
            x: `(keys, hats)`, the correctors.
            grown: The cells within 0, 1, ... layers of the tile.
        """
        window = self.window
        cutoff = self.accuracy.cutoff
        last = len(grown) - 1
        if cutoff is None or len(grown[-1]) == len(grown[-2]):
            return 0
        smooth = self._corrected(x) @ (self._sizes[:, None] * self._smooth())
        depth = np.sum([positions(cells, window.cells) < 0 for cells in grown[:-1]], axis=0)
        chosen = np.flatnonzero((depth == 0) | (depth >= last - 1))
        energies = np.bincount(depth[chosen], window.energies(smooth, chosen).sum(axis=1), last + 1)
        tile, inner, outer = np.sqrt(np.maximum(energies[[0, last - 1, last]], 0))
        rate = np.clip(outer / inner if inner else 0, 0.2, 0.8)
        beyond = outer * rate / tile
        if beyond <= cutoff:
            return 0
        return int(np.clip(np.ceil(np.log(cutoff / beyond) / np.log(rate)), 1, max(1, last)))


class WeaklyCoupledCorrectors(HatCorrectors[CondensedWindow]):
    """The hats' correctors, real part first, where the mass is small beside the stiffness.

    The real part is then nearly the corrector of A alone. MINRES finds that in half the steps, each
    at a third of the cost, since the spectrum is on one side of zero and the vectors are real.
    """

    def _first_pass(self, start: Numbers | None) -> Numbers:
        return self._minres(self._loads[0], start, self._measure)

    def _completed(self, x: Numbers) -> Numbers:
        """Add the imaginary part, and iterate on both if it acts back on the real one."""
        window = self.window
        phase = self._operator.terms[1].phase
        mass = window.restrict(window.term(1, window.function(x)))
        x = x - phase * self._minres(mass - self._loads[1], None, lambda _: None)
        feedback = (self._first_norm / self._size) ** 2
        return x if feedback < 0.1 * self.accuracy.residual else self._on_operator(x)
