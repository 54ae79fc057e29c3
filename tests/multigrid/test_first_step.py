"""Solves that end with their first step from the initial guess."""

import numpy as np
import pytest
import sweep
from cases import box, data_file, noise, unresolved_data
from hypothesis import given
from hypothesis import strategies as st
from sweep import worst

import lodocp
from lodocp import ControlProblem, FineSolver, MultiscaleSolver, NestedMeshes, Raster
from lodocp.multigrid import run
from lodocp.multigrid.acceleration import RELAXATIONS, Acceleration, FirstStep, best_first_step

SIZE = [1.2, 2.2]


@pytest.fixture(scope="module")
def layer():
    """A rough field with a flat pixel in each fine cell, where the cycle gains least."""
    field = Raster(1e4 ** noise((1, 110, 30))[0])
    return ControlProblem(NestedMeshes(box("quadrilateral", [6, 22], SIZE), 5), field, 1.0)


@pytest.mark.parametrize("name", ["smooth", "discontinuous"])
@unresolved_data
def test_no_tolerance_is_missed_at_the_edge_between_one_step_and_more(layer, name):
    target, solver = sweep.targets(SIZE)[name], MultiscaleSolver(layer)
    exact, steps = FineSolver(layer, "direct").solve(target), set()
    for rtol in np.geomspace(1e-3, 5e-2, 100):
        solution = solver.solve(target, rtol=rtol)
        assert worst(solution, exact) <= rtol
        steps.add(solution.iterations)
    assert min(steps) == 1 < max(steps)


def test_over_relaxation_lowers_the_error_of_one_step_and_changes_no_longer_solve(
    layer, monkeypatch
):
    target = sweep.targets(SIZE)["smooth"]
    exact, relaxed = FineSolver(layer, "direct").solve(target), MultiscaleSolver(layer)
    monkeypatch.setattr(run, "best_first_step", lambda _: FirstStep(1.0, 0.1))
    plain = MultiscaleSolver(layer)

    def ratio(rtol):
        ours, theirs = (worst(s.solve(target, rtol=rtol), exact) for s in (relaxed, plain))
        return ours / theirs

    assert ratio(0.05) < 0.9
    assert ratio(1e-4) == pytest.approx(1, abs=1e-3)


def test_over_relaxation_is_charged_with_its_excess():
    """The trial's targets ask for 1.2, but one whose error the cycle removes would keep 0.2."""
    chosen = best_first_step(abs(1.2 - RELAXATIONS)[:, None])
    assert chosen.relaxation == pytest.approx(1.1)
    assert chosen.error_factor > 0.1


@given(seed=st.integers(0, 10**6), relaxation=st.floats(1, 1.2))
def test_the_miss_of_a_first_step_is_that_of_the_vectors(seed, relaxation):
    random, acceleration = np.random.default_rng(seed), Acceleration(1)
    matrix, load = np.eye(9) + 0.05 * random.normal(size=(9, 9)), random.normal(size=9)
    w, steps = np.zeros(9), []
    for _ in range(3):
        steps.append(load - matrix @ w)
        products = np.tile(np.array(steps) @ steps[-1], (3, 1, 1))
        w = w + acceleration.move(products, np.ones((3, 1))).weights[0] @ steps
    expected = np.linalg.norm(relaxation * steps[0] - w)
    np.testing.assert_allclose(acceleration.misses_of_first_step(relaxation), expected, rtol=1e-9)


def test_a_target_that_the_state_can_follow_does_not_stop_too_early():
    """On this layer the adjoint is so small that the trial and a solve judge their steps apart."""
    layer = lodocp.Raster(np.load(data_file("spe10/model2.npz"))["kx"][80])
    meshes = lodocp.NestedMeshes(box("quadrilateral", [12, 44], [1.2, 2.2]), 5)
    problem = lodocp.ControlProblem(meshes, layer, 7.5e-8)

    def arch(x):
        return np.sin(np.pi * x[0] / 1.2) * np.sin(np.pi * x[1] / 2.2)

    exact = lodocp.FineSolver(problem).solve(arch)
    assert lodocp.MultiscaleSolver(problem).solve(arch).relative_error(exact).control < 0.008
