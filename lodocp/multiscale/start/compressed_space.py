"""Galerkin solves in a compressed basis.

In one coarse cell, the solutions for smooth targets are all nearly combinations of a few *profiles*.
A basis function is kept as its *amplitudes* of those, so a solve reads a few numbers at each node.
A single basis function is not well described in that way, but their smooth combinations are. The
stiffness matrix is therefore that of the true basis.
"""

from dataclasses import dataclass
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np
import scipy.sparse

from lodocp.arrays import Complexes, Indices, Numbers, Reals
from lodocp.linalg.blocks import BlockOperator
from lodocp.linalg.c_library import aligned
from lodocp.linalg.coarse_solver import factor_coarse
from lodocp.linalg.direct import Factorization
from lodocp.linalg.ragged import Ragged
from lodocp.meshes.hierarchy import Hierarchy
from lodocp.multigrid.loops import loops
from lodocp.multiscale.basis import summed_by_tile
from lodocp.parallel import collective, summed
from lodocp.problem.cell_matrices import CellMatrices
from lodocp.problem.fine import FineProblem
from lodocp.problem.space import Space
from lodocp.problem.system import KKTBlock, System


@dataclass(eq=False)
class CompressedBasis:
    """A real basis in this rank's cells. It belongs to meshes, and holds nothing of a problem.

    Attributes:
        hierarchy: The meshes.
        profiles: `(local dofs, rank)` in single precision, those of the cell that is each node's
            home; zero if another rank owns that cell.
        functions: For each owned cell, the sorted basis functions that reach it.
        amplitudes: For each, `(rank, functions)`.
        stiffness: This rank's additive share of a(., .) on the true basis.
        constant: `(size,)`, the coefficients of the function 1.
    """

    hierarchy: Hierarchy
    profiles: Reals
    functions: Ragged
    amplitudes: list[Reals]
    stiffness: scipy.sparse.csr_array
    constant: Reals

    @cached_property
    def _cells(self) -> Indices:
        """`(local dofs,)`, the place of each node's home among the owned cells, or else 0."""
        cells, homes = np.zeros(len(self.profiles), np.int32), self.hierarchy.homes
        cells[self.hierarchy.nodes[homes]] = np.nonzero(homes)[0]
        return cells

    @cached_property
    def _operator(self) -> BlockOperator:
        """From coefficients to the amplitudes in all owned cells."""
        rows = np.arange(len(self.amplitudes) * self.profiles.shape[1])
        return BlockOperator.of(
            self.amplitudes, rows.reshape(-1, self.profiles.shape[1]), self.functions
        )

    def _run(self, loop: str, source: Complexes, image: Complexes) -> Complexes:
        arguments = (*self.profiles.shape, self._cells, self.profiles, source, image)
        loops(source.shape[1]).call(loop, *arguments)
        return image

    def _room(self, lanes: int) -> Complexes:
        return aligned((len(self.amplitudes) * self.profiles.shape[1], lanes), np.complex128)

    def restrict(self, load: Complexes) -> Complexes:
        """Test an additive `(local dofs, lanes)` load, and move it to the owners. Collective."""
        halo, lanes = self.hierarchy.halo, load.shape[1]
        load = halo.assemble(np.ascontiguousarray(load))
        sums = self._run("test_profiles", load, self._room(lanes))
        load[halo.owned :] = 0
        tested = np.zeros((len(self.constant), lanes), dtype=complex)
        return summed(halo.comm, self._operator.add(sums, tested, transposed=True))

    def prolong(self, coefficients: Complexes) -> Complexes:
        """Return the consistent values of `(size, lanes)` coefficients. Collective."""
        halo, lanes = self.hierarchy.halo, coefficients.shape[1]
        amplitudes = self._operator.add(coefficients, self._room(lanes))
        values = aligned((halo.size, lanes), np.complex128)
        return halo.assemble(self._run("sum_profiles", amplitudes, values))

    def lumped(self, weights: Reals) -> scipy.sparse.csr_array:
        """Return this rank's share of a diagonal matrix on the basis, given `(local dofs,)` >= 0."""
        hierarchy, rank = self.hierarchy, self.profiles.shape[1]

        def block(cells: Indices, support: Indices) -> Numbers:
            nodes = hierarchy.nodes[cells]
            profiles = (
                self.profiles[nodes] * np.sqrt(weights[nodes] * hierarchy.homes[cells])[..., None]
            )
            amplitudes = np.zeros((len(cells), rank, len(support)))
            for own, cell in zip(amplitudes, cells.tolist(), strict=True):
                own[:, support.searchsorted(self.functions[cell])] = self.amplitudes[cell]
            images = profiles.swapaxes(1, 2) @ profiles @ amplitudes
            return amplitudes.reshape(-1, len(support)).T @ images.reshape(-1, len(support))

        def support(cells: Indices) -> Indices:
            return np.unique(self.functions.take(cells).values)

        where = (weights[hierarchy.nodes] * hierarchy.homes).any(axis=1)
        return summed_by_tile(hierarchy.coarse, where, support, block, len(self.constant), float)

    @property
    def nbytes(self) -> int:
        """The memory of this rank's part."""
        arrays = [self.profiles, self.stiffness.data, self.stiffness.indices, *self.amplitudes]
        return sum(array.nbytes for array in arrays)


class CompressedSpace(Space):
    """The span of a compressed basis, for vectors of 1 or `LANES` columns. Collective.

    The basis may have been built for a coefficient that differs in places.
    """

    def __init__(self, fine: FineProblem, basis: CompressedBasis) -> None:
        super().__init__(fine)
        self.basis, self.size = basis, len(basis.constant)
        self._known = WeakKeyDictionary[CellMatrices, scipy.sparse.csr_array]()
        self._known[fine.stiffness] = basis.stiffness

    def serves(self, system: System) -> bool:
        """Return whether the system has no bounds, and its masses are on cells."""
        fine = self.fine
        is_on_cells = not (fine.wells or fine.sensors or fine.control_boundary is not None)
        return super().serves(system) and (is_on_cells or not system.shift)

    def restrict(self, load: Complexes, system: System) -> Complexes:
        """Test an additive load with the basis."""
        return self.basis.restrict(load)

    def prolong(self, coefficients: Complexes) -> Complexes:
        """Return the fine values of coefficients."""
        return self.basis.prolong(coefficients)

    def factor(self, system: System) -> Factorization:
        """Assemble and factor the coarse matrix, in which every mass is lumped."""
        matrix = system.assemble(self._block)
        return factor_coarse(
            self.fine.comm, matrix, self.basis.constant, self.fine.hierarchy.dimension
        )

    def _block(self, block: KKTBlock) -> scipy.sparse.csr_array:
        if block.matrices not in self._known:
            weights = self.fine.hierarchy.summed_at_nodes(block.matrices.row_sums())
            with collective(self.fine.comm):
                self._known[block.matrices] = self.basis.lumped(weights)
        return self._known[block.matrices]

    @property
    def nbytes(self) -> int:
        """The memory of this rank's part of the basis."""
        return self.basis.nbytes
