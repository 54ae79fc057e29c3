"""Actuators and sensors in a picture."""

from collections.abc import Sequence

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backend_bases import RendererBase
from matplotlib.text import Text
from matplotlib.transforms import Bbox

from lodocp.arrays import Reals
from lodocp.problem.fine import FineProblem

# More labels than this would hide the picture.
_MOST_LABELS = 30
# The gaps between a marker and its label that are tried, in points, and the directions.
_GAPS = (4, 12, 22, 34, 48)
_DIRECTIONS = np.array([(0, 1), (0, -1), (1, 0), (-1, 0), (1, 1), (-1, 1), (1, -1), (-1, -1)])
_MARKER_SIZE = 5


def mark_points(axes: Axes, coordinates: str, fine: FineProblem, named: Sequence[str] = ()) -> None:
    """Draw the sensors as triangles and the actuators as discs, each at the centre of its shape.

    In 3D all are seen across the plane.

    Args:
        axes: The panel.
        coordinates: The names of the panel's two coordinates.
        fine: The problem.
        named: Whose names to write: "actuators", "sensors", both or neither.
    """
    shown = ["xyz".index(name) for name in coordinates]
    kinds = [("actuators", fine.control.columns, "o"), ("sensors", fine.observation.columns, "^")]
    markers = np.empty((0, 2))
    labels = []
    for kind, columns, marker in kinds:
        if columns is None or columns.positions is None:
            continue
        places = columns.positions[:, shown]
        axes.plot(*places.T, marker, color="white", mec="black", ms=_MARKER_SIZE, clip_on=False)
        markers = np.vstack([markers, places])
        if kind in named and len(columns) <= _MOST_LABELS:
            labels += list(zip(columns.keys, places, strict=True))
    if labels:
        axes.add_artist(_Labels(axes, labels, markers))


class _Labels(Artist):
    """Names beside their markers. They find free places when the panel's size is known.

    Args:
        axes: The panel.
        labels: Each name with its point.
        markers: `(n, 2)`, all points that no name may hide.
    """

    def __init__(self, axes: Axes, labels: list[tuple[str, Reals]], markers: Reals) -> None:
        super().__init__()
        self._panel = axes
        self._markers = markers
        self._texts = [
            axes.annotate(
                name,
                tuple(point),
                xytext=(0, 0),
                textcoords="offset points",
                ha="center",
                va="center",
                fontsize="x-small",
                bbox={"facecolor": "white", "alpha": 0.85, "linewidth": 0, "pad": 1},
                arrowprops={"arrowstyle": "-", "color": "white", "lw": 0.7, "shrinkA": 0},
                annotation_clip=False,
                parse_math=False,
                in_layout=False,
            )
            for name, point in labels
        ]

    def draw(self, renderer: RendererBase) -> None:
        """Move each name to the nearest free place. The names are drawn after this."""
        point = float(np.asarray(renderer.points_to_pixels(1.0)))
        to_pixels = self._panel.transData.transform
        radius = (_MARKER_SIZE / 2 + 0.5) * point
        taken = [Bbox([xy - radius, xy + radius]) for xy in to_pixels(self._markers)]
        room = self._panel.bbox.padded(4 * point)
        for text in self._texts:
            text.set_visible(True)
            half = np.divide(Text.get_window_extent(text, renderer).size, 2) + 1.5 * point
            centre = to_pixels(text.xy)
            offsets = (way * (half + gap * point) for gap in _GAPS for way in _DIRECTIONS)
            for offset in offsets:
                box = Bbox([centre + offset - half, centre + offset + half])
                is_inside = room.contains(*box.min) and room.contains(*box.max)
                if is_inside and not box.count_overlaps(taken):
                    text.xyann = tuple(offset / point)
                    taken.append(box)
                    break
            else:
                text.set_visible(False)
