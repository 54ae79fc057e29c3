"""A space with its iteration: what a solver and the solutions that it has returned both rely on."""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from lodocp.arrays import Complexes, Reals
from lodocp.linalg.petsc_options import temporary_options
from lodocp.parallel import numerical_work
from lodocp.problem.fine import FineProblem
from lodocp.problem.iteration import Iterates, Iteration, Tolerance
from lodocp.problem.responses import Responses
from lodocp.problem.space import Space
from lodocp.problem.system import System

# Up to this many sensors, keeping a response for each pays.
_FEW_SENSORS = 200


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

    @property
    def has_few_sensors(self) -> bool:
        """Whether the adjoints are kept as the responses to the sensors."""
        return self.fine.sensors is not None and len(self.fine.sensors) <= _FEW_SENSORS

    @property
    def is_low_rank(self) -> bool:
        """Whether the optima are made of responses."""
        return self.fine.wells is not None or self.has_few_sensors

    @cached_property
    def _responses(self) -> tuple[Responses, Responses]:
        return Responses(self.space, None), Responses(self.space, self.iteration)

    def responses(self, rtol: float) -> Responses:
        """Return those in the space for an infinite tolerance, and else the fine ones."""
        return self._responses[rtol < math.inf and self.iteration.improves]

    def prepare(self, gamma: float, rtol: float) -> None:
        """Do the work that all solves with this gamma and tolerance share."""
        responses = self.responses(rtol)
        if not self.is_low_rank:
            self.space.factored(System(self.fine, 1 / math.sqrt(gamma)))
        elif self.fine.wells is None:
            _ = responses.uncontrolled, responses.sensors_controlled
        else:
            _ = responses.wells_observed, self.has_few_sensors and responses.of_sensors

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

    def correct(
        self, system: System, load: Complexes, tolerance: Tolerance, near: Complexes | None = None
    ) -> Iterates:
        """Do the same with zero on the Dirichlet boundary."""
        if tolerance.rtol < math.inf:
            return self.solve(
                system, load, tolerance, np.zeros_like(load) if near is None else near
            )
        return Iterates.unimproved(
            self.fine.hierarchy.completed(self.space.correction(system, load))
        )

    def optima(
        self, system: System, targets: Reals, desired: Reals | None, tolerance: Tolerance
    ) -> Iterates:
        """Do the same for the loads of some targets and any desired control."""
        if tolerance.rtol == math.inf or desired is not None:
            return self.solve(system, system.load(targets, desired), tolerance)
        found = self.iteration.optima(system, targets, tolerance)
        self.fine.hierarchy.completed(found.w)
        return found
