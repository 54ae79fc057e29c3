"""A coarse system that is too large to factor: PETSc's GMRES, preconditioned by GAMG.

On real and imaginary parts the matrix is [[A, B], [-C, A]], where A is a stiffness matrix and B and
C are mass matrices. The preconditioner adds B + C to the second A. It then takes one solve with
A + B and one with A + C, for which multigrid cycles stand in. With exact solves and B = C, the
preconditioned eigenvalues lie between 1/2 and 1 for any gamma (Axelsson's PRESB).
"""

import logging
from collections.abc import Callable

from mpi4py import MPI

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from lodocp.arrays import Complexes, Numbers, Reals
from lodocp.errors import ConvergenceError
from lodocp.linalg.direct import Factorization
from lodocp.linalg.krylov import Krylov, reduction
from lodocp.linalg.matrix import Matrix, owned_rows, petsc_comm, share_of
from lodocp.linalg.petsc_options import temporary_options
from lodocp.parallel import summed

logger = logging.getLogger("lodocp")

PREFIX = "lodocp_coarse_"
# It stands in for a factorization, so it iterates to near rounding; one takes over after the steps.
_RTOL = 1e-10
_MOST_STEPS = 500
_GMRES = {"ksp_gmres_restart": 100}
# A basis function meets hundreds of others, so aggregates must follow the strong entries alone.
# At high contrast the eigenfunctions of neighbouring cells are tied to each other. Smoothing by
# single unknowns then takes hundreds of steps, and by an incomplete factorization some fifteen.
_GAMG = {
    "amg_pc_gamg_threshold": 0.03,
    "amg_pc_gamg_aggressive_coarsening": 0,
    "amg_mg_levels_ksp_type": "richardson",
    "amg_mg_levels_ksp_max_it": 1,
    "amg_mg_levels_pc_type": "asm",
    "amg_mg_levels_sub_pc_type": "ilu",
}


class Gmres:
    """The iterative solver of a matrix on replicated complex unknowns. Collective.

    Args:
        comm: The ranks.
        matrix: This rank's share.
        constant: `(unknowns,)`, the coefficients of the function 1, which GAMG's aggregates keep.
        factor: Returns the factorization that takes over if GMRES fails.

    Attributes:
        steps: The steps of the last solve.
    """

    def __init__(
        self, comm: MPI.Comm, matrix: Matrix, constant: Reals, factor: Callable[[], Factorization]
    ) -> None:
        comm = petsc_comm(comm)
        self._comm = comm
        self._mine = share_of(comm, len(constant))
        self.steps = 0
        self._factor = factor
        self._factored: Factorization | None = None
        self._owned: list[PETSc.Object] = []
        count = self._mine.stop - self._mine.start
        rows = owned_rows(comm, matrix, np.arange(len(constant)), count)
        if matrix.symmetric:
            stiffness = rows.real
            masses = [-rows.imag]
        else:
            stiffness = rows[::2, ::2]
            masses = [rows[::2, 1::2], -rows[1::2, ::2]]
        del rows
        try:
            self._stiffness = self._distributed(stiffness)
            self._cycles = [self._cycle(stiffness + mass, constant) for mass in masses]
        except Exception:
            self.close()
            raise
        self._x, self._y = self._stiffness.createVecs()
        self._owned += [self._x, self._y]

    def _distributed(self, rows: scipy.sparse.csr_array) -> PETSc.Mat:
        rows.sort_indices()
        csr = (rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data)
        self._owned.append(PETSc.Mat().createAIJ((rows.shape,) * 2, csr=csr, comm=self._comm))
        return self._owned[-1]

    def _cycle(self, rows: scipy.sparse.csr_array, constant: Reals) -> tuple[PETSc.Mat, PETSc.PC]:
        """Return a definite matrix with its multigrid cycle."""
        matrix = self._distributed(rows)
        vector = matrix.createVecRight()
        vector.array[:] = constant[self._mine] / np.linalg.norm(constant)
        near = PETSc.NullSpace().create(False, [vector], self._comm)
        cycle = PETSc.PC()
        self._owned += [vector, near, cycle.create(self._comm)]
        matrix.setNearNullSpace(near)
        cycle.setOptionsPrefix(f"{PREFIX}amg_")
        cycle.setOperators(matrix)
        cycle.setType(PETSc.PC.Type.GAMG)
        with temporary_options(PREFIX, _GAMG):
            cycle.setFromOptions()
            cycle.setUp()
        return matrix, cycle

    def _image(self, of: PETSc.Mat | PETSc.PC, values: Reals) -> Reals:
        self._x.array[:] = values
        (of.mult if isinstance(of, PETSc.Mat) else of.apply)(self._x, self._y)
        return self._y.array_r.copy()

    def _multiply(self, x: Complexes, y: Complexes) -> None:
        p = x[:, 0].real
        q = x[:, 0].imag
        with_b = self._cycles[0][0]
        with_c = self._cycles[-1][0]
        y.real[:, 0] = self._image(self._stiffness, p - q) + self._image(with_b, q)
        y.imag[:, 0] = self._image(self._stiffness, p + q) - self._image(with_c, p)

    def _precondition(self, x: Complexes, y: Complexes) -> None:
        f = x[:, 0].real
        g = x[:, 0].imag
        difference = self._image(self._cycles[-1][1], f - g)
        second = self._image(self._cycles[0][1], f - self._image(self._stiffness, difference))
        y.real[:, 0] = difference + second
        y.imag[:, 0] = second

    def solve(self, rhs: Numbers) -> Complexes:
        """Return the solutions for `(unknowns, columns)` right-hand sides, whole on every rank.

        The columns are solved one by one. Once GMRES has failed, a factorization serves all later
        solves, and the log says so.
        """
        if self._factored is None:
            try:
                return self._iterated(rhs)
            except ConvergenceError:
                if self._comm.rank == 0:
                    logger.info("GMRES stalls; factoring the coarse system instead")
                self._factored = self._factor()
        return self._factored.solve(rhs)

    def _iterated(self, rhs: Numbers) -> Complexes:
        solution = np.zeros(rhs.shape, dtype=complex)
        mine = rhs[self._mine].astype(complex)
        actions = (self._multiply, "coarse matrix"), (self._precondition, "two cycles of GAMG")
        with Krylov(self._comm, "gmres", PREFIX, mine[:, :1], *actions, _GMRES) as solver:
            for column in range(rhs.shape[1]):
                x, converged = solver.solve(mine[:, [column]], reduction(_RTOL), _MOST_STEPS)
                if not converged:
                    raise ConvergenceError(f"GMRES did not converge in {_MOST_STEPS} steps.")
                solution[self._mine, column] = x[:, 0]
                self.steps = solver.steps
        return summed(self._comm, solution)

    def close(self) -> None:
        """Destroy the PETSc objects."""
        if self._factored is not None:
            self._factored.close()
        while self._owned:
            self._owned.pop().destroy()
