"""One step of the restricted Schwarz method on the fine problem.

The step solves the system exactly on every vertex patch, with zero on the patch's boundary, and
blends the solutions on the skeleton with the coarse hats. It then solves in every cell's interior.
It removes the part of an error that a multiscale space cannot represent.
"""

from collections.abc import Iterator

import numpy as np

from lodocp.arrays import Complexes, Indices, Numbers
from lodocp.linalg.blocks import fetch
from lodocp.linalg.ragged import Ragged, positions
from lodocp.multiscale.condensation import CondensedSystem
from lodocp.multiscale.keys import Keys
from lodocp.multiscale.patches import Patches, interleaved, principal_blocks, singular
from lodocp.parallel import collective


class BlendedPatches(Patches):
    """The inverse of the Schur complement on each patch, times the hat of its centre."""

    def __init__(self, keys: Keys, condensed: CondensedSystem) -> None:
        super().__init__(keys, np.ones(len(keys.coarse.points), dtype=bool), condensed.schur.dtype)
        self._condensed = condensed

    def _invert(self, centres: Indices) -> Iterator[tuple[Indices, Numbers]]:
        components = self._condensed.components
        blocks = principal_blocks(self.keys, self._condensed.schur, centres, components)
        for vertex, (keys, hats, matrix) in zip(centres, blocks, strict=True):
            # Equal diagonal entries keep the pivoting from following the contrast.
            scale = abs(matrix.diagonal()) ** -0.5
            try:
                inverse = np.linalg.inv(matrix * np.outer(scale, scale))
            except np.linalg.LinAlgError:
                raise singular(self.fine, vertex) from None
            yield keys, inverse * np.outer(scale * hats.repeat(components), scale)


class RestrictedSchwarz:
    """The step for one condensed system. Collective."""

    def __init__(self, condensed: CondensedSystem, keys: Keys) -> None:
        self.condensed, self.keys, fine, coarse = condensed, keys, condensed.fine, keys.coarse
        self._patches = patches = BlendedPatches(keys, condensed)
        centres = patches.owned()
        fetch(fine.comm, [condensed.schur], coarse.around(centres), coarse.owner)
        with collective(fine.comm):
            unknowns = patches.unknowns(centres)
        condensed.schur.keep(coarse.owned)

        # A skeleton vector holds the nodes of this rank's cells and those of its patches.
        mine = keys.of(coarse.owned)
        nodes, first = np.unique(fine.hierarchy.nodes[:, : keys.stride][mine >= 0], True)
        mine = mine[mine >= 0][first]
        held = np.union1d(mine, unknowns.values)
        order, components = keys.owned_first(held), condensed.components
        self._halo, row_of = keys.halo(held[order]), np.argsort(order)
        self._nodes = interleaved(nodes, components)
        self._rows = interleaved(row_of[positions(held, mine)], components)
        rows = interleaved(row_of[positions(held, unknowns.values)], components)
        self._solver = patches.solver(centres, Ragged(components * unknowns.starts, rows))

    def __call__(self, residual: Complexes) -> Complexes:
        """Return the consistent step for an additive `(local dofs, columns)` residual."""
        condensed, load = self.condensed, self.condensed.stack(residual)
        values, rest = condensed.condense(load)
        shape = (condensed.components * self._halo.size, load.shape[1])
        skeleton, step = np.zeros((2, *shape), load.dtype)
        skeleton[self._rows] = rest[self._nodes]
        self._assemble(self._solver.add(self._assemble(skeleton), step))
        values.fill(0)
        values[self._nodes] = step[self._rows]
        return condensed.unstack(condensed.extend(values, load))

    def _assemble(self, x: Numbers) -> Numbers:
        self._halo.assemble(x.reshape(self._halo.size, self.condensed.components * x.shape[1]))
        return x

    @property
    def nbytes(self) -> int:
        """The memory of this rank's local solvers."""
        return self._patches.nbytes + self.condensed.interiors.factors.nbytes
