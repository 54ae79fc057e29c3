"""The V-cycle of a system in time: its smoothers and its coarsest solver, on the steady levels."""

from mpi4py import MPI

import numpy as np

from lodocp.arrays import Reals
from lodocp.buffers import aligned
from lodocp.multigrid.cycle import Cycle, typical_size
from lodocp.multigrid.in_time.riccati import Riccati
from lodocp.multigrid.in_time.smoother import HistoryGaussSeidel, Triangles, Units
from lodocp.multigrid.in_time.system import SystemInTime
from lodocp.multigrid.levels import Levels

# The sweeps after a coarse correction, where the mass dominates. On spe10-layer, one takes a cycle
# more, and three take a fifth longer for the same cycles.
_SWEEPS_FOR_MASS = 2


class CoarsenedSystem:
    """A system's matrices on every level. They serve the sampled steps, and other active sets.

    Making it is collective.

    Args:
        levels: Levels that suit the system.
        system: The system.
    """

    def __init__(self, levels: Levels, system: SystemInTime) -> None:
        self.levels = levels
        top = levels.top
        blocks = levels.blocks(system.blocks)
        storages = [each.o for each in blocks]
        if system.storage is not system.blocks.o:
            storages = levels.projected(system.storage, system.storage)[0]

        rate = float(system.steps.rate.max())
        weight = float(system.tracking.weights(system.steps).max()) or 1.0
        a, o, c = blocks[0].at(top.diagonal)
        s = system.storage[top.diagonal]
        entry = typical_size(top.nodes.comm, a + rate * s + system.shift * np.sqrt(o * c))
        self._units = Units(entry, rate, weight, system.shift)
        has_one_mass = (
            system.storage is system.blocks.o is system.blocks.c and system.inactive is None
        )
        self._triangles = [
            Triangles(level, own, storage, self._units, has_one_mass, top.has_controlled_wall)
            for level, own, storage in zip(levels.all[:-1], blocks, storages, strict=False)
        ]
        coarsest = levels.all[-1]
        last = blocks[-1]
        matrices = (last.on_adjoint(system.shift), last.a, last.o, last.c, storages[-1])
        self._dense = [coarsest.matrix(values).toarray() / entry for values in matrices]

    def cycle(self, system: SystemInTime) -> Cycle:
        """Return the cycle for a system with these matrices. Collective."""
        steps = system.steps
        weights = system.tracking.weights(steps)
        *above, inactive = self._inactive_shares(system)
        smoothers = [
            HistoryGaussSeidel(triangles, self._units, steps, weights, shares)
            for triangles, shares in zip(self._triangles, above, strict=True)
        ]
        on_adjoint, a, o, c, s = self._dense

        def couplings(column: int) -> tuple[Reals, Reals]:
            acting = c if inactive is None else c * inactive[:, column]
            return system.shift * weights[column] * o, system.shift * acting

        coarsest = Riccati(on_adjoint, a, s, steps, couplings).solve
        return Cycle(self.levels, smoothers, coarsest, self._units.entry, _SWEEPS_FOR_MASS)

    def _inactive_shares(self, system: SystemInTime) -> list[Reals | None]:
        """Return `(local nodes, width)` for each level: the share of a node's C that acts.

        The Galerkin product of C times the active set would be another matrix at every step. A
        coarse node takes the mean over its fine nodes instead, which keeps the sums of the columns.
        """
        shares = [system.inactive]
        if system.inactive is None:
            return shares * len(self.levels.all)
        top = self.levels.top
        masses = top.matrix(system.blocks.c).sum(axis=1)[:, None]
        masses = (masses / top.nodes.comm.allreduce(masses.max(initial=0), MPI.MAX)).astype("f4")
        acting = masses * system.inactive[: len(masses)]
        for interpolation, below in zip(
            self.levels.interpolations, self.levels.all[1:], strict=True
        ):
            restriction = abs(interpolation.matrix[: len(masses)]).astype(np.float32).T
            masses, acting = (restriction @ values for values in (masses, acting))
            for values in (masses, acting):
                below.nodes.collect(values)
            masses, acting = (values[: below.nodes.owned] for values in (masses, acting))
            share = aligned((below.nodes.size, system.steps.width), np.float32)
            np.divide(acting, masses, out=share[: len(masses)], where=masses > 0)
            shares.append(below.nodes.spread(share))
        return shares
