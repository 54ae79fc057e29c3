"""The subcommands that build and solve. Each returns what is to be printed. All is collective."""

import math
import time
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

import lodocp
from lodocp.arrays import Reals
from lodocp.cli.in_time import entry_in_time, in_time, initial_state_of, keywords_in_time
from lodocp.cli.inputs import Inputs, saved_inputs, stated_inputs
from lodocp.cli.meshes import Meshing
from lodocp.cli.reports import Report
from lodocp.cli.terms import check_early, keywords_of
from lodocp.cli.values import COMM
from lodocp.cli.walls import sides_of
from lodocp.cli.words import file_and_settings
from lodocp.errors import positive, warn_user
from lodocp.io.atomic import writable
from lodocp.io.hdf5 import space_path
from lodocp.io.results.in_time import table_path
from lodocp.io.results.writer import RESULT_SUFFIXES, Result, result_path, write_result
from lodocp.meshes.nested_hierarchy import NestedHierarchy
from lodocp.optimization.bounds import checked_state_bounds
from lodocp.parallel import collective
from lodocp.problem.control import data_of
from lodocp.problem.transient import AnyProblem, steady_part
from lodocp.solvers.first_answer import solver_for
from lodocp.solvers.forecast import Job, job_of
from lodocp.solvers.solution import flows_behind
from lodocp.solvers.transient_solution import budget_in_time
from lodocp.systems.tolerance import DEFAULT_RTOL

# The entries of a report that only a multiscale space has, with its attribute for each.
_OF_THE_SPACE = {
    "space": "space",
    "degree": "degree",
    "layers": "layers",
    "basis_functions": "dimension",
    "coupled": "coupled",
}
# The suffixes of a result in time, and of its table.
_IN_TIME = (".xdmf", ".npz")
_TABLE = (".csv",)
_ONLY_IN_TIME = (
    *("storage", "initial_state", "schedule"),
    *("final_target", "final_weight", "ramp", "cumulative"),
)

type AnySolver = lodocp.FineSolver | lodocp.MultiscaleSolver


def _summary(solver: AnySolver, meshing: Meshing, options: Namespace, started: float) -> Report:
    hierarchy = data_of(steady_part(solver.problem)).hierarchy
    report: Report = {"size": np.ptp(hierarchy.frame, axis=1).tolist()}
    report |= {"coarse": meshing.coarse} if meshing.coarse else {}
    gamma = solver.problem.gamma if options.gamma is None else options.gamma
    has_space = isinstance(solver, lodocp.MultiscaleSolver)
    coarse_cells = hierarchy.block_count if isinstance(hierarchy, NestedHierarchy) else None
    return report | {
        "coarse_cells": getattr(solver, "parts", coarse_cells),
        "refinement": meshing.refinement,
        "fine_nodes": hierarchy.node_count,
        **(
            {"time_steps": len(solver.problem.times) - 1}
            if isinstance(solver.problem, lodocp.TransientProblem)
            else {}
        ),
        "solver": "multiscale" if has_space else "fine",
        "method": solver.method,
        **{
            key: getattr(solver, name) if has_space else None for key, name in _OF_THE_SPACE.items()
        },
        "rtol": options.rtol or (solver.rtol if has_space else DEFAULT_RTOL),
        "gamma": None if vars(options).get("misfit") else gamma,
        "offline_seconds": round(time.perf_counter() - started, 2),
    }


def _check_outputs(options: Namespace, outputs: list[tuple[Any, tuple[str, ...]]]) -> None:
    """Refuse, before the long work, an output that cannot be written or that is an input.

    Args:
        options: The command's, which name the inputs.
        outputs: Each path with the suffixes that it may have; none for a saved space.
    """
    inputs = [vars(options).get(name) for name in ("coefficient", "mesh", "space", "source")]
    inputs += [options.boundary_values, options.reaction, *(vars(options).get("target") or ())]
    inputs += [vars(options).get(name) for name in ("storage", "initial_state", "control", "price")]
    inputs += [options.wells, options.sensors, *(vars(options).get("times") or ())]
    read = {Path(file_and_settings(name)[0]).resolve() for name in inputs if name}
    with collective(COMM):
        for path, suffixes in outputs:
            path = writable(path, suffixes)
            written = [path, path.with_suffix(".h5")] if path.suffix == ".xdmf" else [path]
            if {p.resolve() for p in written} & read:
                raise ValueError(f"Writing {path} would replace an input. Choose another name.")
            if suffixes == _TABLE:
                table_path(path)
            elif suffixes in ((), RESULT_SUFFIXES, _IN_TIME):
                (result_path if suffixes else space_path)(path)
            else:
                from lodocp.plotting.saving import picture_path

                picture_path(path)


def _check_rtol(options: Namespace) -> None:
    if options.rtol not in (None, math.inf):
        positive("--rtol", options.rtol, below=1)


def _built(
    problem: AnyProblem, inputs: Inputs, options: Namespace, decoupled: bool, rtol: float | None
) -> lodocp.MultiscaleSolver:
    kind = {"space": options.space_kind, "degree": options.degree, "parts": inputs.meshing.parts}
    coupled = False if decoupled else None
    return lodocp.MultiscaleSolver(problem, coupled=coupled, rtol=rtol, **kind)


def _chosen(
    problem: AnyProblem, inputs: Inputs, options: Namespace, job: Job, decoupled: bool
) -> AnySolver:
    """Set up the solver that --solver names."""
    if options.solver == "multiscale":
        # A single run does not repay a richer space, so the tolerance goes to the solves alone.
        return _built(problem, inputs, options, decoupled, None)
    return solver_for(problem, job._replace(may_build=options.solver == "auto"))


def build(options: Namespace) -> Report:
    """Build a space and save it."""
    _check_outputs(options, [(options.output, ())])
    _check_rtol(options)
    inputs = stated_inputs(options)
    started = time.perf_counter()
    for kind, table in (("wells", inputs.wells), ("sensors", inputs.sensors)):
        if extras := [name for name in (table.extras if table else ()) if name != "bottom"]:
            path = getattr(options, kind)
            warn_user(
                f"A space keeps only the places and names of the {kind}, not the columns "
                f"{' and '.join(extras)} of {path}. Pass --{kind} {path} to solve as well."
            )
    with _built(inputs.problem, inputs, options, options.decoupled, options.rtol) as solver:
        report = _summary(solver, inputs.meshing, options, started)
        solver.save(options.output)
    return report | {"output": options.output}


def _numbered(name: str | None, count: int) -> list[Any]:
    if name is None or count == 1:
        return [name] * count
    path = Path(name)
    return [str(path.with_stem(f"{path.stem}_{number}")) for number in range(count)]


def _outputs(options: Namespace, count: int, has_times: bool = False) -> list[tuple[Any, Any]]:
    """Return the names of the result and of the picture of each solution, having checked them."""
    outputs, plots = (_numbered(name, count) for name in (options.output, options.plot))
    pictures = (
        ".png",
        ".pdf",
        ".svg",
        *[".gif"] * (has_times or bool(options.times or options.space)),
    )
    checks = [
        (path, _IN_TIME if has_times or options.times else RESULT_SUFFIXES)
        for path in outputs
        if path
    ]
    checks += [(path, _TABLE) for path in _numbered(options.schedule, count) if path]
    _check_outputs(options, checks + [(path, pictures) for path in plots if path])
    return list(zip(outputs, plots, strict=True))


def _loaded_or_stated(options: Namespace) -> tuple[lodocp.MultiscaleSolver | None, Inputs]:
    _check_rtol(options)
    if options.space and vars(options).get("mesh_error"):
        raise ValueError(
            "--mesh-error needs the data themselves, and a saved space keeps only their samples on "
            "its own mesh. Give the coefficient and the other data in the place of --space."
        )
    solver = lodocp.MultiscaleSolver.load(options.space, COMM) if options.space else None
    if solver is None:
        return None, stated_inputs(options)
    return solver, saved_inputs(steady_part(solver.problem), options)


def _is_in_time(options: Namespace, loaded: lodocp.MultiscaleSolver | None) -> bool:
    if options.times or (loaded and isinstance(loaded.problem, lodocp.TransientProblem)):
        return True
    for name in (name for name in _ONLY_IN_TIME if vars(options).get(name) is not None):
        raise ValueError(f"--{name.replace('_', '-')} belongs to a problem in time. Add --times.")
    return False


def _run_in_time(
    options: Namespace, loaded: lodocp.MultiscaleSolver | None, inputs: Inputs, started: float
) -> Report:
    """Do `solve` or `state` for a problem in time."""
    if vars(options).get("obstacle"):
        raise ValueError("--obstacle is for steady problems. Leave it out, or leave out --times.")
    if options.schedule and not (inputs.wells or inputs.sensors):
        raise ValueError(
            "--schedule is a table of rates and readings. Give --wells, --actuators or --sensors."
        )
    problem, inputs = in_time(options, inputs, loaded and loaded.problem)
    is_solve = options.command == "solve"
    if is_solve:
        data = _targets(options, inputs)
        call = keywords_of(options, inputs) | keywords_in_time(options, inputs)
    else:
        data = [(options.control, inputs.domain.one_of(options.control, inputs.wells))]
        call = {"rtol": options.rtol, "initial_state": initial_state_of(options, inputs)}
    outputs = zip(
        _outputs(options, len(data), has_times=True),
        _numbered(options.schedule, len(data)),
        strict=True,
    )
    if loaded is not None and loaded.problem is not problem:
        with loaded:
            loaded = loaded.updated(problem)
    with loaded or _chosen(problem, inputs, options, job_of(len(data), call), True) as solver:
        report: Report = _summary(solver, inputs.meshing, options, started) | {"solutions": []}
        for (text, datum), ((output, plot), table) in zip(data, outputs, strict=True):
            solution = (solver.solve if is_solve else solver.simulate)(datum, **call)
            assert isinstance(solution, lodocp.TransientSolution)
            entry = {"target" if is_solve else "control": text} | entry_in_time(solution, is_solve)
            if vars(options).get("budget"):
                entry["budget"] = dict(budget_in_time(solution, sides_of(data_of(inputs.problem))))
            for path in filter(None, (table, output)):
                solution.write(path)
            if plot:
                from lodocp.plotting import animate, plot_solution

                (animate if plot.lower().endswith(".gif") else plot_solution)(solution, plot)
            files = {"schedule_file": table, "output": output, "plot": plot}
            entry |= {key: name for key, name in files.items() if name}
            report["solutions"].append(entry | _mesh_error(solution, options))
    return report


def _targets(options: Namespace, inputs: Inputs) -> list[tuple[str, Any]]:
    """Return the targets, with their names."""
    sensors = inputs.sensors
    if options.target:
        sets = ((text, inputs.domain.sets_of(text, sensors, "sensors")) for text in options.target)
        return [(text, target) for text, each in sets for target in each]
    if sensors and "reading" in sensors.extras:
        return [(options.sensors, sensors.extras["reading"])]
    if options.final_target:
        return [("none", None)]
    raise ValueError(f"{options.sensors} has no column called reading. Add one, or give --target.")


def _entry(solution: lodocp.Solution, inputs: Inputs, has_budget: bool) -> Report:
    """Return what is printed of one solution."""
    entry: Report = {"cost": solution.cost, "gamma": solution.gamma}
    misfit = None if math.isnan(solution.misfit) else solution.misfit
    entry |= {"misfit": misfit, "effort": solution.effort}
    entry["error_estimate"] = float(f"{solution.error_estimate:.3g}")
    entry["iterations"] = solution.iterations
    entry |= _at_points(inputs, solution.rates, solution.readings)
    if multipliers := solution.multipliers:
        entry["multipliers"] = {"total": multipliers["total"]} if "total" in multipliers else {}
        for number, rows in enumerate(multipliers.get("constraints", ())):
            entry["multipliers"][f"constraint {number}"] = float(rows[0])
    if has_budget:
        entry["budget"] = dict(flows_behind(solution).budget(sides_of(data_of(inputs.problem))))
    return entry


def _mesh_error(solution: lodocp.Solution | lodocp.TransientSolution, options: Namespace) -> Report:
    """Return the entry for --mesh-error. It comes last, so a lack of memory loses no result."""
    if not vars(options).get("mesh_error"):
        return {}
    errors = solution.mesh_error()._asdict()
    return {"mesh_error": {name: float(f"{error:.2g}") for name, error in errors.items()}}


def _at_points(inputs: Inputs, rates: Reals | None, readings: Reals | None) -> Report:
    """Return any rates and readings, each as a list and by the points' names."""
    report: Report = {}
    if inputs.wells and rates is not None:
        report |= {"rates": rates.tolist(), "wells": inputs.wells.by_name(rates.tolist())}
    if inputs.sensors and readings is not None:
        values = readings.tolist()
        report |= {"readings": values, "sensors": inputs.sensors.by_name(values)}
    return report


def solve(options: Namespace) -> Report:
    """Solve for each target, in a new or a saved space."""
    _outputs(options, len(options.target or [None]))  # A file of readings may yet add more.
    if options.misfit is not None:
        positive("--misfit", options.misfit, below=1)
    started = time.perf_counter()
    loaded, inputs = _loaded_or_stated(options)
    if _is_in_time(options, loaded):
        return _run_in_time(options, loaded, inputs, started)
    problem = inputs.problem
    targets = _targets(options, inputs)
    call = keywords_of(options, inputs)
    check_early(call, [target for _, target in targets], inputs)
    outputs = _outputs(options, len(targets))
    is_limited = any(call[name] is not None for name in ("bounds", "sparsity", "total"))
    decoupled = bool(options.decoupled or is_limited or call["state_bounds"] or options.misfit)
    with loaded or _chosen(
        problem, inputs, options, job_of(len(targets), call), decoupled
    ) as solver:
        is_other = is_limited or options.misfit or options.gamma not in (None, problem.gamma)
        is_tied = loaded is not None and loaded.space == "paper" and loaded.coupled
        if is_tied and is_other and not call["state_bounds"]:
            raise ValueError(
                "For --bounds, --misfit or another --gamma, build the space with --decoupled."
            )
        report: Report = _summary(solver, inputs.meshing, options, started) | {"solutions": []}
        for (text, target), (output, plot) in zip(targets, outputs, strict=True):
            solution = solver.solve(target, **call)
            assert isinstance(solution, lodocp.Solution)
            entry = {"target": text} | _entry(solution, inputs, options.budget)
            if output:
                solution.write(output)
                entry["output"] = output
            if plot:
                from lodocp.plotting import plot_solution

                plot_solution(solution, plot)
                entry["plot"] = plot
            report["solutions"].append(entry | _mesh_error(solution, options))
    return report


def state(options: Namespace) -> Report:
    """Solve the state equation for one control, perhaps above an obstacle."""
    started = time.perf_counter()
    ((output, plot),) = _outputs(options, 1)
    loaded, inputs = _loaded_or_stated(options)
    if _is_in_time(options, loaded):
        return _run_in_time(options, loaded, inputs, started)
    problem = inputs.problem
    domain = inputs.domain
    fine = data_of(problem)
    control = domain.one_of(options.control, inputs.wells)
    obstacle = domain.number_or_field(options.obstacle)
    sampled = fine.control.sample("--control", control, absent=0.0).values[:, None]
    checked_state_bounds("obstacle", (obstacle, None), fine)
    job = job_of(1, {"rtol": options.rtol, "state_bounds": (obstacle, None)})
    with loaded or _chosen(problem, inputs, options, job, decoupled=True) as solver:
        report = _summary(solver, inputs.meshing, options, started)
        y = solver.solve_state(control, rtol=options.rtol, obstacle=obstacle)
    values = y.x.array
    inside = y.x.array[fine.equation.domain.rows]
    report["min"] = min(COMM.allgather(inside.min(initial=math.inf).item()))
    report["max"] = max(COMM.allgather(inside.max(initial=-math.inf).item()))
    sensors = fine.observation.columns
    report |= _at_points(inputs, None, sensors.values(values) if sensors else None)
    if output:
        u = fine.control.as_field(sampled.copy())[:, 0]
        write_result(Result(fine, values, u, 0 * u, sampled, math.nan, problem.gamma), output)
    if plot:
        from lodocp.plotting import plot_fields

        plot_fields({"state": y}, plot, label="state", coefficient=problem)
    return report | {key: name for key, name in (("output", output), ("plot", plot)) if name}
