"""
Tolerances and the error estimate
=================================

Knowing the error without a fine solution, and removing it, on a field of thin channels.

.. image:: /images/error_control.png
"""

# sphinx_gallery_thumbnail_path = "images/error_control.png"

import math

from common import COMM, parser, report, unit_square
from matplotlib.figure import Figure

import lodocp

options = parser(__doc__).parse_args()

# Channels of contrast 1000 and a cheap control are a hard case for a coarse mesh.
meshes = unit_square(8, 64) if options.quick else unit_square(16, 256)
problem = lodocp.ControlProblem(meshes, lodocp.examples.channels(1e3), gamma=1e-5)
solver = lodocp.MultiscaleSolver(problem)

# Every solve meets its rtol, 0.01 by default, and can estimate its error. An infinite rtol gives
# the plain Galerkin solution. The fine solver is here only to show that both can be believed.
with lodocp.FineSolver(problem) as fine:
    reference = fine.solve(1.0)
rows, states = [], {}
with solver:
    for rtol in (math.inf, 1e-2, 1e-3, 1e-4, 1e-6, 1e-8):
        solution = solver.solve(1.0, rtol=rtol)
        row = {"rtol": rtol, "iterations": solution.iterations, "estimate": solution.error_estimate}
        rows.append(row | {"energy_error": solution.relative_error(reference).energy})
        if rtol in (math.inf, 1e-2):
            states[f"rtol={rtol}"] = solution.state
report(rows, options.output / "error_control.csv")

states["fine"] = reference.state
path = options.output / "error_control_states.png"
lodocp.plotting.plot_fields(states, path, label="y", coefficient=problem)
if COMM.rank == 0:
    figure = Figure(figsize=(6, 4), layout="constrained")
    axes, iterations = figure.subplots(), [row["iterations"] for row in rows]
    axes.semilogy(iterations, [row["energy_error"] for row in rows], "o-", label="true error")
    axes.semilogy(iterations, [row["estimate"] for row in rows], "x", label="estimate")
    axes.semilogy(iterations[1:], [row["rtol"] for row in rows[1:]], "k_", label="rtol")
    axes.set(xlabel="iterations", ylabel="relative energy error")
    axes.legend()
    figure.savefig(options.output / "error_control.png", dpi=110)
