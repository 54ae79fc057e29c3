"""The correctors of one tile: KSP MINRES on a window, with the Schwarz preconditioner.

A basis function is a *lift* less its *corrector*, the function psi in the kernel with

    K psi = K lift        when tested with the kernel.

The right-hand side is split by *tiles* of cells, and each share is solved on a *window* of a few
layers around its tile. All lifts that touch a tile share one Krylov solve. The correctors thus
come from one linear map, and lifts that add up to a constant still do so when corrected.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Protocol

from mpi4py import MPI

import numpy as np

from lodocp.arrays import Indices, Mask, Numbers
from lodocp.errors import ConvergenceError
from lodocp.linalg.krylov import Krylov, Stop
from lodocp.meshes.cell_graph import CellGraph

# No solve in the kernel with a usable preconditioner comes near this.
MOST_STEPS = 5000
# Below this, relative to a lift's energy, a residual is rounding error.
ROUNDING = 1e-14


class Window(Protocol):
    """The operator on a part of the kernel with its Schwarz preconditioner, as PETSc sees them."""

    comm: MPI.Comm
    description: str

    def operator(self, x: Numbers, y: Numbers) -> None:
        """Write the conjugate of K x, which is symmetric on pairs of reals, to `y`.

        Args:
            x: `(unknowns of the window, lifts)`.
            y: Of the same shape, overwritten.
        """

    def precondition(self, x: Numbers, y: Numbers) -> None:
        """Apply the additive Schwarz preconditioner: solve on every patch, and sum the solutions.

        Args:
            x: `(unknowns of the window, lifts)`, the loads.
            y: Of the same shape, overwritten.
        """


def minres(window: Window, like: Numbers, prefix: str) -> Krylov:
    """Return PETSc's KSP MINRES for a window, with the Schwarz shell as its preconditioner.

    Args:
        window: The operator and the preconditioner.
        like: `(unknowns, columns)`, whose shape and type the vectors have.
        prefix: The prefix of the KSP's PETSc options.
    """
    operator = (window.operator, f"KKT operator on the kernel, {like.shape[1]} column(s)")
    schwarz = (window.precondition, window.description)
    return Krylov(window.comm, "minres", prefix, like, operator, schwarz)


@dataclass(frozen=True)
class Accuracy:
    """How well to compute the correctors.

    Attributes:
        layers: The layers of cells around a tile that the first window covers.
        steps: Take exactly this many MINRES steps; if None, iterate down to `residual`.
        residual: The relative tolerance for the residual in the norm of the preconditioner.
        cutoff: The tolerance for what lies beyond the window; None leaves the window as it is.
    """

    layers: int
    steps: int | None
    residual: float
    cutoff: float | None = None


@dataclass(frozen=True)
class Summand:
    """What one tile adds to the basis. A basis function is the sum over the tiles.

    Attributes:
        cells: `(n,)`, the coarse cells in the tile's window.
        functions: `(m,)`, the sorted basis functions whose lifts touch the tile.
        rows: `(n, details of a cell)`, the row of `values` for each detail; -1 for zero.
        values: `(rows, m)`, what is added to the details.
    """

    cells: Indices
    functions: Indices
    rows: Indices
    values: Numbers

    def select(self, mask: Mask) -> "Summand":
        """Return the summand in some of the cells, without the values that it does not use.

        Args:
            mask: `(n,)`, which of the summand's `cells` to keep.
        """
        used, rows = np.unique(self.rows[mask], return_inverse=True)
        rows = np.where(self.rows[mask] < 0, -1, rows.reshape(-1, self.rows.shape[1]))
        return Summand(self.cells[mask], self.functions, rows.astype(np.int32), self.values[used])


@dataclass(eq=False)
class Tile:
    """Some cells over which right-hand sides are integrated, and the work done on them.

    Attributes:
        cells: The cells.
        functions: The sorted basis functions whose lifts are corrected here.
        layers: The window's patches cover this many layers of cells around the tile.
        steps: The MINRES steps taken; in all windows together, unless the number of steps is fixed.
        summand: The result, once the window is wide enough.
        guess: Until then, the keys and the values of the correctors on the last window.
    """

    cells: Indices
    functions: Indices
    layers: int = 0
    steps: int = 0
    summand: Summand | None = None
    guess: tuple[Indices, Numbers] | None = None

    def surroundings(self, graph: CellGraph, extra: int = 0) -> list[Indices]:
        """Return the cells within 0, 1, ... layers, up to the window's and `extra` more."""
        grown = [self.cells]
        while len(grown) <= self.layers + extra and (
            len(grown) < 2 or len(grown[-1]) > len(grown[-2])
        ):
            grown.append(graph.grown(grown[-1]))
        return grown


class CorrectorProblem[W: Window](ABC):
    """The corrector equation for the lifts of one tile, on one window."""

    def __init__(self, window: W, tile: Tile, accuracy: Accuracy) -> None:
        self.window = window
        self.tile = tile
        self.accuracy = accuracy

    @abstractmethod
    def solve(self, grown: list[Indices]) -> None:
        """Solve on the window, and set the tile's `summand`, or else raise the tile's `layers`.

        Args:
            grown: The cells within 0, 1, ... layers of the tile, as far as the window reaches.
        """

    def iterate(self, rhs: Numbers, stop: Stop, guess: Numbers | None = None) -> Numbers:
        """Run MINRES on the window, and count its steps on the tile.

        Args:
            rhs: `(unknowns, lifts)`, the conjugate loads.
            stop: The test for convergence. A fixed number of steps ends the solve in any case.
            guess: `(unknowns, lifts)`, the first iterates; None for zero.

        Returns:
            `(unknowns, lifts)`, the correctors.

        Raises:
            ConvergenceError: If the steps are not fixed, and `stop` is never met.
        """
        steps = self.accuracy.steps
        with minres(self.window, rhs, "lodocp_") as solver:
            x, stopped = solver.solve(rhs, stop, steps or MOST_STEPS, guess)
            self.tile.steps = solver.steps + (0 if steps else self.tile.steps)
        if not stopped and steps is None:
            raise ConvergenceError(
                f"A corrector did not converge in {MOST_STEPS} MINRES steps. Lower the contrast "
                "of the coefficient, or fix the number with steps=..."
            )
        return x
