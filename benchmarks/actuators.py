"""Measure actuators: the promise against dense optima, and the time and memory of large jobs.

    ./run mpirun -n 3 python benchmarks/actuators.py sweep [--count N]    # or on one rank
    ./run python benchmarks/actuators.py spe10 --data DIR [--hypre PYTHON]
    ./run python benchmarks/actuators.py many

The sweep exits with 1 if an answer misses its tolerance in silence. docs/accuracy.md and
docs/performance.md have the results.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from timing import peak_memory  # isort: skip

import numpy as np
import scipy.sparse
from problems import make_case

import lodocp
from lodocp.assembly.cell_matrices import Assembler
from lodocp.problem.control import data_of

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from accuracy import say
from actuator_cases import SOLVERS, Case, measure
from cases import box


def sweep(count: int) -> int:
    """Print the errors of each drawn case, and a summary for each solver."""
    quiet: dict[str, list[dict[str, float]]] = {name: [] for name in SOLVERS}
    for case in map(Case, range(count)):
        for name, errors, terms, warnings in measure(case):
            figures = ", ".join(f"{key} {value:.0e}" for key, value in errors.items())
            say(f"{case.name}; {' '.join(terms)}; {name}: {figures} {' '.join(warnings)}")
            quiet[name] += [] if warnings else [errors]
    missed = False
    for name, rows in quiet.items():
        worst = {key: max(row[key] for row in rows) for key in rows[0]}
        figures = ", ".join(f"{key} {value:.1e}" for key, value in worst.items())
        say(f"== {name}: worst {figures}; {count - len(rows)} of {count} warn")
        missed |= max(worst.values()) > 0.01 or (name == "direct" and worst["budget"] > 1e-8)
    return int(missed)


def pit(x: np.ndarray) -> np.ndarray:
    """Return where the head must be lowered."""
    return (abs(x[0] - 0.6) < 0.12) & (abs(x[1] - 1.1) < 0.2) & (x[2] > 0.12)


def timed(
    label: str, solver: lodocp.FineSolver, target: object, **call: object
) -> tuple[lodocp.Solution, float]:
    """Solve, and print the time."""
    started = time.perf_counter()
    solution = solver.solve(target, **call)
    took = time.perf_counter() - started
    active = np.count_nonzero(solution.active_set)
    say(f"{label}: {took:.3g} s, {solution.iterations} program(s), {active} rates at a bound")
    return solution, took


def set_up(problem: lodocp.ControlProblem) -> tuple[lodocp.FineSolver, float]:
    """Return the solver that `best_solver` chooses, and the time that it took."""
    started = time.perf_counter()
    solver = lodocp.best_solver(problem)
    took = time.perf_counter() - started
    say(f"{solver}: {took:.3g} s")
    return solver, took


def spe10(data: str, hypre: str | None) -> None:
    """Lower the head in a pit at least cost with 20 screened wells, and keep it up in a strip."""
    case = make_case("spe10", data)
    random = np.random.RandomState(0)
    angles = np.linspace(0, 2 * np.pi, 20, endpoint=False)
    places = np.column_stack([0.6 + 0.25 * np.cos(angles), 1.1 + 0.4 * np.sin(angles)])
    wells = {
        f"W{number}": lodocp.Screen((*place, 0.17), (*place, random.uniform(0.02, 0.1)))
        for number, place in enumerate(places)
    }
    mesh = case.fine_mesh()
    started = time.perf_counter()
    problem = lodocp.ControlProblem(
        mesh, case.coefficient, 0, actuators=wells, dirichlet=lambda x: abs(x[1] - 1.1) > 1.0999
    )
    say(f"the problem: {time.perf_counter() - started:.3g} s")
    solver, building = set_up(problem)

    x = problem.function_space.tabulate_dof_coordinates().T
    floor = np.where(abs(x[1] - 1.8) < 0.1, -0.8, -np.inf)
    call = {"bounds": (None, 0), "total": (-1e4, None), "price": -random.uniform(1, 2, 20)}
    call["state_bounds"] = (floor, np.where(pit(x), -1.0, np.inf))
    solution, first = timed("the first solve", solver, None, **call)
    cap = solution.rates.min() / 2
    further = [
        timed("other prices", solver, None, **call | {"price": -random.uniform(1, 2, 20)})[1],
        timed("other limits", solver, None, **call | {"bounds": (cap, 0)})[1],
    ]
    say(f"set-up and first solve: {building + first:.3g} s, in {peak_memory():.2g} GB")
    say(f"a further solve takes {max(further) / (building + first):.1%} of that")
    say(f"the bound on the error is {solution.error_estimate:.1e}\n{solution.budget()}")
    if hypre:
        for error, took in by_boomeramg(problem, hypre).items():
            ratio = (building + first) / took
            say(f"BoomerAMG, 20 solves to {error}: {took:.3g} s; ours takes {ratio:.2f} of that")


def by_boomeramg(problem: lodocp.ControlProblem, hypre: str) -> dict[str, float]:
    """Return the peer's times for the same matrix and loads, by the error that it stops at."""
    fine = data_of(problem)
    free = np.flatnonzero(~fine.boundary.nodes)
    free = free[np.lexsort(fine.hierarchy.points[:, free].round(9)[::-1])]
    stiffness = Assembler.of(fine.hierarchy)(fine.stiffness)[free][:, free]
    stiffness.sort_indices()
    with tempfile.TemporaryDirectory() as folder:
        scipy.sparse.save_npz(Path(folder, "stiffness.npz"), stiffness, compressed=False)
        scipy.sparse.save_npz(Path(folder, "loads.npz"), fine.control.loads[free].tocsc())
        script = Path(__file__).with_name("boomeramg_states.py")
        return json.loads(subprocess.check_output([hypre, script, folder]))


def many() -> None:
    """Steer a field with 1,000 heaters on 100,000 nodes, within bounds on them and on the state."""
    middles = (np.indices((40, 25)).reshape(2, -1).T + 0.5) / [40, 25]
    heaters = [lambda x, at=at: (abs(x[:2].T - at) < [0.0125, 0.02]).all(axis=1) for at in middles]
    started = time.perf_counter()
    field = lodocp.examples.oscillatory(0.08)
    problem = lodocp.ControlProblem(
        box("quadrilateral", [320, 325]), field, 1e-3, actuators=heaters
    )
    say(f"the problem: {time.perf_counter() - started:.3g} s")
    solver, _ = set_up(problem)

    def target(x: np.ndarray) -> np.ndarray:
        return np.sin(np.pi * x[0]) * np.sin(2 * np.pi * x[1]) ** 2

    free, _ = timed("no limits", solver, target)
    limits = {"bounds": (0, free.rates.max() / 2), "total": (None, 0.9 * free.rates.sum())}
    bounded, _ = timed("bounds and a total", solver, target, **limits)
    cap = 0.8 * bounded.state.x.array.max()
    timed("and bounds on the state", solver, target, state_bounds=(None, cap), **limits)
    say(f"peak memory: {peak_memory():.2g} GB")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("job", choices=("sweep", "spe10", "many"))
    parser.add_argument("--count", type=int, default=300, help="the cases of the sweep")
    parser.add_argument("--data", metavar="DIR", help="the folder of the public fields")
    parser.add_argument("--hypre", metavar="PYTHON", help="an interpreter whose PETSc has hypre")
    options = parser.parse_args()
    if options.job == "sweep":
        sys.exit(sweep(options.count))
    spe10(options.data, options.hypre) if options.job == "spe10" else many()
