"""The optimality system of a distributed control and an observed field, on the fine mesh."""

from dataclasses import replace

import numpy as np

from lodocp.arrays import Reals
from lodocp.multigrid.in_time.system import ADJOINT, STATE, Loads
from lodocp.optimization.in_time.model import ModelInTime
from lodocp.optimization.in_time.options import OptionsInTime
from lodocp.optimization.in_time.targets import TargetsInTime
from lodocp.systems.in_time.solver import Found, ToleranceInTime

# The tolerance of a state of which only the size matters.
_ROUGH = 0.2


class OnFineMesh:
    """The `Linearized` systems of one call. An iterate is `(local nodes, 2, width)`. Collective."""

    def __init__(self, model: ModelInTime, targets: TargetsInTime, options: OptionsInTime) -> None:
        self._solver = solver = model.solver
        self._fine = fine = model.fine
        self._options = options
        self._steps = model.evolution.steps
        self._system = solver.system(1 / options.scale, targets.tracking)
        self.is_iterative = solver.is_iterative

        def load_of(target: Reals) -> Reals:
            return fine.halo.collect(fine.observation.load(target))[:, 0]

        self._steady_load: Reals | float = 0.0
        self._final_load: Reals | float = 0.0
        self._targets = None
        if targets.running is not None and targets.running.shape[1] > 1:
            self._targets = solver.extended(targets.running)
        elif targets.running is not None:
            self._steady_load = load_of(targets.running)
        if targets.final is not None:
            self._final_load = (
                targets.final_weight / self._steps.lengths[-1] * load_of(targets.final)
            )

    def solve(
        self, slopes: Reals | None, offset: Reals | None, near: Reals | None, stop: ToleranceInTime
    ) -> Found:
        """Solve for the control u = slopes p / gamma + offset. `Linearized` has the arguments."""
        solver = self._solver
        options = self._options
        initial = options.initial.values
        load = None if offset is None else self._fine.control.load(offset)
        loads = solver.driven(initial, options.scale, load)._replace(targets=self._targets)
        loads.steady[:, ADJOINT] = self._steady_load
        loads.last_adjoint[:] = self._final_load
        inactive = None if slopes is None else solver.extended(slopes.astype(np.float32))
        self._system = replace(self._system, inactive=inactive)
        w = solver.first_iterate(initial, options.scale) if near is None else near.copy()
        return solver.solve(self._system, loads, w, stop, is_near=near is not None)

    def confirm(self) -> bool:
        """Return whether the last solve has been as accurate as it claimed."""
        return self._solver.confirm(self._system)

    def adjoint(self, w: Reals) -> Reals:
        """Return the history of p on the local dofs."""
        return w[: self._fine.halo.size, ADJOINT]

    def curvature(self, change: Reals) -> float:
        """Return twice the tracking terms of a change of s y, for a target of zero."""
        squares = self._fine.observation.squares(change[: self._fine.halo.size, STATE])
        return self._steps.integral(self._system.tracking.weights(self._steps) * squares)

    def relative_change(self, old: Reals, new: Reals) -> float:
        """Return the larger relative change between two iterates, in energy or in the state."""
        return self._relative(new, self._solver.norms(self._system, new - old)[1])

    def relative_response(self, w: Reals, gap: Reals) -> float:
        """Return the state that a change of the control makes, relative to an iterate's."""
        solver = self._solver
        load = self._options.scale * self._fine.control.load(gap) * self._steps.is_step
        loads = Loads.zero(self._fine.halo.owned)._replace(state=self._fine.halo.collect(load))
        response = solver.solve(solver.system(), loads, None, ToleranceInTime(_ROUGH)).w
        return self._relative(w, solver.norms(self._system, response)[1])

    def _relative(self, w: Reals, norms: Reals) -> float:
        """Return the larger of an energy and a state's norm, over those of an iterate."""
        stop = ToleranceInTime(self._options.rtol)
        return self._solver.relative_change(self._system, w, norms * [[1], [1], [0]], stop)
