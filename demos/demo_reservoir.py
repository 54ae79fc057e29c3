"""
Steering a reservoir
====================

Steering the pressure in a channelised reservoir with four bounded wells.

.. image:: /images/reservoir.png
"""

# sphinx_gallery_thumbnail_path = "images/reservoir.png"

import numpy as np
from common import parser, report, say, timed, unit_square

import lodocp

options = parser(__doc__).parse_args()
meshes = unit_square(16, 64) if options.quick else unit_square(32, 256)
WELLS = np.array([[0.3, 0.25], [0.3, 0.75], [0.55, 0.3], [0.85, 0.7]])


def wells(x: np.ndarray) -> np.ndarray:
    """Mark four small discs, which need not follow the coarse cells."""
    return (np.linalg.norm(x[:2].T[:, None] - WELLS, axis=2) < 0.04).any(axis=1)


# The pressure drops from 1 on the left to 0 on the right, and nothing flows through the other two
# sides. It is observed in one zone only, and controlled in the wells only.
problem = lodocp.ControlProblem(
    meshes,
    lodocp.examples.channels(100.0),
    gamma=1e-9,
    dirichlet=lambda x: np.isclose(x[0], 0) | np.isclose(x[0], 1),
    boundary_values=lambda x: 1 - x[0],
    observation=lambda x: (abs(x[0] - 0.65) < 0.15) & (abs(x[1] - 0.55) < 0.15),
    control_region=wells,
)

# We want a pressure of 0.8 in that zone. A well can inject at up to 900, or draw at up to 100.
rows, solutions = [], {}
for name, kind in {"fine": lodocp.FineSolver, "multiscale": lodocp.MultiscaleSolver}.items():
    with kind(problem) as solver:
        say(solver)
        solution, seconds = timed(solver.solve, 0.8, bounds=(-100.0, 900.0))
        undisturbed = solver.solve_state(0.0)
        solutions[name], error = solution, solution.relative_error(solutions.get("fine", solution))
        row = {"method": name, "cost": solution.cost, "newton_steps": solution.iterations}
        row |= {"estimate": solution.error_estimate, "energy_error": error.energy}
        rows.append(row | {"control_error": error.control, "solve_s": seconds})
report(rows, options.output / "reservoir.csv")

lodocp.plotting.plot_solution(solution, options.output / "reservoir.png")
pressures = {"wells shut": undisturbed, "wells steered": solution.state}
lodocp.plotting.plot_fields(pressures, options.output / "reservoir_pressure.png", label="pressure")
