"""The correctors of one tile: KSP MINRES on a window, with the Schwarz preconditioner.

The right-hand side is split by tiles of cells. All hats that touch a tile share one Krylov solve,
so their correctors come from one linear map and keep the partition of unity, whatever the window
and the number of steps. The paper's method is the case of one hat on its own patch, uncondensed.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from lodocp.errors import ConvergenceError
from lodocp.linalg.ragged import positions
from lodocp.meshes.coarse import CoarseMesh
from lodocp.multiscale.patches import Patches
from lodocp.multiscale.schwarz import NodalWindow
from lodocp.multiscale.window import MOST_STEPS, Window, krylov

# Below this, relative to a hat's energy, a residual is rounding error.
_ROUNDING = 1e-14


@dataclass(frozen=True)
class Accuracy:
    """When to stop. Tolerances are relative to the energy of the corrected hats on their tile.

    Attributes:
        steps: Take exactly this many steps; if None, iterate down to `residual`.
        residual: The tolerance for the residual in the norm of the preconditioner.
        cutoff: The tolerance for what lies beyond the window; None leaves the window as it is.
        split: Whether to solve for the real and then the imaginary part, before both together.
    """

    steps: int | None
    residual: float
    cutoff: float | None
    split: bool


@dataclass(frozen=True)
class Piece:
    """What a tile adds to some functions: `values[rows[c]]` to the details in `cells[c]`."""

    cells: np.ndarray
    functions: np.ndarray
    rows: np.ndarray
    values: np.ndarray

    def select(self, mask: np.ndarray) -> "Piece":
        """Return the part in some of the cells, without the values that it does not use."""
        used, rows = np.unique(self.rows[mask], return_inverse=True)
        rows = np.where(self.rows[mask] < 0, -1, rows.reshape(-1, self.rows.shape[1]))
        return Piece(self.cells[mask], self.functions, rows.astype(np.int32), self.values[used])


class CorrectorProblem:
    """K psi = K phi on the kernel in a window, for hats phi restricted to some cells.

    Attributes:
        sizes: `(hats,)`, the norms of the hats on those cells.
        hats: `(rows, hats)`, divided by these, so that each weighs the same in the shared solve.
        steps: The MINRES steps so far.
    """

    def __init__(
        self,
        window: Window | NodalWindow,
        cells: np.ndarray,
        vertices: np.ndarray,
        accuracy: Accuracy,
    ) -> None:
        self._window, self._accuracy = window, accuracy
        self._part = np.searchsorted(window.cells, cells)
        hats = window.hats(vertices)
        loads = window.loads(hats, self._part)
        self.sizes = np.sqrt(sum(np.einsum("ij,ij->j", hats, load) for load in loads))
        self.hats = hats / self.sizes
        self._loads = [window.restrict(load) / self.sizes for load in loads]
        self._size, self._first_norm = np.sqrt(len(vertices)), 0.0
        self.steps = 0

    def corrected(self, x: np.ndarray) -> np.ndarray:
        """Return the hats less these correctors."""
        return self.hats - self._window.function(x)

    def solve(self, start: np.ndarray | None) -> np.ndarray:
        """Return the correctors, by MINRES on the indefinite KKT form if there is a shift."""
        rhs = self._loads[0] + 1j * self._loads[1] if len(self._loads) > 1 else self._loads[0]
        return self._minres(rhs, start, measure=True)

    def solve_real(self, start: np.ndarray | None) -> np.ndarray:
        """Return the correctors of A alone.

        With weak coupling they are the real part. MINRES finds it in half the steps, each at a
        third of the cost, since the spectrum is on one side of zero and the vectors are real.
        """
        return self._minres(self._loads[0], start, measure=True)

    def complete(self, real: np.ndarray) -> np.ndarray:
        """Add the imaginary part, and iterate on both if it acts back on the real one."""
        window = self._window
        assert isinstance(window, Window)
        mass = window.restrict(window.term(1, window.function(real), np.zeros_like(real)))
        x = real + 1j * self._minres(mass - self._loads[1], None, measure=False)
        feedback = (self._first_norm / self._size) ** 2
        return x if feedback < 0.1 * self._accuracy.residual else self.solve(x)

    def _minres(self, rhs: np.ndarray, start: np.ndarray | None, measure: bool) -> np.ndarray:
        accuracy = self._accuracy

        def stop(step: int, norm: float, iterate: Callable[[], np.ndarray]) -> bool:
            if step == 0:
                self._first_norm = norm
            if norm <= _ROUNDING:
                return True
            if accuracy.steps is not None or step == 0 or norm > accuracy.residual * self._size:
                return False
            if measure:  # At high contrast, corrected hats have far less energy than plain ones.
                self._size = np.sqrt(
                    self._window.energies(self.corrected(iterate()), self._part).sum()
                )
            return norm <= accuracy.residual * self._size

        with krylov(self._window, rhs, "lodocp_") as solver:
            x, stopped = solver.solve(rhs, stop, accuracy.steps or MOST_STEPS, start)
            self.steps += solver.steps
        if not stopped and accuracy.steps is None:
            raise ConvergenceError(
                f"A corrector did not converge in {MOST_STEPS} MINRES steps. Lower the contrast "
                "of the coefficient, or fix the number with steps=..."
            )
        return x


class Tile:
    """Some hats, the cells over which their right-hand sides are integrated, and a window.

    Attributes:
        layers: The window's patches cover this many layers of cells around the tile.
        steps: The MINRES steps taken, in all windows together.
        piece: The result, once the window is wide enough.
    """

    def __init__(self, cells: np.ndarray, vertices: np.ndarray, layers: int) -> None:
        self.cells, self.vertices, self.layers = cells, vertices, layers
        self.steps = 0
        self.piece: Piece | None = None
        self._previous: tuple[np.ndarray, np.ndarray] | None = None

    def surroundings(self, coarse: CoarseMesh, extra: int = 0) -> list[np.ndarray]:
        """Return the cells within 0, 1, ... layers, up to the window's and `extra` more."""
        grown = [self.cells]
        while len(grown) <= self.layers + extra and (
            len(grown) < 2 or len(grown[-1]) > len(grown[-2])
        ):
            grown.append(coarse.around(coarse.cells[grown[-1]]))
        return grown

    def correct(self, windows: "Windows", accuracy: Accuracy) -> None:
        """Solve on the present window; then either set `piece` or widen the window."""
        patches = windows.patches
        grown = self.surroundings(patches.coarse)
        window = windows.around(grown)
        problem = CorrectorProblem(window, self.cells, self.vertices, accuracy)
        start = None
        if self._previous is not None:
            start = np.zeros(problem.hats.shape, self._previous[1].dtype)
            start[window.rows_of(self._previous[0])] = self._previous[1]
        x = problem.solve_real(start) if accuracy.split else problem.solve(start)

        extra = 0
        if accuracy.cutoff is not None and len(grown[-1]) > len(grown[-2]):
            smooth = problem.corrected(x) @ (problem.sizes[:, None] * self._smooth(patches.coarse))
            extra = _missing_layers(window, smooth, grown, accuracy.cutoff)
        if accuracy.split and not extra:
            x = problem.complete(x)
        self.steps += problem.steps
        self._previous = (window.keys, x) if extra and accuracy.steps is None else None
        self.layers = len(grown) - 1 + extra
        if not extra:
            rows, values = window.details(x * -problem.sizes)
            reached = np.append(values.any(axis=1), False)[rows].any(axis=1)
            functions = patches.data.boundary.function_of[self.vertices]
            rows = rows[reached].astype(np.int32)
            self.piece = Piece(window.cells[reached], functions, rows, values)

    def _smooth(self, coarse: CoarseMesh) -> np.ndarray:
        """Return the `(hats, 1 + dimension)` coefficients of the constant and linear functions."""
        corners = coarse.points[coarse.cells[self.cells].ravel()]
        x = (coarse.points[self.vertices] - corners.mean(axis=0)) / np.ptp(corners, axis=0).max()
        return np.column_stack([np.full(len(x), 0.25), x])


def _missing_layers(
    window: Window | NodalWindow, smooth: np.ndarray, grown: list[np.ndarray], cutoff: float
) -> int:
    """Return how many layers to add, judging by how corrected smooth functions decay."""
    depth = np.sum([positions(cells, window.cells) < 0 for cells in grown[:-1]], axis=0)
    last = len(grown) - 1
    part = np.flatnonzero((depth == 0) | (depth >= last - 1))
    energies = np.bincount(depth[part], window.energies(smooth, part).sum(axis=1), last + 1)
    tile, inner, outer = np.sqrt(np.maximum(energies[[0, last - 1, last]], 0))
    rate = np.clip(outer / inner if inner else 0, 0.2, 0.8)
    beyond = outer * rate / tile
    if beyond <= cutoff:
        return 0
    return int(np.clip(np.ceil(np.log(cutoff / beyond) / np.log(rate)), 1, max(1, last)))


class Windows:
    """Makes the windows of tiles. The last is kept, since those that span the domain coincide."""

    def __init__(self, patches: Patches, nodal: bool) -> None:
        self.patches, self.nodal = patches, nodal
        self._last: tuple[np.ndarray, Window | NodalWindow] | None = None

    def around(self, grown: list[np.ndarray]) -> Window | NodalWindow:
        """Return the window whose patches cover the last of these sets of cells."""
        if self._last is None or not np.array_equal(self._last[0], grown[-2]):
            patches, coarse = self.patches, self.patches.coarse
            vertices = np.unique(coarse.cells[grown[-2]])
            cells = coarse.around(coarse.cells[grown[-1]]) if self.nodal else grown[-1]
            window = Window(patches, vertices[patches.centres[vertices]], cells)
            self._last = grown[-2], NodalWindow(window, paper=True) if self.nodal else window
        return self._last[1]
