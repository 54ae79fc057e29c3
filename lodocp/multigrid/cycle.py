"""The V-cycle of one system: smoothing, the level below, and smoothing again.

On each level the matrix K has the entry [[a_ji, t o], [-t c, a_ij]] / unit, with the `Blocks`
a, o and c, and the system's shift t = 1 / s, where s is the root of gamma. It acts on p and s y, a
vector's real and imaginary part. These levels are the cycle's own: *coarse* here means the level
below, and not the multiscale space.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Protocol

from mpi4py import MPI

import numpy as np

from lodocp.arrays import Complexes, Numbers, Reals
from lodocp.buffers import aligned
from lodocp.multigrid.block_system import Blocks
from lodocp.multigrid.gauss_seidel import GaussSeidel
from lodocp.multigrid.level import Level
from lodocp.multigrid.levels import Interpolation, Levels
from lodocp.parallel import summed

# The sweeps after a coarse correction. Where the mass dominates, the coarse levels can do little
# and a sweep leaves 0.6 of an error. Three sweeps are then cheaper than the steps that they save.
_SWEEPS_UP = 1
_SWEEPS_UP_FOR_MASS = 3
# The sweeps are damped where A is not symmetric. A second one then saves a quarter of the steps.
_SWEEPS_UP_WITH_FLOW = 2


class Smoother(Protocol):
    """A cheap iteration for K x = b on one level.

    Vectors are `(local nodes, ...)` in single precision. A smoother writes the owned rows of x, and
    the cycle exchanges the ghosts. At the nodes in `level.fixed`, x and the residual are zero,
    whatever b is there. So is x at a node whose own 2 by 2 entry of K is zero.
    """

    def presmooth(self, b: Numbers, x: Numbers) -> None:
        """Overwrite x with a first approximation, as if from zero."""

    def restrict_residual(
        self, b: Numbers, x: Numbers, interpolation: Interpolation, coarse: Numbers
    ) -> None:
        """Add P^T (b - K x) of the owned rows to all local rows of `coarse`.

        x is what `presmooth` has left, so a smoother may know a cheap way to that residual.
        """

    def add_correction(self, interpolation: Interpolation, coarse: Numbers, x: Numbers) -> None:
        """Add P times the solution on the level below to the owned rows of x."""

    def postsmooth(self, b: Numbers, x: Numbers) -> None:
        """Improve the owned rows of x in place, after the coarse correction has been added."""


class Cycle:
    """An approximate inverse of a system, times `unit`. Calling it is collective.

    Args:
        levels: Levels that suit the system.
        smoothers: One for each level but the coarsest.
        solve_coarsest: Takes a right-hand side on the coarsest level to the solution.
        unit: The typical size of the entries, by which single precision keeps clear of the user's.
        sweeps_for_mass: The sweeps after a coarse correction, where the mass dominates.
    """

    def __init__(
        self,
        levels: Levels,
        smoothers: Sequence[Smoother],
        solve_coarsest: Callable[[Numbers], Numbers],
        unit: float,
        sweeps_for_mass: int = _SWEEPS_UP_FOR_MASS,
    ) -> None:
        self.unit = unit
        self._levels = levels.all
        self._interpolations = levels.interpolations
        self._smoothers = smoothers
        self._solve_coarsest = solve_coarsest
        self._sweeps_up = sweeps_for_mass if levels.mass_dominates else _SWEEPS_UP
        if levels.top.transposed is not None:
            self._sweeps_up = _SWEEPS_UP_WITH_FLOW
        self._work: dict[tuple[int, ...], list[Numbers]] = {}

    def __call__(self, b: Numbers, x: Numbers, depth: int = 0) -> None:
        """Set x to the approximate solution for the owned rows of b, and fill in the ghosts of x.

        Args:
            b: `(local nodes, ...)`, in single precision.
            x: A vector like b, which is overwritten.
            depth: The level that they are on; 0 is the finest.
        """
        if depth == len(self._smoothers):
            x[:] = self._solve_coarsest(b)
            return
        smoother = self._smoothers[depth]
        interpolation = self._interpolations[depth]
        nodes = self._levels[depth].nodes
        below = self._levels[depth + 1].nodes
        residual, correction = self._vectors_like(b)[depth]

        smoother.presmooth(b, x)
        residual.fill(0)
        smoother.restrict_residual(b, nodes.spread(x), interpolation, residual)
        below.collect(residual)
        self(residual, correction, depth + 1)
        smoother.add_correction(interpolation, correction, x)
        for _ in range(self._sweeps_up):
            smoother.postsmooth(b, nodes.spread(x))
        nodes.spread(x)

    def _vectors_like(self, b: Numbers) -> list[Numbers]:
        """Return room for a right-hand side and a solution on each level below the finest."""
        at_node = b.shape[1:]
        if at_node not in self._work:
            shapes = [(2, level.nodes.size, *at_node) for level in self._levels[1:]]
            self._work[at_node] = [aligned(shape, b.dtype.type) for shape in shapes]
        return self._work[at_node]


def typical_size(comm: MPI.Comm, sizes: Reals) -> float:
    """Return the geometric mean of the positive ones among all ranks' numbers. Collective."""
    logarithms = np.log(sizes[sizes > 0])
    total, count = summed(comm, np.array([logarithms.sum(), len(logarithms)]))
    return float(np.exp(total / max(count, 1)))


def steady_cycle(levels: Levels, fine: Blocks, shift: float) -> Cycle:
    """Return the cycle of a system with these blocks on the finest level. Collective."""
    top = levels.top
    blocks = levels.blocks(fine)
    a, o, c = blocks[0].at(top.diagonal)
    unit = typical_size(top.nodes.comm, a + shift * np.sqrt(o * c))
    smoothers = [
        GaussSeidel(level, own, shift, unit, top.has_controlled_wall)
        for level, own in zip(levels.all[:-1], blocks[:-1], strict=True)
    ]
    inverse = _inverted(levels.all[-1], blocks[-1], shift, unit)
    return Cycle(levels, smoothers, partial(_apply_inverse, inverse), unit)


def _inverted(level: Level, blocks: Blocks, shift: float, unit: float) -> Reals:
    """Return the inverse on the coarsest level, with the two unknowns of a node in turn."""
    parts = (blocks.on_adjoint(shift), blocks.a, blocks.o, blocks.c)
    on_adjoint, a, o, c = (level.matrix(values).toarray() / unit for values in parts)
    matrix = np.empty((2 * len(a), 2 * len(a)))
    matrix[::2, ::2] = on_adjoint
    matrix[1::2, 1::2] = a
    matrix[::2, 1::2] = shift * o
    matrix[1::2, ::2] = -shift * c
    sizes = abs(a.diagonal()) + shift * np.sqrt(abs(o.diagonal() * c.diagonal()))
    scales = np.outer(*[np.where(sizes > 0, sizes, np.inf).repeat(2) ** -0.5] * 2)
    try:
        return np.linalg.inv(matrix * scales) * scales
    except np.linalg.LinAlgError:  # The iteration will tell whether this is good enough.
        return np.linalg.pinv(matrix * scales) * scales


def _apply_inverse(inverse: Reals, b: Complexes) -> Complexes:
    solution = inverse @ np.stack([b.real, b.imag], axis=1).reshape(-1, b.shape[1])
    return solution[::2] + 1j * solution[1::2]
