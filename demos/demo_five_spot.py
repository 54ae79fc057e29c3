"""
A five-spot of wells
====================

The rates of one injector and four producers, each within its limits, in a sealed reservoir.

Give a layer of SPE10 as a text matrix, or leave the file out for a random field.

.. image:: /images/five_spot.png
"""

# sphinx_gallery_thumbnail_path = "images/five_spot.png"

import numpy as np
import scipy.ndimage
from common import COMM, parser, report
from dolfinx import mesh

import lodocp

arguments = parser(__doc__)
arguments.add_argument("file", nargs="?", help="220 rows of 60 permeabilities")
options = arguments.parse_args()
if options.file:
    field = lodocp.read_field(options.file)
else:
    smooth = scipy.ndimage.gaussian_filter(np.random.RandomState(0).randn(220, 60), (4, 1.5))
    field = lodocp.Raster(10 * np.exp(2 * smooth / smooth.std()))
coarse = mesh.create_rectangle(COMM, [(0, 0), (1.2, 2.2)], [12, 44], mesh.CellType.quadrilateral)


def best_rock(near_x: float, near_y: float) -> tuple[float, float]:
    """Return the middle of the most permeable cell within 0.15 of a place."""
    rows, columns = field.values.shape
    y, x = (np.indices((rows, columns)) + 0.5) * [[[2.2 / rows]], [[1.2 / columns]]]
    best = np.argmax(field.values * (np.hypot(x - near_x, y - near_y) < 0.15))
    return x.flat[best], y.flat[best]


# Nothing crosses the boundary, so the producers must take out what the injector puts in.
places = {"I": (0.6, 1.1), "P1": (0.2, 0.2), "P2": (1.0, 0.2), "P3": (0.2, 2.0), "P4": (1.0, 2.0)}
WELLS = {name: best_rock(*place) for name, place in places.items()}
meshes = lodocp.NestedMeshes(coarse, 5 if options.quick else 10)
problem = lodocp.ControlProblem(meshes, field, gamma=1e-8, dirichlet=False, wells=WELLS)


def dome(x: np.ndarray) -> np.ndarray:
    """Return the pressure that we want: high in the middle, and low towards the corners."""
    return 1 - np.hypot(x[0] - 0.6, x[1] - 1.1)


lower, upper = [0, -80, -80, -80, -80], [300, 0, 0, 0, 0]
solution = lodocp.MultiscaleSolver(problem).solve(dome, bounds=(lower, upper))
exact = lodocp.FineSolver(problem).solve(dome, bounds=(lower, upper))

rows = zip(WELLS, solution.rates, exact.rates, solution.active_set, strict=True)
report(
    [{"well": name, "rate": u, "fine_rate": v, "at_bound": at} for name, u, v, at in rows],
    options.output / "five_spot.csv",
)
lodocp.plotting.plot_solution(solution, options.output / "five_spot.png")
