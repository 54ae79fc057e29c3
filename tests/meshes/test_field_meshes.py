"""`mesh_of`: the active cells of a field, with its own spacing."""

import numpy as np
import pytest
import scipy.ndimage
import ufl
from cases import COMM, difference, error_against, gathered
from dolfinx import fem
from hypothesis import given
from hypothesis import strategies as st

import lodocp
from lodocp import ControlProblem, FineSolver, MultiscaleSolver, Raster, mesh_of


def left(x):
    return x[0] < 1e-9


def right(x):
    return x[0] > 1 - 1e-9


@given(
    shape=st.lists(st.integers(1, 5), min_size=1, max_size=3),
    refinement=st.integers(1, 2),
    seed=st.integers(0, 999),
)
def test_the_mesh_has_the_volume_and_the_nodes_of_the_active_cells(shape, refinement, seed):
    random = np.random.RandomState(seed)
    active, widths = random.uniform(size=shape) < 0.6, [random.uniform(1, 3, n) for n in shape]
    active.flat[0] = True
    domain = mesh_of(Raster(active, dimension=len(shape), spacing=widths[::-1]), refinement)
    volume = COMM.allreduce(fem.assemble_scalar(fem.form(1 * ufl.dx(domain))))
    assert volume == pytest.approx(np.prod(np.meshgrid(*widths, indexing="ij"), 0)[active].sum())
    for axis in range(len(shape)):
        active = active.repeat(refinement, axis)
    around = np.lib.stride_tricks.sliding_window_view(np.pad(active, 1), [2] * len(shape))
    nodes = sum(scipy.ndimage.label(c)[1] for c in around.reshape(-1, *[2] * len(shape)))
    assert domain.topology.index_map(0).size_global == nodes


@pytest.mark.parametrize("depth", [(), (3,)])
def test_a_diagonal_wall_is_tight(depth):
    field = Raster(np.ones((*depth, 16, 16)) - np.eye(16))
    problem = ControlProblem(
        mesh_of(field),
        field,
        dirichlet=lambda x: left(x) | right(x),
        boundary_values=lambda x: 1 - x[0],
        sensors=np.array([[0.2, 0.8, 0.1], [0.8, 0.2, 0.1]])[:, : 2 + len(depth)],
    )
    solution = MultiscaleSolver(problem).solve([0, 0], gamma=1e12)
    np.testing.assert_allclose(solution.readings, [1, 0], atol=1e-6)


@pytest.mark.parametrize("refinement", [1, 3])
def test_uneven_layers_are_resistors_in_series(refinement):
    thickness, k = np.array([2.0, 7.0, 0.5, 3.0]), np.array([1.0, 50.0, 0.1, 4.0])
    values, extent = k[:, None, None] * np.ones((4, 3, 2)), [(0, 4), (5, 8), (100, 112.5)]
    field = Raster(values, extent, spacing=[[1, 3], 1, thickness])
    faces, drops = 100 + np.cumsum([0, *thickness]), np.cumsum([0, *(thickness / k)])

    def exact(x):
        return np.interp(x[2], faces, drops)

    problem = ControlProblem(
        mesh_of(field, refinement),
        field,
        dirichlet=lambda x: abs(x[2] - 106.25) > 6.24,
        boundary_values=exact,
    )
    assert error_against(FineSolver(problem).solve_state(0.0), exact) < 1e-8
    assert field.flip("z").block(z=slice(0, 2)).faces()[2].tolist() == [100, 103, 103.5]


def test_a_raster_without_an_extent_covers_the_whole_field(shared_path):
    field = Raster(np.pad(np.ones((6, 6)), [(0, 2), (2, 0)]))
    values = np.arange(64.0).reshape(8, 8)
    solver = MultiscaleSolver(ControlProblem(mesh_of(field), field, 1e-4))
    expected = solver.solve(Raster(values, [(0, 1), (0, 1)]), rtol=1e-8)
    solver.save(shared_path / "space.h5")
    for each in (solver, MultiscaleSolver.load(shared_path / "space.h5", COMM)):
        assert difference(each.solve(Raster(values), rtol=1e-8).state, expected.state) < 1e-6


def test_closed_pores_get_the_state_zero_and_one_warning(shared_path):
    filled = np.ones((16, 16))
    filled[3:13, 5:10] = 0
    scan = filled.copy()
    scan[[5, 9, 10], 7] = 1

    def problem(values, **data):
        field = Raster(values)
        walls = {"dirichlet": right, "control_boundary": left}
        return ControlProblem(mesh_of(field), field, 1e-3, **walls, **data)

    with pytest.warns(UserWarning, match="2 closed pore") as caught:
        solver = MultiscaleSolver(problem(scan, source=Raster(filled)))
        solution = solver.solve(1.0, rtol=1e-8)
    assert len(caught) == 1
    expected = FineSolver(problem(filled, source=1.0)).solve(1.0)
    assert solution.cost == pytest.approx(expected.cost + 1.5 / 256, rel=1e-6)
    points, state = gathered(solution.state)
    assert not state[(abs(points[:, :2] - [15 / 32, 0.5]) < [0.04, 0.25]).all(axis=1)].any()
    with pytest.raises(ValueError, match="has no control"):
        problem(scan, source=1.0)


def test_bad_arguments():
    with pytest.raises(TypeError, match="must be a Raster"):
        mesh_of(np.ones((3, 3)))
    with pytest.raises(ValueError, match="no active cell"):
        mesh_of(Raster(np.zeros((3, 3))))
    with pytest.raises(ValueError, match="refinement"):
        mesh_of(Raster(np.ones((3, 3))), 0)
    with pytest.raises(TypeError, match="mesh_of"):
        lodocp.ControlProblem(Raster(np.ones((3, 3))), 1.0)
