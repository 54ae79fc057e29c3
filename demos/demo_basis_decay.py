"""
How basis functions decay
=========================

The paper's pictures of a corrected hat function, and how fast it decays and converges.

.. image:: /images/basis_decay.png
"""

# sphinx_gallery_thumbnail_path = "images/basis_decay.png"

import warnings

from mpi4py import MPI

import numpy as np
from common import COMM, parser, report, unit_square
from matplotlib.figure import Figure

import lodocp

options = parser(__doc__).parse_args()
# Spaces of one or two steps are poor, and here they are meant to be.
warnings.simplefilter("ignore", lodocp.AccuracyWarning)
coarse, fine, steps = (8, 40, [1, 4]) if options.quick else (40, 320, [1, 2, 4, 6, 9, 12])
examples = {
    "oscillatory": lodocp.examples.oscillatory(0.2 if options.quick else 0.025),
    "heterogeneous": lodocp.examples.heterogeneous(),
}


def central(solver: lodocp.MultiscaleSolver) -> int:
    """Return the number of the basis function at the centre of the square."""
    return int(np.linalg.norm(solver.basis_points - 0.5, axis=1).argmin())


def magnitude(
    solver: lodocp.MultiscaleSolver, other: lodocp.MultiscaleSolver | None = None
) -> np.ndarray:
    """Return the nodal magnitude of the central basis function, or of its change from another's."""
    values = np.array([part.x.array for part in solver.basis_function(central(solver))])
    if other is not None:
        values -= [part.x.array for part in other.basis_function(central(other))]
    return np.hypot(*values)


def largest(values: np.ndarray) -> float:
    """Return the maximum over all ranks."""
    return COMM.allreduce(float(values.max(initial=0)), op=MPI.MAX)


rows = []
for name, coefficient in examples.items():
    # The ideal basis function is the hat less its projection on the kernel of Pi_H. Its second
    # component comes from the coupling of state and adjoint, and is tiny at gamma = 1.
    problem = lodocp.ControlProblem(unit_square(coarse, fine), coefficient)
    with lodocp.MultiscaleSolver(problem, "ideal") as ideal:
        lodocp.plotting.plot_basis_function(
            ideal, central(ideal), options.output / f"basis_{name}.png"
        )
        values = magnitude(ideal)

    # It fills the domain, but falls by a fixed factor with every layer of coarse cells.
    distance = abs(problem.function_space.tabulate_dof_coordinates()[:, :2] - 0.5).max(axis=1)
    for layer in range(coarse // 2):
        size = largest(values[distance >= layer / coarse - 1e-12])
        rows.append({"example": name, "by": "layer", "count": layer, "size": size})

    # The paper's k-th MINRES iterate approaches it as fast. A coarser pair of meshes shows this
    # just as well, and spares us building a large space for every k.
    problem = lodocp.ControlProblem(
        unit_square(*((4, 40) if options.quick else (10, 160))), coefficient
    )
    with lodocp.MultiscaleSolver(problem, "ideal") as ideal:
        for k in steps:
            with lodocp.MultiscaleSolver(problem, "schwarz", steps=k, layers=None) as localized:
                size = largest(magnitude(localized, ideal))
            rows.append({"example": name, "by": "step", "count": k, "size": size})
report(rows, options.output / "basis_decay.csv")

if COMM.rank == 0:
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    panels = dict(zip(("layer", "step"), figure.subplots(1, 2), strict=True))
    for by, axes in panels.items():
        for name in examples:
            points = [
                (r["count"], r["size"]) for r in rows if (r["example"], r["by"]) == (name, by)
            ]
            axes.semilogy(*zip(*points, strict=True), "o-", label=name)
        axes.xaxis.get_major_locator().set_params(integer=True)
        axes.legend()
    panels["layer"].set(
        xlabel="layers from the vertex", ylabel="largest value", title="ideal basis function"
    )
    panels["step"].set(
        xlabel="MINRES steps k", ylabel="largest value", title="k-th iterate less the ideal one"
    )
    figure.savefig(options.output / "basis_decay.png", dpi=110)
