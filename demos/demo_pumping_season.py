"""
A pumping season
================

Four wells and a river meet a summer's demand, and are planned anew each week as the rain fails.

.. image:: /images/pumping_season.png
"""

# sphinx_gallery_thumbnail_path = "images/pumping_season.png"

import numpy as np
import scipy.ndimage
from common import parser, report

import lodocp

options = parser(__doc__).parse_args()
cells, weeks = (32, 10) if options.quick else (128, 24)
WEEK, HORIZON, STORAGE = 7.0, 6, 0.02
USUAL, DRY = 3e-4, 1e-4  # The recharge, in m/day.

# The transmissivity is in m^2/day. The river on the left has a head of 20 m.
noise = scipy.ndimage.gaussian_filter(np.random.RandomState(5).normal(size=(128, 128)), 4)
noise = noise[:: 128 // cells, :: 128 // cells] / noise.std()
aquifer = lodocp.Raster(300 * np.exp(noise), [(0, 2000), (0, 2000)])
wells = {
    "river": (30, 1500),
    "A": (700, 500),
    "B": (1100, 1100),
    "C": (1500, 400),
    "D": (1500, 1500),
}
problem = lodocp.ControlProblem(
    lodocp.mesh_of(aquifer),
    aquifer,
    gamma=1e-5,
    dirichlet=lambda x: np.isclose(x[0], 0),
    boundary_values=20.0,
    source=USUAL,
    wells=wells,
    sensors={"wetland": (1800, 1000)},
)

# A pump's rate is negative. Water from the river must be treated, and costs the most. The
# head must stay above 19.5 m in the wetland, and above 12 m in the wells.
demand = 1200 + 1200 * np.sin(np.pi * np.minimum(np.arange(1, weeks + HORIZON) / weeks, 1))
limits = {
    "price": -np.array([0.25, 0.14, 0.11, 0.1, 0.09]),
    "bounds": (-2500, 0),
    "state_bounds": (
        lambda x: np.where((x[0] > 1700) & (abs(x[1] - 1000) < 200), 19.5, 12.0),
        None,
    ),
}


def in_time(count: int, **data: float) -> lodocp.TransientProblem:
    """Return the problem for so many weeks, from the equilibrium without pumping."""
    return lodocp.TransientProblem(problem, WEEK * np.arange(count + 1), STORAGE, "steady", **data)


# The plans expect the usual recharge, but only a third of it comes.
planner = lodocp.MultiscaleSolver(in_time(HORIZON))
dry_week = lodocp.FineSolver(in_time(1, source=DRY), rtol=1e-4)
dry_season = lodocp.FineSolver(in_time(weeks, source=DRY), rtol=1e-4)
spring = lodocp.FineSolver(problem, rtol=1e-6).solve_state(0.0)

# Each week the next six are planned from the true head, and only the first is carried out.
head, rates = spring, []
for week in range(weeks):
    total = (None, -demand[week : week + HORIZON])
    plan = planner.solve(None, initial_state=head, total=total, **limits)
    rates.append(plan.rates[0])
    head = dry_week.simulate(plan.rates[:1], initial_state=head)[0].state

once = lodocp.solve(in_time(weeks), None, total=(None, -demand[:weeks]), **limits)
rows = []
for name, schedule in {"planned once": once.rates, "planned weekly": np.array(rates)}.items():
    season = dry_season.simulate(schedule, initial_state=spring)
    row = {"schedule": name, "cost": WEEK * float((schedule @ limits["price"]).sum())}
    rows.append(row | {"lowest_in_wetland": float(season.sensors["wetland"].min())})
report(rows, options.output / "pumping_season.csv")
season.write(options.output / "pumping_season_rates.csv")
lodocp.plotting.plot_solution(season, options.output / "pumping_season.png")
