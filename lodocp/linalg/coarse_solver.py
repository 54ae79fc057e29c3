"""The solver of a coarse problem.

LAPACK factors a small one and MUMPS a larger, and GMRES with GAMG takes over where that would not
pay. A first iterate needs less: if the matrix is a narrow band, every rank keeps a rough inverse.
"""

import math

from mpi4py import MPI

import numpy as np
import scipy.sparse

from lodocp.arrays import Reals
from lodocp.linalg.band import BandInverse, band_order, block_entries
from lodocp.linalg.direct import Dense, Factorization, ReplicatedMumps
from lodocp.linalg.gmres import PREFIX, Gmres
from lodocp.linalg.matrix import Matrix
from lodocp.linalg.petsc_options import given_options, mark_read
from lodocp.memory import require_memory

# Up to this many unknowns every rank factors a coarse system for itself, as a dense matrix, whose
# time grows with their cube. A matrix that is mostly full gains nothing from MUMPS, so it may be
# some times larger. The paper's demos have both kinds.
DENSE_LIMIT = 1200
# A factorization is chosen until it costs this many iterative solves. A space is built for dozens
# of targets or more, so the factorization then still pays.
_MOST_SOLVES = 20
# The most entries in the blocks of a band. A band's solves are quicker than MUMPS's, but beyond
# this size its factorization takes several times as long.
_BAND_LIMIT = 4e6
# For each entry of the matrix, the bytes of GAMG's levels and their incomplete factors.
_ITERATIVE_BYTES = 140


def factor_coarse(comm: MPI.Comm, matrix: Matrix, constant: Reals, dimension: int) -> Factorization:
    """Return a solver for a matrix on replicated complex unknowns. Collective.

    A PETSc option with the iterative solver's prefix selects that solver, at any size. The
    exception is `ksp_type preonly`, which asks for a factorization.

    Args:
        comm: The ranks.
        matrix: This rank's share.
        constant: `(unknowns,)`, the coefficients of the function 1.
        dimension: The dimension of the domain.
    """
    size = len(constant)
    given = given_options(PREFIX)
    entries = comm.allreduce(matrix.entries.nnz) / (1 if matrix.symmetric else 4)

    def require(needed: float) -> None:
        # A build's own estimate guesses the entries, and may fall short where eigenfunctions crowd.
        what = f"A coarse problem of {size:,} unknowns and {entries:.2g} entries"
        require_memory(comm, needed, what, "Use FineSolver(problem, rtol=0.01), which has none")

    def factor() -> Factorization:
        if _is_dense(size, entries):
            return Dense(comm, matrix)
        require(_factor_bytes(size, entries, dimension))
        return ReplicatedMumps(comm, matrix, size)

    if given.get("ksp_type") == "preonly":
        mark_read(f"{PREFIX}ksp_type")
    elif given or not _factoring_pays(size, entries, dimension):
        require(_ITERATIVE_BYTES * entries)
        return Gmres(comm, matrix, constant, factor)
    return factor()


def rough_inverse(comm: MPI.Comm, matrix: Matrix) -> BandInverse | None:
    """Return a solver for first iterates, of which every rank has a copy. Collective.

    There is none if the band is too wide, or if PETSc options ask for another solver.
    """
    if given_options(PREFIX) or comm.allreduce(matrix.entries.nnz) > _BAND_LIMIT:
        return None
    whole = Matrix(scipy.sparse.csr_array(comm.allreduce(matrix.entries)), matrix.symmetric)
    pattern = whole.entries if whole.symmetric else whole.entries[::2, ::2]
    order, starts = band_order(pattern)
    if block_entries(starts) > _BAND_LIMIT:
        return None
    try:
        return BandInverse(whole, order, starts)
    except np.linalg.LinAlgError:
        return None


def coarse_solver_bytes(size: int, entries: float, dimension: int) -> float:
    """Estimate the most memory, on all ranks, that the solver takes beside its matrix.

    Args:
        size: The number of complex unknowns.
        entries: The entries of the matrix on these unknowns.
        dimension: The dimension of the domain, which sets the fill-in.
    """
    if not _factoring_pays(size, entries, dimension):
        return _ITERATIVE_BYTES * entries
    return _factor_bytes(size, entries, dimension)


def _factor_bytes(size: int, entries: float, dimension: int) -> float:
    if _is_dense(size, entries):
        return 32 * size**2
    levels = math.log2(2 + size**2 / entries)  # Those of nested dissection.
    return 70 * entries + 55 * levels * _separator(size, entries, dimension) ** 2


def _is_dense(size: int, entries: float) -> bool:
    return size <= DENSE_LIMIT * (2.5 if entries > size**2 / 5 else 1)


def _separator(size: int, entries: float, dimension: int) -> float:
    """Return roughly how many unknowns it takes to cut the domain in two."""
    return min(size, size * (entries / size**2) ** (1 / dimension) / 2)


def _factoring_pays(size: int, entries: float, dimension: int) -> bool:
    """Return whether a factorization costs less than `_MOST_SOLVES` iterative solves.

    The factorization goes with the cube of a separator, and a solve with the entries. The ratio is
    fitted to benchmarks/coarse.py.
    """
    return _separator(size, entries, dimension) ** 3 <= 100 * _MOST_SOLVES * entries
