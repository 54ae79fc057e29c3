"""What a report says of a solver and of each solution. All is collective."""

import math
import time
from argparse import Namespace

import numpy as np

import lodocp
from lodocp.arrays import Reals
from lodocp.cli.inputs import Inputs
from lodocp.cli.meshes import Meshing
from lodocp.cli.reports import Report
from lodocp.cli.solvers import AnySolver
from lodocp.cli.walls import sides_of
from lodocp.meshes.nested_hierarchy import NestedHierarchy
from lodocp.problem.control import data_of
from lodocp.problem.transient import steady_part
from lodocp.solvers.solution import flows_behind
from lodocp.systems.tolerance import DEFAULT_RTOL

# The entries of a report that only a multiscale space has, with its attribute for each.
_OF_THE_SPACE = {
    "space": "space",
    "degree": "degree",
    "layers": "layers",
    "basis_functions": "dimension",
    "coupled": "coupled",
}

type AnySolution = lodocp.Solution | lodocp.TransientSolution


def summary(solver: AnySolver, meshing: Meshing, options: Namespace, started: float) -> Report:
    """Return what is printed of a solver, whose set-up began at the clock's time `started`."""
    hierarchy = data_of(steady_part(solver.problem)).hierarchy
    report: Report = {"size": np.ptp(hierarchy.frame, axis=1).tolist()}
    report |= {"coarse": meshing.coarse} if meshing.coarse else {}
    gamma = solver.problem.gamma if options.gamma is None else options.gamma
    has_space = isinstance(solver, lodocp.MultiscaleSolver)
    coarse_cells = hierarchy.block_count if isinstance(hierarchy, NestedHierarchy) else None
    report["coarse_cells"] = getattr(solver, "parts", coarse_cells)
    report["refinement"] = meshing.refinement
    report["fine_nodes"] = hierarchy.node_count
    if isinstance(solver.problem, lodocp.TransientProblem):
        report["time_steps"] = len(solver.problem.times) - 1
    return report | {
        "solver": "multiscale" if has_space else "fine",
        "method": solver.method,
        **{
            key: getattr(solver, name) if has_space else None for key, name in _OF_THE_SPACE.items()
        },
        "rtol": options.rtol or (solver.rtol if has_space else DEFAULT_RTOL),
        "gamma": None if vars(options).get("misfit") else gamma,
        "offline_seconds": round(time.perf_counter() - started, 2),
    }


def _of_optimum(solution: AnySolution) -> Report:
    return {
        "cost": solution.cost,
        "gamma": solution.gamma,
        "misfit": None if math.isnan(solution.misfit) else solution.misfit,
        "effort": solution.effort,
    }


def _of_iteration(solution: AnySolution) -> Report:
    return {
        "error_estimate": float(f"{solution.error_estimate:.3g}"),
        "iterations": solution.iterations,
    }


def steady_entry(solution: lodocp.Solution, inputs: Inputs, has_budget: bool) -> Report:
    """Return what is printed of one steady solution."""
    entry = _of_optimum(solution) | _of_iteration(solution)
    entry |= at_points(inputs, solution.rates, solution.readings)
    if multipliers := solution.multipliers:
        entry["multipliers"] = {"total": multipliers["total"]} if "total" in multipliers else {}
        for number, rows in enumerate(multipliers.get("constraints", ())):
            entry["multipliers"][f"constraint {number}"] = float(rows[0])
    if has_budget:
        entry["budget"] = dict(flows_behind(solution).budget(sides_of(data_of(inputs.problem))))
    return entry


def entry_in_time(solution: lodocp.TransientSolution, is_optimum: bool = True) -> Report:
    """Return what is printed of one solution in time."""
    entry = _of_optimum(solution) if is_optimum else {}
    entry |= _of_iteration(solution)
    if prices := solution.multipliers.get("cumulative"):
        entry["multipliers"] = {f"cumulative {n}": float(x[0]) for n, x in enumerate(prices)}
    series = {"time": solution.times[1:]}
    series |= {f"rate {name}": values for name, values in solution.actuators.items()}
    series |= {f"reading {name}": values for name, values in solution.sensors.items()}
    if len(series) > 1:
        entry["schedule"] = {name: values.tolist() for name, values in series.items()}
    return entry


def mesh_error_entry(solution: AnySolution, options: Namespace) -> Report:
    """Return the entry for --mesh-error. It comes last, so a lack of memory loses no result."""
    if not vars(options).get("mesh_error"):
        return {}
    errors = solution.mesh_error()._asdict()
    return {"mesh_error": {name: float(f"{error:.2g}") for name, error in errors.items()}}


def at_points(inputs: Inputs, rates: Reals | None, readings: Reals | None) -> Report:
    """Return any rates and readings, each as a list and by the points' names."""
    report: Report = {}
    if inputs.wells and rates is not None:
        report |= {"rates": rates.tolist(), "wells": inputs.wells.by_name(rates.tolist())}
    if inputs.sensors and readings is not None:
        values = readings.tolist()
        report |= {"readings": values, "sensors": inputs.sensors.by_name(values)}
    return report
