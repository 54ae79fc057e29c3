"""Standard finite elements on the fine and on the coarse mesh."""

from typing import Any

import dolfinx
import numpy as np
import scipy.sparse

from lodocp.linalg.direct import Factorization, Matrix, Mumps, SuperLU
from lodocp.memory import require_memory
from lodocp.multiscale.basis import coarse_basis
from lodocp.multiscale.space import BasisSpace
from lodocp.parallel import numerical_work
from lodocp.problem.compiling import compile_form
from lodocp.problem.control import ControlProblem, data_of
from lodocp.problem.fine import FineProblem
from lodocp.problem.space import Space
from lodocp.problem.system import System
from lodocp.solvers.base import Solver
from lodocp.solvers.core import Core


class FineSpace(Space):
    """All of V_h. Coefficients are the values at the owned dofs, fixed ones included."""

    def __init__(self, data: FineProblem) -> None:
        super().__init__(data)
        self._fixed = np.flatnonzero(data.boundary.nodes[: data.halo.owned])
        self.size = data.comm.allreduce(data.halo.owned - len(self._fixed))
        # The fill-in of nested dissection, taken low, since thin domains have less of it.
        factors = (200, 1500, 300 * self.size ** (1 / 3))[data.hierarchy.dimension - 1] * self.size
        remedy = "Use the default MultiscaleSolver with solve(target, rtol=...)"
        require_memory(data.comm, factors, "The fine factorization", remedy)

    def restrict(self, load: np.ndarray, system: System) -> np.ndarray:
        """Assemble an additive load."""
        rhs = self.data.halo.collect(load.astype(complex))
        rhs[self._fixed] = 0
        return rhs

    def prolong(self, coefficients: np.ndarray) -> np.ndarray:
        """Fill in the ghosts."""
        return self.data.halo.spread(self.data.halo.padded(coefficients))

    def _assemble(self, form: Any) -> scipy.sparse.csr_array:
        """Return this rank's additive share of a block, without its fixed rows and columns."""
        fixed, size = self.data.boundary.nodes, self.data.halo.size
        share = dolfinx.fem.assemble_matrix(compile_form(form))
        matrix = scipy.sparse.csr_array(share.to_scipy(ghosted=True), copy=True)
        matrix.resize(size, size)
        matrix.data[fixed[matrix.indices] | fixed.repeat(np.diff(matrix.indptr))] = 0
        return matrix

    def factor(self, system: System) -> Factorization:
        """Assemble the KKT blocks and factor them."""
        data, blocks = self.data, self.data.forms.kkt(system.shift)
        data.hierarchy.require_unmoved()
        ones = np.full(len(self._fixed), data.typical_stiffness)
        identity = scipy.sparse.csr_array((ones, (self._fixed,) * 2), shape=(data.halo.size,) * 2)
        stiffness, observed = self._assemble(blocks[0][0]) + identity, self._assemble(blocks[0][1])
        if system.is_complex:
            matrix = Matrix(stiffness - 1j * observed, symmetric=True)
        else:
            controlled = self._assemble(blocks[1][0])
            if system.inactive is not None:
                controlled.data *= system.inactive[controlled.indices]
            matrix = Matrix.of_blocks([[stiffness, observed], [-controlled, stiffness]])
        del stiffness, observed
        if SuperLU.takes(matrix) and data.comm.size == 1 and data.hierarchy.dimension < 3:
            return SuperLU(matrix)
        index_map = data.hierarchy.space.dofmap.index_map
        indices = np.concatenate([np.arange(*index_map.local_range), index_map.ghosts])
        return Mumps(data.comm, matrix, indices, data.halo.owned)


class FineSolver(Solver):
    """Standard FEM on the fine mesh, by a sparse direct factorization. Collective.

    This is the reference that the other solvers approximate: its `error_estimate` is zero, and
    `rtol` has nothing to do.
    """

    def __init__(self, problem: ControlProblem) -> None:
        super().__init__(problem, Core(FineSpace(data_of(problem)), exact=True))


class CoarseSolver(Solver):
    """Standard FEM on the coarse mesh: the fine operator restricted to V_H. Collective."""

    def __init__(self, problem: ControlProblem) -> None:
        data = data_of(problem)
        with numerical_work():
            space = BasisSpace(coarse_basis(data))
            if data.boundary_values is not None:
                space.lift = 1j * _coarse_lift(data, data.boundary_values)
        super().__init__(problem, Core(space))


def _coarse_lift(data: FineProblem, values: np.ndarray) -> np.ndarray:
    """Return boundary values continued by the hats of the fixed vertices. Collective."""
    hierarchy, coarse = data.hierarchy, data.hierarchy.coarse
    corners = coarse.cells[coarse.owned]
    known = (corners, values[hierarchy.nodes[:, : corners.shape[1]]])
    at_vertices = np.zeros(len(coarse.points))
    for vertices, theirs in data.comm.allgather(known):
        at_vertices[vertices] = theirs
    return np.where(data.boundary.nodes, values, hierarchy.prolongation @ at_vertices)[:, None]
