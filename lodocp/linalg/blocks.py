"""Small matrices kept by cell or by patch, and the operators made of them."""

from collections.abc import Iterable, Sequence
from typing import Any

from mpi4py import MPI
from mpi4py.util import pkl5

import numpy as np

from lodocp.linalg import loops
from lodocp.linalg.ragged import Ragged

_LARGEST_SLAB = 2**25


class Blocks:
    """Some of `count` numbered arrays of one type, with their addresses for the compiled loops."""

    def __init__(self, count: int, dtype: Any = float) -> None:
        self.dtype = np.dtype(dtype)
        self._arrays: dict[int, np.ndarray] = {}
        self._addresses = np.zeros(count, dtype=np.int64)
        self._sizes = np.full(count, -1, dtype=np.int64)
        self._slab, self._slab_bytes = np.empty(0, self.dtype), _LARGEST_SLAB // 32

    @classmethod
    def of(cls, count: int, numbers: Iterable[int], arrays: Any, dtype: Any = float) -> "Blocks":
        """Return a store that holds these arrays."""
        blocks = cls(count, dtype)
        blocks.update(numbers, arrays)
        return blocks

    def __getitem__(self, number: int) -> np.ndarray:
        return self._arrays[number]

    def __setitem__(self, number: int, array: np.ndarray) -> None:
        array = self._arrays[int(number)] = np.ascontiguousarray(array, dtype=self.dtype)
        self._addresses[number], self._sizes[number] = array.ctypes.data, array.size

    def store(self, number: int, array: np.ndarray) -> None:
        """Keep a copy, cut from a large slab: fresh memory is far cheaper in huge pages."""
        if array.size > len(self._slab):
            self._slab_bytes = min(2 * self._slab_bytes, _LARGEST_SLAB)
            self._slab = np.empty(
                max(array.size, self._slab_bytes // self.dtype.itemsize), self.dtype
            )
        copy, self._slab = self._slab[: array.size].reshape(array.shape), self._slab[array.size :]
        copy[...] = array
        self[number] = copy

    def update(self, numbers: Iterable[int], arrays: Iterable[np.ndarray]) -> None:
        """Store one array for each number."""
        for number, array in zip(numbers, arrays, strict=True):
            self[number] = array

    def missing(self, numbers: np.ndarray) -> np.ndarray:
        """Return those of the numbers that have no array here."""
        return numbers[self._sizes[numbers] < 0]

    def keep(self, numbers: np.ndarray) -> None:
        """Drop all arrays but these. No operator may still refer to the others."""
        for number in self._arrays.keys() - set(numbers.tolist()):
            del self._arrays[number]
            self._sizes[number] = -1

    def addresses(self, numbers: np.ndarray, sizes: np.ndarray | int) -> np.ndarray:
        """Return the addresses of these arrays, which must be here and have these sizes."""
        if not (self._sizes[numbers] == sizes).all():
            raise RuntimeError("A block is missing or has the wrong size; this is a bug in lodocp.")
        return self._addresses[numbers]

    def add_to(self, target: np.ndarray, numbers: np.ndarray, rows: Any, columns: Any) -> None:
        """Add each real `self[numbers[b]]` to `target[rows[b], columns[b]]`."""
        addresses = self.addresses(numbers, rows.shape[1] * columns.shape[1])
        loops.sum_blocks(addresses, *map(np.ascontiguousarray, (rows, columns)), target)

    @property
    def nbytes(self) -> int:
        """The memory that the arrays take."""
        return sum(array.nbytes for array in self._arrays.values())


def exchange(comm: MPI.Comm, outgoing: list[Any]) -> list[Any]:
    """Send one object, of any size, to each rank, and return one from each. Collective."""
    mine = outgoing[comm.rank]
    others = [None if rank == comm.rank else part for rank, part in enumerate(outgoing)]
    incoming = pkl5.Intracomm(comm).alltoall(others)
    incoming[comm.rank] = mine
    return incoming


def fetch(comm: MPI.Comm, stores: Sequence[Blocks], numbers: np.ndarray, owners: Any) -> None:
    """Copy into each store what it lacks, from the ranks `owners(numbers)`. Collective."""
    for store in stores if comm.size > 1 else ():
        missing = store.missing(numbers)
        ranks = owners(missing)
        wanted = [missing[ranks == rank] for rank in range(comm.size)]
        replies = [np.array([store[n] for n in asked]) for asked in comm.alltoall(wanted)]
        for asked, arrays in zip(wanted, exchange(comm, replies), strict=True):
            store.update(asked, arrays)


def real_view(x: np.ndarray) -> np.ndarray:
    """Return `(rows, columns)` complex numbers as `(rows, 2 * columns)` real ones, uncopied."""
    return x.view(float) if x.dtype == complex else x


def _check_vectors(x: np.ndarray, y: np.ndarray, reads: int, writes: int) -> None:
    """Refuse vectors that would make a compiled loop touch memory outside them."""
    fits = x.shape[1] == y.shape[1] and len(x) >= reads and len(y) >= writes
    if not (fits and x.dtype == y.dtype == float and y.flags.c_contiguous):
        raise RuntimeError("Vectors do not fit their operator; this is a bug in lodocp.")


class BlockOperator:
    """The sum of dense blocks, each placed at its own rows and columns; -1 drops one.

    Blocks act on real and complex vectors alike. A complex one is read as a real one with twice
    the columns, which halves the work for real vectors.
    """

    def __init__(self, blocks: Blocks, numbers: np.ndarray, rows: Any, columns: Any) -> None:
        self._blocks = blocks
        self._rows, self._columns = Ragged.of(rows), Ragged.of(columns)
        self._addresses = blocks.addresses(numbers, self._rows.lengths * self._columns.lengths)
        if blocks.dtype == complex:
            doubled = 2 * self._columns.values[:, None] + np.arange(2)
            self._columns = Ragged(2 * self._columns.starts, doubled.ravel())
        self._longest = int(max(s.lengths.max(initial=0) for s in (self._rows, self._columns)))
        self._shape = tuple(
            1 + int(side.values.max(initial=-1)) for side in (self._rows, self._columns)
        )

    @classmethod
    def from_sparse(cls, matrix: Any, height: int = 16) -> "BlockOperator":
        """Cut a CSR matrix whose neighbouring rows have like patterns into dense strips."""
        firsts = range(0, matrix.shape[0], height)
        blocks, rows, columns = Blocks(len(firsts), matrix.dtype), [], []
        for number, first in enumerate(firsts):
            starts = matrix.indptr[first : first + height + 1]
            entries = slice(starts[0], starts[-1])
            used, column = np.unique(matrix.indices[entries], return_inverse=True)
            strip = np.zeros((len(starts) - 1, len(used)), matrix.dtype)
            strip[np.arange(len(strip)).repeat(np.diff(starts)), column] = matrix.data[entries]
            blocks[number] = strip
            rows.append(first + np.arange(len(strip)))
            columns.append(used)
        return cls(blocks, np.arange(len(firsts)), rows, columns)

    def add(self, x: np.ndarray, y: np.ndarray, transposed: bool = False) -> np.ndarray:
        """Add the product with `x`, or the transpose's product, to `y` and return `y`."""
        if self._blocks.dtype == float:
            return self._add(x, y, transposed)
        if not transposed:
            return self._add(np.stack([x, 1j * x], axis=1).reshape(-1, x.shape[1]), y, False)
        parts = self._add(x, np.zeros((2 * len(y), x.shape[1]), x.dtype), True)
        y += parts[::2] + 1j * parts[1::2]
        return y

    def _add(self, x: np.ndarray, y: np.ndarray, transposed: bool) -> np.ndarray:
        step = -1 if transposed else 1
        (outs, ins), (writes, reads) = (self._rows, self._columns)[::step], self._shape[::step]
        source, image = real_view(np.ascontiguousarray(x)), real_view(y)
        _check_vectors(source, image, reads, writes)
        source = source.view()
        source.flags.writeable = False  # As PETSc's are: one compiled loop then serves all.
        loops.multiply_blocks(
            self._addresses,
            *(outs.starts, outs.values, ins.starts, ins.values),
            *(transposed, self._longest, source, image),
        )
        return y


class StencilOperator:
    """The sum of real sparse matrices that share one CSR pattern, each on its own nodes."""

    def __init__(self, entries: Blocks, numbers: np.ndarray, pattern: Any, nodes: Any) -> None:
        self._entries = entries
        self._addresses = entries.addresses(numbers, len(pattern.columns))
        self._layout = (pattern.row_starts, pattern.columns, nodes)
        self._size = 1 + nodes.max(initial=-1)

    def __matmul__(self, x: np.ndarray) -> np.ndarray:
        return self.add(x, np.zeros(x.shape, x.dtype))

    def add(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Add the product with `x` to `y` and return `y`."""
        x = np.require(x, requirements=["C", "W"])
        _check_vectors(real_view(x), real_view(y), self._size, self._size)
        loops.multiply_stencils(self._addresses, *self._layout, real_view(x), real_view(y))
        return y
