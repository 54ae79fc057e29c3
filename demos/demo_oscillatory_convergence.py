"""
Convergence with oscillations
=============================

Section 6.1 of the paper: convergence in H for the oscillatory coefficient, with y_d = -1.

.. image:: /images/oscillatory_convergence_energy.png
"""

# sphinx_gallery_thumbnail_path = "images/oscillatory_convergence_energy.png"

import math

from common import parser, rate, report, say, timed, unit_square

import lodocp

options = parser(__doc__).parse_args()

# The paper's table: for each epsilon, 1/h and the pairs (1/H, j). It takes k = j ceil(ln(1/H))
# steps of MINRES for each corrector.
TABLE = {
    0.08: (256, [(8, 2), (16, 2), (32, 3), (64, 3)]),
    0.04: (256, [(8, 2), (16, 2), (32, 3), (64, 3)]),
    0.025: (320, [(10, 2), (20, 2), (40, 3), (80, 3)]),
}
table = {0.16: (32, [(4, 2), (8, 2)])} if options.quick else TABLE

# Each step widens a corrector by three layers, so the paper's correctors fill the domain. At
# H = 1/64 and 1/80 they would take tens of gigabytes; there we keep each to a window. At
# H = 1/40 we run both, to see what the window changes.
WINDOW = 2 if options.quick else 6
LARGEST_UNBOUNDED = 8 if options.quick else 40

rows = []
for epsilon, (fine, levels) in table.items():
    for coarse, j in levels:
        problem = lodocp.ControlProblem(
            unit_square(coarse, fine), lodocp.examples.oscillatory(epsilon), gamma=1.0
        )
        with lodocp.FineSolver(problem) as solver:
            reference = solver.solve(-1.0)

        k = j * math.ceil(math.log(coarse))
        methods = {"ideal": {"method": "ideal"}, "condensed": {"space": "paper"}}
        if coarse <= LARGEST_UNBOUNDED:
            methods["paper"] = {"method": "schwarz", "steps": k, "layers": None}
        if coarse >= LARGEST_UNBOUNDED:
            methods["paper, window"] = {"method": "schwarz", "steps": k, "layers": WINDOW}
        for name, choice in methods.items():
            solver, seconds = timed(lodocp.MultiscaleSolver, problem, **choice)
            with solver:
                error = solver.solve(-1.0).relative_error(reference)
                say(f"epsilon = {epsilon}, H = 1/{coarse}: {solver}")
            row = {"epsilon": epsilon, "1/h": fine, "1/H": coarse, "k": k, "method": name}
            rows.append(
                row | {"energy_error": error.energy, "l2_error": error.l2, "offline_s": seconds}
            )
report(rows, options.output / "oscillatory_convergence.csv")

# One curve for each epsilon and method; the paper's takes the window only where it must.
curves: dict[str, dict[int, dict]] = {}
for row in rows:
    curve = curves.setdefault(f"{row['method'].split(',')[0]}, ε = {row['epsilon']}", {})
    if unbounded := curve.get(row["1/H"]):
        changes = (abs(row[key] / unbounded[key] - 1) for key in ("energy_error", "l2_error"))
        say(
            "At H = 1/{}, the window changes the errors by {:.2%} and {:.2%}.".format(
                row["1/H"], *changes
            )
        )
    curve.setdefault(row["1/H"], row)

# The theory promises at least H in energy and H^2 in L2.
sizes = {label: [1 / coarse for coarse in curve] for label, curve in curves.items()}
for norm, slope in (("energy", 1), ("l2", 2)):
    errors = {
        label: [row[f"{norm}_error"] for row in curve.values()] for label, curve in curves.items()
    }
    for label in curves:
        say(f"{norm} rate, {label}: {rate(sizes[label], errors[label]):.2f}")
    path = options.output / f"oscillatory_convergence_{norm}.png"
    ylabel = f"relative {norm.replace('l2', 'L2')} error"
    lodocp.plotting.plot_convergence(
        sizes, errors, path, slopes=[slope, slope + 0.5], ylabel=ylabel
    )
