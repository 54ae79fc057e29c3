"""The options of one call, with its bounds, and the control that they make of an adjoint."""

import math
from dataclasses import dataclass

import numpy as np
import numpy.typing as npt

from lodocp.arrays import Complexes, Reals
from lodocp.data.data_types import ScalarField, is_ufl
from lodocp.data.interpolation_check import warn_if_stricter_inside
from lodocp.data.loads import Sampled
from lodocp.data.sampling import AtJumps
from lodocp.errors import BEST_ITERATE, ConvergenceError, InfeasibleError, warn_inaccurate
from lodocp.parallel import collective
from lodocp.problem.fine import FineProblem
from lodocp.problem.operators import Operator
from lodocp.raster import Raster
from lodocp.systems.solver import Failure, ForTargets, Status
from lodocp.systems.system import System
from lodocp.systems.tolerance import Tolerance

# A bound on the state beyond this stands for none, so it says nothing of the size of rounding.
_HUGE = 1e12


class Bounds:
    """A lower and an upper bound `(rows, 1)` on a operator, infinite where there is none."""

    def __init__(self, lower: Reals, upper: Reals) -> None:
        self.lower = lower
        self.upper = upper

    def project(self, values: Reals) -> Reals:
        """Return the admissible values nearest to `(rows, columns)`."""
        return np.clip(values, self.lower, self.upper)

    def active_set(self, values: Reals) -> npt.NDArray[np.int8]:
        """Return -1 below the lower bound, 1 above the upper one, and 0 between."""
        return (values > self.upper).astype(np.int8) - (values < self.lower)


@dataclass(frozen=True)
class SolveOptions:
    """The checked options of one call. At the optimum, u = clip(u_d + p / gamma).

    Attributes:
        gamma: The price of the control.
        rtol: The tolerance; infinite for the plain Galerkin solution.
        named: Whether the call named the tolerance, so that missing it is an error.
        bounds: The bounds on the control, if any.
        desired: The control u_d from which its price is counted, if that is not zero.
        state_bounds: The bounds on y, if any.
        has_default_gamma: Whether neither the problem nor the call named gamma.
    """

    gamma: float
    rtol: float
    named: bool
    bounds: Bounds | None = None
    desired: Sampled | None = None
    state_bounds: Bounds | None = None
    has_default_gamma: bool = False

    @property
    def is_linear(self) -> bool:
        """Whether there are no inequalities."""
        return self.bounds is None and self.state_bounds is None

    @property
    def desired_values(self) -> Reals | None:
        """u_d, as `(rows, 1)` on the control's operator."""
        return None if self.desired is None else self.desired.values[:, None]

    @property
    def origin(self) -> Reals | float:
        """u_d as `(rows, 1)`, or zero if there is none."""
        return 0.0 if self.desired is None else self.desired.values[:, None]

    def system(self, fine: FineProblem, inactive: Reals | None = None) -> System:
        """Return the optimality system for this gamma."""
        return System(fine, 1 / math.sqrt(self.gamma), inactive)

    def loads(self, system: System, targets: Reals) -> Complexes | ForTargets:
        """Return the right-hand sides of the system without bounds, for `(rows, columns)` y_d."""
        if self.desired is None:
            return ForTargets(targets)
        return system.load(targets, self.desired_values)

    def unclipped(self, adjoint: Reals) -> Reals:
        """Return u_d + p / gamma, for p on the control's operator."""
        values = adjoint / self.gamma
        return values if self.desired is None else values + self.origin

    def clip(self, control: Reals) -> Reals:
        """Return the nearest control within the bounds."""
        return control if self.bounds is None else self.bounds.project(control)

    def tolerance(self, fine: FineProblem, rtol: float) -> Tolerance:
        """Return a tolerance that measures the control itself, where that is not p / gamma."""
        if self.bounds is None and self.desired is None:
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
            raise InfeasibleError(failure.message + BEST_ITERATE, best)
        if self.named or failure.status is Status.UNSOLVED:
            raise ConvergenceError(failure.message + BEST_ITERATE, best)
        warn_inaccurate(failure.message)


def is_absent(pair: object) -> bool:
    """Return whether an argument is None or `(None, None)`."""
    sides = pair if isinstance(pair, tuple | list) else [pair, pair]
    return [side is None for side in sides] == [True, True]


def checked_control_bounds(pair: object, fine: FineProblem) -> Bounds:
    """Return the user's `bounds` as `(rows, 1)` values on the control's operator. Collective.

    Raises:
        ValueError: If they admit no control.
        InfeasibleError: If they admit none for which the state equation has a solution.
    """
    bounds = _sampled("bounds", "control", pair, fine.control, fine)
    fine.equation.require_solvable_within(fine.control, bounds.lower, bounds.upper)
    return bounds


def checked_state_bounds(name: str, pair: object, fine: FineProblem) -> Bounds:
    """Return bounds `(local dofs, 1)` on y, infinite at the fixed nodes. Collective.

    Args:
        name: The name of the argument, for messages.
        pair: `(lower, upper)`, as the user gave them.
        fine: The problem.

    Raises:
        ValueError: If they admit no state.
        InfeasibleError: If the boundary values violate them.
    """
    bounds = _sampled(name, "state", pair, fine.equation.domain, fine)
    fixed = fine.boundary.nodes[:, None]
    given = (np.zeros(len(fixed)) if fine.boundary_values is None else fine.boundary_values)[
        :, None
    ]
    nearest = bounds.project(given)
    violated = given < bounds.lower - _rounding(given, bounds.lower, fine)
    violated |= given > bounds.upper + _rounding(given, bounds.upper, fine)
    with collective(fine.comm):
        for row in np.flatnonzero(fixed & violated & ~fine.closed[:, None]).tolist():
            place = fine.equation.domain.place(row)
            raise InfeasibleError(
                f"The boundary values violate {name} at {place}: the state is "
                f"{given[row, 0]:g} there, and the bound is {nearest[row, 0]:g}. Relax the bound "
                "near the Dirichlet boundary."
            )
    lower = fine.equation.relative(bounds.lower)
    upper = fine.equation.relative(bounds.upper)
    return Bounds(np.where(fixed, -np.inf, lower), np.where(fixed, np.inf, upper))


def _rounding(given: Reals, side: Reals, fine: FineProblem) -> float:
    """Return by how much the boundary values may miss one side of the bounds. Collective.

    A bound such as sin(pi x) vanishes only to the rounding of its other values.
    """
    sizes = [abs(given).max(initial=0), abs(side[abs(side) < _HUGE]).max(initial=0)]
    height, size = np.max(fine.comm.allgather(sizes), axis=0)
    return float(1e-12 * height + 1e-14 * size)


def _side(
    operator: Operator, label: str, field: ScalarField | None, none: float, jumps: AtJumps
) -> Reals:
    """Return the `(rows,)` values of one bound, which are `none` wherever it does not hold.

    A Raster holds only in its active cells.
    """
    values = operator.limits(label, none if field is None else field, jumps)
    holds = operator.rows & ~np.isnan(values) if isinstance(field, Raster) else operator.rows
    return np.where(holds, values, none)


def _sampled(
    name: str, bounded: str, pair: object, operator: Operator, fine: FineProblem
) -> Bounds:
    with collective(fine.comm):
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            raise TypeError(
                f"{name} must be a pair (lower, upper), each a number, a field or None, not "
                f"{pair!r:.60}."
            )
    labels = [name if name == "obstacle" else f"The {word} bound" for word in ("lower", "upper")]

    def on_site(*jumps: AtJumps) -> list[Reals]:
        sides = zip(labels, pair, (-np.inf, np.inf), jumps, strict=True)
        return [_side(operator, *side) for side in sides]

    # A bound on cells holds in all of each, so a node takes the strictest of those around it.
    lower, upper = on_site(AtJumps.MOST, AtJumps.LEAST)
    if fine.comm.allreduce(int((clash := lower > upper).any())):
        loosest = on_site(AtJumps.LEAST, AtJumps.MOST)
        clash &= (loosest[0] <= loosest[1]) & np.isfinite(lower) & np.isfinite(upper)
        lower[clash] = upper[clash] = (lower[clash] + upper[clash]) / 2
        mine = [operator.place(row) for row in np.flatnonzero(clash)[:1]]
        for place in fine.comm.allreduce(mine)[:1]:
            warn_inaccurate(
                f"{name} jump so far, as at {place}, that no continuous {bounded} obeys both "
                "sides. There it is fixed midway. Let the ranges of neighbouring cells overlap."
            )
    for label, side, values, sign in zip(labels, pair, (lower, upper), (-1, 1), strict=True):
        if operator is fine.equation.domain and callable(side) and not is_ufl(side):
            warn_if_stricter_inside(label, side, values, sign, fine.hierarchy)
    with collective(fine.comm):
        for row in np.flatnonzero(
            ~((lower <= upper) & (lower < np.inf) & (upper > -np.inf))
        ).tolist():
            raise ValueError(
                f"{name} admit{'s' * (name == 'obstacle')} no {bounded} at {operator.place(row)}: "
                f"lower is {lower[row]:g} and upper is {upper[row]:g}. Pass (lower, upper), with "
                "lower <= upper."
            )
    return Bounds(lower[:, None], upper[:, None])
