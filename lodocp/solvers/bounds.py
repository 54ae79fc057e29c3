"""Pointwise bounds on the control or on the state."""

import numpy as np
import numpy.typing as npt

from lodocp.arrays import Reals
from lodocp.parallel import collective
from lodocp.problem.fine import FineProblem
from lodocp.problem.sites import Site


class Bounds:
    """A lower and an upper bound `(rows, 1)` on a site, infinite where there is none."""

    def __init__(self, lower: Reals, upper: Reals) -> None:
        self.lower, self.upper = lower, upper

    def project(self, values: Reals) -> Reals:
        """Return the admissible values nearest to `(rows, columns)`."""
        return np.clip(values, self.lower, self.upper)

    def active_set(self, values: Reals) -> npt.NDArray[np.int8]:
        """Return -1 below the lower bound, 1 above the upper one, and 0 between."""
        return (values > self.upper).astype(np.int8) - (values < self.lower)


def is_absent(pair: object) -> bool:
    """Return whether an argument is None or `(None, None)`."""
    sides = pair if isinstance(pair, tuple | list) else [pair, pair]
    return [side is None for side in sides] == [True, True]


def checked_control_bounds(pair: object, fine: FineProblem) -> Bounds:
    """Return the argument `bounds`, checked. Collective."""
    bounds = _sampled("bounds", "control", pair, fine.control_site, fine)
    if fine.floating.count:
        limits = []
        for side, unlimited in ((bounds.lower, -np.inf), (bounds.upper, np.inf)):
            is_open = np.isinf(side)
            net, gross = fine.inflows(fine.control_site.load(np.where(is_open, 0, side)))
            opening = fine.floating.totals(
                fine.control_site.load(1.0 * is_open * fine.control_site.rows[:, None])
            )
            limits.append(np.where(opening > 0, unlimited, net))
        fine.floating.require_balance("A control within these bounds", limits[0], limits[1], gross)
    return bounds


def checked_state_bounds(name: str, pair: object, fine: FineProblem) -> Bounds:
    """Return bounds on y - level at the free nodes; the fixed ones must obey them. Collective."""
    bounds, fixed = _sampled(name, "state", pair, fine.domain, fine), fine.boundary.nodes[:, None]
    given = (np.zeros(len(fixed)) if fine.boundary_values is None else fine.boundary_values)[
        :, None
    ]
    nearest = bounds.project(given)
    finite = np.abs(
        [
            side[np.isfinite(side)].max(initial=0)
            for side in map(abs, (given, bounds.lower, bounds.upper))
        ]
    )
    rounding = 1e-12 * max(fine.comm.allgather(finite.max()))
    with collective(fine.comm):
        for row in np.flatnonzero(fixed & (abs(nearest - given) > rounding)).tolist():
            raise ValueError(
                f"The boundary values violate {name} at {fine.domain.place(row)}: the state is "
                f"{given[row, 0]:g} there, and the bound is {nearest[row, 0]:g}. Relax the bound "
                "near the Dirichlet boundary."
            )
    lower, upper = bounds.lower - fine.level, bounds.upper - fine.level
    return Bounds(np.where(fixed, -np.inf, lower), np.where(fixed, np.inf, upper))


def _sampled(name: str, bounded: str, pair: object, site: Site, fine: FineProblem) -> Bounds:
    with collective(fine.comm):
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            raise TypeError(
                f"{name} must be a pair (lower, upper), each a number, a field or None, not "
                f"{pair!r:.60}."
            )
    sides = []
    for word, side, none in zip(("lower", "upper"), pair, (-np.inf, np.inf), strict=True):
        label = name if name == "obstacle" else f"The {word} bound"
        sides.append(np.where(site.rows, site.limits(label, none if side is None else side), none))
    lower, upper = sides
    with collective(fine.comm):
        for row in np.flatnonzero(
            ~((lower <= upper) & (lower < np.inf) & (upper > -np.inf))
        ).tolist():
            raise ValueError(
                f"{name} admit{'s' * (name == 'obstacle')} no {bounded} at {site.place(row)}: "
                f"lower is {lower[row]:g} and upper is {upper[row]:g}. Pass (lower, upper), with "
                "lower <= upper."
            )
    return Bounds(lower[:, None], upper[:, None])
