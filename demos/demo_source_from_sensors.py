"""
A source from noisy sensors
===========================

Finding where something leaks into a channelised aquifer, from 49 gauges with 2% of noise.

.. image:: /images/source_from_sensors.png
"""

# sphinx_gallery_thumbnail_path = "images/source_from_sensors.png"

import numpy as np
import ufl
from common import COMM, parser, report, unit_square
from dolfinx import fem

import lodocp

options = parser(__doc__).parse_args()
meshes = unit_square(8, 64) if options.quick else unit_square(16, 128)
random = np.random.RandomState(0)
sensors = np.mgrid[1:8, 1:8].reshape(2, -1).T / 8 + random.uniform(-0.03, 0.03, (49, 2))
problem = lodocp.ControlProblem(meshes, lodocp.examples.channels(10.0), sensors=sensors)
solver = lodocp.MultiscaleSolver(problem)


def leak(x: np.ndarray) -> np.ndarray:
    """Return the source that is to be found. Its total is pi."""
    return 100 * np.exp(-((x[0] - 0.68) ** 2 + (x[1] - 0.4) ** 2) / 0.01)


# Bounds that leave no choice give the readings of a known control.
truth = solver.solve(0.0, bounds=(leak, leak))
noise = 0.02 * truth.readings.max()
readings = truth.readings + noise * random.randn(len(sensors))

# A source cannot be negative. Lower gamma until the misfit is as small as the noise, and no more.
for gamma in np.geomspace(1e-3, 1e-8, 16):
    found = solver.solve(readings, gamma=gamma, bounds=(0, None))
    if (misfit := np.std(found.readings - readings)) < noise:
        break

x = ufl.SpatialCoordinate(meshes.fine)
total, *moments = (
    COMM.allreduce(fem.assemble_scalar(fem.form(found.control * weight * ufl.dx)))
    for weight in (1, x[0], x[1])
)
row = {"gamma": gamma, "misfit": misfit, "noise": noise, "total": total}
row |= {"centre_x": moments[0] / total, "centre_y": moments[1] / total}
report([row], options.output / "source_from_sensors.csv")
sources = {"the leak": truth.control, "as found": found.control}
path = options.output / "source_from_sensors.png"
lodocp.plotting.plot_fields(sources, path, label="u", coefficient=problem)
