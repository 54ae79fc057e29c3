"""Actuators and sensors in a picture."""

from matplotlib.axes import Axes

from lodocp.arrays import Reals
from lodocp.problem.fine import FineProblem

# More labels than this would hide the picture.
_MOST_LABELS = 30


def mark_points(axes: Axes, names: str, fine: FineProblem, rates: Reals | None, panel: str) -> None:
    """Draw the sensors as triangles and the actuators as discs, each at the centre of its shape.

    In 3D all are seen across the plane.

    Args:
        axes: The panel.
        names: The names of the panel's two coordinates.
        fine: The problem.
        rates: The rates of the actuators.
        panel: The title of the panel. The names are written on the coefficient, and the rates on
            the state.
    """
    shown = ["xyz".index(name) for name in names]
    box = {"facecolor": "white", "alpha": 0.8, "linewidth": 0, "pad": 1}
    for points, marker in ((fine.observation.columns, "^"), (fine.control.columns, "o")):
        if points is None or (places := points.positions) is None:
            continue
        axes.plot(*places[:, shown].T, marker, color="white", mec="black", ms=5, clip_on=False)
        labels = points.names if panel.startswith("coefficient") else []
        if points is fine.control.columns and rates is not None and panel.startswith("state"):
            labels = [f"{rate:+.4g}" for rate in rates]
        for point, label in zip(places[:, shown], labels, strict=False):
            if len(points) <= _MOST_LABELS:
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
