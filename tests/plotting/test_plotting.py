"""Pictures show the right values at the right places."""

import numpy as np
import pytest
from cases import COMM, box, distorted, poor_paper_space, square_problem
from dolfinx import fem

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
