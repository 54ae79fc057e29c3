"""Layers that dip or follow the terrain, laid flat in a box, and the true depths that they had."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from lodocp.arrays import Mask, Reals
from lodocp.io.fields.messages import refusal, remark

# Layers are flat if no face departs from its plane by this share of the mean thickness.
_FLAT = 0.01
# A layer without thickness gets this share of the mean, since a cell needs some.
_THINNEST = 1e-3


@dataclass(frozen=True)
class Layers:
    """Where the cells of a layered model truly lie. The z of its box is a depth.

    Attributes:
        faces: The `(cells + 1,)` faces of the box along x, y and z.
        shift: `(2,)`, the true x and y less the x and y in the box.
        tops: `(nz, ny, nx)`, the true depth of each cell's top.
        bottoms: `(nz, ny, nx)`, the true depth of each cell's bottom.
        is_flat: Whether the box differs from the model by a shift alone.
    """

    faces: list[Reals]
    shift: Reals
    tops: Reals
    bottoms: Reals
    is_flat: bool

    def in_box(self, points: Reals) -> Reals:
        """Return the places in the box of `(n, 3)` points x, y, depth; NaN outside the model.

        A point keeps its cell, and its share of that cell's thickness.
        """
        placed = np.full(points.shape, np.nan)
        for row, (*horizontal, depth) in enumerate(points - [*self.shift, 0]):
            pairs = list(zip(self.faces, horizontal, strict=False))
            if not all(is_between(x, faces[0], faces[-1]) for faces, x in pairs):
                continue
            i, j = (faces[1:-1].searchsorted(x) for faces, x in pairs)
            tops = self.tops[:, j, i]
            bottoms = self.bottoms[:, j, i]
            for k in np.flatnonzero(is_between(depth, tops, bottoms) & (tops < bottoms))[:1]:
                z = np.interp(depth, [tops[k], bottoms[k]], self.faces[2][k : k + 2])
                placed[row] = [*horizontal, z]
        return placed


def is_between(x: Reals | float, low: Reals | float, high: Reals | float) -> Mask:
    """Return where low <= x <= high, but for rounding."""
    slack = 1e-9 * np.abs(high - low)
    return np.logical_and(low - slack <= x, x <= high + slack)


def flat_faces(
    path: Path, tops: Reals, bottoms: Reals, active: Mask, tilts: Reals | float = 0.0
) -> tuple[Reals, bool]:
    """Return the `(nz + 1,)` depths of flat layers, and whether the layers were flat already.

    Each layer gets the mean thickness of its active cells. A warning says what that changes.

    Args:
        path: The file, for messages.
        tops: `(nz, ny, nx)`, the depth of each cell's top.
        bottoms: `(nz, ny, nx)`, the depth of each cell's bottom.
        active: `(nz, ny, nx)`, the cells that count. In a layer without any, all cells count.
        tilts: `(nz, ny, nx)`, how far a cell's corners lie above or below the middles of its faces.
    """
    thickness = np.ma.masked_invalid(bottoms - tops)
    thickness[~active & active.any(axis=(1, 2), keepdims=True)] = np.ma.masked
    means = _means(thickness)
    if not means.sum() > 0 or (thickness.filled(0)[active] < 0).any():
        raise refusal(path, "has layers whose bottom is not below their top; correct their levels")
    means = np.where(means > 0, means, _THINNEST * means.clip(0).mean())
    faces = np.append(0, np.cumsum(means))
    offsets = np.ma.array(tops - faces[:-1, None, None], mask=np.ma.getmaskarray(thickness))
    faces += _means(offsets[None])[0] if np.ptp(offsets) > 1e-9 * faces[-1] else offsets.min()
    moved = max(
        np.ma.array(abs(true - flat[:, None, None]) + tilts, mask=offsets.mask).max()
        for true, flat in ((tops, faces[:-1]), (bottoms, faces[1:]))
    )
    if moved <= _FLAT * means.mean():
        return faces, True
    change = abs(thickness / means[:, None, None] - 1).max()
    cause = f"its layers are laid flat, which moves cells up or down by as much as {moved:.3g}"
    if change >= _FLAT:
        cause += f"; each gets its mean thickness, from which cells differ by up to {change:.0%}"
    remark(path, cause)
    return faces, False


def _means(values: np.ma.MaskedArray) -> Reals:
    """Return the mean of each layer: exactly its value if it has only one, and 0 if it has none."""
    layers = values.reshape(len(values), -1)
    least = layers.min(axis=1)
    return (least + (layers - least[:, None]).mean(axis=1)).filled(0)
