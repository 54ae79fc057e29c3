"""Measuring a space against the ideal one, without building that.

The ideal method's error for a load is the load's solution in the kernel: one cheap solve. Another,
for the residual of a localized solution, shows what localization has added to it.
"""

import logging
import math

import numpy as np
import scipy.sparse

from lodocp.arrays import Numbers
from lodocp.linalg.coarse_solver import factor_coarse
from lodocp.linalg.matrix import Matrix
from lodocp.multiscale.lod.basis_space import BasisSpace
from lodocp.multiscale.paper.domain_kernel import DomainKernel
from lodocp.parallel import summed
from lodocp.systems.system import System

logger = logging.getLogger("lodocp")

# What localization may do to the probe's error: add this much, and raise its two norms so far. Less
# means more steps and layers; the two convergence demos compare the result with the ideal space.
_ADDED = 0.4
_ENERGY_GROWTH = 1.065
_L2_GROWTH = 1.17


class Probe:
    """The constant load, and the ideal method's error for it. Collective.

    Attributes:
        ideal_error: That error relative to the solution, roughly.
    """

    def __init__(self, kernel: DomainKernel) -> None:
        self._kernel = kernel
        self._fine = kernel.fine
        self._rows = len(kernel.window.keys)
        fine = kernel.fine
        self._load = fine.mass @ np.ones((fine.halo.size, 1))
        # If A is singular, a constant load has no solution, or only a constant one.
        if fine.equation.is_singular:
            ramp = fine.mass @ fine.hierarchy.points[:1].T.copy()
            self._load = System(fine, 0).into_range(ramp + 0j).real.copy()
        self._rtol = 0.04 * math.sqrt(kernel.smallest_eigenvalue)
        loads = kernel.nodal.extension.loads(self._load, self._rows)
        self._error = kernel.correction(loads, self._rtol)

        # Coarse FEM is too stiff. Correcting its solution shows by what factor.
        stiff = self._coarse_solution(loads)
        corrected = stiff - kernel.correction(kernel.energy_load(stiff), self._rtol)
        solution = self._norm(stiff) ** 2 / self._norm(corrected)
        error = self._norm(self._error)
        self.ideal_error = error / math.hypot(solution, error)

    def _norm(self, x: Numbers) -> float:
        square = np.vdot(x, self._kernel.energy_load(x)).real
        return math.sqrt(abs(self._fine.comm.allreduce(square)))

    def _coarse_solution(self, loads: Numbers) -> Numbers:
        """Return the condensed coordinates of the Galerkin solution on the hats."""
        kernel = self._kernel
        boundary = self._fine.coarse_boundary
        coarse = self._fine.nested.coarse
        cells = kernel.cells
        size = len(boundary.free_vertices)
        forms = cells.hat_forms[: len(cells.energy_terms)]
        entries = np.array([sum(form[cell] for form in forms) for cell in coarse.owned]).ravel()
        corners = boundary.function_of[coarse.cells[coarse.owned]]
        i, j = (at.ravel() for at in np.broadcast_arrays(corners[:, None], corners[:, :, None]))
        free = (i >= 0) & (j >= 0)
        matrix = scipy.sparse.csr_array((entries[free], (i[free], j[free])), shape=(size, size))
        if self._fine.equation.is_singular:
            matrix.setdiag(matrix.diagonal() * (1 + 1e-9))

        rows = kernel.window.rows_of(kernel.patches.hat_keys(boundary.free_vertices))
        rhs = np.zeros((size, 1), dtype=complex)
        rhs[rows >= 0] = loads[rows[rows >= 0]]
        factorization = factor_coarse(
            self._fine.comm, Matrix(matrix, symmetric=True), np.ones(size), coarse.points.shape[1]
        )
        x = np.zeros_like(loads)
        x[rows[rows >= 0]] = factorization.solve(summed(self._fine.comm, rhs)).real[rows >= 0]
        factorization.close()
        return x

    def shortfall(self, space: BasisSpace) -> float:
        """Return by what factor a space's localization error is too large; at most 1 if not.

        It solves for the probe's load in the space, and in the kernel for what that solution
        leaves. The space must be factored.
        """
        fine = self._fine
        extension = self._kernel.nodal.extension
        system = self._kernel.operator
        load = system @ space.correction(system, self._load + 0j)
        added = self._kernel.correction(extension.loads(load, self._rows), self._rtol)
        errors = [self._error, self._error - added]
        ideal, total, extra = map(self._norm, (*errors, added))
        if not ideal:
            return 0.0
        l2 = np.sqrt(fine.mass.squares(extension.values(np.hstack(errors), len(load))))
        growth = total / ideal, l2[1] / l2[0]
        logger.debug(
            "Probe: %.3f times the ideal error, %.3f in L2; %.2f added", *growth, extra / ideal
        )
        excess = max(0, (growth[0] - 1) / (_ENERGY_GROWTH - 1), (growth[1] - 1) / (_L2_GROWTH - 1))
        return max(extra / ideal / _ADDED, math.sqrt(excess))
