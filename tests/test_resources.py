"""Communicators, caches of compiled code, memory limits and the limits of libraries."""

import os
import pickle
import re
from pathlib import Path

import dolfinx
import numpy as np
import pytest
import scipy.sparse
import ufl
from cases import COMM, box, difference, launch, square_problem

from lodocp import (
    ControlProblem,
    ConvergenceError,
    FineSolver,
    MultiscaleSolver,
    NestedMeshes,
    memory,
    progress,
)
from lodocp.linalg import direct
from lodocp.linalg.c_library import CLibrary
from lodocp.problem.compiling import compile_form

SCRIPTS = Path(__file__).with_name("scripts")


@pytest.mark.slow
def test_a_thousand_problems_can_be_alive():
    meshes = NestedMeshes(box("triangle", [2, 2]), 2)
    problems = [
        ControlProblem(meshes, 1.0 + k, observation=lambda x: x[0] < 0.5) for k in range(1100)
    ]
    first, last = (FineSolver(problems[k]).solve_state(1.0).x.array for k in (0, -1))
    np.testing.assert_allclose(first, 1100 * last, atol=1e-14)


def test_a_convergence_error_can_be_pickled():
    error = ConvergenceError("Stalled.", FineSolver(square_problem(2, 2)).solve(1.0))
    error.add_note("In run 7.")
    copy = pickle.loads(pickle.dumps(error))
    assert (type(copy), str(copy), copy.__notes__) == (ConvergenceError, "Stalled.", ["In run 7."])
    assert copy.solution is None and error.solution is not None


@pytest.mark.parametrize("fault", ["unfinished", "damaged", "unwritable"])
def test_forms_compile_whatever_the_cache_holds(shared_path, monkeypatch, fault):
    def area(cache):
        settings = options() | {"cache_dir": cache, "timeout": 2}
        monkeypatch.setattr(dolfinx.jit, "get_options", lambda given=None: settings | (given or {}))
        return COMM.allreduce(dolfinx.fem.assemble_scalar(compile_form(form)))

    form, options = 3 * ufl.dx(box("triangle", [3, 3])), dolfinx.jit.get_options
    assert area(shared_path / "sound") == pytest.approx(3)
    if COMM.rank == 0 and fault == "unwritable":
        (shared_path / "faulty").write_text("a file in the folder's place")
    elif COMM.rank == 0:
        (shared_path / "faulty" / "lodocp").mkdir(parents=True)
        for path in (shared_path / "sound" / "lodocp").glob(
            "*.c" if fault == "unfinished" else "*"
        ):
            (shared_path / "faulty" / "lodocp" / path.name).write_bytes(path.read_bytes()[:40])
    assert area(shared_path / "faulty") == pytest.approx(3)


@pytest.mark.serial
@pytest.mark.parametrize("fault", ["damaged", "unwritable", "no compiler"])
def test_c_compiles_whatever_the_cache_holds(tmp_path, monkeypatch, fault):
    def tripled(cache):
        monkeypatch.setattr(dolfinx.jit, "get_options", lambda: {"cache_dir": tmp_path / cache})
        CLibrary(tmp_path, FACTOR=3).call("scale", x := np.array([2.0]))
        return x[0]

    (tmp_path / "scale.c").write_text("void scale(double *x) { *x *= FACTOR; }")
    assert tripled("sound") == 6
    if fault == "no compiler":
        monkeypatch.setenv("CC", str(tmp_path / "absent"))
        with pytest.raises(RuntimeError, match="Install GCC or Clang"):
            tripled("faulty")
        return
    if fault == "unwritable":
        (tmp_path / "faulty").write_text("a file in the folder's place")
    else:
        (tmp_path / "faulty" / "lodocp").mkdir(parents=True)
        (path,) = (tmp_path / "sound" / "lodocp").iterdir()
        (tmp_path / "faulty" / "lodocp" / path.name).write_bytes(path.read_bytes()[:4000])
    assert tripled("faulty") == 6


LOOP = """
import runpy, sys
jit = runpy.run_path(sys.argv[1])

@jit["compiled"]
def triple(x):
    return 3 * x

print(triple(14), sum(triple.stats.cache_hits.values()))
"""


@pytest.mark.slow
@pytest.mark.serial
def test_loops_compile_whatever_the_cache_holds(tmp_path):
    def run():
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
        return launch(
            tmp_path / "loop.py", direct.__file__.replace("direct", "jit"), env=environment
        ).stdout

    (tmp_path / "loop.py").write_text(LOOP)
    assert run() == "42 0\n"
    (index,), (code,) = tmp_path.rglob("*.nbi"), tmp_path.rglob("*.nbc")
    content = code.read_bytes()
    code.write_bytes(content[:600] + bytes(300) + content[900:])
    assert run() == "42 0\n"
    index.write_bytes(index.read_bytes()[:40])
    assert [run(), run()] == ["42 0\n", "42 1\n"]
    code.unlink()
    code.mkdir()
    assert run() == "42 0\n"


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
        "quadrilateral 32 12 whole",
        "hexahedron 5 6 whole",
        "quadrilateral 32 16 cycle",
        "hexahedron 10 5 cycle",
    ],
)
def test_the_memory_estimate_is_near_the_peak(case):
    estimate, peak = map(float, launch(SCRIPTS / "peak.py", *case.split()).stdout.split())
    assert estimate == pytest.approx(peak, rel=0.3)


@pytest.mark.serial
@pytest.mark.slow
def test_an_error_that_drops_meshes_does_not_hang():
    assert launch(SCRIPTS / "unwinding.py", timeout=120).stdout == "1.0\n"
