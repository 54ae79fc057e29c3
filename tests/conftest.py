"""Tests that are not marked `serial` also run under mpirun; see test_mpi.py."""

import json
import logging
import os
import warnings
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
import scipy.linalg  # noqa: F401  (loads the BLAS that is to be limited)
import threadpoolctl
from cases import COMM, FIELD
from hypothesis import settings
from hypothesis.internal.conjecture import providers
from hypothesis.internal.constants_ast import Constants

from lodocp.cli import main
from lodocp.multigrid import levels

# Derandomised, every rank draws the same examples.
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=12)
settings.load_profile("seeded")
# Hypothesis also draws the literals of the modules that are loaded. Those differ between the ranks,
# and with every edit of the source.
providers._get_local_constants = Constants

# The tests' own dense algebra crawls if its threads compete with other ranks or workers.
threadpoolctl.threadpool_limits(1)
# So do lodocp's. test_threads.py asks for more.
os.environ["OMP_NUM_THREADS"] = "1"

# The tests' meshes are so small that every rank would hold all their coarse levels. With this,
# only a level of under 50 nodes a rank is gathered, and the others are spread as on a large mesh.
levels._GATHERED = 0


def pytest_xdist_auto_num_workers():
    """Under mpirun every rank runs every test itself. Otherwise each core takes some files."""
    return 0 if MPI.COMM_WORLD.size > 1 else None


# All that the log says at the level INFO tells of a fallback, unless it begins with one of these.
_ROUTINE = ("Built ", "For ", "The space keeps at most")


class _Fallbacks(logging.Handler):
    def __init__(self):
        super().__init__()
        self.messages = []

    def emit(self, record):
        if record.levelno == logging.INFO and not record.getMessage().startswith(_ROUTINE):
            self.messages.append(record.getMessage())


@pytest.fixture(autouse=True)
def no_hidden_fallback(request):
    """Fail a test in which another method took over, unless it is marked `falls_back`."""
    logger, handler = logging.getLogger("lodocp"), _Fallbacks()
    level = logger.level
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    yield
    logger.removeHandler(handler)
    logger.setLevel(level)
    allowed = [mark.args[0] for mark in request.node.iter_markers("falls_back")]
    assert not [text for text in handler.messages if not any(words in text for words in allowed)]


@pytest.fixture
def shared_path(tmp_path):
    """A temporary folder that is the same on every rank."""
    return Path(MPI.COMM_WORLD.bcast(tmp_path))


@pytest.fixture
def run(capsys, shared_path, monkeypatch):
    """Runs the command in a folder with field.txt, and returns its JSON or else its error."""
    if COMM.rank == 0:
        np.savetxt(shared_path / "field.txt", FIELD)
    COMM.barrier()
    monkeypatch.chdir(shared_path)

    def call(line, status=0, told=None):
        with warnings.catch_warnings(action="always"):
            warnings.filterwarnings("always" if told else "ignore", "At the default gamma")
            assert main([*line.split(), "--json"]) == status
        output = capsys.readouterr()
        assert COMM.rank == 0 or output.out == output.err == ""
        out, err = COMM.bcast(tuple(output))
        assert status or (told in err if told else not err)
        return err if status else json.loads(out, parse_constant=pytest.fail)

    return call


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
