"""The primal active set method, which takes a nearly optimal point to the optimum itself.

Each step goes towards the least point of the present face, until an inequality blocks the way and
becomes active. At that least point, an inequality whose multiplier is negative is released. A step
factors the face anew, so the method needs a good start.

The bounds and the inequalities are numbered together: first the n unknowns, then the m rows. The
rows must have the length 1.
"""

from dataclasses import replace

import numpy as np

from lodocp.arrays import Mask, Reals
from lodocp.linalg.quadratic.face import Face
from lodocp.linalg.quadratic.program import Outcome, Point, Program

# A step is parallel to an inequality if the cosine between the step and the row is below this.
_PARALLEL = 1e-13
# Beside the terms of the gradient: a multiplier below the first share is rounding, and one that is
# negative by more than the second spoils the answer.
_NO_FORCE = 1e-14
_SPOILING = 1e-7
# A step below this share of x is no progress. Without progress an inequality is released only so
# often, which ends any cycle at a degenerate vertex.
_NO_PROGRESS = 1e-12
_MOST_RELEASES = 3


def minimise(program: Program, start: Point) -> Point:
    """Return the optimum, from a feasible point whose active inequalities are independent."""
    count = len(start.x)
    x = start.x
    working = np.concatenate([start.is_held, start.is_active])
    releases = np.zeros(len(working), dtype=int)
    for _ in range(100 + 20 * count + len(working)):
        face = Face(program, working[:count].copy(), working[count:].copy())
        ray = face.ray()
        step, residual = face.newton_step(x)
        if ray is not None:
            step = ray
        length, blocking = _reach(program, x, step, working)
        if ray is not None and length == np.inf:
            point = Point.at(x, working[:count], working[count:])
            return replace(point, outcome=Outcome.UNBOUNDED, ray=ray)

        is_blocked = ray is not None or length < 1
        move = length * step if is_blocked else step
        if np.linalg.norm(move) > _NO_PROGRESS * np.linalg.norm(x):
            releases[:] = 0
        x = program.clip(x + move)
        if is_blocked:
            working[blocking] = True
            if blocking < count:
                x[blocking] = (program.upper if step[blocking] > 0 else program.lower)[blocking]
            continue

        point = Point(x, working[:count], working[count:], *face.multipliers(residual))
        pulls = _wrong_signs(program, point)
        candidates = np.where(releases < _MOST_RELEASES, pulls, 0)
        if candidates.max(initial=0) <= _NO_FORCE * _gradient_size(program, abs(residual)):
            size = _gradient_size(program, abs(residual) + abs(program.data))
            is_spoilt = pulls.max(initial=0) > _SPOILING * size
            return (
                replace(point, outcome=Outcome.UNSETTLED)
                if is_spoilt
                else replace(point, residual=residual)
            )
        working[candidates.argmax()] = False
        releases[candidates.argmax()] += 1
    return replace(Point.at(x, working[:count], working[count:]), outcome=Outcome.UNSETTLED)


def _reach(program: Program, x: Reals, step: Reals, working: Mask) -> tuple[float, int]:
    """Return the multiple of a step that the inequalities allow, and the one that blocks it.

    Of several that block it at once, that is the one which the step meets most squarely.
    """
    to_bounds = np.where(step > 0, program.upper - x, x - program.lower)
    slacks = np.maximum(np.concatenate([to_bounds, -program.excess(x)]), 0)
    rates = np.concatenate([abs(step), program.rows @ step])
    nearing = np.flatnonzero(~working & (rates > _PARALLEL * np.linalg.norm(step)))
    if not len(nearing):
        return np.inf, -1
    lengths = slacks[nearing] / rates[nearing]
    rounding = np.finfo(float).eps * np.linalg.norm(x)
    is_first = lengths <= (lengths + rounding / rates[nearing]).min()
    first = (rates[nearing] * is_first).argmax()
    return float(lengths[first]), int(nearing[first])


def _wrong_signs(program: Program, point: Point) -> Reals:
    """Return `(n + m,)`, how fast the cost falls as x moves off each active bound or inequality."""
    may_rise = point.x < program.upper
    may_fall = point.x > program.lower
    of_bounds = np.maximum(may_rise * point.bound_multipliers, may_fall * -point.bound_multipliers)
    return np.concatenate([of_bounds, -point.multipliers])


def _gradient_size(program: Program, residual: Reals) -> float:
    """Return the largest sum of the terms in one entry of the gradient, for |b - R x|."""
    return float((abs(program.price) + residual @ abs(program.matrix)).max(initial=0))
