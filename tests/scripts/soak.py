"""Print the growth in MB over 2,000 solves, and over 120 cycles of building and closing."""

import ctypes
import gc
import sys
import warnings
from pathlib import Path

import numpy as np
import psutil

sys.path.insert(0, str(Path(__file__).parents[1]))
from cases import COMM, square_problem

import lodocp
from lodocp.linalg import coarse_solver

warnings.simplefilter("ignore", lodocp.AccuracyWarning)
coarse_solver.DENSE_LIMIT = 0  # It is PETSc's objects that could leak.
solver = lodocp.MultiscaleSolver(square_problem(8, 5))


def solve(number):
    solution = solver.solve(1.0 + number, rtol=1e-3 if number % 25 == 0 else None)
    assert solution.state.x.array.any()


def cycle(number):
    problem = square_problem(4, 6)
    with lodocp.MultiscaleSolver(problem) as built, lodocp.FineSolver(problem) as fine:
        solution = built.solve(1.0)
        assert solution.relative_error(fine.solve(1.0)).energy < 0.5
    assert solution.error_estimate < 0.5


def in_use():
    """The resident bytes, less the freed ones that Python and glibc keep."""
    gc.collect()
    ctypes.CDLL(None).malloc_trim(0)
    return psutil.Process().memory_info().rss


def growth(action, count):
    """The lesser growth of two rounds. A leak shows in both, and a single allocation in one."""
    for number in range(count // 10):
        action(number)
    readings = [in_use()]
    for _ in range(2):
        for number in range(count):
            action(number)
        readings.append(in_use())
    return max(COMM.allgather(np.diff(readings).min())) / 1e6


figures = growth(solve, 2000), growth(cycle, 120)
# MPICH has 2,048 communicators, so this fails if a Function holds one of its own.
states = [solution.state for solution in solver.solve_many([1.0] * 2100)]
if COMM.rank == 0:
    print(*figures)
