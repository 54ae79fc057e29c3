"""lodocp inside a user's own script: its imports, its threads, its mistakes and its ranks."""

import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import netCDF4
import numpy as np
import pytest
import ufl
from cases import COMM, box, launch, square_problem
from dolfinx import fem
from sweep import worst

import lodocp
from lodocp import ControlProblem, FineSolver, MultiscaleSolver, NestedMeshes, Raster, parallel

SCRIPTS = Path(__file__).with_name("scripts")
FORWARD = "dolfinx.fem.petsc"
on_several_ranks = pytest.mark.skipif(COMM.size == 1, reason="needs several ranks")


@pytest.mark.serial
@pytest.mark.slow
@pytest.mark.parametrize(
    ("modules", "ranks"),
    [
        ([FORWARD, "lodocp"], 2),
        (["lodocp", FORWARD, "netCDF4", "pymetis", "h5py"], 1),
        (["h5py", "meshio", FORWARD, "matplotlib.pyplot", "lodocp"], 1),
    ],
    ids=str,
)
def test_any_order_of_imports(modules, ranks, tmp_path):
    done = launch(SCRIPTS / "beside_linear_problem.py", *modules, ranks=ranks, cwd=tmp_path)
    assert float(done.stdout) < 0.01


@pytest.mark.serial
@pytest.mark.slow
def test_a_wheel_that_the_script_has_spoiled_is_named(tmp_path):
    pytest.importorskip("dolfinx_solver", reason="only the wheel has a second HDF5")
    script = "from mpi4py import MPI; import ctypes, os, dolfinx.fem.petsc as petsc\n"
    script += "ctypes.CDLL(str(petsc.get_petsc_lib()), os.RTLD_GLOBAL)\n"
    script += "import netCDF4, lodocp; lodocp.read_field('k.nc')"
    netCDF4.Dataset(tmp_path / "k.nc", "w").close()
    assert (
        "Import lodocp or netCDF4 first" in launch("-c", script, cwd=tmp_path, check=False).stderr
    )


@pytest.mark.serial
@pytest.mark.slow
@pytest.mark.parametrize("ranks", [1, 2])
def test_an_error_that_drops_meshes_does_not_hang(ranks, tmp_path):
    done = launch(SCRIPTS / "unwinding.py", ranks=ranks, timeout=120, cwd=tmp_path)
    assert done.stdout == "6 mistakes\n"


@pytest.mark.serial
@pytest.mark.slow
def test_solutions_on_hundreds_of_meshes_are_kept_until_a_clear_error():
    kept, message, after = launch(SCRIPTS / "many_meshes.py").stdout.splitlines()
    assert int(kept) > 250 and after == "solves again"
    assert message == "none" or "State all problems on one mesh" in message


@pytest.mark.serial
@pytest.mark.parametrize("kind", [MultiscaleSolver, FineSolver])
def test_threads_that_share_a_solver_each_get_their_own_answer(kind):
    problem = square_problem(8, 8, gamma=1e-4)
    calls = [
        {"target": lambda x, k=k: np.cos(k * x[1]), "gamma": 10.0 ** -(k % 3 + 3)}
        for k in range(12)
    ]
    solver, direct, interval = (
        kind(problem, rtol=0.01),
        FineSolver(problem),
        sys.getswitchinterval(),
    )
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(3) as pool:
            found = list(pool.map(lambda call: solver.solve(**call), calls))
    finally:
        sys.setswitchinterval(interval)
    assert (
        max(worst(one, direct.solve(**call)) for one, call in zip(found, calls, strict=True)) < 0.01
    )


@on_several_ranks
def test_on_several_ranks_one_thread_may_solve_and_two_are_refused(monkeypatch):
    solver = FineSolver(square_problem(3, 3, gamma=1e-3))
    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(solver.solve, 1.0).result().cost == solver.solve(1.0).cost
    waiting = {threading.get_ident() + 1} if COMM.rank == 1 else set()
    monkeypatch.setattr(parallel, "_callers", waiting)
    with pytest.raises(RuntimeError, match="Call it from one thread"):
        solver.solve(1.0)


class Script:
    """Objects that are the same on every rank, from which calls are made that are not."""

    def __init__(self, folder):
        self.folder = folder
        self.mesh = box("triangle", [6, 6])
        self.nested = NestedMeshes(self.mesh, 2)
        self.problem = ControlProblem(self.mesh, 1.0, 1e-3)
        self.other = ControlProblem(self.mesh, 2.0, 1e-3)
        self.solver = MultiscaleSolver(self.problem)
        self.other_solver = MultiscaleSolver(self.other)
        self.first, self.second = (self.solver.solve(target) for target in (1.0, 2.0))
        space = self.problem.function_space
        self.y, self.z = ufl.TrialFunction(space), ufl.TestFunction(space)
        self.x = ufl.SpatialCoordinate(self.mesh)
        self.form = ufl.dot(ufl.grad(self.y), ufl.grad(self.z)) * ufl.dx
        self.corner = fem.locate_dofs_geometrical(space, lambda x: x[0] < 1e-9)
        self.conditions = [fem.dirichletbc(value, self.corner, space) for value in (0.0, 1.0)]
        for name, problem in (("a.h5", self.problem), ("b.h5", self.other)):
            MultiscaleSolver(problem).save(folder / name)

    def state(self, coefficient=1.0, **data):
        return ControlProblem(self.mesh, coefficient, **data)


# Each takes the script, and whether this is rank 0.
DIFFERING = {
    "meshes": lambda s, r: ControlProblem(s.mesh if r else s.nested, 1.0),
    "a form or a number": lambda s, r: s.state(s.form if r else 1.0),
    "a number in a form": lambda s, r: s.state((2.0 + r) * s.form),
    "a term of a form": lambda s, r: s.state(s.form + s.y * s.z * (ufl.dx if r else ufl.ds)),
    "a function in UFL": lambda s, r: s.state(2 + (ufl.sin if r else ufl.cos)(s.x[0])),
    "an axis in UFL": lambda s, r: s.solver.solve(s.x[int(r)]),
    "a condition's value": lambda s, r: s.state(dirichlet=[s.conditions[r]]),
    "conditions or none": lambda s, r: s.state(dirichlet=s.conditions[:1] if r else False),
    "facets or a marker": lambda s, r: s.state(dirichlet=s.corner if r else lambda x: x[0] < 1e-9),
    "a wall": lambda s, r: s.state(dirichlet=False, control_boundary=s.corner if r else 3),
    "robin": lambda s, r: s.state(dirichlet=False, robin=1.0 + r),
    "a problem": lambda s, r: MultiscaleSolver(s.problem if r else s.other),
    "a fine problem": lambda s, r: FineSolver(s.problem if r else s.other),
    "a problem to solve": lambda s, r: lodocp.solve(s.problem if r else s.other, 1.0),
    "an update": lambda s, r: s.solver.updated(s.problem if r else s.other),
    "PETSc's options": lambda s, r: MultiscaleSolver(
        s.problem, petsc_options={"ksp_max_it": 2 + r}
    ),
    "initial or none": lambda s, r: s.solver.solve(
        1, bounds=(0, 9), initial=s.first if r else None
    ),
    "initial": lambda s, r: s.solver.solve(1, bounds=(0, 9), initial=s.first if r else s.second),
    "a bound": lambda s, r: s.solver.solve(1.0, bounds=(0, 9 if r else None)),
    "a keyword": lambda s, r: lodocp.solve(s.problem, 1.0, **{"misfit" if r else "rtol": 0.5}),
    "targets": lambda s, r: s.solver.solve_many([1.0] * (2 + r)),
    "a reference": lambda s, r: s.first.relative_error(s.first if r else s.second),
    "a space or a mesh": lambda s, r: s.first.on(s.mesh if r else s.problem.function_space),
    "a file to load": lambda s, r: MultiscaleSolver.load(s.folder / ("a.h5" if r else "b.h5")),
    "a solver": lambda s, r: (s.solver if r else s.other_solver).solve(1.0),
    "subdivide": lambda s, r: lodocp.read_mesh(BRACKET, subdivide=1 + r),
    "a field": lambda s, r: lodocp.mesh_of(Raster(np.ones((2, 2 + r)))),
}
BRACKET = Path(__file__).parents[1] / "demos" / "bracket.msh"


@pytest.fixture(scope="module")
def script(tmp_path_factory):
    return Script(Path(COMM.bcast(tmp_path_factory.mktemp("script"))))


@on_several_ranks
@pytest.mark.parametrize("name", DIFFERING)
def test_an_argument_that_differs_between_ranks_is_refused_on_all(script, name):
    with pytest.raises(ValueError, match="Pass the same on every rank"):
        DIFFERING[name](script, COMM.rank == 0)
