"""The problem's UFL forms. Every matrix in the package comes from these."""

import ufl

from lodocp.arrays import Mask
from lodocp.meshes.hierarchy import Hierarchy
from lodocp.problem.coefficient import Samples


def quadrature_degrees(hierarchy: Hierarchy) -> tuple[int, int]:
    """Return the degrees for the stiffness form with a constant coefficient, and for the mass."""
    if hierarchy.lattice.simplex:
        return 0, 2
    return (2, 2) if hierarchy.coarse.is_affine else (4, 4)


class Forms:
    """The bilinear forms on the fine space.

    Attributes:
        coefficient: The Function that holds the coefficient's samples.
        stiffness: a(y, z), the integral of A grad y . grad z.
        mass: (y, z) over the domain.
        observed: (y, z) over the region of observation.
        controlled: (u, z) over the region of control.
    """

    def __init__(
        self,
        hierarchy: Hierarchy,
        samples: Samples,
        observation: Mask | None,
        control_region: Mask | None,
    ) -> None:
        trial, test = ufl.TrialFunction(hierarchy.space), ufl.TestFunction(hierarchy.space)
        stiffness_degree, mass_degree = quadrature_degrees(hierarchy)
        dx = ufl.Measure("dx", hierarchy.fine_mesh)
        self.coefficient, tensor = samples.as_ufl(hierarchy)

        def mass_over(cells: Mask) -> ufl.Form:
            indicator = hierarchy.cell_function("indicator", cells[:, None].astype(float))
            return indicator * trial * test * dx(degree=mass_degree)

        flux = tensor * ufl.grad(trial)
        self.stiffness = ufl.dot(flux, ufl.grad(test)) * dx(
            degree=samples.degree or stiffness_degree
        )
        self.mass = trial * test * dx(degree=mass_degree)
        self.observed = self.mass if observation is None else mass_over(observation)
        self.controlled = self.mass if control_region is None else mass_over(control_region)

    def kkt(self, shift: float) -> list[list[tuple[float, ufl.Form]]]:
        """Return the optimality system for (p, s y), with shift = 1 / s, as weighted forms.

        The first row is the adjoint equation and the second the state equation. This is the one
        place that states their coupling; `System` hands it to every solver.
        """
        return [
            [(1.0, self.stiffness), (shift, self.observed)],
            [(-shift, self.controlled), (1.0, self.stiffness)],
        ]
