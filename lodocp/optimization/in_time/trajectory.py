"""The states and the controls at all steps, as the methods in time return them."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from lodocp.arrays import Reals
from lodocp.multigrid.in_time.system import ADJOINT, STATE
from lodocp.optimization.in_time.options import OptionsInTime
from lodocp.optimization.in_time.targets import TargetsInTime, integrated_square
from lodocp.problem.evolution import Evolution
from lodocp.systems.solver import Failure


@dataclass(frozen=True, eq=False, kw_only=True)
class Trajectory(ABC):
    """An answer. Its cached numbers are collective when first read, and its fields never are.

    Attributes:
        evolution: The problem.
        options: The options that it answers.
        targets: The targets that it answers.
        iterations: The cycles; with inequalities, the active sets or the programs.
        error_bound: The bound on its largest relative error.
        failure: How the solve fell short; None if it did not.
        multipliers: The shadow prices of `total` and `constraints`, with a row for each step.
    """

    evolution: Evolution
    options: OptionsInTime
    targets: TargetsInTime
    iterations: int = 0
    error_bound: float = 0.0
    failure: Failure | None = None
    multipliers: dict[str, Any] = field(default_factory=dict)

    @abstractmethod
    def states(self, which: slice) -> Reals:
        """Return `(steps, local dofs)`, the relative states at some steps, in a new array."""

    @abstractmethod
    def control_history(self) -> Reals:
        """Return `(rows, width or 1)`, u as the control operator takes it."""

    @property
    @abstractmethod
    def squared_distance(self) -> float:
        """Twice the tracking terms of the cost."""

    @property
    @abstractmethod
    def readings(self) -> Reals | None:
        """`(sensors, width)`, the relative readings; None without sensors."""

    def _scaled_control(self) -> tuple[Reals, float]:
        """Return a history that is at hand, and the factor that takes it to u."""
        return self.control_history(), 1.0

    def controls(self, which: slice) -> Reals:
        """Return `(steps, rows)`, u at some steps, in a new array."""
        history, factor = self._scaled_control()
        return self.evolution.steps.rows(history, which, factor)

    def adjoints(self, which: slice) -> Reals | None:
        """Return `(steps, local dofs)`, p at some steps; None if the method has not found it."""
        return None

    @cached_property
    def squared_effort(self) -> float:
        """The integral over time of |u - u_d|^2."""
        options = self.options
        evolution = self.evolution
        control = self._scaled_control()
        square = integrated_square(
            evolution.steps, evolution.fine.control, *control, options.desired_history
        )
        return square + options.desired_unsampled

    @cached_property
    def cost(self) -> float:
        """The cost, with all the terms that the call has named."""
        options = self.options
        operator = self.evolution.fine.control
        integral = self.evolution.steps.integral
        cost = (self.squared_distance + options.gamma * self.squared_effort) / 2
        if options.price is not None:
            control, price = np.broadcast_arrays(self.control_history(), options.price)
            cost += integral(operator.products(control.copy(), price.copy()).diagonal())
        if options.sparsity is not None:
            cost += integral(operator.integrals(options.sparsity * abs(self.control_history())))
        return cost


@dataclass(frozen=True, eq=False, kw_only=True)
class FieldTrajectory(Trajectory):
    """An answer that is kept on the fine mesh.

    Attributes:
        w: `(at least the local dofs, 2, width)`, the histories of p and s y.
        scale: s.
        control: `(rows, width or 1)`, u; None for p / gamma.
        has_adjoint: Whether `w` holds p.
    """

    w: Reals
    scale: float
    control: Reals | None = None
    has_adjoint: bool = True

    def _field(self, which: int) -> Reals:
        return self.w[: self.evolution.fine.halo.size, which]

    def states(self, which: slice) -> Reals:
        """Return `(steps, local dofs)`, the relative states at some steps."""
        return self.evolution.steps.rows(self._field(STATE), which, 1 / self.scale)

    def adjoints(self, which: slice) -> Reals | None:
        """Return `(steps, local dofs)`, p at some steps; None if the method has not found it."""
        return self.evolution.steps.rows(self._field(ADJOINT), which) if self.has_adjoint else None

    def control_history(self) -> Reals:
        """Return `(rows, width or 1)`, u as the control operator takes it."""
        return self._field(ADJOINT) / self.options.gamma if self.control is None else self.control

    def _scaled_control(self) -> tuple[Reals, float]:
        if self.control is None:
            return self._field(ADJOINT), 1 / self.options.gamma
        return self.control, 1.0

    def _observed(self) -> tuple[Reals, float]:
        """Return a history that is at hand, and the factor that takes it to C y."""
        return self.targets.observation.trace(self._field(STATE)), 1 / self.scale

    @cached_property
    def squared_distance(self) -> float:
        """Twice the tracking terms of the cost."""
        return self.targets.squared_distance(*self._observed())

    @cached_property
    def readings(self) -> Reals | None:
        """`(sensors, width)`, the relative readings; None without sensors."""
        return np.multiply(*self._observed()) if self.targets.observation.columns else None
