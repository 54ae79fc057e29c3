"""Bounds, desired controls and coefficients that jump between cells."""

from mpi4py import MPI

import numpy as np
import pytest
from cases import COMM, box, gathered, square_problem
from dolfinx import fem

import lodocp
from lodocp import AccuracyWarning, FineSolver, Raster


def on_cells(mesh, function):
    field = fem.Function(fem.functionspace(mesh, ("DG", 0)))
    field.interpolate(function)
    return field


@pytest.mark.parametrize("form", ["raster", "function"])
@pytest.mark.parametrize("bounded", ["state_bounds", "bounds", "obstacle"])
def test_a_bound_holds_in_all_of_a_single_cell(form, bounded):
    solver, cap = FineSolver(square_problem(4, 4, gamma=1e-6)), np.full((16, 16), 1e20)
    cap[7, 8] = 0.25
    cap = -cap if bounded == "obstacle" else cap
    field = Raster(cap)
    if form == "function":
        field = on_cells(solver.problem.meshes.fine, lambda x: cap[*(16 * x[1::-1]).astype(int)])
    if bounded == "obstacle":
        points, values = gathered(solver.solve_state(-20.0, obstacle=field))
    else:
        solution = solver.solve(
            1.0 if bounded == "state_bounds" else 9.0, **{bounded: (None, field)}
        )
        points, values = gathered(solution.control if bounded == "bounds" else solution.state)
    corners = (abs(16 * points[:, :2] - [8.5, 7.5]) < 0.6).all(axis=1)
    sign = -1 if bounded == "obstacle" else 1
    assert corners.sum() == 4 and (sign * values[corners]).max() == pytest.approx(0.25, rel=1e-4)
    assert (sign * values[~corners]).max() > 0.3


def test_bounds_that_no_continuous_control_obeys_are_reported():
    steps = np.array([[0.0, 4.0]])
    with pytest.warns(AccuracyWarning, match=r"jump so far, as at x = \(0.5,"):
        solution = FineSolver(square_problem(4, 4)).solve(
            1.0, bounds=(Raster(steps), Raster(steps + 1))
        )
    points, control = gathered(solution.control)
    assert (control[points[:, 0] == 0.5] == 2.5).all()


def test_a_function_that_bounds_only_between_the_nodes_is_reported():
    solver = FineSolver(square_problem(4, 4, gamma=1e-6))
    with pytest.warns(AccuracyWarning, match="stricter between the fine nodes"):
        solver.solve(1.0, state_bounds=(None, lambda x: np.where(abs(x[0] - 0.53) < 0.02, 0.2, 9)))
    solver.solve(1.0, state_bounds=(None, lambda x: 0.5 + (x[0] - 0.53) ** 2))


@pytest.mark.parametrize("forms", ["rasters", "functions", "mixed", "finer"])
def test_the_price_of_a_control_on_cells(forms):
    solver = FineSolver(square_problem(2, 4, 1.0, gamma=2.0))
    random = np.random.RandomState(0)
    u, wish = random.rand(8, 8), random.rand(*[16 if forms == "finer" else 8] * 2)

    def function(values):
        return on_cells(solver.problem.meshes.fine, lambda x: values[*(8 * x[1::-1]).astype(int)])

    control = function(u) if forms in ("functions", "mixed") else Raster(u)
    desired = function(wish) if forms == "functions" else Raster(wish)
    cost, misfit = (
        solver.cost_and_gradient(control, 0.0, desired_control=desired, gamma=gamma)[0]
        for gamma in (2.0, 1e-30)
    )
    repeats = np.ones((len(wish) // 8,) * 2)
    assert cost - misfit == pytest.approx(np.mean((np.kron(u, repeats) - wish) ** 2), rel=1e-9)


def test_a_coefficient_that_jumps_at_the_midpoints_takes_one_side_on_any_ranks():
    def cost(comm, coefficient=None):
        triangles = on_cells(
            box("triangle", [12, 12], comm=comm), lambda x: 1 + 99 * (x[0] * 12 % 1 > x[1] * 12 % 1)
        )
        return (
            FineSolver(square_problem(3, 4, coefficient or triangles, 1e-5, comm)).solve(1.0).cost
        )

    for comm in (COMM, MPI.COMM_SELF):
        with pytest.warns(AccuracyWarning, match="changes inside 100% of the fine cells"):
            found = cost(comm)
        assert found == pytest.approx(cost(comm, 100.0), rel=1e-9)


def test_a_tensor_without_vertical_flow():
    """Each row then has the parabola of its own source."""
    values = np.ones((2, 16, 16))
    values[1] = 0
    problem = square_problem(4, 4, Raster(values, dimension=2), dirichlet=lambda x: x[0] % 1 < 1e-9)
    for kind in (FineSolver, lodocp.MultiscaleSolver):
        points, state = gathered(kind(problem).solve_state(lambda x: 2 * x[1], rtol=1e-6))
        np.testing.assert_allclose(
            state, points[:, 1] * points[:, 0] * (1 - points[:, 0]), atol=1e-6
        )


@pytest.mark.parametrize("bounded", ["state_bounds", "bounds"])
def test_a_bound_holds_only_where_its_raster_is_active_or_finite(bounded):
    solver = lodocp.FineSolver(square_problem(4, 4, gamma=1e-5))
    cap, is_west = 0.3 if bounded == "state_bounds" else 20.0, np.indices((8, 8))[1] < 4
    by_function = solver.solve(
        1.0, **{bounded: (None, lambda x: np.where(x[0] < 0.501, cap, np.inf))}
    )
    for field in (
        lodocp.Raster(np.full((8, 8), cap), active=is_west),
        lodocp.Raster(np.where(is_west, cap, np.inf)),
    ):
        assert max(solver.solve(1.0, **{bounded: (None, field)}).relative_error(by_function)) < 1e-5
