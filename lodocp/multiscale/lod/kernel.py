"""What the construction of a multiscale space needs to know about that space.

A multiscale space is the set of functions that are orthogonal, in the operator's form, to a
*kernel* of fine functions. Spaces differ in the kernel's constraints, in the lifts that are
corrected, and in the local problem of a patch. Tiles, the schedule, the basis and the coarse matrix
serve all of them through this interface.
"""

from abc import ABC, abstractmethod
from typing import Protocol

import numpy as np

from lodocp.arrays import Complexes, Indices, Reals
from lodocp.meshes.cell_graph import CellGraph
from lodocp.multiscale.lod.basis_space import BasisSpace
from lodocp.multiscale.lod.correctors import Accuracy, BasisPart, CorrectorProblem, Tile, Window
from lodocp.multiscale.lod.options import Options
from lodocp.systems.iteration import Iteration
from lodocp.systems.system import System


class Tuning(Protocol):
    """The choice of the correctors' accuracy. Its methods are collective."""

    accuracy: Accuracy

    def require_memory(self, layers: int) -> None:
        """Refuse to go on if a basis with these layers cannot fit."""

    def accepts(self, space: BasisSpace) -> bool:
        """Return whether the space is good enough, and tighten `accuracy` if it is not."""


class Kernel[W: Window](ABC):
    """The kernel of one space, condensed cell by cell. Collective, but for `correct`.

    Attributes:
        operator: The system that the space is built for.
        graph: The coarse cells.
        points: `(basis functions, dimension)`, where each function sits.
        margin: The layers of cells beyond its patches that a window reads.
    """

    points: Reals
    margin = 0

    def __init__(self, operator: System, graph: CellGraph) -> None:
        self.operator, self.fine, self.graph = operator, operator.fine, graph
        self._last: tuple[Indices, W] | None = None

    @abstractmethod
    def tuning(self, options: Options) -> Tuning:
        """Return the choice of accuracy for these options."""

    def tiles(self) -> list[Indices]:
        """Return the cells of every tile, on all ranks."""
        return self.graph.tiles()

    @abstractmethod
    def lifts_on(self, number: int, cells: Indices) -> Indices:
        """Return the sorted basis functions whose lifts are corrected on one of the `tiles`."""

    def expect(self, tiles: list[Tile]) -> None:  # noqa: B027
        """Take note of the tiles that this rank is about to correct, with their present windows."""

    @abstractmethod
    def borrow(self, cells: Indices) -> None:
        """Fetch what windows need of these cells from the ranks that own them."""

    @abstractmethod
    def _window(self, centres: Indices, cells: Indices) -> W:
        """Return the window of the patches at some vertices, which cover these cells."""

    @abstractmethod
    def _corrector_problem(self, window: W, tile: Tile, accuracy: Accuracy) -> CorrectorProblem[W]:
        """Return the corrector equation of a tile."""

    def correct(self, tile: Tile, accuracy: Accuracy) -> None:
        """Solve on a tile's present window; then either set its `part` or widen the window."""
        grown = tile.surroundings(self.graph)
        # The last window is kept, since all those that span the domain coincide.
        if self._last is None or not np.array_equal(self._last[0], grown[-2]):
            self._last = grown[-2], self._window(self.graph.vertices_of(grown[-2]), grown[-1])
        tile.layers = len(grown) - 1
        self._corrector_problem(self._last[1], tile, accuracy).solve(grown)

    def give_back(self) -> None:
        """Drop what only the windows needed."""
        self._last = None

    @abstractmethod
    def span(self, parts: list[BasisPart]) -> BasisSpace:
        """Return the space whose basis is the sum of these parts. The list is emptied."""

    @abstractmethod
    def offset(self, iteration: Iteration) -> Complexes:
        """Return the space's `offset`, which answers the boundary values and the source."""
