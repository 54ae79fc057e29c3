"""Mehrotra's predictor-corrector method for a program in stages.

The inequalities G z + s = h have the slacks s and the multipliers m. The central path is
s m = mu times the share of the stage, so that a short time step converges as fast as a long one.
"""

import math
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from lodocp.arrays import Reals
from lodocp.linalg.stagewise.program import Program
from lodocp.linalg.stagewise.riccati import Riccati

_MOST_STEPS = 150
# The method gives up after this many steps that have not halved its measure of the error.
_PATIENCE = 30
# A short step and a long one go these shares of the way to the boundary.
_TO_BOUNDARY = (0.9, 0.995)
# A step below this length gets so many correctors. Without them one program in ten that has a tiny
# curvature and bounds on the state goes in circles.
_LONG = 0.7
_CORRECTORS = 2
# A row is met if it is missed by less than this, beside unknowns of the size 1.
_MET = 1e-8
# In Newton's system an active row is a spring, whose rest point moves with every step. That keeps
# equations and dependent rows regular. A soft spring is slow to find its multiplier, and a stiff
# one buries a tiny curvature in its rounding errors. So the springs have the first compliance until
# the duality gap is below `_NEAR`, and then up to the second.
_COMPLIANCE = (1e-12, 1e-6)
_NEAR = 1e-11
# Unknowns beyond this size are taken to grow without end.
_ENDLESS = 1e7
# Unknowns below this size have no relative error of their own.
_AT_REST = 1e-5
# A curvature below this is rounding, beside the largest.
_LEAST_CURVATURE = 1e-15
# In a linear program, a change of the rates may change the cost this little.
_SLIGHT = 1e-3
_TINY = 1e-100


class Point(NamedTuple):
    """What the method has reached.

    Attributes:
        z: `(stages, entries)`, the stage vectors.
        multipliers: For each row, by how much the cost falls as its limit rises.
        error: The estimated relative error of the unknowns; infinite if some row is not met.
        is_endless: Whether the unknowns grow without end.
    """

    z: Reals
    multipliers: Reals
    error: float
    is_endless: bool = False


class _Step(NamedTuple):
    z: Reals
    slacks: Reals
    multipliers: Reals


def solve(program: Program, rtol: float, curvature: float) -> Point:
    """Return the optimum, or else the best point that was found.

    Args:
        program: The program.
        rtol: The relative error allowed in the unknowns and in the states.
        curvature: The least curvature of the cost for each unit of share; 0 for a linear program.
    """
    iterate = _Iterate(program, curvature)
    best = iterate.point(math.inf)
    mark = math.inf
    waited = 0
    with suppress(FloatingPointError), np.errstate(over="raise", invalid="raise"):
        for _ in range(_MOST_STEPS):
            error, miss = iterate.predict()
            if iterate.is_endless:
                return iterate.point(math.inf)._replace(is_endless=True)
            if (point := iterate.point(error if miss <= _MET else math.inf)).error <= best.error:
                best = point
            measure = max(error / rtol, miss / _MET)
            waited = 0 if measure < mark / 2 else waited + 1
            mark = mark if waited else measure
            if measure <= 1 or waited > _PATIENCE or iterate.proves_infeasible():
                break
            iterate.correct()
    return best


class _Iterate:
    """The stage vectors, the slacks and the multipliers, with the present Newton system."""

    def __init__(self, program: Program, curvature: float) -> None:
        self._program = program
        self._curvature = curvature
        self._count = program.price.shape[1]
        self._shares = program.row_shares
        self._z = program.recursion.stage_vectors(np.zeros(program.price.shape))
        self._slacks = np.maximum(abs(program.limits), 1)
        self._multipliers = self._shares / self._slacks
        softer = (
            np.clip(_LEAST_CURVATURE / curvature, *_COMPLIANCE) if curvature else _COMPLIANCE[0]
        )
        self._compliances = _COMPLIANCE[0], softer

    def point(self, error: float) -> Point:
        return Point(self._z, self._multipliers, error)

    @property
    def _size(self) -> float:
        return float(abs(self._z[:, -self._count :]).max())

    @property
    def is_endless(self) -> bool:
        return not self._curvature and self._size > _ENDLESS

    def _norms(self, z: Reals) -> Reals:
        """Return the root mean squares over time of the states and of the unknowns."""
        squares = self._program.shares @ z**2 / len(z)
        return np.sqrt([squares[: -2 * self._count].sum(), squares[-self._count :].sum()])

    def predict(self) -> tuple[float, float]:
        """Factor Newton's system, and take the step to mu = 0.

        Returns:
            The relative error that this step and the duality gap show, and the largest miss of a
            row.
        """
        program = self._program
        slacks = self._slacks
        multipliers = self._multipliers
        self._excess = program.row_values(self._z) + slacks - program.limits
        forces = program.forces(multipliers)
        self._slope = program.recursion.by_unknowns(program.gradient(self._z) + forces)
        self._forces = forces
        is_near = slacks @ multipliers / len(self._z) < _NEAR
        self._softness = slacks + self._compliances[int(is_near)] / self._shares * multipliers
        self._factors = Riccati(program, multipliers / self._softness)
        self._predictor = self._step(slacks * multipliers)

        units = np.maximum(abs(program.limits), max(self._size, 1))
        return self._error(), float(((self._excess - slacks) / units).max(initial=0))

    def _error(self) -> float:
        """Return the relative error that the predictor and the duality gap show."""
        stages = len(self._z)
        sizes = np.maximum(self._norms(self._z), _TINY)
        sizes *= max(1, _AT_REST / sizes[1])
        gap = self._slacks @ self._multipliers / stages
        if self._curvature:
            # The step shows the error only once the barrier is weaker than the cost's curvature.
            of_gap = gap / (max(self._curvature, _LEAST_CURVATURE) * sizes[1] ** 2)
            return float(max(of_gap, 2 * (self._norms(self._predictor.z) / sizes).max()))
        # The optimum of a linear program need not be unique, so only its cost is judged.
        of_rows = abs(self._excess) @ self._multipliers / stages
        of_slope = abs(self._slope).sum() / stages * sizes[1]
        return float((gap / _SLIGHT + of_rows + of_slope) / (_SLIGHT * sizes[1]))

    def _step(self, complementarity: Reals) -> _Step:
        """Return Newton's step that lowers the products of slacks and multipliers by this much."""
        program = self._program
        multipliers = self._multipliers
        pulls = (multipliers * self._excess - complementarity) / self._softness
        z = self._factors.solve(program.forces(pulls), self._slope)
        change = multipliers * program.row_values(z) / self._softness + pulls
        return _Step(z, -(complementarity + self._slacks * change) / multipliers, change)

    def _reach(self, step: _Step) -> float:
        """Return the multiple of a step at which a slack or a multiplier becomes zero."""
        falls = np.append(-step.slacks / self._slacks, -step.multipliers / self._multipliers)
        return 1 / max(float(falls.max(initial=0)), 0.5)

    def _products(self, step: _Step, length: float) -> Reals:
        """Return the products of the slacks and the multipliers after a part of a step."""
        return (self._slacks + length * step.slacks) * (
            self._multipliers + length * step.multipliers
        )

    def _corrected(self) -> _Step:
        """Return Mehrotra's step. If that is short, Gondzio's correctors centre it further."""
        step = self._predictor
        length = min(self._reach(step), 1)
        mu, reached = ((self._products(step, x) / self._shares).mean() for x in (0, length))
        goal = np.clip((reached / mu) ** 3, 1e-4, 1) * mu * self._shares
        surplus = self._products(step, 0) + length**2 * step.slacks * step.multipliers - goal
        step = self._step(surplus)
        for _ in range(_CORRECTORS):
            if (length := self._reach(step)) > _LONG:
                break
            products = self._products(step, min(1.5 * length + 0.2, 1))
            surplus = surplus - np.maximum(
                np.clip(products, goal / 10, 10 * goal) - products, -10 * goal
            )
            if self._reach(centred := self._step(surplus)) <= length:
                break
            step = centred
        return step

    def correct(self) -> None:
        """Go to the next iterate."""
        step = self._corrected() if len(self._slacks) else self._predictor
        reach = self._reach(step)
        length = min(_TO_BOUNDARY[reach > 0.9] * reach, 1)
        unknowns = (self._z + length * step.z)[:, -self._count :]
        self._z = self._program.recursion.stage_vectors(unknowns)
        self._slacks = self._slacks + length * step.slacks
        self._multipliers = self._multipliers + length * step.multipliers

    def proves_infeasible(self) -> bool:
        """Return whether the multipliers show that no unknowns of a sane size meet all rows."""
        shortfall = -self._program.limits @ self._multipliers
        if shortfall <= 0:
            return False
        slope = abs(self._program.recursion.by_unknowns(self._forces)).sum()
        return bool(shortfall > 1e4 * max(self._size, 1) * slope)
