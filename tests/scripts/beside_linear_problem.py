"""Import the modules that the command line names, in that order, and use every wheel.

It prints how far LinearProblem's state for lodocp's control is from lodocp's own.
"""

import ctypes
import importlib
import sys

from mpi4py import MPI

for name in sys.argv[1:]:
    module = importlib.import_module(name)
    if name == "dolfinx.fem.petsc":  # It does this by itself wherever Numba is installed.
        ctypes.CDLL(str(module.get_petsc_lib()), ctypes.RTLD_GLOBAL)

import netCDF4  # noqa: E402
import numpy as np  # noqa: E402
import ufl  # noqa: E402
from dolfinx import fem, io  # noqa: E402
from dolfinx.fem.petsc import LinearProblem  # noqa: E402

import lodocp  # noqa: E402

COMM = MPI.COMM_WORLD
if COMM.rank == 0:
    with netCDF4.Dataset("k.nc", "w") as file:
        file.createDimension("y", 30)
        file.createDimension("x", 30)
        file.createVariable("k", "f8", ("y", "x"), zlib=True)[:] = np.full((30, 30), 3.0)
COMM.barrier()
field = lodocp.read_field("k.nc")
domain = lodocp.mesh_of(field)
space = fem.functionspace(domain, ("Lagrange", 1))
cooled = [fem.dirichletbc(0.0, fem.locate_dofs_geometrical(space, lambda x: x[0] < 1e-9), space)]
problem = lodocp.ControlProblem(
    domain, field, 1e-4, dirichlet=cooled, control_region=lambda x: x[1] > 0.8
)
lodocp.MultiscaleSolver(problem).save("space.h5")
solution = lodocp.MultiscaleSolver.load("space.h5").solve(1.0)
solution.write("result.xdmf")

solution = lodocp.MultiscaleSolver(problem).solve(1.0)
y, z = ufl.TrialFunction(space), ufl.TestFunction(space)
state = LinearProblem(
    3 * ufl.dot(ufl.grad(y), ufl.grad(z)) * ufl.dx,
    solution.applied * z * ufl.dx,
    bcs=cooled,
    petsc_options_prefix="forward_",
    petsc_options={"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-10},
).solve()
with io.XDMFFile(COMM, "own.xdmf", "w") as own:
    own.write_mesh(domain)
gap, size = (
    COMM.allreduce(fem.assemble_scalar(fem.form(part**2 * ufl.dx)))
    for part in (state - solution.state, state)
)
if COMM.rank == 0:
    print((gap / size) ** 0.5)
