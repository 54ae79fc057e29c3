"""
A source from noisy sensors
===========================

Finding where something leaks into a channelised aquifer, from 49 gauges with 2% of noise.

.. image:: /images/source_from_sensors.png
.. image:: /images/misfit_and_effort.png
"""

# sphinx_gallery_thumbnail_path = "images/source_from_sensors.png"

import numpy as np
import ufl
from common import COMM, parser, report, unit_square
from dolfinx import fem
from matplotlib.figure import Figure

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

# The discrepancy principle: fit the readings down to their noise, and no further. A misfit is
# relative to that of no source at all. A source cannot be negative.
noise_level = noise * len(sensors) ** 0.5 / np.linalg.norm(readings)
found = solver.solve(readings, misfit=noise_level, bounds=(0, None))

x = ufl.SpatialCoordinate(meshes.fine)
total, *moments = (
    COMM.allreduce(fem.assemble_scalar(fem.form(found.control * weight * ufl.dx)))
    for weight in (1, x[0], x[1])
)
row = {"gamma": found.gamma, "misfit": found.misfit, "noise": noise_level, "total": total}
row |= {"centre_x": moments[0] / total, "centre_y": moments[1] / total}
report([row], options.output / "source_from_sensors.csv")
sources = {"the leak": truth.control, "as found": found.control}
path = options.output / "source_from_sensors.png"
lodocp.plotting.plot_fields(sources, path, label="source", coefficient=problem)

# Below the noise, a closer fit takes ever more effort, which goes into the noise itself.
gammas = found.gamma * np.geomspace(1e3, 1e-4, 8 if options.quick else 29)
curve = [solver.solve(readings, gamma=gamma, bounds=(0, None)) for gamma in gammas]
if COMM.rank == 0:
    figure = Figure(figsize=(5.5, 3.8), layout="constrained")
    axes = figure.subplots()
    axes.plot([each.effort for each in curve], [each.misfit for each in curve], ".-")
    axes.axhline(noise_level, color="gray", linestyle="--", label="the noise")
    axes.plot(found.effort, found.misfit, "o", label=f"chosen: $\\gamma$ = {found.gamma:.1e}")
    axes.set(xlabel="effort", ylabel="misfit")
    axes.legend()
    figure.savefig(options.output / "misfit_and_effort.png", dpi=110)
