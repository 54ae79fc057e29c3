"""Laying out sections in rows of panels, with a colour bar for each group of columns."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TypedDict, cast

from mpi4py import MPI

import numpy as np
from matplotlib import colors
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure, SubFigure
from matplotlib.tri import Triangulation

from lodocp.arrays import Reals
from lodocp.parallel import collective
from lodocp.plotting.saving import save
from lodocp.plotting.sections import Section

PathLike = str | os.PathLike[str] | None
# The range to show along each axis, by its name; None for the whole domain.
View = Mapping[str, Reals] | None


class _Scale(TypedDict):
    """How values become colours, in matplotlib's keywords."""

    norm: colors.Normalize
    cmap: str


@dataclass(frozen=True)
class Group:
    """Panels that share one scale, by their titles. Their sections are None off rank 0.

    Attributes:
        outliers: The share of the values at each end that the scale may leave out.
        others: Further sections that the scale must suit, such as the frames of an animation.
    """

    label: str
    panels: Mapping[str, Section | None]
    logarithmic: bool = False
    outliers: float = 0.0
    others: Sequence[Section | None] = ()

    @property
    def sections(self) -> dict[str, Section]:
        """The panels, on rank 0."""
        return {title: part for title, part in self.panels.items() if part is not None}


def _scale(group: Group, sections: list[Section]) -> _Scale:
    """Return the range and the colour map that suit a group's values in all its sections."""
    values = np.concatenate([panel.values.ravel() for panel in (*sections, *group.others) if panel])
    low, high = np.quantile(values, [group.outliers, 1 - group.outliers]).tolist()
    peak = max(abs(low), abs(high))
    if group.logarithmic and peak > 0:
        floor = low if low > 0 else 1e-8 * peak
        norm = colors.LogNorm if peak > 10 * floor else colors.Normalize
        return {"norm": norm(floor, peak, clip=True), "cmap": "cividis"}
    if min(-low, high) > 0.02 * peak:
        return {"norm": colors.Normalize(-peak, peak), "cmap": "RdBu_r"}
    return {"norm": colors.Normalize(low, high), "cmap": "viridis"}


def _panel(
    axes: Axes, part: Section, group: Group, scale: _Scale, view: View
) -> ScalarMappable | None:
    """Draw one section, and return what a colour bar needs; None in 1D."""
    norm = scale["norm"]
    values = np.maximum(abs(part.values), norm.vmin or 0) if group.logarithmic else part.values
    axes.set(xlabel=part.axes[0], **dict(zip(("xlim", "ylim"), _limits(part, view), strict=False)))
    if len(part.axes) == 1:
        x = part.points[..., 0]
        order = np.lexsort([x.ravel(), x.mean(axis=1).repeat(2)])
        axes.plot(x.ravel()[order], values.ravel()[order], linewidth=1)
        axes.set(ylabel=group.label, yscale="log" if isinstance(norm, colors.LogNorm) else "linear")
        return None
    x, y = part.points.reshape(-1, 2).T
    axes.set(ylabel=part.axes[1], box_aspect=_aspect(part, view))
    triangles = Triangulation(x, y, np.arange(len(x)).reshape(-1, 3))
    return axes.tripcolor(triangles, values.ravel(), shading="gouraud", **scale)


def _limits(part: Section, view: View) -> Reals:
    """Return the `(axes, 2)` ranges to show."""
    if view is not None:
        return np.array([view[name] for name in part.axes])
    return np.column_stack([part.points.min(axis=(0, 1)), part.points.max(axis=(0, 1))])


def _aspect(part: Section, view: View) -> float:
    """Return height over width: the true one, unless that would be a sliver."""
    if not len(part.points):
        return 1.0
    extent = np.ptp(_limits(part, view), axis=1)
    return float(np.clip(extent[1] / extent[0], 0.25, 3)) if len(extent) == 2 else 0.8


def draw(
    comm: MPI.Comm,
    rows: list[list[Group]],
    path: PathLike,
    view: View = None,
    mark: Callable[[Axes, Section], None] | None = None,
) -> Figure | None:
    """Draw and save a figure on rank 0, and return it there. Collective.

    Args:
        comm: The ranks.
        rows: The same groups for each plane. A plane that meets no active cell is left out.
        path: Where to write the picture.
        view: The part of the domain to show.
        mark: Called for each panel, to draw over it.
    """
    figure = None
    with collective(comm):
        if comm.rank == 0:
            figure = figure_of(rows, view, mark)
            save(figure, path)
    return figure


def figure_of(
    rows: list[list[Group]],
    view: View = None,
    mark: Callable[[Axes, Section], None] | None = None,
    within: SubFigure | None = None,
) -> Figure:
    """Draw what `draw` does, on rank 0: in a new figure, or `within` a part of one."""
    rows = [r for r in rows if all(len(s.values) for g in r for s in g.sections.values())]
    if not rows:
        raise ValueError("The plane meets no active cell. Choose another plane.")
    count = sum(len(group.panels) for group in rows[0])
    aspects = _aspects(rows, view)
    figure = within or Figure(
        figsize=inches_of(rows, view), layout="compressed" if len(rows) == 1 else "constrained"
    )
    columns = list(figure.subplots(len(rows), count, squeeze=False, height_ratios=aspects).T)
    for number, groups in enumerate(zip(*rows, strict=True)):
        parts = [item for group in groups for item in group.sections.items()]
        scale = _scale(groups[0], [part for _, part in parts])
        own = np.array([columns.pop(0) for _ in groups[0].panels]).T
        for axes, (title, part) in zip(own.flat, parts, strict=True):
            axes.set_title(title + part.note, fontsize="medium")
            if len(part.axes) == 1 and axes is not own[0, 0]:
                axes.sharey(own[0, 0])
            image = _panel(axes, part, groups[0], scale, view)
            if image is not None and number:  # It would stand beside a colour bar's label.
                axes.set_ylabel("")
            if mark is not None:
                mark(axes, part)
        if image is not None:
            shape = {"pad": 0.02, "aspect": 20 * len(rows) ** 0.7}
            figure.colorbar(image, ax=own.ravel().tolist(), label=groups[0].label, **shape)
    return cast(Figure, figure.figure)


def _aspects(rows: list[list[Group]], view: View) -> list[float]:
    return [_aspect(next(iter(row[0].sections.values())), view) for row in rows]


def inches_of(rows: list[list[Group]], view: View = None) -> tuple[float, float]:
    """Return the width and the height that some rows of panels need."""
    count = sum(len(group.panels) for group in rows[0])
    aspects = _aspects(rows, view)
    width = 2.8 / max(1, *aspects) ** 0.5
    return (width + 0.5) * count + 0.9 * len(rows[0]), width * sum(aspects) + 0.9 * len(rows)
