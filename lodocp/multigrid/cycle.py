"""The V-cycle of one system: smoothing, the level below, and smoothing again.

On each level the matrix K has the entry [[a, t o], [-t c, a]] / unit, with the `Blocks`
a, o and c, and the system's shift t = 1 / s, where s is the root of gamma. It acts on p and s y, a
vector's real and imaginary part. These levels are the cycle's own: *coarse* here means the level
below, and not the multiscale space.
"""

from typing import Protocol

from mpi4py import MPI

import numpy as np

from lodocp.arrays import Complexes, Reals
from lodocp.compilers.c_library import aligned
from lodocp.multigrid.block_system import Blocks
from lodocp.multigrid.gauss_seidel import GaussSeidel
from lodocp.multigrid.level import Level
from lodocp.multigrid.levels import Interpolation, Levels

# The sweeps after a coarse correction. Where the mass dominates, the coarse levels can do little
# and a sweep leaves 0.6 of an error. Three sweeps are then cheaper than the steps that they save.
_SWEEPS_UP = 1
_SWEEPS_UP_FOR_MASS = 3


class Smoother(Protocol):
    """A cheap iteration for K x = b on one level, made from `(level, blocks, shift, unit)`.

    Vectors are `(local nodes, lanes)` in single precision, with one right-hand side in each lane.
    A smoother writes the owned rows of x, and the cycle exchanges the ghosts. At the nodes in
    `level.fixed`, x and the residual are zero, whatever b is there. So is x at a node whose own
    2 by 2 entry of K is zero.
    """

    def presmooth(self, b: Complexes, x: Complexes) -> None:
        """Overwrite x with a first approximation, as if from zero."""

    def restrict_residual(
        self, b: Complexes, x: Complexes, interpolation: Interpolation, coarse: Complexes
    ) -> None:
        """Add P^T (b - K x) of the owned rows to all local rows of `coarse`.

        x is what `presmooth` has left, so a smoother may know a cheap way to that residual.
        """

    def postsmooth(self, b: Complexes, x: Complexes) -> None:
        """Improve the owned rows of x in place, after the coarse correction has been added."""


class Cycle:
    """An approximate inverse of a system, times `unit`. Collective.

    Args:
        levels: Levels that suit the system.
        fine: The system's blocks on the finest level.
        shift: The system's 1 / s.

    Attributes:
        unit: The size of the largest entries, by which single precision keeps clear of the user's.
    """

    def __init__(self, levels: Levels, fine: Blocks, shift: float) -> None:
        self._levels = levels.all
        self._shift = shift
        top = levels.all[0]
        blocks = levels.blocks(fine)
        a, o, c = (values[top.diagonal] for values in fine)
        largest = (a + shift * np.sqrt(o * c)).max(initial=0)
        self.unit: float = top.nodes.comm.allreduce(float(largest), MPI.MAX)
        self._interpolations = levels.interpolations
        self._smoothers: list[Smoother] = [
            GaussSeidel(level, own, shift, self.unit)
            for level, own in zip(self._levels[:-1], blocks[:-1], strict=True)
        ]
        self._sweeps_up = _SWEEPS_UP_FOR_MASS if levels.mass_dominates else _SWEEPS_UP
        self._inverse = self._inverted(self._levels[-1], blocks[-1])
        self._work: dict[int, list[Complexes]] = {}

    def _inverted(self, level: Level, blocks: Blocks) -> Reals:
        """Return the inverse on the coarsest level, with the two unknowns of a node in turn."""
        a, o, c = (level.matrix(values).toarray() / self.unit for values in blocks)
        matrix = np.kron(a, np.eye(2))
        matrix[::2, 1::2] = self._shift * o
        matrix[1::2, ::2] = -self._shift * c
        sizes = abs(a.diagonal()) + self._shift * np.sqrt(abs(o.diagonal() * c.diagonal()))
        scales = np.outer(*[np.where(sizes > 0, sizes, np.inf).repeat(2) ** -0.5] * 2)
        try:
            return np.linalg.inv(matrix * scales) * scales
        except np.linalg.LinAlgError:  # The iteration will tell whether this is good enough.
            return np.linalg.pinv(matrix * scales) * scales

    def __call__(self, b: Complexes, x: Complexes, depth: int = 0) -> None:
        """Set x to the approximate solution for the owned rows of b, and fill in the ghosts of x.

        Args:
            b: `(local nodes, lanes)`, in single precision.
            x: `(local nodes, lanes)`, in single precision, overwritten.
            depth: The level that they are on; 0 is the finest.
        """
        lanes = b.shape[1]
        if depth == len(self._smoothers):
            solution = self._inverse @ np.stack([b.real, b.imag], axis=1).reshape(-1, lanes)
            x.real = solution[::2]
            x.imag = solution[1::2]
            return
        smoother = self._smoothers[depth]
        interpolation = self._interpolations[depth]
        nodes = self._levels[depth].nodes
        below = self._levels[depth + 1].nodes
        residual, correction = self._vectors(lanes)[depth]

        smoother.presmooth(b, x)
        residual.fill(0)
        smoother.restrict_residual(b, nodes.spread(x), interpolation, residual)
        below.collect(residual)
        self(residual, correction, depth + 1)
        interpolation.add(correction, x)
        for _ in range(self._sweeps_up):
            smoother.postsmooth(b, nodes.spread(x))
        nodes.spread(x)

    def _vectors(self, lanes: int) -> list[Complexes]:
        """Return room for a right-hand side and a solution on each level below the finest."""
        if lanes not in self._work:
            shapes = [(2, level.nodes.size, lanes) for level in self._levels[1:]]
            self._work[lanes] = [aligned(shape, np.complex64) for shape in shapes]
        return self._work[lanes]
