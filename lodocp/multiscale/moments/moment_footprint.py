"""What a build of the moment space will take in memory, stage by stage."""

import numpy as np

from lodocp.meshes.tiles import TILE_WIDTH
from lodocp.multiscale.footprint import (
    basis_bytes,
    interior_entries,
    patch_entries,
    require_build_memory,
)
from lodocp.multiscale.keys import Keys
from lodocp.problem.system import System


class MomentFootprint:
    """The two checks that a build fits. Collective.

    The size of the basis is known only once the cells have been condensed and have shown their
    slow modes, so the first check leaves it out.
    """

    def __init__(self, operator: System) -> None:
        self._fine, self._operator = operator.fine, operator
        keys = Keys(self._fine, self._fine.hierarchy.lattice.boundary_size)
        self._interiors, self._patches = interior_entries(self._fine), patch_entries(keys)
        self._schur = len(keys.coarse.cells) * keys.stride**2

    def require_cells(self) -> None:
        """Refuse to go on if the condensed cells and their patches cannot fit."""
        condensed = self._operator.dtype.itemsize * (self._interiors + self._schur)
        require_build_memory(self._fine, condensed + 8 * (self._schur + self._patches))

    def require_rest(self, functions: int, layers: int, dtype: np.dtype) -> None:
        """Do the same for all that follows, given the basis's size, its layers and its type."""
        fine, number = self._fine, self._operator.dtype.itemsize
        reach = layers + (TILE_WIDTH[fine.hierarchy.dimension] + 1) / 2
        basis = basis_bytes(fine, functions, 0, reach, dtype)
        correcting = 8 * self._patches + basis.parts
        # The windows' forms are freed, and the check after a solve takes their place.
        forms = self._schur * (24 if dtype.kind == "c" else 8)
        check = number * self._patches / 4
        if self._operator.shift:
            check += number * (self._interiors + self._schur / 2)
        require_build_memory(fine, max(correcting, basis.details + basis.coarse + check - forms))
