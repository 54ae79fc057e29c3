"""
Dewatering a pit
================

Eight screened wells keep a pit dry at least cost, and two recharge wells protect a wetland.

.. image:: /images/dewatering.png
"""

# sphinx_gallery_thumbnail_path = "images/dewatering.png"

import numpy as np
import scipy.ndimage
from common import COMM, parser, report, say
from scipy.optimize import LinearConstraint

import lodocp

options = parser(__doc__).parse_args()
shape = (8, 20, 30) if options.quick else (16, 60, 90)

# From the bottom up: sand, a layer of silt, and gravel. The conductivity is in m/day, and is ten
# times lower across the layers. The river on the left has a head of 40 m, and rain adds to it.
layers = np.repeat([8.0, 8.0, 8.0, 0.05, 25.0, 25.0, 25.0, 25.0], shape[0] // 8)
noise = scipy.ndimage.gaussian_filter(
    np.random.RandomState(3).normal(size=shape), np.divide(shape, [16, 20, 30])
)
horizontal = layers[:, None, None] * np.exp(0.8 * noise / noise.std())
aquifer = lodocp.Raster([horizontal, horizontal, horizontal / 10], [(0, 1500), (0, 1000), (0, 40)])


def pit(x: np.ndarray) -> np.ndarray:
    """Mark the gravel under the pit. Its edges lie between nodes, so rounding cannot move them."""
    return (abs(x[0] - 600) < 101) & (abs(x[1] - 500) < 101) & (x[2] > 24)


def wetland(x: np.ndarray) -> np.ndarray:
    """Mark the ground under the wetland."""
    return (abs(x[0] - 1250) < 101) & (abs(x[1] - 500) < 201) & (x[2] > 34)


# The pumps stand around the pit. Every second one reaches through the silt, and costs more.
angles = np.arange(8) * np.pi / 4
places = np.column_stack([600 + 190 * np.cos(angles), 500 + 190 * np.sin(angles)])
pumps = {
    f"P{k}": lodocp.Screen((*at, 35), (*at, 5 if k % 2 else 22)) for k, at in enumerate(places)
}
recharge = {f"R{k}": lodocp.Screen((1080, y, 40), (1080, y, 25)) for k, y in enumerate((330, 670))}
problem = lodocp.ControlProblem(
    lodocp.mesh_of(aquifer),
    aquifer,
    gamma=0,
    dirichlet=lambda x: np.isclose(x[0], 0),
    boundary_values=40.0,
    flux=lambda x: 5e-4 * np.isclose(x[2], 40),
    actuators=pumps | recharge,
)

# A pump's rate is negative, so the price of its water is a price on the rate's absolute value.
# Only water that was pumped can be put back, and the sewer takes 7,600 m^3 a day.
call = {
    "sparsity": {name: 0.12 if k % 2 else 0.1 for k, name in enumerate(pumps)}
    | dict.fromkeys(recharge, 0.03),
    "bounds": dict.fromkeys(pumps, (-4000, 0)) | dict.fromkeys(recharge, (0, 3000)),
    "total": (-7600, 0),
    "constraints": [LinearConstraint([0] * 8 + [1, -1], -100, 100)],  # The two share one main.
}
dry = lambda x: np.where(pit(x), 35.0, np.inf)  # noqa: E731
wet = lambda x: np.where(wetland(x), 37.5, -np.inf)  # noqa: E731
solver = lodocp.MultiscaleSolver(problem)
plans = {
    "pit alone": solver.solve(None, state_bounds=(None, dry), **call),
    "with the wetland": solver.solve(None, state_bounds=(wet, dry), **call),
}

x = problem.function_space.tabulate_dof_coordinates().T
rows = []
for name, plan in plans.items():
    head = plan.state.x.array
    row = {"plan": name, "cost": plan.cost}
    row["pit"] = max(COMM.allgather(float(head[pit(x)].max(initial=-np.inf))))
    row["wetland"] = min(COMM.allgather(float(head[wetland(x)].min(initial=np.inf))))
    rows.append(row | {"imbalance": sum(plan.budget().values())})
report(rows, options.output / "dewatering.csv")
say(f"\nWhat enters the aquifer, in m^3/day:\n{plan.budget()}")
say(f"The river gives {plan.flux(lambda x: np.isclose(x[0], 0)):.0f} m^3/day.")
say(f"The shadow prices of the limits are {plan.multipliers}.")
lodocp.plotting.plot_solution(plan, options.output / "dewatering.png", plane=("z", 35.0))
