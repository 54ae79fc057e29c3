"""What a build of the moment space will take in memory, stage by stage."""

import numpy as np

from lodocp.meshes.tiles import TILE_WIDTH
from lodocp.multiscale.lod.footprint import (
    BasisBytes,
    basis_bytes,
    interior_sizes,
    patch_entries,
)
from lodocp.substructure.decomposition import Decomposition
from lodocp.systems.system import System

# For each fine node, the vectors of the sample solutions that a start is compressed to.
_SAMPLE_BYTES = 750


class MomentFootprint:
    """The bytes that a build takes on all ranks together. Collective.

    The size of the basis is known only once the cells have been condensed and have shown their
    slow modes, so the two stages are apart.
    """

    def __init__(self, operator: System, decomposition: Decomposition) -> None:
        self._fine, self._operator, self._cells = operator.fine, operator, decomposition
        self._interiors = interior_sizes(decomposition)[1]
        self._patches = patch_entries(decomposition.keys)
        self._schur = float(decomposition.widths @ decomposition.widths)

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
        nodes = self._fine.hierarchy.node_count
        compressing = basis.details + basis.matrix + _SAMPLE_BYTES * nodes
        return max(self.cells() + max(correcting, compressing), basis.matrix + basis.solver)

    def _stages(self, functions: int, layers: int, dtype: np.dtype) -> tuple[float, BasisBytes]:
        """Return the bytes that the correctors take at their peak, and those of the basis."""
        reach = layers + (TILE_WIDTH[self._fine.hierarchy.dimension] + 1) / 2
        basis = basis_bytes(self._cells, functions, 0, reach, dtype)
        forms = self._schur * (24 if dtype.kind == "c" else 8)
        # Forms and patches are kept only along the front between the tiles done and the others.
        across = self._cells.graph.count ** (1 / self._fine.hierarchy.dimension)
        front = min(0.6, 2 * reach / across) * (forms + 8 * self._patches)
        return front + basis.parts, basis
