"""Choosing a box mesh whose fine cells line up with the pixels of a field."""

import math

import numpy as np

# By dimension, the coarse cells wanted in all, and the refinements worth having. More cells make
# the coarse problem costly, and a larger refinement makes each cell costly.
_CELLS = {1: 32, 2: 500, 3: 400}
_REFINEMENTS = {1: range(4, 257), 2: range(4, 33), 3: range(3, 9)}
# The refinement where no pixels ask for another.
_PLAIN_REFINEMENT = {1: 16, 2: 8, 3: 4}


def fit_box(
    size: list[float], pixels: list[int] | None, coarse: list[int] | None, refinement: int | None
) -> tuple[list[int], int]:
    """Choose the coarse cells and the refinement of a box, keeping whichever is given.

    It weighs the usual number of coarse cells against fine cells that are few, resolve the pixels
    and are in step with them.

    Args:
        size: The sides of the box, x first.
        pixels: The pixels of the field along each axis; None if the coefficient is no field.
        coarse: The coarse cells along each axis, if the user named them.
        refinement: The user's, if any.

    Returns:
        The coarse cells along x, y and z, and the refinement.
    """
    dimension = len(size)
    width = (math.prod(size) / _CELLS[dimension]) ** (1 / dimension)
    # A thin domain still needs a few cells across, but not at the price of many more along it.
    wanted = np.maximum(np.array(size) / width, 4)
    long = wanted > 4
    wanted[long] *= (_CELLS[dimension] / wanted.prod()) ** (1 / max(1, long.sum()))
    if pixels is None:
        cells = coarse or [max(2, round(count)) for count in wanted]
        return cells, refinement or _PLAIN_REFINEMENT[dimension]

    def fitted(parts: int) -> tuple[float, list[int], int]:
        axes = [_fit_axis(*axis, parts) for axis in zip(pixels, wanted, strict=True)]
        cells = coarse or axes
        fine = np.array(cells) * parts / pixels
        penalty = abs(np.log(np.array(cells) / wanted)).sum() + 0.7 * np.log(fine).sum()
        return (
            penalty + 1.5 * (fine % 1 > 0).sum() + 1e3 * np.maximum(1 - fine, 0).sum(),
            cells,
            parts,
        )

    choices = list(_REFINEMENTS[dimension])
    if coarse:
        least = max(math.ceil(n / cells) for n, cells in zip(pixels, coarse, strict=True))
        choices = list(range(max(least, choices[0]), 2 * max(least, choices[0]) + 1))
    _, cells, parts = min(map(fitted, [refinement] if refinement else choices))
    return cells, parts


def _fit_axis(pixels: int, wanted: float, refinement: int) -> int:
    """Return about `wanted` coarse cells, enough to resolve the pixels and if possible in step."""
    step = pixels // math.gcd(pixels, refinement)
    least = max(2, math.ceil(pixels / refinement))
    exact = step * max(math.ceil(least / step), round(wanted / step))
    loose = max(least, round(wanted))
    return exact if exact <= 3 * loose else loose
