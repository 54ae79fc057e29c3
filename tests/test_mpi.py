"""Runs under mpirun: the whole suite on 3 ranks, and what needs a launcher of its own."""

import signal
import subprocess
import sys
from pathlib import Path

import pytest
from cases import ROOT, launch

pytestmark = pytest.mark.serial
SCRIPTS = Path(__file__).with_name("scripts")
PYTEST = ("-m", "pytest", "-q", "-p", "no:cacheprovider", "-m", "not serial")


def test_the_suite_on_three_ranks():
    assert launch(*PYTEST, ranks=3, cwd=ROOT, timeout=1500).stdout.count(" passed") == 3


@pytest.mark.parametrize("ranks", [2, 4])
def test_agreement_with_one_rank(ranks):
    done = launch(*PYTEST, "tests/test_ranks.py", ranks=ranks, cwd=ROOT)
    assert done.stdout.count(" passed") == ranks


def test_long_runs_leak_nothing():
    growth = [float(word) for word in launch(SCRIPTS / "soak.py", ranks=2).stdout.split()]
    assert len(growth) == 2
    assert max(growth) < 6  # MB; one solution is 0.03 MB, and one solver 2 MB.


def test_ctrl_c_ends_a_run():
    command = ["mpirun", "-n", "2", sys.executable, SCRIPTS / "endless.py"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as process:
        try:
            assert process.stdout.readline() == b"building\n"
            process.send_signal(signal.SIGINT)
            assert b"built" not in process.communicate(timeout=60)[0]
        finally:
            process.kill()
