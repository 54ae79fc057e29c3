"""Direct solvers for complex unknowns.

MUMPS, through PETSc, factors any system on any number of ranks. LAPACK takes small coarse matrices,
and SuperLU the complex form of a fine system in 1D or 2D on a few ranks. There they are faster, and
they hold none of MPI's two thousand communicators, of which each MUMPS takes several.
"""

from typing import Protocol

from mpi4py import MPI

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg
from petsc4py import PETSc

from lodocp.arrays import Complexes, Indices, Numbers, Reals
from lodocp.errors import ConvergenceError
from lodocp.linalg.blocks import exchange
from lodocp.linalg.matrix import Matrix, owned_rows, petsc_comm, share_of
from lodocp.linalg.petsc_options import check_options, warn_unread
from lodocp.loops import int32, sparse_loops
from lodocp.parallel import collective, summed

# From this many right-hand sides on, one pass over the factors for all is faster than SuperLU's own
# solve, which reads the factors once for each.
_MANY_COLUMNS = 4
_PREFIX = "lodocp_direct_"
# SuperLU holds two sizes in 32-bit integers: the bytes of a work array with 21 complex numbers for
# each row (zLUWorkInit), and its first guess of the factors, 30 times the entries (zLUMemInit).
_SUPERLU_ROWS = 6_000_000
_SUPERLU_ENTRIES = 2**31 // 30


class Factorization(Protocol):
    """A solver for one matrix on complex unknowns, whose set-up is done. The owner closes it."""

    def solve(self, rhs: Numbers) -> Complexes:
        """Return the solutions for `(rows, columns)` complex right-hand sides. Collective."""

    def close(self) -> None:
        """Release what PETSc holds. Collective."""


def _failure(reason: object) -> ConvergenceError:
    return ConvergenceError(
        f"A direct factorization failed ({reason}). The matrix is singular to working precision "
        "or memory ran out: check the contrast of the coefficient, or use more memory."
    )


def _real_rows(z: Numbers) -> Reals:
    """Return `(rows, columns)` complex numbers as `(2 * rows, columns)` reals, column by column."""
    return np.array(z.T, dtype=complex, order="C").view(float).T


def _complex_rows(x: Reals) -> Complexes:
    """Return `(2 * rows, columns)` reals, real and imaginary in turn, as complex numbers."""
    return np.ascontiguousarray(np.ascontiguousarray(x.T).view(complex).T)


class Dense:
    """LAPACK's LU of a small matrix, which every rank factors for itself. Collective.

    Args:
        comm: The ranks.
        matrix: This rank's additive share.

    Raises:
        ConvergenceError: If the matrix is singular.
    """

    def __init__(self, comm: MPI.Comm, matrix: Matrix) -> None:
        self._is_complex = matrix.symmetric
        entries = summed(
            comm, matrix.entries.toarray().astype(complex if matrix.symmetric else float)
        )
        with collective(comm):
            self._factors = scipy.linalg.lu_factor(entries, overwrite_a=True, check_finite=False)
            pivots = self._factors[0].diagonal()
            if not (np.isfinite(pivots).all() and pivots.all()):
                raise _failure("a pivot is zero or not finite")

    def solve(self, rhs: Numbers) -> Complexes:
        """Return the solutions for `(unknowns, columns)` right-hand sides, whole on every rank."""
        if self._is_complex:
            return scipy.linalg.lu_solve(self._factors, rhs, check_finite=False)
        parts = scipy.linalg.lu_solve(self._factors, _real_rows(rhs), check_finite=False)
        return _complex_rows(parts)

    def close(self) -> None:
        """Do nothing: PETSc is not involved."""


class SuperLU:
    """SciPy's sparse LU of a complex symmetric matrix with a definite real part. Collective.

    Every rank factors all rows, and the ranks share the columns of a solve. Vectors are owned rows.

    Args:
        comm: The ranks.
        matrix: This rank's share.
        indices: The global number of each unknown of that share.
        owned: How many unknowns this rank owns; they are numbered rank by rank.
    """

    @staticmethod
    def takes(rows: int, entries: int) -> bool:
        """Return whether a matrix is within SuperLU's 32-bit sizes."""
        return rows <= _SUPERLU_ROWS and entries <= _SUPERLU_ENTRIES

    def __init__(self, comm: MPI.Comm, matrix: Matrix, indices: Indices, owned: int) -> None:
        self._comm = comm
        self._ends = np.cumsum(comm.allgather(owned))
        whole = matrix.entries
        if comm.size > 1:
            rows = exchange(comm, [owned_rows(comm, matrix, indices, owned)] * comm.size)
            whole = scipy.sparse.vstack(rows, format="csr")
        with collective(comm):
            try:
                self._factors = scipy.sparse.linalg.splu(
                    whole.astype(complex, copy=False).tocsr().T,
                    permc_spec="MMD_AT_PLUS_A",
                    diag_pivot_thresh=0.0,
                    options={"SymmetricMode": True},
                )
            except RuntimeError as error:
                raise _failure(error) from error
        self.library_bytes = 20 * self._factors.nnz

    def solve(self, rhs: Numbers) -> Complexes:
        """Return the owned rows of the solutions for `(owned rows, columns)`."""
        comm = self._comm
        if comm.size == 1:
            return self._substituted(rhs)
        shares = [part.copy() for part in np.array_split(rhs, comm.size, axis=1)]
        solutions = self._substituted(np.vstack(exchange(comm, shares)))
        return np.hstack(exchange(comm, np.split(solutions, self._ends[:-1])))

    def _substituted(self, rhs: Numbers) -> Complexes:
        """Solve for whole columns. Many share one pass over the factors, unlike in SuperLU."""
        factors = self._factors
        if rhs.shape[1] < _MANY_COLUMNS:
            return factors.solve(rhs.astype(complex, copy=False))
        x = np.empty((len(rhs), 2, rhs.shape[1]))
        x[factors.perm_r, 0] = rhs.real
        x[factors.perm_r, 1] = rhs.imag
        for is_lower, part in ((1, factors.L), (0, factors.U)):
            matrix = (len(rhs), int32(part.indptr), int32(part.indices), part.data)
            sparse_loops().call("substitute", *matrix, is_lower, rhs.shape[1], x)
        solution = np.empty(rhs.shape, dtype=complex)
        solution.real = x[factors.perm_c, 0]
        solution.imag = x[factors.perm_c, 1]
        return solution

    def close(self) -> None:
        """Do nothing: PETSc is not involved."""


class Mumps:
    """MUMPS's LDL^T or LU of a distributed PETSc matrix. Vectors are owned rows. Collective.

    Args:
        comm: The ranks.
        matrix: This rank's share.
        indices: The global number of each complex unknown of that share.
        owned: How many unknowns this rank owns; they are numbered rank by rank.
    """

    def __init__(self, comm: MPI.Comm, matrix: Matrix, indices: Indices, owned: int) -> None:
        check_options()
        comm = petsc_comm(comm)
        self._comm = comm
        self._symmetric = matrix.symmetric
        rows = _real_form(comm, matrix, indices, owned)
        self._sizes = rows.shape
        csr = (rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data)
        if matrix.symmetric:
            operator = PETSc.Mat().createSBAIJ((self._sizes,) * 2, 1, csr=csr, comm=comm)
        else:
            operator = PETSc.Mat().createAIJ((self._sizes,) * 2, csr=csr, comm=comm)
        del rows, csr
        operator.assemble()
        pc = PETSc.PC().create(comm)
        self._owned = [pc, operator]
        pc.setOptionsPrefix(_PREFIX)
        pc.setOperators(operator)
        pc.setType(PETSc.PC.Type.CHOLESKY if matrix.symmetric else PETSc.PC.Type.LU)
        pc.setFactorSolverType(PETSc.Mat.SolverType.MUMPS)
        pc.setFromOptions()
        pc.setFactorSetUpSolverType()
        self._factor = pc.getFactorMatrix()
        self._owned.insert(0, self._factor)
        self._factor.setMumpsIcntl(14, 100)  # Room for the pivots that small gamma delays.
        self._factor.setMumpsIcntl(20, 0)  # Distributed right-hand sides fail on empty ranks.
        self._factor.setMumpsIcntl(15, -2)  # Order the complex unknowns, not their two parts.
        try:
            pc.setUp()
            if comm.allreduce(int(pc.getFailedReason() != 0)):
                raise _failure(f"MUMPS error {self._factor.getMumpsInfog(1)}")
            warn_unread(comm, _PREFIX)
            stored = self._factor.getMumpsInfo(9)  # In millions if it is negative.
            entries = operator.getInfo(PETSc.Mat.InfoType.LOCAL)["nz_used"]
            self.library_bytes = int(8 * max(stored, -1e6 * stored) + 12 * entries)
        except Exception:
            self.close()
            raise

    def solve(self, rhs: Numbers) -> Complexes:
        """Return the owned rows of the solutions for `(owned rows, columns)` right-hand sides."""
        # The real form of a complex symmetric matrix is symmetric once its image is conjugated.
        b = _real_rows(rhs.conj() if self._symmetric else rhs)
        x = np.empty_like(b)
        sizes = (self._sizes, (PETSc.DECIDE, rhs.shape[1]))
        wrapped = [PETSc.Mat().createDense(sizes, array=a, comm=self._comm) for a in (b, x)]
        self._factor.matSolve(*wrapped)
        for dense in wrapped:
            dense.destroy()
        return _complex_rows(x)

    def close(self) -> None:
        """Destroy the PETSc objects."""
        while self._owned:
            self._owned.pop(0).destroy()


def _real_form(
    comm: MPI.Comm, matrix: Matrix, indices: Indices, owned: int
) -> scipy.sparse.csr_array:
    """Return this rank's rows of the real matrix, or if symmetric of its upper half. Collective."""
    rows = owned_rows(comm, matrix, indices, owned, upper=matrix.symmetric)
    if not matrix.symmetric:
        return rows
    real = rows.data.real
    imaginary = rows.data.imag
    blocks = np.column_stack([real, -imaginary, -imaginary, -real]).reshape(-1, 2, 2)
    shape = (2 * owned, 2 * rows.shape[1])
    doubled = scipy.sparse.bsr_array((blocks, rows.indices, rows.indptr), shape=shape)
    first = sum(comm.allgather(owned)[: comm.rank])
    return scipy.sparse.triu(doubled, k=2 * first, format="csr")


class ReplicatedMumps:
    """MUMPS on a coarse matrix, whose rows it distributes while vectors stay whole. Collective.

    Args:
        comm: The ranks.
        matrix: This rank's additive share.
        size: The number of the complex unknowns.
    """

    def __init__(self, comm: MPI.Comm, matrix: Matrix, size: int) -> None:
        self._comm = comm
        self._mine = share_of(comm, size)
        self._mumps = Mumps(comm, matrix, np.arange(size), self._mine.stop - self._mine.start)

    def solve(self, rhs: Numbers) -> Complexes:
        """Return the solutions for `(unknowns, columns)` right-hand sides, whole on every rank."""
        solution = np.zeros(rhs.shape, dtype=complex)
        solution[self._mine] = self._mumps.solve(rhs[self._mine])
        return summed(self._comm, solution)

    def close(self) -> None:
        """Destroy the PETSc objects."""
        self._mumps.close()
