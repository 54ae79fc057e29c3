"""The paper's ideal space, without a basis."""

from functools import cached_property

import numpy as np

from lodocp.multiscale.kernel import Kernel
from lodocp.problem.system import System
from lodocp.solvers.standard import FineSpace

RTOL = 1e-11


class IdealSpace(FineSpace):
    """The functions orthogonal to the kernel of Pi_H in the complex form.

    Its basis functions fill the domain, but none is needed: the Galerkin solution is the fine
    solution less the same load's solution in the kernel.
    """

    def __init__(self, kernel: Kernel) -> None:
        super().__init__(kernel.data)
        self._kernel = kernel
        self.size = len(kernel.data.boundary.free_vertices)

    @cached_property
    def _real_kernel(self) -> Kernel:
        return Kernel(self.data, 0)

    def coefficients(self, system: System, load: np.ndarray) -> np.ndarray:
        """Return the owned values of the ideal solutions for an additive load."""
        values = super().coefficients(system, load)
        for solution, column in zip(values.T, load.T[:, :, None], strict=True):
            if system.shift:
                correction = self._kernel.solve(column, RTOL)
            else:
                real, imaginary = (
                    self._real_kernel.solve(x, RTOL) for x in (column.real, column.imag)
                )
                correction = real + 1j * imaginary
            solution -= correction[: len(solution), 0]
        return values

    def basis_function(self, index: int) -> np.ndarray:
        """Return the values `(local dofs, 1)` of one hat less its corrector. Collective."""
        hat = self.data.hierarchy.prolongation[
            :, [self.data.boundary.free_vertices[index]]
        ].toarray()
        load = System(self.data, self._kernel.shift) @ hat.astype(complex)
        return hat - self._kernel.solve(load, RTOL)
