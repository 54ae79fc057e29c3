"""What a build of the moment space will take in memory, stage by stage."""

import numpy as np

from lodocp.meshes.tiles import TILE_WIDTH
from lodocp.multiscale.footprint import (
    basis_bytes,
    interior_entries,
    patch_entries,
)
from lodocp.multiscale.keys import Keys
from lodocp.problem.system import System


class MomentFootprint:
    """The bytes that a build takes on all ranks together. Collective.

    The size of the basis is known only once the cells have been condensed and have shown their
    slow modes, so the two stages are apart.
    """

    def __init__(self, operator: System) -> None:
        self._fine, self._operator = operator.fine, operator
        keys = Keys(self._fine, self._fine.hierarchy.lattice.boundary_size)
        self._interiors, self._patches = interior_entries(self._fine), patch_entries(keys)
        self._schur = len(keys.coarse.cells) * keys.stride**2

    def cells(self) -> float:
        """Return the bytes of the condensed cells."""
        return self._operator.dtype.itemsize * (self._interiors + self._schur)

    def rest(self, functions: int, layers: int, dtype: np.dtype) -> float:
        """Return the peak of all that follows, given the basis's size, its layers and its type."""
        reach = layers + (TILE_WIDTH[self._fine.hierarchy.dimension] + 1) / 2
        basis = basis_bytes(self._fine, functions, 0, reach, dtype)
        forms = self._schur * (24 if dtype.kind == "c" else 8)
        # Forms and patches are kept only along the front between the tiles done and the others.
        across = len(self._fine.hierarchy.coarse.cells) ** (1 / self._fine.hierarchy.dimension)
        front = min(0.6, 2 * reach / across) * (forms + 8 * self._patches)
        return max(front + basis.parts, basis.details + basis.coarse)
