"""
Where to put an inclusion
=========================

The cost against the place of an insulating inclusion, with the space updated for each place.

.. image:: /images/moving_inclusion.png
"""

# sphinx_gallery_thumbnail_path = "images/moving_inclusion.png"

import numpy as np
from common import COMM, parser, report, timed, unit_square, warm_up
from matplotlib.figure import Figure

import lodocp

options = parser(__doc__).parse_args()
meshes, count = (unit_square(20, 60), 3) if options.quick else (unit_square(40, 240), 17)
background = lodocp.examples.oscillatory(0.1)
warm_up()


def problem_with(centre: float) -> lodocp.ControlProblem:
    """Return the problem with a disc at this x, which conducts 300 times less."""

    def coefficient(x: np.ndarray) -> np.ndarray:
        return background(x) / np.where(np.hypot(x[0] - centre, x[1] - 0.5) < 0.06, 300, 1)

    return lodocp.ControlProblem(meshes, coefficient, gamma=1e-4)


solver, build = timed(lodocp.MultiscaleSolver, lodocp.ControlProblem(meshes, background, 1e-4))
rows = []
for centre in np.linspace(0.1, 0.9, count):
    moved, seconds = timed(solver.updated, problem_with(centre))
    with moved:
        cost = moved.solve(lambda x: x[0]).cost
    rows.append({"centre": centre, "cost": cost, "update_over_build": seconds / build})
report(rows, options.output / "moving_inclusion.csv")

without = solver.solve(lambda x: x[0]).cost
if COMM.rank == 0:
    figure = Figure(figsize=(6, 3.6), layout="constrained")
    axes = figure.subplots()
    axes.plot([row["centre"] for row in rows], [row["cost"] for row in rows], "o-", label="with it")
    axes.axhline(without, color="gray", linestyle="--", label="without it")
    axes.set(xlabel="x of the inclusion", ylabel="cost of the target y = x")
    axes.legend()
    figure.savefig(options.output / "moving_inclusion.png", dpi=110)
