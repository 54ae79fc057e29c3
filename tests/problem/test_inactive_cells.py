"""Cells that are outside the domain: holes, a cut corner and islands."""

import numpy as np
import pytest
from cases import COMM, box, gathered, noise
from dense import Dense
from sweep import DIMENSION, worst

import lodocp

N = 24
ROCK = 100 ** noise((1, N, N))[0]
ACTIVE = np.ones((N, N), dtype=bool)
ACTIVE[np.add(*np.indices((N, N))) > 37] = False  # A cut corner, with whole coarse cells in it.
ACTIVE[2:4, 14:21] = ACTIVE[6:19, 3:14] = False
ACTIVE[8:17, 5:10] = ACTIVE[9, 12] = ACTIVE[11:13, 11:13] = True  # A large island, and two small.


def wave(x):
    return 1 + np.sin(4 * x[0]) * (0.2 + x[1])


def lookup(values):
    return lambda x: values[(x[1] * N).astype(int), (x[0] * N).astype(int)]


def problem_of(cell="quadrilateral", gamma=1e-4, **data):
    field = lodocp.Raster(np.where(ACTIVE, ROCK, np.nan), active=ACTIVE)
    return lodocp.ControlProblem(lodocp.NestedMeshes(box(cell, [6, 6]), 4), field, gamma, **data)


WELLS = [[0.8, 0.3], [0.3, 0.4], [0.33, 0.65], [0.52, 0.4], [0.5, 0.5]]


@pytest.mark.parametrize(
    ("data", "build"),
    [
        ({"boundary_values": lambda x: 3 + x[0], "source": 5.0}, {}),
        ({"source": wave}, {"coupled": False}),
        ({"observation": lambda x: x[1] < 0.6, "reaction": lambda x: 9 * (x[0] > 0.8)}, {}),
        ({"wells": WELLS, "source": 1.0}, {}),
        ({"sensors": WELLS}, {}),
    ],
    ids=["coupled", "decoupled", "region", "wells", "sensors"],
)
@pytest.mark.parametrize(
    "cell", ["quadrilateral", pytest.param("triangle", marks=pytest.mark.slow)]
)
def test_against_a_dense_optimum_on_the_active_cells(data, build, cell):
    problem, dense = (
        problem_of(cell, **data),
        Dense(cell, [6, 6], 4, lookup(ROCK * ACTIVE), 1e-4, **data),
    )
    target = np.arange(5.0) if "sensors" in data else wave
    expected, solver = dense.solve(target), lodocp.MultiscaleSolver(problem, **build)
    assert dense.error(lodocp.FineSolver(problem).solve(target), *expected) < 1e-7
    assert dense.error(solver.solve(target, rtol=1e-6), *expected) < 1e-5
    solution = solver.solve(target)
    assert dense.error(solution, *expected) < 0.01
    for field in (solution.state, solution.control, solution.adjoint):
        assert not dense.unsorted(field)[dense.outside].any()


def test_the_hats():
    problem = problem_of()
    exact = lodocp.FineSolver(problem).solve(wave)
    assert worst(lodocp.CoarseSolver(problem).solve(wave, rtol=1e-4), exact) < 2e-4
    with pytest.raises(ValueError, match="paper's space cannot leave out inactive cells"):
        lodocp.MultiscaleSolver(problem, space="paper")


@pytest.mark.parametrize(
    "cell", [pytest.param(c, marks=[pytest.mark.slow] * (c != "quadrilateral")) for c in DIMENSION]
)
@pytest.mark.parametrize("gamma", [1e-1, 1e-7])
def test_a_third_of_the_cells_inactive_at_random(cell, gamma):
    counts = [{1: 20, 2: 10, 3: 3}[DIMENSION[cell]]] * DIMENSION[cell]
    random, shape = np.random.RandomState(3), [4 * n for n in counts]
    field = lodocp.Raster(
        1000 ** random.rand(*shape) * (random.rand(*shape) > 0.3), dimension=len(shape)
    )
    problem = lodocp.ControlProblem(lodocp.NestedMeshes(box(cell, counts), 4), field, gamma)
    exact = lodocp.FineSolver(problem).solve(wave)
    for build in ({}, {"coupled": False}, {"degree": 1}):
        assert worst(lodocp.MultiscaleSolver(problem, **build).solve(wave), exact) < 0.01


@pytest.mark.slow
@pytest.mark.parametrize("call", [{"bounds": (-20, 60)}, {"state_bounds": (None, 1.1)}], ids=str)
def test_inequalities(call):
    problem = problem_of()
    solution = lodocp.MultiscaleSolver(problem, coupled=False).solve(wave, **call)
    assert worst(solution, lodocp.FineSolver(problem).solve(wave, **call)) < 0.01
    assert solution.cost == pytest.approx(
        Dense("quadrilateral", [6, 6], 4, lookup(ROCK * ACTIVE), 1e-4).solve(wave, **call)[2],
        rel=0.01,
    )


def test_a_target_may_have_gaps_only_where_nothing_is_observed():
    seen = ACTIVE & (np.arange(N) < 18)
    target, whole = lodocp.Raster(np.where(seen, ROCK, np.nan), active=seen), lodocp.Raster(ROCK)
    solver = lodocp.FineSolver(problem_of(observation=lambda x: x[0] < 0.75))
    assert solver.solve(target).cost == pytest.approx(solver.solve(whole).cost, rel=1e-9)
    assert solver.solve(lambda x: np.where(x[0] < 0.76, 1, np.nan)).cost == pytest.approx(
        solver.solve(1.0).cost
    )
    with pytest.raises(ValueError, match=r"target is not finite at.*observation="):
        lodocp.FineSolver(problem_of()).solve(target)


def test_an_island_that_is_not_well_posed_is_named():
    with pytest.raises(ValueError, match=r"domain at x = \(0\.5\d*, 0\.[34]\d*\) has no control"):
        problem_of(wells=WELLS[:3] + WELLS[4:])
    with pytest.raises(ValueError, match=r"wells\[0\].*in an inactive cell"):
        problem_of(wells=[[0.95, 0.95]])
    with pytest.raises(ValueError, match=r"cannot balance.*the part of the domain at"):
        lodocp.MultiscaleSolver(problem_of()).solve_state(1.0)


def test_files_and_pictures_keep_the_mask(shared_path):
    solver = lodocp.MultiscaleSolver(problem_of(source=2.0), coupled=False)
    solver.save(shared_path / "space.h5")
    solution = lodocp.MultiscaleSolver.load(shared_path / "space.h5", COMM).solve(wave)
    np.testing.assert_allclose(
        gathered(solution.state)[1], gathered(solver.solve(wave).state)[1], atol=1e-6
    )
    solution.write(shared_path / "result.npz")
    with np.load(shared_path / "result.npz") as result:
        middles = result["points"][result["cells"]].mean(axis=1).T
        np.testing.assert_array_equal(np.isfinite(result["coefficient"]), lookup(ACTIVE)(middles))
        used = np.unique(result["cells"][lookup(ACTIVE)(middles)])
        np.testing.assert_array_equal(np.flatnonzero(np.isfinite(result["state"])), used)
    figure = lodocp.plotting.plot_solution(solution)
    if COMM.rank == 0:
        assert len(figure.axes[1].collections[0].get_array()) == 6 * ACTIVE.sum()
