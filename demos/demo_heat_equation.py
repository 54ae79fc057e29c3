"""
The heat equation
=================

Backward Euler on the reduced matrices, beside the same steps on the fine mesh.

.. image:: /images/heat_equation.png
"""

# sphinx_gallery_thumbnail_path = "images/heat_equation.png"

import numpy as np
import scipy.sparse.linalg
from common import COMM, parser, report, timed, unit_square

import lodocp

options = parser(__doc__).parse_args()
meshes = unit_square(16, 64) if options.quick else unit_square(16, 256)
field, STEP, STEPS = lodocp.examples.channels(300.0), 5e-4, 40


def heater(x: np.ndarray) -> np.ndarray:
    """Return a source that is switched on at time zero."""
    return 100 * np.exp(-((x[0] - 0.35) ** 2 + (x[1] - 0.42) ** 2) / 0.04)


problem = lodocp.ControlProblem(meshes, field)
reduced = lodocp.MultiscaleSolver(problem, coupled=False).reduced()
factors = scipy.sparse.linalg.splu((reduced.mass / STEP + reduced.stiffness).tocsc())
load = reduced.load(heater)


def reduced_steps() -> np.ndarray:
    """Return the coefficients in the end."""
    c = np.zeros(len(load))
    for _ in range(STEPS):
        c = factors.solve(reduced.mass @ c / STEP + load)
    return c


# On the fine mesh, a step is the state equation with the reaction 1 / STEP.
fine = lodocp.FineSolver(lodocp.ControlProblem(meshes, field, reaction=1 / STEP, source=heater))
exact = fine.solve_state(0.0)


def fine_steps() -> None:
    """Take the state from zero to the end."""
    exact.x.array[:] = 0
    for _ in range(STEPS):
        exact.x.array[:] = fine.solve_state(exact.x.array / STEP).x.array


(coefficients, quick), (_, slow) = timed(reduced_steps), timed(fine_steps)
state = reduced.reconstruct(coefficients)
gap, peak = (
    max(COMM.allgather(abs(x).max())) for x in (state.x.array - exact.x.array, exact.x.array)
)
row = {"unknowns": len(load), "reduced_s": quick, "fine_s": slow, "largest_error": gap / peak}
report([row], options.output / "heat_equation.csv")
states = {"fine": exact, "reduced": state}
path = options.output / "heat_equation.png"
lodocp.plotting.plot_fields(states, path, label="temperature", coefficient=problem)
