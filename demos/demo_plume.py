"""
The source of a plume
=====================

The flow through a heterogeneous aquifer carries a solute to 40 wells. Their noisy samples show
where it leaks in.

.. image:: /images/plume.png
"""

# sphinx_gallery_thumbnail_path = "images/plume.png"

import numpy as np
import scipy.ndimage
import ufl
from common import COMM, parser, report, say
from dolfinx import fem

import lodocp

options = parser(__doc__).parse_args()
shape = (40, 80) if options.quick else (120, 240)
random = np.random.RandomState(4)

# The flow. The conductivity is in m/day, and the head falls by 2 m over 400 m.
noise = scipy.ndimage.zoom(random.normal(size=(14, 16)), np.divide(shape, (14, 16)))
conductivity = lodocp.Raster(10 * np.exp(noise), [(0, 400), (0, 200)])
mesh = lodocp.mesh_of(conductivity)
aquifer = lodocp.ControlProblem(
    mesh,
    conductivity,
    dirichlet=lambda x: np.isclose(x[0], 0) | np.isclose(x[0], 400),
    boundary_values=lambda x: 2 - x[0] / 200,
)
head = lodocp.MultiscaleSolver(aquifer).solve_state(0.0, rtol=1e-4)
flow = lodocp.darcy_velocity(aquifer, head)

# The transport. Clean water enters on the left, and the solute leaves with the water on the right.
wells = np.mgrid[60:400:80, 12.5:200:25].reshape(2, -1).T + random.uniform(-5, 5, (40, 2))
transport = lodocp.ControlProblem(
    mesh,
    0.01 + 2 * ufl.sqrt(ufl.dot(flow, flow)),  # The dispersion, for a dispersivity of 2 m.
    velocity=flow,
    dirichlet=lambda x: np.isclose(x[0], 0),
    sensors=wells,
)
solver = lodocp.MultiscaleSolver(transport)


def leak(x: np.ndarray) -> np.ndarray:
    """Return the source that is to be found, in g/(m^3 day). Its total is 100 g/(m day)."""
    return 100 / (400 * np.pi) * np.exp(-((x[0] - 110) ** 2 + (x[1] - 120) ** 2) / 400)


# Bounds that leave no choice give the readings of a known source.
truth = solver.solve(0.0, bounds=(leak, leak))
deviation = 0.02 * truth.readings.max()
samples = truth.readings + deviation * random.randn(len(wells))

# Fit the samples down to their noise, and no further. A source cannot be negative.
noise_level = deviation * len(wells) ** 0.5 / np.linalg.norm(samples)
found = solver.solve(samples, misfit=noise_level, bounds=(0, None))

x = ufl.SpatialCoordinate(mesh)
total, *moments = (
    COMM.allreduce(fem.assemble_scalar(fem.form(found.control * weight * ufl.dx)))
    for weight in (1, x[0], x[1])
)
row = {"misfit": found.misfit, "total": total}
row |= {"centre_x": moments[0] / total, "centre_y": moments[1] / total}
report([row], options.output / "plume.csv")
say(f"\nThe leak is 100 g/(m day) at (110, 120). What enters the aquifer:\n{found.budget()}")
lodocp.plotting.plot_solution(found, options.output / "plume.png")
