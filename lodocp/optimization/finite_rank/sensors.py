"""The optimal control on a region or a boundary, observed by a few sensors.

The control is u = clip(u_d + Q z), where Q holds the constants of the floating pieces and the
shapes of the sensors' `ResponseSvd`. With e = gamma / sigma^2 for a shape and 0 for a constant, z
solves

    e z + (Q, u) = b.

For a shape, b = (d, readings) / sigma, with the shape's direction d. For a constant, the
equation says that the control balances the piece. This is the gradient of a convex function of z,
and without bounds it is linear and diagonal.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from lodocp.arrays import Complexes, Reals
from lodocp.optimization.model import Model
from lodocp.optimization.newton import line_search
from lodocp.optimization.optima import Optima
from lodocp.optimization.responses.responses import Responses
from lodocp.optimization.responses.sensitivity import Sensitivity, Solved
from lodocp.optimization.solve_options import SolveOptions
from lodocp.optimization.targets import SampledTargets
from lodocp.systems.solver import Failure, Status

# Newton's steps before gamma is lowered in stages, those of a stage, and the factor between two.
_DIRECT_STEPS = 30
_MOST_STEPS = 100
_STAGE = 10.0
# The relative change of the control below which Newton's method has settled.
_SETTLED = 1e-10


class SensorProblem:
    """The small problem for the coefficients z of a control, seen by sensors. Collective.

    Args:
        model: The problem and its linear solver.
        options: Gamma and the bounds of this solve.
        responses: The responses to the sensors, with their singular values.
    """

    def __init__(self, model: Model, options: SolveOptions, responses: Responses) -> None:
        self._model = model
        self._fine = model.fine
        self._options = options
        self._responses = responses
        self._svd = responses.svd
        self._operator = model.fine.control
        self._basis = responses.svd.basis
        self._pieces = model.fine.equation.null_space.dimension
        self._prices = np.pad(options.gamma / self._svd.values**2, (self._pieces, 0))[:, None]

    def solve(self, targets: SampledTargets) -> "SensorOptima":
        """Return the optima; with bounds, for one target."""
        fine = self._fine
        options = self._options
        responses = self._responses
        svd = self._svd
        values = svd.values[:, None]
        count = len(svd.values)

        # Take the readings along the directions, less what the balancing control gives them.
        balance = np.linalg.solve(svd.constants.T, -fine.equation.inflows()[0])
        wanted = targets.values - responses.uncontrolled_seen
        along = svd.directions.T @ (wanted - svd.means.T @ balance)
        goal = np.vstack([balance.repeat(along.shape[1], axis=1), along[:count] / values])

        # Solve for z, and for the part of the state that is not linear in it.
        given = options.desired_values
        steps = None
        failure = None
        z = goal if given is None else goal - self._operator.products(self._basis, given)
        z = z / (1 + self._prices)
        if options.bounds is not None:
            z, steps, failure = self._bounded(z, goal)
            given = options.clip(options.origin + self._basis @ z)
        fixed = responses.uncontrolled
        if given is not None:
            own = responses.to(self._operator.load(given))
            fixed = Solved(fixed.values + own.values, fixed.error + own.error)

        # The deviations follow from z. As a difference, a small one would be lost.
        along[:count] = options.gamma * z[self._pieces :] / values
        optima = SensorOptima(
            model=self._model,
            options=options,
            targets=targets,
            iterations=np.zeros(z.shape[1], dtype=int),
            failure=failure,
            newton_steps=steps,
            responses=responses,
            z=z,
            deviations=svd.directions @ along,
            fixed=fixed.values,
            constants=np.zeros((self._pieces, z.shape[1])),
        )
        if self._pieces:
            lack = optima.observed() - fine.observation.trace(optima.w.imag) * options.gamma**-0.5
            optima = replace(optima, constants=np.linalg.lstsq(svd.pieces, lack)[0])
        return replace(optima, error_bound=self._bound(optima, given, fixed))

    def _bound(self, optima: "SensorOptima", given: Reals | None, fixed: Solved) -> float:
        """Return the quick bound on the errors, for a control that is `given` but for Q z."""
        fine = self._fine
        responses = self._responses
        assert fine.observation.columns is not None
        z = optima.z if self._options.bounds is None else 0 * optima.z
        squares = (
            (z**2).sum(axis=0) if given is None else self._operator.squares(optima.control_values())
        )
        sensitivity = Sensitivity(
            self._svd.values,
            self._options.gamma,
            responses.of_observations.error * math.sqrt(self._svd.measure),
            responses.uncontrolled.error * math.sqrt(len(fine.observation.columns)),
            np.sqrt(squares),
            np.linalg.norm(fine.observation.columns.combinations[0].T @ optima.deviations, axis=0),
        )
        sizes = responses.state_sizes(z, None if given is None else fixed.values)
        norm = responses.state_sizes.norm
        root = math.sqrt(fine.equation.volume)
        return float(sensitivity.bounds(responses.of_controls, fixed, norm, sizes, root).max())

    def _bounded(self, free: Reals, goal: Reals) -> tuple[Reals, int, Failure | None]:
        """Return z for the bounds, from that without them, with the steps taken and any failure.

        At a small gamma the control is at a bound nearly everywhere, and Newton's method finds its
        way only from nearby. It then starts at a gamma above all singular values, and lowers that
        in stages.
        """
        z, steps, has_settled = self._newton(free, goal, self._prices, _DIRECT_STEPS)
        if has_settled:
            return z, steps, None
        highest = max(self._svd.values, default=0) ** 2 / self._options.gamma
        stages = math.ceil(math.log(max(highest, 1), _STAGE))
        z = free * (1 + self._prices) / (1 + _STAGE**stages * self._prices)
        for stage in range(stages, -1, -1):
            z, more, has_settled = self._newton(z, goal, _STAGE**stage * self._prices, _MOST_STEPS)
            steps += more
        message = f"Newton's method for the bounds did not settle in {steps} steps. Raise gamma."
        return z, steps, None if has_settled else Failure(Status.UNSOLVED, message)

    def _newton(self, z: Reals, goal: Reals, prices: Reals, most: int) -> tuple[Reals, int, bool]:
        """Take Newton's steps for z within the bounds, with a line search.

        Args:
            z: `(floating pieces + rank, 1)`, the first iterate.
            goal: The right-hand side b, of that shape.
            prices: The e, of that shape.
            most: The most steps.

        Returns:
            The last z, the number of steps, and whether it has settled.
        """
        options = self._options
        operator = self._operator
        basis = self._basis
        for steps in range(1, most + 1):
            unclipped = options.origin + basis @ z
            control = options.clip(unclipped)
            residual = goal - prices * z - operator.products(basis, control)
            # A trace of slope keeps the matrix regular where the bounds hold on a whole piece.
            matrix = operator.products(basis, (control == unclipped) * basis)
            matrix += np.diag(np.where(prices[:, 0] > 0, prices[:, 0], 1e-10))
            scales = abs(matrix.diagonal())[:, None] ** -0.5
            step = scales * np.linalg.solve(matrix * scales * scales.T, scales * residual)
            change = basis @ step
            moved = np.hstack([options.clip(unclipped + change) - control, control])
            miss, size = np.sqrt(operator.squares(moved))
            if miss <= _SETTLED * size and np.linalg.norm(step) <= 1e-6 * np.linalg.norm(z):
                return z + step, steps, True
            curvature = np.vdot(step, prices * step)
            fall = np.vdot(step, residual)
            z = z + self._length(unclipped, change, float(curvature), float(fall)) * step
        return z, most, False

    def _length(self, start: Reals, change: Reals, curvature: float, fall: float) -> float:
        """Return the part of a Newton step at which the convex function stops falling.

        Args:
            start: `(rows, 1)`, the unclipped control before the step.
            change: `(rows, 1)`, what the whole step adds to it.
            curvature: The curvature of the term in e, along the step.
            fall: The function's rate of descent at the start.
        """
        options = self._options
        weights = self._operator.load(change)
        control = options.clip(start)

        def slope(t: float) -> float:
            mine = np.vdot(weights, options.clip(start + t * change) - control)
            return self._fine.comm.allreduce(mine) + t * curvature - fall

        # Where the bounds hold nearly everywhere, only an exact search stops with a node between.
        return line_search(slope, 1e-13)


@dataclass(frozen=True, kw_only=True)
class SensorOptima(Optima):
    """Optima for sensors, whose fine fields are made when they are read.

    Attributes:
        responses: The solutions of the state equation that the fields are combined from.
        z: `(floating pieces + rank, columns)`, the coefficients of the unclipped u - u_d.
        deviations: `(sensors, columns)`, y_d - y.
        fixed: `(local dofs, 1)`, the part of y that is not linear in z.
        constants: `(floating pieces, columns)`, the constants that the state has besides.
    """

    responses: Responses
    z: Reals
    deviations: Reals
    fixed: Reals
    constants: Reals

    @cached_property
    def w(self) -> Complexes:
        """`(local dofs, columns)`, the consistent values of p + i s y."""
        fine = self.model.fine
        gamma = self.options.gamma
        responses = self.responses
        assert fine.observation.columns is not None
        svd = responses.svd
        indicators = fine.equation.null_space.basis
        states = self.fixed + indicators @ self.constants
        if self.options.bounds is None:
            states += responses.of_controls.values @ self.z
        # On a floating piece, p = gamma (u - u_d) fixes the adjoint's constant.
        lack = gamma * self.z[: fine.equation.null_space.dimension] - svd.means @ self.deviations
        adjoints = responses.of_observations.values @ (
            fine.observation.columns.combinations[0].T @ self.deviations
        )
        adjoints += indicators @ np.linalg.solve(svd.constants, lack)
        return adjoints + 1j * math.sqrt(gamma) * states

    def column(self, index: int) -> Self:
        """Return the optimum for one target."""
        own = {name: getattr(self, name)[:, [index]] for name in ("z", "deviations", "constants")}
        return replace(super().column(index), **own)

    def unclipped(self) -> Reals:
        """Return u_d + p / gamma from z, since the terms of p may cancel."""
        return self.options.origin + self.responses.svd.basis @ self.z

    def controls(self, out: Reals) -> Reals:
        """Write the nodal values of u to `out`, and return that array."""
        out[:] = self.control_values()
        return self.model.fine.control.as_field(out)

    def observed(self) -> Reals:
        """Return y at the sensors."""
        return self.targets.values - self.deviations

    def _distances(self) -> Reals:
        return (self.deviations**2).sum(axis=0)

    def _efforts(self) -> Reals:
        return (self.z**2).sum(axis=0) if self.options.bounds is None else super()._efforts()
