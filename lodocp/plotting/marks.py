"""Wells and sensors in a picture."""

from matplotlib.axes import Axes

from lodocp.arrays import Reals
from lodocp.problem.fine import FineProblem


def mark_points(axes: Axes, names: str, fine: FineProblem, rates: Reals | None) -> None:
    """Draw the sensors as triangles and the wells as discs, each with its rate if that is given.

    In 3D all are drawn, as seen across the plane whose axes have these names.
    """
    shown = ["xyz".index(name) for name in names]
    for points, marker in ((fine.sensors, "^"), (fine.wells, "o")):
        if points is not None:
            axes.plot(
                *points.x[:, shown].T, marker, color="white", mec="black", ms=5, clip_on=False
            )
    if fine.wells is not None and rates is not None:
        box = {"facecolor": "white", "alpha": 0.8, "linewidth": 0, "pad": 1}
        for point, rate in zip(fine.wells.x[:, shown], rates, strict=True):
            place = {"xytext": (0, 6), "textcoords": "offset points", "ha": "center"}
            axes.annotate(f"{rate:+.3g}", tuple(point), fontsize="x-small", bbox=box, **place)  # type: ignore[arg-type]
