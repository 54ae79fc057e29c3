"""A space with its iteration: what a solver and the solutions that it has returned both rely on."""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field

from lodocp.arrays import Complexes, Reals
from lodocp.linalg.petsc_options import temporary_options
from lodocp.parallel import numerical_work
from lodocp.problem.fine import FineProblem
from lodocp.problem.iteration import Iterates, Iteration, Tolerance
from lodocp.problem.space import Space
from lodocp.problem.system import System


@dataclass(frozen=True)
class Model:
    """The linear solves of one solver. All methods are collective.

    Attributes:
        space: Where the Galerkin solutions lie.
        iteration: The way from those to the fine solutions.
        petsc_options: The user's, without their prefix.
    """

    space: Space
    iteration: Iteration
    petsc_options: Mapping[str, object] = field(default_factory=dict)

    @property
    def fine(self) -> FineProblem:
        """The problem."""
        return self.space.fine

    @contextmanager
    def working(self) -> Iterator[None]:
        """Set threads, signals and PETSc options for the block, even after the solver is closed."""
        with (
            numerical_work(),
            temporary_options("lodocp_", self.petsc_options),
            self.space.reopened(),
        ):
            yield

    def solve(
        self, system: System, load: Complexes, tolerance: Tolerance, near: Complexes | None = None
    ) -> Iterates:
        """Solve in the space, from a nearby solution if given, and then down to the tolerance."""
        if tolerance.rtol == math.inf:
            found = Iterates.unimproved(self.space.solve(system, load))
        elif near is None:
            found = self.iteration.solve(system, load, tolerance)
        else:
            w = near + self.space.correction(system, load - system @ near)
            found = self.iteration.improve(system, load, w, tolerance)
        self.fine.hierarchy.completed(found.w)
        return found

    def optima(self, system: System, targets: Reals, tolerance: Tolerance) -> Iterates:
        """Do the same for the loads of `(local dofs, columns)` targets."""
        if tolerance.rtol == math.inf:
            return self.solve(system, system.load(targets), tolerance)
        found = self.iteration.optima(system, targets, tolerance)
        self.fine.hierarchy.completed(found.w)
        return found
