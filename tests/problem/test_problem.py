"""Every form of coefficient and target means the same, and bad ones are refused on every rank."""

import numpy as np
import pytest
import ufl
from cases import COMM, box, difference, error_against, square_problem, tagged_square
from dolfinx import fem

import lodocp
from lodocp import ControlProblem, MultiscaleSolver, NestedMeshes, Raster


@pytest.fixture(scope="module")
def meshes():
    coarse, cell_tags, facet_tags = tagged_square()
    return NestedMeshes(coarse, 3, cell_tags, facet_tags)


def state(meshes, coefficient, target=1.0):
    return lodocp.FineSolver(ControlProblem(meshes, coefficient)).solve(target).state


def jump(x):
    return np.where(x[0] < 0.5, 1.0, 9.0)


def test_forms_of_a_scalar_coefficient(meshes):
    function = fem.Function(fem.functionspace(meshes.fine, ("DG", 0)))
    function.interpolate(jump)
    expression = ufl.conditional(ufl.SpatialCoordinate(meshes.fine)[0] < 0.5, 1.0, 9.0)
    expected = state(meshes, jump)
    for coefficient in [
        Raster([[1, 9]]),
        Raster([[5, 1, 9]], [(-0.5, 1), (0, 2)]),
        {1: 1, 2: 9 * np.eye(2)},
        function,
        expression * ufl.Identity(2),
        lambda x: np.array([jump(x), jump(x)]),
    ]:
        assert difference(state(meshes, coefficient), expected) < 1e-12
    assert difference(state(meshes, 1), expected) > 0.1


def test_forms_of_a_tensor_coefficient(meshes):
    expected = state(meshes, lambda x: np.array([[jump(x), 0 * x[0]], [0 * x[0], 2 + 0 * x[0]]]))
    for coefficient in [Raster([[[1, 9]], [[2, 2]]]), {1: [1, 2], 2: [9, 2]}]:
        assert difference(state(meshes, coefficient), expected) < 1e-12
    full = [[2.0, 0.5], [0.5, 1.0]]
    assert difference(state(meshes, ufl.as_matrix(full)), state(meshes, np.array(full))) < 1e-12


def test_a_ufl_coefficient_is_integrated_not_sampled():
    """With A = 1 + x^2 on each cell exactly, P1 is exact for y = x and u = -2 x."""
    meshes = NestedMeshes(box("interval", [3]), 2)
    x = ufl.SpatialCoordinate(meshes.fine)[0]
    problem = ControlProblem(meshes, 1 + x**2, boundary_values=x)
    assert error_against(lodocp.FineSolver(problem).solve_state(-2 * x), lambda x: x[0]) < 1e-13


def test_forms_of_a_target(meshes):
    def linear(x):
        return x[0] - 2 * x[1]

    x, expected = ufl.SpatialCoordinate(meshes.fine), state(meshes, 1, linear)
    spaces = [(meshes.fine, 1), (meshes.fine, 2), (meshes.coarse, 1)]
    functions = [fem.Function(fem.functionspace(m, ("Lagrange", degree))) for m, degree in spaces]
    for function in functions:
        function.interpolate(linear)
    for target in [*functions, x[0] - 2 * x[1], functions[0].x.array]:
        assert difference(state(meshes, 1, target), expected) < 1e-12


def test_a_raster_finer_than_the_mesh_warns(meshes):
    with pytest.warns(lodocp.AccuracyWarning, match="refinement from 3 to 6"):
        ControlProblem(meshes, Raster(1.0 + np.eye(24)))


def only_last_rank(x):
    if COMM.rank == COMM.size - 1:
        raise ZeroDivisionError("on one rank")
    return 1 + x[0]


def in_corner(value):
    return lambda x: np.where((x[0] > 0.9) & (x[1] > 0.9), value, 1.0)


@pytest.mark.parametrize(
    ("coefficient", "kind", "message"),
    [
        (in_corner(np.nan), ValueError, r"not finite at x = \(0\.9"),
        (in_corner(0.0), ValueError, r"not positive definite at x = \(0\.9"),
        ([[1, 2], [2, 1]], ValueError, "not positive definite"),
        ([[1, 0.1], [0, 1]], ValueError, "not symmetric"),
        (lambda x: x, ValueError, r"returned shape \(3, "),
        (lambda x: 1j + x[0], TypeError, "complex"),
        (np.ones((5, 5)), ValueError, "Raster"),
        ("1", TypeError, "coefficient must be a number"),
        (Raster(np.ones((3, 4, 4))), ValueError, "does not fit a 2D mesh"),
        (Raster([[1.0]], [(0, 1), (0, 0.9)]), ValueError, "does not cover"),
        ({1: 1.0}, ValueError, r"no value for the cell tags \[2\]"),
        (only_last_rank, ZeroDivisionError, "on one rank"),
    ],
)
def test_bad_coefficients(meshes, coefficient, kind, message):
    with pytest.raises(kind, match=message):
        ControlProblem(meshes, coefficient)


@pytest.mark.parametrize(
    ("call", "kind", "message"),
    [
        (lambda m: NestedMeshes(m.coarse, 1), ValueError, "refinement must be .* not 1"),
        (lambda m: NestedMeshes(m.coarse, 10**6), MemoryError, "Lower the refinement"),
        (lambda m: NestedMeshes(m.coarse, 2.5), TypeError, "refinement"),
        (lambda m: NestedMeshes("mesh.msh", 2), TypeError, "read_mesh"),
        (lambda m: NestedMeshes(m.coarse, 2, m.fine_cell_tags), ValueError, "another mesh"),
        (lambda m: ControlProblem(m.coarse.topology, 1), TypeError, "NestedMeshes"),
        (lambda m: ControlProblem(m, 1, 0), ValueError, "gamma must be .* not 0"),
        (lambda m: ControlProblem(m, 1, np.nan), ValueError, "gamma"),
        (lambda m: square_problem(1), ValueError, "no interior vertex.*subdivide"),
        (lambda m: ControlProblem(m, 1, dirichlet=lambda x: x[0] < -1), ValueError, "marks no"),
        (lambda m: ControlProblem(m, 1, dirichlet=lambda x: x[0] < 0.1), ValueError, "cuts the"),
        (lambda m: ControlProblem(m, 1, dirichlet=3), ValueError, r"has only \[7, 8\]"),
        (lambda m: ControlProblem(m, 1, observation=lambda x: x[0] > 2), ValueError, "is empty"),
        (lambda m: ControlProblem(m, 1, control_region=lambda x: x[0]), ValueError, "one bool"),
        (
            lambda m: ControlProblem(m, 1, source=in_corner(np.inf)),
            ValueError,
            "source is not finite",
        ),
        (lambda m: MultiscaleSolver(m), TypeError, "ControlProblem"),
        (lambda m: MultiscaleSolver(ControlProblem(m, 1), "lod"), ValueError, "method must be"),
        (lambda m: MultiscaleSolver(ControlProblem(m, 1), steps=0), ValueError, "steps must be"),
        (lambda m: MultiscaleSolver(ControlProblem(m, 1), layers="all"), ValueError, "layers must"),
        (lambda m: MultiscaleSolver(ControlProblem(m, 1), "ideal", 3), ValueError, "no steps"),
        (
            lambda m: MultiscaleSolver(ControlProblem(m, 1, observation=1), coupled=True),
            ValueError,
            "whole domain",
        ),
    ],
)
def test_bad_arguments(meshes, call, kind, message):
    with pytest.raises(kind, match=message):
        call(meshes)


def test_coordinates_of_other_meshes_are_refused(meshes):
    stranger = 1 + ufl.SpatialCoordinate(box("triangle", [12, 12]))[0]
    for coefficient, target in [(stranger, 1), (1, stranger)]:
        with pytest.raises(ValueError, match="another mesh"):
            state(meshes, coefficient, target)


@pytest.mark.skipif(COMM.size == 1, reason="needs several ranks")
def test_arguments_that_differ_between_ranks_are_refused(meshes):
    with pytest.raises(ValueError, match=r"gamma is 1\.0 on rank 0 but 2\.0 on rank 1"):
        ControlProblem(meshes, 1, 1 + COMM.rank)


def test_a_place_in_map_coordinates_keeps_its_metres_and_centimetres():
    field = lodocp.Raster(np.ones((4, 4)), [(612_000, 612_040), (7_130_000, 7_130_040)])
    with pytest.raises(ValueError, match=r"x = \(612010\.5, 7130041\.25\), is outside"):
        lodocp.ControlProblem(lodocp.mesh_of(field), field, wells=[[612_010.5, 7_130_041.25]])
