"""The figures."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TypedDict

from mpi4py import MPI

import dolfinx
import numpy as np
from matplotlib import colors
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure
from matplotlib.tri import Triangulation

from lodocp.arrays import Mask, Reals
from lodocp.parallel import collective
from lodocp.plotting.marks import mark_points
from lodocp.plotting.saving import save
from lodocp.plotting.sections import Plane, Section, section
from lodocp.problem.control import ControlProblem, data_of
from lodocp.problem.fine import FineProblem
from lodocp.solvers.multiscale_solver import MultiscaleSolver
from lodocp.solvers.solution import Solution, result_of

PathLike = str | os.PathLike[str] | None
# The range to show along each axis, by its name; None for the whole domain.
View = Mapping[str, Reals] | None


class _Scale(TypedDict):
    """How values become colours, in matplotlib's keywords."""

    norm: colors.Normalize
    cmap: str


@dataclass(frozen=True)
class _Group:
    """Panels that share one scale, by their titles. Their sections are None off rank 0.

    Attributes:
        outliers: The share of the values at each end that the scale may leave out.
    """

    label: str
    panels: Mapping[str, Section | None]
    logarithmic: bool = False
    outliers: float = 0.0

    @property
    def sections(self) -> dict[str, Section]:
        """The panels, on rank 0."""
        return {title: part for title, part in self.panels.items() if part is not None}


def plot_fields(
    fields: Mapping[str, dolfinx.fem.Function],
    path: PathLike = None,
    *,
    label: str = "value",
    coefficient: ControlProblem | None = None,
    logarithmic: bool = False,
    plane: Plane = None,
) -> Figure | None:
    """Draw P1 or Q1 Functions side by side on one scale, each under its key.

    Args:
        fields: The Functions by title.
        path: Where to write the picture.
        label: The name of their values.
        coefficient: A problem whose coefficient is to be drawn first. Its inactive cells are
            left blank in all panels.
        logarithmic: Draw their magnitudes, over eight decades.
        plane: The section of a 3D domain.
    """
    if not fields:
        raise ValueError("fields is empty. Pass a dict from titles to Functions.")
    groups = [] if coefficient is None else [_coefficient(data_of(coefficient), plane)]
    active = None if coefficient is None else data_of(coefficient).active
    panels = {title: _field(field, plane, active) for title, field in fields.items()}
    groups.append(_Group(label, panels, logarithmic))
    return _draw(next(iter(fields.values())).function_space.mesh.comm, groups, path)


def plot_coefficient(
    problem: ControlProblem, path: PathLike = None, *, plane: Plane = None
) -> Figure | None:
    """Draw the coefficient as the fine mesh sees it; of a tensor, each diagonal entry."""
    data = data_of(problem)
    return _draw(data.comm, [_coefficient(data, plane, every_entry=True)], path)


def plot_solution(
    solution: Solution, path: PathLike = None, *, plane: Plane = None
) -> Figure | None:
    """Draw the coefficient, the state and the control, with any sensors and the wells' rates."""
    data = result_of(solution).fine
    groups = [_coefficient(data, plane)]
    state = {"state": _field(solution.state, plane, data.active)}
    groups.append(_Group("y", state, outliers=0.005 if data.wells else 0))  # Wells are spikes.
    if solution.rates is None and data.control_boundary is None:
        groups.append(_Group("u", {"control": _field(solution.control, plane, data.active)}))
    else:  # The control would be a few dots or a thin line.
        groups.append(_Group("p", {"adjoint": _field(solution.adjoint, plane, data.active)}))

    def mark(axes: Axes, part: Section) -> None:
        if len(part.axes) == 2:
            mark_points(
                axes,
                part.axes,
                data,
                solution.rates if axes.get_title().startswith("state") else None,
            )

    return _draw(data.comm, groups, path, mark=mark)


def plot_basis_function(
    solver: MultiscaleSolver, i: int, path: PathLike = None, *, plane: Plane = None
) -> Figure | None:
    """Draw both components of basis function `i` around its point, and on the paper's its hat."""
    data, (first, second) = data_of(solver.problem), solver.basis_function(i)
    centre, box = solver.basis_points[i], data.hierarchy.box
    plane, panels = plane or ("z", centre[-1]), {"first component": first}
    if solver.space == "paper":
        vertex = np.linalg.norm(data.nested.coarse.points - centre, axis=1).argmin()
        hat = data.nested.prolongation[:, [vertex]].toarray()[:, 0]
        panels = {"hat function": data.hierarchy.function("hat", hat)} | panels
    groups = [
        _Group("value", {title: _field(f, plane, data.active) for title, f in panels.items()}),
        _Group("value", {"second component": _field(second, plane, data.active)}),
    ]
    # The cells around it show how large they are there, in a graded mesh too.
    distances = np.sort(abs(np.unique(solver.basis_points, axis=0) - centre).max(axis=1))
    width = distances[min(2 * len(centre), len(distances) - 1)] or np.inf
    view = np.clip(centre + 4 * width * np.array([[-1], [1]]), *box.T)
    return _draw(data.comm, groups, path, dict(zip("xyz", view.T, strict=False)))


def plot_convergence(
    sizes: Sequence[float] | Mapping[str, Sequence[float]],
    errors: Mapping[str, Sequence[float]],
    path: PathLike = None,
    *,
    slopes: Sequence[float] = (1, 2),
    ylabel: str = "relative error",
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Figure | None:
    """Draw errors against the coarse mesh size, on logarithmic axes with slope guides.

    Args:
        sizes: The values of H, for all curves or for each by its label.
        errors: The curves by label.
        path: Where to write the picture.
        slopes: The powers of H to draw guides for.
        ylabel: What the errors are.
        comm: The ranks that call this.
    """
    figure = None
    with collective(comm):
        if comm.rank == 0:
            figure = Figure(figsize=(7.5, 4.4), layout="constrained")
            axes, ticks = figure.subplots(), set[float]()
            for number, (label, values) in enumerate(errors.items()):
                x = sizes[label] if isinstance(sizes, Mapping) else sizes
                axes.loglog(x, values, marker="ox+s^v"[number % 6], fillstyle="none", label=label)
                ticks.update(x)
            ends, top = np.array([min(ticks), max(ticks)]), max(map(max, errors.values()))
            for number, slope in enumerate(slopes):
                guide = 1.5 * top * (ends / ends[1]) ** slope
                style = ("--", ":", "-.")[number % 3]
                axes.loglog(ends, guide, style, color="gray", label=f"$H^{{{slope:g}}}$")
            axes.set_xticks([], minor=True)
            axes.set_xticks(sorted(ticks), [f"1/{1 / h:.3g}" for h in sorted(ticks)])
            axes.set(xlabel="coarse mesh size $H$", ylabel=ylabel)
            figure.legend(loc="outside right upper", fontsize="small")
            save(figure, path)
    return figure


def _field(
    function: dolfinx.fem.Function, plane: Plane, active: Mask | None = None
) -> Section | None:
    space = function.function_space
    cells = space.mesh.topology.index_map(space.mesh.topology.dim).size_local
    element = space.ufl_element()
    if function.ufl_shape or element.is_quadrature or element.embedded_subdegree > 1:
        raise ValueError(f"{function.name} is not a scalar of degree 0 or 1. Interpolate it first.")
    values = function.x.array[space.dofmap.list[:cells]]
    return section(
        space.mesh, values if active is None else np.where(active[:, None], values, np.nan), plane
    )


def _coefficient(data: FineProblem, plane: Plane, every_entry: bool = False) -> _Group:
    values, mesh = data.samples.means(), data.hierarchy.fine_mesh
    if values.ndim == 1:
        entries = {"coefficient": values}
    else:
        diagonal = values if values.ndim == 2 else values.diagonal(axis1=1, axis2=2)
        shown = diagonal.T if every_entry else diagonal.T[:1]
        entries = {f"coefficient $A_{{{i}{i}}}$": entry for i, entry in enumerate(shown, start=1)}
    return _Group("A", {k: section(mesh, v[:, None], plane) for k, v in entries.items()}, True)


def _scale(group: _Group) -> _Scale:
    """Return the range and the colour map that suit a group's values."""
    values = np.concatenate([panel.values.ravel() for panel in group.sections.values()])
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
    axes: Axes, part: Section, group: _Group, scale: _Scale, view: View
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
    extent = np.ptp(_limits(part, view), axis=1)
    return float(np.clip(extent[1] / extent[0], 0.25, 3)) if len(extent) == 2 else 0.8


def _draw(
    comm: MPI.Comm,
    groups: list[_Group],
    path: PathLike,
    view: View = None,
    mark: Callable[[Axes, Section], None] | None = None,
) -> Figure | None:
    figure = None
    with collective(comm):
        if comm.rank == 0:
            if not all(len(part.values) for group in groups for part in group.sections.values()):
                raise ValueError("The plane meets no active cell. Choose another plane.")
            count = sum(len(group.panels) for group in groups)
            aspect = _aspect(next(iter(groups[0].sections.values())), view)
            width = 2.8 / max(1, aspect) ** 0.5
            size = ((width + 0.6) * count + 0.9 * len(groups), width * aspect + 0.9)
            figure = Figure(figsize=size, layout="compressed")
            row = list(figure.subplots(1, count, squeeze=False)[0])
            for group in groups:
                scale, own = _scale(group), [row.pop(0) for _ in group.panels]
                for axes, (title, part) in zip(own, group.sections.items(), strict=True):
                    axes.set_title(title + part.note, fontsize="medium")
                    if len(part.axes) == 1 and axes is not own[0]:
                        axes.sharey(own[0])
                    image = _panel(axes, part, group, scale, view)
                    if mark is not None:
                        mark(axes, part)
                if image is not None:
                    figure.colorbar(image, ax=own, label=group.label, pad=0.02)
            save(figure, path)
    return figure
