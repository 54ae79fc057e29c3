"""Accelerated multigrid steps for one group of right-hand sides, with no rule for stopping.

For an iterate w, the *step* is the cycle applied to the residual, f = B (load - K w). Anderson
acceleration combines f with the earlier steps into the *move* that is added to w.
"""

from dataclasses import dataclass, field

import numpy as np

from lodocp.arrays import Complexes, Mask, Reals
from lodocp.compilers.c_library import aligned
from lodocp.multigrid.acceleration import Acceleration, Move
from lodocp.multigrid.block_system import BlockSystem
from lodocp.multigrid.cycle import Cycle
from lodocp.multigrid.fine_matrix import FineMatrix, Measures
from lodocp.multigrid.level import FineLevel
from lodocp.multigrid.levels import Levels

# The acceleration restarts after this many steps, since each step keeps a fine vector.
_MEMORY = 30
# A workspace keeps two vectors in single precision between runs, and more up to this many bytes. A
# kept vector saves the page faults of a fresh one.
_KEPT_BYTES = 1e8
# A solve to 1% mostly needs no more of these vectors: its residual and five steps.
_USUAL_VECTORS = 6


class PreparedSystem:
    """The fine matrix and the cycle of one system. Collective.

    It does not refer to the system itself, so that it can be dropped when the system is.

    Args:
        system: The system.
        top: The fine level.
        known: Coarsenings of that level, of which one is used if it suits the system.
    """

    def __init__(self, system: BlockSystem, top: FineLevel, known: list[Levels]) -> None:
        self.top = top
        self.shift = system.shift
        self.is_provisional = system.is_provisional
        self.is_balanced = system.is_balanced
        self._singularity = system.singularity

        weights = system.zero_order_weights(top)
        suitable = (levels for levels in known if levels.suit(weights))
        self.levels = next(suitable, None) or Levels(top, weights)
        self.cycle = Cycle(self.levels, system.regular_blocks, system.shift)
        self.matrix = FineMatrix(system, top)

    def apply_cycle(self, residual: Complexes, step: Complexes) -> None:
        """Set `step` to the cycle applied to a residual; both are `(local nodes, lanes)`."""
        self.cycle(residual, step)
        # A regularized matrix turns the residual's rounding into constants that may dwarf the step.
        self.project(step)

    def project(self, values: Complexes) -> None:
        """Subtract, in place, whatever part of a consistent vector the matrix does not see."""
        if self._singularity is not None:
            self._singularity.project(values)


@dataclass
class Workspace:
    """The fine vectors that runs reuse, since fresh memory is slow.

    Attributes:
        nodes: The local nodes of the fine level.
        lanes: The right-hand sides that are solved side by side.
        targets: `(nodes, lanes)`, room for the targets while the loads are formed.
        load: `(nodes, lanes)` in double precision, the right-hand sides in the owned rows.
    """

    nodes: int
    lanes: int
    _singles: list[Complexes] = field(default_factory=list)

    def __post_init__(self) -> None:
        # Targets are read before a run begins, so they can lie in its first vector.
        self.targets: Reals = self.single(0).view(np.float64)
        self.load: Complexes = self.fresh()

    def trim(self) -> None:
        """Give back the vectors in single precision beyond the first few."""
        del self._singles[_USUAL_VECTORS:]

    def fresh(self) -> Complexes:
        """Return a new vector of zeros, in double precision."""
        return aligned((self.nodes, self.lanes), np.complex128)

    def single(self, number: int) -> Complexes:
        """Return a vector in single precision. The first few numbers always give the same one."""
        if number < len(self._singles):
            return self._singles[number]
        vector = aligned((self.nodes, self.lanes), np.complex64)
        if number == len(self._singles) and (number < 2 or number * vector.nbytes < _KEPT_BYTES):
            self._singles.append(vector)
        return vector


class Steps:
    """The iterates for the loads in a workspace. Collective.

    A step is three calls in this order: `form_residual`, `propose` and `advance`.

    Args:
        prepared: The system.
        work: The workspace, with the loads in the owned rows.
        w: `(local nodes, lanes)`, the consistent first iterates, which are changed; None for zero.

    Attributes:
        w: The present iterates.
        has_restarted: Whether the acceleration forgot its history before the last proposal.
    """

    def __init__(self, prepared: PreparedSystem, work: Workspace, w: Complexes | None) -> None:
        self._prepared = prepared
        self._work = work
        self.w = work.fresh() if w is None else w
        self._is_zero = w is None
        self.has_restarted = False
        self._history: list[Complexes] = []
        self._acceleration = Acceleration(work.lanes)
        self._scales = np.ones(work.lanes)  # They keep the residuals within single precision.

    @property
    def _units(self) -> Reals:
        """`(lanes,)`, the factors that take a step in single precision to the units of w."""
        return 1 / (self._scales * self._prepared.cycle.unit)

    def form_residual(self) -> Measures:
        """Form the residual of w in double precision, and return the norms of w."""
        self.has_restarted = len(self._history) == _MEMORY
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
