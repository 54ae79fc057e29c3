"""The one communicator that lodocp uses for each group of ranks, and the limits of MPI's own.

lodocp sends nothing on the communicator of a mesh, for two reasons.

- MPICH has about 2,000 communicators, and mpi4py would take a further one for every mesh.
- mpi4py 4.1 attaches a lock to each communicator that has carried a Python object. If that
  communicator is freed while an exception is on its way up, the lock stays taken, and the next
  message hangs. A mistyped argument beside a new mesh is enough for that.
"""

import gc
import weakref
from contextlib import suppress

from mpi4py import MPI

import dolfinx
from ufl.corealg.dag_traverser import DAGTraverser

from lodocp.parallel import collective

# A mesh with its spaces, or a factorization by MUMPS, takes fewer communicators than this.
_RESERVE = 48

_lasting: dict[tuple[int, ...], MPI.Comm] = {}
# The user's own messages attach mpi4py's lock too. So the C++ part of a dropped mesh, which owns
# the communicator, waits here until the next call that is sure to have no exception on its way.
_dropped: list[object] = []
_watched = weakref.WeakSet[dolfinx.mesh.Mesh]()


def lasting_communicator(comm: MPI.Comm) -> MPI.Comm:
    """Return a communicator of the same ranks that is never freed. Collective the first time."""
    group = comm.Get_group()
    world = MPI.COMM_WORLD.Get_group()
    ranks = tuple(group.Translate_ranks(None, world))
    group.Free()
    world.Free()
    if ranks not in _lasting:
        _lasting[ranks] = comm.Dup()
    return _lasting[ranks]


def communicator_of(mesh: dolfinx.mesh.Mesh) -> MPI.Comm:
    """Return the communicator on which to send messages about a mesh. Collective the first time."""
    if mesh not in _watched:
        _watched.add(mesh)
        weakref.finalize(mesh, _dropped.append, mesh.ufl_domain().ufl_cargo())
    return lasting_communicator(mesh.comm)


def require_communicators(comm: MPI.Comm) -> None:
    """Refuse to go on if MPI is about to run out of communicators. Collective.

    DOLFINx and MUMPS end the process when they cannot get one.

    Raises:
        RuntimeError: On every rank.
    """
    _dropped.clear()
    if comm.allreduce(_has_reserve(), MPI.LAND):
        return
    gc.collect()
    _dropped.clear()
    with collective(comm):
        if not _has_reserve():
            raise RuntimeError(
                "MPI has run out of communicators. Every mesh holds several, and every problem, "
                "solver, solution and Function keeps its mesh alive. State all problems on one "
                "mesh, or keep only the numbers that you need, such as solution.cost and "
                "solution.state.x.array.copy(). Close the solvers that you are done with."
            )


def _has_reserve() -> bool:
    """Return whether this rank can still make `_RESERVE` communicators."""
    taken: list[MPI.Comm] = []
    with suppress(MPI.Exception):
        while len(taken) < _RESERVE:
            taken.append(MPI.COMM_SELF.Dup())
    for comm in taken:
        comm.Free()
    return len(taken) == _RESERVE


def stop_ufl_from_keeping_meshes() -> None:
    """Turn off a cache by which UFL would keep every Function that it has seen, and its mesh.

    The first releases of Python 3.13 cache each call of a `singledispatchmethod`, and never free
    the object that was called. See https://github.com/python/cpython/issues/127750. Other versions
    have no such cache.
    """
    classes: list[type] = [DAGTraverser]
    for each in classes:
        classes.extend(each.__subclasses__())
        method = vars(each).get("process")
        if method is not None and hasattr(method, "_method_cache"):
            method._method_cache = None
