"""The compiled operators equal dense ones."""

from mpi4py import MPI

import basix
import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st

from lodocp.linalg.blocks import BlockOperator, Blocks
from lodocp.linalg.direct import SuperLU
from lodocp.linalg.matrix import Matrix
from lodocp.meshes.lattice import Lattice
from lodocp.substructure.coarse_cells import lattice_shape
from lodocp.substructure.condensation import interior_solver

pytestmark = pytest.mark.serial
SEEDS, TYPES = st.integers(0, 2**31), st.sampled_from([float, complex])


def normal(random, shape, dtype):
    values = random.normal(size=shape)
    return values + 1j * random.normal(size=shape) if dtype is complex else values


@given(
    seed=SEEDS,
    cell=st.sampled_from(["interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron"]),
    refinement=st.integers(2, 6),
    columns=st.integers(1, 4),
    dtype=TYPES,
)
def test_interior_solves(seed, cell, refinement, columns, dtype):
    random, lattice = np.random.RandomState(seed), Lattice(basix.CellType[cell], refinement)
    solver, cells = interior_solver(lattice_shape(lattice), Blocks(1, dtype)), np.array([0])
    entries = normal(random, len(lattice.rows), dtype) + 30 * (lattice.rows == lattice.columns)
    layout = (entries, lattice.columns, lattice.row_starts)
    dense, b = scipy.sparse.csr_array(layout).toarray(), lattice.boundary_size
    dense = (dense + dense.T) / 2
    entries = dense[lattice.rows, lattice.columns]
    values, load = normal(random, (2, len(dense), columns), dtype)
    values[b:] = 0
    expected = np.linalg.solve(dense[b:, b:], load[b:] - dense[b:, :b] @ values[:b])
    solver.factor(cells, entries.reshape(1, -1))
    reactions = solver.solve_stacked(cells, values[None], load[None])
    np.testing.assert_allclose(values[b:], expected, atol=1e-12)
    np.testing.assert_allclose(reactions[0], -dense[:b, b:] @ expected, atol=1e-12)


@given(seed=SEEDS, columns=st.integers(1, 4), blocks=TYPES, vectors=TYPES)
def test_blocks_and_their_transpose(seed, columns, blocks, vectors):
    random = np.random.RandomState(seed)
    dense = normal(random, (37, 21), blocks) * (random.rand(37, 21) < 0.3)
    operator = BlockOperator.from_sparse(scipy.sparse.csr_array(dense))
    for matrix, transposed in ((dense, False), (dense.T, True)):
        x = normal(random, (matrix.shape[1], columns), vectors)
        y = operator.add(x, np.ones_like(matrix @ x), transposed)
        np.testing.assert_allclose(y, 1 + matrix @ x, atol=1e-12)


@given(seed=SEEDS, columns=st.sampled_from([1, 40]))
def test_sparse_factors(seed, columns):
    random = np.random.RandomState(seed)
    half = normal(random, (30, 30), complex) * (random.rand(30, 30) < 0.1)
    dense, rhs = half + half.T + 20 * np.eye(30), normal(random, (30, columns), complex)
    matrix = Matrix(scipy.sparse.csr_array(dense), symmetric=True)
    solution = SuperLU(MPI.COMM_SELF, matrix, np.arange(30), 30).solve(rhs)
    np.testing.assert_allclose(dense @ solution, rhs, atol=1e-12)
