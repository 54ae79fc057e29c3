"""
Three dimensions
================

A random medium in the unit cube. The picture is the section through its middle.

.. image:: /images/three_dimensions.png
"""

# sphinx_gallery_thumbnail_path = "images/three_dimensions.png"

import numpy as np
from common import COMM, compare_solvers, parser
from dolfinx import mesh

import lodocp

options = parser(__doc__).parse_args()
n, refinement, voxels = (5, 3, 15) if options.quick else (8, 4, 16)

# A Raster is indexed [z, y, x]. This one spans two decades.
field = lodocp.Raster(10 ** np.random.RandomState(0).uniform(0, 2, (voxels,) * 3))
coarse = mesh.create_unit_cube(COMM, n, n, n, mesh.CellType.hexahedron)
problem = lodocp.ControlProblem(lodocp.NestedMeshes(coarse, refinement), field, gamma=1e-6)

# In 3D the fine factorization is the slow one: its cost grows with the square of the unknowns.
compare_solvers(problem, 1.0, options.output / "three_dimensions")
