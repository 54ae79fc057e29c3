"""The smoother of the cycle: Gauss-Seidel sweeps that solve for both unknowns of a node at once."""

import numpy as np

from lodocp.arrays import Complexes
from lodocp.loops import COUPLING, LINK, multigrid_loops, record
from lodocp.multigrid.block_system import Blocks
from lodocp.multigrid.level import Level
from lodocp.multigrid.levels import Interpolation

# The sweeps add an entry to the diagonal if it is below this share of the diagonal at both of its
# nodes. That leaves a third of the entries; at twice this, 1e-6 takes a step more in 3D.
NEGLIGIBLE = 0.005


class GaussSeidel:
    """The `Smoother` that sweeps forwards on the way down, and backwards on the way up. Collective.

    It keeps the level's matrix as two triangles and the inverses of the diagonal, which are the
    `Sweeps` of loops/multigrid/cycle.h, less negligible entries.
    Each rank sweeps its own rows, with the ghosts' old values.
    """

    def __init__(self, level: Level, blocks: Blocks, shift: float, unit: float) -> None:
        rows = level.nodes.owned
        a, o, c = (abs(values[level.diagonal]) for values in blocks)
        limits = np.zeros((level.nodes.size, 2))
        limits[:rows, 0] = a
        limits[:rows, 1] = np.maximum(a, shift * np.minimum(o, c))
        limits = NEGLIGIBLE * level.nodes.spread(limits)
        if level.fixed is not None:
            limits[level.fixed] = -1

        room = len(level.columns)
        layout = [((rows + 1, 2), np.dtype(np.int32)), ((room,), LINK), ((room,), COUPLING)]
        triangles = [np.empty(*part) for part in 2 * layout]
        inverses = np.zeros((rows, 3), np.float32)
        given = record(level.starts, level.columns, *blocks, float(shift), unit)
        multigrid_loops(1).call("thin", given, limits, record(rows, *triangles, inverses))
        for starts, *parts in (triangles[:3], triangles[3:]):  # Give back the room that is left.
            for part, used in zip(parts, starts[-1], strict=True):
                part.resize(used + 1, refcheck=False)
        self._sweeps = record(rows, *triangles, inverses)

    def presmooth(self, b: Complexes, x: Complexes) -> None:
        """Set x to a forward sweep from zero.

        Args:
            b: `(local nodes, lanes)`, the right-hand sides in single precision.
            x: `(local nodes, lanes)`, whose owned rows are overwritten.
        """
        multigrid_loops(b.shape[1]).call("sweep_forward", self._sweeps, b, x)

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
        multigrid_loops(b.shape[1]).call(
            "restrict_residual", self._sweeps, interpolation.record, x, coarse
        )

    def add_correction(self, interpolation: Interpolation, coarse: Complexes, x: Complexes) -> None:
        """Add P times the solution on the level below to the owned rows of x."""
        multigrid_loops(x.shape[1]).call("add_correction", interpolation.record, coarse, x)

    def postsmooth(self, b: Complexes, x: Complexes) -> None:
        """Improve x by a backward sweep.

        Args:
            b: `(local nodes, lanes)`, the right-hand sides in single precision.
            x: `(local nodes, lanes)`, with the ghosts filled in. The owned rows are changed.
        """
        multigrid_loops(b.shape[1]).call("sweep_backward", self._sweeps, b, x)
