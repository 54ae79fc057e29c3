"""The correctors of one tile: KSP MINRES on a window, with the Schwarz preconditioner.

The right-hand side is split by tiles of cells. All hats that touch a tile share one Krylov solve,
so their correctors come from one linear map and keep the partition of unity, whatever the window
and the number of steps. The paper's method is the case of one hat on its own patch, uncondensed.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from lodocp.errors import ConvergenceError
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
    """

    steps: int | None
    residual: float
    cutoff: float | None


@dataclass(frozen=True)
class Piece:
    """What one tile adds to some basis functions: `values[rows[c]]` to the details in `cells[c]`."""

    cells: np.ndarray
    functions: np.ndarray
    rows: np.ndarray
    values: np.ndarray

    def select(self, mask: np.ndarray) -> "Piece":
        """Return the part in some of the cells, without the values that it does not use."""
        used, rows = np.unique(self.rows[mask], return_inverse=True)
        rows = np.where(self.rows[mask] < 0, -1, rows.reshape(-1, self.rows.shape[1]))
        return Piece(self.cells[mask], self.functions, rows.astype(np.int32), self.values[used])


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
        part = np.searchsorted(window.cells, self.cells)
        hats = window.hats(self.vertices)
        load = window.load(hats, part)
        sizes = np.sqrt(window.energies(hats, part).sum(axis=0))
        rhs = window.restrict(load).conj() / sizes

        def corrected(x: np.ndarray) -> np.ndarray:
            return hats - window.function(x) * sizes

        def size_of(x: np.ndarray) -> float:
            return float(np.sqrt((window.energies(corrected(x), part) / sizes**2).sum()))

        x = self._iterate(window, rhs, accuracy, size_of)
        if accuracy.cutoff is not None and len(grown[-1]) > len(grown[-2]):
            smooth = corrected(x) @ self._smooth_combinations(patches.coarse)
            if extra := _missing_layers(window, smooth, grown, accuracy.cutoff):
                self.layers += extra
                self._previous = (window.keys, x) if accuracy.steps is None else None
                return
        self.layers, self._previous = len(grown) - 1, None
        rows, values = window.details(x * -sizes)
        reached = np.append(values.any(axis=1), False)[rows].any(axis=1)
        functions = patches.data.boundary.function_of[self.vertices]
        self.piece = Piece(window.cells[reached], functions, rows[reached].astype(np.int32), values)

    def _iterate(
        self,
        window: Window | NodalWindow,
        rhs: np.ndarray,
        accuracy: Accuracy,
        size_of: Callable[[np.ndarray], float],
    ) -> np.ndarray:
        """Run MINRES, from the solution on the last window if there is one."""
        start, size = None, np.sqrt(rhs.shape[1])
        if self._previous is not None:
            start = np.zeros_like(rhs)
            start[window.rows_of(self._previous[0])] = self._previous[1]

        def stop(step: int, norm: float, iterate: Callable[[], np.ndarray]) -> bool:
            nonlocal size
            if norm <= _ROUNDING:
                return True
            if accuracy.steps is not None or step == 0 or norm > accuracy.residual * size:
                return False
            size = size_of(iterate())  # At high contrast it is far below that of the hats.
            return norm <= accuracy.residual * size

        with krylov(window, rhs, "lodocp_") as solver:
            x, stopped = solver.solve(rhs, stop, accuracy.steps or MOST_STEPS, start)
            self.steps += solver.steps
        if not stopped and accuracy.steps is None:
            raise ConvergenceError(
                f"A corrector did not converge in {MOST_STEPS} MINRES steps. Lower the contrast "
                "of the coefficient, or fix the number with steps=..."
            )
        return x

    def _smooth_combinations(self, coarse: CoarseMesh) -> np.ndarray:
        """Return the `(hats, 1 + dimension)` coefficients of the constant and linear functions."""
        corners = coarse.points[coarse.cells[self.cells].ravel()]
        x = (coarse.points[self.vertices] - corners.mean(axis=0)) / np.ptp(corners, axis=0).max()
        return np.column_stack([np.full(len(x), 0.25), x])


def _missing_layers(
    window: Window | NodalWindow, smooth: np.ndarray, grown: list[np.ndarray], cutoff: float
) -> int:
    """Return how many layers to add, judging by how corrected smooth functions decay."""
    depth = sum(~np.isin(window.cells, cells, assume_unique=True) for cells in grown[:-1])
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
