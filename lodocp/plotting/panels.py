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
from matplotlib.ticker import LogLocator, MaxNLocator, StrMethodFormatter
from matplotlib.tri import Triangulation

from lodocp.arrays import Reals
from lodocp.parallel import collective
from lodocp.plotting.lines import Outline, draw_contours, draw_outlines
from lodocp.plotting.saving import save
from lodocp.plotting.sections import Section

PathLike = str | os.PathLike[str] | None
# The range to show along each axis, by its name; None for the whole domain.
View = Mapping[str, Reals] | None
# Draws a chart into its part of a figure.
Chart = Callable[[SubFigure], None]

# The characters of a coordinate up to which matplotlib's own ticks stay apart.
_SHORT_LABEL = 4
# The inches of a chart beside the maps, and the least height of a figure that has one.
CHART_WIDTH = 3.8
CHART_HEIGHT = 3.2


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
        has_contours: Whether to draw contours over the colours.
        outlines: What to draw over each panel.
    """

    label: str
    panels: Mapping[str, Section | None]
    logarithmic: bool = False
    outliers: float = 0.0
    others: Sequence[Section | None] = ()
    has_contours: bool = False
    outlines: Sequence[Outline] = ()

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
    _space_ticks(axes)
    triangles = Triangulation(x, y, np.arange(len(x)).reshape(-1, 3))
    image = axes.tripcolor(triangles, values.ravel(), shading="gouraud", **scale)
    if group.has_contours:
        draw_contours(axes, part, norm.vmin or 0, norm.vmax or 0)
    draw_outlines(axes, list(group.outlines))
    return image


def _space_ticks(axes: Axes) -> None:
    """Write coordinates in full, and so few along x that a map's long ones stay apart."""
    axes.ticklabel_format(useOffset=False, scilimits=(-4, 8))
    ticks = np.asarray(MaxNLocator(4).tick_values(*axes.get_xlim()))
    if max(len(f"{tick:.9g}") for tick in ticks) > _SHORT_LABEL:
        axes.xaxis.set_major_locator(MaxNLocator(3, min_n_ticks=2))
        axes.tick_params(labelsize="small")
        if (axes.get_box_aspect() or 1) > 1:
            axes.tick_params("x", labelrotation=90)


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
    chart: Chart | None = None,
) -> Figure | None:
    """Draw and save a figure on rank 0, and return it there. Collective.

    Args:
        comm: The ranks.
        rows: The same groups for each plane. A plane that meets no active cell is left out.
        path: Where to write the picture.
        view: The part of the domain to show.
        mark: Called for each panel, to draw over it.
        chart: What to draw beside the maps.
    """
    figure = None
    with collective(comm):
        if comm.rank == 0:
            figure = figure_of(rows, view, mark) if chart is None else _beside(rows, mark, chart)
            add_legend(figure)
            save(figure, path)
    return figure


def _beside(
    rows: list[list[Group]], mark: Callable[[Axes, Section], None] | None, chart: Chart
) -> Figure:
    width, height = inches_of(_in_the_domain(rows))
    figure = Figure(figsize=(width + CHART_WIDTH, max(height, CHART_HEIGHT)), layout="constrained")
    maps, side = figure.subfigures(1, 2, squeeze=False, width_ratios=[width, CHART_WIDTH])[0]
    figure_of(rows, None, mark, maps)
    chart(side)
    return figure


def add_legend(figure: Figure) -> None:
    """Say below a figure what the lines mean that no panel's own legend explains."""
    panels = [axes for axes in figure.axes if axes.get_legend() is None]
    entries = {
        label: handle
        for axes in panels
        for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    if entries:
        style = {"fontsize": "small", "ncols": len(entries), "frameon": False}
        figure.legend(entries.values(), entries, loc="outside lower center", **style)


def _in_the_domain(rows: list[list[Group]]) -> list[list[Group]]:
    """Return the rows whose planes meet an active cell."""
    rows = [r for r in rows if all(len(s.values) for g in r for s in g.sections.values())]
    if not rows:
        raise ValueError("The plane meets no active cell. Choose another plane.")
    return rows


def figure_of(
    rows: list[list[Group]],
    view: View = None,
    mark: Callable[[Axes, Section], None] | None = None,
    within: SubFigure | None = None,
) -> Figure:
    """Draw what `draw` does, on rank 0: in a new figure, or `within` a part of one."""
    rows = _in_the_domain(rows)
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
                axes.tick_params(labelleft=False)
            if mark is not None:
                mark(axes, part)
        if image is not None:
            _colour_bar(figure, image, own, groups[0].label)
    return cast(Figure, figure.figure)


def _colour_bar(
    figure: Figure | SubFigure, image: ScalarMappable, panels: np.ndarray, label: str
) -> None:
    """Draw a colour bar as high as some `(rows, columns)` panels."""
    if isinstance(figure, SubFigure) and len(panels) == 1:  # Its layout cannot be compressed.
        bar = figure.colorbar(image, panels[0, -1].inset_axes((1.05, 0, 0.05, 1)), label=label)
    else:
        shape = {"pad": 0.02, "aspect": 20 * len(panels) ** 0.7}
        bar = figure.colorbar(image, ax=panels.ravel().tolist(), label=label, **shape)
    low, high = image.get_clim()
    if isinstance(image.norm, colors.LogNorm) and high < 100 * low:
        bar.set_ticks(LogLocator(subs=(1, 2, 5)))
        bar.formatter = StrMethodFormatter("{x:g}")
        bar.minorticks_off()


def _aspects(rows: list[list[Group]], view: View) -> list[float]:
    return [_aspect(next(iter(row[0].sections.values())), view) for row in rows]


def inches_of(rows: list[list[Group]], view: View = None) -> tuple[float, float]:
    """Return the width and the height that some rows of panels need."""
    count = sum(len(group.panels) for group in rows[0])
    aspects = _aspects(rows, view)
    width = 2.8 / max(1, *aspects) ** 0.5
    return (width + 0.5) * count + 0.9 * len(rows[0]), width * sum(aspects) + 0.9 * len(rows)
