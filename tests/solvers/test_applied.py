"""`Solution.applied` integrates to what the control puts in, and so does its field in a file."""

import h5py
import meshio
import numpy as np
import pytest
import ufl
from cases import COMM, box, distorted, rough
from dolfinx import fem

import lodocp
from lodocp import ControlProblem, FineSolver, NestedMeshes, Raster

CONTROLS = {
    "everywhere": {},
    "region": {"control_region": lambda x: np.hypot(x[0] - 0.3, x[1] - 0.6) < 0.2},
    "wall": {"control_boundary": lambda x: x[0] < 1e-9},
    "wells": {"wells": [[0.31, 0.4], [0.75, 0.75]]},
}
LOSS = 7.0


def integral(form):
    return COMM.allreduce(fem.assemble_scalar(fem.form(form)))


def heated(meshes, coefficient=rough, **data):
    """Return a solution, and the power that the walls lose."""
    problem = ControlProblem(meshes, coefficient, 1e-4, dirichlet=False, robin=LOSS, **data)
    solution = FineSolver(problem).solve(lambda x: 20 + 5 * x[0])
    return solution, integral(LOSS * solution.state * ufl.ds)


def areas(points, quadrilaterals):
    x, y = points[quadrilaterals, 0], points[quadrilaterals, 1]
    return abs((x * np.roll(y, 1, axis=1) - y * np.roll(x, 1, axis=1)).sum(axis=1)) / 2


@pytest.mark.parametrize("control", CONTROLS)
@pytest.mark.parametrize("is_nested", [False, True])
def test_what_is_applied_is_what_the_walls_lose(control, is_nested, shared_path):
    meshes = NestedMeshes(distorted("quadrilateral", [4, 4]), 3)
    solution, lost = heated(meshes if is_nested else meshes.fine, **CONTROLS[control])
    assert integral(solution.applied * ufl.dx) == pytest.approx(lost, rel=1e-9)
    for suffix in ("vtu", "xdmf"):
        solution.write(shared_path / f"result.{suffix}")
        result = meshio.read(shared_path / f"result.{suffix}")
        applied = result.cell_data["applied"][0].ravel()
        assert applied @ areas(result.points, result.cells[0].data) == pytest.approx(lost, rel=1e-9)
    solution.write(shared_path / "result.npz")
    np.testing.assert_array_equal(
        np.sort(np.load(shared_path / "result.npz")["applied"]), np.sort(applied)
    )


def test_it_is_the_control_inside_its_region_and_zero_outside():
    solution, lost = heated(box("tetrahedron", [4, 3, 3]), control_region=lambda x: x[0] < 0.25)
    inside = ufl.conditional(
        ufl.SpatialCoordinate(solution.state.function_space.mesh)[0] < 0.25, 1, 0
    )
    assert integral((solution.applied - inside * solution.control) ** 2 * ufl.dx) < 1e-20 * lost**2
    assert integral(solution.control * ufl.dx) > 1.3 * lost


def test_nothing_is_applied_in_inactive_cells():
    field = Raster(np.ones((8, 8)), active=np.hypot(*np.indices((8, 8)) - 3.5) > 1.6)
    solution, lost = heated(box("quadrilateral", [8, 8]), field)
    assert integral(solution.applied * ufl.dx) == pytest.approx(lost, rel=1e-9)


def test_a_series_has_it_for_each_target(shared_path):
    problem = ControlProblem(box("triangle", [4, 4]), 1.0, 1e-3, **CONTROLS["region"])
    batch = FineSolver(problem).solve_many([1.0, 3.0])
    batch.write(shared_path / "series.xdmf")
    with h5py.File(shared_path / "series.h5") as file:
        means = [file[f"Function/applied/{step}"][:].mean() for step in (0, 1)]
    assert means == pytest.approx([integral(solution.applied * ufl.dx) for solution in batch])


@pytest.mark.serial
def test_a_result_of_a_release_without_it_is_still_replaced(tmp_path):
    solution = lodocp.solve(ControlProblem(box("triangle", [3, 3]), 1.0, 1e-3), 1.0)
    for suffix in ("vtu", "npz", "xdmf"):
        solution.write(tmp_path / f"old.{suffix}")
    result, arrays = meshio.read(tmp_path / "old.vtu"), dict(np.load(tmp_path / "old.npz"))
    del result.cell_data["applied"], arrays["applied"]
    result.write(tmp_path / "old.vtu")
    np.savez(tmp_path / "old.npz", **arrays)
    with h5py.File(tmp_path / "old.h5", "a") as file:
        del file["Function/applied"]
    index = (tmp_path / "old.xdmf").read_text()
    start = index.index('<Attribute Name="applied"')
    (tmp_path / "old.xdmf").write_text(index[:start] + index[start:].partition("</Attribute>")[2])
    for suffix in ("vtu", "npz", "xdmf"):
        solution.write(tmp_path / f"old.{suffix}")
        assert b"applied" in (tmp_path / f"old.{suffix}").read_bytes()
