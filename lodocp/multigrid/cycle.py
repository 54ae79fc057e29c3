"""The V-cycle of one system: a sweep down, the level below, and a sweep up, in single precision."""

import ctypes

from mpi4py import MPI

import numpy as np

from lodocp.arrays import Complexes, Reals
from lodocp.compilers.c_library import aligned
from lodocp.multigrid.fine_level import Blocks, Level
from lodocp.multigrid.levels import Levels
from lodocp.multigrid.loops import COUPLING, LINK, loops, record

# The sweeps add an entry to the diagonal if it is below this share of the diagonal at both of its
# nodes. That leaves a third of the entries; at twice this, 1e-6 takes a step more in 3D.
_NEGLIGIBLE = 0.005
# The sweeps after a coarse correction. Where mass rules, the coarse levels can do little and a
# sweep leaves 0.6 of an error, so more sweeps are cheaper than more steps.
_SWEEPS_UP, _HELD_SWEEPS_UP = 1, 3


class Cycle:
    """An approximate inverse of a system, times `unit`. Collective.

    Args:
        levels: Levels that suit the system.
        fine: Its blocks on the finest.
        shift: The system's 1 / s.

    Attributes:
        unit: The size of the largest entries, by which single precision keeps clear of the user's.
    """

    def __init__(self, levels: Levels, fine: Blocks, shift: float) -> None:
        self._levels, self._shift = levels.all, shift
        top, blocks = levels.all[0], levels.blocks(fine)
        a, o, c = (values[top.diagonal] for values in fine)
        largest = (a + shift * np.sqrt(o * c)).max(initial=0)
        self.unit: float = top.nodes.comm.allreduce(float(largest), MPI.MAX)
        self._sweeps = list(map(self._thinned, self._levels, blocks, levels.links))
        self._sweeps_up = _HELD_SWEEPS_UP if levels.is_held else _SWEEPS_UP
        self._inverse = self._inverted(self._levels[-1], blocks[-1])
        self._work: dict[int, list[Complexes]] = {}

    def _thinned(
        self, level: Level, blocks: Blocks, links: tuple[np.ndarray, ...]
    ) -> ctypes.Structure:
        """Return a level as the sweeps read it; see `Level` in loops/cycle.h."""
        rows = level.nodes.owned
        a, o, c = (abs(values[level.diagonal]) for values in blocks)
        limits = np.zeros((level.nodes.size, 2))
        limits[:rows, 0], limits[:rows, 1] = a, np.maximum(a, self._shift * np.minimum(o, c))
        limits = _NEGLIGIBLE * level.nodes.spread(limits)
        if level.fixed is not None:
            limits[level.fixed] = -1

        room = len(level.columns)
        layout = [((rows + 1, 2), np.dtype(np.int32)), ((room,), LINK), ((room,), COUPLING)]
        triangles = [np.empty(*part) for part in 2 * layout]
        rest = (np.zeros((rows, 3), np.float32), *links)
        given = record(level.starts, level.columns, *blocks, float(self._shift), self.unit)
        loops(1).call("thin", given, limits, record(rows, *triangles, *rest))
        for starts, *parts in (triangles[:3], triangles[3:]):  # Give back the room that is left.
            for part, used in zip(parts, starts[-1], strict=True):
                part.resize(used + 1, refcheck=False)
        return record(rows, *triangles, *rest)

    def _inverted(self, level: Level, blocks: Blocks) -> Reals:
        """Return the inverse on the coarsest level, with the two unknowns of a node in turn."""
        a, o, c = (level.matrix(values).toarray() / self.unit for values in blocks)
        matrix = np.kron(a, np.eye(2))
        matrix[::2, 1::2], matrix[1::2, ::2] = self._shift * o, -self._shift * c
        sizes = abs(a.diagonal()) + self._shift * np.sqrt(abs(o.diagonal() * c.diagonal()))
        scales = np.outer(*[np.where(sizes > 0, sizes, np.inf).repeat(2) ** -0.5] * 2)
        try:
            return np.linalg.inv(matrix * scales) * scales
        except np.linalg.LinAlgError:  # The iteration will tell whether this is good enough.
            return np.linalg.pinv(matrix * scales) * scales

    def __call__(self, b: Complexes, x: Complexes, depth: int = 0) -> None:
        """Set x to the approximate solution for the owned rows of b, and fill in its ghosts.

        Args:
            b: `(local nodes, lanes)`, in single precision.
            x: `(local nodes, lanes)`, in single precision, overwritten.
            depth: The level that they are on; 0 is the finest.
        """
        lanes = b.shape[1]
        if depth == len(self._sweeps):
            solution = self._inverse @ np.stack([b.real, b.imag], axis=1).reshape(-1, lanes)
            x.real, x.imag = solution[::2], solution[1::2]
            return
        call, sweeps = loops(lanes).call, self._sweeps[depth]
        nodes, below = self._levels[depth].nodes, self._levels[depth + 1].nodes
        residual, correction = self._vectors(lanes)[depth]

        call("sweep_forward", sweeps, b, x)
        residual.fill(0)
        call("restrict_residual", sweeps, nodes.spread(x), residual)
        below.collect(residual)
        self(residual, correction, depth + 1)
        call("add_correction", sweeps, correction, x)
        for _ in range(self._sweeps_up):
            call("sweep_backward", sweeps, b, nodes.spread(x))
        nodes.spread(x)

    def _vectors(self, lanes: int) -> list[Complexes]:
        """Return room for a right-hand side and a solution on each level below the finest."""
        if lanes not in self._work:
            shapes = [(2, level.nodes.size, lanes) for level in self._levels[1:]]
            self._work[lanes] = [aligned(shape, np.complex64) for shape in shapes]
        return self._work[lanes]
