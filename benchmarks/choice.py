"""Measure the choices that lodocp makes for its user: of the solver, and of gamma.

    ./run python benchmarks/choice.py [--data DIR] solver|gamma [CASE...]

A case is one of run.py, perhaps followed by "+wells", "+sensors", "+wall", "+regions" or, for
gamma, "+bounds".
"""

import argparse
import json
import sys
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

from timing import median, seconds  # isort: skip

import numpy as np
from jobs import SOLVERS
from problems import Case, make_case

import lodocp
from lodocp.problem.control import data_of, with_gamma
from lodocp.solvers.forecast import Job, forecasts, size_of

_KINDS = ("", "+wells", "+sensors", "+wall", "+regions")
CASES = [f"{name}{kind}" for name in ("oscillatory-320", "random-48") for kind in _KINDS]
CASES += ["oscillatory-1024", "triangles-100k", "tetrahedra-100k", "egg"]
PUBLIC = ["spe10-layer", "spe10-layer+wells", "spe10", "electrode-100"]
# In 3D a factorization is tried up to this many nodes. Beyond, it takes many minutes.
_MOST_FACTORED = 125_000


def points_of(case: Case) -> list[np.ndarray]:
    """Return the positions of 10 wells, and those of 20 sensors."""
    size = np.array(case.size[: case.dimension])
    random = np.random.RandomState(0)
    return [random.uniform(0.2, 0.8, (n, case.dimension)) * size for n in (10, 20)]


def has_sensors(problem: lodocp.ControlProblem) -> bool:
    """Return whether the targets are readings."""
    return data_of(problem).observation.columns is not None


def problem_of(case: Case, kind: str) -> lodocp.ControlProblem:
    """Return a case's problem with 10 wells and 20 sensors, those sensors, a wall or regions."""
    size = case.size
    wells, sensors = points_of(case)
    data: dict[str, dict[str, Any]] = {
        "wells": {"wells": wells, "sensors": sensors},
        "sensors": {"sensors": sensors},
        "wall": {
            "dirichlet": lambda x: np.isclose(x[0], size[0]),
            "control_boundary": lambda x: np.isclose(x[0], 0),
        },
        "regions": {
            "observation": lambda x: x[0] > 0.3 * size[0],
            "control_region": lambda x: x[1] < 0.8 * size[1],
        },
    }
    meshes = case.problem().meshes
    return lodocp.ControlProblem(meshes, case.coefficient, case.gamma, **data.get(kind, {}))


def targets_of(case: Case, problem: lodocp.ControlProblem, count: int) -> np.ndarray:
    """Return waves at the nodes, or at the sensors."""
    if has_sensors(problem):
        _, sensors = points_of(case)
        return case.targets(sensors, count)
    return case.targets(problem.function_space.tabulate_dof_coordinates(), count)


def totals(case: Case, problem: lodocp.ControlProblem, method: str) -> dict[int, float]:
    """Return a solver's time for 1, 30 and 1,000 targets, with its set-up; batches are scaled."""
    is_large = data_of(problem).hierarchy.node_count > 500_000
    targets, solvers = targets_of(case, problem, 16 if is_large else 32), []

    def build() -> None:
        solvers.clear()
        solvers.append(SOLVERS[method](problem))

    def solve(count: int) -> object:
        batch = solvers[0].solve_many(targets[:count])
        return batch.costs if has_sensors(problem) else (batch.states, batch.controls)

    set_up = median(build, 2)
    one, each = (median(partial(solve, n), 1) / n for n in (1, len(targets)))
    solvers[0].close()
    print(method, json.dumps([set_up, one, each]), file=sys.stderr, flush=True)
    return {1: set_up + one, 30: set_up + 30 * each, 1000: set_up + 1000 * each}


def solver_cells(case: Case, kind: str) -> list[str]:
    """Return, for each number of targets, the chosen solver's time over the quickest one's."""
    problem, cells = problem_of(case, kind), []
    size = size_of(data_of(problem))
    factors = size.dimension < 3 or size.nodes <= _MOST_FACTORED
    times = {m: totals(case, problem, m) for m in SOLVERS if factors or m != "direct"}
    for count in (1, 30, 1000):
        chosen = forecasts(size, Job(count))[0].method
        least = min(own[count] for own in times.values())
        cells.append(f"{times[chosen][count] / least:.2f} ({chosen})")
    return cells


def gamma_cells(case: Case, kind: str) -> list[str]:
    """Return, for each misfit, the search's time over that of one set-up and solve at its gamma."""
    problem, cells = with_gamma(problem_of(case, kind), 1.0), []
    target, call = targets_of(case, problem, 1)[0], {}
    if kind == "bounds":
        call["bounds"] = (0, 2 * lodocp.solve(problem, target, misfit=0.2).effort)
    for goal in (0.9, 0.5, 0.2, 0.05):
        found: list[lodocp.Solution] = []
        search = seconds(partial(_keep, found, lodocp.solve, problem, target, misfit=goal, **call))
        once = seconds(
            partial(_keep, [], lodocp.solve, problem, target, gamma=found[0].gamma, **call)
        )
        off = found[0].misfit / goal - 1
        outcome = f"{off:+.1%}" if abs(off) <= 0.02 else f"nearest {found[0].misfit:.3g}"
        cells.append(f"{search / once:.1f} ({outcome})")
    return cells


def _keep(found: list[Any], solve: Callable[..., Any], *given: Any, **options: Any) -> None:
    """Keep a solve's answer, or the nearest one."""
    try:
        found.append(solve(*given, **options))
    except lodocp.ConvergenceError as error:
        print(error, file=sys.stderr)
        found.append(error.solution)


def main() -> None:
    """Print a row of the table for each case."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("choice", choices=("solver", "gamma"))
    parser.add_argument("cases", nargs="*", metavar="CASE")
    parser.add_argument("--data", metavar="DIR", help="the folder of the public fields")
    options = parser.parse_intermixed_args()
    warnings.simplefilter("ignore", lodocp.AccuracyWarning)
    cells, names = solver_cells, CASES + PUBLIC * bool(options.data)
    if options.choice == "gamma":
        cells, names = gamma_cells, [*names, "oscillatory-320+bounds"]
    for name in options.cases or names:
        base, _, kind = name.partition("+")
        case = make_case(base, options.data)
        for make in SOLVERS.values():  # Compile the loops.
            small = problem_of(case.shrunk(), kind)
            _ = make(small).solve_many(targets_of(case, small, 8)).costs
        print(f"| `{name}` | {' | '.join(cells(case, kind))} |", flush=True)


if __name__ == "__main__":
    main()
