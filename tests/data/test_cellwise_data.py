"""Targets and sources that live on cells keep their value; nodes that miss a function say so."""

import warnings

import basix.ufl
import numpy as np
import pytest
import ufl
from cases import COMM, box, distorted, square_problem
from dolfinx import fem

from lodocp import AccuracyWarning, ControlProblem, FineSolver, NestedMeshes, Raster
from lodocp.problem.control import data_of

MESHES = {
    "interval": lambda: box("interval", [4]),
    "triangle": lambda: distorted("triangle", [3, 3]),
    "quadrilateral": lambda: distorted("quadrilateral", [3, 3]),
    "hexahedron": lambda: box("hexahedron", [2, 2, 2]),
}


def integral(form):
    return COMM.allreduce(fem.assemble_scalar(fem.form(form)))


def on_cells(meshes, values, degree=0):
    function = fem.Function(fem.functionspace(meshes.fine, ("DG", degree)))
    function.interpolate(values)
    return function


def jagged(x):
    return 300 + np.sin(91 * x[0] + 53 * x[1] + 29 * x[2])


@pytest.mark.parametrize(
    ("cell", "degree"), [*((cell, 0) for cell in MESHES), ("quadrilateral", 1)]
)
def test_load_and_cost_are_those_of_the_data_itself(cell, degree):
    meshes = NestedMeshes(MESHES[cell](), 3)
    problem = ControlProblem(meshes, 1.0, 1e-3, observation=lambda x: x[0] < 0.6)
    target, seen = on_cells(meshes, jagged, degree), on_cells(meshes, lambda x: x[0] < 0.6)
    fine, dx = data_of(problem), ufl.dx(degree=4)
    values, unsampled, _ = fine.observation.sample("target", target)
    load = fem.assemble_vector(
        fem.form(seen * target * ufl.TestFunction(problem.function_space) * dx)
    )
    found = (fine.observation.matrices @ values[:, None])[:, 0]
    np.testing.assert_allclose(*map(fine.halo.collect, (found, load.array)), atol=1e-11)
    projection = fine.hierarchy.function("projection", values)
    assert unsampled == pytest.approx(integral(seen * (target - projection) ** 2 * dx), rel=1e-7)

    solver = FineSolver(problem)
    solution = solver.solve(target)
    cost = integral((seen * (solution.state - target) ** 2 + 1e-3 * solution.control**2) / 2 * dx)
    assert [solution.cost, *solver.solve_many([target]).costs] == pytest.approx([cost] * 2, 1e-10)


def test_a_target_that_ends_with_the_region_is_not_averaged_away():
    problem = square_problem(
        4, 2, 1.0, 1e-9, observation=lambda x: (abs(x[:2] - 0.55) < 0.05).all(0)
    )
    pixels = np.zeros((8, 8))
    pixels[4, 4] = 1
    solver = FineSolver(problem)
    found, right = (solver.solve(target).state.x.array for target in (Raster(pixels), 1.0))
    np.testing.assert_allclose(found, right, atol=1e-10)


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
@pytest.mark.parametrize(("pixels", "error"), [(12, 1e-12), (7, 0.01), (50, 0.05)])
def test_a_well_of_one_pixel_keeps_its_rate(cell, pixels, error):
    rates = np.zeros((pixels, pixels))
    rates[3, 2] = pixels**2
    problem = ControlProblem(NestedMeshes(box(cell, [3, 3]), 4), 1.0, source=Raster(rates))
    fine = data_of(problem)
    load = (fine.mass @ fine.source[:, None])[:, 0]
    assert COMM.allreduce(load.sum()) == pytest.approx(1, abs=error)
    centre = COMM.allreduce(fine.hierarchy.points[:2] @ load)
    np.testing.assert_allclose(centre * pixels / COMM.allreduce(load.sum()), [2.5, 3.5], rtol=error)


def test_quadrature_functions_and_gradients_give_their_own_load():
    meshes = NestedMeshes(box("triangle", [3, 3]), 2)
    element = basix.ufl.quadrature_element("triangle", degree=3)
    sampled = fem.Function(fem.functionspace(meshes.fine, element))
    potential = fem.Function(fem.functionspace(meshes.fine, ("Lagrange", 1)))
    sampled.interpolate(jagged)
    potential.interpolate(jagged)
    for source in (sampled, potential.dx(0)):
        fine = data_of(ControlProblem(meshes, 1.0, source=source))
        form = source * ufl.TestFunction(fine.hierarchy.space) * ufl.dx(degree=3)
        loads = fine.equation.forcing[:, 0], fem.assemble_vector(fem.form(form)).array
        np.testing.assert_allclose(*map(fine.halo.collect, loads), atol=1e-11)
    with pytest.raises(ValueError, match="no values at the nodes"):
        ControlProblem(meshes, 1.0, boundary_values=sampled)


def test_a_function_on_the_coarse_cells_is_its_raster():
    problem = square_problem(3, 2)
    target = fem.Function(fem.functionspace(problem.meshes.coarse, ("DG", 0)))
    target.interpolate(lambda x: np.floor(3 * x[0]) + 3 * np.floor(3 * x[1]))
    found, right = FineSolver(problem).solve_many([target, Raster(np.arange(9).reshape(3, 3))])
    np.testing.assert_allclose(found.state.x.array, right.state.x.array, atol=1e-14)


def test_a_control_on_cells_acts_like_the_same_source():
    meshes = NestedMeshes(box("quadrilateral", [3, 3]), 2)
    field = Raster(np.eye(6))
    driven = FineSolver(ControlProblem(meshes, 1.0, control_region=lambda x: x[0] < 0.5))
    forced = FineSolver(ControlProblem(meshes, 1.0, source=Raster(np.diag([1, 1, 1, 0, 0, 0]))))
    states = driven.solve_state(field), forced.solve_state(0.0)
    np.testing.assert_allclose(*(state.x.array for state in states), atol=1e-14)


def well(centre, radius):
    return lambda x: 1.0 * (np.hypot(x[0] - centre, x[1] - centre) < radius)


def test_features_between_the_nodes_draw_a_warning():
    problem = square_problem(8, 8)
    solver, x = FineSolver(problem), ufl.SpatialCoordinate(problem.meshes.fine)
    with pytest.warns(AccuracyWarning, match=r"target changes .* x = \(0.507812, 0.507812\)"):
        solver.solve(well(32.5 / 64, 0.004))
    with pytest.warns(AccuracyWarning, match="target changes between the fine nodes"):
        solver.solve(lambda x: np.cos(128 * np.pi * x[0]) + x[1])
    spot = ufl.conditional((x[0] - 0.504) ** 2 + (x[1] - 0.504) ** 2 < 0.003**2, 1, 0)
    for source in (well(0.504, 0.003), well(0.5, 0.003), spot):
        with pytest.warns(AccuracyWarning, match="source changes between the fine nodes"):
            ControlProblem(problem.meshes, 1.0, source=source)


def test_resolved_functions_draw_none():
    problem = square_problem(8, 8)
    table = data_of(problem).hierarchy.points[0]
    fields = [
        lambda x: np.sin(9 * x[0]) * x[1],
        well(0.5, 0.3),
        lambda x: 0 * x[0],
        lambda _: table,
    ]
    with warnings.catch_warnings(record=True) as issued:
        warnings.simplefilter("always")
        for field in fields:
            FineSolver(ControlProblem(problem.meshes, 1.0, 1.0, source=field)).solve(field)
    assert not issued
