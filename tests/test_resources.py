"""Communicators, caches of compiled code, memory limits and the limits of libraries."""

import gc
import logging
import math
import pickle
import re
import shutil
import subprocess
import tracemalloc
import weakref
from contextlib import suppress
from functools import partial
from pathlib import Path

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import scipy.sparse
import ufl
from cases import COMM, box, difference, launch, poor_paper_space, square_problem

from lodocp import (
    CoarseSolver,
    ControlProblem,
    ConvergenceError,
    FineSolver,
    MultiscaleSolver,
    NestedMeshes,
    Raster,
    loops,
    memory,
    mesh_of,
    progress,
)
from lodocp.compilers import c_library, cache
from lodocp.compilers.c_library import CLibrary
from lodocp.compilers.ffcx_cache import compile_form
from lodocp.linalg import direct
from lodocp.multigrid import galerkin, level
from lodocp.multiscale.lod import footprint
from lodocp.problem.control import data_of
from lodocp.solvers import solutions

SCRIPTS = Path(__file__).with_name("scripts")


@pytest.mark.slow
def test_a_thousand_problems_can_be_alive():
    meshes = NestedMeshes(box("triangle", [2, 2]), 2)
    problems = [
        ControlProblem(meshes, 1.0 + k, observation=lambda x: x[0] < 0.5) for k in range(1100)
    ]
    first, last = (FineSolver(problems[k]).solve_state(1.0).x.array for k in (0, -1))
    np.testing.assert_allclose(first, 1100 * last, atol=1e-14)


def free_communicators():
    gc.collect()
    taken = []
    with suppress(MPI.Exception):
        while len(taken) < 5000:
            taken.append(MPI.COMM_SELF.Dup())
    for comm in taken:
        comm.Free()
    return len(taken)


@pytest.mark.parametrize(
    "build",
    [FineSolver, partial(MultiscaleSolver, petsc_options={"coarse_ksp_type": "gmres"})],
    ids=["MUMPS", "GMRES"],
)
def test_solvers_that_are_never_closed_give_back_their_communicators(build):
    """MPICH has 2,048, and DOLFINx crashes once they are gone."""
    counts = []
    for _ in range(5):
        build(square_problem(3, 3, gamma=1e-3, observation=lambda x: x[0] < 0.5)).solve(1.0)
        counts.append(free_communicators())
    assert counts[-1] == counts[1]


def test_a_function_that_was_a_coefficient_is_freed():
    mesh = box("triangle", [4, 4])
    field = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("DG", 0)))
    with FineSolver(ControlProblem(mesh, 1 + field**2, 1e-3)) as solver:
        assert solver.solve(1.0).cost > 0
    watched = weakref.ref(field)
    del solver, field
    ControlProblem(box("triangle", [4, 4]), 1.0)  # lodocp remembers the latest mesh.
    gc.collect()
    assert watched() is None


def test_a_convergence_error_can_be_pickled():
    error = ConvergenceError("Stalled.", FineSolver(square_problem(2, 2)).solve(1.0))
    error.add_note("In run 7.")
    copy = pickle.loads(pickle.dumps(error))
    assert (type(copy), str(copy), copy.__notes__) == (ConvergenceError, "Stalled.", ["In run 7."])
    assert copy.solution is None and error.solution is not None


# What each fault does to the bytes of a cached library; None leaves the library out.
DAMAGE = {
    "unfinished": None,
    "cut at its head": lambda content: content[:40],
    "cut in its code": lambda content: content[: len(content) // 3],
    "zeroed": lambda content: content[:4096] + bytes(len(content) - 4096),
}


@pytest.mark.parametrize("fault", [*DAMAGE, "unwritable", "no compiler"])
def test_forms_compile_whatever_the_cache_holds(shared_path, monkeypatch, fault):
    def area(cache):
        settings = options() | {"cache_dir": cache, "timeout": 2}
        monkeypatch.setattr(dolfinx.jit, "get_options", lambda given=None: settings | (given or {}))
        return COMM.allreduce(dolfinx.fem.assemble_scalar(compile_form(form)))

    form, options = 3 * ufl.dx(box("triangle", [3, 3])), dolfinx.jit.get_options
    sound, faulty = shared_path / "sound", shared_path / "faulty"
    if fault == "no compiler":
        monkeypatch.setenv("CC", str(shared_path / "absent"))
        monkeypatch.setattr(logging.root, "handlers", [])  # FFCx replaces them when it fails.
        with pytest.raises(RuntimeError, match=r"could not compile a form\. Install GCC or Clang"):
            area(faulty)
        return
    assert area(sound) == pytest.approx(3)
    if COMM.rank == 0 and fault == "unwritable":
        faulty.write_text("a file in the folder's place")
    elif COMM.rank == 0:
        (library,) = shutil.copytree(sound, faulty).rglob("*.so")
        content = library.read_bytes()
        library.unlink()
        if DAMAGE[fault]:
            library.write_bytes(DAMAGE[fault](content))
    assert area(faulty) == pytest.approx(3)


def test_ranks_share_one_compiled_library_and_none_replaces_it(shared_path, monkeypatch):
    monkeypatch.setattr(dolfinx.jit, "get_options", lambda: {"cache_dir": shared_path})
    if COMM.rank == 0:
        (shared_path / "scale.c").write_text("void scale(double *x) { *x *= 2; }")
    COMM.barrier()
    compiled = []
    monkeypatch.setattr(c_library, "announce_compiling", lambda: compiled.append(COMM.rank))
    CLibrary(shared_path)
    assert len(COMM.allreduce(compiled)) == 1


@pytest.mark.serial
@pytest.mark.parametrize("lanes", [1, 8])
@pytest.mark.parametrize("flags", [[], ["-march=native"]], ids=["any processor", "this one"])
def test_the_loops_need_nothing_that_gcc_8_lacks(lanes, flags):
    missing = ["-Werror=implicit-function-declaration", "-D__builtin_convertvector=absent"]
    for source in Path(loops.__file__).parent.glob("*/*.c"):
        own = [f"-DLANES={lanes}", f"-DMATRICES={1 + (lanes > 1)}"] * (
            source.parent.name == "multigrid"
        )
        command = [*cache.compiler(), "-fsyntax-only", *own, *flags, *missing, str(source)]
        assert subprocess.run(command).returncode == 0


@pytest.mark.serial
@pytest.mark.parametrize("fault", ["damaged", "unwritable", "no compiler"])
def test_c_compiles_whatever_the_cache_holds(tmp_path, monkeypatch, fault):
    def tripled(cache):
        monkeypatch.setattr(dolfinx.jit, "get_options", lambda: {"cache_dir": tmp_path / cache})
        CLibrary(tmp_path, ["-DFACTOR=3"]).call("scale", x := np.array([2.0]))
        return x[0]

    (tmp_path / "scale.c").write_text(
        "void use_threads(long count) {}\nvoid scale(double *x) { *x *= FACTOR; }"
    )
    assert tripled("sound") == 6
    if fault == "no compiler":
        monkeypatch.setenv("CC", str(tmp_path / "absent"))
        with pytest.raises(RuntimeError, match="Install GCC or Clang"):
            tripled("faulty")
        return
    if fault == "unwritable":
        (tmp_path / "faulty").write_text("a file in the folder's place")
    else:
        (path,) = shutil.copytree(tmp_path / "sound", tmp_path / "faulty").rglob("*.so")
        path.write_bytes(path.read_bytes()[:4000])
    assert tripled("faulty") == 6


@pytest.mark.parametrize(
    ("line", "mount", "root", "limit", "used"),
    [
        ("0::/job/step", "cgroup2 cgroup2 rw", "/", "memory.max", "anon"),
        (
            "4:memory:/job/step",
            "cgroup cgroup rw,memory",
            "/",
            "memory.limit_in_bytes",
            "total_rss",
        ),
        (
            "4:cpu,memory:/pod/job/step\n0::/",
            "cgroup cgroup rw,cpu,memory",
            "/pod",
            "memory.limit_in_bytes",
            "total_rss",
        ),
    ],
)
def test_the_memory_limit_of_a_job(tmp_path, line, mount, root, limit, used):
    (tmp_path / "cgroup").write_text(f"7:pids:/other\n{line}\n")
    (tmp_path / "mountinfo").write_text(
        f"30 25 0:26 {root} {tmp_path}/tree rw shared:9 - {mount}\n"
    )
    unlimited = "max" if used == "anon" else 2**63 - 4096
    for name, value in (("job", 5000), ("job/step", unlimited)):
        (group := tmp_path / "tree" / name).mkdir(parents=True)
        (group / limit).write_text(f"{value}\n")
        (group / "memory.stat").write_text(f"cache 3000\n{used} 1200\n")
    assert memory.available_memory(tmp_path) == 3800
    assert memory.available_memory(tmp_path / "absent") > 1e6


def test_superlu_is_spared_what_would_overflow(monkeypatch):
    takes = direct.SuperLU.takes
    assert takes(4_000_000, 36_000_000)
    assert not takes(2**31 // (21 * 16), 3) and not takes(1000, 2**31 // 30 + 1)
    problem = square_problem(3, 2)
    usual = FineSolver(problem).solve(1.0)
    monkeypatch.setattr(direct, "_SUPERLU_ROWS", 10)
    monkeypatch.delattr(scipy.sparse.linalg, "splu")
    assert difference(FineSolver(problem).solve(1.0).state, usual.state) < 1e-12


@pytest.mark.serial
def test_a_watched_build_shows_each_stage_and_the_time_left(monkeypatch, capsys):
    monkeypatch.setattr(progress, "_is_watched", lambda: True)
    monkeypatch.setattr(progress, "DELAY", 0)
    MultiscaleSolver(square_problem())
    shown = capsys.readouterr().err
    for stage in ("condensing", "moments", "correctors", "compressing"):
        assert re.search(rf"{stage}: +0%.*00:00<", shown)


@pytest.mark.serial
@pytest.mark.slow
@pytest.mark.parametrize(
    "case",
    [
        "quadrilateral 32 12 rough whole",
        "hexahedron 5 6 rough whole",
        "quadrilateral 32 16 rough cycle",
        "hexahedron 10 5 rough cycle",
        "quadrilateral 24 10 phases whole",
        "triangle 32 16 phases cycle",
        "hexahedron 10 5 phases cycle",
        "tetrahedron 10 5 flat cycle",
        "quadrilateral 32 12 phases start",
        "quadrilateral 32 12 rough start",
        "hexahedron 7 5 flat start",
        "quadrilateral 16 12 rough wells",
    ],
)
def test_the_memory_estimate_is_near_the_peak(case):
    estimate, peak = map(float, launch(SCRIPTS / "peak.py", *case.split()).stdout.split())
    # With many eigenfunctions the coarse solver is guessed from their mean, and on the safe side.
    assert 0.7 < estimate / peak < (1.7 if re.search("(phases|flat) start", case) else 1.3)


def test_the_memory_limit_of_a_parent_that_a_container_cannot_see(tmp_path):
    (tmp_path / "cgroup").write_text("4:memory:/task/box\n")
    mount = f"30 25 0:26 /task/box {tmp_path} ro - cgroup cgroup rw,memory\n"
    (tmp_path / "mountinfo").write_text(mount)
    (tmp_path / "memory.limit_in_bytes").write_text(f"{2**63 - 4096}\n")
    (tmp_path / "memory.stat").write_text("hierarchical_memory_limit 9000\ntotal_rss 2000\n")
    assert memory.available_memory(tmp_path) == 7000


def test_a_ulimit_counts_and_a_failed_allocation_names_a_remedy(monkeypatch):
    problem = square_problem(8, 8)
    with monkeypatch.context() as patch, pytest.raises(MemoryError, match="has 0 GB free"):
        patch.setattr(memory.resource, "getrlimit", lambda _: (10**6, 10**6))
        FineSolver(problem, rtol=0.01)
    monkeypatch.setattr(level.FineLevel, "__init__", lambda *_, **__: np.empty(2**57))
    for kind in (FineSolver, MultiscaleSolver):
        with pytest.raises(MemoryError, match=r"ran out \(Unable to allocate.*smaller fine mesh"):
            kind(problem, rtol=0.01)


@pytest.mark.parametrize("data", [{}, {"wells": [[0.4, 0.5]]}, {"sensors": [[0.4, 0.5]]}], ids=str)
@pytest.mark.parametrize("kind", [MultiscaleSolver, FineSolver, CoarseSolver])
def test_a_closed_solver_frees_its_problem_without_the_cycle_collector(kind, data):
    gc.collect(), gc.disable()
    try:
        solver = kind(square_problem(4, 4, gamma=1e-4, **data))
        solver.solve(1.0, bounds=(None, 3.0))
        fine = weakref.ref(data_of(solver.problem))
        if kind is MultiscaleSolver:
            solver.solve(1.0, rtol=np.inf)
            solver = solver.updated(ControlProblem(solver.problem.meshes, 2.0, 1e-4, **data))
        else:
            solver.close()
            del solver
        assert fine() is None
    finally:
        gc.enable()


@pytest.mark.serial
@pytest.mark.parametrize(
    "build", [{"layers": 4, "rtol": math.inf}, {"space": "paper", "layers": 4}]
)
@poor_paper_space
def test_each_remedy_for_a_refused_build_takes_less_memory(build, monkeypatch):
    def peak(solver, problem, **options):
        solver(square_problem(3, 3), **options).close()  # What is loaded once does not count.
        tracemalloc.start()
        solver(problem, **options).close()
        _, most = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        return most

    def refuse_wide_windows(comm, needed, what, remedy):
        memory.require_memory(comm, 1e18 * ("layers" in remedy), what, remedy)

    problem = square_problem(20, 4)
    with monkeypatch.context() as patch, pytest.raises(MemoryError) as refusal:
        patch.setattr(footprint, "require_memory", refuse_wide_windows)
        MultiscaleSolver(problem, **build)
    advice = r"FineSolver\(problem, rtol=(\S+)\) .* or layers=(\d), or fewer fine cells"
    rtol, layers = re.search(advice, str(refusal.value)).groups()
    limit = 0.9 * peak(MultiscaleSolver, problem, **build)
    assert peak(FineSolver, problem, rtol=float(rtol)) < limit
    assert peak(MultiscaleSolver, problem, **build | {"layers": int(layers)}) < limit
    assert peak(MultiscaleSolver, square_problem(20, 2), **build) < limit


@pytest.mark.parametrize("kind", ["list", "array", "generator", "coarse"])
def test_a_batch_that_cannot_fit_is_refused_before_its_memory_is_taken(kind, monkeypatch):
    """Its 100,000 answers take 2.6 GB, and 0.06 GB are free."""
    problem = square_problem(8, 4, gamma=1e-3)
    solver = FineSolver(problem, rtol=0.01)
    space = problem.coarse_function_space if kind == "coarse" else problem.function_space
    rows = np.broadcast_to(1.0, (100_000, len(space.tabulate_dof_coordinates())))
    targets = {"list": [1.0] * len(rows), "generator": (1.0 for _ in rows)}.get(kind, rows)
    monkeypatch.setattr(memory, "available_memory", lambda: 6e7)
    monkeypatch.setattr(solutions, "find_optima", None)
    monkeypatch.setattr(solutions.Solutions, "costs", None)
    with pytest.raises(MemoryError, match=r"A batch of [\d,]+ targets needs.*Solve fewer"):
        _ = solver.solve_many(targets, "coarse" if kind == "coarse" else "fine").states


def test_more_entries_than_32_bits_can_count_are_refused(monkeypatch):
    problem, coarse = square_problem(8, 4), box("triangle", [8, 8])
    monkeypatch.setattr(memory, "MOST_ENTRIES", 200)
    monkeypatch.setattr(galerkin, "MOST_ENTRIES", 200)
    for work in (
        lambda: mesh_of(Raster(np.ones((30, 30)))),
        lambda: NestedMeshes(coarse, 4),
        lambda: ControlProblem(problem.meshes, 1.0),
        lambda: FineSolver(problem, rtol=0.01),
    ):
        with pytest.raises(MemoryError, match=r"entries on one rank.*Run on at least \d+ ranks"):
            work()
