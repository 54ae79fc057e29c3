"""Solving for targets: the online stage, from top to bottom."""

import math
from dataclasses import dataclass, replace

import numpy as np

from lodocp.arrays import Complexes, Indices, Reals
from lodocp.errors import ConvergenceError, warn_inaccurate
from lodocp.problem.iteration import MISSED, Tolerance
from lodocp.problem.system import System
from lodocp.solvers.bounds import Bounds
from lodocp.solvers.model import Model
from lodocp.solvers.newton import Newton
from lodocp.solvers.targets import NodalTargets


@dataclass(frozen=True)
class SolveOptions:
    """The checked options of one call.

    Attributes:
        gamma: The price of the control.
        bounds: Those on the control, if any.
        rtol: The tolerance; infinite for the plain Galerkin solution.
        named: Whether the call named the tolerance, so that missing it is an error.
    """

    gamma: float
    bounds: Bounds | None
    rtol: float
    named: bool

    def report(self, failure: str, best: object) -> None:
        """Raise, with `best`, if a solve fell short; only warn if of the solver's own rtol."""
        if not failure:
            return
        if self.named or not failure.startswith(MISSED):
            raise ConvergenceError(f"{failure} The best iterate is in .solution.", best)
        warn_inaccurate(failure)


def find_optima(
    model: Model, options: SolveOptions, targets: NodalTargets, guess: Reals | None = None
) -> "Optima":
    """Solve the optimality system for some targets, or with bounds for one. Collective.

    Args:
        model: The space and its iteration.
        options: Those of the call.
        targets: The y_d.
        guess: `(local dofs, 1)`, values of p / gamma whose active set to start from.
    """
    if options.bounds is not None:
        # Newton's method takes the steps below for one active set after another.
        newton = Newton(model, options.gamma, options.bounds, targets.values)
        found = newton.solve(options.rtol, guess)
        return Optima(model, options, targets, found.w, found.steps, found.failure, newton.steps)

    # Form the loads. Solve in the space, then check and refine on the fine mesh.
    system = System(model.fine, 1 / math.sqrt(options.gamma))
    found = model.optima(system, targets.values, Tolerance(model.fine, options.rtol))
    return Optima(model, options, targets, found.w, found.steps, found.failure)


@dataclass(frozen=True)
class Optima:
    """The solutions for some targets, column by column.

    Attributes:
        w: `(local dofs, columns)`, consistent values of p + i s (y - level).
        iterations: `(columns,)`, the steps on the fine problem that each took.
        failure: Why the solve fell short; empty if it did not.
        newton_steps: With bounds, the steps of Newton's method.
    """

    model: Model
    options: SolveOptions
    targets: NodalTargets
    w: Complexes
    iterations: Indices
    failure: str
    newton_steps: int | None = None

    def column(self, index: int) -> "Optima":
        """Return one of them."""
        w, iterations = self.w[:, [index]], self.iterations[[index]]
        return replace(self, targets=self.targets.column(index), w=w, iterations=iterations)

    def unclipped(self, out: Reals | None = None) -> Reals:
        """Return p / gamma, in `out` if that is given."""
        return np.multiply(self.w.real, 1 / self.options.gamma, out=out)

    def controls(self, out: Reals | None = None) -> Reals:
        """Return u likewise: p / gamma, clipped to the bounds, and zero off the control region."""
        fine, bounds, values = self.model.fine, self.options.bounds, self.unclipped(out)
        if bounds is not None:
            values[:] = bounds.project(values)
        if fine.control_region is not None:
            values *= fine.control_nodes[:, None]
        return values

    def states(self, out: Reals | None = None) -> Reals:
        """Return y likewise."""
        values = np.multiply(self.w.imag, self.options.gamma**-0.5, out=out)
        if self.model.fine.level:
            values += self.model.fine.level
        return values

    def costs(self) -> Reals:
        """Return the costs `(columns,)`. Collective."""
        fine, controls = self.model.fine, None if self.options.bounds is None else self.controls()
        costs = fine.costs(self.w, controls, self.targets.values - fine.level, self.options.gamma)
        return costs + self.targets.remainders / 2

    def error_estimate(self) -> float:
        """Return the estimated energy error of a single column. Collective."""
        model, gamma, bounds = self.model, self.options.gamma, self.options.bounds
        with model.working():
            if bounds is None:
                system = System(model.fine, 1 / math.sqrt(gamma))
                load = system.load(self.targets.values)
            else:
                system, load, _ = Newton(model, gamma, bounds, self.targets.values).linearized(
                    self.w
                )
            return model.iteration.estimate(system, load, np.ascontiguousarray(self.w))
