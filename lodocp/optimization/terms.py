"""The prices, the linear limits and the noise of a call, sampled and checked. All is collective."""

import zlib
from collections.abc import Iterable
from numbers import Real

import numpy as np
import scipy.optimize
import scipy.sparse

from lodocp.arrays import Mask, Reals
from lodocp.data.data_types import Field, real_array
from lodocp.data.sampling import AtJumps
from lodocp.errors import InfeasibleError
from lodocp.optimization.bounds import Bounds
from lodocp.optimization.solve_options import LinearLimits
from lodocp.parallel import collective, require_same
from lodocp.problem.compatibility import require_determined
from lodocp.problem.fine import FineProblem
from lodocp.problem.operators import Operator

# A total may miss what the bounds allow by this share of itself, which is rounding.
_ROUNDING = 1e-10


def _refuse(
    fine: FineProblem, operator: Operator, name: str, values: Reals, faulty: Mask, rule: str
) -> None:
    with collective(fine.comm):
        for row in np.flatnonzero(faulty & operator.rows).tolist():
            raise ValueError(f"{name} is {values[row]:g} at {operator.place(row)}. {rule}")


def checked_price(price: Field, fine: FineProblem, name: str = "price") -> Reals:
    """Return `price` as `(rows, 1)` values. What a dict leaves out is free."""
    control = fine.control
    if control.columns is None:
        return control.sample(name, price, absent=0.0).values[:, None]
    values = control.limits(name, price, AtJumps.MEAN, absent=0.0)
    _refuse(fine, control, name, values, ~np.isfinite(values), "Give a finite number.")
    return values[:, None]


def checked_sparsity(sparsity: Field, fine: FineProblem, name: str = "sparsity") -> Reals | None:
    """Return `sparsity` as `(rows, 1)` values, or None if all are zero."""
    control = fine.control
    values = control.limits(name, sparsity, AtJumps.MEAN, absent=0.0)
    is_faulty = ~(np.isfinite(values) & (values >= 0))
    rule = "It is the price of |u|, so give a finite number that is not negative."
    _refuse(fine, control, name, values, is_faulty, rule)
    values = np.where(control.rows, values, 0)
    return values[:, None] if fine.comm.allreduce(int(values.any())) else None


def checked_total(total: object, bounds: Bounds | None, fine: FineProblem) -> tuple[float, float]:
    """Return the two limits of `total`, which are infinite where there is none.

    Raises:
        InfeasibleError: If no control within the bounds has such a total.
    """
    with collective(fine.comm):
        is_pair = isinstance(total, tuple | list | np.ndarray) and np.shape(total) == (2,)
        sides = list(total) if isinstance(total, Iterable) and is_pair else ["", ""]
        if not all(side is None or isinstance(side, Real) for side in sides):
            raise TypeError(
                f"total must be a pair (lower, upper), each a number or None, not {total!r:.60}. "
                "For an exact total, give it twice."
            )
        lower = -np.inf if sides[0] is None else float(sides[0])
        upper = np.inf if sides[1] is None else float(sides[1])
        if not (lower <= upper and lower < np.inf and upper > -np.inf):
            raise ValueError(
                f"total is ({lower:g}, {upper:g}). Pass (lower, upper), with lower <= upper."
            )
    require_same(fine.comm, total=(lower, upper))
    if bounds is not None:
        least, most = fine.control.integrals(np.hstack([bounds.lower, bounds.upper]))
        if least > upper + _ROUNDING * abs(upper) or most < lower - _ROUNDING * abs(lower):
            raise InfeasibleError(
                f"total is ({lower:g}, {upper:g}), but within its bounds the control has a total "
                f"from {least:.6g} to {most:.6g}. Widen total or bounds."
            )
    return lower, upper


def checked_constraints(
    constraints: object, fine: FineProblem, name: str = "constraints"
) -> tuple[LinearLimits, ...]:
    """Return one or several `scipy.optimize.LinearConstraint` as limits on the rates."""
    with collective(fine.comm):
        given = constraints if isinstance(constraints, list | tuple) else [constraints]
        limits = tuple(_limits(f"{name}[{i}]", each, fine) for i, each in enumerate(given))
    checksums = [zlib.crc32(np.column_stack(each[1:]).tobytes()) for each in limits]
    require_same(fine.comm, **{f"The checksum of {name}": checksums})
    return limits


def _limits(name: str, constraint: object, fine: FineProblem) -> LinearLimits:
    if not isinstance(constraint, scipy.optimize.LinearConstraint):
        raise TypeError(
            f"{name} must be a scipy.optimize.LinearConstraint(A, lower, upper), not "
            f"{type(constraint).__name__}."
        )
    if (columns := fine.control.columns) is None:
        raise ValueError(
            "constraints limit the rates of actuators, and this control is distributed. Use "
            "bounds= and total=, or state the problem with actuators=."
        )
    matrix = constraint.A.toarray() if scipy.sparse.issparse(constraint.A) else constraint.A
    matrix = np.array(real_array(name, matrix, "real"))
    if matrix.shape[1] != len(columns):
        raise ValueError(
            f"{name} has {matrix.shape[1]} column(s), but there are {len(columns)} {columns.name}. "
            "Give each row one entry for each, in their order."
        )
    for row, column in np.argwhere(~np.isfinite(matrix)).tolist():
        raise ValueError(
            f"Row {row} of {name} is not finite for {columns.label(column)}. Replace the entry."
        )
    lower, upper = (np.array(real_array(name, x, "real")) for x in (constraint.lb, constraint.ub))
    for row in np.flatnonzero(~((lower <= upper) & (lower < np.inf) & (upper > -np.inf))).tolist():
        raise ValueError(
            f"Row {row} of {name} has the limits {lower[row]:g} and {upper[row]:g}. Give lower <= "
            "upper, and np.inf where there is no limit."
        )
    return LinearLimits(name, lower, matrix, upper)


def checked_ramp(name: str, ramp: Field, fine: FineProblem) -> Reals:
    """Return `(rates,)`, the most that each may change in a unit of time; infinite for no limit."""
    values = fine.control.limits(name, ramp, AtJumps.MEAN, absent=np.inf)
    rule = "It limits the size of a change, so give a number that is not negative."
    _refuse(fine, fine.control, name, values, ~(values >= 0), rule)
    return values


def checked_precisions(name: str, noise: Field, has_target: bool, fine: FineProblem) -> Reals:
    """Return `(sensors,)`, the weights 1 / noise^2."""
    if not has_target:
        raise ValueError("noise weighs the readings of a target. With target=None, leave it out.")
    if fine.observation.columns is None:
        raise ValueError(
            "noise is the standard deviation of each sensor, and this problem has no sensors. For "
            "a field with the same noise everywhere, multiply gamma and any prices by its square."
        )
    values = fine.observation.limits(name, noise, AtJumps.MEAN)
    rule = "Give a positive standard deviation, or np.inf to leave that reading out."
    _refuse(fine, fine.observation, name, values, ~(values > 1e-150), rule)
    return values**-2.0


def require_some_reading(precisions: Reals) -> None:
    """Refuse weights that are all zero."""
    if not precisions.any():
        raise ValueError("noise leaves out every reading. If that is meant, pass target=None.")


def weighted_observation(noise: Field | None, has_target: bool, fine: FineProblem) -> Operator:
    """Return C with the weights 1 / noise^2, or with none at all if there is no target."""
    observation = fine.observation
    if noise is None and has_target:
        return observation
    if noise is None:
        weighted = observation.weighted(0.0)
    else:
        precisions = checked_precisions("noise", noise, has_target, fine)
        require_some_reading(precisions)
        weighted = observation.weighted(precisions[:, None])
    require_determined(fine.equation, weighted, "has no target")
    return weighted
