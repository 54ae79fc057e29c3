"""The linear solver in time: the multigrid cycle, or a factorization where that fails."""

import logging
import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np

from lodocp.arrays import Numbers, Reals
from lodocp.buffers import aligned
from lodocp.multigrid.block_system import BlockSystem, Stop, largest_relative
from lodocp.multigrid.error_factors import ErrorFactors
from lodocp.multigrid.in_time.fine_matrix import FineMatrixInTime
from lodocp.multigrid.in_time.solver import MultigridInTime
from lodocp.multigrid.in_time.system import STATE, Loads, SystemInTime, Tracking
from lodocp.multigrid.level import FineLevel
from lodocp.multigrid.run import MOST_STEPS
from lodocp.problem.evolution import Evolution
from lodocp.progress import progress_bar
from lodocp.systems.in_time.direct import Marching, SpaceTimeFactors, can_factor
from lodocp.systems.multigrid import MultigridSolver, unvouched, worth_factoring
from lodocp.systems.solver import Failure, missed, stalled
from lodocp.systems.system import Equation, System
from lodocp.systems.tolerance import DEFAULT_RTOL, negligible_share

logger = logging.getLogger("lodocp")

NO_TRACKING = Tracking(0.0, 0.0)
# The peak memory of a solve by the cycle, for each node and step, with its target and its fields.
# `benchmarks/in_time.py fields` measures it.
BYTES_A_NODE_AND_STEP = 100
# A direct solve is refined until its last correction is below this share, or as often as this.
_SETTLED = 1e-9
_MOST_REFINEMENTS = 3
# A cycle that stops below this error has met rounding, which would stop a factorization too.
_ROUNDING = 1e-6


class StartInTime(Protocol):
    """A cheap approximate solver, whose answer is the first iterate."""

    def prepare(self, system: SystemInTime, top: FineLevel) -> None:
        """Do the work that all solves of a system share."""

    def correct(self, system: SystemInTime, top: FineLevel, residual: Reals) -> float:
        """Overwrite a residual with a correction, and return the factor that is left to apply."""


class Found(NamedTuple):
    """What a solve has reached.

    Attributes:
        w: `(local nodes, 2, width)`, the consistent histories of p and s y.
        cycles: The multigrid steps that it took.
        error_bound: The bound on the largest of the three relative errors.
        failure: How the solve fell short; None if it did not.
    """

    w: Reals
    cycles: int
    error_bound: float
    failure: Failure | None = None


class ToleranceInTime(Stop):
    """The tolerance of `Stop`, for the norms over space and time.

    Args:
        rtol: The bound.
        control_size: The norm of gamma u, if that is not p; otherwise None.
        enough: A larger bound, which is accepted if the cycle stalls before it reaches `rtol`.
    """

    def __init__(self, rtol: float, control_size: float | None = None, enough: float = 0.0) -> None:
        super().__init__(rtol)
        self.enough = max(rtol, enough)
        self._control_size = control_size

    def sizes_of(self, norms: Reals, w: Numbers) -> Reals:
        """Return `(3, 1)`, the norms of an iterate, with the control's in the place of p's."""
        if self._control_size is None:
            return norms
        return np.array([*norms[:2], [self._control_size]])


class _SetUp:
    """What the systems with one gamma and one kind of target share."""

    def __init__(self) -> None:
        self.multigrid: MultigridInTime | None = None
        self.factors: ErrorFactors | None = None
        self.direct: Marching | SpaceTimeFactors | None = None
        self.is_factored = False

    def close(self) -> None:
        if self.direct is not None:
            self.direct.close()


class SolverInTime:
    """The systems of one problem in time, and their solutions. All methods are collective.

    Args:
        evolution: The problem.
        steady: The multigrid solver of the steady problem, whose matrices and levels it shares.
        is_iterative: Whether to use the cycle. Where the cycle fails its test or stalls, the system
            is factored instead, and the log says so.
        start: What gives the cycle its first iterate, if anything.
    """

    def __init__(
        self,
        evolution: Evolution,
        steady: MultigridSolver,
        is_iterative: bool,
        start: StartInTime | None = None,
    ) -> None:
        self.evolution = evolution
        self.fine = evolution.fine
        self.is_iterative = is_iterative
        self._steady = steady
        self._start = start
        self._systems: dict[tuple[float, Tracking], SystemInTime] = {}
        self._adjoint: SystemInTime | None = None
        self._set_ups: dict[tuple[float, BlockSystem, bool], _SetUp] = {}

    @property
    def top(self) -> FineLevel:
        """The fine level."""
        return self._steady.assembled.top

    def extended(self, history: Reals) -> Reals:
        """Return consistent `(local dofs, ...)` values on all local nodes."""
        return self._steady.assembled.extended(history)

    def system(self, shift: float = 0.0, tracking: Tracking = NO_TRACKING) -> SystemInTime:
        """Return the optimality system of `Forms.kkt` with the storage, or the state equation.

        Only the state equation and the latest optimality system keep their set-up.
        """
        if (shift, tracking) not in self._systems:
            for key in [key for key in self._set_ups if shift and key[0]]:
                self._set_ups.pop(key).close()
            self._systems = {key: x for key, x in self._systems.items() if not (shift and key[0])}
            assembled = self._steady.assembled
            self._systems[shift, tracking] = SystemInTime(
                assembled.block_system(System(self.fine, shift)),
                assembled.values(self.evolution.storage),
                self.evolution.steps,
                tracking,
            )
        return self._systems[shift, tracking]

    def single_equation(self, equation: Equation) -> SystemInTime:
        """Return the state equation, with A^T in the place of A if the adjoint one is named."""
        steady = System.of(self.fine, equation)
        if steady.equation is Equation.STATE:
            return self.system()
        if self._adjoint is None:
            self._adjoint = replace(
                self.system(), steady=self._steady.assembled.block_system(steady)
            )
        return self._adjoint

    def driven(self, initial: Reals, scale: float, load: Reals | None = None) -> Loads:
        """Return s times the loads of the state equation.

        Args:
            initial: `(local dofs, 1)`, y_0.
            scale: s.
            load: `(local dofs, width or 1)`, a further additive load, such as a control's.
        """
        evolution = self.evolution
        halo = self.fine.halo
        loads = Loads.zero(halo.owned)
        stored = halo.collect(evolution.storage @ initial)[:, 0]
        loads.first_state[:] = scale * stored / evolution.steps.lengths[0]
        forcing = evolution.drive.forcing
        forcing = halo.collect(scale * (forcing if load is None else forcing + load))
        if forcing.shape[1] > 1:
            return loads._replace(state=forcing * evolution.steps.is_step)
        loads.steady[:, STATE] = forcing[:, 0]
        return loads

    def first_iterate(self, initial: Reals, scale: float) -> Reals | None:
        """Return the iterate that keeps y_0 but for the boundary values; None if it is zero."""
        evolution = self.evolution
        boundary = evolution.drive.boundary
        if not self.fine.comm.allreduce(int(initial.any() or boundary.any())):
            return None
        is_step = evolution.steps.is_step
        w = aligned((self.top.nodes.size, 2, len(is_step)), float)
        states = w[: len(initial), STATE]
        np.multiply(initial, scale * is_step, out=states)
        states[self.fine.boundary.nodes] = scale * is_step * boundary
        return self.top.nodes.spread(w)

    def prepare(self, system: SystemInTime) -> None:
        """Do now the coarsening and the test, or the factorization, that a first solve would do."""
        set_up = self._set_up(system)
        if not self.is_iterative:
            self._direct(system)
        elif self._start is not None and not set_up.is_factored:
            self._start.prepare(system, self.top)

    def _set_up(self, system: SystemInTime) -> _SetUp:
        """Return a system's set-up, after coarsening and testing if that is still to be done."""
        key = system.shift, system.steady, system.inactive is None
        if key not in self._set_ups:
            set_up = self._set_ups[key] = _SetUp()
            set_up.is_factored = not self.is_iterative
            if self.is_iterative:
                whole = replace(system, steps=self.evolution.steps)
                levels = self._steady.levels_for(whole.zero_order_weights(self.top), system.shift)
                set_up.multigrid = MultigridInTime(whole, levels)
                self._test(whole, set_up)
        return self._set_ups[key]

    def _test(self, system: SystemInTime, set_up: _SetUp) -> None:
        """Measure the error factors, and turn to a factorization if the cycle is too slow."""
        assert set_up.multigrid is not None
        most_steps = 2 * worth_factoring(self.fine) if self._can_factor(system) else MOST_STEPS
        own = set_up.multigrid.error_factors(system, most_steps)
        set_up.factors = own if set_up.factors is None else own.at_least(set_up.factors)
        if not own.is_conclusive and self._can_factor(system):
            self._give_up(set_up, "barely reduces some errors")

    def _can_factor(self, system: SystemInTime) -> bool:
        return can_factor(self.fine, len(system.steps) if system.shift else None)

    def _give_up(self, set_up: _SetUp, reason: str) -> None:
        set_up.is_factored = True
        set_up.multigrid = None
        if self.fine.comm.rank == 0:
            logger.info("The multigrid cycle in time %s; factoring the fine system instead", reason)

    def confirm(self, system: SystemInTime) -> bool:
        """Return whether the solves with an active set have been as accurate as they claimed.

        They borrow the error factors of the first active set. If those prove too low, later solves
        use the factors that were just measured.
        """
        set_up = self._set_up(system)
        if set_up.is_factored or system.inactive is None:
            return True
        used = set_up.factors
        self._test(system, set_up)
        assert used is not None and set_up.factors is not None
        return not set_up.is_factored and (used.covers(set_up.factors) or not used.is_conclusive)

    def solve(
        self,
        system: SystemInTime,
        loads: Loads,
        w: Reals | None,
        stop: ToleranceInTime,
        is_near: bool = False,
    ) -> Found:
        """Solve a system.

        Args:
            system: One that `system` has returned, perhaps with an active set or other steps.
            loads: The right-hand sides.
            w: The consistent first iterate, which is changed; None for zero. Its Dirichlet values
                are kept.
            stop: The tolerance. If it is missed, the result's `failure` says so.
            is_near: Whether `w` is nearer to the solution than `start` would bring it.
        """
        set_up = self._set_up(system)
        if set_up.multigrid is not None:
            is_served = system.inactive is None and not (
                self._adjoint and system.steady is self._adjoint.steady
            )
            if self._start is not None and not is_near and is_served:
                correct = partial(self._start.correct, system, self.top)
                w = set_up.multigrid.corrected(system, loads, w, correct)
            found = self._cycled(set_up, system, loads, w, stop)
            if not found.failure or found.error_bound < _ROUNDING or not self._can_factor(system):
                return found
            self._give_up(set_up, f"stalls with a bound of {found.error_bound:.1e} on the error")
            w = found.w
            w[~self.top.fixed] = 0
        return self._factored(system, loads, w, stop)

    def _cycled(
        self,
        set_up: _SetUp,
        system: SystemInTime,
        loads: Loads,
        w: Reals | None,
        stop: ToleranceInTime,
    ) -> Found:
        assert set_up.multigrid is not None and set_up.factors is not None
        run = set_up.multigrid.run(system, loads, w, stop, set_up.factors)
        with progress_bar(self.fine.comm, None, "cycles") as bar:
            run.converge(stop.rtol, np.ones(1, dtype=bool), bar.update)
        cycles = int(run.steps[0])
        error = float(run.error_bounds[0])
        if not set_up.factors.is_conclusive:
            return Found(run.w, cycles, math.inf, unvouched(stop.rtol))
        if not error <= stop.rtol:
            error = self.relative_change(system, run.w, run.distances, stop)
        if error <= stop.enough:
            return Found(run.w, cycles, error)
        failure = missed if error < _ROUNDING else stalled
        return Found(run.w, cycles, error, failure(stop.enough, cycles, error))

    def _direct(self, system: SystemInTime) -> Marching | SpaceTimeFactors:
        set_up = self._set_up(system)
        if set_up.direct is None or not set_up.direct.system.same_as(system):
            set_up.close()
            set_up.direct = (SpaceTimeFactors if system.shift else Marching)(
                self.fine, self.top, system
            )
        return set_up.direct

    def _factored(
        self, system: SystemInTime, loads: Loads, w: Reals | None, stop: ToleranceInTime
    ) -> Found:
        """Solve by a factorization. The corrections of iterative refinement show its error."""
        direct = self._direct(system)
        w = aligned((self.top.nodes.size, 2, system.steps.width), float) if w is None else w
        direct.correct(loads, w)
        for _ in range(_MOST_REFINEMENTS):
            change = w.copy()
            direct.correct(loads, w)
            change -= w
            error = self.relative_change(system, w, self.norms(system, change)[1], stop)
            if error <= _SETTLED:
                break
        allowed = stop.enough if self.is_iterative else DEFAULT_RTOL
        return Found(w, 0, error, None if error <= allowed else missed(allowed, 0, error))

    def norms(self, system: SystemInTime, w: Reals) -> tuple[Reals, Reals]:
        """Return the three norms `(3, 1)` of a vector: without the state's mean, and with it."""
        matrix = FineMatrixInTime(replace(system, inactive=None), self.top)
        loads = Loads.zero(self.top.nodes.owned)
        return matrix.residual(loads, w, np.zeros(1), aligned(w.shape, np.float32))[:2]

    def relative_change(self, system: SystemInTime, w: Reals, change: Reals, stop: Stop) -> float:
        """Return the largest of three `(3, 1)` norms over those of an iterate.

        A field that is negligible beside the pair is held to an absolute error, as in `Tolerance`.
        """
        fine = self.fine
        sizes, (energy, state, adjoint) = self.norms(system, w)
        share = fine.control.measure / fine.equation.volume if system.shift else 1.0
        whole = np.sqrt(adjoint**2 / share + state**2)
        # A constant has no energy, so it is given that of a wave as long as the domain.
        wave = whole * np.sqrt(fine.equation.typical_stiffness / fine.equation.volume)
        wave *= energy <= negligible_share(1) * wave
        floors = negligible_share(stop.rtol) * np.array([wave, whole, whole * share**0.5])
        errors = largest_relative(change, np.maximum(stop.sizes_of(sizes, w), floors))
        return float(np.nan_to_num(errors[0], nan=np.inf))

    def close(self) -> None:
        """Release the factorizations and the levels. A later solve makes them again."""
        while self._set_ups:
            self._set_ups.popitem()[1].close()
        self._systems.clear()
        self._adjoint = None
        self._steady.close()
