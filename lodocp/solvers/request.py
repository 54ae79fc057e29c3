"""One target, solved with the options of a call to `solve`."""

import math
from dataclasses import dataclass

import numpy as np

from lodocp.errors import ConvergenceError
from lodocp.problem.system import System
from lodocp.solvers.core import Core
from lodocp.solvers.newton import Bounds, Newton
from lodocp.solvers.solution import Answer, Solution


@dataclass(frozen=True)
class Request:
    """Checked options: gamma, and the bounds and the tolerance if there are any."""

    core: Core
    gamma: float
    bounds: Bounds | None
    rtol: float | None

    @property
    def scale(self) -> float:
        """The s of w = p + i s y."""
        return math.sqrt(self.gamma)

    @property
    def system(self) -> System:
        """The optimality system without bounds."""
        return System(self.core.data, 1 / self.scale)

    def solve(
        self, target: np.ndarray, guess: np.ndarray | None = None, remainder: float = 0.0
    ) -> Solution:
        """Solve for consistent `(local dofs, 1)` values, with a guess of p / gamma. Collective."""
        core, system = self.core, self.system
        if self.bounds is None and self.rtol is None and core.data.is_homogeneous:
            w = core.space.prolong(core.space.row_coefficients(system, target.T))
            return Solution(core, self.gamma, target, None, Answer(w, system), remainder)
        load = core.load(target, self.gamma)
        linear = LinearSolver(core, self.scale, self.rtol)
        if self.bounds is None:
            answer = Answer(linear.refined(system, load, None), system, load, linear.steps)
        else:
            answer = self._bounded(self.bounds, linear, load, guess)
        solution = Solution(core, self.gamma, target, self.bounds, answer, remainder)
        if linear.failure:
            raise ConvergenceError(f"{linear.failure} The best iterate is in .solution.", solution)
        return solution

    def _bounded(
        self, bounds: Bounds, linear: "LinearSolver", load: np.ndarray, guess: np.ndarray | None
    ) -> Answer:
        start = (
            linear.galerkin(self.system, load, None) if guess is None else self.gamma * guess + 0j
        )
        newton = Newton(bounds, self.gamma, load, start, self.system, load)
        converged = newton.run(linear.galerkin, 1e-11)
        if converged and linear.rtol is not None:
            converged = newton.run(linear.refined, linear.rtol / 4)
        if not converged and not linear.failure:
            linear.failure = (
                f"Newton's method for the bounds did not settle in {newton.steps} steps. Solve "
                "for a larger gamma first, and pass that solution as initial=."
            )
        return Answer(newton.w, newton.system, newton.load, linear.steps, newton.steps)


class LinearSolver:
    """Linear solves that keep count of their GMRES steps and of a failure. Collective."""

    def __init__(self, core: Core, scale: float, rtol: float | None) -> None:
        self._core, self._scale = core, scale
        self.rtol = None if core.exact else rtol
        self.steps, self.failure = 0, ""

    def galerkin(self, system: System, load: np.ndarray, _: np.ndarray | None) -> np.ndarray:
        """Solve in the solver's space."""
        return self._core.solve(system, load, self._scale)

    def refined(self, system: System, load: np.ndarray, near: np.ndarray | None) -> np.ndarray:
        """Solve in the solver's space, from a nearby vector if given, and then down to `rtol`."""
        if near is None:
            w = self.galerkin(system, load, None)
        else:
            w = near + self._core.space.solve(system, load - system @ near)
        rtol = self.rtol
        if rtol is None:
            return w
        refinement = self._core.refinement(system, load, w)
        converged, best = refinement.run(lambda iterate: rtol * iterate.size), refinement.best
        self.steps += refinement.steps
        self.failure = ""
        if not converged:
            self.failure = (
                f"rtol={rtol:g} was not reached: after {refinement.steps} iterations the bound on "
                f"the error is {refinement.bound(best) / best.size:.1e}. Rounding sets a limit "
                "that grows with the contrast: ask for less, or use a finer coarse mesh."
            )
        return best.w
