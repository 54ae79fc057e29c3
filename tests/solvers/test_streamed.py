"""`solve_many(out=...)`: the same solutions, in the user's arrays, with nothing kept."""

import tracemalloc

import numpy as np
import pytest
import ufl
from cases import COMM, box, norm, rough, square_problem
from dolfinx import fem
from hypothesis import given
from hypothesis import strategies as st

from lodocp import ControlProblem, FineSolver, MultiscaleSolver
from lodocp.buffers import aligned, recycling


def waves(problem, count):
    x = problem.function_space.tabulate_dof_coordinates()
    return 1 + np.sin(np.random.RandomState(0).uniform(-4, 4, (count, 3)) @ x.T)


def room(problem, count, dtype=float):
    return tuple(np.full((2, *waves(problem, count).shape), np.nan, dtype))


@pytest.fixture(scope="module")
def solver():
    return MultiscaleSolver(square_problem(gamma=1e-4))


def left(x):
    return x[0] < 0.5


@pytest.mark.parametrize(
    ("data", "call"),
    [
        ({}, {}),
        ({}, {"bounds": (0.0, 20.0)}),
        ({}, {"desired_control": 3.0, "rtol": np.inf}),
        ({"boundary_values": 300.0, "source": 5.0}, {}),
        ({"observation": left, "control_boundary": lambda x: x[1] < 1e-9, "dirichlet": False}, {}),
        ({"wells": [[0.3, 0.4], [0.7, 0.6]]}, {}),
        ({"velocity": [9.0, 2.0]}, {}),
    ],
    ids=" ".join,
)
def test_the_solutions_are_those_without_out(data, call):
    problem = square_problem(gamma=1e-4, **data)
    solver = MultiscaleSolver(problem)
    count = 2 if "bounds" in call else 10
    targets = waves(problem, count) + data.get("boundary_values", 0)
    kept = solver.solve_many(targets, **call)
    found = solver.solve_many(targets, out=(out := room(problem, count)), **call)
    assert found.states is out[0]
    assert found.controls is out[1]
    for name in ("states", "controls", "costs", *["rates"] * ("wells" in data)):
        np.testing.assert_allclose(getattr(found, name), getattr(kept, name), rtol=1e-11)
    np.testing.assert_allclose(found[1].adjoint.x.array, kept[1].adjoint.x.array, rtol=1e-11)


@given(count=st.integers(0, 19), level=st.sampled_from([0.0, 1e6]))
def test_the_costs_are_dolfinx_s_integrals(solver, count, level):
    problem = solver.problem
    targets = waves(problem, count) + level
    found = solver.solve_many(targets, out=room(problem, count))
    assert len(found) == len(found.costs) == count
    miss, control = (fem.Function(problem.function_space) for _ in range(2))
    for index in range(count)[::6]:
        miss.x.array[:] = found.states[index] - targets[index]
        control.x.array[:] = found.controls[index]
        cost = (norm(miss) ** 2 + problem.gamma * norm(control) ** 2) / 2
        assert found.costs[index] == pytest.approx(cost, rel=1e-12)


def test_sensors_and_coarse_targets():
    problem = square_problem(gamma=1e-4, sensors=[[0.3, 0.4], [0.6, 0.7]])
    readings = np.random.RandomState(0).rand(9, 2)
    solver = MultiscaleSolver(problem)
    found = solver.solve_many(readings, out=room(problem, 9))
    np.testing.assert_allclose(found.readings, solver.solve_many(readings).readings)
    solver = MultiscaleSolver(square_problem(gamma=1e-4))
    found = solver.solve_many([1.0, 2.0], "coarse", out=room(problem, 2))
    np.testing.assert_allclose(found.states, solver.solve_many([1.0, 2.0], "coarse").states)


def test_targets_and_arrays_of_every_kind(solver, tmp_path):
    problem = solver.problem
    targets = waves(problem, 9)
    expected = solver.solve_many(targets).controls

    def refilled():
        row = targets[0].copy()
        for row[:] in targets:
            yield row

    on_disk = np.lib.format.open_memmap(tmp_path / f"{COMM.rank}.npy", "w+", float, targets.shape)
    owned = problem.function_space.dofmap.index_map.size_local
    for given_targets, controls in [
        (refilled(), on_disk),
        (list(targets), np.empty(targets.shape, order="F")),
        (np.asfortranarray(targets), np.empty(targets.shape, np.float32)),
        (targets.astype(np.float32), np.empty((18, targets.shape[1]))[::-2]),
        (targets[:, :owned], np.empty_like(targets)),
    ]:
        found = solver.solve_many(given_targets, out=(None, controls))
        np.testing.assert_allclose(controls, expected, atol=1e-5 * abs(expected).max())
    np.testing.assert_allclose(found.states, solver.solve_many(targets).states)
    x = ufl.SpatialCoordinate(problem.mesh)
    mixed = [1.0, x[0], lambda x: x[0]]
    found = solver.solve_many(mixed, out=room(problem, 3))
    np.testing.assert_allclose(found.costs, solver.solve_many(mixed).costs)


def test_a_gap_counts_only_where_the_state_is_observed():
    problem = square_problem(gamma=1e-4, observation=left)
    solver = FineSolver(problem, rtol=0.01)
    targets = waves(problem, 12)
    expected = solver.solve_many(targets).costs
    x = problem.function_space.tabulate_dof_coordinates()[:, 0]
    targets[9, x > 0.7] = np.nan
    found = solver.solve_many(targets, out=room(problem, 12))
    np.testing.assert_allclose([found.costs[9], found[9].cost], expected[9])
    targets[11, x < 0.2] = np.inf
    with pytest.raises(ValueError, match=r"targets\[11\] is not finite"):
        solver.solve_many(targets, out=(out := room(problem, 12)))
    assert np.isnan(out).all()


def test_an_item_is_refused_if_its_target_is_gone(solver):
    targets = waves(solver.problem, 10)
    found = solver.solve_many(targets, out=room(solver.problem, 10))
    first = found[0]
    targets[[0, 9]] = targets[[9, 0]]
    assert [first.cost, found[1].cost] == pytest.approx(found.costs[:2])
    with pytest.raises(ValueError, match=r"targets\[9\] has changed"):
        found[9]
    with pytest.raises(ValueError, match="came from an iterator"):
        solver.solve_many(iter(targets), out=room(solver.problem, 10))[0]


def test_bad_arrays_are_refused(solver):
    targets = waves(solver.problem, 3)
    states, controls = room(solver.problem, 3)
    frozen = np.broadcast_to(0.0, states.shape)
    for out, words in [
        (states, "must be a pair"),
        ((None, None), "holds no array"),
        ((states.tolist(), None), r"out\[0\] must be a NumPy array"),
        ((states, controls.astype(complex)), r"out\[1\] has the type complex128"),
        ((states[:, 1:], None), r"must be \(count, \d+\)"),
        ((states, controls[1:]), "have 2 and 3 rows"),
        ((states[1:], None), "has 2 rows, but there are 3 targets"),
        ((None, frozen), "read-only"),
        ((states, states), r"out\[0\] and out\[1\] share memory"),
        ((targets[::-1], None), r"out\[0\] and targets share memory"),
    ]:
        with pytest.raises((TypeError, ValueError), match=words):
            solver.solve_many(targets, out=out)
    for count, words in [(2, "there are 2 targets"), (4, "there are more targets")]:
        with pytest.raises(ValueError, match=words):
            solver.solve_many(iter([1.0] * count), out=(states, controls))


def test_the_memory_does_not_grow_with_the_targets():
    problem = ControlProblem(box("quadrilateral", [60, 60]), rough, 1e-4)
    solver = MultiscaleSolver(problem)
    peaks = []
    for count in (16, 16, 200):
        targets, out = waves(problem, count), room(problem, count)
        tracemalloc.start()
        found = solver.solve_many(targets, out=out)
        kept, peak = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        peaks.append(peak)
    assert peaks[2] < 1.2 * peaks[1]
    assert kept < targets.nbytes / 10
    assert len(found) == 200


def test_recycled_memory_is_never_that_of_a_living_array():
    with recycling():
        first = aligned((50, 8), complex)
        view, address = first[3:].imag, first.ctypes.data
        view[:] = 7
        del first
        second = aligned((50, 8), complex)
        assert not np.shares_memory(second, view)
        del view
        third = aligned((50, 8), complex)
    assert third.ctypes.data == address
    assert not third.any()
