"""
An unstructured mesh
====================

An unstructured mesh of a non-convex domain, with a full tensor that turns as it oscillates.

.. image:: /images/unstructured.png
"""

# sphinx_gallery_thumbnail_path = "images/unstructured.png"

import basix.ufl
import numpy as np
from common import COMM, compare_solvers, parser
from dolfinx import mesh
from scipy.spatial import Delaunay

import lodocp

options = parser(__doc__).parse_args()
n, refinement, period = (8, 5, 0.2) if options.quick else (20, 12, 0.05)

# Any DOLFINx mesh will do; lodocp.read_mesh reads one from Gmsh. Here we shake the points of a
# grid, triangulate them, and cut away a quarter to leave an L.
grid = np.indices((n + 1, n + 1)).reshape(2, -1).T
grid = grid[(2 * grid <= n).any(axis=1)]
movable = ~np.isin(grid, [0, n // 2, n])
points = (grid + movable * np.random.RandomState(0).uniform(-0.25, 0.25, grid.shape)) / n
cells = Delaunay(points).simplices.astype(np.int64)
cells = cells[(points[cells].mean(axis=1) < 0.5).any(axis=1)]
mine = slice(None if COMM.rank == 0 else 0)
element = basix.ufl.element("Lagrange", "triangle", 1, shape=(2,))
coarse = mesh.create_mesh(COMM, cells[mine], element, points[mine])


def layered(x: np.ndarray) -> np.ndarray:
    """Return `(2, 2, n)` values: rings around the inner corner, conducting best lengthwise."""
    dx, dy = x[0] - 0.5, x[1] - 0.5
    radius = np.hypot(dx, dy)
    along = np.array([-dy, dx]) / radius
    strength = 10 ** np.sin(2 * np.pi * radius / period)
    return strength * (np.eye(2)[:, :, None] + 2 * along[:, None] * along)


problem = lodocp.ControlProblem(lodocp.NestedMeshes(coarse, refinement), layered, gamma=1e-5)
compare_solvers(problem, 1.0, options.output / "unstructured")
