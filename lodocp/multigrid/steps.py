"""Accelerated multigrid steps for one group of right-hand sides, with no rule for stopping.

For an iterate w, the *step* is the cycle applied to the residual, f = B (load - K w). Anderson
acceleration combines f with the earlier steps into the *move* that is added to w.
"""

from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np

from lodocp.arrays import Complexes, Mask, Numbers, Reals
from lodocp.buffers import aligned
from lodocp.multigrid.acceleration import Acceleration, Move
from lodocp.multigrid.block_system import BlockSystem
from lodocp.multigrid.cycle import Cycle, steady_cycle
from lodocp.multigrid.fine_matrix import FineMatrix, Measures
from lodocp.multigrid.level import FineLevel
from lodocp.multigrid.levels import Levels

# The acceleration restarts after this many steps, since each step keeps a fine vector.
MEMORY = 30
# A workspace keeps two vectors in single precision between runs, and more up to this many bytes. A
# kept vector saves the page faults of a fresh one.
_KEPT_BYTES = 1e8
# A solve to 1% mostly needs no more of these vectors: its residual and five steps.
_USUAL_VECTORS = 6


class Passes(Protocol):
    """The passes over a system's true matrices, which `FineMatrix` explains."""

    def residual(self, load: Any, w: Numbers | None, scales: Reals, out: Numbers) -> Measures:
        """Write the scaled residuals of some iterates, and measure both."""

    def products(self, steps: list[Numbers]) -> Reals:
        """Return the products of the last step with every step, in the three norms."""

    def advance(self, w: Numbers, steps: list[Numbers], weights: Reals) -> None:
        """Add a combination of steps to the iterates."""


class Prepared(Protocol):
    """What the iteration needs of a system, whether that is steady or in time."""

    top: FineLevel
    cycle: Cycle
    is_balanced: bool
    off_controlled_wall: Mask | None

    @property
    def matrix(self) -> Passes:
        """The true matrices."""

    def apply_cycle(self, residual: Numbers, step: Numbers) -> None:
        """Set `step` to the cycle applied to a residual."""


class PreparedSystem:
    """The fine matrix and the cycle of one steady system. Collective.

    It does not refer to the system itself, so that it can be dropped when the system is.

    Args:
        system: The system.
        levels: Levels that suit the system.
    """

    def __init__(self, system: BlockSystem, levels: Levels) -> None:
        self.top = levels.top
        self.levels = levels
        self.shift = system.shift
        self.is_provisional = system.is_provisional
        self.is_balanced = system.is_balanced
        self.off_controlled_wall = system.off_controlled_wall(levels.top)
        self._singularity = system.singularity
        self.cycle = steady_cycle(levels, system.regular_blocks, system.shift)
        self.matrix = FineMatrix(system, levels.top)

    def apply_cycle(self, residual: Complexes, step: Complexes) -> None:
        """Set `step` to the cycle applied to a residual; both are `(local nodes, lanes)`."""
        self.cycle(residual, step)
        # A regularized matrix turns the residual's rounding into constants that may dwarf the step.
        self.project(step)

    def project(self, values: Complexes) -> None:
        """Subtract, in place, whatever part of a consistent vector the matrix does not see."""
        if self._singularity is not None:
            self._singularity.project(values)


class Workspace:
    """The fine vectors that runs reuse, since fresh memory is slow.

    Args:
        shape: The shape of a vector: `(local nodes, lanes)` of complex numbers for a steady system,
            or `(local nodes, 2, width)` of real ones for a system in time.
        lanes: The right-hand sides that are solved side by side.
        load: The right-hand sides, as the system's `Passes` take them.
        memory: The steps after which the acceleration restarts.
        singles: Vectors in single precision that an earlier workspace has left, if any.
    """

    def __init__(
        self,
        shape: tuple[int, ...],
        lanes: int,
        load: Any,
        memory: int = MEMORY,
        singles: Sequence[Numbers] = (),
    ) -> None:
        self.lanes = lanes
        self.load = load
        self.memory = memory
        self._shape = shape
        self._is_complex = len(shape) == 2
        self._singles = list(singles)

    def trim(self) -> None:
        """Give back the vectors in single precision beyond the first few."""
        del self._singles[_USUAL_VECTORS:]

    def fresh(self) -> Numbers:
        """Return a new vector of zeros, in double precision."""
        return aligned(self._shape, np.complex128 if self._is_complex else np.float64)

    def single(self, number: int) -> Numbers:
        """Return a vector in single precision. The first few numbers always give the same one."""
        if number < len(self._singles):
            return self._singles[number]
        vector = aligned(self._shape, np.complex64 if self._is_complex else np.float32)
        if number == len(self._singles) and (number < 2 or number * vector.nbytes < _KEPT_BYTES):
            self._singles.append(vector)
        return vector


class Steps:
    """The iterates for the loads in a workspace. Collective.

    A step is three calls in this order: `form_residual`, `propose` and `advance`.

    Args:
        prepared: The system.
        work: The workspace, with the loads in the owned rows.
        w: The consistent first iterates, which are changed; None for zero.

    Attributes:
        w: The present iterates.
        has_restarted: Whether the acceleration forgot its history before the last proposal.
    """

    def __init__(self, prepared: Prepared, work: Workspace, w: Numbers | None) -> None:
        self._prepared = prepared
        self._work = work
        self.w = work.fresh() if w is None else w
        self._is_zero = w is None
        self.has_restarted = False
        self._history: list[Numbers] = []
        self._acceleration = Acceleration(work.lanes)
        self._scales = np.ones(work.lanes)  # They keep the residuals within single precision.

    @property
    def _units(self) -> Reals:
        """`(lanes,)`, the factors that take a step in single precision to the units of w."""
        return 1 / (self._scales * self._prepared.cycle.unit)

    def form_residual(self) -> Measures:
        """Form the residual of w in double precision, and return the norms of w."""
        self.has_restarted = len(self._history) == self._work.memory
        if self.has_restarted:
            self._history = []
            self._acceleration = Acceleration(self._work.lanes)
        matrix = self._prepared.matrix
        w = None if self._is_zero else self.w
        out = self._work.single(0)
        measures = matrix.residual(self._work.load, w, self._scales, out)
        norms = measures.residual
        is_far = (norms > 1e6) | ((norms > 0) & (norms < 1e-6))
        if is_far.any() and not self._history:
            self._scales = self._scales / np.where(is_far, norms, 1)
            matrix.residual(self._work.load, w, self._scales, out)
        return measures

    def propose(self, sizes: Reals) -> Move:
        """Apply the cycle to the residual, and combine that step with the earlier ones.

        Args:
            sizes: `(3, lanes)`, what errors in the three norms are relative to.

        Returns:
            The move, with the norms in the units of w.
        """
        step = self._work.single(1 + len(self._history))
        self._prepared.apply_cycle(self._work.single(0), step)
        self._history.append(step)
        products = self._prepared.matrix.products(self._history)
        return self._acceleration.move(products, sizes / self._units).times(self._units)

    def advance(self, move: Move, going: Mask, relaxation: Reals | float = 1.0) -> None:
        """Add a move, times an over-relaxation factor, to the iterates in a `(lanes,)` mask."""
        weights = move.weights * np.reshape(relaxation, (-1, 1))
        self._prepared.matrix.advance(self.w, self._history, np.where(going[:, None], weights, 0))
        self._is_zero = False

    def misses_of_first_step(self, relaxation: float) -> Reals:
        """Return `(3, lanes)`, how far from w an over-relaxed first step would have ended."""
        return self._acceleration.misses_of_first_step(relaxation) * self._units
