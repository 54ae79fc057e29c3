"""The optimal control on a region or a boundary, observed by a few sensors.

The adjoint is P x, where P holds the sensors' responses and then 1 on each floating piece. The
first entries of x are the misfits y_d - y at the sensors. With u = clip(u_d + P x / gamma), x
solves

    misfits + (u, P) = y_d - y_0,

which says on each floating piece that the control balances it. This is the gradient of a convex
function of x, and without bounds it is linear.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from lodocp.arrays import Complexes, Reals
from lodocp.linalg.least_distance import solutions_of
from lodocp.solvers.model import Model
from lodocp.solvers.newton import line_search
from lodocp.solvers.optima import Optima
from lodocp.solvers.solve_options import SolveOptions
from lodocp.solvers.targets import SampledTargets

_MOST_STEPS = 300
# The relative change of the control below which Newton's method has settled.
_SETTLED = 1e-10


class SensorProblem:
    """The problem in x for one gamma. Collective."""

    def __init__(self, model: Model, options: SolveOptions) -> None:
        fine = self._fine = model.fine
        self._model, self._options, self._responses = model, options, model.responses(options.rtol)
        self._basis, self._count = self._responses.of_sensors, len(fine.observed_site.rows)
        self._misfits = np.diag(1.0 * (np.arange(self._basis.shape[1]) < self._count))
        # The adjoint exists only if the misfits sum to zero on each floating piece.
        self._pieces = fine.observed_site.trace(self._basis[:, self._count :])
        balance = np.pad(self._pieces.T, [(0, 0), (0, fine.floating.count)])
        self._free = solutions_of(balance, np.zeros((len(balance), 1)))[1]

    def _step(self, gram: Reals, residual: Reals) -> Reals:
        """Return the change of x for a residual, given P's Gram matrix where u is free."""
        matrix = self._free.T @ (self._misfits + gram / self._options.gamma) @ self._free
        scales = abs(matrix.diagonal())[:, None] ** -0.5
        step = np.linalg.lstsq(
            matrix * scales * scales.T, scales * (self._free.T @ residual), 1e-15
        )
        return self._free @ (scales * step[0])

    def solve(self, targets: SampledTargets) -> "SensorOptima":
        """Return the optima; with bounds, for one target."""
        fine, options, responses, site = (
            self._fine,
            self._options,
            self._responses,
            self._fine.control_site,
        )
        wanted = targets.values - fine.level - fine.observed_site.trace(responses.uncontrolled)
        if fine.floating.count:
            wanted = np.vstack([wanted, -fine.inflows()[0].repeat(wanted.shape[1], axis=1)])
        given = options.desired_values
        lack = wanted if given is None else wanted - site.products(self._basis, given)
        x, steps, failure = self._step(responses.sensors_controlled[1], lack), None, ""
        if options.bounds is not None:
            x, steps, failure = self._newton(x, wanted)
            given = options.clip(options.unclipped(self._basis @ x))
        fixed = responses.uncontrolled + (0 if given is None else responses.to(site.load(given)))
        optima = SensorOptima(
            model=self._model,
            options=options,
            targets=targets,
            iterations=np.zeros(x.shape[1], dtype=int),
            failure=failure or responses.failure(options.rtol),
            newton_steps=steps,
            bound=None if options.rtol == math.inf else responses.accuracy,
            x=x,
            fixed=fixed,
            levels=np.zeros((fine.floating.count, x.shape[1])),
        )
        if not fine.floating.count:
            return optima
        lack = optima.observed() - fine.observed_site.trace(optima.w.imag) * options.gamma**-0.5
        return replace(optima, levels=np.linalg.lstsq(self._pieces, lack)[0])

    def _newton(self, x: Reals, wanted: Reals) -> tuple[Reals, int, str]:
        """Return x for the bounds, from that without them, with the steps taken and any failure."""
        options, site, basis = self._options, self._fine.control_site, self._basis
        for steps in range(1, _MOST_STEPS + 1):
            unclipped = options.unclipped(basis @ x)
            control = options.clip(unclipped)
            residual = wanted - self._misfits @ x - site.products(basis, control)
            # A trace of slope keeps the matrix regular where the bounds hold everywhere.
            slopes = np.where(control == unclipped, 1.0, 1e-10)
            step = self._step(site.products(basis, slopes * basis), residual)
            change = basis @ step / options.gamma
            moved = np.hstack([options.clip(unclipped + change) - control, control])
            miss, size = np.sqrt(site.squares(moved))
            if miss <= _SETTLED * size and np.linalg.norm(
                step[: self._count]
            ) <= 1e-8 * np.linalg.norm(wanted):
                return x + step, steps, ""
            x = x + self._length(unclipped, change, step, residual) * step
        return (
            x,
            steps,
            f"Newton's method for the bounds did not settle in {steps} steps. Raise gamma.",
        )

    def _length(self, start: Reals, change: Reals, step: Reals, residual: Reals) -> float:
        """Return the part of a step at which the convex function stops falling."""
        options, site = self._options, self._fine.control_site
        weights, control = options.gamma * site.load(change), options.clip(start)
        curvature, fall = np.vdot(step, self._misfits @ step), np.vdot(step, residual)

        def slope(t: float) -> float:
            mine = np.vdot(weights, options.clip(start + t * change) - control)
            return self._fine.comm.allreduce(mine) + t * curvature - fall

        return line_search(slope)


@dataclass(frozen=True, kw_only=True)
class SensorOptima(Optima):
    """Optimal misfits, whose fine fields are made when they are read.

    Attributes:
        x: `(sensors + floating pieces, columns)`.
        fixed: `(local dofs, 1)`, the part of y - level that is not linear in x.
        levels: `(floating pieces, columns)`, the constants that the state has besides.
    """

    x: Reals
    fixed: Reals
    levels: Reals

    @cached_property
    def w(self) -> Complexes:
        """The fine fields."""
        options, responses = self.options, self.model.responses(self.options.rtol)
        states = self.fixed + self.model.fine.floating.indicators @ self.levels
        if options.bounds is None:
            states += responses.sensors_controlled[0] @ (self.x / options.gamma)
        return responses.of_sensors @ self.x + 1j * math.sqrt(options.gamma) * states

    def column(self, index: int) -> Self:
        """Return one of them."""
        return replace(super().column(index), x=self.x[:, [index]], levels=self.levels[:, [index]])

    def observed(self) -> Reals:
        """Return y - level at the sensors."""
        targets = self.targets.values
        return targets - self.model.fine.level - self.x[: len(targets)]

    def _efforts(self) -> Reals:
        if self.options.bounds is not None:
            return super()._efforts()
        gram = self.model.responses(self.options.rtol).sensors_controlled[1]
        return (self.x * (gram @ self.x)).sum(axis=0) / self.options.gamma**2
