"""Spreading the tiles over the ranks, and bringing their results to the owners of the cells."""

import time
from collections.abc import Callable
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from lodocp.linalg.blocks import exchange
from lodocp.multiscale.correctors import Accuracy, Piece, Tile, Windows
from lodocp.multiscale.patches import Patches
from lodocp.parallel import collective
from lodocp.progress import progress_bar

# The ranks meet this often, in seconds, to share progress and failures.
_MEETING_INTERVAL = 2.0
# One tile in this many goes first, and tells the others what window to start from.
_PILOT_SPACING = 13


@dataclass(frozen=True)
class Effort:
    """The most MINRES steps and the most layers that any tile needed."""

    steps: int
    layers: int


def make_tiles(patches: Patches, nodal: bool, layers: int) -> dict[int, Tile]:
    """Return this rank's tiles by their global numbers: one for each hat if `nodal`."""
    coarse, boundary = patches.coarse, patches.data.boundary
    groups = [coarse.stars[v] for v in boundary.free_vertices.tolist()] if nodal else coarse.tiles()
    tiles = {}
    for number, cells in enumerate(groups):
        if coarse.owner(cells[len(cells) // 2]) == coarse.comm.rank:
            corners = boundary.free_vertices[[number]] if nodal else np.unique(coarse.cells[cells])
            vertices = corners[boundary.function_of[corners] >= 0]
            if len(vertices):
                tiles[number] = Tile(cells, vertices, layers)
    return tiles


def compute_correctors(
    patches: Patches, nodal: bool, layers: int, accuracy: Accuracy, check: Callable[[int], None]
) -> tuple[list[Piece], Effort]:
    """Return the pieces of all correctors in this rank's cells. Collective.

    Args:
        patches: The local solvers.
        nodal: Compute the paper's correctors.
        layers: The first window.
        accuracy: When to stop.
        check: Called on all ranks with a window's layers once it is known to be typical.
    """
    comm, windows = patches.data.comm, Windows(patches, nodal)
    tiles = make_tiles(patches, nodal, layers)
    with progress_bar(comm, comm.allreduce(len(tiles)), "correctors") as bar:
        if accuracy.cutoff is not None:
            pilots = [t for n, t in tiles.items() if n % _PILOT_SPACING == _PILOT_SPACING // 2]
            _finish(pilots, windows, accuracy, bar.update)
            found = sorted(n for part in comm.allgather([t.layers for t in pilots]) for n in part)
            layers = max(layers, found[(len(found) - 1) // 2]) if found else layers
            check(layers)
            for tile in tiles.values():
                tile.layers = tile.layers if tile.piece else layers
        _finish(list(tiles.values()), windows, accuracy, bar.update)
    del windows
    patches.give_back()
    most = np.max([(0, 0), *((tile.steps, tile.layers) for tile in tiles.values())], axis=0)
    effort = Effort(*(comm.allreduce(int(value), op=MPI.MAX) for value in most))
    return _deliver([tile.piece for tile in tiles.values() if tile.piece], patches), effort


def _finish(
    tiles: list[Tile], windows: Windows, accuracy: Accuracy, report: Callable[[int], object]
) -> None:
    """Correct the tiles, in rounds, until every window is wide enough. Collective."""
    patches, comm = windows.patches, windows.patches.data.comm
    while comm.allreduce(len(queue := [tile for tile in reversed(tiles) if tile.piece is None])):
        if comm.size > 1:
            needed = np.zeros(len(patches.coarse.cells), dtype=bool)
            for tile in queue:
                needed[tile.surroundings(patches.coarse, extra=windows.nodal)[-1]] = True
            patches.borrow(np.flatnonzero(needed), windows.nodal)
        while comm.allreduce(len(queue)):
            done, until = 0, time.monotonic() + _MEETING_INTERVAL
            with collective(comm):
                while queue and time.monotonic() < until:
                    tile = queue.pop()
                    tile.correct(windows, accuracy)
                    done += tile.piece is not None
            report(comm.allreduce(done))


def _deliver(pieces: list[Piece], patches: Patches) -> list[Piece]:
    """Send every part of a piece to the rank that owns its cells. Collective."""
    comm = patches.data.comm
    outgoing: list[list[Piece]] = [[] for _ in range(comm.size)]
    for piece in pieces:
        owners = patches.coarse.owner(piece.cells)
        ranks = np.unique(owners)
        for rank in ranks:
            outgoing[rank].append(piece if len(ranks) == 1 else piece.select(owners == rank))
    return [piece for part in exchange(comm, outgoing) for piece in part]
