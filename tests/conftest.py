"""Every test not marked `serial` also runs under mpirun; see test_mpi.py."""

from pathlib import Path

from mpi4py import MPI

import pytest
import scipy.linalg  # noqa: F401  (loads the BLAS that is to be limited)
import threadpoolctl
from hypothesis import settings

# Derandomised, every rank draws the same examples.
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=12)
settings.load_profile("seeded")

# The tests' own dense algebra crawls if its threads compete with the ranks.
if MPI.COMM_WORLD.size > 1:
    threadpoolctl.threadpool_limits(1)


def pytest_configure(config):
    # Test meshes are too coarse on purpose. Tests of the warning ask for it themselves.
    config.addinivalue_line("filterwarnings", "ignore::lodocp.AccuracyWarning")


@pytest.fixture
def shared_path(tmp_path):
    """A temporary folder that is the same on every rank."""
    return Path(MPI.COMM_WORLD.bcast(tmp_path))


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item, call):
    report = yield
    if report.failed and MPI.COMM_WORLD.size > 1:  # The other ranks may be waiting for this one.
        item.config.pluginmanager.getplugin("capturemanager").suspend_global_capture(in_=True)
        print(
            f"\nRank {MPI.COMM_WORLD.rank} failed {item.nodeid}\n{report.longreprtext}", flush=True
        )
        MPI.COMM_WORLD.Abort(1)
    return report
