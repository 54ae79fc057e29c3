"""Updating a moment space for a coefficient that has changed in places."""

import math
from typing import NamedTuple

import numpy as np

from lodocp.arrays import Indices, Mask
from lodocp.multiscale.build import BuiltSpace, build_space, complete_space
from lodocp.multiscale.correctors import Tile
from lodocp.multiscale.moments.moment_kernel import MomentKernel
from lodocp.multiscale.moments.moment_space import MomentSpace
from lodocp.multiscale.schedule import Localization, compute_correctors
from lodocp.problem.fine import FineProblem
from lodocp.problem.system import System


class Reach(NamedTuple):
    """How far a change reaches, the same on every rank.

    Attributes:
        touched: `(cells,)`, the mask of the cells in which some basis function changes.
        tiles: `(tiles,)`, the mask of the tiles whose windows meet those.
        needed: `(cells,)`, the mask of the cells in those windows.
    """

    touched: Mask
    tiles: Mask
    needed: Mask


def update_space(old: BuiltSpace, fine: FineProblem, gamma: float) -> BuiltSpace:
    """Return what `build_space` would for a new problem, redoing only what differs. Collective.

    The old space is left as it is, and the new one shares no memory with it.
    """
    options, before, space = old.options, old.kernel, old.space
    if not (
        isinstance(before, MomentKernel) and isinstance(space, MomentSpace) and old.localization
    ):
        return build_space(fine, gamma, options)
    operator = System(fine, 1 / math.sqrt(gamma) if options.coupled else 0)
    changed = _changed_cells(before.operator, operator)
    reach = _reach(before, changed, old.localization.layers)
    if reach.tiles.all():
        return build_space(fine, gamma, options)

    # Condense the changed cells, and correct the tiles whose parts lie in the touched ones.
    kernel = before.updated(operator, changed)
    tuning = kernel.tuning(options, reach.needed, space.basis.details.dtype)
    parts, localization = compute_correctors(kernel, tuning, reach.tiles)
    parts = [part.select(mask) for part in parts if (mask := reach.touched[part.cells]).any()]

    # All other cells keep their share of the basis and of the coarse matrices.
    owned, numbers = fine.hierarchy.coarse.owned, _new_numbers(before, kernel, changed)
    new = kernel.span(parts + space.basis.details.parts(owned[~reach.touched[owned]], numbers))
    new.galerkin.inherit(space.galerkin, reach.touched[owned], numbers)
    steps = max(localization.steps, old.localization.steps)
    return complete_space(
        kernel, options, new, Localization(steps, old.localization.layers), old.iteration
    )


def _changed_cells(old: System, new: System) -> Mask:
    """Return the `(cells,)` mask of those in which the operator or the mass differs."""
    differs = (old.fine.mass.entries != new.fine.mass.entries).any(axis=1)
    if len(old.terms) == len(new.terms):
        for theirs, ours in zip(old.terms, new.terms, strict=True):
            differs |= (theirs.matrices.entries != ours.matrices.entries).any(axis=1)
    else:  # One has pins.
        differs |= (old.cell_entries(slice(None)) != new.cell_entries(slice(None))).any(
            axis=(1, 2, 3)
        )
    return np.concatenate(new.fine.comm.allgather(differs))


def _reach(kernel: MomentKernel, changed: Mask, layers: int) -> Reach:
    coarse = kernel.coarse
    sizes = np.diff(coarse.tile_starts)

    def grown(cells: Mask) -> Mask:
        near = Tile(np.flatnonzero(cells), np.empty(0, int), layers).surroundings(coarse)[-1]
        return np.isin(np.arange(len(cells)), near)

    def tiles_near(cells: Mask) -> Mask:
        return np.logical_or.reduceat(grown(cells), coarse.tile_starts[:-1])

    touched = grown(tiles_near(changed).repeat(sizes))
    tiles = tiles_near(touched)
    return Reach(touched, tiles, grown(tiles.repeat(sizes)))


def _new_numbers(old: MomentKernel, new: MomentKernel, changed: Mask) -> Indices:
    """Return the new number of each old basis function, or -1 if its cell has changed."""
    kept, numbers = np.flatnonzero(~changed), np.full(old.coordinates.functions, -1)
    numbers[old.coordinates.of_cell.take(kept).values] = new.coordinates.of_cell.take(kept).values
    return numbers
