"""The kernel that defines a multiscale space, and the walk over its tiles on all ranks.

A multiscale space is the set of functions that are orthogonal, in the operator's form, to a
*kernel* of fine functions. Spaces differ in the kernel's constraints, in the lifts that are
corrected, and in the local problem of a patch. `compute_correctors` serves all of them.
"""

import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from lodocp.arrays import Complexes, Indices, Reals
from lodocp.linalg.blocks import exchange
from lodocp.meshes.cell_graph import CellGraph
from lodocp.multiscale.lod.basis_space import BasisSpace
from lodocp.multiscale.lod.correctors import Accuracy, CorrectorProblem, Summand, Tile, Window
from lodocp.multiscale.lod.options import Options
from lodocp.parallel import collective
from lodocp.progress import progress_bar
from lodocp.systems.solver import LinearSolver
from lodocp.systems.system import System

# The ranks meet this often, in seconds, to share progress and failures.
_MEETING_INTERVAL = 2.0
# One tile in this many goes first, and tells the others what window to start from. More pilots
# guess better, but each may have to widen its window; the paper's demos show the time.
_PILOT_SPACING = 13


@dataclass(frozen=True)
class Localization:
    """The most MINRES steps and the most layers that any tile needed."""

    steps: int
    layers: int


class Kernel[W: Window](ABC):
    """The kernel of one space, condensed cell by cell. Collective, but for `correct`.

    Attributes:
        operator: The system that the space is built for.
        graph: The coarse cells.
        points: `(basis functions, dimension)`, where each function sits.
        margin: The layers of cells that a window reads beyond the patches.
    """

    points: Reals
    margin = 0

    def __init__(self, operator: System, graph: CellGraph) -> None:
        self.operator = operator
        self.fine = operator.fine
        self.graph = graph
        self._last: tuple[Indices, W] | None = None

    @abstractmethod
    def corrected(self, options: Options) -> tuple[BasisSpace, Localization]:
        """Compute all correctors, as accurately as the options ask, and sum them into a basis.

        Returns:
            The whole space, and the steps and layers that its correctors took.

        Raises:
            MemoryError: If that basis cannot fit, before the work starts.
        """

    def tiles(self) -> list[Indices]:
        """Return the cells of every tile, on all ranks."""
        return self.graph.tiles()

    @abstractmethod
    def lifts_on(self, number: int, cells: Indices) -> Indices:
        """Return the sorted basis functions whose lifts are corrected on one tile.

        Args:
            number: The tile's place among `tiles`.
            cells: The cells of the tile.
        """

    def expect(self, tiles: list[Tile]) -> None:  # noqa: B027
        """Take note of the tiles that this rank is about to correct, with their present windows.

        A kernel may use that to drop each cell and patch once its last window has read it.
        """

    @abstractmethod
    def borrow(self, cells: Indices) -> None:
        """Fetch what windows need of these cells from the ranks that own them.

        Args:
            cells: The sorted cells that this rank's windows will read, the owned cells among them.
        """

    @abstractmethod
    def _window(self, centres: Indices, cells: Indices) -> W:
        """Return the window of the patches at some vertices, which cover these cells."""

    @abstractmethod
    def _corrector_problem(self, window: W, tile: Tile, accuracy: Accuracy) -> CorrectorProblem[W]:
        """Return the corrector equation of a tile."""

    def correct(self, tile: Tile, accuracy: Accuracy) -> None:
        """Solve on a tile's present window; then set the tile's `summand` or widen the window."""
        grown = tile.surroundings(self.graph)
        # The last window is kept, since all those that span the domain coincide.
        if self._last is None or not np.array_equal(self._last[0], grown[-2]):
            self._last = grown[-2], self._window(self.graph.vertices_of(grown[-2]), grown[-1])
        tile.layers = len(grown) - 1
        self._corrector_problem(self._last[1], tile, accuracy).solve(grown)

    def give_back(self) -> None:
        """Drop the borrowed cells and all else that only the windows needed."""
        self._last = None

    @abstractmethod
    def span(self, summands: list[Summand]) -> BasisSpace:
        """Return the space whose basis is the sum of these summands. The list is emptied."""

    @abstractmethod
    def offset(self, solver: LinearSolver) -> Complexes:
        """Return the answer to the boundary values and the source alone, for `Space.offset`.

        Args:
            solver: The linear solver of the problem, if the kernel wants a fine solve for it.

        Returns:
            `(local dofs, 1)`, the consistent w / s.
        """


def compute_correctors(
    kernel: Kernel, accuracy: Accuracy, require_memory: Callable[[int], None] | None = None
) -> tuple[list[Summand], Localization]:
    """Solve for the correctors of every tile, by MINRES with the Schwarz shell. Collective.

    Each rank takes the tiles whose middle it owns, and borrows the cells that their windows reach.
    Where windows adapt, some pilot tiles go first and tell the others how wide to start.

    Args:
        kernel: The condensed cells, with the space's constraints and lifts.
        accuracy: How wide the windows are, and when MINRES stops.
        require_memory: Is told the layers that the pilots have found, and may refuse them.

    Returns:
        What all tiles add to the basis in this rank's cells, and the steps and layers that it took.
    """
    comm = kernel.fine.comm
    tiles = _own_tiles(kernel, accuracy.layers)
    with progress_bar(comm, comm.allreduce(len(tiles)), "correctors") as bar:
        if accuracy.cutoff is not None:
            pilots = [t for n, t in tiles.items() if n % _PILOT_SPACING == _PILOT_SPACING // 2]
            _finish(pilots, kernel, accuracy, bar.update)
            found = sorted(n for part in comm.allgather([t.layers for t in pilots]) for n in part)
            layers = max(accuracy.layers, found[(len(found) - 1) // 2] if found else 0)
            if require_memory is not None:
                require_memory(layers)
            for tile in tiles.values():
                tile.layers = tile.layers if tile.summand else layers
        _finish(list(tiles.values()), kernel, accuracy, bar.update)
    kernel.give_back()
    most = np.max([(0, 0), *((tile.steps, tile.layers) for tile in tiles.values())], axis=0)
    localization = Localization(*(comm.allreduce(int(value), op=MPI.MAX) for value in most))
    summands = [tile.summand for tile in tiles.values() if tile.summand]
    return _deliver(summands, kernel.graph), localization


def _own_tiles(kernel: Kernel, layers: int) -> dict[int, Tile]:
    """Return this rank's tiles by their global numbers.

    A tile belongs to the rank that owns its middle cell. One with no lift to correct is left out.
    """
    graph = kernel.graph
    tiles = {}
    for number, cells in enumerate(kernel.tiles()):
        if graph.owner(cells[len(cells) // 2]) == graph.comm.rank:
            functions = kernel.lifts_on(number, cells)
            if len(functions):
                tiles[number] = Tile(cells, functions, layers)
    return tiles


def _finish(
    tiles: list[Tile], kernel: Kernel, accuracy: Accuracy, report: Callable[[int], object]
) -> None:
    """Correct the tiles, in rounds, until every window is wide enough. Collective.

    Args:
        tiles: This rank's tiles. Each has a `summand` afterwards.
        kernel: What corrects them.
        accuracy: How well.
        report: Is told, every few seconds, how many more tiles all ranks have finished.
    """
    comm = kernel.fine.comm
    while comm.allreduce(len(queue := [tile for tile in reversed(tiles) if tile.summand is None])):
        kernel.expect(queue)
        if comm.size > 1:
            needed = np.zeros(kernel.graph.count, dtype=bool)
            for tile in queue:
                needed[tile.surroundings(kernel.graph, kernel.margin)[-1]] = True
            kernel.borrow(np.flatnonzero(needed))
        while comm.allreduce(len(queue)):
            done = 0
            until = time.monotonic() + _MEETING_INTERVAL
            with collective(comm):
                while queue and time.monotonic() < until:
                    tile = queue.pop()
                    kernel.correct(tile, accuracy)
                    done += tile.summand is not None
            report(comm.allreduce(done))


def _deliver(summands: list[Summand], graph: CellGraph) -> list[Summand]:
    """Send each rank what the summands add in its cells. Collective."""
    outgoing: list[list[Summand]] = [[] for _ in range(graph.comm.size)]
    for summand in summands:
        owners = graph.owner(summand.cells)
        ranks = np.unique(owners)
        for rank in ranks:
            outgoing[rank].append(summand if len(ranks) == 1 else summand.select(owners == rank))
    return [summand for received in exchange(graph.comm, outgoing) for summand in received]
