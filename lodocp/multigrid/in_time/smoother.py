"""The smoother in time: Gauss-Seidel sweeps that solve for a node's whole history at once.

A node's own equations are a scalar optimality system in time, which a Riccati recursion solves
exactly. So uneven steps, rough storage and a final target need no special case.
"""

from typing import NamedTuple

import numpy as np

from lodocp.arrays import Reals
from lodocp.buffers import aligned
from lodocp.compilers.c_library import PerThread
from lodocp.loops import LANES, LINK, loops_in_time, record
from lodocp.multigrid.block_system import Blocks
from lodocp.multigrid.gauss_seidel import NEGLIGIBLE, damping, wall_damping
from lodocp.multigrid.in_time.time_steps import TimeSteps
from lodocp.multigrid.level import Level
from lodocp.multigrid.levels import Interpolation


class Units(NamedTuple):
    """The sizes by which single precision keeps clear of the user's units.

    Attributes:
        entry: The typical entries of the system, which the cycle counts as 1.
        rate: The largest 1 / tau_n.
        weight: The largest weight on O.
        shift: t.
    """

    entry: float
    rate: float
    weight: float
    shift: float


class Triangles:
    """One level's four matrices as the sweeps read them, less negligible entries. Collective.

    They do not depend on the active set, nor on the steps but through `units`.

    Args:
        level: The level.
        blocks: A, O and C on it.
        storage: `(entries,)`, the values of S.
        units: The units.
        has_one_mass: Whether S, O and C are one matrix, and there is no active set.
        has_controlled_wall: Whether the state on a wall is the control.

    Attributes:
        lower: The starts and the links of the lower triangles of A, S, O, C and A^T. The last
            two arrays are None if p has the matrix A.
        upper: The same of the upper triangles.
        diagonals: `(owned nodes, 4)`, the diagonals of the four.
        shares: With one mass, only S has triangles. These are then the factors that take those to
            S, O and C. Otherwise they are 1, 0 and 0.
    """

    def __init__(
        self,
        level: Level,
        blocks: Blocks,
        storage: Reals,
        units: Units,
        has_one_mass: bool,
        has_controlled_wall: bool,
    ) -> None:
        rows = level.nodes.owned
        matrices = (blocks.a, storage, blocks.o, blocks.c)
        scales = np.array([1, units.rate, units.shift * units.weight, units.shift]) / units.entry
        limits = np.zeros(level.nodes.size)
        limits[:rows] = NEGLIGIBLE * scales[0] * abs(blocks.a[level.diagonal])
        level.nodes.spread(limits)
        if level.fixed is not None:
            limits[level.fixed] = -1

        self.shares = np.array([1.0, 0.0, 0.0])
        if has_one_mass:
            self.shares = scales[1:] / scales[1:].max()
            scales[1:] = scales[1:].max(), 0, 0

        self.lower: list[np.ndarray | None] = []
        self.upper: list[np.ndarray | None] = []
        diagonals = np.zeros((4, rows))
        if (damped := damping(level, blocks)) is not None:
            diagonals[0] = scales[0] * damped
        if has_controlled_wall:
            diagonals[2] = scales[2] * wall_damping(level, blocks)
        for values, scale, diagonal in zip(matrices, scales.tolist(), diagonals, strict=True):
            self._split(level, values, scale, limits, diagonal)
        if (on_adjoint := blocks.on_adjoint(units.shift)) is blocks.a:
            self.lower += [None, None]
            self.upper += [None, None]
        else:
            self._split(level, on_adjoint, float(scales[0]), limits, diagonals[0], is_given=True)
        diagonals[2:] += self.shares[1:, None] * diagonals[1]
        diagonals[1] *= self.shares[0]
        self.diagonals = diagonals.T

    def _split(
        self,
        level: Level,
        values: Reals,
        scale: float,
        limits: Reals,
        diagonal: Reals,
        is_given: bool = False,
    ) -> None:
        """Append the triangles of one matrix, and add its diagonal unless that is given."""
        rows = level.nodes.owned
        lower, upper = ([np.empty(rows + 1, np.int32), np.empty(len(values), LINK)] for _ in "lu")
        matrix = record(rows, level.starts, level.columns, values, scale)
        triangles = (record(*lower), record(*upper))
        loops_in_time().call("split", matrix, limits, *triangles, diagonal, int(is_given))
        for starts, links in (lower, upper):  # Give back the room that is left.
            links.resize(starts[-1] + 1, refcheck=False)
        self.lower += lower
        self.upper += upper


class HistoryGaussSeidel:
    """The `Smoother` for vectors `(local nodes, 2, width)`. Each rank sweeps its own rows.

    Args:
        triangles: The level's matrices.
        units: The units that those are in.
        steps: The time steps.
        weights: `(width,)`, the weights on O.
        inactive: `(local nodes, width)` in single precision, the factors on C; None for 1.
    """

    def __init__(
        self,
        triangles: Triangles,
        units: Units,
        steps: TimeSteps,
        weights: Reals,
        inactive: Reals | None,
    ) -> None:
        self._chunks = steps.width // LANES
        factors = aligned((4, steps.width), np.float32)
        factors[:3] = np.array([steps.rate, steps.before, steps.after]) / units.rate
        factors[3] = weights / units.weight

        # Each row is divided by its size, since the smoother squares its entries.
        a, s, o, c = abs(triangles.diagonals.T)
        sizes = a + s * factors[0].min() + np.sqrt(o * c * factors[3, steps.columns].min())
        scales = np.divide(1, sizes, out=np.zeros_like(sizes), where=sizes > 0)
        diagonals = np.column_stack([triangles.diagonals * scales[:, None], scales])
        diagonals[sizes == 0, 0] = 1
        self._sweeps = record(
            len(sizes),
            self._chunks,
            *triangles.lower,
            *triangles.upper,
            *triangles.shares.tolist(),
            diagonals.astype(np.float32, order="C"),
            *factors,
            inactive,
            aligned((len(sizes), steps.width), np.float32),
            aligned((7, steps.width), np.float32),
        )
        loops_in_time().call("find_gains", self._sweeps)

    def presmooth(self, b: Reals, x: Reals) -> None:
        """Set the owned rows of x to a forward sweep from zero."""
        loops_in_time().call("sweep_forward", self._sweeps, b, x)

    def restrict_residual(
        self, b: Reals, x: Reals, interpolation: Interpolation, coarse: Reals
    ) -> None:
        """Add P^T (b - K x) to `coarse`. After a forward sweep only the upper triangle is left."""
        work = PerThread(4 * LANES * self._chunks, np.float32)
        loops_in_time().call(
            "restrict_residual", self._sweeps, interpolation.record, x, coarse, work
        )

    def add_correction(self, interpolation: Interpolation, coarse: Reals, x: Reals) -> None:
        """Add P times `coarse` to the owned rows of x."""
        loops_in_time().call("add_correction", interpolation.record, self._chunks, coarse, x)

    def postsmooth(self, b: Reals, x: Reals) -> None:
        """Improve the owned rows of x by a backward sweep."""
        loops_in_time().call("sweep_backward", self._sweeps, b, x)
