"""Measure an update beside a build, and the error and the memory after many in a row.

./run python benchmarks/updates.py
"""

from timing import COMM, median, resident, seconds  # isort: skip

import numpy as np
from problems import BoxCase

import lodocp

CASE = BoxCase((40, 40), 8, lodocp.examples.heterogeneous(), 1e-8)
RANDOM, UPDATES = np.random.RandomState(0), 30
# Squares that cut coarse cells and do not overlap: factors would pile up to a contrast of 1e17.
CORNERS = iter(RANDOM.permutation(12 + 32 * np.argwhere(np.ones((9, 9)))))


def changed(values: np.ndarray, problem: lodocp.ControlProblem) -> lodocp.ControlProblem:
    """Scale a random 1% of the values by 300, up or down, in place; return the problem."""
    row, column = next(CORNERS)
    values[:, row : row + 32, column : column + 32] *= 300.0 ** RANDOM.choice([-1, 1])
    return lodocp.ControlProblem(problem.meshes, lodocp.Raster(values, dimension=2), CASE.gamma)


if __name__ == "__main__":
    problem, values = CASE.problem(), np.kron(CASE.coefficient.values, np.ones((8, 8)))
    solvers = [lodocp.MultiscaleSolver(problem)]
    build = median(lambda: lodocp.MultiscaleSolver(problem).close())
    times, sizes, errors, steps = [], [], [], []
    for number in range(UPDATES):
        problem = changed(values, problem)
        times.append(seconds(lambda problem=problem: solvers.append(solvers[0].updated(problem))))
        solvers.pop(0).close()
        if number in (0, UPDATES - 1):
            with lodocp.FineSolver(problem) as fine:
                errors.append(max(solvers[0].solve(1.0).relative_error(fine.solve(1.0))))
        steps.append(solvers[0].solve(1.0).iterations)
        sizes.append(resident())
    if COMM.rank == 0:
        update = np.median(times)
        print(f"build {build:.3g} s; update {update:.3g} s, {update / build:.0%} of it")
        rebuilt = sum(time > build / 2 for time in times)
        print(f"{rebuilt} of {UPDATES} took a build's time; the mean is {np.mean(times):.3g} s")
        print(f"steps of a solve after 1, 2, ... updates: {steps[:12]}, and at most {max(steps)}")
        print(f"error after the first and the last: {errors[0]:.2%}, {errors[1]:.2%}")
        print("GB after 5, 15, ... updates:", *(f"{size:.2f}" for size in sizes[4:-1:10]))
