"""
Many targets
============

Section 6.3 of the paper: what the offline stage costs, and what 128 targets cost after it.

.. image:: /images/many_targets.png
"""

# sphinx_gallery_thumbnail_path = "images/many_targets.png"

import numpy as np
from common import COMM, parser, report, timed, unit_square, warm_up
from matplotlib.figure import Figure

import lodocp

options = parser(__doc__).parse_args()
meshes, k = (unit_square(10, 40), 6) if options.quick else (unit_square(20, 320), 9)
problem = lodocp.ControlProblem(meshes, lodocp.examples.heterogeneous(), gamma=1.0)
warm_up()

# The targets are waves in random directions, as one array with a row of nodal values for each.
COUNT = 128
x = problem.function_space.tabulate_dof_coordinates()[:, :2]
targets = 1 + np.sin(np.random.RandomState(0).uniform(-4, 4, (COUNT, 2)) @ x.T)


def solve_all(solver: lodocp.FineSolver | lodocp.MultiscaleSolver) -> lodocp.Solutions:
    """Solve, and read the fields into arrays."""
    solutions = solver.solve_many(targets)
    _ = solutions.states, solutions.controls
    return solutions


builders = {
    "fine": lambda: lodocp.FineSolver(problem),
    "condensed": lambda: lodocp.MultiscaleSolver(problem, space="paper"),
    "paper": lambda: lodocp.MultiscaleSolver(problem, "schwarz", steps=k, layers=None),
    "moments": lambda: lodocp.MultiscaleSolver(problem),
}
rows, reference = [], []
for name, build in builders.items():
    solver, offline = timed(build)
    with solver:
        solve_all(solver)  # The first batch also pays for touching new memory.
        solutions, online = timed(solve_all, solver)
        reference = reference or solutions[:]
        worst = max(a.relative_error(b).energy for a, b in zip(solutions, reference, strict=True))
    rows.append(
        {"method": name, "offline_s": offline, "128_targets_s": online, "worst_energy_error": worst}
    )
report(rows, options.output / "many_targets.csv")

if COMM.rank == 0:
    figure = Figure(figsize=(6, 4), layout="constrained")
    axes, counts = figure.subplots(), np.geomspace(1, 1e5, 60)
    for row in rows:
        axes.loglog(
            counts, row["offline_s"] + counts * row["128_targets_s"] / COUNT, label=row["method"]
        )
    axes.set(xlabel="number of targets", ylabel="seconds, offline stage included")
    axes.legend()
    figure.savefig(options.output / "many_targets.png", dpi=110)
