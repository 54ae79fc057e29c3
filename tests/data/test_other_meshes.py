"""Functions that come from another mesh, and solutions that go to one."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from cases import COMM, box, difference, distorted, error_against, l_shape, square_problem
from dolfinx import fem

import lodocp


def function_on(domain, element, values):
    function = fem.Function(fem.functionspace(domain, element))
    function.interpolate(values)
    return function


def bowl(x):
    return 1 + x[0] ** 2 + 2 * x[0] * x[1]


def halves(x):
    return 1 + 9.0 * (x[0] > 1 / 3)


@pytest.mark.parametrize("comm", [COMM, MPI.COMM_SELF], ids=["distributed", "whole"])
def test_functions_of_another_mesh_are_data(comm):
    smooth = function_on(distorted("triangle", [5, 7], comm), ("Lagrange", 2), bowl)
    steps = function_on(box("triangle", [3, 5], comm=comm), ("DG", 0), halves)

    def solve(coefficient, source, target, upper):
        problem = square_problem(3, 4, coefficient, 1e-3, source=source)
        return lodocp.FineSolver(problem).solve(target, bounds=(None, upper))

    ours = solve(smooth, steps, ufl.exp(smooth), 3 * smooth)
    raster = lodocp.Raster([[1, 10, 10]])
    theirs = solve(bowl, raster, lambda x: np.exp(bowl(x)), lambda x: 3 * bowl(x))
    assert difference(ours.state, theirs.state) < 1e-10
    assert ours.cost == pytest.approx(theirs.cost, rel=1e-10)


def test_a_tensor_from_another_mesh():
    def tensor(x):
        return np.array([bowl(x), 0.3 * x[0], 0.3 * x[0], halves(0 * x)])

    function = function_on(box("triangle", [3, 2]), ("Lagrange", 2, (2, 2)), tensor)
    ours, theirs = (
        lodocp.FineSolver(square_problem(3, 3, field)).solve(1.0).state
        for field in (function, lambda x: tensor(x).reshape(2, 2, -1))
    )
    assert difference(ours, theirs) < 1e-10


def test_a_mesh_that_covers_too_little_is_refused():
    for domain in (l_shape(4), box("triangle", [3, 3], [0.999, 1.0])):
        with pytest.raises(ValueError, match="source is on another mesh, which does not cover"):
            square_problem(3, 3, source=function_on(domain, ("Lagrange", 1), bowl))


def test_a_solution_at_points_and_on_another_mesh():
    def plane(x):
        return 2 + x[0] - 3 * x[1]

    solution = lodocp.FineSolver(square_problem(3, 3, 1.0, boundary_values=plane)).solve(plane)
    points = np.random.RandomState(COMM.rank).rand(7 * (COMM.rank != 1), 2)
    found = solution.at(points)
    np.testing.assert_allclose(found.state, plane(points.T), atol=1e-12)
    np.testing.assert_allclose(found.control, 0 * points[:, 0], atol=1e-12)
    domain = distorted("triangle", [4, 5])
    for space in (domain, fem.functionspace(domain, ("Lagrange", 2))):
        assert error_against(solution.on(space).state, plane) < 1e-12
    with pytest.raises(ValueError, match=r"x = \(1.001, 0.5\), which is outside"):
        solution.at([[1.001, 0.5]] * (COMM.rank == 0))
