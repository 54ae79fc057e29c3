"""A distributed control with bounds at its nodes, for an observation that is a few numbers.

The control is u = clip(origin + W z). The columns of W are the normals of the equations and then
the right singular vectors of a `Tikhonov` problem, as controls. With e = 0 for a normal and
e = gamma / sigma^2 for a singular vector, z solves

    e z + W* u = b.

For a singular vector, b is the data along the left one, divided by sigma. This is the gradient of
the convex dual function, which Newton's method minimises with a line search.
"""

import math

import numpy as np

from lodocp.arrays import Reals
from lodocp.optimization.line_search import line_search
from lodocp.optimization.reduction.tikhonov import Tikhonov
from lodocp.optimization.solve_options import SolveOptions
from lodocp.problem.operators import Operator
from lodocp.systems.solver import Failure, Status

# Newton's steps before gamma is lowered in stages, the steps of a stage, and the factor on gamma
# between two stages.
_DIRECT_STEPS = 30
_MOST_STEPS = 100
_STAGE = 10.0
# The relative change of the control below which Newton's method has settled.
_SETTLED = 1e-10


class DualNewton:
    """The iteration for one target. Collective.

    Args:
        control: The control operator.
        controls: `(local dofs, n)`, the orthonormal controls V that the problem is stated in.
        problem: The problem without the bounds.
        options: Gamma and the bounds of this solve.
        data: `(m, 1)`, the data of the problem.

    Attributes:
        steps: The steps so far.
        failure: In the end, how it fell short; None if it did not.
    """

    def __init__(
        self,
        control: Operator,
        controls: Reals,
        problem: Tikhonov,
        options: SolveOptions,
        data: Reals,
    ) -> None:
        self._control = control
        self._problem = problem
        self._options = options
        self._sigma = problem.values[:, None]
        self._along = problem.along(data)
        rank = len(self._sigma)
        self._rotation = np.hstack([problem.normals, problem.right[:, :rank]])
        self._basis = controls @ self._rotation
        of_equations = problem.normals.T @ problem.particular
        self._goal = np.vstack([of_equations, self._along[:rank] / self._sigma])
        self._diagonal = np.vstack([0 * of_equations, options.gamma / self._sigma**2])
        self.steps = 0
        self.failure: Failure | None = None

    def solve(self, free: Reals) -> tuple[Reals, Reals]:
        """Return W z in the coefficients of V, and the residual of the problem.

        At a small gamma the control is at a bound nearly everywhere, and Newton's method finds its
        way only from nearby. It then starts at a gamma above all sigma^2, and lowers it in stages.

        Args:
            free: `(n, 1)`, W z without the bounds, in the coefficients of V.
        """
        diagonal = self._diagonal
        first = self._rotation.T @ free
        z, has_settled = self._newton(first, diagonal, _DIRECT_STEPS)
        if not has_settled:
            highest = float(self._sigma.max(initial=0)) ** 2 / self._options.gamma
            stages = math.ceil(math.log(max(highest, 1), _STAGE))
            z = first * (1 + diagonal) / (1 + _STAGE**stages * diagonal)
            for stage in range(stages, -1, -1):
                z, has_settled = self._newton(z, _STAGE**stage * diagonal, _MOST_STEPS)
        if not has_settled:
            self.failure = Failure(
                Status.UNSOLVED,
                f"Newton's method for the bounds did not settle in {self.steps} steps. "
                "Raise gamma.",
            )
        # The residual follows from z. As a difference, a small one would be lost.
        rank = len(self._sigma)
        along = self._along.copy()
        along[:rank] = self._options.gamma * z[len(z) - rank :] / self._sigma
        return self._rotation @ z, self._problem.left @ along

    def _newton(self, z: Reals, diagonal: Reals, most: int) -> tuple[Reals, bool]:
        """Take Newton's steps from z for one e; return the last z, and whether it has settled."""
        options = self._options
        operator = self._control
        basis = self._basis
        for _ in range(most):
            self.steps += 1
            unclipped = options.origin + basis @ z
            control = options.clip(unclipped)
            residual = self._goal - diagonal * z - operator.products(basis, control)
            matrix = operator.products(basis, options.is_inactive(unclipped) * basis)
            # A trace of slope keeps the matrix regular where the bounds hold nearly everywhere.
            matrix += np.diag(np.where(diagonal[:, 0] > 0, diagonal[:, 0], 1e-10))
            scales = abs(matrix.diagonal())[:, None] ** -0.5
            step = scales * np.linalg.solve(matrix * scales * scales.T, scales * residual)
            change = basis @ step
            moved = np.hstack([options.clip(unclipped + change) - control, control])
            miss, size = np.sqrt(operator.squares(moved))
            if miss <= _SETTLED * size and np.linalg.norm(step) <= 1e-6 * np.linalg.norm(z):
                return z + step, True
            curvature = float(np.vdot(step, diagonal * step))
            z = (
                z
                + self._length(unclipped, change, curvature, float(np.vdot(step, residual))) * step
            )
        return z, False

    def _length(self, start: Reals, change: Reals, curvature: float, fall: float) -> float:
        """Return the part of a Newton step at which the dual function stops falling.

        Args:
            start: `(local dofs, 1)`, the unclipped control before the step.
            change: `(local dofs, 1)`, what the whole step adds to the unclipped control.
            curvature: The curvature of the term in e, along the step.
            fall: The function's rate of descent at the start.
        """
        clip = self._options.clip
        weights = self._control.load(change)
        control = clip(start)
        comm = self._control.matrices.hierarchy.comm

        def slope(t: float) -> float:
            mine = np.vdot(weights, clip(start + t * change) - control)
            return comm.allreduce(mine) + t * curvature - fall

        # Where the bounds hold nearly everywhere, only an exact search stops with a node between.
        return line_search(slope, 1e-13)
