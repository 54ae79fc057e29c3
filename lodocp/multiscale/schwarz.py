"""One step of the restricted Schwarz method on the fine problem.

The step solves the system exactly on every vertex patch, with zero on the patch's boundary, and
takes a weighted mean of the solutions on the skeleton. It then solves in every cell's interior. It
removes the part of an error that a multiscale space cannot represent.

A patch's weight is the size of its own solution for a load shaped like its coarse hat. The hat
itself would not do: it slopes across a highly conducting inclusion, where the patches' solutions
are different constants, and their mean would have an energy that grows with the contrast.
"""

import numpy as np

from lodocp.arrays import Complexes, Numbers
from lodocp.linalg.blocks import fetch
from lodocp.linalg.ragged import Ragged
from lodocp.multiscale.condensation import CondensedSystem, Earlier
from lodocp.multiscale.keys import Keys
from lodocp.multiscale.patch_solvers import PatchFactors, PatchInverses, PatchSolver
from lodocp.multiscale.patches import interleaved, owned_centres
from lodocp.multiscale.skeleton import Skeleton
from lodocp.parallel import collective


class RestrictedSchwarz:
    """The step for one condensed system. Collective.

    Args:
        condensed: The system.
        keys: The names of the cells' boundary nodes.
        earlier: The step of a system that differs only in a mask of all cells.
    """

    def __init__(
        self,
        condensed: CondensedSystem,
        keys: Keys,
        earlier: "Earlier[RestrictedSchwarz] | None" = None,
    ) -> None:
        self.condensed, self.keys, fine, coarse = condensed, keys, condensed.fine, keys.coarse
        centres, components = owned_centres(keys), condensed.components
        fetch(fine.comm, [condensed.schur], coarse.around(centres), coarse.owner)
        with collective(fine.comm):
            kind = PatchFactors if condensed.system.is_complex else PatchInverses
            if earlier is None:
                self.patches: PatchSolver = kind(keys, condensed.schur, centres)
            else:
                stale = np.isin(centres, coarse.cells[earlier.changed])
                fresh = PatchFactors(keys, condensed.schur, centres[stale])
                self.patches = fresh.among(earlier.value.patches, stale)
        condensed.schur.keep(coarse.owned)
        unknowns = self.patches.unknowns
        self.skeleton = Skeleton(keys, unknowns.values)
        self._nodes = interleaved(self.skeleton.nodes, components)
        self._rows = interleaved(self.skeleton.rows, components)
        rows = self.skeleton.rows_of(unknowns.values)
        totals = np.bincount(rows, self.patches.weights, self.skeleton.halo.size).astype(float)
        totals = self.skeleton.assemble(totals[:, None])[:, 0]
        self._solve = self.patches.blended(Ragged(unknowns.starts, rows), totals[rows])

    def __call__(self, residual: Complexes) -> Complexes:
        """Return the consistent step for an additive `(local dofs, columns)` residual."""
        condensed, load = self.condensed, self.condensed.stack(residual)
        values, rest = condensed.condense(load)
        left = np.zeros((condensed.components * self.skeleton.halo.size, load.shape[1]), load.dtype)
        left[self._rows] = rest[self._nodes]
        values.fill(0)
        values[self._nodes] = self.on_skeleton(left)[self._rows]
        return condensed.unstack(condensed.extend(values, load))

    def on_skeleton(self, residual: Numbers) -> Numbers:
        """Return the blended patch solutions for an additive skeleton vector, which is changed."""
        components, step = self.condensed.components, np.zeros_like(residual)
        self._solve(self.skeleton.assemble(residual, components), step)
        return self.skeleton.assemble(step, components)
