"""The paper's ideal space, without a basis."""

from functools import cached_property

from lodocp.arrays import Complexes
from lodocp.multiscale.paper.condensed_cells import CondensedCells
from lodocp.multiscale.paper.domain_kernel import DomainKernel
from lodocp.systems.direct import FineSpace
from lodocp.systems.system import System

# The ideal space is a reference, so its solves in the kernel go to near rounding.
_RTOL = 1e-11


class IdealSpace(FineSpace):
    """The functions orthogonal to the kernel of Pi_H in the complex form.

    Its basis functions fill the domain, but none is needed: the Galerkin solution is the fine
    solution less the same load's solution in the kernel.
    """

    def __init__(self, kernel: DomainKernel) -> None:
        super().__init__(kernel.fine)
        self._kernel = kernel
        self.size = len(kernel.fine.coarse_boundary.free_vertices)

    @cached_property
    def _real_kernel(self) -> DomainKernel:
        return DomainKernel(CondensedCells(System(self.fine, 0)))

    def serves(self, system: System) -> bool:
        """Return False: a solve in this space costs more than the cycles that it would save."""
        return False

    def correction(self, system: System, load: Complexes) -> Complexes:
        """Return the ideal Galerkin solutions for an additive `(local dofs, columns)` load.

        That takes a fine solve, and for each column a solve in the kernel over the whole domain.
        """
        values = super().correction(system, load)
        for solution, column in zip(values.T[:, :, None], load.T[:, :, None], strict=True):
            if system.same_as(self._kernel.operator):
                solution -= self._kernel.solve(column, _RTOL)
            else:
                solution.real -= self._real_kernel.solve(column.real, _RTOL)
                solution.imag -= self._real_kernel.solve(column.imag, _RTOL)
        return values

    def basis_function(self, index: int) -> Complexes:
        """Return the values `(local dofs, 1)` of one hat less its corrector."""
        vertex = self.fine.coarse_boundary.free_vertices[index]
        hat = self.fine.nested.prolongation[:, [vertex]].toarray().astype(complex)
        return hat - self._kernel.solve(self._kernel.operator @ hat, _RTOL)
