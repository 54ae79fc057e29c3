"""Every answer is within its tolerance. benchmarks/accuracy.py runs the whole sweep."""

import warnings

import numpy as np
import pytest
import sweep
from cases import (
    box,
    difference,
    factors_for_sensors,
    gathered,
    noise,
    square_problem,
    unresolved_data,
)
from hypothesis import given, settings
from hypothesis import strategies as st
from plain import holed
from sweep import worst

import lodocp
from lodocp import ControlProblem, FineSolver, MultiscaleSolver, examples
from lodocp.problem.control import data_of
from lodocp.systems.system import Products
from lodocp.systems.tolerance import Tolerance


def assert_kept(case, tolerances=sweep.TOLERANCES, most_outer=25):
    most = 18 if case.problem.meshes.fine.topology.dim == 3 else 13
    for row in sweep.measure(case, tolerances):
        assert not row["factored"] or "sensors, state bounds" in case.name, (case.name, row)
        assert row["error"] <= sweep.allowed(row["rtol"]), (case.name, row)
        if row["outer steps"] is None:
            assert row["iterations"] <= most, (case.name, row)
        else:
            assert row["outer steps"] <= most_outer, (case.name, row)
            assert row["cycles"] <= 3 * most * max(row["outer steps"], 1), (case.name, row)
        if row["energy"] > 1e-6 and "bounds" not in case.call:
            assert 1 / 1.5 < row["estimate"] / row["energy"] < 1.5, (case.name, row)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("cell", "counts", "refinement", "name", "coupled"),
    [
        ("interval", [16], 8, "bodies 10000", True),
        ("triangle", [6, 6], 6, "channels 1e+08", True),
        ("triangle", [12, 12], 2, "heterogeneous", False),
        ("quadrilateral", [7, 7], 5, "inclusions 1e+08", True),
        ("quadrilateral", [7, 7], 5, "inclusions 1e+08", False),
        ("quadrilateral", [8, 8], 6, "channels 1e-06", True),
        ("quadrilateral", [8, 8], 6, "fractures", False),
        ("tetrahedron", [3, 3, 2], 3, "bodies 10000", True),
        ("hexahedron", [4, 3, 3], 4, "bodies 1e+08", True),
    ],
)
@unresolved_data
def test_from_a_weak_control_to_one_that_follows_the_target(
    cell, counts, refinement, name, coupled
):
    meshes = lodocp.NestedMeshes(box(cell, counts), refinement)
    field = sweep.fields(len(counts), min(counts) * refinement)[name]
    for gamma in (1.0, sweep.least_gamma(ControlProblem(meshes, field))):
        problem, targets = ControlProblem(meshes, field, gamma), sweep.targets([1.0] * len(counts))
        assert_kept(sweep.Case(name, problem, targets, {"coupled": coupled}))


@pytest.mark.slow
@settings(max_examples=10)
@given(
    seed=st.integers(0, 10**6),
    offset=st.sampled_from([300.0, -1e4]),
    unit=st.sampled_from([2.0**-40, 2.0**20]),
    length=st.sampled_from([2.0**-10, 2.0**9]),
)
@unresolved_data
def test_any_problem_in_any_units_and_with_any_offset(seed, offset, unit, length):
    plain, other = sweep.drawn(seed), sweep.drawn(seed, offset=offset, unit=unit, length=length)
    solutions = []
    for case in (plain, other):
        target = case.targets["smooth"]
        solutions.append(MultiscaleSolver(case.problem, **case.build).solve(target, **case.call))
        assert worst(solutions[-1], FineSolver(case.problem).solve(target, **case.call)) < 0.01
    (y, u), (other_y, other_u) = ([gathered(f)[1] for f in (s.state, s.control)] for s in solutions)
    # Rounding at a contrast of 1e8 may move the last step, so this asks for less than it gets.
    assert abs(other_y - offset - y).max() < 1e-3 * abs(y).max()
    assert abs(other_u * length**2 / unit - u).max() < 1e-3 * abs(u).max()


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_stretched_cells(cell):
    """Each line across such a cell is an eigenfunction."""
    meshes, size = lodocp.NestedMeshes(box(cell, [10, 10], [1000.0, 1.0]), 4), [1000.0, 1.0]
    problem = ControlProblem(meshes, lodocp.Raster(100 ** noise((1, 20, 20))[0]), 1e-5)
    assert MultiscaleSolver(problem).dimension > 300
    assert_kept(sweep.Case("stretched", problem, sweep.targets(size)))


def test_the_control_is_right_where_it_is_a_small_part_of_the_pair():
    """For A = 1 and a sine, the fine control is known but for the error of the mesh."""
    problem = ControlProblem(lodocp.NestedMeshes(box("triangle", [8, 8]), 8), 1.0, 1e-6)

    def sine(x):
        return np.sin(np.pi * x[0]) * np.sin(np.pi * x[1])

    points, control = gathered(MultiscaleSolver(problem).solve(sine).control)
    exact = 2 * np.pi**2 * sine(points.T) / (1 + 4e-6 * np.pi**4)
    assert np.linalg.norm(control - exact) < 0.01 * np.linalg.norm(exact)


@pytest.mark.parametrize("gamma", [1e-7, 1e-9, 1e-12])
@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_targets_that_the_state_can_follow(cell, gamma):
    """They meet the boundary values, so one cycle settles the state long before the control."""
    problem = ControlProblem(lodocp.NestedMeshes(box(cell, [10, 10]), 7), 1.0, gamma)
    targets = [lambda x, k=k: np.sin(k * np.pi * x[0]) * np.sin(k * np.pi * x[1]) for k in (1, 2)]
    exact = FineSolver(problem, "direct").solve_many(targets)
    assert max(map(worst, MultiscaleSolver(problem).solve_many(targets), exact)) < 0.01


@pytest.mark.parametrize(("seed", "gamma"), [(8, 1e-3), (36, 1e-6), (24, 1e-10), (30, 1e-10)])
def test_a_reachable_target_behind_barriers(seed, gamma):
    """The adjoint is a ten-millionth of the state, and the acceleration must not lose it."""
    field = lodocp.Raster(np.where(np.random.RandomState(seed).rand(12, 12) > 0.6, 1e-8, 1.0))
    direct = FineSolver(ControlProblem(holed("quadrilateral", 40), field, gamma))
    target = direct.solve_state(1.0)
    assert worst(FineSolver(direct.problem, rtol=0.01).solve(target), direct.solve(target)) < 0.01


@pytest.mark.falls_back("The active set does not settle")
def test_a_control_that_jumps_between_its_bounds_is_not_taken_for_rounding():
    """Here p / gamma is 1e15 times the bounds. The last iterate is no answer, and must say so."""
    field = lodocp.Raster(np.where(np.random.RandomState(3).rand(12, 12) > 0.6, 1e-8, 1.0))
    solver = FineSolver(ControlProblem(holed("quadrilateral", 24), field, 1e-6))
    with pytest.raises(lodocp.ConvergenceError, match="did not settle") as caught:
        solver.solve(solver.solve_state(1.0), bounds=(0, 1.1))
    last = caught.value.solution
    assert difference(last.state, solver.solve_state(last.control)) > 0.01


def test_the_paper_s_space_meets_its_tolerance_in_the_control_too():
    problem = ControlProblem(lodocp.NestedMeshes(box("triangle", [8, 8]), 6), 1.0, 1e-7)
    target = sweep.targets([1.0, 1.0])["smooth"]
    solver = MultiscaleSolver(problem, space="paper", rtol=1e-2)
    assert worst(solver.solve(target), FineSolver(problem).solve(target)) < 0.01


@pytest.mark.parametrize("coupled", [True, False])
def test_states_and_batches(coupled):
    data = {
        "dirichlet": lambda x: x[1] < 1e-9,
        "boundary_values": lambda x: 300 + x[0],
        "source": 3,
    }
    problem = square_problem(8, 8, examples.channels(1e5), 1e-7, **data)
    solver, fine = MultiscaleSolver(problem, coupled=coupled), FineSolver(problem)
    control = lodocp.Raster(40 * noise((1, 8, 8))[0] - 20)
    found, exact = (gathered(s.solve_state(control))[1] - 300 for s in (solver, fine))
    assert np.linalg.norm(found - exact) < 0.01 * np.linalg.norm(exact)
    targets = [300.0, 0.0, lambda x: 300 + np.sin(9 * x[0]), lodocp.Raster(300 + control.values)]
    for rtol in (None, 1e-5):
        batch = solver.solve_many(targets, rtol=rtol)
        for solution, reference in zip(batch, fine.solve_many(targets), strict=True):
            assert worst(solution, reference) < sweep.allowed(rtol or 0.01)


@pytest.mark.parametrize("coupled", [True, False])
@pytest.mark.parametrize("gamma", [1e-2, 1e-5, 1e-9])
@pytest.mark.slow
def test_the_costs_of_coarse_targets(gamma, coupled):
    problem = square_problem(8, 8, examples.channels(1e3), gamma)
    x = problem.coarse_function_space.tabulate_dof_coordinates().T
    waves = np.random.RandomState(0).uniform(0, 1, (100, 2)) * np.geomspace(1, 40, 100)[:, None]
    targets = np.sin(waves @ x[:2]) * np.sin(np.pi * x[0]) * np.sin(np.pi * x[1])
    exact, solver = (
        FineSolver(problem).solve_many(targets, "coarse").costs,
        MultiscaleSolver(problem, coupled=coupled),
    )
    for count in (10, 100):  # The second call pays for the quadratic form.
        costs = solver.solve_many(targets[:count], "coarse").costs
        np.testing.assert_allclose(costs, exact[:count], rtol=0.015)


@pytest.mark.parametrize("space", ["moments", "paper"])
def test_a_constant_state_is_met(space):
    solver = MultiscaleSolver(square_problem(boundary_values=300.0), space=space)
    for state in (solver.solve(300.0, rtol=1e-6).state, solver.solve_state(0.0, rtol=1e-6)):
        assert abs(gathered(state)[1] - 300).max() < 1e-5


def test_the_state_is_judged_by_its_variation():
    """On the unit square, x varies about its mean by the root of 1/12, whatever is added to it."""
    fine = data_of(square_problem())
    state = 300 + fine.hierarchy.points[:1].T
    assert Tolerance(fine, 0.01).sizes(Products(1j * state))[1, 0] == pytest.approx(12**-0.5)


def test_a_control_that_vanishes_counts_as_met():
    problem = square_problem(gamma=1e-3, boundary_values=lambda x: x[0] ** 2)
    uncontrolled = FineSolver(problem).solve_state(0.0)
    solution = MultiscaleSolver(problem).solve(uncontrolled, rtol=1e-3)
    assert difference(solution.state, uncontrolled) < 1e-9
    assert abs(gathered(solution.control)[1]).max() < 1e-6


def test_only_a_tolerance_that_the_call_names_raises():
    problem = square_problem()
    solver, fine = MultiscaleSolver(problem, rtol=1e-20), FineSolver(problem).solve(1.0)
    with pytest.warns(lodocp.AccuracyWarning, match="rtol=1e-20 was not reached") as caught:
        assert worst(solver.solve(1.0), fine) < 1e-11
    assert caught[0].filename == __file__
    for call in (
        solver.solve,
        solver.solve_state,
        lambda t, rtol: solver.solve_many([t], rtol=rtol),
    ):
        with pytest.raises(lodocp.ConvergenceError, match="rtol=1e-19 was not reached"):
            call(1.0, rtol=1e-19)


def test_a_poor_space_takes_more_steps_and_no_warning():
    problem = square_problem(16, 4, examples.inclusions(1e3), 1e-3)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        poor, good = (
            MultiscaleSolver(problem, **options).solve(1.0, rtol=1e-3)
            for options in ({"steps": 1}, {"degree": 1, "layers": 2})
        )
    assert worst(poor, FineSolver(problem).solve(1.0)) < 0.01
    assert poor.iterations > good.iterations


@pytest.mark.parametrize("seed", [4, 7, 18, 24, 31, 49])
@pytest.mark.slow
@factors_for_sensors
def test_walls_wells_and_sensors_at_high_contrast(seed):
    assert_kept(sweep.drawn_kind(seed))


@pytest.mark.slow
def test_bounds_that_nearly_fix_the_state():
    """Where A is tiny the active set zigzags, unless Newton's method takes chords."""
    case = sweep.drawn(80)
    assert_kept(case, [None])
