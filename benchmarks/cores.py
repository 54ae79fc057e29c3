"""Measure what a second thread gains, and check that the answers stay the same.

    ./run python benchmarks/cores.py CASE... [--data DIR]

The cases are those of run.py. docs/performance.md has the results.
"""

import argparse
import os
from collections.abc import Callable

from timing import seconds  # isort: skip

import numpy as np
from in_time import moving_target, season_of
from problems import make_case

import lodocp

IN_TIME = ("oscillatory-320", "spe10-layer", "random-48")


def speed_up(work: Callable[[], np.ndarray], budget: float) -> str:
    """Return the median time on one thread over that on two. The two take turns."""
    times: dict[str, list[float]] = {"1": [], "2": []}
    results: dict[str, np.ndarray] = {}
    while len(times["1"]) < 25 and sum(times["1"]) < budget:
        for threads, own in times.items():
            os.environ["OMP_NUM_THREADS"] = threads
            results.pop(threads, None)
            own.append(seconds(lambda threads=threads: results.update({threads: work()})))
            results[threads] = results[threads][..., ::7].copy()
        if not np.array_equal(results["1"], results["2"]):
            raise SystemExit("The answers on one and on two threads differ.")
    return f"{np.median(times['1']) / np.median(times['2']):.2f}"


def measure(name: str, data: str | None) -> list[str]:
    """Return the speed-ups of a batch, one target, a build and a solve in time."""
    case = make_case(name, data)
    problem = case.problem()
    solver = lodocp.MultiscaleSolver(problem)
    targets = case.targets(problem.function_space.tabulate_dof_coordinates(), 64)
    out = np.ones((2, *targets.shape))

    def build() -> np.ndarray:
        with lodocp.MultiscaleSolver(problem) as built:
            return built.solve(targets[0]).control.x.array

    def one() -> np.ndarray:
        solution = solver.solve(targets[0])
        return (solution.state, solution.control)[0].x.array

    row = [speed_up(lambda: solver.solve_many(targets, out=tuple(out)).controls, 4)]
    row += [speed_up(one, 2), speed_up(build, 12)]
    if name not in IN_TIME:
        return [*row, ""]
    case, season = season_of(name, data)
    target = moving_target(case, season.times[-1])
    solver = lodocp.MultiscaleSolver(season)
    solver.solve(target)
    return [*row, speed_up(lambda: solver.solve(target).states, 6)]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="+", metavar="CASE")
    parser.add_argument("--data", metavar="DIR", help="the folder of the public fields")
    options = parser.parse_args()
    print("| case | a batch | one target | a build | a solve in time |")
    for name in options.cases:
        print(f"| `{name}` | {' | '.join(measure(name, options.data))} |", flush=True)
