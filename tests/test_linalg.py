"""The compiled operators equal dense ones."""

from types import SimpleNamespace

import basix
import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st

from lodocp.linalg.blocks import BlockOperator
from lodocp.linalg.direct import SuperLU
from lodocp.linalg.matrix import Matrix
from lodocp.linalg.ragged import Ragged
from lodocp.linalg.symmetric_blocks import InverseBlocks, SingularBlock, SymmetricBlocks
from lodocp.meshes.lattice import Lattice
from lodocp.multiscale.condensation import interior_solver

pytestmark = pytest.mark.serial
SEEDS, TYPES = st.integers(0, 2**31), st.sampled_from([float, complex])


def normal(random, shape, dtype):
    values = random.normal(size=shape)
    return values + 1j * random.normal(size=shape) if dtype is complex else values


@given(
    seed=SEEDS,
    cell=st.sampled_from(["interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron"]),
    refinement=st.integers(2, 6),
    components=st.integers(1, 2),
    columns=st.integers(1, 4),
    dtype=TYPES,
)
def test_interior_solves(seed, cell, refinement, components, columns, dtype):
    random, lattice = np.random.RandomState(seed), Lattice(basix.CellType[cell], refinement)
    hierarchy = SimpleNamespace(lattice=lattice, coarse=SimpleNamespace(cells=[0]))
    solver, cells = interior_solver(hierarchy, dtype, components), np.array([0])
    entries = normal(random, (len(lattice.rows), components, components), dtype)
    entries[lattice.rows == lattice.columns] += 30 * np.eye(components)
    layout = (entries, lattice.columns, lattice.row_starts)
    dense, b = scipy.sparse.bsr_array(layout).toarray(), components * lattice.boundary_size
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
    solution = SuperLU(Matrix(scipy.sparse.csr_array(dense), symmetric=True)).solve(rhs)
    np.testing.assert_allclose(dense @ solution, rhs, atol=1e-12)


@given(seed=SEEDS, count=st.integers(0, 30), dtype=TYPES, unit=st.sampled_from([1, 1e-60, 1e60]))
def test_symmetric_blocks_and_their_inverses(seed, count, dtype, unit):
    random, blocks = np.random.RandomState(seed), []
    for size in random.choice([0, 1, 7, 12], count):
        real, imaginary = (half @ half.T + np.eye(size) for half in random.randn(2, size, size))
        blocks.append(unit * (real - 1j * imaginary if dtype is complex else real))
    rows = Ragged.of([random.permutation(40)[: len(block)] - 1 for block in blocks])
    weights, x = random.rand(len(rows.values)), normal(random, (39, 3), complex)
    for kind, apply, accuracy in (
        (SymmetricBlocks, np.matmul, 1e-13),
        (InverseBlocks, np.linalg.solve, 1e-5),
    ):
        padded, expected, y = np.vstack([x, np.zeros(3)]), np.zeros((40, 3), complex), 0 * x
        for number, block in enumerate(blocks):
            own = weights[slice(*rows.starts[number : number + 2]), None]
            expected[rows[number]] += own * apply(block, padded[rows[number]])
        kind(blocks, np.dtype(dtype)).add(rows, x, y, weights)
        np.testing.assert_allclose(y, expected[:-1], atol=accuracy * abs(expected).max())


def test_a_singular_block_is_named():
    with pytest.raises(SingularBlock, match="2"):
        InverseBlocks([np.eye(3), np.eye(2), np.ones((3, 3))], np.dtype(float))
