"""Data is taken for what it is, or refused."""

import warnings

import basix.ufl
import numpy as np
import pytest
import ufl
from cases import COMM, box, difference, error_against, gathered
from dolfinx import fem, mesh

import lodocp
from lodocp import AccuracyWarning, ControlProblem, FineSolver, NestedMeshes, Raster

several_ranks = pytest.mark.skipif(COMM.size == 1, reason="needs several ranks")


@pytest.fixture(scope="module")
def meshes():
    return NestedMeshes(box("triangle", [4, 4]), 3)


def state(meshes, coefficient=1.0, target=1.0, **data):
    return FineSolver(ControlProblem(meshes, coefficient, 1e-2, **data)).solve(target).state


def second(x):
    return 1 + x[0] + 2 * x[1]


@pytest.mark.parametrize("level", ["coarse", "fine"])
@pytest.mark.parametrize("mixed", [False, True])
def test_components_of_functions(meshes, level, mixed):
    linear, quadratic = (basix.ufl.element("Lagrange", "triangle", k) for k in (1, 2))
    element = basix.ufl.mixed_element([quadratic, linear]) if mixed else ("Lagrange", 1, (2,))
    whole = fem.Function(fem.functionspace(getattr(meshes, level), element))
    whole.sub(0).interpolate(lambda x: 7 + x[0])
    whole.sub(1).interpolate(second)
    right = state(meshes, target=second)
    assert difference(state(meshes, target=whole.sub(1)), right) < 1e-12
    if level == "coarse":
        batch = FineSolver(ControlProblem(meshes, 1.0, 1e-2)).solve_many([whole.sub(1)], "coarse")
        assert difference(batch[0].state, right) < 1e-12
    else:
        assert difference(state(meshes, whole.sub(1)), state(meshes, second)) < 1e-12


@pytest.mark.parametrize("degree", [1, 4])
def test_a_quadrature_coefficient_is_read_at_its_own_points(meshes, degree):
    element = basix.ufl.quadrature_element("triangle", degree=degree)
    a = fem.Function(fem.functionspace(meshes.fine, element))
    a.interpolate(second)
    assert difference(state(meshes, a), state(meshes, second)) < 1e-12


def test_a_rule_that_the_forms_lack_is_refused(meshes):
    points, weights = np.array([[0.1, 0.1], [0.5, 0.4]]), np.full(2, 0.25)
    element = basix.ufl.quadrature_element("triangle", points=points, weights=weights)
    with pytest.raises(ValueError, match="points of its own"):
        ControlProblem(meshes, fem.Function(fem.functionspace(meshes.fine, element)))


def test_ufl_that_simplifies_to_a_constant(meshes):
    x = ufl.SpatialCoordinate(meshes.fine)
    data = {"source": ufl.div(3 * x), "boundary_values": x[0].dx(1), "target": x[1].dx(1)}
    assert difference(state(meshes, 2 * ufl.grad(x), **data), state(meshes, 2.0, source=6)) < 1e-12


def test_tags_must_be_whole_numbers(meshes):
    def tags(on, values):
        cells = np.arange(on.topology.index_map(2).size_local, dtype=np.int32)
        return mesh.meshtags(on, 2, cells, np.resize(values, len(cells)))

    for values in ([0.25, 0.75], [1, 2**32 + 1]):
        with pytest.raises(ValueError, match="tags must be integers"):
            NestedMeshes(meshes.coarse, 2, tags(meshes.coarse, values))
        with pytest.raises(ValueError, match="tags must be integers"):
            ControlProblem(meshes, 1.0, observation=tags(meshes.fine, values))
    kept = NestedMeshes(meshes.coarse, 2, tags(meshes.coarse, [4.0, 9.0])).fine_cell_tags
    assert set(kept.values) == {4, 9}


def test_a_mesh_in_single_precision():
    pixels = Raster(1 + np.random.RandomState(0).rand(10, 10))
    states = [
        state(nested, pixels, pixels, boundary_values=pixels)
        for dtype in (np.float32, np.float64)
        for nested in [NestedMeshes(box("quadrilateral", [5, 5], [0.7, 0.7], dtype=dtype), 2)]
    ]
    np.testing.assert_allclose(*(np.sort(gathered(y)[1]) for y in states), rtol=1e-5)


@pytest.mark.parametrize(
    ("cell", "counts"), [("interval", [4]), ("triangle", [4, 4]), ("tetrahedron", [4, 2, 2])]
)
def test_a_marker_fixes_facets_inside_the_domain(cell, counts):
    def walls(x):
        return np.isclose(x[0], 0) | np.isclose(x[0], 0.5)

    nested = NestedMeshes(box(cell, counts), 2)
    problem = ControlProblem(nested, 1.0, dirichlet=walls, boundary_values=lambda x: x[0])
    for kind in (FineSolver, lodocp.MultiscaleSolver):
        y = kind(problem).solve_state(0.0, rtol=1e-9)
        assert error_against(y, lambda x: np.minimum(x[0], 0.5)) < 1e-7


@pytest.mark.parametrize(
    "inside", [lambda x: np.isclose(x[0], 1 / 3), lambda x: np.hypot(*(x[:2] - 0.5)) < 0.2]
)
def test_other_marks_inside_the_domain_draw_a_warning(meshes, inside):
    with pytest.warns(AccuracyWarning, match="also marks points inside the domain"):
        ControlProblem(meshes, 1.0, dirichlet=lambda x: np.isclose(x[0], 0) | inside(x))


def test_markers_of_the_whole_boundary_draw_none(meshes):
    markers = [lambda x: np.isclose(abs(x[:2] - 0.5), 0.5).any(axis=0), lambda x: x[0] < 2]
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for marker in markers:
            assert difference(state(meshes, dirichlet=marker), state(meshes)) < 1e-13


@pytest.mark.parametrize("level", ["coarse", "fine"])
def test_meshes_moved_after_nesting_are_refused(level):
    nested = NestedMeshes(box("triangle", [3, 3]), 2)
    problem = ControlProblem(nested, 1.0)
    solver = FineSolver(problem)
    getattr(nested, level).geometry.x[:] += COMM.rank == 0
    x = ufl.SpatialCoordinate(nested.fine)
    for use in (lambda: state(nested), lambda: FineSolver(problem), lambda: solver.solve(x[0])):
        with pytest.raises(ValueError, match="changed after nesting"):
            use()


@several_ranks
@pytest.mark.parametrize("name", ["coefficient", "target", "source", "boundary_values"])
def test_data_that_differs_between_ranks(meshes, name):
    mine = 1.0 + COMM.rank
    constant = fem.Constant(meshes.fine, mine)
    kinds = constant if COMM.rank else second
    for value in (mine, Raster(np.full((2, 2), mine)), constant, kinds):
        with pytest.raises(ValueError, match=f"{name} is .* on rank 0 but .* on rank 1"):
            state(meshes, **{name: value})
    with pytest.warns(AccuracyWarning, match=f"{name} returns different values"):
        state(meshes, **{name: lambda x: mine + x[0]})


@several_ranks
def test_selections_that_differ_between_ranks(meshes):
    with pytest.raises(ValueError, match="observation is 'left out' on rank 0"):
        state(meshes, observation=(lambda x: x[0] < 0.5) if COMM.rank else None)
    with pytest.warns(AccuracyWarning, match="control_region returns different values"):
        state(meshes, control_region=lambda x: x[0] < 0.3 * (1 + COMM.rank))


def test_a_contrast_that_rounding_decides_draws_a_warning(meshes):
    for field in (Raster([[1e-7, 1e7]]), [1.0, 1e14]):
        with pytest.warns(AccuracyWarning, match=r"contrast of 1.0e\+14"):
            ControlProblem(meshes, field)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        ControlProblem(meshes, Raster([[1e-20, 1e-11]]))
        ControlProblem(meshes, Raster([[[1e-3, 1e4]], [[1e-9, 1e3]]], dimension=2))  # As in rock.
