"""Actuators and sensors in a picture."""

from matplotlib.axes import Axes

from lodocp.arrays import Reals
from lodocp.problem.fine import FineProblem

# More labels than this would hide the picture.
_MOST_LABELS = 30


def mark_points(
    axes: Axes, names: str, fine: FineProblem, rates: Reals | None, is_labelled: bool
) -> None:
    """Draw the sensors as triangles and the actuators as discs, each at the centre of its shape.

    In 3D all are seen across the plane.

    Args:
        axes: The panel.
        names: The names of the panel's two coordinates.
        fine: The problem.
        rates: The rates of the actuators.
        is_labelled: Whether to write the points' names, and the rates, beside them.
    """
    shown = ["xyz".index(name) for name in names]
    box = {"facecolor": "white", "alpha": 0.8, "linewidth": 0, "pad": 1}
    for points, marker in ((fine.observation.columns, "^"), (fine.control.columns, "o")):
        if points is None or (places := points.positions) is None:
            continue
        axes.plot(*places[:, shown].T, marker, color="white", mec="black", ms=5, clip_on=False)
        labels = points.names or [""] * len(points)
        if points is fine.control.columns and rates is not None:
            labels = [f"{name} {x:+.3g}".strip() for name, x in zip(labels, rates, strict=True)]
        for point, label in zip(places[:, shown], labels, strict=True):
            if label and is_labelled and len(points) <= _MOST_LABELS:
                axes.annotate(
                    label,
                    tuple(point),
                    xytext=(0, 6),
                    textcoords="offset points",
                    ha="center",
                    fontsize="x-small",
                    bbox=box,
                    parse_math=False,
                )
