"""The charts of a control that no map shows: a few rates, or a function along a wall."""

from collections.abc import Mapping

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.colors import Normalize
from matplotlib.figure import SubFigure
from mpl_toolkits.mplot3d.art3d import Poly3DCollection

from lodocp.arrays import Reals
from lodocp.optimization.bounds import Bounds, is_far
from lodocp.problem.fine import FineProblem

# With more bars than this, their names and values would not fit.
_MOST_NAMED = 30
# Relative differences below this are not shown.
_ROUNDING = 1e-6


def draw_rates(figure: SubFigure, rates: Mapping[str, float], bounds: Bounds | None) -> None:
    """Draw a bar for each rate, with its value and with any bound that is near."""
    axes = figure.subplots()
    values = np.array(list(rates.values()))
    places = np.arange(len(values))
    axes.barh(places, values, color=np.where(values < 0, "tab:blue", "tab:red").tolist())
    axes.axvline(0, color="black", linewidth=0.6)
    reach = 2 * abs(values).max()
    for side in () if bounds is None else (bounds.lower[:, 0], bounds.upper[:, 0]):
        if (is_near := ~is_far(side) & (side != 0) & (abs(side) <= reach)).any():
            axes.plot(side[is_near], places[is_near], "k|", ms=9, mew=1.5, label="bound")
    if len(values) <= _MOST_NAMED:
        axes.set_yticks(places, list(rates), fontsize="small", parse_math=False)
        numbers = axes.secondary_yaxis("right")
        numbers.set_yticks(places, [f"{value + 0:.4g}" for value in values], fontsize="small")
    axes.set_title("rates", fontsize="medium")
    axes.set(ylim=(len(values) - 0.4, -0.6), ylabel="" if len(values) <= _MOST_NAMED else "number")
    axes.use_sticky_edges = False
    axes.locator_params("x", nbins=4)


class WallControl:
    """Some controls on a wall, gathered on every rank. Making it is collective.

    Args:
        fine: The problem.
        controls: `(local dofs,)` values, by the label of each curve.
    """

    def __init__(self, fine: FineProblem, controls: Mapping[str, Reals]) -> None:
        hierarchy = fine.hierarchy
        nodes = fine.walls.nodes[fine.controlled_facets]

        def gathered(values: np.ndarray) -> np.ndarray:
            return np.concatenate(fine.comm.allgather(values[nodes]))

        self._corners = gathered(hierarchy.points[: hierarchy.dimension].T)
        self._numbers = gathered(hierarchy.node_numbers)
        self._controls = {label: gathered(values) for label, values in controls.items()}

    def draw(self, figure: SubFigure) -> None:
        """Draw the controls along the wall; in 3D, each on the wall itself."""
        if self._corners.shape[2] == 3:
            self._on_surface(figure)
            return
        axes = figure.subplots()
        distances, label = self._distances(axes)
        order = np.argsort(distances.mean(axis=1))
        rising = np.argsort(distances, axis=1)
        for name, values in self._controls.items():
            x, u = (np.take_along_axis(a, rising, axis=1)[order] for a in (distances, values))
            gaps = np.flatnonzero(x[1:, 0] != x[:-1, -1]) + 1
            x, u = (np.insert(a, gaps, np.nan, axis=0).ravel() for a in (x, u))
            axes.plot(x, u, "-" if distances.shape[1] > 1 else "o", label=name)
        axes.set(xlabel=label)
        axes.set_title("control on the wall", fontsize="medium")
        if len(self._controls) > 1:
            axes.legend(fontsize="x-small")

    def _distances(self, axes: Axes) -> tuple[Reals, str]:
        """Return `(facets, corners)`, where each corner is drawn, and what that coordinate is."""
        corners = self._corners
        spans = np.ptp(corners, axis=(0, 1))
        if corners.shape[2] == 1 or spans.min() <= _ROUNDING * spans.max():  # One straight wall.
            axes.locator_params("x", nbins=4)
            axes.ticklabel_format(axis="x", useOffset=False, scilimits=(-4, 8))
            return corners[..., spans.argmax()], "xy"[spans.argmax()]

        # Walk along each piece of the wall, from one of its ends if it has any.
        _, firsts, ends = np.unique(self._numbers, return_index=True, return_inverse=True)
        ends = ends.reshape(-1, 2)
        lengths = np.linalg.norm(corners[:, 1] - corners[:, 0], axis=1)
        graph = scipy.sparse.csr_array((lengths, tuple(ends.T)), shape=(len(firsts),) * 2)
        graph = graph + graph.T
        points = corners.reshape(-1, 2)[firsts]
        along = np.full(len(firsts), np.nan)
        done = 0.0
        starts = []
        for start in np.lexsort((*points.T, np.diff(graph.indptr))):
            if np.isnan(along[start]):
                path = scipy.sparse.csgraph.depth_first_order(graph, start)[0]
                steps = np.linalg.norm(np.diff(points[path], axis=0), axis=1)
                along[path] = done + np.append(0, steps.cumsum())
                done = along[path[-1]] + 0.05 * lengths.sum()
                starts.append(points[start])
        distances = along[ends]
        # The facet that closes a loop goes on from the last node.
        closes = np.ptp(distances, axis=1) > 1.5 * lengths
        last = distances[closes].max(axis=1, keepdims=True)
        distances[closes] = np.where(distances[closes] < last, last + lengths[closes, None], last)
        return distances, "distance along the wall from ({:.7g}, {:.7g})".format(*starts[0])

    def _on_surface(self, figure: SubFigure) -> None:
        """Draw a wall that is normal to an axis as a map, and any other in perspective."""
        corners = self._corners
        means = {label: values.mean(axis=1) for label, values in self._controls.items()}
        every = np.concatenate(list(means.values()))
        margin = _ROUNDING * abs(every).max()
        norm = Normalize(every.min() - margin, every.max() + margin)
        spans = np.ptp(corners, axis=(0, 1))
        shown = np.flatnonzero(spans > _ROUNDING * spans.max())
        around = [0, 1, 3, 2] if corners.shape[1] == 4 else [0, 1, 2]
        polygons = list(corners[:, around][..., shown])
        style = {"projection": "3d"} if len(shown) == 3 else {}
        panels = figure.subplots(1, len(means), squeeze=False, subplot_kw=style)[0]
        collection = Poly3DCollection if len(shown) == 3 else PolyCollection
        for axes, (label, values) in zip(panels, means.items(), strict=True):
            surface = collection(polygons, array=values, norm=norm, antialiased=False)
            axes.add_collection(surface, autolim=False)
            for name, axis in zip("xyz", shown, strict=False):
                limits = (corners[..., axis].min(), corners[..., axis].max())
                axes.set(**{f"{name}lim": limits, f"{name}label": "xyz"[axis]})
                axes.locator_params(name, nbins=3)
            widths = np.maximum(spans[shown], spans.max() / 4)
            axes.set_box_aspect(widths if len(shown) == 3 else widths[1] / widths[0])
            axes.tick_params(labelsize="small")
            axes.set_title(label or "control on the wall", fontsize="medium")
        place = {"location": "bottom", "shrink": 0.8 / len(panels) ** 0.5}
        figure.colorbar(surface, ax=list(panels), label="control", **place)
