"""The compiled operators equal dense ones."""

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st

from lodocp.linalg.blocks import BlockOperator
from lodocp.linalg.direct import Matrix, SuperLU
from lodocp.linalg.lanes import ONE, LaneOperator, Recurrence, side_by_side

pytestmark = pytest.mark.serial
SEEDS, TYPES = st.integers(0, 2**31), st.sampled_from([float, complex])


def normal(random, shape, dtype):
    values = random.normal(size=shape)
    return values + 1j * random.normal(size=shape) if dtype is complex else values


@given(seed=SEEDS, cells=st.integers(0, 20), columns=st.integers(1, 7), dtype=TYPES)
def test_lanes_and_their_transpose(seed, cells, columns, dtype):
    random, inputs, size, rows = np.random.RandomState(seed), 4, 11, 30
    pattern = np.tril(random.rand(size, size) < 0.5, -1) | np.eye(size, k=-1, dtype=bool)
    pattern[:inputs] = False
    i, j = np.nonzero(pattern)
    entries = random.normal(size=(cells, 1 + len(i)))
    entries[:, ONE] = 1
    outputs = np.array([6, 10, 5])
    recurrence = Recurrence(inputs, np.array([i, j, 1 + np.arange(len(i))]), outputs)
    reads, writes = (random.randint(-1, rows, (cells, n)) for n in (inputs, len(outputs)))

    dense = np.zeros((rows + 1, rows + 1))
    for cell in range(cells):
        matrix = np.eye(size)
        matrix[i, j] = -entries[cell, 1:]
        np.add.at(dense, np.ix_(writes[cell], reads[cell]), np.linalg.inv(matrix)[outputs, :inputs])
    table, x = (
        side_by_side(*entries.shape, entries.__getitem__),
        normal(random, (rows, columns), dtype),
    )
    forward = LaneOperator(recurrence, table, reads, writes).product(x, rows)
    backward = LaneOperator(recurrence.transposed(), table, writes, reads).product(x, rows)
    np.testing.assert_allclose(forward, dense[:-1, :-1] @ x, atol=1e-10)
    np.testing.assert_allclose(backward, dense[:-1, :-1].T @ x, atol=1e-10)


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
    solution = SuperLU(Matrix(scipy.sparse.csr_array(dense), symmetric=True)).solve(rhs)
    np.testing.assert_allclose(dense @ solution, rhs, atol=1e-12)
