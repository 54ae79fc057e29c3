"""Start a build of several minutes, and say when it is under way."""

import sys
import threading
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))
from cases import COMM, square_problem

import lodocp

problem = square_problem(40, 4)
if COMM.rank == 0:
    threading.Timer(2, print, ["building"], {"flush": True}).start()
lodocp.MultiscaleSolver(problem, "schwarz", steps=40, layers=None)
print("built")
