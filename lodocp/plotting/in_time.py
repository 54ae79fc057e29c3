"""Pictures of a solution in time: its rates and readings, some snapshots, or an animation."""

import io
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from PIL import Image

from lodocp.arrays import Reals
from lodocp.errors import integer
from lodocp.io.atomic import writable
from lodocp.parallel import collective
from lodocp.plotting.controls import WallControl
from lodocp.plotting.lines import Outline, region_outlines
from lodocp.plotting.marks import mark_points
from lodocp.plotting.panels import (
    CHART_HEIGHT,
    Group,
    PathLike,
    add_legend,
    draw,
    figure_of,
    inches_of,
)
from lodocp.plotting.saving import picture_path, save, save_frames
from lodocp.plotting.sections import Plane, Section, section_of
from lodocp.problem.fine import FineProblem
from lodocp.progress import shown
from lodocp.solvers.transient_solution import TransientSolution, trajectory_of

# A longer legend would hide the curves.
_MOST_LABELS = 24
# The inches of one panel of curves.
_CURVES_HEIGHT = 2.4


def plot_schedule(solution: TransientSolution, path: PathLike = None) -> Figure | None:
    """Draw the actuators' rates and the sensors' readings against time."""
    comm = _fine_of(solution).comm
    figure = None
    with collective(comm):
        if not (count := bool(solution.actuators) + bool(solution.sensors)):
            raise ValueError("This problem has no actuators and no sensors. Use plot_solution.")
        if comm.rank == 0:
            figure = Figure(figsize=(8, 0.5 + _CURVES_HEIGHT * count), layout="constrained")
            _draw_curves(solution, list(figure.subplots(count, sharex=True, squeeze=False)[:, 0]))
            save(figure, path)
    return figure


def _draw_curves(solution: TransientSolution, panels: list[Axes]) -> None:
    """Draw a rate as constant within each step, and a reading at the end of its step."""
    kinds = {"rate": solution.actuators, "reading": solution.sensors}
    shown_kinds: Mapping[str, Mapping[str, Reals]] = {key: x for key, x in kinds.items() if x}
    for axes, (label, curves) in zip(panels, shown_kinds.items(), strict=True):
        lines = []
        for number, values in enumerate(curves.values()):
            style: dict[str, Any] = {
                "color": f"C{number % 10}",
                "linestyle": ("-", "--", ":")[number // 10 % 3],
            }
            if label == "rate":
                lines += axes.step(
                    solution.times, np.append(values[0], values), where="pre", **style
                )
            else:
                lines += axes.plot(
                    solution.times[1:], values, marker="." * (len(values) < 30), **style
                )
        axes.set(ylabel=label, xlim=solution.times[[0, -1]])
        if len(lines) <= _MOST_LABELS:
            place: dict[str, Any] = {
                "loc": "center left",
                "bbox_to_anchor": (1, 0.5),
                "ncols": -(-len(lines) // 12),
            }
            legend = axes.legend(lines, ["-"] * len(lines), fontsize="x-small", **place)
            for text, name in zip(legend.get_texts(), curves, strict=True):
                text.set(text=name, parse_math=False)
    panels[-1].set_xlabel("time")


def plot_snapshots(
    solution: TransientSolution, path: PathLike, plane: Plane, count: int = 4
) -> Figure | None:
    """Draw the state at some times, and below it the control, or the rates and the readings."""
    fine = _fine_of(solution)
    times = solution.times
    wanted = np.linspace(times[0], times[-1], count + 1)[1:]
    numbers = np.unique(abs(times[1:] - wanted[:, None]).argmin(axis=1))
    steps = {f"t = {times[n + 1]:.4g}": solution[n] for n in numbers.tolist()}
    regions = region_outlines(fine, plane)
    groups = [
        _group(
            fine,
            name,
            regions,
            {
                title: section_of(getattr(step, name), plane, fine.active)
                for title, step in steps.items()
            },
        )
        for name in _fields_of(fine)
    ]
    wall = None
    if fine.controlled_facets is not None:
        wall = WallControl(fine, {title: step.control.x.array for title, step in steps.items()})
    curves = bool(solution.actuators) + bool(solution.sensors)
    # The first panel has the actuators' names, and the second the sensors'.
    names = iter([["actuators"], ["sensors"]] if len(steps) > 1 else [["actuators", "sensors"]])

    def mark(axes: Axes, part: Section) -> None:
        if len(part.axes) == 2:
            mark_points(axes, part.axes, fine, next(names, ()))

    figure = None
    with collective(fine.comm):
        if fine.comm.rank == 0:
            rows = [inches_of([[group]]) for group in groups]
            heights = [height for _, height in rows] + [CHART_HEIGHT] * bool(wall)
            heights += [_CURVES_HEIGHT * curves] * bool(curves)
            figure = Figure(figsize=(max(rows[0][0], 7), sum(heights)), layout="constrained")
            parts = figure.subfigures(len(heights), squeeze=False, height_ratios=heights)[:, 0]
            for part, group in zip(parts, groups, strict=False):
                figure_of([[group]], mark=mark, within=part)
            if wall is not None:
                wall.draw(parts[len(groups)])
            if curves:
                panels = parts[-1].subplots(curves, sharex=True, squeeze=False)[:, 0]
                _draw_curves(solution, list(panels))
            add_legend(figure)
            save(figure, path)
    return figure


def animate(
    solution: TransientSolution, path: PathLike, *, plane: Plane = None, frames: int = 50
) -> None:
    """Write an animated GIF of the state and of a distributed control, each on one scale.

    Args:
        solution: The solution.
        path: Ends in `.gif`.
        plane: The section of a 3D domain.
        frames: The most pictures. They show the steps nearest to evenly spaced times.
    """
    fine = _fine_of(solution)
    with collective(fine.comm):
        checked = writable(path, (".gif",))
        if fine.comm.rank == 0:
            picture_path(checked)
        wanted = np.linspace(
            solution.times[0], solution.times[-1], integer("frames", frames, 1) + 1
        )
    numbers = np.unique(abs(solution.times[1:] - wanted[1:, None]).argmin(axis=1)).tolist()
    sections = {
        name: [section_of(getattr(solution[n], name), plane, fine.active) for n in numbers]
        for name in _fields_of(fine)
    }
    regions = region_outlines(fine, plane)
    pictures = []
    for frame, number in enumerate(shown(fine.comm, numbers, "frames")):
        title = f"t = {solution.times[number + 1]:.4g}"
        groups = [
            replace(_group(fine, name, regions, {title: parts[frame]}), others=parts)
            for name, parts in sections.items()
        ]
        figure = draw(fine.comm, [groups], None, mark=lambda axes, part: _mark(axes, part, fine))
        if figure is not None:
            figure.savefig(content := io.BytesIO(), format="png")
            pictures.append(Image.open(content).convert("RGB"))
    with collective(fine.comm):
        if fine.comm.rank == 0:
            save_frames(pictures, checked)


def _fine_of(solution: object) -> FineProblem:
    if not isinstance(solution, TransientSolution):
        raise TypeError(f"solution must be a TransientSolution, not {type(solution).__name__}.")
    return trajectory_of(solution).evolution.fine


def _fields_of(fine: FineProblem) -> list[str]:
    """Return what to draw. The control of actuators or of a wall would be dots or a thin line."""
    is_thin = fine.control.columns or fine.controlled_facets is not None
    return ["state"] if is_thin else ["state", "control"]


def _group(
    fine: FineProblem, name: str, regions: dict[str, Outline], panels: dict[str, Section | None]
) -> Group:
    """Return some panels of the state or of the control, with the regions that belong on them."""
    has_map = "control" in _fields_of(fine)
    labels = ["observed", *["controlled"] * (not has_map)] if name == "state" else ["controlled"]
    outlines = [regions[label] for label in labels if label in regions]
    spikes = 0.002 if fine.control.columns else 0.0
    return Group(name, panels, outliers=spikes, has_contours=name == "state", outlines=outlines)


def _mark(axes: Axes, part: Section, fine: FineProblem) -> None:
    if len(part.axes) == 2:
        mark_points(axes, part.axes, fine)
