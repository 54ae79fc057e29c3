"""The Galerkin space of a basis."""

import numpy as np

from lodocp.linalg.direct import Factorization, factor_coarse
from lodocp.multiscale.basis import Basis
from lodocp.multiscale.condensation import Condensation
from lodocp.multiscale.galerkin import Galerkin
from lodocp.parallel import collective
from lodocp.problem.space import Space
from lodocp.problem.system import System


class BasisSpace(Space):
    """The span of a basis. Coefficients are replicated on all ranks."""

    def __init__(self, basis: Basis, condensation: Condensation | None = None) -> None:
        super().__init__(basis.data)
        self.basis, self.size = basis, basis.size
        self.galerkin = Galerkin(basis, condensation)

    def restrict(self, load: np.ndarray, system: System) -> np.ndarray:
        """Test an additive load with the basis; for the state equation, with its conjugate."""
        if system.shift or self.basis.dtype == float:
            return self.basis.restrict(load)
        return self.basis.restrict(load.conj()).conj()

    def prolong(self, coefficients: np.ndarray) -> np.ndarray:
        """Return the fine values of coefficients."""
        return self.basis.prolong(np.ascontiguousarray(coefficients))

    def row_coefficients(self, system: System, targets: np.ndarray) -> np.ndarray:
        """Solve for targets in rows."""
        return self.factored(system).solve(self.basis.restrict_rows(targets))

    def prolong_rows(self, coefficients: np.ndarray, parts: np.ndarray) -> None:
        """Write the fine values of coefficients to rows."""
        self.basis.prolong_rows(np.ascontiguousarray(coefficients), parts)

    def factor(self, system: System) -> Factorization:
        """Assemble and factor the coarse matrix."""
        with collective(self.data.comm):
            matrix = self.galerkin.matrix(system)
        return factor_coarse(self.data.comm, matrix, self.size)
