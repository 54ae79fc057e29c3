"""Write each kind of file over an earlier one, and make that fail. See test_safe_writes.py.

    interrupted_writes.py starve FOLDER          every kind, under several limits on file size
    interrupted_writes.py kill FOLDER NAME N     one kind; rank 0 dies at its N-th step on the disk
    interrupted_writes.py snapshots FOLDER       every kind; the folder is copied at each such step

A killed process cleans nothing up, so it leaves what a copy taken at that moment holds.
"""

import os
import resource
import shutil
import signal
import sys
from pathlib import Path

from mpi4py import MPI

import dolfinx

import lodocp
from lodocp.io import atomic, hdf5

COMM = MPI.COMM_WORLD
NAMES = ["run.xdmf", "run.npz", "space.h5", "run.png", "run.pdf", *["run.bp"] * dolfinx.has_adios2]
mode, root = sys.argv[1], Path(sys.argv[2])


def make(value):
    meshes = lodocp.NestedMeshes(dolfinx.mesh.create_unit_square(COMM, 3, 3), 4)
    solver = lodocp.MultiscaleSolver(lodocp.ControlProblem(meshes, value, gamma=value), steps=2)
    return solver, solver.solve(1.0)


def write(version, path):
    solver, solution = version
    if path.suffix == ".h5":
        solver.save(path)
    elif path.suffix in (".png", ".pdf"):
        lodocp.plotting.plot_convergence([0.5, 0.25], {"cost": [1, solution.cost]}, path)
    else:
        solution.write(path)


def prepared(name):
    folder = root / name / "work"
    folder.mkdir(parents=True, exist_ok=True)
    write(old, folder / name)
    return folder / name


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def at_each_step(action):
    """Call `action` before and after all that changes a name, and amid HDF5's writes."""

    def watch(owner, name, every=1):
        original, calls = getattr(owner, name), []

        def watched(*arguments, **options):
            calls.append(None)
            if len(calls) % every == 0:
                action()
            result = original(*arguments, **options)
            if every == 1:
                action()
            return result

        setattr(owner, name, watched)

    for name in ("replace", "link", "unlink"):
        watch(os, name)
    watch(atomic, "synchronize")
    watch(hdf5._PatientFile, "write", every=9)


def starve(name):
    path = prepared(name)
    before, limits = contents(path.parent), resource.getrlimit(resource.RLIMIT_FSIZE)
    largest = max(map(len, before.values()))
    for limit in (0, 100, largest // 3, largest * 3 // 4):
        resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limits[1]))
        try:
            write(new, path)
        except OSError as error:
            failure = error
        else:
            failure = None
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        COMM.barrier()  # Rank 0 removes its partial file after the others have the error.
        assert name in str(failure), (name, limit, failure)
        assert contents(path.parent) == before, (name, limit)
        COMM.barrier()
    write(new, path)
    assert contents(path.parent).keys() == before.keys() and contents(path.parent) != before


def snapshot():
    if watched:
        shutil.copytree(watched[0].parent, root / watched[0].name / f"step{next(steps)}")


def die():
    if next(steps) == int(sys.argv[4]):
        os.kill(os.getpid(), signal.SIGKILL)


old, new, steps, watched = make(1.0), make(2.0), iter(range(10**6)), []
if mode == "starve":
    for name in NAMES:
        starve(name)
elif mode == "kill":
    path = prepared(sys.argv[3])
    if COMM.rank == 0:
        at_each_step(die)
    write(new, path)
else:
    if COMM.rank == 0:
        at_each_step(snapshot)
    for name in NAMES:
        path = prepared(name)
        if COMM.rank == 0:
            shutil.copytree(path.parent, root / name / "old")
        watched.append(path)
        write(new, path)
        watched.clear()
