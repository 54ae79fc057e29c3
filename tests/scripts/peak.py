"""Print a job's estimated and true memory, given a cell type, n, refinement, field and job."""

import math
import re
import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))
import numpy as np
import psutil
from cases import box, rough
from sweep import DIMENSION

import lodocp
from lodocp.data import columns
from lodocp.multiscale.compressed.build import Budget
from lodocp.multiscale.lod import footprint
from lodocp.systems import assembled

cell, *sizes, field, job = sys.argv[1:]
dimension, estimates = DIMENSION[cell], []


def problem(n, refinement):
    """Two phases give many eigenfunctions and dense coarse levels, and so do flat cells."""
    random = np.random.RandomState(0)
    phases = lodocp.Raster(1e6 ** (random.rand(*[n * refinement] * dimension) < 0.3))
    size = [1.0] * (dimension - 1) + [0.05 if field == "flat" else 1.0]
    meshes = lodocp.NestedMeshes(box(cell, [n] * dimension, size), refinement)
    wells = random.uniform(0.1, 0.9, (10 * n, dimension)) * size if job == "wells" else None
    return lodocp.ControlProblem(meshes, phases if field == "phases" else rough, 1e-4, wells=wells)


def resident():
    return psutil.Process().memory_info().rss


def run(problem):
    if job in ("cycle", "wells"):
        lodocp.FineSolver(problem, rtol=0.01).solve_many([1.0] * 8)
    else:
        lodocp.MultiscaleSolver(problem, rtol=math.inf if job == "whole" else None)


def budgeted(budget, modes, needed=Budget.needed):
    """The first call comes before the build takes anything, and the last is the one that holds."""
    budget.before = getattr(budget, "before", resident())
    estimates[:] = [budget.before + needed(budget, modes)]
    return needed(budget, modes)


run(problem(3, 3))
large = problem(*map(int, sizes))
if job == "start":
    Budget.needed = budgeted
else:
    module = {"whole": footprint, "cycle": assembled, "wells": columns}[job]
    module.require_memory = lambda comm, needed, *_: estimates.append(resident() + needed)
before = resident()
run(large)
# Unlike ru_maxrss, this does not start from the peak of the process that launched this one.
peak = re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]
print(max(estimates) - before, 1024 * int(peak) - before)
