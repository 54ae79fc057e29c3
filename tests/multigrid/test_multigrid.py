"""The multigrid engine: its parts against SciPy, its answers against dense ones, and its limits."""

import math

import numpy as np
import pyamg
import pytest
import scipy.sparse
from cases import (
    COMM,
    box,
    difference,
    factorizations,
    factors_for_sensors,
    logged,
    rough,
    square_problem,
    unresolved_data,
)
from hypothesis import given
from hypothesis import strategies as st
from sweep import blobs, worst

import lodocp
from lodocp import ControlProblem, FineSolver, MultiscaleSolver, NestedMeshes, memory
from lodocp.linalg.band import BandInverse, band_order
from lodocp.linalg.distributed import Nodes
from lodocp.linalg.matrix import Matrix
from lodocp.multigrid import cycle, levels
from lodocp.multigrid.acceleration import Acceleration
from lodocp.multigrid.coarsening import classical_weights, ruge_stueben, strong_links
from lodocp.multigrid.galerkin import Matrices, galerkin
from lodocp.multiscale.compressed import build, compressed_space
from lodocp.systems import direct

SEEDS = st.integers(0, 10**6)


def sparse(random, rows, columns):
    return random.normal(size=(rows, columns)) * (random.rand(rows, columns) < 0.3)


def split(random, total):
    """Nodes that are dealt out at random, perhaps none to a rank, with all others as ghosts."""
    nodes = Nodes(
        COMM, int(random.multinomial(total, random.dirichlet([0.5] * COMM.size))[COMM.rank])
    )
    nodes.include(np.arange(total))
    return nodes


@given(seed=SEEDS, fine=st.integers(1, 30), coarse=st.integers(1, 12))
def test_galerkin_products_equal_dense_ones(seed, fine, coarse):
    random = np.random.RandomState(seed)
    first, weights = sparse(random, fine, fine), sparse(random, fine, coarse)
    above, below = split(random, fine), split(random, coarse)
    mine = scipy.sparse.csr_array(first[np.ix_(above.keys[: above.owned], above.keys)])
    local = scipy.sparse.csr_array(weights[np.ix_(above.keys, below.keys)])
    third = sparse(random, fine, fine)
    other = scipy.sparse.csr_array(third[np.ix_(above.keys[: above.owned], above.keys)])
    product, values, auxiliary = galerkin(Matrices(mine, mine.data**2, other), local, below)
    second = scipy.sparse.csr_array((values, product.indices, product.indptr), product.shape)
    for found, given_matrix in ((product, first), (second, first**2), (auxiliary, third)):
        exact = (weights.T @ given_matrix @ weights)[np.ix_(below.keys[: below.owned], below.keys)]
        np.testing.assert_allclose(found.toarray(), exact, atol=1e-12)


@given(seed=SEEDS, size=st.integers(5, 60))
def test_the_interpolation_is_pyamg_s(seed, size):
    """The links span four decades, and some have the wrong sign."""
    random = np.random.RandomState(seed)
    sizes = 10 ** random.uniform(-4, 0, (size, size)) * random.choice(
        [1, 1, 1, -0.05], (size, size)
    )
    links = np.triu(sizes * (random.rand(size, size) < 0.3), 1) + np.eye(size, k=1)
    matrix = scipy.sparse.csr_array(np.diag((links + links.T).sum(axis=1) + 0.1) - links - links.T)
    strong = pyamg.strength.classical_strength_of_connection(matrix, theta=0.25, norm="min")
    is_coarse = pyamg.classical.split.RS(strong, second_pass=True)
    theirs = pyamg.classical.interpolate.classical_interpolation(matrix, strong, is_coarse)
    np.testing.assert_array_equal(ruge_stueben(strong_links(matrix)), is_coarse)
    ours = classical_weights(matrix, strong_links(matrix), is_coarse, size)
    # PyAMG drops the link between two fine nodes that have no strong coarse neighbour in common.
    is_strong = strong_links(matrix).toarray()
    have_none = (is_strong * is_coarse) @ is_strong.T == 0
    rows = ~(is_strong & have_none & (is_coarse == 0)).any(axis=1) | (is_coarse == 1)
    assert rows.mean() > 0.5
    np.testing.assert_allclose(ours.toarray()[rows], theirs.toarray()[rows], atol=1e-12)


@given(seed=SEEDS, size=st.integers(2, 60), is_complex=st.booleans(), unit=st.integers(-60, 60))
def test_a_band_inverse_solves_to_single_precision(seed, size, is_complex, unit):
    random, rows = np.random.RandomState(seed), size * (1 if is_complex else 2)
    band = np.triu(np.tril(random.normal(size=(rows, rows)), 3), -3)
    band = (1 - 2j) * (band + band.T) if is_complex else band
    matrix = scipy.sparse.csr_array(10.0**unit * (band + 30 * np.eye(rows)))
    pattern = scipy.sparse.csr_array(abs(np.subtract.outer(*[np.arange(size)] * 2)) <= 3)
    inverse = BandInverse(Matrix(matrix, is_complex), *band_order(pattern))
    x = random.normal(size=(size, 4)).view(complex)
    b = matrix @ x if is_complex else matrix @ np.stack([x.real, x.imag], 1).reshape(rows, 2)
    found = inverse.solve(b if is_complex else b[::2] + 1j * b[1::2])
    np.testing.assert_allclose(found, x, atol=1e-5)


@given(seed=SEEDS)
def test_the_acceleration_solves_n_unknowns_in_n_steps_more(seed):
    """That is GMRES's own property. The plain iteration diverges here."""
    random = np.random.RandomState(seed)
    matrix, exact = np.diag([0.3, 1.0, 2.5, 4.0]) + 0.05 * random.rand(4, 4), random.normal(size=4)
    acceleration, w, steps = Acceleration(1), np.zeros(4), np.empty((0, 4))
    for _ in range(5):
        steps = np.vstack([steps, matrix @ (exact - w)])
        move = acceleration.move(np.tile(steps @ steps[-1], (3, 1, 1)), np.ones((3, 1)))
        w = w + move.weights[0] @ steps
    np.testing.assert_allclose(w, exact, atol=1e-4)


@pytest.mark.parametrize(
    ("cell", "counts", "refinement"),
    [("interval", [50], 50), ("quadrilateral", [16, 16], 8), ("tetrahedron", [4, 4, 4], 5)],
)
@pytest.mark.parametrize("gamma", [1e-2, 1e-8, 1e-14])
@unresolved_data
def test_the_steps_stay_few_on_levels_that_span_the_ranks(cell, counts, refinement, gamma):
    field = blobs(len(counts), 1e4, 0, 20)
    problem = ControlProblem(NestedMeshes(box(cell, counts), refinement), field, gamma)
    with factorizations() as log:
        solution = FineSolver(problem, rtol=1e-6).solve(rough)
    assert worst(solution, FineSolver(problem, "direct").solve(rough)) < 1.5e-6
    assert solution.iterations <= (18 if len(counts) == 3 else 12)
    assert not log


def test_the_keywords_choose_the_method(monkeypatch):
    problem = square_problem(gamma=1e-4)
    for keywords, chosen in [
        ({}, ("direct", None)),
        ({"rtol": 0.01}, ("multigrid", 0.01)),
        ({"method": "multigrid"}, ("multigrid", 1e-10)),
        ({"method": "direct", "rtol": 0.01}, ("direct", None)),
    ]:
        solver = FineSolver(problem, **keywords)
        assert (solver.method, solver.rtol) == chosen
    with pytest.raises(ValueError, match="method must be 'direct', 'multigrid' or None"):
        FineSolver(problem, "amg")
    monkeypatch.setitem(direct._AFFORDABLE, 2, 10)
    large = FineSolver(problem)
    assert large.method == "multigrid"
    assert worst(large.solve(1.0), solver.solve(1.0)) < 1e-9


@pytest.mark.falls_back("stalls")
def test_a_stalled_cycle_hands_over_to_a_factorization_and_says_so(monkeypatch):
    problem = square_problem(8, 16, gamma=1e-2)

    def without_levels(self, b, x):
        x[:] = b
        self._levels[0].nodes.spread(x)

    roomy, cramped = (FineSolver(problem, rtol=0.01) for _ in range(2))  # They pass their tests.
    monkeypatch.setattr(cycle.Cycle, "__call__", without_levels)
    with factorizations() as log:
        solution = roomy.solve(1.0, rtol=1e-4)
    assert len(log) == 1 and "stalls" in log[0]
    assert worst(solution, FineSolver(problem).solve(1.0)) < 1e-10
    monkeypatch.setattr(direct, "memory_at_hand", lambda _: 0)
    with pytest.raises(lodocp.ConvergenceError, match=r"rtol=0\.0001 was not reached"):
        cramped.solve(1.0, rtol=1e-4)


@pytest.mark.parametrize("kind", [MultiscaleSolver, FineSolver])
@pytest.mark.parametrize("contrast", [1.0, 1e7])
@factors_for_sensors
def test_many_noisy_sensors_are_left_to_a_factorization(kind, contrast):
    """At the higher contrast the cycle would settle on a state that is tens of percent off."""
    random = np.random.RandomState(3)
    points = random.uniform(0.03, 0.97, (230, 2))
    readings = np.cos(3 * points[:, 0]) + 0.3 * random.normal(size=230)
    field = lodocp.Raster(contrast ** (random.rand(16, 16) < 0.4))
    problem = square_problem(4, 8, field, 1e-9, sensors=points)
    with factorizations() as log:
        solution = kind(problem, rtol=0.01).solve(readings)
    assert "sensors" in log[0]
    assert worst(solution, FineSolver(problem).solve(readings)) < 0.01


def test_a_problem_too_large_for_the_cycle_is_refused_with_the_sizes(monkeypatch):
    problem = square_problem(8, 8)
    monkeypatch.setattr(memory, "available_memory", lambda: 1e6)
    for kind in (MultiscaleSolver, FineSolver):
        with pytest.raises(MemoryError, match=r"cycle on 4,225 fine nodes needs .* 0\.001 GB free"):
            kind(problem, rtol=0.01)


def test_other_gammas_and_bounds_reuse_the_levels(monkeypatch):
    problem, made, make = square_problem(8, 6, gamma=1e-2), [], levels.Levels.__init__
    monkeypatch.setattr(levels.Levels, "__init__", lambda *a: made.append(make(*a)))
    solver, fine = MultiscaleSolver(problem), FineSolver(problem)
    for call in ({"gamma": 1.0}, {"gamma": 1e-3}, {"gamma": 1e-3, "bounds": (0, 10)}, {}):
        assert worst(solver.solve(1.0, **call), fine.solve(1.0, **call)) < 0.01
    assert solver.coupled and len(made) == 1


@pytest.mark.parametrize(
    ("cell", "counts", "refinement"), [("quadrilateral", [10, 10], 8), ("hexahedron", [5] * 3, 4)]
)
def test_the_space_saves_cycles(cell, counts, refinement):
    problem = ControlProblem(NestedMeshes(box(cell, counts), refinement), rough, 1e-5)
    started, plain = (
        kind(problem, rtol=0.01).solve(1.0) for kind in (MultiscaleSolver, FineSolver)
    )
    assert started.iterations < plain.iterations
    assert worst(started, FineSolver(problem).solve(1.0)) < 0.01


@pytest.mark.parametrize(
    ("limits", "words", "size"),
    [
        ({"_MODES_A_CELL": {2: 0.01}}, "at most 0 eigenfunctions", 64),
        ({"_SHARE": 0}, "No space fits", None),
    ],
)
@pytest.mark.falls_back("No space fits")
def test_a_tight_budget_gives_a_leaner_space_and_the_same_answers(
    limits, words, size, monkeypatch, shared_path
):
    problem = square_problem(8, 8, lodocp.examples.channels(1e5), 1e-6)
    usual = MultiscaleSolver(problem)
    for name, value in limits.items():
        monkeypatch.setattr(build, name, value)
    with logged(words) as log:
        MultiscaleSolver(problem).save(shared_path / "lean.h5")
    lean = MultiscaleSolver.load(shared_path / "lean.h5", COMM)
    guess = lean._spaces.solver.guess
    assert len(log) == 1
    assert (guess and guess.space.size) == size
    assert lean.dimension == usual.dimension > 64 or size is None
    assert difference(lean.solve(1.0).control, usual.solve(1.0).control) < 0.015


def test_thinning_a_coarse_matrix_keeps_the_constant_and_the_steps(monkeypatch):
    problem = square_problem(16, 4, gamma=1e-4)
    whole = MultiscaleSolver(problem)
    monkeypatch.setattr(compressed_space, "_LARGE", 0)
    thin = MultiscaleSolver(problem)
    before, after = (COMM.allreduce(s._spaces.compressed.basis.stiffness) for s in (whole, thin))
    constant = whole._spaces.compressed.basis.constant
    assert after.nnz < 0.6 * before.nnz
    np.testing.assert_allclose(after @ constant, before @ constant, atol=1e-9)
    assert thin.solve(1.0).iterations == whole.solve(1.0).iterations == 1


def test_the_whole_space_is_built_only_for_plain_galerkin_answers():
    solver = MultiscaleSolver(square_problem(gamma=1e-3))
    checked = solver.solve(1.0)
    assert solver._spaces.whole is None
    plain = solver.solve(1.0, rtol=math.inf)
    assert plain.iterations == 0 and 0 < worst(plain, checked) < 0.05
