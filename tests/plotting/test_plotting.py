"""Pictures show the right values at the right places."""

import numpy as np
import pytest
from cases import COMM, box, distorted, poor_paper_space, square_problem
from dolfinx import fem
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.contour import ContourSet
from matplotlib.text import Text

import lodocp
from lodocp.plotting import sections


@pytest.mark.parametrize("cell", ["tetrahedron", "hexahedron"])
@pytest.mark.parametrize("height", [0.0, 0.37, 1.0])
def test_a_section_covers_the_plane_with_the_field_s_values(cell, height):
    mesh = distorted(cell, [3, 3, 3])
    cells = mesh.geometry.dofmaps[0][: mesh.topology.index_map(3).size_local]
    part = sections.section(mesh, (mesh.geometry.x @ [1, 10, 100])[cells], ("y", height))
    assert (part is None) == (COMM.rank > 0)
    if part is not None:
        area = abs(np.linalg.det(part.points[:, 1:] - part.points[:, :1])).sum() / 2
        assert (area, part.axes) == (pytest.approx(1), "xz")
        np.testing.assert_allclose(part.values, part.points @ [1, 100] + 10 * height, atol=1e-6)


def test_compared_fields_share_a_scale():
    space = square_problem(2).function_space
    fields = {"low": fem.Function(space), "high": fem.Function(space)}
    fields["low"].interpolate(lambda x: x[0])
    fields["high"].interpolate(lambda x: 3 * x[1])
    figure = lodocp.plotting.plot_fields(fields)
    assert (figure is None) == (COMM.rank > 0)
    for axes in figure.axes[:2] if figure else ():
        assert axes.collections[0].get_clim() == pytest.approx((0, 3))
        assert (axes.get_xlabel(), axes.get_ylabel()) == ("x", "y")


@pytest.mark.parametrize("cell", ["interval", "triangle", "hexahedron"])
@pytest.mark.slow
@poor_paper_space
def test_every_picture_in_every_dimension(cell, shared_path):
    counts = [2] * {"interval": 1, "triangle": 2, "hexahedron": 3}[cell]
    problem = lodocp.ControlProblem(
        lodocp.NestedMeshes(box(cell, counts), 3), lambda x: 1 + 99 * x[0]
    )
    solver, plotting = lodocp.MultiscaleSolver(problem), lodocp.plotting
    figures = [
        plotting.plot_coefficient(problem),
        plotting.plot_solution(solver.solve(1.0), shared_path / "u.png"),
        plotting.plot_basis_function(lodocp.MultiscaleSolver(problem, space="paper"), 0),
        plotting.plot_convergence([0.5, 0.25], {"error": [0.1, 0.02]}),
        plotting.plot_basis_function(solver, 0),
    ]
    assert (shared_path / "u.png").read_bytes().startswith(b"\x89PNG")
    if COMM.rank == 0:
        assert [sum(bool(a.get_title()) for a in figure.axes) for figure in figures] == [
            1,
            9 if cell == "hexahedron" else 3,
            3,
            0,
            2,
        ]
        assert len(figures[3].axes[0].lines) == 3


def test_a_solution_in_3d_has_three_slices_without_its_inactive_cells():
    active = np.ones((4, 6, 8), bool)
    active[:, :, :2] = False
    field = lodocp.Raster(np.ones(active.shape), [(0, 8), (0, 6), (0, 4)], active=active)
    problem = lodocp.ControlProblem(box("hexahedron", [8, 6, 4], [8, 6, 4]), field, 1e-2)
    if figure := lodocp.plotting.plot_solution(lodocp.solve(problem, 1.0)):
        states = figure.axes[1:9:3]
        titles = [f"state at {plane}" for plane in ("z = 2", "y = 3", "x = 4")]
        assert [axes.get_title() for axes in states] == titles
        assert [axes.dataLim.x0 for axes in states] == [2, 2, 0]
        assert [bar.get_ylabel() for bar in figure.axes[9:]] == ["coefficient", "state", "control"]


def panel(figure, title):
    (axes,) = (axes for axes in figure.axes if axes.get_title() == title)
    return axes


def drawn(axes, label):
    (artist,) = (child for child in axes.get_children() if child.get_label() == label)
    return artist


def assert_apart(texts):
    boxes = [Text.get_window_extent(text) for text in texts]
    assert [one.count_overlaps(boxes) for one in boxes] == [1] * len(boxes)


def test_close_wells_at_map_coordinates_keep_their_labels_apart(shared_path):
    corner = np.array([512_000, 5_403_000])
    field = lodocp.Raster(np.ones((20, 20)), [(x, x + 2000) for x in corner])
    places = corner + 1000 + np.random.RandomState(0).uniform(-150, 150, (10, 2))
    wells = {f"GW-{n}$": tuple(place) for n, place in enumerate(places)}
    problem = lodocp.ControlProblem(lodocp.mesh_of(field), field, 1e4, wells=wells)
    solution = lodocp.solve(problem, lambda x: (x[0] - corner[0] - 900) / 500, bounds=(-0.2, 1))
    rates = solution.actuators
    if figure := lodocp.plotting.plot_solution(solution, shared_path / "site.png"):
        FigureCanvasAgg(figure).draw()
        state = panel(figure, "state")
        assert [text.get_text() for text in state.texts if text.get_visible()] == list(wells)
        assert_apart(state.texts)
        assert_apart(state.get_xticklabels())
        assert state.get_xticklabels()[0].get_text() == "512000"
        bars = panel(figure, "rates")
        names = [text.get_text() for text in bars.get_yticklabels()]
        assert dict(zip(names, (bar.get_width() for bar in bars.patches), strict=True)) == rates


@pytest.mark.parametrize("keyword", ["control_boundary", "control_dirichlet"])
def test_a_wall_s_control_is_drawn_along_the_wall(keyword):
    """The wall turns a corner, so the abscissa is the distance along it."""
    walls = {keyword: lambda x: (x[0] > 1.999) | (x[1] > 0.999), "dirichlet": False, "robin": 1.0}
    problem = lodocp.ControlProblem(box("triangle", [8, 4], [2, 1]), 1.0, 1e-3, **walls)
    solution = lodocp.solve(problem, lambda x: x[0] + x[1] ** 2)
    distances = np.arange(13) / 4
    points = np.column_stack([np.minimum(2, 3 - distances), np.minimum(1, distances)])
    expected = solution.at(points).control
    if figure := lodocp.plotting.plot_solution(solution):
        axes = panel(figure, "control on the wall")
        assert axes.get_xlabel() == "distance along the wall from (2, 0)"
        assert np.interp(distances, *axes.lines[0].get_data()) == pytest.approx(expected)


def test_contours_and_the_outlines_of_regions_and_of_bounds():
    problem = lodocp.ControlProblem(
        box("triangle", [16, 16]), 1.0, 1e-5, observation=lambda x: x[0] > 0.25
    )
    solution = lodocp.FineSolver(problem).solve(1.0, bounds=(None, 10.0))
    figure = lodocp.plotting.plot_solution(solution)
    lines = None
    if figure:
        state = panel(figure, "state")
        observed = np.array(drawn(state, "observed").get_segments())
        assert np.linalg.norm(observed[:, 1] - observed[:, 0], axis=1).sum() == pytest.approx(3.5)
        assert observed[..., 0].min() == pytest.approx(0.25)
        (contours,) = (x for x in state.collections if isinstance(x, ContourSet))
        bound = drawn(panel(figure, "control"), "control at a bound").get_segments()
        lines = (contours.levels[2], contours.get_paths()[2].vertices, np.concatenate(bound))
    level, on_contour, on_outline = COMM.bcast(lines)
    assert solution.at(on_contour).state == pytest.approx(level)
    assert solution.at(on_outline).control == pytest.approx(10)


def test_the_state_s_bound_is_marked_where_it_is_reached():
    problem = lodocp.ControlProblem(box("quadrilateral", [12, 12]), 1.0, 1e-4, wells=[(0.5, 0.25)])
    solution = lodocp.solve(problem, 1.0, state_bounds=(None, 0.5))
    if figure := lodocp.plotting.plot_solution(solution):
        marks = drawn(panel(figure, "state"), "state at a bound").get_xydata()
        np.testing.assert_allclose(marks, [(0.5, 0.25)] * len(marks))
        assert len(marks)


@pytest.mark.slow
@pytest.mark.parametrize("cell", ["interval", "tetrahedron", "hexahedron"])
@pytest.mark.parametrize("in_time", [False, True])
def test_a_wall_s_control_in_other_dimensions(cell, in_time, shared_path):
    domain = box(cell, [3] * (1 if cell == "interval" else 3))
    walls = {"dirichlet": lambda x: x[0] < 1e-9, "control_boundary": lambda x: x[0] > 0.999}
    problem = lodocp.ControlProblem(domain, 1.0, 1e-9, **walls)
    stated = lodocp.TransientProblem(problem, [0, 1e9]) if in_time else problem
    solution = lodocp.solve(stated, lambda x: 2 * x[0], rtol=1e-6)
    if figure := lodocp.plotting.plot_solution(solution, shared_path / "wall.png"):
        axes = [axes for axes in figure.axes if axes.get_label() != "<colorbar>"][-1]
        values = axes.lines[0].get_ydata() if axes.lines else axes.collections[0].get_array()
        np.testing.assert_allclose(values, 2, rtol=1e-3)


def test_a_wall_of_two_faces_is_drawn_in_perspective(shared_path):
    faces = {"dirichlet": False, "robin": 1.0, "control_boundary": lambda x: x[:2].max(0) > 0.999}
    problem = lodocp.ControlProblem(box("hexahedron", [3, 3, 3]), 1.0, 1e-3, **faces)
    solution = lodocp.solve(problem, 1.0)
    inflow = solution.budget()["control"]
    if figure := lodocp.plotting.plot_solution(solution, shared_path / "u.png", plane=("z", 0.5)):
        axes = panel(figure, "control on the wall")
        assert axes.name == "3d"
        assert axes.collections[0].get_array().sum() / 9 == pytest.approx(inflow)
