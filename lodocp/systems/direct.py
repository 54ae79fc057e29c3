"""The direct solver: DOLFINx assembles the blocks of a system, and they are factored."""

import math

from mpi4py import MPI

import dolfinx
import numpy as np
import scipy.sparse
import ufl

from lodocp.arrays import Complexes
from lodocp.assembly.cell_matrices import Assembler
from lodocp.compilers.ffcx_cache import compile_form
from lodocp.linalg.direct import Factorization, Mumps, SuperLU
from lodocp.memory import available_memory, memory_at_hand, require_memory
from lodocp.problem.fine import FineProblem
from lodocp.systems.solver import Failure, ForTargets, Iterates, Status, loads_of
from lodocp.systems.space import GalerkinSolver, Space
from lodocp.systems.system import KKTBlock, Products, System
from lodocp.systems.tolerance import DEFAULT_RTOL, Tolerance

# Up to this many ranks each keep all of SuperLU's factors, at about this many bytes an unknown.
# That takes more memory than MUMPS. On two ranks it halves the time of a solve on 320^2 cells.
_FEW_RANKS = 4
_SUPERLU_BYTES = 4000

# By dimension, the most fine nodes whose factorization takes no more than about a minute.
_AFFORDABLE = {1: math.inf, 2: 2_000_000, 3: 125_000}
# A sound factorization leaves a backward error near 1e-15. Above this one its answer is refined.
_BACKWARD_ERROR = 1e-10
_MOST_REFINEMENTS = 3
# Iterative refinement has settled once a step is this small, beside the solution.
_SETTLED = 1e-7


def least_factor_bytes(dimension: int, nodes: int) -> float:
    """Return the least memory, on all ranks, that the factors of a fine system take.

    It is the fill-in of nested dissection, taken low, since thin domains have less of it.
    """
    return (200, 1500, 300 * nodes ** (1 / 3))[dimension - 1] * nodes


def _least_bytes(fine: FineProblem) -> float:
    return least_factor_bytes(fine.hierarchy.dimension, fine.hierarchy.node_count)


def factors_fit(fine: FineProblem) -> bool:
    """Return whether the factors of a fine system fit in the memory, with a margin. Collective."""
    return 2 * _least_bytes(fine) < memory_at_hand(fine.comm)


def is_affordable(fine: FineProblem) -> bool:
    """Return whether a factorization fits, and takes no more than about a minute. Collective."""
    hierarchy = fine.hierarchy
    return hierarchy.node_count <= _AFFORDABLE[hierarchy.dimension] and factors_fit(fine)


class FineSpace(Space):
    """All of V_h. Coefficients are the values at the owned dofs, fixed ones included."""

    def __init__(self, fine: FineProblem) -> None:
        super().__init__(fine)
        self._fixed = np.flatnonzero(fine.boundary.nodes[: fine.halo.owned])
        self.size = fine.comm.allreduce(fine.halo.owned - len(self._fixed))
        remedy = "Use FineSolver(problem, method='multigrid'), which needs far less"
        require_memory(fine.comm, _least_bytes(fine), "The fine factorization", remedy)

    def restrict(self, load: Complexes, system: System) -> Complexes:
        """Sum an additive `(local dofs, columns)` load on the owned dofs; fixed ones get zero."""
        rhs = self.fine.halo.collect(load.astype(complex))
        rhs[self._fixed] = 0
        return rhs

    def prolong(self, coefficients: Complexes) -> Complexes:
        """Return `(owned dofs, columns)` values on all local dofs, with the ghosts filled in."""
        return self.fine.halo.spread(self.fine.halo.padded(coefficients))

    def _block(self, block: KKTBlock) -> scipy.sparse.csr_array:
        """Return this rank's additive share of a block, without its fixed rows and columns."""
        fixed = self.fine.boundary.nodes
        size = self.fine.halo.size
        if isinstance(block.form, ufl.Form):
            share = dolfinx.fem.assemble_matrix(compile_form(block.form))
            matrix = scipy.sparse.csr_array(share.to_scipy(ghosted=True), copy=True)
            matrix.resize(size, size)
        else:
            matrix = Assembler.of(self.fine.hierarchy)(block.matrices).copy()
            matrix.eliminate_zeros()
        matrix.data[fixed[matrix.indices] | fixed.repeat(np.diff(matrix.indptr))] = 0
        if block.inactive is not None:
            matrix.data *= block.inactive[matrix.indices]
        if block.row == block.column:
            ones = np.full(len(self._fixed), self.fine.equation.typical_stiffness)
            matrix += scipy.sparse.csr_array((ones, (self._fixed,) * 2), shape=matrix.shape)
        return matrix

    def factor(self, system: System) -> Factorization:
        """Assemble the system's blocks and factor them.

        SuperLU takes the complex form in 1D and 2D where that is quicker, and MUMPS everything
        else.
        """
        self.fine.hierarchy.require_unmoved()
        fine = self.fine
        matrix = system.assemble(self._block)
        index_map = fine.hierarchy.space.dofmap.index_map
        indices = np.concatenate([np.arange(*index_map.local_range), index_map.ghosts])
        kind = SuperLU if matrix.symmetric and self._suits_superlu(matrix.entries.nnz) else Mumps
        return kind(fine.comm, matrix, indices, fine.halo.owned)

    def _suits_superlu(self, entries: int) -> bool:
        """Return whether SuperLU beats MUMPS, given this rank's entries. Collective."""
        comm = self.fine.comm
        hierarchy = self.fine.hierarchy
        rows = hierarchy.node_count
        if hierarchy.dimension == 3 or not SuperLU.takes(rows, comm.allreduce(entries)):
            return False
        fits = comm.size * rows * _SUPERLU_BYTES < comm.allreduce(available_memory(), MPI.MIN) / 2
        return comm.size == 1 or (comm.size <= _FEW_RANKS and fits)


class DirectSolver(GalerkinSolver):
    """The fine solutions by a factorization, each checked by its residual. Collective."""

    def __init__(self, fine: FineProblem) -> None:
        super().__init__(FineSpace(fine))

    def _solve(
        self, system: System, rhs: Complexes | ForTargets, x0: Complexes | None, stop: Tolerance
    ) -> Iterates:
        """Return solutions whose residuals are rounding, after iterative refinement if need be."""
        load = loads_of(system, rhs)
        w = self._galerkin(system, load, x0)
        if self.fine.controlled_wall is not None and system.shift:
            return self._settled(system, load, w, stop)
        for _ in range(_MOST_REFINEMENTS + 1):
            error = system.constrained.backward_errors(load, w).max(initial=0)
            if error <= _BACKWARD_ERROR:
                return Iterates.direct(w)
            w = w + self.space.correction(system, load - system.constrained @ w)
        return Iterates.direct(w, _singular(f"a relative residual of {error:.1e}"))

    def _settled(self, system: System, load: Complexes, w: Complexes, stop: Tolerance) -> Iterates:
        """Refine some solutions until they stay.

        With a wall's value as the control, p spans so many decades that a residual at the level of
        rounding can hide an error of some percent.
        """
        for _ in range(2 * _MOST_REFINEMENTS):
            step = self.space.correction(system, load - system.constrained @ w)
            w = w + step
            changes = stop.changes(w, Products(step))
            error = stop.final_errors(changes, stop.sizes(Products(w))).max(initial=0)
            if error <= _SETTLED:
                break
        is_met = error <= DEFAULT_RTOL / 2
        return Iterates.direct(w, None if is_met else _singular(f"an error of {error:.1e}"))


def _singular(what: str) -> Failure:
    return Failure(
        Status.INACCURATE,
        f"The factorization leaves {what}, so the matrix is singular to working precision. Lower "
        "the contrast of the coefficient, or raise gamma.",
    )
