"""The exact solves on the patches that a restricted Schwarz step blends."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Self

import numpy as np

from lodocp.arrays import Indices, Mask, Numbers, Reals
from lodocp.linalg.blocks import BlockOperator, Blocks
from lodocp.linalg.ragged import Ragged
from lodocp.linalg.symmetric_blocks import InverseBlocks, SingularBlock
from lodocp.multiscale.keys import Keys
from lodocp.multiscale.patches import BATCH, interleaved, principal_blocks, singular
from lodocp.progress import shown

# Adds the image of the first skeleton vector to the second.
Blend = Callable[[Numbers, Numbers], object]


class PatchSolver(ABC):
    """The solvers of a Schur complement on some patches. Nothing communicates.

    Args:
        keys: The names of the cells' boundary nodes.
        schur: Each cell's matrix on those.
        centres: The patches.

    Attributes:
        unknowns: The sorted keys inside each patch.
        weights: For each of those, the size of the patch's solution for a hat-shaped load.
    """

    components: int

    def __init__(self, keys: Keys, schur: Blocks, centres: Indices) -> None:
        self._fine, self._centres, self._dtype = keys.fine, centres, schur.dtype
        unknowns: list[Indices] = []
        hats: list[Reals] = [np.empty(0)]

        def matrices() -> Iterator[Numbers]:
            for first in shown(keys.fine.comm, range(0, len(centres), BATCH), "patches"):
                batch = centres[first : first + BATCH]
                for names, hat, matrix in principal_blocks(keys, schur, batch, self.components):
                    unknowns.append(names)
                    hats.append(hat)
                    yield matrix

        self._factor(matrices())
        self.unknowns = Ragged.of(unknowns)
        starts, values = self.unknowns.starts, np.concatenate(hats)
        self.weights = self._responses(Ragged(starts, np.arange(len(values))), values)

    @abstractmethod
    def _factor(self, matrices: Iterator[Numbers]) -> None:
        """Prepare to solve with each matrix."""

    @abstractmethod
    def _responses(self, rows: Ragged, loads: Reals) -> Reals:
        """Return the size of the solutions at each node, for patches that share no row."""

    @abstractmethod
    def blended(self, rows: Ragged, totals: Reals) -> Blend:
        """Return the weighted mean of the solvers, given each unknown's row and total weight."""


class PatchFactors(PatchSolver):
    """For a complex symmetric system."""

    components = 1

    def _factor(self, matrices: Iterator[Numbers]) -> None:
        try:
            self.inverses = InverseBlocks(matrices, self._dtype)
        except SingularBlock as error:
            raise singular(self._fine, self._centres[error.args[0]]) from None

    def _responses(self, rows: Ragged, loads: Reals) -> Reals:
        responses = np.zeros((len(loads), 1), dtype=complex)
        self.inverses.add(rows, loads[:, None] + 0j, responses)
        return abs(responses[:, 0])

    def among(self, others: PatchSolver, places: Mask) -> Self:
        """Take in copies of some other patches, in whose list a mask says where these go."""
        assert isinstance(others, PatchFactors)
        weights = others.weights.copy()
        weights[places.repeat(others.unknowns.lengths)] = self.weights
        self.inverses = others.inverses.replaced(np.flatnonzero(places), self.inverses)
        self.unknowns, self.weights = others.unknowns, weights
        return self

    def blended(self, rows: Ragged, totals: Reals) -> Blend:
        """Weigh each solution as it is added."""
        shares = self.weights / totals
        return lambda x, y: self.inverses.add(rows, x, y, shares)


class PatchInverses(PatchSolver):
    """For a real system with two unknowns at a node, which is not symmetric."""

    components = 2

    def _factor(self, matrices: Iterator[Numbers]) -> None:
        self.inverses = Blocks(len(self._centres))
        for number, matrix in enumerate(matrices):
            # Equal diagonal entries keep the pivoting from following the contrast.
            scale = abs(matrix.diagonal()) ** -0.5
            scales = np.outer(scale, scale)
            try:
                self.inverses.store(number, np.linalg.inv(matrix * scales) * scales)
            except np.linalg.LinAlgError:
                raise singular(self._fine, self._centres[number]) from None

    def _operator(self, rows: Ragged) -> BlockOperator:
        rows = Ragged(2 * rows.starts, interleaved(rows.values, 2))
        return BlockOperator(self.inverses, np.arange(len(rows)), rows, rows)

    def _responses(self, rows: Ragged, loads: Reals) -> Reals:
        each = np.kron(loads[:, None], np.eye(2))
        responses = self._operator(rows).add(each, np.zeros_like(each))
        return np.linalg.norm(responses.reshape(len(loads), 4), axis=1)

    def blended(self, rows: Ragged, totals: Reals) -> Blend:
        """Weigh the rows of the inverses, once."""
        shares = Ragged(rows.starts, np.arange(len(totals)))
        for number in range(len(rows)):
            own = shares[number]
            self.inverses[number][:] *= (self.weights[own] / totals[own]).repeat(2)[:, None]
        return self._operator(rows).add
