"""The linear solves that a solver and the solutions it has returned both rely on."""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np

from lodocp.linalg.krylov import temporary_options
from lodocp.multiscale.kernel import Kernel
from lodocp.parallel import numerical_work
from lodocp.problem.space import Space
from lodocp.problem.system import System
from lodocp.solvers.refinement import Iterate, Refinement


class Core:
    """A space, with the means to judge and improve its solutions. All methods are collective.

    Args:
        space: The space.
        kernel: The preconditioner that came with it, if any.
        exact: Whether it is the whole fine space.
        petsc_options: The user's, without their prefix.
    """

    def __init__(
        self,
        space: Space,
        kernel: Kernel | None = None,
        exact: bool = False,
        petsc_options: Mapping[str, Any] | None = None,
    ) -> None:
        self.space, self.data, self.exact = space, space.data, exact
        self._kernels = [] if kernel is None else [kernel]
        self._petsc_options = dict(petsc_options or {})

    @contextmanager
    def working(self) -> Iterator[None]:
        """Set threads, signals and PETSc options for the block."""
        with numerical_work(), temporary_options("lodocp_", self._petsc_options):
            yield

    def load(self, targets: np.ndarray, gamma: float) -> np.ndarray:
        """Return the additive right-hand sides for consistent `(local dofs, columns)` targets."""
        load, source = self.data.observed @ targets, self.data.source
        if source is None:
            return load
        return load + 1j * math.sqrt(gamma) * (self.data.mass @ source[:, None])

    def lifted(self, system: System, load: np.ndarray, scale: float) -> np.ndarray:
        """Return what is left of a load once `scale` times the lift has answered its part."""
        lift = self.space.lift
        return load if lift is None else load - system @ (scale * lift)

    def values(self, coefficients: np.ndarray, scale: float) -> np.ndarray:
        """Return the fine values of coefficients, with `scale` times the lift added."""
        w = self.space.prolong(coefficients)
        return w if self.space.lift is None else w + scale * self.space.lift

    def solve(self, system: System, load: np.ndarray, scale: float) -> np.ndarray:
        """Return the Galerkin solution; `scale` is s, the factor on the boundary values."""
        return self.values(self.space.coefficients(system, self.lifted(system, load, scale)), scale)

    def refinement(self, system: System, load: np.ndarray, start: np.ndarray) -> Refinement:
        """Return the fine iteration from a Galerkin solution."""
        shift = system.shift if self.data.has_complex_form else 0
        kernel = next((kernel for kernel in self._kernels if kernel.suits(shift)), None)
        if kernel is None:
            kernel = Kernel(self.data, shift)
            self._kernels[1:] = [kernel]
        return Refinement(self.space, kernel, system, load, start)

    def estimate(self, system: System, load: np.ndarray, w: np.ndarray, below: float = 0) -> float:
        """Estimate the energy error of `w` relative to the fine solution.

        A few steps find most of the error, and the bound on the rest says when they have.
        An error that is certainly under `below` is not looked at more closely.
        """
        if self.exact:
            return 0.0

        def allowed(iterate: Iterate) -> float:
            floor = max(below * iterate.size - iterate.change, 1e-13 * iterate.size)
            return max(iterate.change / 2, floor)

        with self.working(), self.space.reopened():
            refinement = self.refinement(system, load, w)
            refinement.run(allowed, first_look=2)
        best = refinement.best
        return math.hypot(best.change, refinement.bound(best) / 2) / best.size if best.size else 0.0
