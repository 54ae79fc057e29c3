"""The benchmarks' clock, and their measures of memory."""

import resource
import statistics
import time
from collections.abc import Callable
from typing import Any

from mpi4py import MPI

import psutil

COMM = MPI.COMM_WORLD


def seconds(function: Callable[[], object]) -> float:
    """Return how long a call takes on the slowest rank."""
    COMM.barrier()
    started = time.perf_counter()
    function()
    return COMM.allreduce(time.perf_counter() - started, op=MPI.MAX)


def median(function: Callable[[], object], budget: float = 10, times: Any = ()) -> float:
    """Return the median time of up to 7 calls, starting none once `budget` seconds are spent."""
    times = list(times)
    while len(times) < 7 and sum(times) < budget:
        times.append(seconds(function))
    return statistics.median(times)


def resident() -> float:
    """Return this rank's resident size, in GB."""
    return psutil.Process().memory_info().rss / 1e9


def peak_memory() -> float:
    """Return the largest resident size, in GB, that any rank has had."""
    return COMM.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024e-9, op=MPI.MAX)
