"""Points that are given in a layered model's own coordinates, and their places in its box."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from lodocp.arrays import Reals
from lodocp.io.fields.layers import Layers, is_between
from lodocp.io.fields.messages import refusal, remark
from lodocp.io.fields.notes import note
from lodocp.io.points.places import PointTable
from lodocp.io.points.roles import flag

_BOX = "coordinates in the box"
_DEPTH = "true depths"
_ELEVATION = "true elevations"
_STATED = {"z": _BOX, "depth": _DEPTH, "elevation": _ELEVATION}
_REMEDY = "In a table, --columns names the third column as depth=, elevation= or the z= of the box."


@dataclass(frozen=True)
class LayeredDomain:
    """The box that is solved on, for a coefficient that is a layered model.

    Attributes:
        layers: Where the cells truly lie.
        box: `(3, 2)`, the bounds of the mesh: the model's box, or a block of it.
        mirrored: The axes along which the field is flipped.
    """

    layers: Layers
    box: Reals
    mirrored: list[int]

    def placed_table(self, path: Path, table: PointTable) -> PointTable:
        """Return a table with its points, and the ends of its screens, in the box."""
        is_stated = table.is_vertical_stated
        if table.vertical == "depth" and not is_stated and np.nanmin(self.layers.tops) < 0:
            cause = "a depth is taken as minus the elevation, not as the distance below the land"
            remark(path, f"{cause}; give elevations, or confirm it with {flag(path, 'depth')}")
        if "bottom" not in table.extras:
            return replace(table, x=self.placed(path, table.x, table.vertical, is_stated))
        bottoms = np.column_stack([table.x[:, :2], table.extras["bottom"]])
        drops = table.x[:, 2] - bottoms[:, 2]
        vertical = table.vertical
        if vertical == "z" and not is_stated and drops.any() and 2 not in self.mirrored:
            # A screen's top lies above its bottom, which tells an elevation from a depth.
            vertical = "elevation" if drops.min() >= 0 else "depth" if drops.max() <= 0 else "z"
        ends = self.placed(path, np.vstack([table.x, bottoms]), vertical, is_stated)
        tops, bottoms = np.split(ends, 2)
        return replace(table, x=tops, extras=table.extras | {"bottom": bottoms[:, 2]})

    def placed(self, source: Path, points: Reals, vertical: str, is_stated: bool = False) -> Reals:
        """Return the places in the box of `(n, 3)` points, by the first reading that fits all.

        Args:
            source: The file or the option that gives the points, for messages.
            points: x, y and a third coordinate.
            vertical: "depth" or "elevation", or "z" if the third coordinate may be either.
            is_stated: Whether the user has said which it is. "z" is then the z of the box.
        """
        readings = {
            _BOX: points,
            _DEPTH: self._mirror(self.layers.in_box(points)),
            _ELEVATION: self._mirror(self.layers.in_box(points * [1, 1, -1])),
        }
        order = [_BOX, _DEPTH] if self.layers.is_flat else [_DEPTH, _BOX]
        order = {"elevation": [_ELEVATION], "depth": order, "z": [*order, _ELEVATION]}[vertical]
        if is_stated:
            order = [_STATED[vertical]]
        inside = {key: is_between(readings[key], *self.box.T).all(axis=1) for key in order}
        fitting = [key for key in order if inside[key].all()]
        if not fitting:
            nearest = max(order, key=lambda key: (inside[key].sum(), key != _BOX))
            raise refusal(source, self._outside(points[inside[nearest].argmin()]))
        taken = fitting[0]
        slack = 1e-6 * np.ptp(self.box, axis=1)
        rivals = [key for key in fitting if (abs(readings[key] - readings[taken]) > slack).any()]
        if taken == _BOX and _DEPTH in fitting and _DEPTH not in rivals:
            taken = _DEPTH  # They are the same.
        if not self.layers.is_flat and _BOX in rivals:
            rivals.remove(_BOX)
        note(source, "points", [taken])
        if rivals:
            cause = f"its points are taken as {taken}, but they also fit as {' or '.join(rivals)}"
            remark(source, f"{cause}. {_REMEDY}")
        elif taken != order[0] and taken != _DEPTH:
            cause = f"its points are taken as {taken}, since they do not fit as {_DEPTH}"
            remark(source, f"{cause}. {_REMEDY}")
        return readings[fitting[0]]

    def _mirror(self, points: Reals) -> Reals:
        points[:, self.mirrored] = self.box.sum(axis=1)[self.mirrored] - points[:, self.mirrored]
        return points

    def _outside(self, point: Reals) -> str:
        layers = self.layers
        x = layers.faces[0] + layers.shift[0]
        y = layers.faces[1] + layers.shift[1]
        i = x[1:-1].searchsorted(point[0])
        j = y[1:-1].searchsorted(point[1])
        depths = np.sort(np.append(layers.tops[:, j, i], layers.bottoms[:, j, i]))
        return (
            f"the point ({', '.join(f'{c:.10g}' for c in point)}) lies outside the cells that are "
            f"solved on; the model has x {_span(x)}, y {_span(y)}, and there depths "
            f"{_span(depths)}, which are minus the elevations, and its box has z "
            f"{_span(self.box[2])}. Correct the point. {_REMEDY}"
        )


def _span(rising: Reals) -> str:
    return f"from {rising[0]:.10g} to {rising[-1]:.10g}"
