"""Direct solvers for complex unknowns: LAPACK, SuperLU, and MUMPS through PETSc."""

from dataclasses import dataclass
from typing import Protocol

from mpi4py import MPI

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg
from petsc4py import PETSc

from lodocp.arrays import Complexes, Indices, Numbers, Reals
from lodocp.errors import ConvergenceError
from lodocp.linalg import loops
from lodocp.linalg.blocks import exchange
from lodocp.linalg.petsc_options import check_options, warn_unread
from lodocp.parallel import collective, summed

# Up to this many unknowns every rank factors a coarse system for itself, as a dense matrix.
# A matrix that is mostly full gains nothing from MUMPS, so it may be some times larger.
DENSE_LIMIT = 1200
_MANY_COLUMNS = 16
_PREFIX = "lodocp_direct_"
# SuperLU holds two sizes in 32-bit integers: the bytes of a work array with 21 complex numbers for
# each row (zLUWorkInit), and its first guess of the factors, 30 times the entries (zLUMemInit).
_SUPERLU_ROWS, _SUPERLU_ENTRIES = 6_000_000, 2**31 // 30


class Factorization(Protocol):
    """A factored matrix."""

    def solve(self, rhs: Numbers) -> Complexes:
        """Return the solutions for `(rows, columns)` complex right-hand sides. Collective."""

    def close(self) -> None:
        """Release what PETSc holds. Collective."""


@dataclass(frozen=True)
class Matrix:
    """This rank's additive share of a sparse matrix on complex unknowns.

    Attributes:
        entries: If `symmetric`, a complex symmetric matrix. Otherwise a real one of twice the
            size, on interleaved real and imaginary parts.
    """

    entries: scipy.sparse.sparray
    symmetric: bool

    @classmethod
    def of_blocks(cls, blocks: list[list[scipy.sparse.sparray]]) -> "Matrix":
        """Return the matrix whose 2 by 2 real blocks act on the real and the imaginary part."""
        units = np.eye(4).reshape(2, 2, 2, 2)
        pairs = [(blocks[i][j], scipy.sparse.coo_array(units[i, j])) for i, j in np.ndindex(2, 2)]
        return cls(sum(scipy.sparse.kron(*pair, format="csr") for pair in pairs), symmetric=False)


def _failure(reason: object) -> ConvergenceError:
    return ConvergenceError(
        f"A direct factorization failed ({reason}). The matrix is singular to working precision "
        "or memory ran out: check the contrast of the coefficient, or use more memory."
    )


def _real_rows(z: Numbers) -> Reals:
    """Return `(rows, columns)` complex numbers as `(2 * rows, columns)` reals, column by column."""
    return np.array(z.T, dtype=complex, order="C").view(float).T


def _complex_rows(x: Reals) -> Complexes:
    """Undo `_real_rows`."""
    return np.ascontiguousarray(np.ascontiguousarray(x.T).view(complex).T)


class Dense:
    """LAPACK's LU of a small matrix, on every rank. Vectors are replicated. Collective."""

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
        """Solve for each column."""
        if self._is_complex:
            return scipy.linalg.lu_solve(self._factors, rhs, check_finite=False)
        parts = scipy.linalg.lu_solve(self._factors, _real_rows(rhs), check_finite=False)
        return _complex_rows(parts)

    def close(self) -> None:
        """Do nothing: PETSc is not involved."""


class SuperLU:
    """SciPy's sparse LU of a complex symmetric matrix with a definite real part, on one rank."""

    @staticmethod
    def takes(matrix: Matrix) -> bool:
        """Return whether the matrix is complex symmetric and within SuperLU's 32-bit sizes."""
        entries = matrix.entries
        small = entries.shape[0] <= _SUPERLU_ROWS and entries.nnz <= _SUPERLU_ENTRIES
        return matrix.symmetric and small

    def __init__(self, matrix: Matrix) -> None:
        try:
            self._factors = scipy.sparse.linalg.splu(
                matrix.entries.astype(complex, copy=False).tocsr().T,
                permc_spec="MMD_AT_PLUS_A",
                diag_pivot_thresh=0.0,
                options={"SymmetricMode": True},
            )
        except RuntimeError as error:
            raise _failure(error) from error

    def solve(self, rhs: Numbers) -> Complexes:
        """Solve for each column. Many share one pass over the factors, unlike in SuperLU."""
        factors, order = self._factors, np.arange(len(rhs))
        if rhs.shape[1] < _MANY_COLUMNS:
            return factors.solve(rhs.astype(complex, copy=False))
        x = np.empty((len(rhs), 2, rhs.shape[1]))
        x[factors.perm_r, 0], x[factors.perm_r, 1] = rhs.real, rhs.imag
        for part, columns in ((factors.L, order), (factors.U, order[::-1].copy())):
            loops.substitute(part.indptr, part.indices, part.data, columns, x)
        solution = np.empty(rhs.shape, dtype=complex)
        solution.real, solution.imag = x[factors.perm_c, 0], x[factors.perm_c, 1]
        return solution

    def close(self) -> None:
        """Do nothing: PETSc is not involved."""


class Mumps:
    """MUMPS's LDL^T or LU of a distributed PETSc matrix. Vectors are owned rows. Collective.

    Args:
        comm: The ranks.
        matrix: This rank's share.
        indices: The global number of each of its complex unknowns.
        owned: How many unknowns this rank owns; they are numbered rank by rank.
    """

    def __init__(self, comm: MPI.Comm, matrix: Matrix, indices: Indices, owned: int) -> None:
        check_options()
        self._comm, self._symmetric = comm, matrix.symmetric
        rows = _owned_rows(comm, matrix, indices, owned)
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
        try:
            pc.setUp()
            if comm.allreduce(int(pc.getFailedReason() != 0)):
                raise _failure(f"MUMPS error {self._factor.getMumpsInfog(1)}")
            warn_unread(comm, _PREFIX)
        except Exception:
            self.close()
            raise

    def solve(self, rhs: Numbers) -> Complexes:
        """Solve for each column."""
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


def _owned_rows(
    comm: MPI.Comm, matrix: Matrix, indices: Indices, owned: int
) -> scipy.sparse.csr_array:
    """Sum the shares into this rank's rows of the real matrix, its upper triangle if symmetric."""
    starts = np.cumsum([0, *comm.allgather(owned)])
    if not matrix.symmetric:
        indices, starts = (2 * indices[:, None] + np.arange(2)).ravel(), 2 * starts
    indices = indices.astype(PETSc.IntType)
    entries = matrix.entries.tocoo()
    rows, columns = indices[entries.row], indices[entries.col]
    needed = rows <= columns if matrix.symmetric else True
    outgoing = []
    for low, high in zip(starts[:-1].tolist(), starts[1:].tolist(), strict=True):
        theirs = needed & (low <= rows) & (rows < high)
        outgoing.append((entries.data[theirs], rows[theirs] - low, columns[theirs]))
    data, rows, columns = map(np.concatenate, zip(*exchange(comm, outgoing), strict=True))
    low, high = starts[comm.rank : comm.rank + 2]
    mine = scipy.sparse.csr_array((data, (rows, columns)), shape=(high - low, starts[-1]))
    if not matrix.symmetric:
        return mine
    real, imaginary = mine.data.real, mine.data.imag
    blocks = np.column_stack([real, -imaginary, -imaginary, -real]).reshape(-1, 2, 2)
    shape = (2 * owned, 2 * starts[-1])
    doubled = scipy.sparse.bsr_array((blocks, mine.indices, mine.indptr), shape=shape)
    return scipy.sparse.triu(doubled, k=2 * low, format="csr")


class ReplicatedMumps:
    """MUMPS on a coarse matrix too large to replicate. Vectors are replicated. Collective."""

    def __init__(self, comm: MPI.Comm, matrix: Matrix, size: int) -> None:
        self._comm = comm
        self._mine = slice(size * comm.rank // comm.size, size * (comm.rank + 1) // comm.size)
        self._mumps = Mumps(comm, matrix, np.arange(size), self._mine.stop - self._mine.start)

    def solve(self, rhs: Numbers) -> Complexes:
        """Solve for each column."""
        solution = np.zeros(rhs.shape, dtype=complex)
        solution[self._mine] = self._mumps.solve(rhs[self._mine])
        return summed(self._comm, solution)

    def close(self) -> None:
        """Destroy the PETSc objects."""
        self._mumps.close()


def factor_coarse(comm: MPI.Comm, matrix: Matrix, size: int) -> Factorization:
    """Factor a matrix on `size` replicated complex unknowns. Collective."""
    filled = comm.allreduce(matrix.entries.nnz) > matrix.entries.shape[0] ** 2 / 5
    is_dense = size <= DENSE_LIMIT * (2.5 if filled else 1)
    return Dense(comm, matrix) if is_dense else ReplicatedMumps(comm, matrix, size)
