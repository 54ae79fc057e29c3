"""How many threads a process may use, and work that is shared among them."""

import functools
import math
import os
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from contextvars import ContextVar, copy_context
from itertools import chain, islice
from pathlib import Path

from mpi4py import MPI

import psutil

from lodocp.control_groups import THIS_PROCESS, control_groups

# The variables in which the launchers of MPICH and of Open MPI give the ranks on this machine.
_LOCAL_RANKS = ("MPI_LOCALNRANKS", "OMPI_COMM_WORLD_LOCAL_SIZE")
# By the type of a control group's file system: the files with its processor time and its period.
_QUOTA_FILES = {"cgroup2": ["cpu.max"], "cgroup": ["cpu.cfs_quota_us", "cpu.cfs_period_us"]}
# An item of fewer seconds is mostly the interpreter's work, at which threads slow each other down.
_LONG = 0.003
_FIRST_PROCESS = os.getpid()
_is_worker = ContextVar("is a worker", default=False)


def thread_count() -> int:
    """Return the threads that this process may use now. Not collective."""
    if _is_worker.get() or os.getpid() != _FIRST_PROCESS:  # GNU's OpenMP hangs after a fork.
        return 1
    return _share(os.environ.get("OMP_NUM_THREADS", ""))


def in_threads[T, R](function: Callable[[T], R], items: Iterable[T]) -> Iterator[R]:
    """Yield `function` of each item in order, computed by this process's threads. Not collective.

    The function must not communicate. It gains only while NumPy or a compiled loop is at work, and
    its own loops then stay on one thread. Each thread works at most one item ahead.
    """
    count = thread_count()
    source = iter(items)
    firsts = list(islice(source, 2))
    if count == 1 or len(firsts) < 2:
        yield from map(function, chain(firsts, source))
        return
    context = copy_context()  # It has NumPy's handling of floating-point errors.
    context.run(_is_worker.set, True)
    pending: deque[Future[R]] = deque()
    with ThreadPoolExecutor(count) as pool:
        for item in chain(firsts, source):
            pending.append(pool.submit(context.copy().run, function, item))
            if len(pending) >= 2 * count:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()


def in_threads_if_long[T, R](function: Callable[[T], R], items: Iterable[T]) -> Iterator[R]:
    """Do as `in_threads` does, but on this thread alone until two items in a row take long."""
    source = iter(items)
    long_ones = 0
    for item in source:
        started = time.perf_counter()
        result = function(item)
        long_ones = long_ones + 1 if time.perf_counter() - started > _LONG else 0
        yield result
        if long_ones > 1:
            yield from in_threads(function, source)


@functools.cache
def _share(wish: str) -> int:
    quota = cores_in_quota()
    machine = min(psutil.cpu_count(logical=False) or 1, quota)
    bound = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else machine
    return share_of_cores(wish, int(machine), int(min(bound, machine)), local_ranks(os.environ))


def share_of_cores(wish: str, machine: int, allowed: int, ranks: int) -> int:
    """Return the threads of one rank, such that all ranks together have no more than the cores.

    Args:
        wish: The value of `OMP_NUM_THREADS`. Anything but a positive number counts as unset.
        machine: The cores of the machine, or of the container.
        allowed: The cores on which this rank may run. Without a wish, all ranks may share them.
        ranks: The ranks on this machine.
    """
    outermost = wish.partition(",")[0].strip()
    if outermost.isdecimal() and int(outermost):
        return max(min(int(outermost), allowed, machine // ranks), 1)
    return max(allowed // ranks, 1)


def local_ranks(environment: Mapping[str, str]) -> int:
    """Return the ranks on this machine. If the launcher does not say, all are taken to be here."""
    told = [environment[name] for name in _LOCAL_RANKS if environment.get(name, "").isdecimal()]
    return max(int(told[0]), 1) if told else MPI.COMM_WORLD.size


def cores_in_quota(process: Path = THIS_PROCESS) -> float:
    """Return the whole cores' worth of time that a container allows; infinity without a limit.

    Args:
        process: The folder in which Linux describes the process.
    """
    cores = math.inf
    with suppress(OSError, ValueError):  # There are no control groups.
        for kind, group in control_groups("cpu", process):
            with suppress(OSError, ValueError):  # This group sets no limit.
                words = " ".join((group / name).read_text() for name in _QUOTA_FILES[kind]).split()
                quota, period = map(int, words)
                cores = min(cores, max(quota // period, 1)) if quota > 0 else cores
    return cores
