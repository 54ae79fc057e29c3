"""A result as a VTX folder, written by ADIOS2 through DOLFINx.

ADIOS2 ends the process if a write fails. So it gets a new folder of its own, and only after as
many bytes as it needs have been written there on trial.
"""

import errno
import os
import re
import resource
from contextlib import ExitStack
from pathlib import Path

import dolfinx

from lodocp.arrays import Reals
from lodocp.io import atomic
from lodocp.meshes.hierarchy import Hierarchy
from lodocp.parallel import collective

_PARTS = re.compile(r"(data|md|mmd)\.\d+|md\.idx|profiling\.json")
# An upper bound on the bytes of a rank's metadata, with the files' last blocks.
_OVERHEAD = 2**15


def is_own(path: Path) -> bool:
    """Return whether this is an empty folder, or one that holds a result and nothing else."""
    names = os.listdir(path)
    if not names or not all(_PARTS.fullmatch(name) for name in names):
        return not names
    variables = (path / "md.0").read_bytes()
    return all(name in variables for name in (b"state", b"control", b"adjoint", b"coefficient"))


def write(
    path: Path, hierarchy: Hierarchy, nodal: dict[str, Reals], by_cell: dict[str, Reals]
) -> None:
    """Write `(local dofs,)` fields and `(owned fine cells, ...)` fields by name. Collective."""
    comm = hierarchy.comm
    fields = [hierarchy.function(name, values) for name, values in nodal.items()]
    fields += [hierarchy.cell_function(name, values[:, None]) for name, values in by_cell.items()]
    # A node has three coordinates, a number and a flag; a cell its size, its nodes and a flag.
    numbers = 5 * hierarchy.halo.size + sum(field.x.array.size for field in fields)
    numbers += (hierarchy.lattice.vertex_count + 2) * len(hierarchy.space.dofmap.list)
    size = comm.allreduce(8 * numbers + _OVERHEAD)
    with ExitStack() as stack:
        folder = None
        with collective(comm), atomic.explaining(path):
            limit = resource.getrlimit(resource.RLIMIT_FSIZE)[0]
            if limit != resource.RLIM_INFINITY and limit < size:
                raise OSError(errno.EFBIG, os.strerror(errno.EFBIG))
            if comm.rank == 0:
                folder = stack.enter_context(atomic.replacing(path))
                folder.mkdir()
                _try_writing(folder / "trial", size)
        folder = comm.bcast(folder)
        with collective(comm):
            if not os.access(folder, os.W_OK):
                raise PermissionError(
                    f"Cannot write {path}: not every rank can write to its folder. Choose a "
                    "shared one, or write .xdmf, which only rank 0 does."
                )
        with dolfinx.io.VTXWriter(comm, folder, fields, engine="BP4") as writer:
            writer.write(0.0)
        comm.barrier()
        with collective(comm):
            stack.close()


def _try_writing(path: Path, size: int) -> None:
    """Raise `OSError` unless there is room for a file of this size."""
    block = os.urandom(min(size, 2**20))  # Zeros would take no room where files are compressed.
    with path.open("wb") as file:
        for start in range(0, size, len(block)):
            file.write(block[: size - start])
    atomic.synchronize(path)
    path.unlink()
