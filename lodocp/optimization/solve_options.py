"""The checked options of one call, and the control that they make of an adjoint."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, TypedDict

import numpy as np

from lodocp.arrays import Complexes, Indices, Mask, Reals
from lodocp.data.loads import Sampled
from lodocp.errors import BEST_ITERATE, ConvergenceError, InfeasibleError, warn_inaccurate
from lodocp.optimization.bounds import Bounds
from lodocp.problem.fine import FineProblem
from lodocp.problem.operators import Operator
from lodocp.systems.solver import Failure, ForTargets, Status
from lodocp.systems.system import System
from lodocp.systems.tolerance import Tolerance


class LinearLimits(NamedTuple):
    """The limits `lower <= matrix @ u <= upper` on the rates u.

    Attributes:
        name: The name of the argument, for messages.
        lower: `(m,)`, which may be infinite.
        matrix: `(m, rates)`.
        upper: `(m,)`, which may be infinite.
    """

    name: str
    lower: Reals
    matrix: Reals
    upper: Reals

    def labels(self) -> list[str]:
        """Return what to call each row in messages."""
        rows = range(len(self.matrix))
        return [f"row {row} of {self.name}" for row in rows] if len(rows) != 1 else [self.name]


class Multipliers(TypedDict, total=False):
    """The derivatives of the least cost by the limits that the call has named."""

    total: float
    constraints: list[Reals]


@dataclass(frozen=True, eq=False)
class SolveOptions:
    """The options of one call.

    The cost is |C y - y_d|^2 / 2 + gamma |u - u_d|^2 / 2 + (price, u) + (sparsity, |u|). For a
    distributed control the optimum has u = clip(origin + p / gamma) at every node.

    Attributes:
        gamma: The weight of |u - u_d|^2. It may be zero only for rates.
        rtol: The tolerance; infinite for the plain Galerkin solution.
        named: Whether the call named the tolerance, so that missing it is an error.
        observation: C. That is the problem's, or one with the weights of this call.
        bounds: The bounds on the control, if any.
        desired: The control u_d, if that is not zero.
        state_bounds: The bounds on y, if any.
        price: `(rows, 1)`, if any.
        sparsity: `(rows, 1)`, if any.
        total: The limits on the integral or the sum of u, if any.
        constraints: Further limits on the rates.
        total_price: The multiplier of a distributed control's total, which acts like a price.
        has_default_gamma: Whether neither the problem nor the call named gamma.
    """

    gamma: float
    rtol: float
    named: bool
    observation: Operator
    bounds: Bounds | None = None
    desired: Sampled | None = None
    state_bounds: Bounds | None = None
    price: Reals | None = None
    sparsity: Reals | None = None
    total: tuple[float, float] | None = None
    constraints: tuple[LinearLimits, ...] = ()
    total_price: float = 0.0
    has_default_gamma: bool = False

    @property
    def is_clipped(self) -> bool:
        """Whether `clip` changes anything."""
        return self.bounds is not None or self.sparsity is not None

    @property
    def has_price(self) -> bool:
        """Whether the optimality system has a term that is linear in u."""
        return self.price is not None or self.total_price != 0

    @property
    def is_linear(self) -> bool:
        """Whether the optimum solves one linear system."""
        has_limits = self.state_bounds or self.total or self.constraints
        return not (self.is_clipped or has_limits or (self.has_price and not self.gamma))

    @property
    def is_proportional(self) -> bool:
        """Whether u = p / gamma."""
        return not self.is_clipped and self.origin_values is None

    @property
    def has_target(self) -> bool:
        """Whether the cost has a tracking term."""
        return self.observation.largest_weight > 0

    @property
    def scale(self) -> float:
        """The s of w = p + i s y: the root of gamma, or 1 if that is zero."""
        return math.sqrt(self.gamma) or 1.0

    @property
    def desired_values(self) -> Reals | None:
        """u_d as `(rows, 1)`; None for zero."""
        return None if self.desired is None else self.desired.values[:, None]

    @cached_property
    def origin_values(self) -> Reals | None:
        """u_d - price / gamma as `(rows, 1)`, which is the control for p = 0; None for zero."""
        if not self.has_price:
            return self.desired_values
        price = self.total_price + (0.0 if self.price is None else self.price)
        desired = self.desired_values
        if desired is None:
            dofs = self.observation.matrices.hierarchy.halo.size
            desired = np.zeros((dofs, 1) if self.price is None else self.price.shape)
        return desired - price / self.gamma

    @property
    def origin(self) -> Reals | float:
        """`origin_values`, or the number zero."""
        return 0.0 if self.origin_values is None else self.origin_values

    def linear_limits(self, rates: int) -> list[LinearLimits]:
        """Return `total` and then the `constraints`, for this many rates."""
        if self.total is None:
            return list(self.constraints)
        lower, upper = np.reshape(self.total, (2, 1))
        return [LinearLimits("total", lower, np.ones((1, rates)), upper), *self.constraints]

    def named_multipliers(self, values: Reals) -> Multipliers:
        """Return one value for each row of `linear_limits`, under the names of the arguments."""
        multipliers = Multipliers()
        if self.total is not None:
            multipliers["total"] = float(values[0])
            values = values[1:]
        if self.constraints:
            ends = np.cumsum([len(each.matrix) for each in self.constraints])
            multipliers["constraints"] = np.split(values, ends[:-1])
        return multipliers

    def system(self, fine: FineProblem, inactive: Reals | None = None) -> System:
        """Return the optimality system for this gamma."""
        weighted = None if self.observation is fine.observation else self.observation
        return System(fine, 1 / math.sqrt(self.gamma), inactive, weighted=weighted)

    def loads(self, system: System, targets: Reals) -> Complexes | ForTargets:
        """Return the right-hand sides of the system without bounds, for `(rows, columns)` y_d."""
        if self.origin_values is None and system.weighted is None:
            return ForTargets(targets)
        return system.load(targets, self.origin_values)

    def unclipped(self, adjoint: Reals) -> Reals:
        """Return origin + p / gamma."""
        values = adjoint / self.gamma
        return values if self.origin_values is None else values + self.origin_values

    def _shrunk(self, unclipped: Reals) -> Reals:
        """Return v moved towards zero by sparsity / gamma, but not past it."""
        if self.sparsity is None:
            return unclipped
        threshold = self.sparsity / self.gamma
        return unclipped - np.clip(unclipped, -threshold, threshold)

    def clip(self, unclipped: Reals) -> Reals:
        """Return the control for v = origin + p / gamma: shrunk by the sparsity, then bounded."""
        shrunk = self._shrunk(unclipped)
        return shrunk if self.bounds is None else self.bounds.project(shrunk)

    def adjoint_of(self, control: Reals) -> Reals:
        """Return a p for which `clip` gives an admissible control."""
        adjoint = self.gamma * (control - self.origin)
        return adjoint if self.sparsity is None else adjoint + self.sparsity * np.sign(control)

    def beyond_clip(self, unclipped: Reals) -> Reals:
        """Return about how far v has to move before `clip` follows it; zero where it does."""
        shrunk = self._shrunk(unclipped)
        beyond = abs(shrunk - self.clip(unclipped))
        if self.sparsity is None:
            return beyond
        return beyond + np.maximum(self.sparsity / self.gamma - abs(unclipped), 0)

    def is_inactive(self, unclipped: Reals) -> Mask:
        """Return where `clip` has the slope 1."""
        return self.beyond_clip(unclipped) == 0

    def active_set(self, unclipped: Reals) -> Indices:
        """Return -1 where `clip` gives the lower bound, 1 where the upper, and 0 elsewhere."""
        return np.sign(self._shrunk(unclipped) - self.clip(unclipped)).astype(np.int8)

    def tolerance(self, fine: FineProblem, rtol: float) -> Tolerance:
        """Return a tolerance that measures the control itself, where that is not p / gamma."""
        if self.is_proportional:
            return Tolerance(fine, rtol)
        return Tolerance(fine, rtol, lambda p: self.gamma * self.clip(self.unclipped(p)))

    def report(self, failure: Failure | None, best: object) -> None:
        """Tell the user if a solve fell short.

        A tolerance that the call did not name draws a warning only.

        Args:
            failure: How it did; None if it did not.
            best: What it reached, which the error then holds.

        Raises:
            InfeasibleError: If the bounds cannot be met.
            ConvergenceError: For a tolerance that the call named, and for any other failure.
        """
        if failure is None:
            return
        if failure.status is Status.INFEASIBLE:
            raise InfeasibleError(failure.message + BEST_ITERATE, best, failure.relaxation)
        if self.named or failure.status is Status.UNSOLVED:
            raise ConvergenceError(failure.message + BEST_ITERATE, best)
        warn_inaccurate(failure.message)
