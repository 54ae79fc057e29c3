"""The subcommands that build and solve. Each returns what is to be printed. All is collective."""

import math
import time
from argparse import Namespace

import lodocp
from lodocp.cli.entries import at_points, mesh_error_entry, steady_entry, summary
from lodocp.cli.in_time import is_in_time, run_in_time
from lodocp.cli.inputs import stated_inputs
from lodocp.cli.outputs import check_outputs, output_names
from lodocp.cli.reports import Report
from lodocp.cli.solvers import built_solver, check_rtol, chosen_solver, loaded_or_stated
from lodocp.cli.terms import check_early, keywords_of, targets_of
from lodocp.cli.values import COMM
from lodocp.errors import positive, warn_user
from lodocp.io.results.writer import Result, write_result
from lodocp.optimization.bounds import checked_state_bounds
from lodocp.problem.control import data_of
from lodocp.solvers.forecast import job_of


def build(options: Namespace) -> Report:
    """Build a space and save it."""
    check_outputs(options, [(options.output, ())])
    check_rtol(options)
    inputs = stated_inputs(options)
    started = time.perf_counter()
    for kind, table in (("wells", inputs.wells), ("sensors", inputs.sensors)):
        if extras := [name for name in (table.extras if table else ()) if name != "bottom"]:
            path = getattr(options, kind)
            warn_user(
                f"A space keeps only the places and names of the {kind}, not the columns "
                f"{' and '.join(extras)} of {path}. Pass --{kind} {path} to solve as well."
            )
    with built_solver(inputs.problem, inputs, options, options.decoupled, options.rtol) as solver:
        report = summary(solver, inputs.meshing, options, started)
        solver.save(options.output)
    return report | {"output": options.output}


def solve(options: Namespace) -> Report:
    """Solve for each target, in a new or a saved space."""
    output_names(options, len(options.target or [None]))  # A file of readings may yet add more.
    if options.misfit is not None:
        positive("--misfit", options.misfit, below=1)
    started = time.perf_counter()
    loaded, inputs = loaded_or_stated(options)
    if is_in_time(options, loaded):
        return run_in_time(options, loaded, inputs, started)
    problem = inputs.problem
    targets = targets_of(options, inputs)
    call = keywords_of(options, inputs)
    check_early(call, [target for _, target in targets], inputs)
    outputs = output_names(options, len(targets))
    is_limited = any(call[name] is not None for name in ("bounds", "sparsity", "total"))
    decoupled = bool(options.decoupled or is_limited or call["state_bounds"] or options.misfit)
    with loaded or chosen_solver(
        problem, inputs, options, job_of(len(targets), call), decoupled
    ) as solver:
        is_other = is_limited or options.misfit or options.gamma not in (None, problem.gamma)
        is_tied = loaded is not None and loaded.space == "paper" and loaded.coupled
        if is_tied and is_other and not call["state_bounds"]:
            raise ValueError(
                "For --bounds, --misfit or another --gamma, build the space with --decoupled."
            )
        report: Report = summary(solver, inputs.meshing, options, started) | {"solutions": []}
        for (text, target), (output, plot) in zip(targets, outputs, strict=True):
            solution = solver.solve(target, **call)
            assert isinstance(solution, lodocp.Solution)
            entry = {"target": text} | steady_entry(solution, inputs, options.budget)
            if output:
                solution.write(output)
                entry["output"] = output
            if plot:
                from lodocp.plotting import plot_solution

                plot_solution(solution, plot)
                entry["plot"] = plot
            report["solutions"].append(entry | mesh_error_entry(solution, options))
    return report


def state(options: Namespace) -> Report:
    """Solve the state equation for one control, perhaps above an obstacle."""
    started = time.perf_counter()
    ((output, plot),) = output_names(options, 1)
    loaded, inputs = loaded_or_stated(options)
    if is_in_time(options, loaded):
        return run_in_time(options, loaded, inputs, started)
    problem = inputs.problem
    domain = inputs.domain
    fine = data_of(problem)
    control = domain.one_of(options.control, inputs.wells)
    obstacle = domain.number_or_field(options.obstacle)
    sampled = fine.control.sample("--control", control, absent=0.0).values[:, None]
    checked_state_bounds("obstacle", (obstacle, None), fine)
    job = job_of(1, {"rtol": options.rtol, "state_bounds": (obstacle, None)})
    with loaded or chosen_solver(problem, inputs, options, job, decoupled=True) as solver:
        report = summary(solver, inputs.meshing, options, started)
        y = solver.solve_state(control, rtol=options.rtol, obstacle=obstacle)
    values = y.x.array
    inside = y.x.array[fine.equation.domain.rows]
    report["min"] = min(COMM.allgather(inside.min(initial=math.inf).item()))
    report["max"] = max(COMM.allgather(inside.max(initial=-math.inf).item()))
    sensors = fine.observation.columns
    report |= at_points(inputs, None, sensors.values(values) if sensors else None)
    if output:
        u = fine.control.as_field(sampled.copy())[:, 0]
        write_result(Result(fine, values, u, 0 * u, sampled, math.nan, problem.gamma), output)
    if plot:
        from lodocp.plotting import plot_fields

        plot_fields({"state": y}, plot, label="state", coefficient=problem)
    return report | {key: name for key, name in (("output", output), ("plot", plot)) if name}
