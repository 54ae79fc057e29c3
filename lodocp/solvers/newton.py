"""Bounds on the control, by semismooth Newton with a line search on the dual problem.

At every node u = clip(p / gamma). Each step fixes the nodes where a bound holds and solves the
linear system that is left, which is the primal-dual active set method.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np

from lodocp.meshes.coarse import format_point
from lodocp.parallel import collective, summed
from lodocp.problem.fine import FineProblem
from lodocp.problem.sampling import nodal_values
from lodocp.problem.system import System

MOST_STEPS = 60
# Takes a system, its load and a nearby vector to the solution.
LinearSolver = Callable[[System, np.ndarray, np.ndarray | None], np.ndarray]


class Bounds:
    """The lower and the upper bound at the fine nodes, infinite where there is none. Collective."""

    def __init__(self, bounds: Any, data: FineProblem) -> None:
        hierarchy, self._data = data.hierarchy, data
        with collective(data.comm):
            if not isinstance(bounds, tuple | list) or len(bounds) != 2:
                raise TypeError(
                    f"bounds must be a pair (lower, upper), each a number, a field or None, not "
                    f"{bounds!r:.60}."
                )
        sides = []
        for name, side, none in zip(("lower", "upper"), bounds, (-np.inf, np.inf), strict=True):
            values = nodal_values(
                f"The {name} bound", none if side is None else side, hierarchy, False
            )
            sides.append(np.where(data.control_nodes, values, none))
        self.lower, self.upper = lower, upper = sides
        with collective(data.comm):
            empty = ~((lower <= upper) & (lower < np.inf) & (upper > -np.inf))
            if empty.any():
                at = empty.argmax()
                point = format_point(hierarchy.points[: hierarchy.dimension, at])
                raise ValueError(
                    f"bounds admit no control at {point}: lower is {lower[at]:g} and upper is "
                    f"{upper[at]:g}. Pass (lower, upper), with lower <= upper."
                )

    def project(self, u: np.ndarray) -> np.ndarray:
        """Return the nearest admissible nodal values."""
        return np.clip(u, self.lower, self.upper)

    def active_set(self, u: np.ndarray) -> np.ndarray:
        """Return -1 where `u` is below the lower bound, 1 above the upper one, and 0 between."""
        return (u > self.upper).astype(np.int8) - (u < self.lower)


@dataclass
class Newton:
    """The iteration for one target. Collective.

    Attributes:
        free_load: The right-hand side without bounds.
        w: The present iterate, or a guess of it, or None.
        system: The last linear system.
        load: Its right-hand side.
        steps: The number of linear solves so far.
    """

    bounds: Bounds
    gamma: float
    free_load: np.ndarray
    w: np.ndarray
    system: System
    load: np.ndarray
    steps: int = 0

    def _unclipped(self, w: np.ndarray) -> np.ndarray:
        """Return p / gamma, with ghosts that match their owners to the last bit."""
        return self.system.data.halo.spread(w.real[:, 0] / self.gamma)

    def run(self, solve: LinearSolver, tolerance: float) -> bool:
        """Iterate until the control is that of its own active set; return whether it is."""
        data, s = self.system.data, math.sqrt(self.gamma)
        for step in range(MOST_STEPS):
            unclipped = self._unclipped(self.w)
            inactive = self.bounds.active_set(unclipped) == 0
            held = np.where(inactive, 0, self.bounds.project(unclipped))
            unbounded = data.comm.allreduce(bool(inactive.all()), op=MPI.LAND)
            self.system = System(data, 1 / s, None if unbounded else inactive)
            self.load = self.free_load + 1j * s * (data.controlled @ held[:, None])
            new = solve(self.system, self.load, self.w)
            self.steps += 1

            unclipped = self._unclipped(new)
            control = self.bounds.project(unclipped)
            gap = control - np.where(inactive, unclipped, held)
            squares = data.squares(data.controlled, np.column_stack([gap, control]))
            if squares[0] <= tolerance**2 * squares[1]:
                self.w = new
                return True
            # The line search needs the adjoint equation at both ends, which a guess need not meet.
            self.w = self.w + self._step_length(new, gap) * (new - self.w) if step else new
        return False

    def _step_length(self, new: np.ndarray, gap: np.ndarray) -> float:
        """Return where, on the way to `new`, the convex dual function stops falling.

        Its slope is the residual of the state equation, tested with the change in p.
        """
        data, change = self.system.data, new - self.w
        start, step = self._unclipped(self.w), self._unclipped(change)
        weights = (data.controlled @ step[:, None])[:, 0]
        curvature = data.squares(data.observed, change.imag)[0] / self.gamma**2
        linear_control = self.bounds.project(start + step) - gap

        def slope(t: float) -> float:
            mine = weights @ (self.bounds.project(start + t * step) - linear_control)
            return summed(data.comm, np.array([mine]))[0] + (t - 1) * curvature

        if slope(1.0) <= 0.05 * -slope(0.0) or slope(0.0) >= 0:
            return 1.0
        low, high = 0.0, 1.0
        while high - low > 0.01 * high:
            middle = (low + high) / 2
            low, high = (low, middle) if slope(middle) > 0 else (middle, high)
        return high
