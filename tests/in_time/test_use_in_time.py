"""Stating a problem in time, and using its solvers and its solutions."""

import csv
import pickle
from xml.etree import ElementTree

import h5py
import numpy as np
import pytest
from actuator_cases import Site
from cases import COMM, difference, rough, square_problem
from dolfinx import fem
from PIL import Image

import lodocp
from lodocp import FineSolver, MultiscaleSolver, TransientProblem, memory

TIMES = np.array([1.0, 1.02, 1.05, 1.1])
WELLS = {"a": (0.3, 0.4), "=b, $x$": (0.7, 0.6)}


def moving(x, t):
    return np.sin(3 * x[0] + 20 * t) * x[1]


@pytest.fixture(scope="module")
def plain():
    return TransientProblem(square_problem(4, 4, gamma=1e-5), TIMES)


@pytest.fixture(scope="module")
def pumped():
    return TransientProblem(
        square_problem(4, 4, gamma=1e-4, wells=WELLS, sensors={"s": (0.5, 0.5)}), TIMES
    )


def test_data_in_time_in_every_form(plain):
    solver, space = FineSolver(plain), plain.function_space
    rows = np.array([moving(space.tabulate_dof_coordinates().T, t) for t in TIMES[1:]])
    functions = [fem.Function(space) for _ in rows]
    for function, row in zip(functions, rows, strict=True):
        function.x.array[:] = row
    expected = solver.solve(moving)
    for target in (rows, rows.tolist(), functions, lambda x, t, unused=0: moving(x, t)):
        assert solver.solve(target).states == pytest.approx(expected.states, abs=1e-12)
    by_step = solver.solve(lambda x, t: 10 * t).cost
    for target in (10 * TIMES[1:], 10 * TIMES[1:, None], list(10 * TIMES[1:])):
        assert solver.solve(target).cost == pytest.approx(by_step)
    assert solver.solve(lambda x, t=5: x[0]).cost == pytest.approx(
        solver.solve(lambda x, t: x[0]).cost
    )


def test_a_target_on_cells_keeps_its_cost(plain):
    """With a huge gamma the state stays zero, and the cost is half the target's square."""
    fields = [lodocp.Raster(k * np.eye(16)) for k in (1.0, 2.0, 3.0)]
    cost = (
        FineSolver(plain).solve(fields, gamma=1e20, final_target=fields[0], final_weight=2.0).cost
    )
    assert cost == pytest.approx((np.diff(TIMES) @ [1, 4, 9] + 2) / 16 / 2)


def test_a_flux_in_time_fills_a_sealed_domain():
    problem = lodocp.ControlProblem(
        Site("triangle", 4).tagged, 1e7, dirichlet=False, source=1.0, flux=7.0
    )
    season = TransientProblem(
        problem, [0, 1, 3], 2.0, 300.0, flux={"left": [4.0, 0.0], "lid": lambda x, t: t}
    )
    states = FineSolver(season, rtol=1e-4).simulate(0.0).states
    assert states == pytest.approx(np.outer([303, 307], np.ones(states.shape[1])), abs=1e-3)


@pytest.mark.parametrize("control", [{}, {"wells": WELLS}], ids=["distributed", "wells"])
def test_a_steady_start_stays_and_a_long_run_ends_steady(control):
    problem = square_problem(4, 4, source=3.0, boundary_values=lambda x: 40 + x[0], **control)
    steady = FineSolver(problem)
    solver = FineSolver(
        TransientProblem(problem, [0, 0.01, 1e3, 1e6], initial_state="steady"), rtol=1e-7
    )
    assert difference(solver.simulate(0.0)[0].state, steady.solve_state(0.0)) < 1e-8
    assert (
        difference(solver.simulate(2.0, initial_state=0.0)[-1].state, steady.solve_state(2.0))
        < 1e-7
    )


@pytest.mark.parametrize("name", ["plain", "pumped"])
def test_a_receding_horizon_follows_the_first_plan(name, request):
    """By Bellman's principle, the rest of an optimal plan is optimal from where it has led."""
    problem = request.getfixturevalue(name).problem
    whole = lodocp.solve(TransientProblem(problem, TIMES), moving, rtol=1e-5)
    solver = MultiscaleSolver(TransientProblem(problem, TIMES[1:]))
    rest = solver.solve(moving, initial_state=whole[0].state, rtol=1e-5)
    assert rest.controls == pytest.approx(
        whole.controls[1:], abs=1e-3 * max(COMM.allgather(abs(whole.controls).max()))
    )


def test_the_space_saves_a_cycle_and_best_solver_knows_when_that_pays():
    field = lodocp.examples.channels(1e3)
    season = TransientProblem(square_problem(8, 8, field, 1e-5), np.linspace(0, 0.1, 13))
    fine, multiscale = (
        kind(season, rtol=0.01).solve(moving) for kind in (FineSolver, MultiscaleSolver)
    )
    assert multiscale.iterations < fine.iterations
    assert max(multiscale.relative_error(FineSolver(season, rtol=1e-7).solve(moving))) < 0.01
    assert isinstance(lodocp.best_solver(season), FineSolver)
    assert isinstance(lodocp.best_solver(season, targets=300), MultiscaleSolver)


def test_inactive_cells_hold_no_heat():
    values = np.ones((8, 8))
    active = np.arange(8) < 4 + 0 * values
    field = lodocp.Raster(1e6 * values, active=active)
    problem = lodocp.ControlProblem(
        Site("quadrilateral", 8).mesh, field, dirichlet=False, wells=[[0.2, 0.5]]
    )
    storage = lodocp.Raster(4 * values, active=active)
    step = lodocp.MultiscaleSolver(TransientProblem(problem, [0, 1, 2], storage)).simulate(3.0)[-1]
    assert step.at([[0.3, 0.3], [0.9, 0.3]]).state == pytest.approx([3, 0], abs=1e-3)


def test_the_solution_s_arrays_and_steps(pumped):
    with MultiscaleSolver(pumped) as solver:
        assert solver.problem is pumped and "3 time steps" in repr(solver)
        plan = solver.solve({"s": [1.0, 2.0, 1.5]}, bounds={"a": (0, [5, 9, 7])}, price={"a": 1e-3})
    assert len(plan) == len(list(plan)) == 3
    assert plan.rates.shape == (3, 2) and plan.readings.shape == (3, 1)
    assert (plan.actuators["a"] <= [5, 9, 7]).all() and plan.actuators["a"][0] == 5
    assert plan[-1].time == 1.1 and plan[1].actuators["a"] == plan.rates[1, 0]
    assert plan[1].state.x.array == pytest.approx(plan.states[1])
    assert plan[2].at([[0.5, 0.5]]).state == pytest.approx(plan.sensors["s"][2])
    assert 0 < plan.misfit < 0.5
    with pytest.raises(IndexError, match="0 to 2"):
        plan[3]
    with pytest.raises(TypeError, match="cannot be pickled"):
        pickle.dumps(plan)


def test_a_saved_space_serves_a_problem_in_time(plain, shared_path):
    MultiscaleSolver(plain.problem).save(shared_path / "space.h5")
    loaded = MultiscaleSolver.load(shared_path / "space.h5")
    season = TransientProblem(loaded.problem, TIMES)
    expected = FineSolver(plain).solve(moving).cost
    assert loaded.updated(season).solve(moving).cost == pytest.approx(expected, rel=1e-2)


@pytest.mark.parametrize("start", ["steady", rough])
def test_a_solver_in_time_is_saved_whole(start, shared_path):
    problem = square_problem(4, 4, gamma=1e-4, boundary_values=300.0, wells=WELLS)
    data = {"source": moving, "boundary_values": lambda x, t: 300 + moving(x, t)}
    solver = MultiscaleSolver(TransientProblem(problem, TIMES, rough, start, **data))
    solver.save(shared_path / "space.h5")
    loaded = MultiscaleSolver.load(shared_path / "space.h5")
    assert list(loaded.problem.times) == list(TIMES)
    ours, theirs = (each.solve(301.0, rtol=1e-5) for each in (loaded, solver))
    assert ours.rates == pytest.approx(theirs.rates, rel=1e-4)
    assert difference(ours[-1].state, theirs[-1].state) < 1e-6


@pytest.mark.parametrize("name", ["plain", "pumped"])
def test_the_series_has_the_true_times(name, request, shared_path):
    plan = lodocp.solve(request.getfixturevalue(name), moving)
    for suffix in ("xdmf", "npz") * 2:  # The second round replaces the first.
        plan.write(shared_path / f"plan.{suffix}")
    times = [
        float(x.get("Value")) for x in ElementTree.parse(shared_path / "plan.xdmf").iter("Time")
    ]
    arrays = np.load(shared_path / "plan.npz")
    assert times == list(arrays["times"]) == list(TIMES[1:])
    with h5py.File(shared_path / "plan.h5", locking=False) as file:
        points, state = file["Mesh/mesh/geometry"][:], file["Function/state/1"][:, 0]
    assert state == pytest.approx(plan[1].at(points).state, abs=1e-12)
    assert arrays["states"][2] == pytest.approx(plan[2].at(arrays["points"]).state, abs=1e-12)


def test_the_table_of_rates(pumped, plain, shared_path):
    plan = lodocp.solve(pumped, 1.0)
    plan.write(shared_path / "plan.csv")
    plan.write(shared_path / "plan.csv")
    with (shared_path / "plan.csv").open() as file:
        header, *rows = csv.reader(file)
    assert header == ["time", "rate a", "rate =b, $x$", "reading s"]
    assert np.array(rows, float) == pytest.approx(
        np.column_stack([TIMES[1:], plan.rates, plan.readings])
    )
    COMM.barrier()
    if COMM.rank == 0:
        (shared_path / "mine.csv").write_text("time,a\n1,2\n")
    with pytest.raises(FileExistsError, match="not a table of rates"):
        plan.write(shared_path / "mine.csv")
    with pytest.raises(ValueError, match="no actuators and no sensors"):
        lodocp.solve(plain, 1.0).write(shared_path / "other.csv")


@pytest.mark.slow
def test_pictures(plain, pumped, shared_path):
    plan = lodocp.solve(pumped, moving)
    schedule = lodocp.plotting.plot_schedule(plan, shared_path / "rates.png")
    snapshots = lodocp.plotting.plot_solution(plan, shared_path / "plan.png")
    lodocp.plotting.animate(lodocp.solve(plain, moving), shared_path / "plan.gif")
    if COMM.rank == 0:
        rates = schedule.axes[0]
        assert rates.lines[1].get_ydata()[1:] == pytest.approx(plan.rates[:, 1])
        assert [text.get_text() for text in rates.get_legend().get_texts()] == list(WELLS)
        assert "t = 1.1" in [axes.get_title() for axes in snapshots.axes]
        with Image.open(shared_path / "plan.gif") as animation:
            assert animation.n_frames == 3


@pytest.mark.parametrize(
    ("arguments", "kind", "words"),
    [
        ({"times": [0, 2, 1]}, ValueError, r"times\[2\] is 1 after 2"),
        ({"times": [0, 1, 1]}, ValueError, "must rise"),
        ({"times": [0, np.nan]}, ValueError, "finite times"),
        ({"times": 5.0}, ValueError, "start and the end"),
        ({"times": ["2020-01-01", "2020-01-02"]}, TypeError, "real numbers"),
        ({"storage": 0.0}, ValueError, "storage is not positive"),
        ({"storage": lambda x: x[0] - 0.5}, ValueError, "storage is not positive at"),
        ({"storage": [1.0, 2.0]}, ValueError, "vector or a tensor"),
        ({"initial_state": "stationary"}, ValueError, "a field or 'steady'"),
        (
            {"source": np.ones(4)},
            ValueError,
            "4 values, but there are 3 steps.*first time has none",
        ),
        ({"source": [[1.0], [2.0]]}, ValueError, "2 rows, but there are 3 steps"),
        (
            {"source": lambda x, t: np.where(t > 1.03, np.nan, 1.0)},
            ValueError,
            "source at t = 1.05 is not finite",
        ),
        ({"flux": 1.0}, ValueError, "nowhere to act"),
    ],
)
def test_bad_problems_are_refused(plain, arguments, kind, words):
    with pytest.raises(kind, match=words):
        TransientProblem(plain.problem, **{"times": TIMES} | arguments)


@pytest.mark.parametrize(
    ("name", "call", "words"),
    [
        ("plain", {"total": (0, 1)}, "total needs actuators"),
        ("plain", {"state_bounds": (0, 1)}, "state_bounds needs actuators"),
        ("plain", {"ramp": 1.0}, "ramp needs actuators"),
        ("plain", {"final_weight": 2.0}, "weighs a final_target"),
        ("plain", {"rtol": np.inf}, "in time there is none"),
        ("plain", {"bounds": (lambda x, t: 20 * t, 21.5)}, "at t = 1.1 admit no control"),
        ("pumped", {"ramp": -1.0}, r"ramp is -1 at wells\['a'\]"),
        ("pumped", {"price": [1.0, 2.0, 3.0]}, r"pass the shape \(3, 1\)"),
        ("pumped", {"price": np.ones((3, 4))}, "there are 2 wells"),
        ("pumped", {"price": {"a": [1.0, 2.0]}}, r"price\['a'\] has 2 values, but there are 3"),
        ("pumped", {"total": ([0, 0, 9], [1, 1, 9]), "ramp": 1.0}, "meet total together with ramp"),
        ("pumped", {"target": None, "gamma": 0, "price": [1, 0]}, r"unbounded.*wells\['a'\] falls"),
        ("pumped", {"target": [1, np.nan, 1], "noise": 0.1}, r"sensors\['s'\] and t = 1.05"),
    ],
)
def test_bad_calls_are_refused(name, call, words, request):
    with pytest.raises(ValueError, match=words):
        lodocp.solve(request.getfixturevalue(name), **{"target": 1.0} | call)


def test_steady_and_transient_calls_are_not_mixed_up(plain):
    with pytest.raises(ValueError, match="final_target belongs to a problem in time"):
        lodocp.solve(plain.problem, 1.0, final_target=1.0)
    with pytest.raises(TypeError, match="Use solve_state"):
        FineSolver(plain.problem).simulate(1.0)
    with pytest.raises(TypeError, match="Use simulate"):
        FineSolver(plain).solve_state(1.0)
    with pytest.raises(TypeError, match="Call solve for each target"):
        FineSolver(plain).solve_many([1.0])
    with pytest.raises(ValueError, match="without space='paper'"):
        MultiscaleSolver(plain, space="paper")
    with pytest.raises(ValueError, match="is not determined"):
        TransientProblem(square_problem(4, 4, dirichlet=False), TIMES, initial_state="steady")


@pytest.mark.parametrize("kind", [lodocp.best_solver, MultiscaleSolver])
def test_too_many_steps_are_refused_with_the_sizes(kind, plain, monkeypatch):
    monkeypatch.setattr(memory, "available_memory", lambda: 1e9)
    with pytest.raises(MemoryError, match=r"289 fine nodes and 100,000 steps needs about 2\.89 GB"):
        kind(TransientProblem(plain.problem, np.arange(100_001)))


def test_the_default_gamma_draws_the_warning():
    with pytest.warns(UserWarning, match="At the default gamma"):
        lodocp.solve(TransientProblem(square_problem(4, 4, gamma=None), TIMES), 1.0)


@pytest.mark.skipif(COMM.size == 1, reason="needs ranks that can differ")
def test_ranks_must_agree(plain):
    with pytest.raises(ValueError, match="checksum of times"):
        TransientProblem(plain.problem, TIMES + COMM.rank)
    with pytest.raises(ValueError, match="Pass the same on every rank"):
        lodocp.solve(plain, moving if COMM.rank else 1.0)


def test_wells_that_do_the_same_need_a_gamma_to_share_the_work():
    twins = square_problem(4, 4, wells={"a": (0.3, 0.4), "b": (0.3, 0.4)}, gamma=1e-4)
    solver = FineSolver(TransientProblem(twins, TIMES), rtol=0.01)
    shared = solver.solve(1.0, bounds=(0, [50, 90])).rates
    assert shared[:, 0] == pytest.approx(shared[:, 1], rel=1e-3)
    with pytest.warns(lodocp.AccuracyWarning, match="do the same as others|almost no effect"):
        solver.solve(1.0, bounds=(0, [50, 90]), gamma=1e-25)
    assert not solver.solve(1.0, bounds=(0, 50), gamma=1e-25, price=[1e-4, 1e-3]).rates[:, 1].any()
