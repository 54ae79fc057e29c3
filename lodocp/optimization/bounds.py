"""The bounds of a call on the control and on the state, sampled and checked."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from lodocp.arrays import Mask, Reals
from lodocp.data.data_types import ScalarField, is_ufl
from lodocp.data.interpolation_check import warn_if_stricter_inside
from lodocp.data.sampling import AtJumps
from lodocp.errors import InfeasibleError, warn_inaccurate
from lodocp.parallel import collective
from lodocp.problem.compatibility import require_solvable_within
from lodocp.problem.fine import FineProblem
from lodocp.problem.operators import Operator

# Users write a number such as 1e20 for "no bound". It still holds as a bound, but from this size on
# it says nothing of the size of the solution.
_FAR = 1e19
# From this size on, the rounding errors of a bound on the state would excuse a true violation.
_ROUNDED = 1e12


@dataclass(frozen=True, eq=False)
class Bounds:
    """A lower and an upper bound, `(rows, 1)` each, which are infinite where there is none."""

    lower: Reals
    upper: Reals

    @classmethod
    def none(cls, rows: int) -> "Bounds":
        """Return the bounds that allow everything."""
        return cls(np.full((rows, 1), -np.inf), np.full((rows, 1), np.inf))

    def project(self, values: Reals) -> Reals:
        """Return the admissible values nearest to `(rows, columns)`."""
        return np.clip(values, self.lower, self.upper)


def is_far(limits: Reals) -> Mask:
    """Return where some limits are infinite, or so large that they stand for none."""
    return abs(limits) >= _FAR


def as_pair(name: str, bounds: object) -> object:
    """Return a dict of pairs as a pair of dicts, and anything else as it is."""
    if not isinstance(bounds, Mapping):
        return bounds
    for key, pair in bounds.items():
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            raise TypeError(f"{name}[{key!r}] must be a pair (lower, upper), not {pair!r:.60}.")
    return tuple({key: pair[side] for key, pair in bounds.items()} for side in (0, 1))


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
    bounds = sampled_bounds("bounds", "control", pair, fine.control, fine)
    require_solvable_within(fine.equation, fine.control, bounds.lower, bounds.upper)
    return bounds


def checked_state_bounds(name: str, pair: object, fine: FineProblem) -> Bounds:
    """Return bounds `(local dofs, 1)` on y, infinite where y is given. Collective.

    Args:
        name: The name of the argument, for messages.
        pair: `(lower, upper)`, as the user gave them.
        fine: The problem.

    Raises:
        ValueError: If they admit no state.
        InfeasibleError: If the boundary values violate them.
    """
    bounds = sampled_bounds(name, "state", pair, fine.equation.domain, fine)
    given = np.zeros(fine.halo.size) if fine.boundary_values is None else fine.boundary_values
    return beside_boundary(name, bounds, given[:, None], fine)


def beside_boundary(name: str, bounds: Bounds, given: Reals, fine: FineProblem) -> Bounds:
    """Return bounds on the absolute state as `checked_state_bounds` does. Collective.

    Args:
        name: The name of the argument, for messages.
        bounds: `(local dofs, columns)`, or with one column for all.
        given: The absolute boundary values, in the same form.
        fine: The problem.
    """
    fixed = (fine.boundary.nodes & ~fine.clamped)[:, None]
    nearest = bounds.project(given)
    violated = given < bounds.lower - _rounding(given, bounds.lower, fine)
    violated |= given > bounds.upper + _rounding(given, bounds.upper, fine)
    with collective(fine.comm):
        for row, column in np.argwhere(fixed & violated & ~fine.closed[:, None]).tolist():
            place = fine.equation.domain.place(row)
            raise InfeasibleError(
                f"The boundary values violate {name} at {place}: the state is "
                f"{given[row, column % given.shape[1]]:g} there, and the bound is "
                f"{nearest[row, column]:g}. Relax the bound near the Dirichlet boundary."
            )
    lower = fine.equation.relative(bounds.lower)
    upper = fine.equation.relative(bounds.upper)
    return Bounds(np.where(fixed, -np.inf, lower), np.where(fixed, np.inf, upper))


def free_of_clamps(bounds: Bounds, fine: FineProblem, lifted: Reals | float) -> Bounds:
    """Return bounds on the state without those at the nodes that a given control sets. Collective.

    Raises:
        InfeasibleError: If the values `lifted`, which the control sets there, violate the bounds.
    """
    clamped = (fine.clamped | fine.set_by_control)[:, None]
    given = fine.equation.relative(np.zeros(clamped.shape) + lifted)
    with collective(fine.comm):
        for row in np.flatnonzero(clamped & (bounds.project(given) != given)).tolist():
            raise InfeasibleError(
                f"The control is below the obstacle at {fine.equation.domain.place(row)}. "
                "Raise that value, or lower the obstacle there."
            )
    return Bounds(np.where(clamped, -np.inf, bounds.lower), np.where(clamped, np.inf, bounds.upper))


def _rounding(given: Reals, side: Reals, fine: FineProblem) -> float:
    """Return by how much the boundary values may miss one side of the bounds. Collective.

    A bound such as sin(pi x) vanishes only to the rounding of its other values.
    """
    sizes = [abs(given).max(initial=0), abs(side[abs(side) < _ROUNDED]).max(initial=0)]
    height, size = np.max(fine.comm.allgather(sizes), axis=0)
    return float(1e-12 * height + 1e-14 * size)


def _side(
    operator: Operator, label: str, field: ScalarField | None, none: float, jumps: AtJumps
) -> Reals:
    """Return the `(rows,)` values of one bound, which are `none` wherever it does not hold."""
    values = operator.limits(label, none if field is None else field, jumps, absent=none)
    return np.where(operator.rows, values, none)


def sampled_bounds(
    name: str, bounded: str, pair: object, operator: Operator, fine: FineProblem
) -> Bounds:
    """Return the argument `name`, which bounds the "control" or the "state". Collective."""
    with collective(fine.comm):
        pair = as_pair(name, pair)
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            raise TypeError(
                f"{name} must be a pair (lower, upper), each a number, a field or None, not "
                f"{pair!r:.60}."
            )
    labels = [name if name == "obstacle" else f"The {word} bound" for word in ("lower", "upper")]

    def both_sides(*jumps: AtJumps) -> list[Reals]:
        sides = zip(labels, pair, (-np.inf, np.inf), jumps, strict=True)
        return [_side(operator, *side) for side in sides]

    # A bound on cells holds in all of each, so a node takes the strictest of those around it.
    lower, upper = both_sides(AtJumps.MOST, AtJumps.LEAST)
    if fine.comm.allreduce(int((clash := lower > upper).any())):
        loosest = both_sides(AtJumps.LEAST, AtJumps.MOST)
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
