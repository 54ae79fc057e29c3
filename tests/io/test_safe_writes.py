"""No write destroys a file that is not its own earlier output, or leaves a broken one."""

import errno
import os
from pathlib import Path
from xml.etree import ElementTree

from mpi4py import MPI

import dolfinx
import h5py
import meshio
import numpy as np
import pytest
from cases import COMM, box, launch, square_problem
from PIL import Image

import lodocp
from lodocp import ControlProblem, FineSolver, MultiscaleSolver, NestedMeshes

SCRIPT = Path(__file__).parents[1] / "scripts" / "interrupted_writes.py"
NAMES = ["run.xdmf", "run.npz", "space.h5", "run.png", "run.pdf", *["run.bp"] * dolfinx.has_adios2]


@pytest.fixture(scope="module")
def solver():
    return MultiscaleSolver(square_problem(3, 3), steps=2)


def write(solver, path):
    if path.suffix == ".h5":
        solver.save(path)
    elif path.suffix in (".png", ".pdf"):
        lodocp.plotting.plot_convergence([0.5, 0.25], {"error": [1, 0.5]}, path)
    else:
        solver.solve(1.0).write(path)


def once(action):
    if COMM.rank == 0:
        action()
    COMM.barrier()


def contents(folder):
    found = {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}
    COMM.barrier()
    return found


def read_back(path):
    """What a reader of the whole file finds, as something that can be compared."""
    if path.suffix == ".xdmf":
        return meshio.read(path).point_data["state"].tolist()
    if path.suffix == ".npz":
        return {name: array.tolist() for name, array in np.load(path).items()}
    if path.suffix == ".h5":
        return MultiscaleSolver.load(path, MPI.COMM_SELF).problem.gamma
    if path.suffix == ".bp":
        return {part.name: part.read_bytes() for part in path.glob("data.*")}
    return path.read_bytes()


@pytest.mark.parametrize("name", NAMES)
def test_only_earlier_output_is_replaced(solver, shared_path, name):
    path = shared_path / name
    once(lambda: path.write_text("notes"))
    with pytest.raises(FileExistsError, match="Choose another name"):
        write(solver, path)
    assert contents(shared_path) == {path: b"notes"}
    once(path.unlink)
    write(solver, path)
    first = contents(shared_path)
    write(solver, path)
    assert contents(shared_path).keys() == first.keys()


def test_inputs_of_the_same_format_are_spared(solver, shared_path):
    def make_inputs():
        with h5py.File(shared_path / "perm.h5", "w") as file:
            file["k"] = np.ones((3, 3))
        np.savez(shared_path / "perm.npz", k=np.ones((3, 3)))
        Image.new("L", (3, 3)).save(shared_path / "perm.png")
        (shared_path / "perm.bp").mkdir()
        (shared_path / "perm.bp" / "notes").write_text("notes")

    once(make_inputs)
    with dolfinx.io.XDMFFile(COMM, shared_path / "mesh.xdmf", "w") as file:
        file.write_mesh(solver.problem.meshes.coarse)
    solver.save(shared_path / "space.h5")
    write(solver, shared_path / "run.xdmf")
    before = contents(shared_path)
    names = ["perm.xdmf", "perm.h5", "perm.npz", "perm.png", "mesh.xdmf", "space.xdmf", "run.h5"]
    for name in names + ["perm.bp"] * dolfinx.has_adios2:
        with pytest.raises(FileExistsError):
            write(solver, shared_path / name)
    assert contents(shared_path) == before


def test_a_reader_keeps_the_old_result_while_it_is_rewritten(solver, shared_path):
    solver.solve(1.0).write(shared_path / "run.xdmf")
    with h5py.File(shared_path / "run.h5", "r") as held:
        COMM.barrier()
        solver.solve(3.0).write(shared_path / "run.xdmf")
        old = held["Function/state/0"][:, 0]
    np.testing.assert_allclose(read_back(shared_path / "run.xdmf"), 3 * old[:, None], atol=1e-14)


@pytest.mark.parametrize("name", NAMES)
def test_a_full_disk_is_an_error_on_every_rank(solver, shared_path, monkeypatch, name):
    def no_room(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    write(solver, shared_path / name)
    before = contents(shared_path)
    monkeypatch.setattr(os, "fsync", no_room)
    with pytest.raises(OSError, match="What was there is unchanged"):
        write(solver, shared_path / name)
    assert contents(shared_path) == before


@pytest.mark.slow
@pytest.mark.serial
@pytest.mark.parametrize("ranks", [1, 2])
def test_starved_writes_leave_the_old_file(tmp_path, ranks):
    launch(SCRIPT, "starve", tmp_path, ranks=ranks, timeout=200)  # It compares each failure.
    assert sorted(os.listdir(tmp_path)) == sorted(NAMES)


@pytest.mark.slow
@pytest.mark.serial
@pytest.mark.parametrize("ranks", [1, 2])
def test_at_every_step_of_a_write_the_file_is_old_or_new(tmp_path, ranks):
    launch(SCRIPT, "snapshots", tmp_path, ranks=ranks, timeout=200)
    for name in NAMES:
        versions = [read_back(tmp_path / name / stage / name) for stage in ("old", "work")]
        seen = [versions.index(read_back(step / name)) for step in (tmp_path / name).glob("step*")]
        assert len(seen) >= 4 and set(seen) == {0, 1}, name


@pytest.mark.slow
@pytest.mark.serial
@pytest.mark.parametrize(("name", "step", "ranks"), [("run.xdmf", 1, 2), ("space.h5", 1, 1)])
def test_a_killed_write_can_be_repeated(solver, tmp_path, name, step, ranks):
    assert launch(SCRIPT, "kill", tmp_path, name, step, ranks=ranks, check=False).returncode
    path = tmp_path / name / "work" / name
    assert list(path.parent.glob(".*.partial"))
    meshes = NestedMeshes(dolfinx.mesh.create_unit_square(COMM, 3, 3), 4)
    if name == "space.h5":
        assert read_back(path) == 1.0
    else:
        old = MultiscaleSolver(ControlProblem(meshes, 1.0), steps=2).solve(1.0).state.x.array
        assert np.sum(read_back(path)) == pytest.approx(old.sum(), rel=1e-3)
    write(solver, path)
    assert read_back(path)


def test_xdmf_keeps_map_coordinates_and_pads_tensors(shared_path):
    coarse = box("triangle", [2, 2], [10.0, 10.0])
    coarse.geometry.x[:, 1] += 6.7e6
    problem = ControlProblem(NestedMeshes(coarse, 3), [[5.0, 2.0], [2.0, 3.0]])
    FineSolver(problem).solve(1.0).write(shared_path / "run.xdmf")
    items = list(ElementTree.parse(shared_path / "run.xdmf").iter("DataItem"))
    assert [item.get("Precision") for item in items] == ["8"] * 7
    result = meshio.read(shared_path / "run.xdmf")
    rows = np.unique(result.points[:, 1].round(6)) - 6.7e6
    np.testing.assert_allclose(rows, np.linspace(0, 10, 7), atol=1e-6)
    assert result.cell_data["coefficient"][0][0].tolist() == [5, 2, 0, 2, 3, 0, 0, 0, 0]
