"""A distributed control that is seen by a few sensors.

The adjoint is driven by the sensors alone, so it lies in the span of their Krylov basis. A Galerkin
model on that span also has the right readings for any load, since C (A + pole S)^-1 is in it. So
the optimality system on the basis gives the control and the readings. The state is found last, on
the fine mesh.
"""

import copy
import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from lodocp.arrays import Reals
from lodocp.memory import require_memory
from lodocp.multigrid.in_time.riccati import Riccati
from lodocp.multigrid.in_time.system import ADJOINT, STATE
from lodocp.optimization.in_time.dynamics import Dynamics
from lodocp.optimization.in_time.model import ModelInTime
from lodocp.optimization.in_time.newton import distributed_optimum
from lodocp.optimization.in_time.options import OptionsInTime
from lodocp.optimization.in_time.targets import TargetsInTime
from lodocp.optimization.in_time.trajectory import FieldTrajectory
from lodocp.parallel import summed
from lodocp.systems.in_time.solver import Found, ToleranceInTime

# The steps of iterative refinement. At a small gamma p is far smaller than s y, and a solve leaves
# the rounding errors of s y in p.
_REFINEMENTS = 2


@dataclass(frozen=True, eq=False, kw_only=True)
class FittedTrajectory(FieldTrajectory):
    """An answer whose readings come from a reduced model. Until its state is found, `w` is empty.

    Attributes:
        fitted: `(sensors, width)`, the relative readings.
        unclipped: `(local dofs, width)`, u_d + p / gamma.
    """

    fitted: Reals
    unclipped: Reals

    def _observed(self) -> tuple[Reals, float]:
        return self.fitted, 1.0


class OnBasis:
    """The `Linearized` systems on a reduced model, for iterates `(modes, 2, width)`. Collective."""

    is_iterative = False

    def __init__(
        self, dynamics: Dynamics, options: OptionsInTime, targets: TargetsInTime, offset: Reals
    ) -> None:
        self._dynamics = dynamics
        self._fine = fine = dynamics.evolution.fine
        self._steps = steps = dynamics.evolution.steps
        self._scale = options.scale
        modes = dynamics.coefficients[:, : len(dynamics.storage)]
        what = f"A reduced model of {len(modes):,} functions and {len(steps):,} steps"
        size = 40 * len(modes) ** 2 * len(steps) * fine.comm.size
        require_memory(fine.comm, size, what, "Use fewer sensors or steps")
        self._functions = dynamics.functions @ modes
        self.seen = dynamics.observed @ modes
        weights, data = targets.lacking(offset, dynamics.in_terms)
        self._weights = steps.history(weights / steps.lengths[:, None] + 0 * data)
        self._data = steps.history(data)
        self._loads = fine.halo.collect(fine.control.load(self._functions))

    def with_gamma_of(self, options: OptionsInTime) -> Self:
        """Return these systems for another gamma."""
        other = copy.copy(self)
        other._scale = options.scale
        return other

    def _controlled(self, slopes: Reals | None) -> Reals:
        """Return V^T C diag(slopes) V, for `(local dofs,)` slopes or None for 1."""
        loads = self._loads
        functions = self._functions[: len(loads)]
        if slopes is not None:
            acts = np.flatnonzero(slopes[: len(loads)] * self._fine.control.rows[: len(loads)])
            loads = loads[acts]
            functions = functions[acts] * slopes[acts, None]
        return summed(self._fine.comm, loads.T @ functions)

    def solve(
        self, slopes: Reals | None, offset: Reals | None, near: Reals | None, stop: ToleranceInTime
    ) -> Found:
        """Solve for the control u = slopes p / gamma + offset, exactly."""
        dynamics = self._dynamics
        whole = self._controlled(None)

        columns = self._steps.columns.tolist()
        controlled = {
            n: whole if slopes is None else self._controlled(slopes[:, n]) for n in columns
        }

        def couplings(column: int) -> tuple[Reals, Reals]:
            observed = (self.seen.T * self._weights[:, column]) @ self.seen
            return observed / self._scale, controlled[column] / self._scale

        loads = np.zeros((len(dynamics.storage), 2, self._steps.width))
        loads[:, ADJOINT] = self.seen.T @ (self._weights * self._data)
        if offset is not None:
            loads[:, STATE] = self._tested(offset)
        stiffness = dynamics.stiffness
        factors = Riccati(stiffness.T, stiffness, np.diag(dynamics.storage), self._steps, couplings)
        w = factors.solve(loads)
        for _ in range(_REFINEMENTS):
            w += factors.solve(self._residual(loads[:, STATE], controlled, w))
        return Found(self._fine.comm.bcast(w), 0, 0.0)

    def _residual(self, state_load: Reals, controlled: dict[int, Reals], w: Reals) -> Reals:
        """Return the residual of an iterate. The readings are subtracted from the data first."""
        steps = self._steps
        stiffness = self._dynamics.stiffness
        storage = self._dynamics.storage[:, None]
        p, y = w.swapaxes(0, 1)
        later, earlier = (steps.history(np.roll(steps.rows(x), k, 0)) for x, k in ((p, -1), (y, 1)))
        of_adjoint = self.seen.T @ (self._weights * (self._data - self.seen @ y / self._scale))
        of_adjoint -= stiffness.T @ p + storage * (steps.rate * p - steps.after * later)
        of_state = state_load - stiffness @ y - storage * (steps.rate * y - steps.before * earlier)
        for column, matrix in controlled.items():
            of_state[:, column] += matrix @ p[:, column] / self._scale
        return np.stack([of_adjoint, of_state], axis=1)

    def confirm(self) -> bool:
        """Return True, since the solves are direct."""
        return True

    def adjoint(self, w: Reals) -> Reals:
        """Return the history of p on the local dofs."""
        return self._functions @ w[:, ADJOINT]

    def curvature(self, change: Reals) -> float:
        """Return twice the tracking terms of a change of s y, for a target of zero."""
        return self._steps.integral(self._weights * (self.seen @ change[:, STATE]) ** 2)

    def relative_change(self, old: Reals, new: Reals) -> float:
        """Return the relative change of the state on the basis, in energy."""
        return self._relative(new, new[:, STATE] - old[:, STATE])

    def relative_response(self, w: Reals, gap: Reals) -> float:
        """Return the state on the basis that a change of the control makes, relative to w's."""
        states = self._dynamics.states_of(self._steps.rows(self._tested(gap)))
        return self._relative(w, self._steps.history(states))

    def _tested(self, control: Reals) -> Reals:
        """Return s times the load of a control's history on the basis."""
        return self._scale * summed(self._fine.comm, self._loads.T @ control[: len(self._loads)])

    def _relative(self, w: Reals, states: Reals) -> float:
        change, size = (self._steps.integral(x**2) for x in (states, w[:, STATE]))
        return math.sqrt(change / size) if size else math.inf if change else 0.0


class Fitting:
    """The `Reduction` for the control and the readings. Collective.

    Args:
        model: The problem.
        options: The options of the call.
        targets: The readings to fit.
        guess: `(local dofs, width)`, an unclipped control whose active set to start from.
    """

    def __init__(
        self,
        model: ModelInTime,
        options: OptionsInTime,
        targets: TargetsInTime,
        guess: Reals | None,
    ) -> None:
        self._model = model
        self._options = options
        self._targets = targets
        self._guess = guess

    def solve(self, dynamics: Dynamics, offset: Reals) -> FittedTrajectory:
        """Return the control and the readings on one model."""
        options = self._options
        evolution = self._model.evolution
        systems = OnBasis(dynamics, options, self._targets, offset)
        found = distributed_optimum(
            evolution, systems.with_gamma_of, options, guess=self._guess
        ).found
        self._guess = unclipped = options.unclipped(systems.adjoint(found.w))
        added = systems.seen @ found.w[:, STATE] / options.scale
        return FittedTrajectory(
            evolution=evolution,
            options=options,
            targets=self._targets,
            iterations=found.cycles,
            error_bound=found.error_bound,
            failure=found.failure,
            w=np.zeros((0, 2, 0)),
            scale=1.0,
            control=options.clip(unclipped),
            has_adjoint=False,
            fitted=self._targets.observation.trace(offset) + added,
            unclipped=unclipped,
        )

    def change(self, old: FittedTrajectory, new: FittedTrajectory, offset_error: float) -> float:
        """Return three times the relative change of the control, which the state may magnify."""
        if new.failure:
            return 0.0
        controls = (new.control_history() - old.control_history(), new.control_history())
        change, size = map(
            self._model.evolution.steps.integral, map(self._model.fine.control.squares, controls)
        )
        return 3 * math.sqrt(change / size) if size else math.inf if change else 0.0
