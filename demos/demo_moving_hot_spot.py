"""
A moving hot spot
=================

Heat is put into a fibre composite so that a hot spot follows a path, with and without a limit.

.. image:: /images/moving_hot_spot.png
"""

# sphinx_gallery_thumbnail_path = "images/moving_hot_spot.png"

import numpy as np
from common import COMM, parser, report, timed, unit_square

import lodocp

options = parser(__doc__).parse_args()
meshes, steps = (unit_square(8, 48), 12) if options.quick else (unit_square(16, 192), 64)
END = 0.1


def in_fibre(x: np.ndarray) -> np.ndarray:
    """Mark twelve rows of twelve round fibres."""
    return np.hypot(12 * x[0] % 1 - 0.5, 12 * x[1] % 1 - 0.5) < 0.33


def hot_spot(x: np.ndarray, t: float) -> np.ndarray:
    """Return the temperature that is wanted: a spot that winds from left to right."""
    centre = 0.2 + 0.6 * t / END, 0.5 + 0.25 * np.sin(7 * t / END)
    return np.exp(-((x[0] - centre[0]) ** 2 + (x[1] - centre[1]) ** 2) / 0.02)


# The fibres conduct 50 times as well as the resin, and store twice as much.
problem = lodocp.ControlProblem(meshes, lambda x: np.where(in_fibre(x), 50.0, 1.0), gamma=1e-6)
times = np.linspace(0, END, steps + 1)
season = lodocp.TransientProblem(problem, times, storage=lambda x: 1.0 + in_fibre(x))
solver = lodocp.MultiscaleSolver(season)

rows = []
for name, bounds in {"heating and cooling": None, "heating up to 250": (0, 250)}.items():
    plan, seconds = timed(solver.solve, hot_spot, bounds=bounds)
    # The control, put through the state equation alone, must give the states that came with it.
    error = solver.simulate(plan.controls, rtol=1e-4).relative_error(plan).state
    largest = max(COMM.allgather(float(plan.controls.max())))
    row = {"control": name, "misfit": plan.misfit, "largest": largest}
    rows.append(row | {"state_error": error, "seconds": seconds})
report(rows, options.output / "moving_hot_spot.csv")
plan.write(options.output / "moving_hot_spot.xdmf")
lodocp.plotting.plot_solution(plan, options.output / "moving_hot_spot.png")
lodocp.plotting.animate(plan, options.output / "moving_hot_spot.gif", frames=steps // 4)
