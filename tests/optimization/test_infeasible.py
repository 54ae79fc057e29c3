"""Limits near what the control can reach, and the check that a state is its control's."""

import pickle
import re

import numpy as np
import pytest
import scipy.optimize
from cases import box, gathered, rough, square_problem
from dense import Dense
from hypothesis import given
from hypothesis import strategies as st
from limit_cases import CONTROLS, SOLVERS, Dewatering, in_pit

import lodocp
from lodocp import ControlProblem, FineSolver, InfeasibleError, NestedMeshes
from lodocp.linalg import direct
from lodocp.optimization import interior_point, newton

# Near the limit the control is at a bound almost everywhere, which the cycle often cannot follow.
pytestmark = pytest.mark.falls_back("factoring the fine system")


def control_of(solution):
    return solution.control if solution.rates is None else solution.rates


@pytest.mark.parametrize("control", CONTROLS)
@pytest.mark.parametrize("kind", ["direct", pytest.param("multiscale", marks=pytest.mark.slow)])
def test_limits_on_either_side_of_what_the_control_can_reach(control, kind):
    case = Dewatering(control, 24, head=120.0)
    solver, forward = SOLVERS[kind](case.problem), SOLVERS["direct"](case.problem)

    def drawdown_in_the_pit(solution):
        points, state = gathered(forward.solve_state(control_of(solution)))
        assert abs(gathered(solution.state)[1] - state).max() < 0.01 * case.reach
        return case.head - state[in_pit(points.T)].max()

    feasible = case.solve(solver, 0.95)
    assert drawdown_in_the_pit(feasible) == pytest.approx(0.95 * case.reach, rel=0.01)
    for share in (1.05, 4.0):
        with pytest.raises(InfeasibleError, match="within state_bounds") as caught:
            case.solve(solver, share)
        nearest = caught.value.solution
        assert drawdown_in_the_pit(nearest) == pytest.approx(case.reach, rel=1e-3)
        # With wells, one further program finds the least relaxation.
        assert nearest.iterations <= feasible.iterations + (control == "wells")
        lacking = float(re.search(r"(?:found by|met is) ([\d.e+-]*\d)", str(caught.value))[1])
        assert lacking == pytest.approx((share - 1) * case.reach, rel=0.01)


def hot(x):
    return np.hypot(x[0] - 0.7, x[1] - 0.6) < 0.16


def cold(x):
    return np.hypot(x[0] - 0.2, x[1] - 0.3) < 0.11


def least_relaxation(dense, bounds, floor):
    """The least t for which y >= floor - t where it is hot, and y <= t where it is cold."""
    count = len(dense.fixed)
    start, basis = dense.parametrised()
    rows = [
        -basis[:count][hot(dense.x)],
        basis[:count][cold(dense.x)],
        -basis[count:],
        basis[count:],
    ]
    limits = [start[:count][hot(dense.x)] - floor, -start[:count][cold(dense.x)]]
    limits += [start[count:] - bounds[0], bounds[1] - start[count:]]
    is_soft = np.arange(sum(map(len, rows))) < len(rows[0]) + len(rows[1])
    matrix = np.column_stack([np.vstack(rows), -1.0 * is_soft])
    last = np.eye(matrix.shape[1])[-1]
    return scipy.optimize.linprog(last, matrix, np.concatenate(limits), bounds=(None, None)).fun


WALLS = {"open": {"dirichlet": lambda x: x[1] < 1e-9}, "sealed": {"dirichlet": False}}


def conflict(walls, floor, **data):
    """Return the dense problem, and the error of one that is to be hot here and cold there."""
    data |= WALLS[walls]
    problem = ControlProblem(NestedMeshes(box("triangle", [4, 4]), 3), rough, 1e-3, **data)
    limits = (lambda x: np.where(hot(x), floor, -np.inf), lambda x: np.where(cold(x), 0, np.inf))
    with pytest.raises(InfeasibleError) as caught:
        FineSolver(problem, rtol=0.01).solve(0.0, bounds=(-1, 2), state_bounds=limits)
    dense, nearest = Dense("triangle", [4, 4], 3, rough, 1e-3, **data), caught.value.solution
    state = dense.unsorted(nearest.state)
    control = (
        nearest.rates if "wells" in data else dense.unsorted(nearest.control)[dense.controlled]
    )
    residual = (dense.stiffness @ state - dense.acts @ control)[~dense.fixed]
    assert abs(residual).max() < 1e-5 * abs(dense.acts @ control).max()
    assert control.min() >= -1 and control.max() <= 2
    return dense, caught.value


@pytest.mark.parametrize("walls", WALLS)
@given(seed=st.integers(0, 10**6), floor=st.floats(8, 50))
def test_wells_name_the_least_relaxation_of_a_linear_program(walls, seed, floor):
    dense, error = conflict(
        walls, floor, wells=np.random.default_rng(seed).uniform(0.1, 0.9, (4, 2))
    )
    named = float(re.search(r"can be met is (\S+)\.", str(error))[1])
    assert named == pytest.approx(least_relaxation(dense, (-1, 2), floor), rel=2e-3)


@pytest.mark.parametrize("walls", WALLS)
def test_the_proof_and_the_nearest_answer_enclose_the_least_relaxation(walls):
    dense, error = conflict(walls, 2.0, control_region=lambda x: x[0] > 0.5)
    proved, found = map(float, re.search(r"by (\S+) or more.* by (\S+)\. ", str(error)).groups())
    assert 0 < proved <= 1.01 * least_relaxation(dense, (-1, 2), 2.0) <= 1.02 * found < 2.2


def test_a_heater_without_a_limit_cannot_cool():
    problem = square_problem(4, 4, gamma=1e-3, source=20.0, control_region=lambda x: x[0] < 0.5)
    hottest = gathered(FineSolver(problem).solve_state(0.0))[1].max()
    with pytest.raises(InfeasibleError) as caught:
        FineSolver(problem).solve(1.0, bounds=(0, None), state_bounds=(None, 0.9 * hottest))
    assert gathered(caught.value.solution.state)[1].max() == pytest.approx(hottest)


def test_the_error_is_of_both_kinds_wherever_it_is_found():
    with pytest.raises(InfeasibleError, match="boundary values violate") as caught:
        FineSolver(square_problem(2, 2)).solve(1.0, state_bounds=(0.5, None))
    assert isinstance(caught.value, ValueError) and isinstance(
        caught.value, lodocp.ConvergenceError
    )
    assert type(pickle.loads(pickle.dumps(caught.value))) is InfeasibleError
    case = Dewatering("region", 16)
    limits = {"bounds": case.bounds, "state_bounds": (None, case.ceiling(2.0))}
    with pytest.raises(InfeasibleError):
        lodocp.solve(case.problem, -1.0, misfit=0.5, **limits)
    with pytest.raises(InfeasibleError):
        FineSolver(case.problem).solve_many([0.0, 1.0], **limits)


@pytest.mark.parametrize("gamma", [1e-5, 1e-7])
def test_a_cap_that_no_control_at_all_obeys_is_met_by_every_solver(gamma):
    data = {"observation": lambda x: x[1] > 0.5, "control_region": lambda x: x[1] < 0.58}
    data["dirichlet"] = lambda x: x[1] < 1e-9
    problem = square_problem(4, 3, gamma=gamma, **data)
    dense = Dense("quadrilateral", [4, 4], 3, rough, gamma, **data)
    expected = dense.solve(lambda x: x[1] ** 3, state_bounds=(None, 0.25))
    for make in SOLVERS.values():
        solution = make(problem).solve(lambda x: x[1] ** 3, state_bounds=(None, 0.25))
        assert dense.error(solution, *expected) < 0.01


@pytest.mark.parametrize("call", [{"bounds": (0, 20)}, {"state_bounds": (None, 0.3)}], ids=str)
def test_a_method_that_stops_too_early_is_caught(call, monkeypatch):
    monkeypatch.setattr(newton.Newton, "_is_rounding", lambda *_: True)
    monkeypatch.setattr(interior_point.Tolerance, "changes", lambda *_: np.zeros((3, 1)))
    monkeypatch.setattr(interior_point, "_GENEROUS", 1e-9)
    solver = FineSolver(square_problem(4, 4, gamma=1e-5))
    solution = solver.solve(1.0, **call)
    state, own = (gathered(y)[1] for y in (solution.state, solver.solve_state(solution.control)))
    assert np.linalg.norm(state - own) < 0.015 * np.linalg.norm(own)


@pytest.mark.parametrize(("damage", "is_mended"), [(1e-4, True), (0.9, False)])
def test_a_poor_factorization_is_refined_or_reported(damage, is_mended, monkeypatch):
    problem = square_problem(3, 3, gamma=1e-3)
    exact = FineSolver(problem).solve(1.0)
    solve = direct.SuperLU.solve
    monkeypatch.setattr(direct.SuperLU, "solve", lambda *given: (1 - damage) * solve(*given))
    if is_mended:
        assert max(FineSolver(problem).solve(1.0).relative_error(exact)) < 1e-7
    else:
        with pytest.warns(lodocp.AccuracyWarning, match="leaves a relative residual"):
            FineSolver(problem).solve(1.0)


@pytest.mark.parametrize(("cell", "counts"), [("interval", [2]), ("triangle", [2, 2])])
@pytest.mark.parametrize("refinement", [2, 8])
def test_a_poor_space_s_galerkin_answer_passes_the_last_check(cell, counts, refinement):
    """The check must not take the error of the space for a wrong state."""
    meshes = lodocp.NestedMeshes(box(cell, counts), refinement)
    problem = lodocp.ControlProblem(meshes, 1.0, 1e-4, source=lambda x: 9 * x[0])
    solver = lodocp.MultiscaleSolver(problem, rtol=np.inf)
    assert gathered(solver.solve(1.0, bounds=(None, 2.0)).control)[1].max() == 2
    capped = solver.solve(1.0, state_bounds=(None, 0.5))
    assert gathered(capped.state)[1].max() == pytest.approx(0.5, rel=1e-3)
