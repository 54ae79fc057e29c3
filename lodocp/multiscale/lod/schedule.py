"""Spreading the tiles over the ranks, and bringing their results to the owners of the cells."""

import time
from collections.abc import Callable
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from lodocp.linalg.blocks import exchange
from lodocp.meshes.cell_graph import CellGraph
from lodocp.multiscale.lod.correctors import Accuracy, BasisPart, Tile
from lodocp.multiscale.lod.kernel import Kernel, Tuning
from lodocp.parallel import collective
from lodocp.progress import progress_bar

# The ranks meet this often, in seconds, to share progress and failures.
_MEETING_INTERVAL = 2.0
# One tile in this many goes first, and tells the others what window to start from.
_PILOT_SPACING = 13


@dataclass(frozen=True)
class Localization:
    """The most MINRES steps and the most layers that any tile needed."""

    steps: int
    layers: int


def compute_correctors(kernel: Kernel, tuning: Tuning) -> tuple[list[BasisPart], Localization]:
    """Return what all tiles add to the basis in this rank's cells. Collective."""
    comm, accuracy = kernel.fine.comm, tuning.accuracy
    tuning.require_memory(accuracy.layers)
    tiles = _own_tiles(kernel, accuracy.layers)
    with progress_bar(comm, comm.allreduce(len(tiles)), "correctors") as bar:
        if accuracy.cutoff is not None:
            pilots = [t for n, t in tiles.items() if n % _PILOT_SPACING == _PILOT_SPACING // 2]
            _finish(pilots, kernel, accuracy, bar.update)
            found = sorted(n for part in comm.allgather([t.layers for t in pilots]) for n in part)
            layers = max(accuracy.layers, found[(len(found) - 1) // 2] if found else 0)
            tuning.require_memory(layers)
            for tile in tiles.values():
                tile.layers = tile.layers if tile.part else layers
        _finish(list(tiles.values()), kernel, accuracy, bar.update)
    kernel.give_back()
    most = np.max([(0, 0), *((tile.steps, tile.layers) for tile in tiles.values())], axis=0)
    localization = Localization(*(comm.allreduce(int(value), op=MPI.MAX) for value in most))
    parts = [tile.part for tile in tiles.values() if tile.part]
    return _deliver(parts, kernel.graph), localization


def _own_tiles(kernel: Kernel, layers: int) -> dict[int, Tile]:
    """Return this rank's tiles by their global numbers."""
    graph, tiles = kernel.graph, {}
    for number, cells in enumerate(kernel.tiles()):
        if graph.owner(cells[len(cells) // 2]) == graph.comm.rank:
            functions = kernel.lifts_on(number, cells)
            if len(functions):
                tiles[number] = Tile(cells, functions, layers)
    return tiles


def _finish(
    tiles: list[Tile], kernel: Kernel, accuracy: Accuracy, report: Callable[[int], object]
) -> None:
    """Correct the tiles, in rounds, until every window is wide enough. Collective."""
    comm = kernel.fine.comm
    while comm.allreduce(len(queue := [tile for tile in reversed(tiles) if tile.part is None])):
        kernel.expect(queue)
        if comm.size > 1:
            needed = np.zeros(kernel.graph.count, dtype=bool)
            for tile in queue:
                needed[tile.surroundings(kernel.graph, kernel.margin)[-1]] = True
            kernel.borrow(np.flatnonzero(needed))
        while comm.allreduce(len(queue)):
            done, until = 0, time.monotonic() + _MEETING_INTERVAL
            with collective(comm):
                while queue and time.monotonic() < until:
                    tile = queue.pop()
                    kernel.correct(tile, accuracy)
                    done += tile.part is not None
            report(comm.allreduce(done))


def _deliver(parts: list[BasisPart], graph: CellGraph) -> list[BasisPart]:
    """Send each rank what the parts add in its cells. Collective."""
    outgoing: list[list[BasisPart]] = [[] for _ in range(graph.comm.size)]
    for part in parts:
        owners = graph.owner(part.cells)
        ranks = np.unique(owners)
        for rank in ranks:
            outgoing[rank].append(part if len(ranks) == 1 else part.select(owners == rank))
    return [part for received in exchange(graph.comm, outgoing) for part in received]
