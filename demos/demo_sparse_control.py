"""
A sparse control
================

An optimiser of your own, by `cost_and_gradient`: SciPy's L-BFGS-B does the job of `sparsity=`.

.. image:: /images/sparse_control.png
"""

# sphinx_gallery_thumbnail_path = "images/sparse_control.png"

import numpy as np
import scipy.optimize
import ufl
from common import COMM, parser, report, unit_square
from dolfinx import fem, la

import lodocp

options = parser(__doc__).parse_args()
meshes = unit_square(8, 32) if options.quick else unit_square(16, 64)
problem = lodocp.ControlProblem(meshes, lodocp.examples.oscillatory(0.2), gamma=1e-5)
solver, space, PENALTY = (
    lodocp.MultiscaleSolver(problem),
    problem.function_space,
    1e-3,
)
control, owned = fem.Function(space), space.dofmap.index_map.size_local
mine = slice(*space.dofmap.index_map.local_range)


def target(x: np.ndarray) -> np.ndarray:
    """Return a hill beside a hollow."""
    return np.sin(2 * np.pi * x[0]) * np.sin(np.pi * x[1])


def against_hats(field: object) -> np.ndarray:
    """Return the integrals of a field times each hat. SciPy wants all of them on every rank."""
    vector = fem.assemble_vector(fem.form(field * ufl.TestFunction(space) * ufl.dx))
    vector.scatter_reverse(la.InsertMode.add)
    return np.concatenate(COMM.allgather(vector.array[:owned]))


volumes = against_hats(1.0)
scale = np.tile((problem.gamma * volumes) ** -0.5, 2)  # In these units the price is |z|^2 / 2.


def penalised(z: np.ndarray) -> tuple[float, np.ndarray]:
    """Return the cost and its derivatives for u = plus - minus, whose L1 norm is their sum."""
    plus, minus = np.split(scale * z, 2)
    control.x.array[:owned] = (plus - minus)[mine]
    control.x.scatter_forward()
    cost, gradient = solver.cost_and_gradient(control, target)
    slopes, price = against_hats(gradient), PENALTY * volumes
    return cost + price @ (plus + minus), scale * np.append(price + slopes, price - slopes)


found = scipy.optimize.minimize(
    penalised, 0 * scale, jac=True, method="L-BFGS-B", bounds=scipy.optimize.Bounds(0, np.inf)
)
penalised(found.x)
zero = volumes @ (sum(np.split(found.x, 2)) == 0)
row = {"evaluations": found.nfev, "cost": found.fun, "share_without_control": zero}
report([row], options.output / "sparse_control.csv")
controls = {"without the penalty": solver.solve(target).control, "with it": control}
lodocp.plotting.plot_fields(controls, options.output / "sparse_control.png", label="u")
