"""The cells of a coarse mesh as the parts: all have the shape of the lattice."""

import numpy as np

from lodocp.arrays import Indices, Reals
from lodocp.assembly.cell_matrices import CellMatrices
from lodocp.meshes.lattice import Lattice
from lodocp.problem.fine import FineProblem
from lodocp.substructure.decomposition import CellShape, Decomposition, monomials
from lodocp.substructure.entity_keys import EntityKeys

# A quarter of the least ratio of energy to weight, times the refinement, that a box or a simplex
# has with a constant coefficient.
_SLOW_IN_BOX, _SLOW_IN_SIMPLEX = 0.25, 0.12
# Thinner planes are merged, since their products would be too small for BLAS.
_THINNEST_PLANE = 8


def lattice_shape(lattice: Lattice) -> CellShape:
    """Return the shape of a cell that a lattice cuts."""
    top = slice(-1 if lattice.simplex else lattice.vertex_count // 2, None)
    heights = np.rint(lattice.refinement * lattice.hats[lattice.boundary_size :, top].sum(axis=1))
    planes = [lattice.boundary_size]
    for end in lattice.boundary_size + 1 + np.flatnonzero(np.diff(heights, append=np.inf)):
        if end - planes[-1] >= _THINNEST_PLANE or end == lattice.size:
            planes.append(int(end))
    slow = _SLOW_IN_SIMPLEX if lattice.simplex else _SLOW_IN_BOX
    return CellShape(
        lattice.row_starts, lattice.columns, np.array(planes), lattice.refinement, slow
    )


class CoarseCells(Decomposition):
    """The coarse cells of a problem on `NestedMeshes`. Each is one block of the hierarchy."""

    def __init__(self, fine: FineProblem) -> None:
        self.hierarchy = hierarchy = fine.nested
        self.graph, width = hierarchy.coarse, hierarchy.lattice.boundary_size
        self.keys, self.widths = EntityKeys(fine, width), np.full(self.graph.count, width)
        self.nodes, self.homes, self.children = hierarchy.nodes, hierarchy.homes, hierarchy.children
        self.blocks, outer = self.positions[:, None], self.nodes[:, :width]
        self.skeleton = np.where(fine.boundary.nodes[outer], -1, outer)
        self._shape = lattice_shape(hierarchy.lattice)
        self._polynomials: dict[int, Reals] = {}

    def shape(self, position: int) -> CellShape:
        """Return the lattice's pattern."""
        return self._shape

    def alike(self, positions: Indices) -> list[Indices]:
        """Return the cells as one group, if there are any."""
        return [positions] if len(positions) else []

    def entries(self, matrices: CellMatrices, positions: Indices) -> Reals:
        """Return the `(cells, entries)` that the form already has."""
        return matrices.entries[positions]

    def polynomials(self, position: int, degree: int) -> Reals:
        """Return orthonormal `(nodes, count)` polynomials of the reference cell."""
        if degree not in self._polynomials:
            lattice = self.hierarchy.lattice
            corners = np.eye(lattice.vertex_count, lattice.dimension, -1, dtype=int)
            if not lattice.simplex:
                corners = np.arange(len(corners))[:, None] >> np.arange(lattice.dimension) & 1
            self._polynomials[degree] = np.linalg.qr(monomials(lattice.hats @ corners, degree))[0]
        return self._polynomials[degree]
