"""Pictures of coefficients, solutions, basis functions and convergence, with matplotlib.

Every function is collective and needs no display. It returns the `Figure` on rank 0 and None on
the others, and writes it to `path` if that is given. A 3D field is shown in a `plane` such as
`("z", 0.5)`, by default the one through the middle in z; a solution is shown in three.
"""

from lodocp.plotting.figures import (
    plot_basis_function,
    plot_coefficient,
    plot_convergence,
    plot_fields,
    plot_solution,
)
from lodocp.plotting.in_time import animate, plot_schedule

__all__ = [
    "animate",
    "plot_basis_function",
    "plot_coefficient",
    "plot_convergence",
    "plot_fields",
    "plot_schedule",
    "plot_solution",
]
