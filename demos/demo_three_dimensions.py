"""
Three dimensions
================

A porous electrode of three phases, with a contrast of 10,000, which the demo makes itself. It is
solved on its own voxels, and the state and the control are written for ParaView. The picture has
three slices through the middle.

.. image:: /images/three_dimensions.png
"""

# sphinx_gallery_thumbnail_path = "images/three_dimensions.png"

import numpy as np
import scipy.ndimage
from common import COMM, parser, report, say, timed
from dolfinx import mesh

import lodocp

options = parser(__doc__).parse_args()
voxels, refinement = (20, 4) if options.quick else (60, 5)

# Smoothed noise, cut at two levels, gives pores, grains and a binder between them.
noise = np.random.RandomState(0).normal(size=(voxels,) * 3)
smooth = scipy.ndimage.gaussian_filter(noise, 2.0)
phases = np.digitize(smooth, np.quantile(smooth, [0.4, 0.6]))
field = lodocp.Raster(np.array([1.0, 1e2, 1e4])[phases])  # indexed [z, y, x]

n = voxels // refinement
coarse = mesh.create_unit_cube(COMM, n, n, n, mesh.CellType.hexahedron)
problem = lodocp.ControlProblem(lodocp.NestedMeshes(coarse, refinement), field, gamma=1e-8)
say(problem)

# %%
# In 3D a factorization is soon out of reach: its time grows with the square of the unknowns. The
# multigrid cycle alone is the quickest way to one answer, and a space saves cycles on every target.

solvers = {
    "multigrid": lambda: lodocp.FineSolver(problem, rtol=0.01),
    "multiscale": lambda: lodocp.MultiscaleSolver(problem),
}
rows, reference = [], None
for name, make in solvers.items():
    solver, offline = timed(make)
    with solver:
        reference = reference or solver.solve(1.0, rtol=1e-8)
        solution, online = timed(solver.solve, 1.0)
    error = solution.relative_error(reference)
    row = {"method": name, "cycles": solution.iterations}
    row |= {"largest_error": max(error.energy, error.state, error.control)}
    rows.append(row | {"offline_s": offline, "online_s": online})

stem = options.output / "three_dimensions"
report(rows, stem.with_suffix(".csv"))
solution.write(stem.with_suffix(".xdmf"))
lodocp.plotting.plot_solution(solution, stem.with_suffix(".png"))
say(f"Wrote {stem}.xdmf and {stem}.png")
