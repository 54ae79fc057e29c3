"""
The L-curve
===========

Choosing gamma: the trade between misfit and effort, from one space.

.. image:: /images/l_curve.png
"""

# sphinx_gallery_thumbnail_path = "images/l_curve.png"

import numpy as np
from common import COMM, parser, report, say, timed, unit_square
from matplotlib.figure import Figure

import lodocp

options = parser(__doc__).parse_args()
meshes, count = (unit_square(10, 40), 5) if options.quick else (unit_square(20, 320), 30)
problem = lodocp.ControlProblem(meshes, lodocp.examples.oscillatory(0.2 if options.quick else 0.08))


def target(x: np.ndarray) -> np.ndarray:
    """Return a hill that is off the centre."""
    return np.sin(np.pi * x[0] ** 2) * np.sin(np.pi * x[1])


# The space of a(., .) alone does not depend on gamma, so one build serves every value.
solver, offline = timed(lodocp.MultiscaleSolver, problem)
with solver:
    solutions, online = timed(
        lambda: [solver.solve(target, gamma=g) for g in np.geomspace(1e-2, 1e-7, count)]
    )
say(f"{offline:.2f} s to build, {online:.2f} s for {count} values of gamma")

rows = [{"gamma": each.gamma, "misfit": each.misfit, "effort": each.effort} for each in solutions]
report(rows, options.output / "l_curve.csv")

if COMM.rank == 0:
    figure = Figure(figsize=(6, 4), layout="constrained")
    axes = figure.subplots()
    axes.loglog([row["misfit"] for row in rows], [row["effort"] for row in rows], ".-")
    for row in rows[:: max(1, count // 6)]:
        axes.annotate(
            f"$\\gamma$ = {row['gamma']:.0e}",
            (row["misfit"], row["effort"]),
            (5, 5),
            textcoords="offset points",
        )
    axes.set(xlabel="misfit", ylabel=r"effort $\|u\|$")
    axes.margins(x=0.25, y=0.1)
    figure.savefig(options.output / "l_curve.png", dpi=110)
