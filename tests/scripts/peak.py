"""Print a job's estimated and true memory, given a cell type, n, refinement and the job's name."""

import math
import re
import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))
import psutil
from cases import box, rough

import lodocp
from lodocp.multigrid import fine_level
from lodocp.multiscale import footprint


def problem(n, refinement):
    counts = [n] * (3 if sys.argv[1] == "hexahedron" else 2)
    return lodocp.ControlProblem(
        lodocp.NestedMeshes(box(sys.argv[1], counts), refinement), rough, 1e-4
    )


def resident():
    return psutil.Process().memory_info().rss


def whole(problem):
    lodocp.MultiscaleSolver(problem, rtol=math.inf)


def cycle(problem):
    lodocp.FineSolver(problem, rtol=0.01).solve_many([1.0] * 8)


job, module = {"whole": (whole, footprint), "cycle": (cycle, fine_level)}[sys.argv[4]]
job(problem(3, 3))
large, estimates = problem(*map(int, sys.argv[2:4])), []
module.require_memory = lambda comm, needed, *_: estimates.append(resident() + needed)
before = resident()
job(large)
# Unlike ru_maxrss, this does not start from the peak of the process that launched this one.
peak = re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]
print(max(estimates) - before, 1024 * int(peak) - before)
