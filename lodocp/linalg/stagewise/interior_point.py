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
_PATIENCE = 25
# A step goes this share of the way to the boundary.
_TO_BOUNDARY = 0.995
# A row is met if it is missed by less than this, beside unknowns of the size 1.
_MET = 1e-9
# Unknowns beyond this size are taken to grow without end.
_ENDLESS = 1e7
# Unknowns below this size have no relative error of their own.
_AT_REST = 1e-5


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
        # An active row is a spring of this compliance, whose rest point moves with every step. A
        # stiffer one would bury the least curvature in its rounding errors.
        compliance = np.clip(1e-14 / curvature, 1e-11, 1e-5) if curvature else 1e-11
        self._compliance = compliance / self._shares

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
        self._softness = slacks + self._compliance * multipliers
        self._factors = Riccati(program, multipliers / self._softness)
        self._predictor = self._step(slacks * multipliers)

        # The step shows the error only once the barrier is weaker than the cost's own curvature.
        sizes = self._norms(self._z)
        sizes *= max(1, _AT_REST / max(sizes[1], 1e-100))
        sizes = np.maximum(sizes, [1e-100, _AT_REST])
        gap = slacks @ multipliers / len(self._z)
        of_gap = gap / (
            max(self._curvature, 1e-15) * sizes[1] ** 2 if self._curvature else 1e-6 * sizes[1]
        )
        of_step = 2 * (self._norms(self._predictor.z) / sizes).max()
        sizes_of_rows = np.maximum(abs(program.limits), max(self._size, 1))
        miss = ((self._excess - slacks) / sizes_of_rows).max(initial=0)
        return float(
            max(of_step, of_gap) if self._curvature else self._error_of_vertex(of_gap, sizes[1])
        ), float(miss)

    def _error_of_vertex(self, of_gap: float, size: float) -> float:
        """Return the error of a linear program, whose optimum need not be unique."""
        of_slope = abs(self._slope).sum() / len(self._z) / 1e-3
        of_rows = abs(self._excess) @ self._multipliers / len(self._z) / (1e-3 * size)
        return max(of_gap, of_slope, of_rows)

    def _step(self, complementarity: Reals) -> _Step:
        """Return Newton's step that takes this much from each product of a slack and a multiplier."""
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

    def correct(self) -> None:
        """Take Mehrotra's corrected step."""
        step = self._predictor
        products = self._slacks * self._multipliers
        if len(products):
            length = min(self._reach(step), 1)
            reached = (self._slacks + length * step.slacks) * (
                self._multipliers + length * step.multipliers
            )
            mu = (products / self._shares).mean()
            centring = np.clip(((reached / self._shares).mean() / mu) ** 3, 1e-4, 1)
            second_order = step.slacks * step.multipliers * (length**2 if length < 0.1 else 1)
            step = self._step(products + second_order - centring * mu * self._shares)
        length = min(_TO_BOUNDARY * self._reach(step), 1)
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
