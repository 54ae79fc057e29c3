"""The Galerkin space of a basis."""

from lodocp.arrays import Complexes
from lodocp.linalg.coarse_solver import factor_coarse
from lodocp.linalg.direct import Factorization
from lodocp.multiscale.lod.basis import Basis
from lodocp.multiscale.lod.galerkin import CoupledGalerkin, DecoupledGalerkin
from lodocp.parallel import collective
from lodocp.systems.space import Space
from lodocp.systems.system import System


class BasisSpace(Space):
    """The span of a basis. Coefficients are replicated on all ranks."""

    def __init__(self, basis: Basis) -> None:
        super().__init__(basis.fine)
        self.basis = basis
        self.size = basis.size
        self.operator = basis.coordinates.operator
        self.galerkin = (CoupledGalerkin if self.operator.shift else DecoupledGalerkin)(basis)

    def serves(self, system: System) -> bool:
        """Return whether to start from this space; a coupled one serves its own system only."""
        return super().serves(system) and (not self.operator.shift or system.same_as(self.operator))

    def restrict(self, load: Complexes, system: System) -> Complexes:
        """Return `(functions, columns)`: an additive `(local dofs, columns)` load on the basis."""
        return self.galerkin.restrict(load, system)

    def prolong(self, coefficients: Complexes) -> Complexes:
        """Return the consistent `(local dofs, columns)` values of `(functions, columns)`."""
        return self.basis.prolong(coefficients)

    def factor(self, system: System) -> Factorization:
        """Assemble and factor the coarse matrix.

        `factor_coarse` chooses the solver by the matrix's size.
        """
        with collective(self.fine.comm):
            matrix = self.galerkin.matrix(system)
        constant = self.basis.coordinates.constant
        return factor_coarse(self.fine.comm, matrix, constant, self.fine.hierarchy.dimension)
