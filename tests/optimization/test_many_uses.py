"""Gradients, reduced matrices and local updates."""

import gc
import math
import weakref

from mpi4py import MPI

import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import scipy.sparse.linalg
from cases import COMM, box, difference, gathered, noise, square_problem
from dense import Dense, relative
from sweep import worst
from test_kinds_of_problem import LOSSY, OPEN, SEALED, SENSORS, SOLVERS, WELLS, both, right, wave

import lodocp
from lodocp.multiscale.lod.kernel import Kernel

KINDS = {
    "plain": {},
    "regions": OPEN | {"observation": lambda x: x[0] > 0.5, "control_region": lambda x: x[1] < 0.5},
    "boundary": LOSSY | {"control_boundary": right},
    "wells and sensors": OPEN | {"wells": WELLS, "sensors": SENSORS},
}


def spread(dense, problem, control):
    """A control on the dense problem's nodes as an argument of lodocp's."""
    if dense.wells is not None:
        return control
    values = np.zeros(len(dense.order))
    values[dense.controlled] = control
    place = {tuple(point): at for at, point in enumerate(dense.x.T.round(9))}
    return values[
        [place[tuple(x)] for x in problem.function_space.tabulate_dof_coordinates().round(9)]
    ]


def on_site(dense, gradient):
    return gradient if dense.wells is not None else dense.unsorted(gradient)[dense.controlled]


def dense_gradient(dense, control, target):
    free, state = ~dense.fixed, dense.given.copy()
    solve = np.linalg.inv(dense.stiffness[free][:, free])
    state[free] = solve @ (dense.load + dense.acts @ control - dense.stiffness @ state)[free]
    misfit = dense.sees @ state - dense.weigh @ (
        dense.nodal(target) if dense.sensors is None else target
    )
    slope = dense.acts[free].T @ solve @ (dense.sees.T @ misfit)[free]
    cost = (misfit @ misfit + dense.gamma * control @ dense.price @ control) / 2
    return cost, dense.gamma * control + np.linalg.solve(dense.price, slope)


@pytest.mark.parametrize("name", KINDS)
@pytest.mark.parametrize("gamma", [1e-2, 1e-7])
@pytest.mark.slow
def test_the_gradient_matches_a_dense_one_even_near_the_optimum(name, gamma):
    problem, dense, target = both("quadrilateral", KINDS[name], gamma)
    best = dense.solve(target)[1]
    for control in (np.ones(len(best)), 1.001 * best):
        cost, gradient = dense_gradient(dense, control, target)
        for kind, rtol in (("multiscale", None), ("fine", None), ("coarse", 0.01)):
            found = SOLVERS[kind](problem).cost_and_gradient(
                spread(dense, problem, control), target, rtol=rtol
            )
            assert found[0] == pytest.approx(cost, rel=0.01)
            assert relative(on_site(dense, found[1]), gradient, dense.price) < 0.01


@pytest.mark.parametrize("data", [*KINDS.values(), SEALED], ids=[*KINDS, "sealed"])
def test_taylor(data):
    problem, dense, target = both("given triangle", data)
    solver, start = (
        lodocp.MultiscaleSolver(problem),
        0.5 * dense.solve(wave if "sensors" not in data else target)[1],
    )
    direction, weights = np.random.RandomState(0).randn(len(start)), dense.price.sum(axis=0)
    if data is SEALED:
        start, direction = dense.solve(0.0)[1], direction - weights @ direction / weights.sum()

    def evaluate(control):
        call = {"rtol": 1e-8, "gamma": 2e-3, "desired_control": 1.0}
        return solver.cost_and_gradient(spread(dense, problem, control), target, **call)

    cost, gradient = evaluate(start)
    slope = on_site(dense, gradient) @ dense.price @ direction
    rests = [evaluate(start + h * direction)[0] - cost - h * slope for h in (0.4, 0.2, 0.1)]
    np.testing.assert_allclose(np.divide(rests[:-1], rests[1:]), 4, rtol=1e-3)


@pytest.mark.parametrize("name", ["plain", "wells and sensors"])
@pytest.mark.slow
def test_l_bfgs_reaches_the_optimum(name):
    problem, dense, target = both("quadrilateral", KINDS[name])
    solver, root = lodocp.MultiscaleSolver(problem), np.linalg.cholesky(dense.price)

    def evaluate(z):
        control = scipy.linalg.solve_triangular(root.T, z)
        cost, gradient = solver.cost_and_gradient(
            spread(dense, problem, control), target, rtol=1e-5
        )
        return cost, root.T @ on_site(dense, gradient)

    found = scipy.optimize.minimize(
        evaluate, np.zeros(len(root)), jac=True, method="L-BFGS-B", tol=1e-9
    )
    best = solver.solve(target, rtol=1e-6)
    expected = on_site(dense, best.control if best.rates is None else best.rates)
    assert relative(scipy.linalg.solve_triangular(root.T, found.x), expected, dense.price) < 1e-3
    assert found.fun == pytest.approx(best.cost, rel=1e-6)


ROUGH = 300 ** noise((1, 24, 24))[0]


@pytest.mark.parametrize(
    "cell", ["quadrilateral", pytest.param("triangle", marks=pytest.mark.slow)]
)
def test_reduced_matrices(cell):
    def reduced_on(comm):
        problem = lodocp.ControlProblem(
            lodocp.NestedMeshes(box(cell, [12, 12], comm=comm), 4), lodocp.Raster(ROUGH)
        )
        return problem, lodocp.MultiscaleSolver(problem, coupled=False).reduced()

    (problem, reduced), alone = reduced_on(COMM), reduced_on(MPI.COMM_SELF)[1]
    for ours, theirs in ((reduced.stiffness, alone.stiffness), (reduced.mass, alone.mass)):
        assert (ours != ours.T).nnz == 0 and np.linalg.eigvalsh(ours.toarray())[0] > 0
        assert abs(ours - theirs).max() < 1e-8 * abs(theirs).max()
    state = reduced.reconstruct(scipy.sparse.linalg.spsolve(reduced.stiffness, reduced.load(1.0)))
    dense = Dense(
        cell,
        [12, 12],
        4,
        lambda x: ROUGH[(24 * x[1]).astype(int), (24 * x[0]).astype(int)],
        1.0,
        sensors=[[0.5, 0.5]],
    )
    exact = dense.unsorted(lodocp.FineSolver(problem).solve_state(1.0))
    assert relative(dense.unsorted(state), exact, dense.stiffness) < 0.015
    pairs = [
        scipy.sparse.csc_array(x[~dense.fixed][:, ~dense.fixed])
        for x in (dense.stiffness, dense.mass)
    ]
    ours, theirs = (
        np.sort(scipy.sparse.linalg.eigsh(a, 10, m, 0)[0])
        for a, m in ((reduced.stiffness, reduced.mass), pairs)
    )
    np.testing.assert_allclose(ours, theirs, rtol=0.015)


def test_reduced_loads_carry_the_problem_s_data():
    problem = square_problem(8, source=3.0, robin=2.0, **OPEN)
    solver = lodocp.MultiscaleSolver(problem, coupled=False)
    reduced = solver.reduced()
    state = reduced.reconstruct(scipy.sparse.linalg.spsolve(reduced.stiffness, reduced.load(wave)))
    assert difference(state, lodocp.FineSolver(problem).solve_state(wave)) < 2e-3
    with pytest.raises(ValueError, match=f"each of the {solver.dimension} basis functions"):
        reduced.reconstruct(np.ones(3))
    with pytest.raises(ValueError, match="coupled=False"):
        paper = square_problem()
        lodocp.MultiscaleSolver(paper, space="paper", rtol=0.01).reduced()
    default = lodocp.MultiscaleSolver(problem).reduced()
    assert abs(default.stiffness - reduced.stiffness).max() < 1e-9 * abs(reduced.stiffness).max()


def with_inclusion(meshes, place, value=1e4, **data):
    values = np.kron(ROUGH, np.ones((3, 3)))
    if place is not None:
        values[place[0] : place[0] + 7, place[1] : place[1] + 5 : 2] = value
    return lodocp.ControlProblem(meshes, lodocp.Raster(values), 1e-7, **data)


@pytest.mark.parametrize(
    ("build", "value", "data"),
    [({}, 1e5, {"source": 1.0}), ({"coupled": False}, 0.0, {}), ({"degree": 1}, 1e-3, OPEN)],
    ids=["coupled", "decoupled", "degree 1"],
)
@pytest.mark.slow
def test_an_update_computes_no_corrector(build, value, data, shared_path, monkeypatch):
    meshes = lodocp.NestedMeshes(box("quadrilateral", [24, 24]), 3)
    lodocp.MultiscaleSolver(with_inclusion(meshes, (3, 60), value, **data), **build).save(
        shared_path / "a.h5"
    )
    old = lodocp.MultiscaleSolver.load(shared_path / "a.h5", COMM)
    before, problem = old.solve(wave), with_inclusion(old.problem.meshes, (4, 55), value, **data)
    tiles, correct = [], Kernel.correct
    monkeypatch.setattr(Kernel, "correct", lambda *a: (tiles.append(a), correct(*a)))
    new = old.updated(problem)
    assert not tiles
    fresh = lodocp.MultiscaleSolver(problem, **build)
    assert COMM.allreduce(len(tiles)) > 0
    assert new.dimension == fresh.dimension
    assert worst(new.solve(wave, rtol=math.inf), fresh.solve(wave, rtol=math.inf)) < 1e-6
    assert worst(new.solve(wave), lodocp.FineSolver(problem).solve(wave)) < 0.01
    assert worst(old.solve(wave), before) == 0


@pytest.mark.slow
def test_updates_in_a_row_keep_the_promise_and_let_go_of_the_past():
    meshes, random = (
        lodocp.NestedMeshes(box("quadrilateral", [24, 24]), 3),
        np.random.RandomState(0),
    )
    solver, past = lodocp.MultiscaleSolver(with_inclusion(meshes, None)), []
    for row in range(8):
        past.append(weakref.ref(solver.problem._data))
        problem = with_inclusion(meshes, (row, random.randint(8)), 10 ** random.uniform(-3, 7))
        with solver as old:
            solver = old.updated(problem)
    assert worst(solver.solve(wave), lodocp.FineSolver(problem).solve(wave)) < 0.01
    del old
    gc.collect()
    assert not any(reference() for reference in past)


def test_updates_that_are_refused_or_trivial():
    problem = square_problem()
    solver, meshes = lodocp.MultiscaleSolver(problem), problem.meshes
    for other, message in [
        (square_problem(), "other meshes"),
        (lodocp.ControlProblem(meshes, 1.0, **OPEN), "another Dirichlet part"),
        (lodocp.ControlProblem(meshes, 1.0, 0.5), "another gamma"),
    ]:
        with pytest.raises(ValueError, match=message):
            solver.updated(other)
    assert worst(solver.updated(problem).solve(wave), solver.solve(wave)) < 1e-10
    uniform, paper = (
        lodocp.ControlProblem(meshes, 1.0),
        lodocp.MultiscaleSolver(problem, space="paper"),
    )
    assert gathered(paper.updated(uniform).solve(1.0).state)[1] == pytest.approx(
        gathered(lodocp.MultiscaleSolver(uniform, space="paper").solve(1.0).state)[1]
    )
