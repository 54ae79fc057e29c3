"""
Beside your own solver
======================

DOLFINx's LinearProblem finds the pressure in a reservoir, and lodocp the injection that raises it.

Without a file it takes a small random field. For all of SPE10, give its permeabilities as a NumPy
archive with the arrays ``kx`` and ``kz``.
"""

import numpy as np
import ufl
from common import COMM, parser, report, say, timed
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem

import lodocp

arguments = parser(__doc__)
arguments.add_argument("file", nargs="?", help="an .npz file with kx and kz, indexed [z, y, x]")
options = arguments.parse_args()
if options.file:
    permeability = lodocp.read_field(options.file, name="kx,kx,kz").values
else:
    shape = (6, 22, 8) if options.quick else (17, 88, 24)
    permeability = 10 ** np.random.default_rng(0).normal(size=shape) * np.ones((3, 1, 1, 1))
CELL = np.array([20.0, 10.0, 2.0])  # In feet.
size = CELL * permeability.shape[:0:-1]
field = lodocp.Raster(permeability, [(0, length) for length in size])
domain = lodocp.mesh_of(field)

# The forward problem, as in any FEniCSx program. The pressure falls from 1 to 0 along y.
space = fem.functionspace(domain, ("Lagrange", 1))
k = fem.Function(fem.functionspace(domain, ("DG", 0, (3,))))
k.interpolate(lambda x: permeability[:, *(x.T // CELL).astype(int).T[::-1]])
y, z = ufl.TrialFunction(space), ufl.TestFunction(space)
form = ufl.dot(ufl.diag(k) * ufl.grad(y), ufl.grad(z)) * ufl.dx(degree=2)
inlet = fem.locate_dofs_geometrical(space, lambda x: np.isclose(x[1], 0))
outlet = fem.locate_dofs_geometrical(space, lambda x: np.isclose(x[1], size[1]))
conditions = [fem.dirichletbc(1.0, inlet, space), fem.dirichletbc(0.0, outlet, space)]


def pressure_for(source: fem.Function | fem.Constant) -> fem.Function:
    """Solve the state equation with DOLFINx and PETSc alone."""
    iteration = {"ksp_type": "cg", "ksp_rtol": 1e-7, "ksp_error_if_not_converged": True}
    multigrid = {"pc_type": "gamg", "pc_gamg_threshold": 0.04}
    return LinearProblem(
        form,
        source * z * ufl.dx,
        bcs=conditions,
        petsc_options_prefix="forward_",
        petsc_options=iteration | multigrid,
    ).solve()


def integral(field: ufl.core.expr.Expr) -> float:
    """Integrate over the reservoir."""
    return COMM.allreduce(fem.assemble_scalar(fem.form(field * ufl.dx)))


undisturbed, forward_seconds = timed(pressure_for, fem.Constant(domain, 0.0))

# The control problem, on the same mesh and with the same conditions. Injecting in the middle third
# is to bring the pressure half of the way to 0.2 above what it was.
problem = lodocp.ControlProblem(
    domain, field, dirichlet=conditions, control_region=lambda x: abs(x[1] / size[1] - 0.5) < 1 / 6
)
solver, build_seconds = timed(lodocp.MultiscaleSolver, problem)
say(solver)
solution, solve_seconds = timed(solver.solve, undisturbed + 0.2, misfit=0.5)
solver.close()

# The control goes back into the forward problem, which must give lodocp's state.
steered = pressure_for(solution.applied)
gap = integral((steered - solution.state) ** 2) / integral((steered - undisturbed) ** 2)
row = {"nodes": space.dofmap.index_map.size_global, "misfit": solution.misfit}
row |= {"injected": integral(solution.applied), "state_error": gap**0.5}
row |= {"forward_s": forward_seconds, "build_s": build_seconds, "solve_s": solve_seconds}
report([row], options.output / "linear_problem.csv")
lodocp.plotting.plot_solution(solution, options.output / "linear_problem.png")
