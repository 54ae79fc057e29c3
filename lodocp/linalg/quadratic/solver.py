"""Solving a program: scale it, let DAQP find the active set, and then correct the answer."""

from dataclasses import replace

import daqp
import numpy as np
import scipy.linalg

from lodocp.arrays import Reals
from lodocp.linalg.quadratic.active_set import minimise
from lodocp.linalg.quadratic.face import Face
from lodocp.linalg.quadratic.program import Outcome, Point, Program
from lodocp.linalg.quadratic.scaling import scales

# DAQP needs a definite Hessian. It gets the first share of the largest curvature on the diagonal,
# and the second share of the largest price. Less makes its own rounding errors the larger ones.
_RIDGE = 1e-11
_PRICE_RIDGE = 1e-6
# What DAQP takes for an infinite limit.
_DAQP_INFINITY = 1e30
# An inequality is met if it is missed by less than the first share of its limit, plus the second
# share of the terms that it sums.
_MET = 1e-9
_ROUNDING = 1e-13
# The active inequalities of a start are dependent if they leave less than this of each other.
_DEPENDENT = 1e-10


def solve(program: Program) -> Point:
    """Return the optimum of a program, or a point that tells why there is none."""
    units, row_sizes = scales(program)
    scaled = program.scaled(units, row_sizes)
    start = _feasible(scaled, _first_point(scaled))
    found = minimise(scaled, start) if start.outcome is Outcome.OPTIMAL else start
    return replace(
        found,
        x=found.x * units * (not _is_origin(scaled, found)),
        bound_multipliers=found.bound_multipliers / units,
        multipliers=found.multipliers / row_sizes,
        ray=None if found.ray is None else found.ray * units,
    )


def _is_origin(program: Program, point: Point) -> bool:
    """Return whether the active set fixes x = 0, so that any other value is only rounding."""
    is_vertex = point.is_held.sum() + point.is_active.sum() == len(point.x)
    return bool(
        is_vertex and not (point.x[point.is_held].any() or program.limits[point.is_active].any())
    )


def optimum_on_face(program: Program, point: Point) -> Reals:
    """Return the least point of a program, with the active set of the optimum of a nearby one."""
    units, row_sizes = scales(program)
    face = Face(program.scaled(units, row_sizes), point.is_held, point.is_active)
    return units * face.optimum(point.x / units)


def _by_daqp(program: Program) -> Point | None:
    """Return DAQP's optimum of the program with a slight ridge, or None if it finds none."""
    count = len(program.price)
    hessian = program.matrix.T @ program.matrix
    ridge = _RIDGE * hessian.diagonal().max() + _PRICE_RIDGE * abs(program.price).max() or 1.0
    hessian[np.diag_indices(count)] += ridge
    unit = hessian.diagonal().max()
    gradient = program.price - program.data @ program.matrix
    upper = np.concatenate([program.upper, program.limits])
    lower = np.concatenate([program.lower, np.full(len(program.limits), -np.inf)])
    x, _, status, details = daqp.solve(
        hessian / unit,
        gradient / unit,
        np.ascontiguousarray(program.rows),
        np.minimum(upper, _DAQP_INFINITY),
        np.maximum(lower, -_DAQP_INFINITY),
        np.zeros(len(upper), dtype=np.intc),
        primal_tol=1e-10,
        iter_limit=1000 + 20 * len(upper),
    )
    if status < 0 or not np.isfinite(x).all():
        return None
    of_bounds, of_rows = np.split(details["lam"], [count])
    bounds = np.where(of_bounds > 0, program.upper, program.lower)
    is_held = (of_bounds != 0) & np.isfinite(bounds)
    return Point.at(np.where(is_held, bounds, program.clip(x)), is_held, of_rows > 0)


def _first_point(program: Program) -> Point:
    """Return DAQP's optimum. Failing that, return its point of least violation, or else zero."""
    if (found := _by_daqp(program)) is not None:
        return found
    if (found := _by_daqp(program.relaxed(np.ones(len(program.limits))))) is not None:
        return Point.at(found.x[:-1], found.is_held[:-1], found.is_active)
    x = program.clip(np.zeros(len(program.price)))
    return Point.at(x, x != 0, np.zeros(len(program.limits), dtype=bool))


def _independent(program: Program, point: Point) -> Point:
    """Return a point without the active inequalities that depend on the others."""
    active = np.flatnonzero(point.is_active)
    rows = program.rows[active][:, ~point.is_held]
    r, order = scipy.linalg.qr(rows.T, mode="r", pivoting=True)
    is_active = np.zeros_like(point.is_active)
    is_active[active[order[: (abs(r.diagonal()) > _DEPENDENT).sum()]]] = True
    return replace(point, is_active=is_active)


def _feasible(program: Program, start: Point) -> Point:
    """Return a nearby point that meets all inequalities, with its active ones as equations.

    The limits are first moved so that the start is such a point. A linear program then moves them
    back as far as it can.
    """
    start = _independent(program, start)
    excess = program.excess(start.x)
    shifts = np.where(start.is_active, excess, np.maximum(excess, 0))
    size = abs(shifts).max(initial=0)
    if not size:
        return start
    moved = Point.at(np.append(start.x, size), np.append(start.is_held, False), start.is_active)
    found = minimise(program.relaxed(shifts / size), moved)
    point = _independent(program, Point.at(found.x[:-1], found.is_held[:-1], found.is_active))

    terms = max(np.linalg.norm(point.x), np.linalg.norm(start.x))
    if (program.excess(point.x) <= _MET * abs(program.limits) + _ROUNDING * terms).all():
        return point
    is_proven = found.outcome is Outcome.OPTIMAL
    return replace(point, outcome=Outcome.INFEASIBLE if is_proven else Outcome.UNSETTLED)
