"""The lines over a map: contours, and the outlines of regions and of active limits."""

from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator
from matplotlib.tri import Triangulation

from lodocp.arrays import Mask, Reals
from lodocp.optimization.optima import Optima
from lodocp.plotting.sections import Plane, Section, section
from lodocp.problem.fine import FineProblem

_COLOURS = {
    "observed": "tab:cyan",
    "controlled": "tab:pink",
    "control at a bound": "tab:orange",
    "state at a bound": "tab:red",
}
# A state is at its bound if it is nearer than this share of its range.
_NEAR = 1e-3
# The outline of a smaller share of the cells would be too small to see.
_VISIBLE = 5e-3
_CONTOURS = 10


class Outline(NamedTuple):
    """Some lines with one meaning.

    Attributes:
        label: The meaning.
        segments: `(n, 2, 2)`, the ends of each line, on rank 0. A point is a line of no length.
    """

    label: str
    segments: Reals


def draw_contours(axes: Axes, part: Section, low: float, high: float) -> None:
    """Draw the contours of a field in 2D, at round values within a range."""
    levels = np.asarray(MaxNLocator(_CONTOURS).tick_values(low, high))
    margin = 1e-6 * (high - low)
    levels = levels[(part.values.min() + margin < levels) & (levels < part.values.max() - margin)]
    if len(levels):
        x, y = part.points.reshape(-1, 2).T
        triangles = Triangulation(x, y, np.arange(len(x)).reshape(-1, 3))
        style = {"colors": "black", "linewidths": 0.4, "linestyles": "solid", "alpha": 0.6}
        axes.tricontour(triangles, part.values.ravel(), levels=levels, **style)


def draw_outlines(axes: Axes, outlines: list[Outline]) -> None:
    """Draw some outlines, each under its label."""
    above_frame = {"clip_on": False, "zorder": 2.6}
    for label, segments in outlines:
        is_point = (segments[:, 0] == segments[:, 1]).all(axis=1)
        colour = _COLOURS[label]
        if is_point.any():
            crosses = Line2D(*segments[is_point, 0].T)
            crosses.set(marker="x", color=colour, ms=5, mew=1.5, ls="", label=label, **above_frame)
            axes.add_artist(crosses)
        if not is_point.all():
            for style in ({"color": "white", "lw": 2.4}, {"color": colour, "label": label}):
                lines = LineCollection(list(segments[~is_point]), capstyle="round")
                lines.set(**style, **above_frame)
                axes.add_collection(lines, autolim=False)


def region_outlines(fine: FineProblem, plane: Plane) -> dict[str, Outline]:
    """Return the outlines of where the state is observed and the control acts. Collective."""
    regions = {
        "observed": (fine.observed_cells, fine.observed_facets),
        "controlled": (fine.controlled_cells, fine.controlled_facets),
    }
    outlines = {}
    for label, (cells, facets) in regions.items():
        if cells is not None:
            outlines[label] = Outline(label, _around(fine, cells, plane))
        elif facets is not None and fine.hierarchy.dimension == 2:
            ends = fine.hierarchy.points[:2].T[fine.walls.nodes[facets]]
            outlines[label] = Outline(label, np.concatenate(fine.comm.allgather(ends)))
    return outlines


def limit_outlines(optimum: Optima, plane: Plane) -> dict[str, Outline]:
    """Return the outlines of where the state or a control in cells is at a bound. Collective."""
    fine = optimum.model.fine
    options = optimum.options
    nodes = {}
    if options.bounds and not fine.control.columns and fine.controlled_facets is None:
        nodes["control at a bound"] = (optimum.active_set()[:, 0] != 0) & fine.control.rows
    if options.state_bounds:
        state = optimum.relative_states()[:, 0]
        rows = fine.equation.domain.rows
        ends = fine.comm.allgather([f(state[rows], initial=0) for f in (np.min, np.max)])
        gaps = np.minimum(
            state - options.state_bounds.lower[:, 0], options.state_bounds.upper[:, 0] - state
        )
        nodes["state at a bound"] = (gaps <= _NEAR * np.ptp(ends)) & rows & ~fine.boundary.nodes
    return {label: Outline(label, _around_nodes(fine, x, plane)) for label, x in nodes.items()}


def _around_nodes(fine: FineProblem, nodes: Mask, plane: Plane) -> Reals:
    """Return the lines around the cells that have only such nodes.

    If those cells are too few to see, return the nodes as points. In 3D the points are seen across
    the plane.
    """
    hierarchy = fine.hierarchy
    cells = nodes[hierarchy.cell_dofs].all(axis=1)
    if fine.comm.allreduce(cells.sum() - _VISIBLE * len(cells)) > 0:
        return _around(fine, cells, plane)
    shown = [axis for axis in range(3) if "xyz"[axis] != (plane or "z")[0]]
    points = np.concatenate(fine.comm.allgather(hierarchy.points[shown][:, nodes].T))
    return np.stack([points, points], axis=1)


def _around(fine: FineProblem, cells: Mask, plane: Plane) -> Reals:
    """Return the `(n, 2, 2)` lines around the section of some fine cells, on rank 0."""
    part = section(fine.hierarchy.fine_mesh, np.where(cells, 1.0, np.nan)[:, None], plane)
    if part is None or len(part.axes) == 1 or not len(part.points):
        return np.empty((0, 2, 2))
    low = part.points.min(axis=(0, 1))
    grid = ((part.points - low) / np.ptp(part.points, axis=(0, 1)) * 1e7 + 0.37).astype(np.int64)
    corners = grid @ [1, 10**8]
    is_flat = (corners == np.roll(corners, 1, axis=1)).any(axis=1)
    sides = [[0, 1], [1, 2], [2, 0]]
    names = np.sort(corners[~is_flat][:, sides], axis=2).reshape(-1, 2)
    _, first, counts = np.unique(names, axis=0, return_index=True, return_counts=True)
    return part.points[~is_flat][:, sides].reshape(-1, 2, 2)[first[counts == 1]]
