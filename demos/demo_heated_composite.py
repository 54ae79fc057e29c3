"""
A heated composite
==================

Heating a composite through one face, with losses through all, and under a temperature limit.

.. image:: /images/heated_composite.png
"""

# sphinx_gallery_thumbnail_path = "images/heated_composite.png"

import numpy as np
from common import COMM, parser, report, unit_square

import lodocp

options = parser(__doc__).parse_args()
meshes = unit_square(8, 64) if options.quick else unit_square(16, 128)

# Every wall loses beta (y - 300) to surroundings at 300 K. We want 350 K in the middle.
BETA, LIMIT = 1.0, 380.0
problem = lodocp.ControlProblem(
    meshes,
    lodocp.examples.inclusions(100.0),
    gamma=1e-5,
    dirichlet=False,
    robin=BETA,
    flux=BETA * 300,
    control_boundary=lambda x: np.isclose(x[0], 0),
    observation=lambda x: (abs(x[0] - 0.5) < 0.25) & (abs(x[1] - 0.5) < 0.25),
)
solver = lodocp.MultiscaleSolver(problem)
solutions = {
    "no limit": solver.solve(350.0, bounds=(0, None)),
    f"at most {LIMIT:g} K": solver.solve(350.0, bounds=(0, None), state_bounds=(None, LIMIT)),
}

rows = []
for name, solution in solutions.items():
    hottest = max(COMM.allgather(solution.state.x.array.max()))
    rows.append(
        {"case": name, "cost": solution.cost, "hottest": hottest, "steps": solution.iterations}
    )
report(rows, options.output / "heated_composite.csv")
lodocp.plotting.plot_solution(solution, options.output / "heated_composite.png")
