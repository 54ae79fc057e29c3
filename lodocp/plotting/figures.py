"""The figures."""

from collections.abc import Mapping, Sequence
from functools import partial

from mpi4py import MPI

import dolfinx
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from lodocp.communicators import communicator_of
from lodocp.parallel import collective
from lodocp.plotting.controls import WallControl, draw_rates
from lodocp.plotting.in_time import plot_snapshots
from lodocp.plotting.lines import limit_outlines, region_outlines
from lodocp.plotting.marks import mark_points
from lodocp.plotting.panels import Chart, Group, PathLike, draw
from lodocp.plotting.saving import save
from lodocp.plotting.sections import Plane, Section, section, section_of
from lodocp.problem.control import ControlProblem, data_of
from lodocp.problem.fine import FineProblem
from lodocp.solvers.multiscale_solver import MultiscaleSolver
from lodocp.solvers.solution import Solution, optimum_of
from lodocp.solvers.transient_solution import TransientSolution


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
    mesh = next(iter(fields.values())).function_space.mesh
    active = None if coefficient is None else data_of(coefficient).active
    groups = [] if coefficient is None else [_coefficient(data_of(coefficient), plane)]
    panels = {title: section_of(field, plane, active) for title, field in fields.items()}
    return draw(communicator_of(mesh), [[*groups, Group(label, panels, logarithmic)]], path)


def plot_coefficient(
    problem: ControlProblem, path: PathLike = None, *, plane: Plane = None
) -> Figure | None:
    """Draw the coefficient as the fine mesh sees it; of a tensor, each diagonal entry."""
    data = data_of(problem)
    return draw(data.comm, [[_coefficient(data, plane, every_entry=True)]], path)


def plot_solution(
    solution: Solution | TransientSolution, path: PathLike = None, *, plane: Plane = None
) -> Figure | None:
    """Draw the coefficient, the state with its contours, and what is controlled.

    That is a map of a distributed control, a bar for each actuator's rate, or a wall's control
    along its wall. Lines show the regions, and where a bound is reached. In 3D there is a row of
    maps for each of the three planes through the middle, unless one is given.

    Of a solution in time it draws the state at four times, in one plane. Below them is the control
    at those times, and then any rates and readings against time.
    """
    if isinstance(solution, TransientSolution):
        return plot_snapshots(solution, path, plane)
    optimum = optimum_of(solution)
    data = optimum.model.fine
    chart: Chart | None = None
    if data.control.columns:
        chart = partial(draw_rates, rates=solution.actuators, bounds=optimum.options.bounds)
    elif data.controlled_facets is not None:
        chart = WallControl(data, {"": solution.control.x.array}).draw

    def row(plane: Plane) -> list[Group]:
        lines = region_outlines(data, plane) | limit_outlines(optimum, plane)
        on_state = ["observed", "state at a bound", *["controlled"] * bool(chart)]
        state = Group(
            "state",
            {"state": section_of(solution.state, plane, data.active)},
            outliers=0.005 if data.control.columns else 0,
            has_contours=True,
            outlines=[lines.pop(label) for label in on_state if label in lines],
        )
        if chart is not None:
            return [_coefficient(data, plane), state]
        panel = {"control": section_of(solution.control, plane, data.active)}
        control = Group("control", panel, outlines=list(lines.values()))
        return [_coefficient(data, plane), state, control]

    def mark(axes: Axes, part: Section) -> None:
        # Each panel has one kind of names, which leaves them more room.
        named = {"coefficient": ["sensors"], "state": ["actuators"]}
        if len(part.axes) == 2:
            mark_points(axes, part.axes, data, named.get(axes.get_title().split()[0], ()))

    planes = [plane]
    if plane is None and data.hierarchy.dimension == 3:
        planes = list(zip("zyx", data.hierarchy.box.mean(axis=1)[::-1].tolist(), strict=True))
    return draw(data.comm, list(map(row, planes)), path, mark=mark, chart=chart)


def plot_basis_function(
    solver: MultiscaleSolver, i: int, path: PathLike = None, *, plane: Plane = None
) -> Figure | None:
    """Draw both components of basis function `i` around its point, and on the paper's its hat."""
    data = data_of(solver.problem)
    (first, second) = solver.basis_function(i)
    centre = solver.basis_points[i]
    box = data.hierarchy.box
    plane = plane or ("z", centre[-1])
    panels = {"first component": first}
    if solver.space == "paper":
        vertex = np.linalg.norm(data.nested.coarse.points - centre, axis=1).argmin()
        hat = data.nested.prolongation[:, [vertex]].toarray()[:, 0]
        panels = {"hat function": data.hierarchy.function("hat", hat)} | panels
    groups = [
        Group("value", {title: section_of(f, plane, data.active) for title, f in panels.items()}),
        Group("value", {"second component": section_of(second, plane, data.active)}),
    ]
    # The cells around it show how large they are there, in a graded mesh too.
    distances = np.sort(abs(np.unique(solver.basis_points, axis=0) - centre).max(axis=1))
    width = distances[min(2 * len(centre), len(distances) - 1)] or np.inf
    view = np.clip(centre + 4 * width * np.array([[-1], [1]]), *box.T)
    return draw(data.comm, [groups], path, dict(zip("xyz", view.T, strict=False)))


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
            axes = figure.subplots()
            ticks = set[float]()
            for number, (label, values) in enumerate(errors.items()):
                x = sizes[label] if isinstance(sizes, Mapping) else sizes
                axes.loglog(x, values, marker="ox+s^v"[number % 6], fillstyle="none", label=label)
                ticks.update(x)
            ends = np.array([min(ticks), max(ticks)])
            top = max(map(max, errors.values()))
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


def _coefficient(data: FineProblem, plane: Plane, every_entry: bool = False) -> Group:
    values = data.samples.means()
    mesh = data.hierarchy.fine_mesh
    if values.ndim == 1:
        entries = {"coefficient": values}
    else:
        diagonal = values if values.ndim == 2 else values.diagonal(axis1=1, axis2=2)
        shown = diagonal.T if every_entry else diagonal.T[:1]
        entries = {f"coefficient $A_{{{i}{i}}}$": entry for i, entry in enumerate(shown, start=1)}
    return Group(
        "coefficient", {k: section(mesh, v[:, None], plane) for k, v in entries.items()}, True
    )
