"""
Convergence at high contrast
============================

Section 6.2 of the paper: the ideal and the localized method at contrast 1350, with y_d = 1.

.. image:: /images/heterogeneous_convergence_energy.png
"""

# sphinx_gallery_thumbnail_path = "images/heterogeneous_convergence_energy.png"

import math

from common import parser, rate, report, say, timed, unit_square

import lodocp

options = parser(__doc__).parse_args()

# The paper's pairs (1/H, j), for k = j ceil(ln(1/H)) steps.
fine, levels = (40, [(5, 2), (10, 2)]) if options.quick else (320, [(10, 2), (20, 3), (40, 4)])

rows = []
for coarse, j in levels:
    problem = lodocp.ControlProblem(
        unit_square(coarse, fine), lodocp.examples.heterogeneous(), gamma=1.0
    )
    with lodocp.FineSolver(problem) as solver:
        reference = solver.solve(1.0)

    # The theory bounds the condition number of S A by the contrast. It is far smaller, which is
    # why a few steps are enough.
    smallest, largest = lodocp.schwarz_spectrum(problem)
    k = j * math.ceil(math.log(coarse))
    methods = {
        "ideal": {"method": "ideal"},
        "paper": {"method": "schwarz", "steps": k, "layers": None},
        "condensed": {"space": "paper"},
    }
    for name, choice in methods.items():
        solver, seconds = timed(lodocp.MultiscaleSolver, problem, **choice)
        with solver:
            error = solver.solve(1.0).relative_error(reference)
            say(f"H = 1/{coarse}: {solver}")
        row = {"1/H": coarse, "k": k, "condition": largest / smallest, "method": name}
        rows.append(
            row | {"energy_error": error.energy, "l2_error": error.l2, "offline_s": seconds}
        )
report(rows, options.output / "heterogeneous_convergence.csv")

sizes = [1 / coarse for coarse, _ in levels]
for norm, slope in (("energy", 1), ("l2", 2)):
    errors = {name: [r[f"{norm}_error"] for r in rows if r["method"] == name] for name in methods}
    for name in methods:
        say(f"{norm} rate, {name}: {rate(sizes, errors[name]):.2f}")
    path = options.output / f"heterogeneous_convergence_{norm}.png"
    ylabel = f"relative {norm.replace('l2', 'L2')} error"
    lodocp.plotting.plot_convergence(sizes, errors, path, slopes=[slope], ylabel=ylabel)
lodocp.plotting.plot_coefficient(problem, options.output / "heterogeneous_coefficient.png")
