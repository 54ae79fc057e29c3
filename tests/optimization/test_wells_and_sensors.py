"""Wells and sensors where rounding threatens, against optima in 90 digits.

benchmarks/points.py runs the whole sweep.
"""

import logging
from dataclasses import replace

import numpy as np
import pytest
from cases import COMM, gathered, logged, square_problem
from exact import Exact, PointCase, drawn_points, measure_points
from hypothesis import given
from hypothesis import strategies as st

import lodocp
from lodocp.linalg.orthogonal import graded_svd, tall_qr
from lodocp.problem.control import data_of

SPOTS = np.array([[0.33, 0.3], [0.68, 0.62], [0.41, 0.7], [0.6, 0.37]])


def slope(x):
    return x[0] - 0.5


def sealed_sand(control, observed, target, gamma):
    """Sand in a rock that is 1e8 times tighter, where all responses are nearly one constant."""
    values = np.pad(np.full((8, 8), 1e8), 2, constant_values=1.0)
    return PointCase("sand", values, 1.0, gamma, "fixed", control, observed, target)


def assert_exact(case, solvers=("multiscale", "direct"), limit=0.01):
    for name, error, warnings in measure_points(case, solvers):
        assert error < limit and not warnings, (case.name, name)


def test_wells_steer_sealed_sand_by_their_differences():
    assert_exact(sealed_sand(SPOTS, "region", slope, 1e-21))


def test_sensors_in_sealed_sand_keep_their_state():
    assert_exact(sealed_sand("region", SPOTS, np.array([0, 1, 0.4, -1]), 1e-22))


def test_bounded_wells_in_sealed_sand():
    case = sealed_sand(SPOTS, "region", slope, 1e-21)
    free = case.solve(lodocp.FineSolver(case.problem())).rates
    assert_exact(replace(case, bounds=(0.6 * free.min(), 1e20)))


@pytest.mark.parametrize("kind", ["wells", "sensors"])
def test_points_that_coincide_or_crowd_a_cell(kind):
    """Such points have combinations with no effect at all, which rounding must not give one."""
    random = np.random.RandomState(0)
    points = np.vstack([SPOTS, SPOTS[:2], random.uniform(0.51, 0.57, (7, 2))])
    sites = (points, "domain", slope) if kind == "wells" else ("domain", points, random.rand(13))
    assert_exact(
        PointCase(kind, 10 ** random.rand(12, 12), 1.0, 1e-20, "fixed", *sites), limit=1e-6
    )


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 2, 7, 10, 17, 19, 27])
def test_drawn_cases(seed):
    assert_exact(drawn_points(seed, cells=[12, 16]), ["multigrid", "direct"])


@pytest.mark.falls_back("cannot be trusted with these sensors")
@pytest.mark.falls_back("answering each sensor")
def test_many_sensors_leave_a_factorization_that_rounding_spoils():
    random = np.random.RandomState(0)
    sites = ("domain", random.uniform(0.05, 0.95, (210, 2)), random.rand(210))
    with logged("answering each sensor") as log:
        assert_exact(PointCase("many", 10 ** random.rand(20, 20), 1.0, 1e-22, "right", *sites))
    assert len(log) == 2


def test_an_answer_that_rounding_decides_is_reported():
    """The wall's control hardly reaches sensors that are all far from it."""
    random = np.random.RandomState(1)
    sites = ("wall", random.uniform([0.9, 0.05], 0.95, (30, 2)), random.rand(30))
    case = PointCase("far", 10 ** random.rand(16, 16), 1.0, 1e-40, "right", *sites)
    solver = lodocp.FineSolver(case.problem(), rtol=0.01)
    with pytest.warns(lodocp.AccuracyWarning, match="sensors have almost no effect.*Raise gamma"):
        solution = case.solve(solver)
    assert solution.error_estimate > 0.01 and Exact(case).errors(solution).max() > 0.01
    with pytest.raises(lodocp.ConvergenceError, match="rounding changes the answer"):
        case.solve(solver, rtol=0.01)


def test_an_ordinary_answer_needs_no_sharper_responses(caplog):
    problem = square_problem(gamma=1e-4, wells=SPOTS, sensors=1 - SPOTS, source=1.0)
    caplog.set_level(logging.DEBUG, "lodocp")
    solution = lodocp.FineSolver(problem, rtol=0.01).solve([1.0, 0.0, 2.0, 1.0])
    assert "refining" not in caplog.text and 0 < solution.error_estimate < 1e-3


def test_the_product_by_differences_keeps_the_digits_of_a_small_flux():
    fine = data_of(square_problem(3, 3, 1e8, reaction=lambda x: 1.0 * (x[0] > 2), dirichlet=False))
    x = fine.hierarchy.points[:1].T
    loads = (
        fine.stiffness.by_differences(2.0**20 + 2.0**-10 * np.round(9 * x)),
        fine.stiffness @ x,
    )
    ours, plain = (
        gathered(fine.hierarchy.function("", fine.halo.assemble(f)[:, 0]))[1] for f in loads
    )
    np.testing.assert_allclose(ours, 9 * 2.0**-10 * plain, atol=1e-8)


@given(seed=st.integers(0, 2**31), rows=st.integers(0, 9), columns=st.integers(1, 7))
def test_orthogonal_factors_keep_small_columns(seed, rows, columns):
    random = np.random.RandomState(seed)
    scales = 10 ** random.uniform(-12, 12, columns)
    parts = [random.normal(size=(rows + rank, columns)) * scales for rank in range(COMM.size)]
    whole = np.vstack(parts)
    q, r = tall_qr(COMM, parts[COMM.rank].copy())
    q = np.vstack(COMM.allgather(q))
    u, values, v = graded_svd(r)
    np.testing.assert_allclose((q @ u).T @ (q @ u), np.eye(len(values)), atol=1e-13)
    product = q @ u * values @ v[:, : len(values)].T
    np.testing.assert_allclose(product / scales, whole / scales, atol=1e-9)
