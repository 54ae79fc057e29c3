"""One step of the restricted Schwarz method on the fine problem.

The step solves the system exactly on every vertex patch, with zero on the patch's boundary, and
takes a weighted mean of the solutions on the skeleton. It then solves in every cell's interior. It
removes the part of an error that a multiscale space cannot represent.

A patch's weight is the size of its own solution for a load shaped like its coarse hat. The hat
itself would not do: it slopes across a highly conducting inclusion, where the patches' solutions
are different constants, and their mean would have an energy that grows with the contrast.
"""

from collections.abc import Iterator

import numpy as np

from lodocp.arrays import Complexes, Indices, Numbers, Reals
from lodocp.linalg.blocks import fetch
from lodocp.linalg.ragged import Ragged
from lodocp.multiscale.condensation import CondensedSystem
from lodocp.multiscale.keys import Keys
from lodocp.multiscale.patches import Patches, interleaved, principal_blocks, singular
from lodocp.multiscale.skeleton import Skeleton
from lodocp.parallel import collective


class BlendedPatches(Patches):
    """The inverse of the Schur complement on each patch, times the patch's weights.

    Attributes:
        weights: For each centre, those at the patch's nodes.
    """

    def __init__(self, keys: Keys, condensed: CondensedSystem) -> None:
        super().__init__(keys, np.ones(len(keys.coarse.points), dtype=bool), condensed.schur.dtype)
        self._condensed = condensed
        self.weights: dict[int, Reals] = {}

    def _invert(self, centres: Indices) -> Iterator[tuple[Indices, Numbers]]:
        components = self._condensed.components
        blocks = principal_blocks(self.keys, self._condensed.schur, centres, components)
        for vertex, (keys, hats, matrix) in zip(centres.tolist(), blocks, strict=True):
            # Equal diagonal entries keep the pivoting from following the contrast.
            scale = abs(matrix.diagonal()) ** -0.5
            try:
                inverse = np.linalg.inv(matrix * np.outer(scale, scale))
            except np.linalg.LinAlgError:
                raise singular(self.fine, vertex) from None
            inverse *= np.outer(scale, scale)
            responses = inverse @ np.kron(hats[:, None], np.eye(components))
            weights = np.linalg.norm(responses.reshape(len(hats), components**2), axis=1)
            self.weights[vertex] = weights
            yield keys, weights.repeat(components)[:, None] * inverse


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
        self.skeleton, components = Skeleton(keys, unknowns.values), condensed.components
        self._nodes = interleaved(self.skeleton.nodes, components)
        self._rows = interleaved(self.skeleton.rows, components)
        rows = self.skeleton.rows_of(unknowns.values)
        weights = np.concatenate(
            [[], *(patches.weights.pop(vertex) for vertex in centres.tolist())]
        )
        totals = np.bincount(rows, weights, self.skeleton.halo.size).astype(float)
        self._shares = 1 / self.skeleton.assemble(totals[:, None]).repeat(components, axis=0)
        rows = interleaved(rows, components)
        self._solver = patches.solver(centres, Ragged(components * unknowns.starts, rows))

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
        self._solver.add(self.skeleton.assemble(residual, components), step)
        step = self.skeleton.assemble(step, components)
        step *= self._shares
        return step

    @property
    def nbytes(self) -> int:
        """The memory of this rank's local solvers."""
        return self._patches.nbytes + self.condensed.interiors.factors.nbytes
