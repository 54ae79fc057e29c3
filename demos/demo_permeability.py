"""Your own field: a text matrix of permeabilities, such as a layer of SPE10 model 2."""

import math
from pathlib import Path

from common import COMM, compare_solvers, parser
from dolfinx import mesh

import lodocp

arguments = parser(__doc__)
arguments.add_argument("file", type=Path, help="one row of the matrix for each y, from the bottom")
arguments.add_argument("--size", nargs=2, type=float, default=[1.2, 2.2], metavar=("X", "Y"))
options = arguments.parse_args()

try:
    field = lodocp.read_field(options.file)
    if field.values.ndim != 2:
        raise ValueError(f"{options.file} is not a matrix: its shape is {field.values.shape}.")

    # A coarse cell spans two entries each way, and a fine cell half of one. For the 220 by 60
    # entries of SPE10 that makes 30 by 110 coarse cells, each cut 4 times. A field with an odd
    # number of entries is sampled at the midpoints of the fine cells all the same.
    entries, refinement = (5, 5) if options.quick else (2, 4)
    cells = [max(2, math.ceil(count / entries)) for count in field.values.shape[::-1]]
    coarse = mesh.create_rectangle(COMM, [(0, 0), options.size], cells, mesh.CellType.quadrilateral)
    problem = lodocp.ControlProblem(
        lodocp.NestedMeshes(coarse, refinement), lodocp.Raster(field.values)
    )
except (OSError, ValueError) as error:
    arguments.exit(2, f"{error}\n" if COMM.rank == 0 else None)

compare_solvers(problem, 1.0, options.output / "permeability")
