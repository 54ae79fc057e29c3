"""What a build of the moment space will take in memory, stage by stage."""

import numpy as np

from lodocp.meshes.tiles import TILE_WIDTH
from lodocp.multiscale.footprint import (
    BasisBytes,
    basis_bytes,
    interior_entries,
    patch_entries,
)
from lodocp.multiscale.keys import Keys
from lodocp.problem.system import System

# For each fine node, the vectors of the sample solutions that a start is compressed to.
_SAMPLE_BYTES = 750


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
        """Return the peak of all that follows for a whole space of this size, layers and type."""
        correcting, basis = self._stages(functions, layers, dtype)
        return max(correcting, basis.details + basis.matrix + basis.solver)

    def start(self, functions: int, layers: int) -> float:
        """Return the peak of a start's whole build. Its coarse solver comes after the cells go."""
        correcting, basis = self._stages(functions, layers, np.dtype(float))
        nodes = self._fine.hierarchy.space.dofmap.index_map.size_global
        compressing = basis.details + basis.matrix + _SAMPLE_BYTES * nodes
        return max(self.cells() + max(correcting, compressing), basis.matrix + basis.solver)

    def _stages(self, functions: int, layers: int, dtype: np.dtype) -> tuple[float, BasisBytes]:
        """Return the bytes that the correctors take at their peak, and those of the basis."""
        reach = layers + (TILE_WIDTH[self._fine.hierarchy.dimension] + 1) / 2
        basis = basis_bytes(self._fine, functions, 0, reach, dtype)
        forms = self._schur * (24 if dtype.kind == "c" else 8)
        # Forms and patches are kept only along the front between the tiles done and the others.
        across = len(self._fine.hierarchy.coarse.cells) ** (1 / self._fine.hierarchy.dimension)
        front = min(0.6, 2 * reach / across) * (forms + 8 * self._patches)
        return front + basis.parts, basis
