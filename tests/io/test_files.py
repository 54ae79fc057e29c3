"""Saved spaces and written results."""

import shutil
import subprocess
import sys
from pathlib import Path

from mpi4py import MPI

import dolfinx
import h5py
import meshio
import numpy as np
import pytest
import ufl
from actuator_cases import Site
from cases import (
    COMM,
    box,
    difference,
    distorted,
    gathered,
    launch,
    poor_paper_space,
    rough,
    square_problem,
    tagged_square,
    unresolved_data,
)
from plain import heat_loss, holed

import lodocp
from lodocp import MultiscaleSolver
from lodocp.io.meshes.reader import TaggedMesh
from lodocp.multiscale.lod.kernel import Kernel

VERSION_1 = Path(__file__).parents[1] / "saved_spaces" / "space_version_1.h5"


def full_problem(comm, meshes=None):
    """Everything that a file can hold."""
    if meshes is None:
        coarse, cell_tags, facet_tags = tagged_square(3, comm)
        meshes = lodocp.NestedMeshes(coarse, 5, cell_tags, facet_tags)
    x = ufl.SpatialCoordinate(getattr(meshes, "fine", None) or meshes.mesh)
    return lodocp.ControlProblem(
        meshes,
        ufl.as_matrix([[2 + x[0], 0.5], [0.5, 1 + x[1]]]),
        1e-2,
        dirichlet=[7, 8],
        boundary_values=x[0] / 4,
        source=1.0,
        observation=2,
        control_region=lambda x: x[1] < 0.8,
    )


def on_a_given_mesh(comm):
    return full_problem(comm, TaggedMesh(*tagged_square(14, comm), {"far": (1, 8)}))


def from_a_form(comm):
    domain = holed("tetrahedron", 5, comm)
    form, conditions = heat_loss(dolfinx.fem.functionspace(domain, ("Lagrange", 1)))
    return lodocp.ControlProblem(domain, form, 1e-3, dirichlet=conditions)


def in_hexahedra(comm):
    return lodocp.ControlProblem(
        lodocp.NestedMeshes(distorted("hexahedron", [3, 2, 2], comm), 4), rough
    )


def in_channels(comm):
    field = lodocp.Raster(np.where(np.arange(12) % 5 == 1, 1e5, 1.0)[:, None] * np.ones(12))
    return square_problem(3, 4, field, 1e-3, comm, boundary_values=lambda x: 300 + x[0])


SPACES = {
    "default": (lambda comm: square_problem(9, comm=comm), {}),
    "everything": (full_problem, {}),
    "slow modes": (in_channels, {"degree": 1, "rtol": 1e-3}),
    "paper": (full_problem, {"space": "paper"}),
    "given mesh": (on_a_given_mesh, {"parts": 7}),
    "own form": (from_a_form, {}),
    "hexahedra": (in_hexahedra, {}),
    "schwarz": (lambda comm: square_problem(4, 5, comm=comm), {"method": "schwarz", "steps": 2}),
    "ideal": (lambda comm: square_problem(4, comm=comm, source=1.0), {"method": "ideal"}),
    "two cells": (
        lambda comm: lodocp.ControlProblem(
            lodocp.NestedMeshes(box("interval", [2], comm=comm), 2), 1
        ),
        {},
    ),
}


@pytest.mark.parametrize("name", SPACES)
@poor_paper_space
@unresolved_data
def test_a_space_loads_on_any_number_of_ranks(name, shared_path, monkeypatch):
    make, options = SPACES[name]
    original = MultiscaleSolver(make(COMM), **options)
    original.save(shared_path / "many.h5")
    monkeypatch.delattr(Kernel, "correct")
    alone = MultiscaleSolver.load(shared_path / "many.h5", MPI.COMM_SELF)
    if COMM.rank == 0:
        alone.save(shared_path / "one.h5")
    COMM.barrier()
    expected = original.solve(rough)
    for solver in (alone, MultiscaleSolver.load(shared_path / "one.h5", COMM)):
        solution = solver.solve(rough)
        # The cycle depends on the order of the nodes, and a plain Galerkin solution does not.
        is_renumbered = COMM.size > 1 or name in ("given mesh", "own form")
        is_cycled = original.rtol is not None and is_renumbered
        assert difference(solution.state, expected.state) < (original.rtol if is_cycled else 1e-10)
        assert difference(solution.control, expected.control) < (0.01 if is_cycled else 1e-10)
        assert solution.iterations <= expected.iterations + is_cycled
        for attribute in ("method", "steps", "coupled", "space", "degree", "rtol", "dimension"):
            assert getattr(solver, attribute) == getattr(original, attribute)


@pytest.mark.serial
@pytest.mark.slow
def test_saved_on_two_ranks_and_solved_on_one_and_three(tmp_path):
    space = tmp_path / "space.h5"
    launch("-m", "lodocp", "build", "--coefficient", 2, "--coarse", 9, "--output", space, ranks=2)
    for ranks in (1, 3):
        output = tmp_path / f"{ranks}.npz"
        launch(
            "-m",
            "lodocp",
            "solve",
            "--space",
            space,
            "--target",
            1,
            "--output",
            output,
            ranks=ranks,
        )
    one, three = (np.load(tmp_path / f"{ranks}.npz") for ranks in (1, 3))
    for name in one:
        np.testing.assert_allclose(three[name], one[name], atol=1e-3 * abs(one[name]).max())


def test_version_1_files_open():
    """The file is kept for good. Its problem is `full_problem`."""
    solver = MultiscaleSolver.load(VERSION_1, COMM)
    fine = lodocp.FineSolver(full_problem(COMM)).solve(1.0, bounds=(0, 3))
    assert solver.solve(1.0).cost == pytest.approx(0.14186983905706818, rel=1e-10)
    assert difference(solver.solve(1.0, bounds=(0, 3), rtol=1e-9).state, fine.state) < 1e-8
    assert solver.problem.meshes.fine_facet_tags is not None
    assert (solver.space, solver.degree, solver.rtol) == ("paper", None, None)


def test_version_2_files_open():
    """The file is kept for good. Its problem is `in_channels`, and it has eigenfunctions."""
    solver = MultiscaleSolver.load(VERSION_1.with_name("space_version_2.h5"), COMM)
    assert (solver.space, solver.degree, solver.rtol) == ("moments", 0, 0.01)
    assert solver.dimension > 9
    fine, plain = (
        lodocp.FineSolver(in_channels(COMM)).solve(302.0),
        solver.solve(302.0, rtol=np.inf),
    )
    assert plain.cost == pytest.approx(1.1250633882949794, rel=1e-9)
    assert difference(solver.solve(302.0, rtol=1e-8).control, fine.control) < 1e-7


def test_version_3_files_open():
    """The file is kept for good. Its problem is `in_channels`, and it holds a start alone."""
    solver = MultiscaleSolver.load(VERSION_1.with_name("space_version_3.h5"), COMM)
    solution, exact = solver.solve(302.0), lodocp.FineSolver(in_channels(COMM)).solve(302.0)
    assert difference(solution.control, exact.control) < 0.01
    assert (
        solution.iterations < lodocp.FineSolver(solver.problem, rtol=0.01).solve(302.0).iterations
    )
    assert solver.solve(302.0, rtol=np.inf).cost == pytest.approx(1.1250633882949794, rel=1e-6)


def test_version_4_files_open():
    """The file is kept for good. Its problem is `on_a_given_mesh`, in 7 parts."""
    solver = MultiscaleSolver.load(VERSION_1.with_name("space_version_4.h5"), COMM)
    exact = lodocp.FineSolver(on_a_given_mesh(COMM)).solve(1.0)
    assert difference(solver.solve(1.0).control, exact.control) < 0.01
    assert difference(solver.solve(1.0, rtol=1e-9).control, exact.control) < 1e-7
    assert (solver.parts, solver.problem.meshes.names) == (7, {"far": (1, 8)})


def with_shapes(comm):
    part = Site("triangle", 6, comm=comm).tagged
    actuators = {"zone": "zone 2", "fan": lodocp.WallFlux("lid"), "clamp": lodocp.WallValue("base")}
    return lodocp.ControlProblem(
        part, rough, 0, dirichlet="left", actuators=actuators, observation="right"
    )


def test_version_5_files_open():
    """The file is kept for good. Its problem is `with_shapes`, in 3 parts."""
    solver = MultiscaleSolver.load(VERSION_1.with_name("space_version_5.h5"), COMM)
    found, exact = (each.solve(1.0) for each in (solver, lodocp.FineSolver(with_shapes(COMM))))
    assert found.actuators == pytest.approx(exact.actuators, rel=1e-5)
    assert found.budget() == pytest.approx(exact.budget(), rel=1e-5)


@pytest.mark.serial
def test_a_space_that_is_open_elsewhere_is_not_called_damaged(tmp_path):
    MultiscaleSolver(square_problem(3)).save(tmp_path / "space.h5")
    script = "import h5py, sys; f = h5py.File(sys.argv[1], 'r+'); print(flush=True); input()"
    command = [sys.executable, "-c", script, tmp_path / "space.h5"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        holder.stdout.readline()
        with pytest.raises(OSError, match="in use"):
            MultiscaleSolver.load(tmp_path / "space.h5", COMM)
        holder.communicate(b"\n")


def alter(name):
    def change(path):
        with h5py.File(path, "r+") as file:
            file[name][-1] += 1

    return change


def set_version(path):
    with h5py.File(path, "r+") as file:
        file.attrs["version"] = 6


def drop_source(path):
    with h5py.File(path, "r+") as file:
        del file["cells/source"]


@pytest.mark.parametrize(
    ("damage", "kind", "message"),
    [
        (lambda path: path.write_bytes(path.read_bytes()[:-100]), ValueError, "truncated"),
        (alter("basis/details"), ValueError, "checksum of cell 17"),
        (alter("space/points"), ValueError, "checksum of its mesh"),
        (drop_source, ValueError, "altered"),
        (set_version, ValueError, "version 6, newer .* Upgrade"),
        (lambda path: h5py.File(path, "w").close(), ValueError, "not a saved space"),
        (lambda path: path.unlink(), FileNotFoundError, "space.h5"),
    ],
)
def test_damaged_files_are_refused(damage, kind, message, shared_path):
    if COMM.rank == 0:
        damage(shutil.copyfile(VERSION_1, shared_path / "space.h5"))
    COMM.barrier()
    with pytest.raises(kind, match=message):
        MultiscaleSolver.load(shared_path / "space.h5", COMM)


@pytest.mark.serial
def test_a_killed_save_leaves_the_earlier_file(tmp_path):
    path = shutil.copyfile(VERSION_1, tmp_path / "space.h5")
    script = (
        "import os, sys, lodocp, lodocp.io.saved.space_format as f;"
        "f.Writer.finish = lambda _: os.kill(os.getpid(), 9);"
        "lodocp.MultiscaleSolver.load(sys.argv[1]).save(sys.argv[1])"
    )
    assert launch("-c", script, path, check=False).returncode == -9
    assert path.read_bytes() == VERSION_1.read_bytes()


def test_unwritable_paths_are_refused(shared_path):
    solver = MultiscaleSolver(square_problem(4))
    with pytest.raises(FileNotFoundError, match="Cannot write"):
        solver.save(shared_path / "absent" / "space.h5")
    with pytest.raises(ValueError, match=r"must end in \.xdmf"):
        solver.solve(1.0).write(shared_path / "result.txt")
    solver.save(shared_path / "run.h5")
    with pytest.raises(FileExistsError, match="saved space"):
        solver.solve(1.0).write(shared_path / "run.xdmf")


@pytest.mark.parametrize("suffix", [".xdmf", ".npz"])
@unresolved_data
def test_results_open_in_another_reader(suffix, shared_path):
    solution, path = (
        MultiscaleSolver(square_problem(4, gamma=0.1)).solve(rough),
        shared_path / f"u{suffix}",
    )
    solution.write(path)
    if suffix == ".npz":
        fields = np.load(path)
        points, cells, coefficient = fields["points"], fields["cells"], fields["coefficient"]
    else:
        grid = meshio.read(path)
        points, cells, fields = grid.points, grid.cells[0].data, grid.point_data
        coefficient = grid.cell_data["coefficient"][0].ravel()
    order = np.lexsort(np.round(points, 9).T)
    for name in ("state", "control", "adjoint"):
        np.testing.assert_array_equal(
            fields[name].ravel()[order], gathered(getattr(solution, name))[1]
        )
    midpoints = np.pad(points[cells].mean(axis=1)[:, :2], ((0, 0), (0, 1)))
    np.testing.assert_allclose(coefficient, rough(midpoints.T))


@pytest.mark.skipif(not dolfinx.has_adios2, reason="this DOLFINx has no ADIOS2")
def test_vtx_holds_the_values(shared_path):
    solution = lodocp.FineSolver(full_problem(COMM)).solve(1.0)
    solution.write(shared_path / "u.bp")
    COMM.barrier()
    stored = b"".join(part.read_bytes() for part in (shared_path / "u.bp").glob("data.*"))
    assert solution.state.x.array.tobytes() in stored
    assert b"coefficient" in stored


@pytest.mark.parametrize("cell", ["interval", "quadrilateral", "tetrahedron", "hexahedron"])
def test_a_vtu_file_has_what_the_xdmf_file_has(cell, shared_path):
    dimension = {"interval": 1, "quadrilateral": 2}.get(cell, 3)
    problem = lodocp.ControlProblem(box(cell, [4] * dimension), 1 + np.eye(dimension), 1e-3)
    solution = lodocp.solve(problem, lambda x: x[0])
    for name in ("u.vtu", "u.vtu", "u.xdmf"):
        solution.write(shared_path / name)

    def corners(name):
        mesh = meshio.read(shared_path / name)
        rows = np.c_[mesh.points[:, :dimension], mesh.point_data["control"]][mesh.cells[0].data]
        return sorted(rows.tolist()), mesh.cell_data["coefficient"][0].sum()

    assert corners("u.vtu") == corners("u.xdmf")


def test_a_batch_is_written_as_one_series(shared_path):
    solver = MultiscaleSolver(square_problem(3, 3, gamma=1e-3))
    solver.solve(1.0).write(shared_path / "batch.xdmf")
    for count in (2, 11):
        (batch := solver.solve_many(1.0 + np.arange(count))).write(shared_path / "batch.xdmf")
    with meshio.xdmf.TimeSeriesReader(shared_path / "batch.xdmf") as reader:
        points, _ = reader.read_points_cells()
        steps = [reader.read_data(step) for step in range(reader.num_steps)]
    assert [time for time, *_ in steps] == list(range(11))
    for solution, (_, nodal, _) in zip(batch, steps, strict=True):
        np.testing.assert_allclose(nodal["state"][:, 0], solution.at(points).state, atol=1e-12)
    with pytest.raises(ValueError, match=r"must end in \.xdmf"):
        batch.write(shared_path / "batch.npz")
