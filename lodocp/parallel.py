"""Keeping ranks and threads in step: shared failures, interrupts and BLAS threads."""

import functools
import pickle
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from mpi4py import MPI
from mpi4py.util import pkl5

import numpy as np
import threadpoolctl
from numpy.typing import NDArray

from lodocp.errors import TooLargeError

# Held by the one thread that is at work. Solvers reuse their vectors, and PETSc is not thread-safe.
_turn = threading.Lock()
# The threads that are at work or are waiting for their turn.
_callers: set[int] = set()


@contextmanager
def collective(comm: MPI.Comm) -> Iterator[None]:
    """Raise on every rank whatever the block raises on any. Collective.

    The block itself must not communicate: a rank that has failed would not take part.
    """
    failure: Exception | None = None
    try:
        yield
    except Exception as error:
        failure = error
    root = comm.allreduce(comm.size if failure is None else comm.rank, op=MPI.MIN)
    if root == comm.size:
        return
    shared = comm.bcast(_portable(failure) if comm.rank == root else None, root=root)
    if failure is not None and comm.rank == root:
        raise failure
    shared.add_note(f"Raised on rank {root}.")
    raise shared from failure


def _portable(error: Exception | None) -> Exception:
    """Return a copy of the error that survives pickling, of its nearest built-in type at worst."""
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        kinds = (ValueError, TypeError, OSError, MemoryError)
        kind = next((kind for kind in kinds if isinstance(error, kind)), RuntimeError)
        return kind(f"{type(error).__name__}: {error}")


def require_same(comm: MPI.Comm, **arguments: object) -> None:
    """Refuse arguments that differ between ranks, which would hang or mix answers. Collective.

    Args:
        comm: The ranks.
        **arguments: Small values that can be compared, each under the name that the message gives
        it.
    """
    everyone = comm.allgather(arguments)
    for name in arguments:
        for rank, theirs in enumerate(everyone):
            if theirs[name] != everyone[0][name]:
                raise ValueError(
                    f"{name} is {everyone[0][name]!r} on rank 0 but {theirs[name]!r} on rank "
                    f"{rank}. Pass the same on every rank."
                )


def for_large_messages(comm: MPI.Comm) -> MPI.Comm:
    """Return the same ranks, with a `gather` and its like that take Python objects of any size.

    The plain ones stop at 2 GB, unless the MPI library has the large counts of MPI 4.
    """
    return pkl5.Intracomm(comm)


def summed[T: np.generic](comm: MPI.Comm, values: NDArray[T]) -> NDArray[T]:
    """Return the elementwise sum over all ranks, reusing `values` if possible. Collective."""
    if comm.size > 1:
        values = np.ascontiguousarray(values)
        comm.Allreduce(MPI.IN_PLACE, values)
    return values


def maximum_norm(comm: MPI.Comm, values: NDArray[np.floating]) -> float:
    """Return the largest absolute value on any rank; 0 if there is none. Collective."""
    return comm.allreduce(float(abs(values).max(initial=0)), MPI.MAX)


@contextmanager
def explained_allocations() -> Iterator[None]:
    """Give a remedy to a `MemoryError` that a library raises in the block."""
    try:
        yield
    except TooLargeError:
        raise
    except MemoryError as error:
        raise TooLargeError(
            f"The memory ran out ({str(error) or 'an allocation failed'}). Use a smaller fine "
            "mesh, FineSolver(problem, rtol=0.01), which needs the least, or more machines."
        ) from error


@functools.cache
def _thread_pools() -> threadpoolctl.ThreadpoolController:
    return threadpoolctl.ThreadpoolController()


@contextmanager
def _in_turn(comm: MPI.Comm) -> Iterator[None]:
    """Let one thread at a time run the block. Collective.

    Raises:
        RuntimeError: If threads compete on several ranks. The ranks could take them in different
            orders, and would then mix the data of two calls.
    """
    caller = threading.get_ident()
    _callers.add(caller)
    try:
        with _turn:
            _require_one_caller(comm)
            yield
            _require_one_caller(comm)
    finally:
        _callers.remove(caller)


def _require_one_caller(comm: MPI.Comm) -> None:
    if comm.size > 1 and summed(comm, np.array([len(_callers)]))[0] > comm.size:
        raise RuntimeError(
            "Two threads have called lodocp at once, on several MPI ranks. The ranks cannot tell "
            "which calls belong together. Call it from one thread, and give solve_many all targets."
        )


@contextmanager
def numerical_work(comm: MPI.Comm) -> Iterator[None]:
    """Hold BLAS to one thread and, under MPI, let Ctrl-C end the process at once. Collective.

    The user's other threads wait their turn. The matrices here are too small to gain from the
    threads of BLAS, which would also compete with lodocp's own. A `KeyboardInterrupt` cannot
    reach a rank that waits inside MPI, whereas the death of a rank makes the launcher end them all.
    A failed allocation is given a remedy.
    """
    if threading.get_ident() in _callers:  # An outer block has done all this.
        with explained_allocations():
            yield
        return
    take_signal = (
        MPI.COMM_WORLD.size > 1
        and threading.current_thread() is threading.main_thread()
        and signal.getsignal(signal.SIGINT) is signal.default_int_handler
    )
    if take_signal:
        signal.signal(signal.SIGINT, signal.SIG_DFL)
    try:
        with _in_turn(comm), _thread_pools().limit(limits=1), explained_allocations():
            yield
    finally:
        if take_signal:
            signal.signal(signal.SIGINT, signal.default_int_handler)
