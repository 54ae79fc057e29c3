"""Runs under mpirun: the suite again, and what needs a launcher of its own."""

import os
import re
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest
from cases import ROOT, launch

pytestmark = pytest.mark.serial
SCRIPTS = Path(__file__).with_name("scripts")
PYTEST = ("-m", "pytest", "-q", "-rs", "-p", "no:cacheprovider", "-otmp_path_retention_count=99")
PYTEST += ("--capture=sys",)  # Or MPI's own message is lost when it ends the run.


def assert_passes(ranks, *selection, marks="not serial"):
    """Run tests under mpirun. None may be skipped, unless for want of data or of ADIOS2."""
    with tempfile.TemporaryDirectory() as folder:  # Or the ranks race to clear old ones away.
        options = {"cwd": ROOT, "env": os.environ | {"PYTEST_DEBUG_TEMPROOT": folder}}
        output = launch(
            *PYTEST, "-m", marks, *selection, ranks=ranks, timeout=1500, **options
        ).stdout
    assert output.count(" passed") == ranks
    skips = re.findall(r"SKIPPED .*", output)
    assert not [skip for skip in skips if not re.search("public data|ADIOS2", skip)]


def test_the_core_on_two_ranks():
    files = ["systems", "multigrid/test_plain_matrices.py", "test_docstrings.py"]
    assert_passes(2, *(f"tests/{name}" for name in files))


@pytest.mark.slow
def test_the_suite_on_two_ranks():
    """Sweeps that only vary the mesh are left to one rank; test_ranks.py compares it with two."""
    sweeps = ["test_reference", "test_convergence", "test_accuracy"]
    other_cells = "a_dense_optimum and (hexahedron or tetrahedron or interval)"
    assert_passes(
        2,
        *(f"--ignore=tests/multiscale/{name}.py" for name in sweeps),
        "-k",
        f"not ({other_cells})",
    )


@pytest.mark.slow
def test_the_kinds_of_problem_on_three_ranks():
    """On two cores, all of the suite would take too long with three ranks."""
    files = ("tests/optimization/test_kinds_of_problem.py", "tests/optimization/test_many_uses.py")
    assert_passes(3, *files, marks="not serial and not slow")


@pytest.mark.slow
def test_problems_in_time_on_three_ranks():
    assert_passes(3, "tests/in_time/test_optima_in_time.py", "-k", "each_kind_of_control")


@pytest.mark.slow
def test_flows_on_three_ranks():
    assert_passes(3, "tests/flow", "-k", "each_kind or the_optimum")


@pytest.mark.slow
def test_the_error_of_the_mesh_on_three_ranks():
    assert_passes(3, "tests/solvers/test_mesh_error.py", "-k", "ghost or belong or not_nested")


@pytest.mark.slow
def test_three_ranks_agree_with_one():
    assert_passes(3, "tests/test_ranks.py")


@pytest.mark.slow
def test_every_feature_on_eight_ranks():
    assert_passes(8, "tests/test_ranks.py", "-k", "every_option and moments")


@pytest.mark.slow
def test_long_runs_leak_nothing():
    growth = [float(word) for word in launch(SCRIPTS / "soak.py", ranks=2).stdout.split()]
    assert len(growth) == 2
    assert max(growth) < 2.4  # MB; one solution is 0.03 MB, and one solver 2 MB.


@pytest.mark.slow
def test_ctrl_c_ends_a_run():
    command = ["mpirun", "-n", "2", sys.executable, SCRIPTS / "endless.py"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as process:
        try:
            assert process.stdout.readline() == b"building\n"
            process.send_signal(signal.SIGINT)
            assert b"built" not in process.communicate(timeout=60)[0]
        finally:
            process.kill()
