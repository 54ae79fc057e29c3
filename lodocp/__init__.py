"""Multiscale solvers for elliptic optimal control with rough coefficients."""

import importlib

from lodocp import _environment  # noqa: F401  # isort: skip
from lodocp import examples
from lodocp.data.shapes.kinds import Screen, WallFlux, WallValue
from lodocp.errors import AccuracyWarning, ConvergenceError, InfeasibleError
from lodocp.io.fields import read_field
from lodocp.io.meshes.reader import read_mesh
from lodocp.meshes.field_mesh import mesh_of
from lodocp.meshes.nested import NestedMeshes
from lodocp.multiscale.paper.domain_kernel import schwarz_spectrum
from lodocp.problem.control import ControlProblem
from lodocp.problem.darcy import darcy_velocity
from lodocp.problem.transient import TransientProblem
from lodocp.raster import Raster
from lodocp.solvers.first_answer import best_solver, solve
from lodocp.solvers.multiscale_solver import MultiscaleSolver
from lodocp.solvers.solution import Solution
from lodocp.solvers.solutions import Solutions
from lodocp.solvers.standard import CoarseSolver, FineSolver
from lodocp.solvers.transient_solution import TransientSolution

__version__ = "0.4.0"
__all__ = [
    "AccuracyWarning",
    "CoarseSolver",
    "ControlProblem",
    "ConvergenceError",
    "FineSolver",
    "InfeasibleError",
    "MultiscaleSolver",
    "NestedMeshes",
    "Raster",
    "Screen",
    "Solution",
    "Solutions",
    "TransientProblem",
    "TransientSolution",
    "WallFlux",
    "WallValue",
    "best_solver",
    "darcy_velocity",
    "examples",
    "mesh_of",
    "read_field",
    "read_mesh",
    "schwarz_spectrum",
    "solve",
]


def __getattr__(name: str) -> object:
    """Import `lodocp.plotting`, and with it matplotlib, only when it is used."""
    if name == "plotting":
        return importlib.import_module("lodocp.plotting")
    raise AttributeError(f"module 'lodocp' has no attribute {name!r}")
