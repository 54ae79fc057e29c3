"""The multigrid solver in time: its set-up for a system, and its solves."""

import logging
from collections.abc import Callable

import numpy as np

from lodocp.arrays import Reals
from lodocp.buffers import aligned
from lodocp.loops import loops_in_time
from lodocp.memory import memory_at_hand
from lodocp.multigrid.block_system import Stop
from lodocp.multigrid.error_factors import ErrorFactors, measure_error_factors
from lodocp.multigrid.in_time.cycle import CoarsenedSystem
from lodocp.multigrid.in_time.fine_matrix import FineMatrixInTime
from lodocp.multigrid.in_time.system import Loads, SystemInTime
from lodocp.multigrid.level import FineLevel
from lodocp.multigrid.levels import Levels
from lodocp.multigrid.run import Run
from lodocp.multigrid.steps import MEMORY, Workspace
from lodocp.parallel import collective

logger = logging.getLogger("lodocp")

# The steps that the acceleration keeps in any case. Each takes 8 bytes for a node and a time step,
# and a good cycle gains little from more. A slow cycle gets as many as fit.
_LEAST_MEMORY = 6
# Up to this many bytes, it keeps as many steps as the steady cycle does.
_CHEAP_BYTES = 3e8
# The vectors that an optimality system keeps between its solves: a residual and three steps. Fresh
# memory can take as long as the cycles that fill it.
_KEPT = 4


class PreparedInTime:
    """The fine matrix and the cycle of one system in time. Collective.

    Args:
        system: The system.
        coarsened: The system's matrices on all levels.
    """

    def __init__(self, system: SystemInTime, coarsened: CoarsenedSystem) -> None:
        self.system = system
        self.top = coarsened.levels.top
        self.is_balanced = system.steady.is_balanced and system.tracking.running > 0
        self.off_controlled_wall = system.steady.off_controlled_wall(self.top)
        self.cycle = coarsened.cycle(system)
        self.matrix = FineMatrixInTime(system, self.top)

    def apply_cycle(self, residual: Reals, step: Reals) -> None:
        """Set `step` to the cycle applied to a residual."""
        self.cycle(residual, step)


class MultigridInTime:
    """Accelerated V-cycles for the systems with one set of matrices. All is collective.

    Those systems may differ in their active sets, and in steps that have the same time scales.

    Args:
        system: One of the systems.
        levels: Levels that suit it.
    """

    def __init__(self, system: SystemInTime, levels: Levels) -> None:
        self.top: FineLevel = levels.top
        with collective(self.top.nodes.comm):
            loops_in_time()
        self._coarsened = CoarsenedSystem(levels, system)
        self._latest: PreparedInTime | None = None
        self._singles: list[Reals] = []

    def _workspace(self, system: SystemInTime, loads: Loads, memory: int = MEMORY) -> Workspace:
        """Return room for a run, whose acceleration keeps so many steps."""
        shape = (self.top.nodes.size, 2, system.steps.width)
        if not self._singles or self._singles[0].shape != shape:
            self._singles = [aligned(shape, np.float32) for _ in range(_KEPT * bool(system.shift))]
        return Workspace(shape, 1, loads, memory, self._singles)

    def prepared(self, system: SystemInTime) -> PreparedInTime:
        """Return a system's cycle, which is kept until another is asked for."""
        if self._latest is None or not self._latest.system.same_as(system):
            self._latest = None  # Two cycles would take twice the memory.
            self._latest = PreparedInTime(system, self._coarsened)
        return self._latest

    def error_factors(self, system: SystemInTime, most_steps: int) -> ErrorFactors:
        """Test the cycle as the steady one is tested, on the sampled steps.

        Args:
            system: The system.
            most_steps: The steps after which the test gives up.
        """
        top = self.top
        system = system.sampled()
        prepared = PreparedInTime(system, self._coarsened)
        work = Workspace((top.nodes.size, 2, system.steps.width), 1, Loads.zero(top.nodes.owned))
        w = work.fresh()
        random = np.random.default_rng(top.nodes.comm.rank)
        noise = 1 + random.standard_normal((top.nodes.owned, *w.shape[1:]), np.float32)
        w[: len(noise)] = noise * top.counted[:, None, None] * system.steps.is_step
        factors = measure_error_factors(prepared, work, top.nodes.spread(w), most_steps)
        if top.nodes.comm.rank == 0:
            logger.debug("The test of the cycle in time gives %s", factors)
        return factors

    def run(
        self, system: SystemInTime, loads: Loads, w: Reals | None, stop: Stop, factors: ErrorFactors
    ) -> Run:
        """Return the iteration for some loads, before its first step.

        Args:
            system: The system.
            loads: The right-hand sides.
            w: The consistent first iterate, which is changed; None for zero.
            stop: How errors are judged.
            factors: The error factors of the system.
        """
        nodes = self.top.nodes
        room = _CHEAP_BYTES if factors.is_good else memory_at_hand(nodes.comm) / 2
        memory = int(np.clip(room / (8 * nodes.total * system.steps.width), _LEAST_MEMORY, MEMORY))
        prepared = self.prepared(system)
        return Run(prepared, factors, self._workspace(system, loads, memory), w, stop)

    def corrected(
        self, system: SystemInTime, loads: Loads, w: Reals | None, correct: Callable[[Reals], float]
    ) -> Reals:
        """Return an iterate plus a cheap correction of it.

        Args:
            system: The system.
            loads: The right-hand sides.
            w: The consistent iterate, which is changed; None for zero.
            correct: Overwrites a residual in single precision with a consistent correction, and
                returns the factor that is left to multiply that by.
        """
        prepared = self.prepared(system)
        work = self._workspace(system, loads)
        residual = work.single(0)
        scales = np.ones(1)
        norm = prepared.matrix.residual(loads, w, scales, residual).residual
        if norm > 1e6 or 0 < norm < 1e-6:
            scales /= norm
            prepared.matrix.residual(loads, w, scales, residual)
        factor = correct(residual)
        w = work.fresh() if w is None else w
        prepared.matrix.advance(w, [residual], factor / scales[None])
        return w
