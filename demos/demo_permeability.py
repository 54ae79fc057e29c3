"""
Your own permeability field
===========================

Your own field: a text matrix of permeabilities, such as a layer of SPE10 model 2.

.. image:: /images/permeability.png
"""

# sphinx_gallery_thumbnail_path = "images/permeability.png"

import math
from pathlib import Path

from common import COMM, compare_solvers, parser
from dolfinx import mesh

import lodocp

arguments = parser(__doc__)
arguments.add_argument("file", type=Path, help="one row of the matrix for each y, from the bottom")
arguments.add_argument("--size", nargs=2, type=float, default=[1.2, 2.2], metavar=("X", "Y"))
arguments.add_argument("--gamma", type=float, default=1e-4, help="the price of the control")
options = arguments.parse_args()

try:
    field = lodocp.read_field(options.file)
    if field.values.ndim != 2:
        raise ValueError(f"{options.file} is not a matrix: its shape is {field.values.shape}.")

    # A coarse cell spans five entries each way, and a fine cell half of one. For the 220 by 60
    # entries of SPE10 that makes 12 by 44 coarse cells, each cut 10 times. A field whose entries do
    # not divide by five is sampled at the midpoints of the fine cells all the same.
    entries, refinement = (5, 5) if options.quick else (5, 10)
    cells = [max(2, math.ceil(count / entries)) for count in field.values.shape[::-1]]
    coarse = mesh.create_rectangle(COMM, [(0, 0), options.size], cells, mesh.CellType.quadrilateral)
    problem = lodocp.ControlProblem(
        lodocp.NestedMeshes(coarse, refinement), lodocp.Raster(field.values), options.gamma
    )
except (OSError, ValueError) as error:
    arguments.exit(2, f"{error}\n" if COMM.rank == 0 else None)

compare_solvers(problem, 1.0, options.output / "permeability")
