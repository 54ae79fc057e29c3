"""Problems that several test modules share, among them those with independent reference values.

reference_values.json comes from a separate NumPy/SciPy implementation of the paper. Each case is a
box from the origin to `size`; errors are relative to the fine solution.
"""

import json
import logging
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import lodocp

COMM = MPI.COMM_WORLD
ROOT = Path(__file__).parents[1]
DATA = ROOT.parent / "shared" / "data"
NO_DATA = "the public data folder ../shared/data is absent"
REFERENCE = json.loads(Path(__file__).with_name("reference_values.json").read_text())
FIELD = np.random.RandomState(0).uniform(
    1, 50, (12, 20)
)  # What the fixture `run` has in field.txt.
TARGETS = {"1": 1.0, "-1": -1.0, "wave": lambda x: np.sin(np.pi * x[0]) * np.cos(3 * x[1]) + x[0]}

# For tests whose meshes are too coarse on purpose. Any other warning still fails them.
poor_paper_space = pytest.mark.filterwarnings(
    "ignore:The multiscale space has an estimated", "ignore:After . attempts the space is still"
)
unresolved_data = pytest.mark.filterwarnings(
    "ignore:(target|source) changes between the fine nodes",
    "ignore:coefficient is a Raster finer than",
)
factors_for_sensors = pytest.mark.falls_back("cannot be trusted with these sensors")


def data_file(name):
    if not (DATA / name).exists():
        pytest.skip(NO_DATA)
    return DATA / name


def box(cell, counts, size=None, comm=COMM, **options):
    size = size or [1.0] * len(counts)
    if cell == "interval":
        return mesh.create_interval(comm, counts[0], [0.0, size[0]], **options)
    create = mesh.create_rectangle if len(counts) == 2 else mesh.create_box
    return create(comm, [[0.0] * len(size), size], counts, mesh.CellType[cell], **options)


def mesh_from(cell, points, cells, comm=COMM):
    element = basix.ufl.element("Lagrange", cell, 1, shape=(points.shape[1],))
    if comm.rank > 0:
        points, cells = points[:0], cells[:0]
    return mesh.create_mesh(comm, np.array(cells, dtype=np.int64), element, points)


def arrays_of(cell, counts):
    """The points and cells of a unit box, the same on every rank."""
    whole = box(cell, counts, comm=MPI.COMM_SELF)
    return whole.geometry.x[:, : len(counts)].copy(), whole.geometry.dofmaps[0].copy()


def distorted(cell, counts, comm=COMM):
    """A unit box with its interior vertices moved at random and all of them renumbered."""
    points, cells = arrays_of(cell, counts)
    random = np.random.RandomState(1)
    inside = ((points > 1e-9) & (points < 1 - 1e-9)).all(axis=1)
    points[inside] += random.uniform(-0.15, 0.15, points[inside].shape) / np.array(counts)
    order = random.permutation(len(points))
    return mesh_from(cell, points[order], np.argsort(order)[cells], comm)


def l_shape(n, comm=COMM):
    points, cells = arrays_of("triangle", [n, n])
    cells = cells[~(points[cells].mean(axis=1) > 0.5).all(axis=1)]
    used, cells = np.unique(cells, return_inverse=True)
    return mesh_from("triangle", points[used], cells.reshape(-1, 3), comm)


def noise(shape):
    u = np.random.RandomState(2021).uniform(size=shape)
    return np.array([(v - v.min()) / np.ptp(v) for v in u])


def coefficient(name):
    if name.startswith("oscillatory"):
        return lodocp.examples.oscillatory(float(name[12:-1]))
    if name.startswith("spe10"):
        return lodocp.Raster(np.loadtxt(data_file(f"spe10/{name[6:]}.txt")))
    return {
        "layered": lambda x: 1 / (2 - np.cos(32 * np.pi * x[0])),
        "heterogeneous": lodocp.examples.heterogeneous(),
        "heterogeneous_log": lodocp.Raster(1350 ** noise((2, 40, 40))),
        "heterogeneous_3d": lodocp.Raster(1 + 1349 * noise((3, 6, 6, 6))),
    }[name]


def reference_problem(case, comm=COMM):
    coarse = box(case["cell"], case["coarse"], case["size"], comm)
    meshes = lodocp.NestedMeshes(coarse, case["refinement"])
    return lodocp.ControlProblem(meshes, coefficient(case["coefficient"]), case["gamma"])


def case_name(case):
    counts = "x".join(map(str, case["coarse"]))
    return f"{case['cell']}-{counts}-r{case['refinement']}-{case['coefficient']}"


def rough(x):
    return 2 + 1.5 * np.sin(37 * x[0] + 11 * x[2]) * np.cos(29 * x[1])


def square_problem(n=6, refinement=4, field=rough, gamma=1.0, comm=COMM, **options):
    meshes = lodocp.NestedMeshes(box("quadrilateral", [n, n], comm=comm), refinement)
    return lodocp.ControlProblem(meshes, field, gamma, **options)


def gathered(function):
    """The points and the values of a Function, sorted by position, on every rank."""
    space = function.function_space
    owned = space.dofmap.index_map.size_local
    mine = (space.tabulate_dof_coordinates()[:owned], function.x.array[:owned])
    points, values = map(np.concatenate, zip(*space.mesh.comm.allgather(mine), strict=True))
    order = np.lexsort(np.round(points / np.ptp(points, axis=0).max(), 9).T)
    return points[order], values[order]


def difference(function, reference):
    """The largest difference of two Functions on equal meshes, relative to the second."""
    ours, theirs = gathered(function)[1], gathered(reference)[1]
    return abs(ours - theirs).max() / abs(theirs).max()


def rate(sizes, errors):
    return np.polyfit(np.log(sizes), np.log(errors), 1)[0]


def launch(*arguments, ranks=1, timeout=600, check=True, **options):
    """Run Python in a process of its own, or under mpirun."""
    command = ["mpirun", "-n", str(ranks)] * (ranks > 1) + [sys.executable, *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=timeout, **options)
    assert done.returncode == 0 or not check, done.stdout[-4000:] + done.stderr[-4000:]
    return done


def tagged_square(n=4, comm=COMM):
    """Triangles with cell tags 1 (left) and 2 (right), and facet tags 7 (left) and 8 (right)."""
    coarse = box("triangle", [n, n], comm=comm)
    cells = np.arange(coarse.topology.index_map(2).size_local, dtype=np.int32)
    right = mesh.compute_midpoints(coarse, 2, cells)[:, 0] > 0.5
    facets = np.sort(mesh.locate_entities_boundary(coarse, 1, lambda x: abs(x[0] - 0.5) > 0.499))
    coarse.topology.create_connectivity(1, 2)
    far = mesh.compute_midpoints(coarse, 1, facets)[:, 0] > 0.5
    cell_tags = mesh.meshtags(coarse, 2, cells, (1 + right).astype(np.int32))
    return coarse, cell_tags, mesh.meshtags(coarse, 1, facets, (7 + far).astype(np.int32))


def error_against(function, exact):
    """The largest nodal error of a Function, relative to the exact values."""
    points, values = gathered(function)
    return abs(values - exact(points.T)).max() / abs(exact(points.T)).max()


def paper_solver(problem, **options):
    return lodocp.MultiscaleSolver(problem, space="paper", **options)


def norm(field):
    """The L2 norm of a UFL expression, by DOLFINx's own assembly."""
    return COMM.allreduce(fem.assemble_scalar(fem.form(field**2 * ufl.dx))) ** 0.5


@contextmanager
def logged(words):
    """Yield a list that ends with the messages which lodocp logs with these words, on any rank."""
    logger, handler, messages = logging.getLogger("lodocp"), logging.Handler(), []
    handler.emit = lambda record: messages.append(record.getMessage())
    level = logger.level
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    try:
        yield messages
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)
    messages[:] = [message for message in COMM.allreduce(messages) if words in message]


def factorizations():
    """As `logged`, for the times that a factorization takes over from the multigrid cycle."""
    return logged("factoring the fine system")
