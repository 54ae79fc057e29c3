"""Threads: how many there are, and that no answer depends on their number."""

import multiprocessing
import threading
import time

import numpy as np
import psutil
import pytest
from cases import COMM, box, distorted, launch, rough, square_problem
from hypothesis import given
from hypothesis import strategies as st

import lodocp
from lodocp import threads


def wave(x, t=0.0):
    return 1 + np.sin(3 * x[0] + 2 * x[1] + 5 * t)


def steady():
    solver = lodocp.MultiscaleSolver(square_problem(12, 16, gamma=1e-4, boundary_values=2.0))
    batch = solver.solve_many([wave, 1.0, lambda x: x[0]])
    return solver.solve(wave).state.x.array, batch.controls, batch.costs


def on_tetrahedra():
    problem = lodocp.ControlProblem(distorted("tetrahedron", [16] * 3), rough, 1e-4)
    return [lodocp.MultiscaleSolver(problem).solve_many([wave, 1.0, 2.0]).states]


def in_time():
    problem = lodocp.TransientProblem(square_problem(8, 12, gamma=1e-5), np.linspace(0, 0.1, 25))
    solution = lodocp.MultiscaleSolver(problem).solve(wave)
    return solution.states, solution.controls


def with_flow():
    problem = lodocp.ControlProblem(box("triangle", [150, 150]), rough, 1e-4, velocity=[90.0, 20.0])
    return [lodocp.FineSolver(problem, rtol=0.01).solve(wave).control.x.array]


@pytest.mark.parametrize(
    "job",
    [
        steady,
        *(pytest.param(x, marks=pytest.mark.serial) for x in (on_tetrahedra, in_time, with_flow)),
    ],
)
def test_the_answers_are_the_same_to_the_last_bit(job, monkeypatch):
    alone = job()
    monkeypatch.setattr(threads, "_share", lambda wish: 3 if COMM.size == 1 else 2)
    monkeypatch.setattr(threads, "_LONG", 0)
    for shared, expected in zip(job(), alone, strict=True):
        np.testing.assert_array_equal(shared, expected)


@pytest.mark.serial
@pytest.mark.parametrize(("ranks", "wish"), [(1, "1"), (1, "2"), (2, "2")])
def test_the_compiled_loops_start_the_threads_that_are_allowed(ranks, wish, monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", wish)
    script = """
import lodocp, numpy, psutil
from lodocp.meshes.geometry import checked_shapes
mesh = lodocp.mesh_of(lodocp.Raster(numpy.ones((200, 200))))
before = psutil.Process().num_threads()
checked_shapes("", mesh.geometry.x, mesh.geometry.dofmaps[0], mesh.basix_cell())
added = mesh.comm.allreduce(psutil.Process().num_threads() - before)
mesh.comm.rank or print(added)
"""
    cores = min(psutil.cpu_count(logical=False), threads.cores_in_quota())
    each = max(min(int(wish), cores // ranks, len(psutil.Process().cpu_affinity())), 1)
    assert int(launch("-c", script, ranks=ranks).stdout) == ranks * (each - 1)


@given(
    wish=st.sampled_from(["", "1", "3", "64", "4,2", "0", "-2", "many"]),
    machine=st.integers(1, 64),
    allowed=st.integers(1, 64),
    ranks=st.integers(1, 64),
)
def test_threads_and_ranks_together_fit_the_machine(wish, machine, allowed, ranks):
    allowed = min(allowed, machine)
    count = threads.share_of_cores(wish, machine, allowed, ranks)
    assert 1 <= count <= allowed
    assert count == 1 or count * ranks <= machine


@pytest.mark.parametrize(
    ("wish", "allowed", "ranks", "expected"),
    [("", 16, 1, 16), ("", 16, 3, 5), ("2", 16, 1, 2), ("4,2", 4, 4, 4), ("8", 16, 4, 4)],
)
def test_the_share_of_a_machine_with_sixteen_cores(wish, allowed, ranks, expected):
    assert threads.share_of_cores(wish, 16, allowed, ranks) == expected


def test_the_ranks_on_this_machine():
    assert threads.local_ranks({"OMPI_COMM_WORLD_LOCAL_SIZE": "6"}) == 6
    assert threads.local_ranks({}) == COMM.size


@pytest.mark.parametrize(
    ("line", "mount", "files", "expected"),
    [
        ("0::/", "cgroup2 cgroup2 rw", {"cpu.max": "250000 100000"}, 2),
        ("0::/", "cgroup2 cgroup2 rw", {"cpu.max": "max 100000"}, np.inf),
        (
            "4:cpu:/",
            "cgroup cgroup rw,cpu",
            {"cpu.cfs_quota_us": 500, "cpu.cfs_period_us": 1000},
            1,
        ),
        (
            "4:cpu:/",
            "cgroup cgroup rw,cpu",
            {"cpu.cfs_quota_us": -1, "cpu.cfs_period_us": 9},
            np.inf,
        ),
    ],
)
def test_the_processor_time_of_a_container(tmp_path, line, mount, files, expected):
    (tmp_path / "cgroup").write_text(f"{line}\n")
    (tmp_path / "mountinfo").write_text(f"30 25 0:26 / {tmp_path} rw shared:9 - {mount}\n")
    for name, content in files.items():
        (tmp_path / name).write_text(f"{content}\n")
    assert threads.cores_in_quota(tmp_path) == expected


@pytest.mark.serial
@pytest.mark.filterwarnings("ignore:This process .* is multi-threaded")
def test_a_forked_process_keeps_to_one_thread(monkeypatch):
    monkeypatch.setattr(threads, "_share", lambda wish: 2)
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert (threads.thread_count(), pool.apply(threads.thread_count)) == (2, 1)


def test_work_in_threads_keeps_its_order_and_raises_its_errors(monkeypatch):
    def slowly(item):
        time.sleep(0.005 * (item % 2 + 1))
        return item, threading.get_ident(), threads.thread_count()

    monkeypatch.setattr(threads, "_share", lambda wish: 2)
    items, names, counts = zip(*threads.in_threads_if_long(slowly, range(9)), strict=True)
    assert items == tuple(range(9))
    assert len(set(names)) == 3
    assert set(counts[2:]) == {1}
    with np.errstate(divide="raise"), pytest.raises(FloatingPointError):
        list(threads.in_threads(np.log, [1.0, 0.0, 2.0]))
