"""The true system in time on the fine level, in double precision: its residuals and norms."""

import numpy as np

from lodocp.arrays import Reals
from lodocp.compilers.c_library import PerThread
from lodocp.loops import LANES, MOST_PARTS, loops_in_time, record
from lodocp.multigrid.fine_matrix import Measures, addresses
from lodocp.multigrid.in_time.system import Loads, SystemInTime
from lodocp.multigrid.level import FineLevel
from lodocp.parallel import summed


class FineMatrixInTime:
    """The passes of `FineMatrix`, for one vector `(local nodes, 2, width)`. Collective.

    The square of a norm is the mean over time of the square of the steady one.

    Args:
        system: The system.
        top: The fine level.
    """

    def __init__(self, system: SystemInTime, top: FineLevel) -> None:
        self.nodes = top.nodes
        self._volume = top.volume
        steps = system.steps
        a, o, c, _ = system.blocks
        energy, adjoint_weight = system.steady.energy
        pattern = (self.nodes.owned, steps.width, top.starts, top.columns)
        of_system = (system.blocks.on_adjoint(system.shift), a, system.storage, o, c)
        of_norms = (energy, top.mass, float(adjoint_weight))
        matrices = (*of_system, *of_norms, float(system.shift), top.fixed)
        factors = (steps.rate, steps.before, steps.after, system.tracking.weights(steps))
        in_time = (*factors, steps.weights / steps.duration, steps.is_step, int(steps.columns[-1]))
        self._work = PerThread(12 * (steps.width + 2 * LANES), float)
        self._record = record(*pattern, *matrices, *in_time, system.inactive, None)

    def residual(self, load: Loads, w: Reals | None, scales: Reals, out: Reals) -> Measures:
        """Write the scaled residual of an iterate, and measure both on the way.

        Args:
            load: The right-hand sides.
            w: The consistent iterate; None for zero.
            scales: `(1,)`, a factor that keeps the residual within single precision.
            out: A vector in single precision, whose owned rows are overwritten.
        """
        nodal = np.column_stack([load.steady, load.last_adjoint, load.first_state])
        given = record(load.targets, load.adjoint, load.state, nodal)
        sums = np.zeros((MOST_PARTS, 5, 1))
        scale = float(scales[0])
        loops_in_time().call("residual", self._record, given, w, scale, out, sums, self._work)
        sums = summed(self.nodes.comm, sums.sum(axis=0))
        squares = sums[:3]
        norms = np.sqrt(abs(squares))
        squares[1] -= sums[3] ** 2 / self._volume
        return Measures(np.sqrt(np.maximum(squares, 0)), norms, np.sqrt(sums[4]))

    def products(self, steps: list[Reals]) -> Reals:
        """Return `(3, 1, steps)`, the products of the last step with every step, in each norm."""
        sums = np.zeros((MOST_PARTS, len(steps), 4, 4))
        loops_in_time().call(
            "measure", self._record, len(steps), addresses(steps), sums, self._work
        )
        return summed(self.nodes.comm, sums[:, :, :3].sum(axis=(0, 3))).T[:, None]

    def advance(self, w: Reals, steps: list[Reals], weights: Reals) -> None:
        """Add the combination `(1, steps)` of some steps to the iterate. Not collective."""
        weights = np.ascontiguousarray(weights[0])
        loops_in_time().call("advance", w.size // 4, len(steps), addresses(steps), weights, w)
