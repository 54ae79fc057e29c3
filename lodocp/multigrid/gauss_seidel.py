"""The smoother of the cycle: Gauss-Seidel sweeps that solve for both unknowns of a node at once."""

from typing import Any

import numpy as np

from lodocp.arrays import Complexes, Reals
from lodocp.loops import COUPLING, multigrid_loops, record
from lodocp.multigrid.block_system import Blocks
from lodocp.multigrid.level import Level
from lodocp.multigrid.levels import Interpolation

# The sweeps add an entry to the diagonal if it is below this share of the diagonal at both of its
# nodes. That leaves a third of the entries; at twice this, 1e-6 takes a step more in 3D.
NEGLIGIBLE = 0.005
# The multiple of O's diagonal that `wall_damping` adds. On rough fields in time, 3 does as well.
# At 1 or at 5 the hardest solves take three to four times the steps.
_WALL_DAMPING = 2.0


def damping(level: Level, blocks: Blocks) -> Reals | None:
    """Return `(owned nodes,)`, what the sweeps add to the diagonal of an unsymmetric A, or None.

    That is the sum of a row's positive entries off the diagonal, in A or in A^T. The diagonal then
    outweighs the negative entries. Without it a sweep along the flow multiplies an error from node
    to node. Unlike upwinding, it leaves the matrix as it is, and so adds no diffusion across the
    flow.
    """
    if blocks.transposed is None:
        return None
    positive = (np.maximum(values, 0) for values in (blocks.a, blocks.transposed))
    return np.maximum(*(level.row_sums(part) - part[level.diagonal] for part in positive))


def wall_damping(level: Level, blocks: Blocks) -> Reals:
    """Return `(owned nodes,)`, what the sweeps add to the diagonal of O where y = u on a wall.

    A wall's value moves the state at the nodes next to it too, which the node's own equations do
    not show. Without this term a sweep overshoots, and on the coarse levels it diverges.
    """
    _, o, c = blocks.at(level.diagonal)
    return _WALL_DAMPING * o * (c > 0)


class GaussSeidel:
    """The `Smoother` that sweeps forwards on the way down, and backwards on the way up. Collective.

    It keeps the level's matrix as two triangles and the inverses of the diagonal, which are the
    `Sweeps` of loops/multigrid/cycle.h, less negligible entries.
    Each rank sweeps its own rows, with the ghosts' old values.

    Args:
        level: The level.
        blocks: A, O and C on it.
        shift: t.
        unit: The size of an entry that the cycle counts as 1.
        has_controlled_wall: Whether the state on a wall is the control.
    """

    def __init__(
        self, level: Level, blocks: Blocks, shift: float, unit: float, has_controlled_wall: bool
    ) -> None:
        rows = level.nodes.owned
        a, o, c = map(abs, blocks.at(level.diagonal))
        limits = np.zeros((level.nodes.size, 2))
        limits[:rows, 0] = a
        limits[:rows, 1] = np.maximum(a, shift * np.minimum(o, c))
        limits = NEGLIGIBLE * level.nodes.spread(limits)
        if level.fixed is not None:
            limits[level.fixed] = -1

        on_adjoint = blocks.on_adjoint(shift)
        stiffnesses = [blocks.a] if on_adjoint is blocks.a else [on_adjoint, blocks.a]
        self._matrices = len(stiffnesses)
        room = len(level.columns)
        link = np.dtype([("column", np.int32), ("values", np.float32, (self._matrices,))])
        layout = [((rows + 1, 2), np.dtype(np.int32)), ((room,), link), ((room,), COUPLING)]
        triangles = [np.empty(*part) for part in 2 * layout]
        inverses = np.zeros((rows, self._matrices + 2), np.float32)
        values = (*stiffnesses, blocks.o, blocks.c)
        given = record(level.starts, level.columns, *values, float(shift), unit)
        on_wall = wall_damping(level, blocks) if has_controlled_wall else None
        dampings = (damping(level, blocks), on_wall)
        self._call(1, "thin", given, limits, *dampings, record(rows, *triangles, inverses))
        for starts, *parts in (triangles[:3], triangles[3:]):  # Give back the room that is left.
            for part, used in zip(parts, starts[-1], strict=True):
                part.resize(used + 1, refcheck=False)
        self._sweeps = record(rows, *triangles, inverses)

    def _call(self, lanes: int, name: str, *arguments: Any) -> None:
        multigrid_loops(lanes, self._matrices).call(name, *arguments)

    def presmooth(self, b: Complexes, x: Complexes) -> None:
        """Set x to a forward sweep from zero.

        Args:
            b: `(local nodes, lanes)`, the right-hand sides in single precision.
            x: `(local nodes, lanes)`, whose owned rows are overwritten.
        """
        self._call(b.shape[1], "sweep_forward", self._sweeps, b, x)

    def restrict_residual(
        self, b: Complexes, x: Complexes, interpolation: Interpolation, coarse: Complexes
    ) -> None:
        """Add P^T (b - K x) to `coarse`. After a forward sweep only the upper triangle is left.

        Args:
            b: `(local nodes, lanes)`. It cancels against the lower triangle, and is not read.
            x: `(local nodes, lanes)`, as `presmooth` has left it, with the ghosts filled in.
            interpolation: P.
            coarse: `(local coarse nodes, lanes)`, this rank's share of the sum, changed in place.
        """
        self._call(b.shape[1], "restrict_residual", self._sweeps, interpolation.record, x, coarse)

    def add_correction(self, interpolation: Interpolation, coarse: Complexes, x: Complexes) -> None:
        """Add P times the solution on the level below to the owned rows of x."""
        self._call(x.shape[1], "add_correction", interpolation.record, coarse, x)

    def postsmooth(self, b: Complexes, x: Complexes) -> None:
        """Improve x by a backward sweep.

        Args:
            b: `(local nodes, lanes)`, the right-hand sides in single precision.
            x: `(local nodes, lanes)`, with the ghosts filled in. The owned rows are changed.
        """
        self._call(b.shape[1], "sweep_backward", self._sweeps, b, x)
