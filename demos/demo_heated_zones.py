"""
Heating a part by zones
=======================

Three heaters and a clamp bring the face of a die to 450 K, and no point may pass 470 K.

.. image:: /images/heated_zones.png
"""

# sphinx_gallery_thumbnail_path = "images/heated_zones.png"

from pathlib import Path

from common import COMM, parser, report, say

import lodocp

options = parser(__doc__).parse_args()
path = Path(__file__).with_name("platen.msh")
platen = lodocp.read_mesh(path, COMM, subdivide=2 if options.quick else 6)
heaters = ["inner heater", "middle heater", "outer heater"]

# The rate of a heater is its power, in W for each metre of depth. The rate of the clamp is its
# temperature. The walls lose heat to air at 293 K, and the face loses more, to the workpiece.
transfer = {"air": 12.0, "face": 45.0}
problem = lodocp.ControlProblem(
    platen,
    {"steel": 45.0, "die": 8.0} | dict.fromkeys(heaters, 20.0),
    gamma=0,
    dirichlet=False,
    robin=transfer,
    flux={wall: 293.0 * value for wall, value in transfer.items()},
    observation="face",
    actuators={name: name for name in heaters} | {"clamp": lodocp.WallValue("end")},
)
solver = lodocp.MultiscaleSolver(problem)
bounds = dict.fromkeys(heaters, (0, 3000)) | {"clamp": (290, 400)}

# Without a limit the steel around the heaters gets too hot. The second solve takes no fine solve.
rows = []
for limit in (None, 470.0):
    solution = solver.solve(450.0, bounds=bounds, state_bounds=(None, limit))
    hottest = max(COMM.allgather(float(solution.state.x.array.max())))
    face = solution.at([[0.135, 0.065]]).state[0]
    rows.append({"limit": limit, "hottest": hottest, "face": face} | solution.actuators)
budget = solution.budget()
report(
    [row | {"imbalance": sum(budget.values())} for row in rows], options.output / "heated_zones.csv"
)
say(f"\nWhat enters the part under the limit, in W/m:\n{budget}")
lodocp.plotting.plot_solution(solution, options.output / "heated_zones.png")
