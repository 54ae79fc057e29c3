"""Grouping cells into compact tiles, from the geometry alone."""

import numpy as np

from lodocp.arrays import Indices, Mask, Reals

# The cells across a tile. A wider tile solves for more correctors at once, but each of them is then
# computed on the whole of a wider window.
TILE_WIDTH = {1: 16, 2: 4, 3: 2}


def make_tiles(corners: Reals) -> list[Indices]:
    """Bisect the cells recursively, so that consecutive tiles are neighbours.

    Args:
        corners: `(cells, vertices, dimension)` coordinates.

    Returns:
        The cells of each tile.
    """
    low = corners.min(axis=1)
    high = corners.max(axis=1)
    centres = (low + high) / 2
    widths = high - low
    tiles: list[Indices] = []
    stack = [np.arange(len(corners))]
    while stack:
        cells = stack.pop()
        halves = _bisect(centres[cells], widths[cells].mean(axis=0))
        if halves is None:
            tiles.append(cells)
        else:
            stack += [cells[~halves], cells[halves]]
    return tiles


def _bisect(centres: Reals, width: Reals) -> Mask | None:
    """Return the mask of the lower part along the longest axis, or None if this is one tile."""
    across = np.round(np.ptp(centres, axis=0) / width + 1, 6)
    axis = int(np.argmax(across))
    parts = int(across[axis] / TILE_WIDTH[len(width)] + 0.6)
    if parts < 2:
        return None
    positions = np.sort(centres[:, axis])
    # Cut between two rows of cells, never through one.
    gaps = 1 + np.flatnonzero(np.diff(positions) > 1e-6 * width[axis])
    cut = gaps[np.argmin(abs(gaps - len(positions) * (parts // 2) / parts))]
    return centres[:, axis] < positions[cut]


def even_groups(points: Reals | Indices, count: int) -> list[Indices]:
    """Cut `(n, dimension)` points into compact groups of equal size, by recursive bisection.

    Returns:
        The sorted members of each group. Consecutive groups are neighbours.
    """

    def groups_of(members: Indices, count: int) -> list[Indices]:
        if count == 1 or not len(members):
            return [np.sort(members)] * count
        own = points[members]
        lower = count // 2
        members = members[np.argsort(own[:, np.ptp(own, axis=0).argmax()], kind="stable")]
        low, high = np.split(members, [len(members) * lower // count])
        return groups_of(low, lower) + groups_of(high, count - lower)

    return groups_of(np.arange(len(points)), count)
