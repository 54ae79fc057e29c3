"""`solve`, `best_solver`, the misfit and the search for gamma."""

import gc
import logging
import math
import tracemalloc
import warnings

from mpi4py import MPI

import meshio
import numpy as np
import pytest
from cases import COMM, box, difference, noise, square_problem
from dolfinx import fem
from hypothesis import given
from hypothesis import strategies as st
from plain import Plain, heat_loss, holed, squares

import lodocp
from lodocp import ControlProblem, ConvergenceError, FineSolver, MultiscaleSolver
from lodocp.optimization import steady_gammas
from lodocp.solvers import forecast
from lodocp.solvers.forecast import Job, Size, forecasts


def wave(x):
    return np.sin(np.pi * x[0]) * np.sin(np.pi * x[1]) * (1 + x[0])


WELLS = {"in": (0.3, 0.3), "out": (0.7, 0.6), "spare": (0.4, 0.8)}
SENSORS = {"a": (0.25, 0.5), "b": (0.6, 0.35), "c": (0.8, 0.8)}
KINDS = {
    "plain": ({}, {}),
    "bounds": ({}, {"bounds": (0, 5e4)}),
    "regions": (
        {
            "observation": lambda x: abs(x[:2] - 0.5).max(axis=0) < 0.2,
            "control_region": lambda x: x[0] < 0.8,
        },
        {},
    ),
    "wall": (
        {
            "dirichlet": lambda x: x[0] < 1e-9,
            "control_boundary": lambda x: x[0] > 1 - 1e-9,
            "observation": lambda x: x[0] > 0.97,
        },
        {},
    ),
    "sensors": ({"sensors": SENSORS}, {}),
    "wells": ({"wells": WELLS, "sensors": SENSORS}, {}),
    "boundary values": ({"boundary_values": wave, "source": 20.0}, {}),
    "sealed": ({"dirichlet": False}, {}),
    "desired": ({}, {"desired_control": -3.0}),
}


def problem_of(kind, gamma=None):
    field = lodocp.Raster(30 ** noise((1, 8, 8))[0])
    return ControlProblem(box("quadrilateral", [40, 40]), field, gamma, **KINDS[kind][0])


def test_misfit_and_effort_against_a_plain_solve():
    domain, plain = holed("triangle", 14), Plain(holed("triangle", 14, MPI.COMM_SELF), heat_loss)
    form, conditions = heat_loss(fem.functionspace(domain, ("Lagrange", 1)))
    solution = lodocp.solve(
        ControlProblem(domain, form, dirichlet=conditions), wave, gamma=1e-4, rtol=1e-8
    )
    (state, control), idle = plain.solve(wave, 1e-4), plain.solve(wave, 1e14)[0]
    fields = np.array([state - wave(plain.x), idle - wave(plain.x), control])
    after, before, effort = np.sqrt(squares(fields, plain.mass))
    assert (solution.misfit, solution.effort) == pytest.approx((after / before, effort), rel=1e-5)


def test_the_misfit_of_an_eigenfunction():
    """It is gamma k^2 / (1 + gamma k^2) for the eigenvalue k, in a sealed box at any level too."""
    meshes, gamma = box("triangle", [48, 48]), 1e-2
    sealed = lodocp.solve(
        ControlProblem(meshes, 1.0, gamma, dirichlet=False), lambda x: 7 + np.cos(np.pi * x[0])
    )
    assert sealed.misfit == pytest.approx(1 / (1 + 1 / (gamma * np.pi**4)), rel=0.01)
    assert lodocp.solve(ControlProblem(meshes, 1.0, boundary_values=3.0), 3.0).misfit == 1


@pytest.mark.parametrize("kind", KINDS)
def test_gamma_is_found_in_a_few_solves(kind, monkeypatch):
    problem, call, solves = problem_of(kind), KINDS[kind][1], []
    find = steady_gammas.find_optima
    monkeypatch.setattr(steady_gammas, "find_optima", lambda *a: solves.append(1) or find(*a))
    solver, exact = MultiscaleSolver(problem), FineSolver(problem, "direct")
    for goal in (0.9, 0.6) if kind == "wall" else (0.9, 0.4, 0.05):
        solves.clear()
        found = solver.solve(wave, misfit=goal, **call)
        again = exact.solve(wave, gamma=found.gamma, **call)
        assert [found.misfit, again.misfit] == pytest.approx([goal, goal], rel=0.02)
        assert difference(found.control, again.control) < 0.015
        assert len(solves) <= 8


@given(st.floats(-15, 15), st.floats(-4, 4), st.floats(0.05, 0.9))
def test_gamma_is_found_in_any_units(coefficient, length, goal):
    size = 10**length
    problem = ControlProblem(box("quadrilateral", [12, 12], [size, size]), 10**coefficient)
    solution = lodocp.solve(problem, lambda x: wave(x / size), misfit=goal)
    assert solution.misfit == pytest.approx(goal, rel=0.02)


def test_the_search_crosses_a_plateau():
    """Half of the target lies in a body that takes 1e16 times the price to move."""
    problem = ControlProblem(box("quadrilateral", [16, 16]), lambda x: np.where(x[0] < 0.5, 1, 1e8))
    assert lodocp.solve(problem, wave, misfit=0.2).misfit == pytest.approx(0.2, rel=0.02)


@pytest.mark.parametrize(
    ("data", "call", "limit"),
    [
        ({"wells": WELLS}, {}, 1e-14),
        ({}, {"bounds": (0, 5.0)}, 1e-9),
        ({}, {"bounds": (None, 5.0)}, 1e-9),
        ({}, {"desired_control": 29.0}, 1e9),
    ],
)
def test_a_misfit_out_of_reach_names_the_nearest(data, call, limit):
    problem = ControlProblem(box("quadrilateral", [20, 20]), 1.0, **data)
    nearest = FineSolver(problem).solve(wave, gamma=limit, **call).misfit
    with pytest.raises(ConvergenceError, match=r"out of reach. The nearest is 0\.\d") as caught:
        lodocp.solve(problem, wave, misfit=0.05 if limit < 1 else 0.9, **call)
    assert caught.value.solution.misfit == pytest.approx(nearest, rel=0.01)
    assert f"{caught.value.solution.misfit:.3g}" in str(caught.value)


def test_each_solve_of_the_search_starts_from_the_last():
    solver = FineSolver(problem_of("plain"), rtol=1e-8)
    found = solver.solve(wave, misfit=0.3)
    assert found.iterations < solver.solve(wave, gamma=found.gamma).iterations


def test_the_default_gamma_draws_a_warning_if_the_control_is_idle(shared_path):
    MultiscaleSolver(problem_of("plain")).save(shared_path / "space.h5")
    solver = MultiscaleSolver.load(shared_path / "space.h5", COMM)
    for solve in (solver.solve, lambda target: solver.solve_many([target])):
        with pytest.warns(UserWarning, match="control does nothing.*misfit="):
            solve(1.0)
    with warnings.catch_warnings(action="error"):
        assert solver.solve(1.0, gamma=1).misfit > 0.99
        assert lodocp.solve(problem_of("plain", 1.0), 1.0).misfit > 0.99
        assert lodocp.solve(ControlProblem(solver.problem.meshes, 0.01), 1.0).misfit < 0.9


@pytest.mark.parametrize(
    ("call", "kind", "words"),
    [
        (lambda p: lodocp.solve(p, 1.0, misfit=1.0), ValueError, "misfit must be .* below 1"),
        (lambda p: lodocp.solve(p, 1.0, misfit=0.5, gamma=1), ValueError, "only one"),
        (lambda p: lodocp.solve(p, 1.0, misfits=0.5), TypeError, "no keyword 'misfits'"),
        (lambda p: lodocp.solve(p, 0.0, misfit=0.5), ConvergenceError, "any nearer"),
        (lambda p: lodocp.solve(1.0, p), TypeError, "must be a ControlProblem"),
        (lambda p: lodocp.best_solver(p, 0), ValueError, "targets must be"),
        (lambda p: lodocp.best_solver(p, rtol=math.inf), ValueError, "rtol must be"),
    ],
)
def test_bad_calls(call, kind, words):
    with pytest.raises(kind, match=words):
        call(square_problem(3, 3))


def test_the_choice_follows_the_job_and_says_why(caplog, monkeypatch):
    problem = square_problem(12, 12, gamma=1e-4)
    with caplog.at_level(logging.INFO, "lodocp"):
        few, many = lodocp.best_solver(problem), lodocp.best_solver(problem, 5000)
    assert (few.method, few.rtol, type(many)) == ("multigrid", 0.01, MultiscaleSolver)
    assert COMM.rank > 0 or "For 5000 target(s), choosing multiscale (about" in caplog.text
    assert lodocp.best_solver(problem, 5000, 1e-12).method == "direct"
    monkeypatch.setattr(forecast, "memory_at_hand", lambda _: 1500 * 145**2)
    assert lodocp.best_solver(problem, 5000).method == "multigrid"


@given(st.integers(1, 3), st.integers(2, 9), st.integers(1, 10**5), st.floats(6, 12))
def test_a_choice_fits_if_any_does(dimension, digits, targets, memory):
    found = forecasts(Size(dimension, 10**digits, False, 10**memory), Job(targets))
    least = min(each.bytes for each in found)
    assert found[0].bytes < 10**memory or found[0].bytes == least


def test_four_lines_from_a_deck_to_a_file(shared_path):
    deck = "DIMENS\n6 5 3 /\nDX\n90*10 /\nDY\n90*10 /\nDZ\n30*2 60*5 /\nPERMX\n40*5 50*300 /\n"
    if COMM.rank == 0:
        (shared_path / "reservoir.grdecl").write_text(deck + "ACTNUM\n3*0 87*1 /\n")
    COMM.barrier()
    field = lodocp.read_field(shared_path / "reservoir.grdecl")
    problem = ControlProblem(lodocp.mesh_of(field), field)
    lodocp.solve(problem, target=1.0, misfit=0.8).write(shared_path / "result.xdmf")
    result = meshio.read(shared_path / "result.xdmf")
    assert len(result.cells[0]) == 87 and 0.2 < result.point_data["state"].max() < 2


def test_wells_and_sensors_keep_their_names(shared_path):
    MultiscaleSolver(problem_of("wells", 1e-9)).save(shared_path / "space.h5")
    solver = MultiscaleSolver.load(shared_path / "space.h5", COMM)
    limits = {"spare": 0.0, "out": 1e9, "in": 1e9}
    solution = solver.solve({"c": 3.0, "a": 1.0, "b": 2.0}, bounds=(None, limits))
    in_order = solver.solve([1.0, 2.0, 3.0], bounds=(None, [1e9, 1e9, 0.0]))
    assert solution.wells == dict(zip(WELLS, in_order.rates, strict=True))
    assert solution.sensors == dict(zip(SENSORS, in_order.readings, strict=True))
    solution.write(shared_path / "u.npz"), solution.write(shared_path / "u.xdmf")
    with np.load(shared_path / "u.npz") as saved:
        assert dict(zip(saved["wells"], saved["rates"], strict=True)) == solution.wells
    assert f'"rate out": {solution.wells["out"]}' in (shared_path / "u.xdmf").read_text()
    if figure := lodocp.plotting.plot_solution(solution):
        names = [[text.get_text() for text in axes.texts] for axes in figure.axes[:2]]
        assert names == [list(SENSORS), list(WELLS)]
        assert [bar.get_width() for bar in figure.axes[2].patches] == list(solution.rates)
    with pytest.raises(ValueError, match="do not both have 'c'"):
        solver.solve({"a": 1.0, "b": 2.0})
    with pytest.raises(ValueError, match=r"wells\['far'\], .* is outside"):
        ControlProblem(solver.problem.meshes, 1.0, wells={"far": (2, 2)})


@pytest.mark.serial
@pytest.mark.parametrize("options", [{}, {"rtol": math.inf}, {"space": "paper"}], ids=str)
def test_a_solver_s_repr_has_its_true_memory(options):
    problem = square_problem(12, 8)
    MultiscaleSolver(problem, **options).solve(1.0)  # What is cached for good is not the solver's.
    tracemalloc.start()
    solver = MultiscaleSolver(problem, **options)
    solver.solve(1.0, rtol=math.inf), solver.solve(1.0, rtol=0.01)
    gc.collect()
    traced = tracemalloc.get_traced_memory()[0] / 1e6
    tracemalloc.stop()
    assert float(repr(solver).split()[-2]) == pytest.approx(traced, rel=0.2)


def test_every_public_object_has_a_repr_of_its_own():
    problem = problem_of("wells", 1e-3)
    solver = MultiscaleSolver(problem)
    assert "3 wells, 3 sensors, gamma=0.001" in repr(problem)
    assert repr(solver.reduced()).startswith(f"Reduced({solver.dimension} basis functions")
    assert " MB" in repr(FineSolver(problem))


REAL_UNITS = {
    "a copper chip in air": (
        [4e-3, 3e-3],
        390.0,
        {"dirichlet": False, "robin": 8.0, "flux": 8.0 * 293},
        340.0,
    ),
    "a long thin aquifer": (
        [5e4, 2.0],
        3e-5,
        {"dirichlet": lambda x: x[0] < 1e-6, "boundary_values": 60.0},
        55.0,
    ),
    "a sealed thin aquifer": ([2e4, 5.0], 3e-5, {"dirichlet": False}, lambda x: x[0] / 1e3),
}


@pytest.mark.parametrize("name", REAL_UNITS)
@pytest.mark.parametrize("goal", [0.5, 0.95])
def test_a_misfit_is_met_where_the_cells_do_not_show_the_strongest_gain(name, goal):
    size, conductivity, walls, target = REAL_UNITS[name]
    problem = lodocp.ControlProblem(box("quadrilateral", [30, 10], size), conductivity, **walls)
    found = lodocp.solve(problem, target, misfit=goal)
    exact = lodocp.FineSolver(problem, "direct").solve(target, gamma=found.gamma)
    assert (found.misfit, exact.misfit) == pytest.approx((goal, goal), rel=0.02)


def test_solves_that_miss_their_tolerance_do_not_end_the_search():
    solver = lodocp.FineSolver(square_problem(4, 4), rtol=1e-20)
    with pytest.warns(lodocp.AccuracyWarning, match="was not reached"):
        assert solver.solve(1.0, misfit=0.4).misfit == pytest.approx(0.4, rel=0.02)
