"""Answers that are zero or constant, bounds that stand for none, and domains far from size 1."""

import numpy as np
import pytest
from cases import COMM, box, difference, error_against, gathered, square_problem

import lodocp

POINTS = np.random.RandomState(5).uniform(0.1, 0.9, (12, 2))
WARM = {"dirichlet": False, "robin": 2.0, "flux": 2.0 * 280}
SOLVERS = [lodocp.MultiscaleSolver, lodocp.FineSolver]


def left(x):
    return x[0] < 1e-9


# The problem's arguments, the target, the solve's arguments, and the constant state.
CASES = {
    "held from below": ({"boundary_values": 280.0}, 270.0, {"state_bounds": (280, None)}, 280),
    "held from both sides": ({}, 1.0, {"state_bounds": (0, 0)}, 0),
    "held, with sensors": (
        {"wells": POINTS, "sensors": POINTS[::-1, ::-1]},
        1.0,
        {"bounds": (0, 0)},
        0,
    ),
    "held, with wells": (
        {"wells": POINTS},
        1.0,
        {"bounds": (0, None), "state_bounds": (None, 0)},
        0,
    ),
    "held, insulated": ({"dirichlet": False}, 270.0, {"state_bounds": (280, 1e20)}, 280),
    "no control allowed": ({}, 1.0, {"bounds": (None, 0)}, 0),
    "insulated": ({"dirichlet": False}, 280.0, {"rtol": 1e-3}, 280),
    "met": (WARM, 280.0, {"rtol": 1e-3}, 280),
    "met at a bound": (WARM, 280.0, {"bounds": (0, None), "rtol": 1e-3}, 280),
    "met, by a wall": (WARM | {"control_boundary": left}, 280.0, {"state_bounds": (0, 280)}, 280),
    "met, with wells": (WARM | {"wells": POINTS}, 280.0, {"bounds": (0, 9), "rtol": 1e-4}, 280),
    "met, with sensors": (WARM | {"sensors": POINTS}, 280.0, {"bounds": (0, 9), "rtol": 1e-4}, 280),
}


@pytest.mark.parametrize("kind", SOLVERS)
@pytest.mark.parametrize(
    "name",  # The last steps of this one solve for little but rounding errors.
    [
        pytest.param(n, marks=[pytest.mark.falls_back("stalls")] * (n == "held, insulated"))
        for n in CASES
    ],
)
def test_a_constant_optimum(name, kind):
    data, target, call, state = CASES[name]
    solution = kind(square_problem(4, 4, gamma=1e-6, **data)).solve(target, **call)
    assert abs(gathered(solution.state)[1] - state).max() < 1e-7


@pytest.mark.parametrize("kind", SOLVERS)
def test_constant_states_and_a_gradient_of_zero(kind):
    solver = kind(square_problem(4, 4, gamma=1e-6, **WARM))
    for state in (solver.solve_state(0.0, rtol=1e-4), solver.solve_state(-3.0, obstacle=280.0)):
        assert abs(gathered(state)[1] - 280).max() < 1e-7
    cost, gradient = solver.cost_and_gradient(0.0, 280.0, rtol=1e-3)
    assert cost < 1e-15 and abs(gathered(gradient)[1]).max() < 1e-8
    membrane = kind(square_problem(4, 4)).solve_state(-3.0, obstacle=0.0)
    assert abs(gathered(membrane)[1]).max() < 1e-10


def test_a_solution_far_below_the_free_one_is_not_taken_for_rest():
    problem, call = (
        square_problem(4, 4, gamma=1e-6),
        {"state_bounds": (None, lambda x: 1e-5 * x[0])},
    )
    found = lodocp.MultiscaleSolver(problem).solve(1.0, **call)
    points, state = gathered(found.state)
    inside = ((points[:, :2] > 0.2) & (points[:, :2] < 0.8)).all(axis=1)
    np.testing.assert_allclose(state[inside], 1e-5 * points[inside, 0], rtol=0.01)


@pytest.mark.parametrize("data", [{}, {"wells": POINTS}, {"sensors": POINTS}])
def test_a_huge_bound_is_none(data):
    solver = lodocp.FineSolver(square_problem(4, 4, gamma=1e-5, **data))
    calls = [{"bounds": (-1e30, 3.0)}, {"bounds": (-1e20, 1e20), "state_bounds": (-1e20, 0.5)}]
    plain = [{"bounds": (None, 3.0)}, {"state_bounds": (None, 0.5)}]
    for call, without in zip(calls, plain, strict=True):
        assert (
            difference(solver.solve(1.0, **call).state, solver.solve(1.0, **without).state) < 1e-3
        )


def test_a_huge_bound_hides_no_fault():
    solver = lodocp.FineSolver(square_problem(4, 4))
    for bounds in [(0.1, 1e20), (-1e30, -0.1), (None, lambda x: np.where(x[0] < 0.5, -0.1, 1e20))]:
        with pytest.raises(ValueError, match="boundary values violate"):
            solver.solve(1.0, state_bounds=bounds)
    sealed = lodocp.FineSolver(square_problem(4, 4, dirichlet=False, source=1.0))
    with pytest.raises(ValueError, match="cannot balance"):
        sealed.solve(1.0, bounds=(0, 1e20))


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", "tetrahedron"])
@pytest.mark.parametrize("length", [1e-9, 1e-3, 1e6])
def test_points_are_found_in_a_domain_of_any_size(cell, length):
    dimension = 3 if cell == "tetrahedron" else 2
    meshes = lodocp.NestedMeshes(box(cell, [3] * dimension, [length] * dimension), 3)

    def linear(x):
        return (x[0] - 2 * x[1]) / length

    problem = lodocp.ControlProblem(meshes, 1.0, length**4, boundary_values=linear)
    before, solution = meshes.fine.geometry.x.copy(), lodocp.FineSolver(problem).solve(linear)
    points = length * np.random.RandomState(COMM.rank).rand(2000, dimension)
    np.testing.assert_allclose(solution.at(points).state, linear(points.T), atol=1e-9)
    other = box(cell, [4] * dimension, [length] * dimension)
    assert error_against(solution.on(other).state, linear) < 1e-9
    with pytest.raises(ValueError, match="outside the solution's mesh"):
        solution.at([[1.001 * length] * dimension])
    np.testing.assert_array_equal(meshes.fine.geometry.x, before)
