"""Small matrices kept by cell or by patch, and the operators made of them."""

from collections.abc import Callable, Iterable, Sequence

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
import scipy.sparse

from lodocp.arrays import Indices, Numbers, Reals
from lodocp.linalg import loops
from lodocp.linalg.block_products import (
    multiply_blocks,
    multiply_blocks_by_complex,
    multiply_blocks_by_pair,
)
from lodocp.linalg.ragged import Ragged, Rows
from lodocp.parallel import for_large_messages

# Blocks are cut from slabs of at most this size: larger ones take fewer allocations, but are freed
# later. The peak memory of benchmarks/run.py shows it.
_LARGEST_SLAB = 2**25


class Blocks:
    """Small dense arrays of one type, by number, with their addresses for the compiled loops.

    A rank holds only some of them, such as those of its own cells, and may `fetch` others.

    Args:
        count: The numbers run from 0 to below this.
        dtype: The type of all arrays.
    """

    def __init__(self, count: int, dtype: npt.DTypeLike = float) -> None:
        self.dtype = np.dtype(dtype)
        self._arrays: dict[int, Numbers] = {}
        self._addresses = np.zeros(count, dtype=np.int64)
        self._sizes = np.full(count, -1, dtype=np.int64)
        self._slab, self._slab_bytes = np.empty(0, self.dtype), _LARGEST_SLAB // 32

    @classmethod
    def of(
        cls,
        count: int,
        numbers: Iterable[int],
        arrays: Iterable[Numbers],
        dtype: npt.DTypeLike = float,
    ) -> "Blocks":
        """Return a store that holds these arrays."""
        blocks = cls(count, dtype)
        blocks.update(numbers, arrays)
        return blocks

    def __getitem__(self, number: int) -> Numbers:
        return self._arrays[number]

    def __setitem__(self, number: int, array: Numbers) -> None:
        array = self._arrays[int(number)] = np.ascontiguousarray(array, dtype=self.dtype)
        self._addresses[number], self._sizes[number] = array.ctypes.data, array.size

    def store(self, number: int, array: Numbers) -> None:
        """Keep a copy, cut from a large slab: fresh memory is far cheaper in huge pages."""
        if array.size > len(self._slab):
            self._slab_bytes = min(2 * self._slab_bytes, _LARGEST_SLAB)
            self._slab = np.empty(
                max(array.size, self._slab_bytes // self.dtype.itemsize), self.dtype
            )
        copy, self._slab = self._slab[: array.size].reshape(array.shape), self._slab[array.size :]
        copy[...] = array
        self[number] = copy

    def update(self, numbers: Iterable[int], arrays: Iterable[Numbers]) -> None:
        """Store one array for each number."""
        for number, array in zip(numbers, arrays, strict=True):
            self[number] = array

    def stacked(self, numbers: Indices, size: int) -> Numbers:
        """Return a copy `(len(numbers), size)` of some flat arrays of that size."""
        return np.array([self[n] for n in numbers.tolist()], self.dtype).reshape(-1, size)

    def missing(self, numbers: Indices) -> Indices:
        """Return those of the numbers that have no array here."""
        return numbers[self._sizes[numbers] < 0]

    def keep(self, numbers: Indices) -> None:
        """Drop all arrays but these. No operator may still refer to the others."""
        self.drop(np.array(list(self._arrays.keys() - set(numbers.tolist())), dtype=int))

    def drop(self, numbers: Indices) -> None:
        """Drop these arrays, if they are here. No operator may still refer to them."""
        for number in numbers.tolist():
            self._arrays.pop(number, None)
        self._sizes[numbers] = -1

    def addresses(self, numbers: Indices, sizes: Indices | int) -> Indices:
        """Return the addresses of these arrays, which must be here and have these sizes."""
        if not (self._sizes[numbers] == sizes).all():
            raise RuntimeError("A block is missing or has the wrong size; this is a bug in lodocp.")
        return self._addresses[numbers]

    def add_to(self, target: Numbers, numbers: Indices, rows: Rows, columns: Rows) -> None:
        """Add some of the arrays into a dense matrix.

        Args:
            target: The matrix, changed in place.
            numbers: `(blocks,)`, the arrays.
            rows: For each, the target's rows that its own go to; -1 drops one.
            columns: For each, the target's columns that its own go to; -1 drops one.
        """
        outs, ins = Ragged.of(rows), Ragged.of(columns)
        addresses = self.addresses(numbers, outs.lengths * ins.lengths)
        loops.sum_blocks(addresses, (outs.starts, outs.values), (ins.starts, ins.values), target)

    @property
    def nbytes(self) -> int:
        """The memory that the arrays take."""
        return sum(array.nbytes for array in self._arrays.values())


def exchange[T](comm: MPI.Comm, outgoing: list[T]) -> list[T]:
    """Send one object, of any size, to each rank, and return one from each. Collective."""
    mine = outgoing[comm.rank]
    others = [None if rank == comm.rank else part for rank, part in enumerate(outgoing)]
    incoming = for_large_messages(comm).alltoall(others)
    incoming[comm.rank] = mine
    return incoming


def fetch(
    comm: MPI.Comm, stores: Sequence[Blocks], numbers: Indices, owners: Callable[[Indices], Indices]
) -> None:
    """Copy into some stores the arrays that they lack, from the ranks that have them. Collective.

    Args:
        comm: The ranks.
        stores: As many on every rank, in one order.
        numbers: The arrays that this rank needs of each store.
        owners: Takes numbers to the ranks that hold their arrays.
    """
    for store in stores if comm.size > 1 else ():
        missing = store.missing(numbers)
        ranks = owners(missing)
        wanted = [missing[ranks == rank] for rank in range(comm.size)]
        replies = [[store[n] for n in asked] for asked in comm.alltoall(wanted)]
        for asked, arrays in zip(wanted, exchange(comm, replies), strict=True):
            store.update(asked, arrays)


def real_view(x: Numbers) -> Reals:
    """Return `(rows, columns)` complex numbers as `(rows, 2 * columns)` real ones, uncopied."""
    return x.view(float) if x.dtype == complex else x


def common_type(dtype: np.dtype, vectors: list[Numbers]) -> list[Numbers]:
    """Return contiguous vectors as matrices of this type see them: complex, or pairs of reals.

    A real matrix acts on a complex vector's two parts alike, so it gets a view with twice the
    columns.
    """
    views = vectors if dtype.kind == "c" else [real_view(x) for x in vectors]
    if not all(x.dtype == dtype and x.flags.c_contiguous for x in views):
        raise RuntimeError("Vectors do not fit their operator; this is a bug in lodocp.")
    return views


def _check_sizes(x: Numbers, y: Numbers, reads: int, writes: int) -> None:
    """Refuse vectors that would make a compiled loop touch memory outside them."""
    if x.shape[1] != y.shape[1] or len(x) < reads or len(y) < writes:
        raise RuntimeError("Vectors do not fit their operator; this is a bug in lodocp.")


class BlockOperator:
    """A sparse matrix that is a sum of dense blocks, each placed at its own rows and columns.

    Args:
        blocks: The store, which must keep the blocks for as long as this is used.
        numbers: `(blocks,)`, which of them to take.
        rows: For each, where its rows stand in the image; -1 drops one.
        columns: For each, where its columns stand in the argument; -1 reads as zero.
    """

    def __init__(self, blocks: Blocks, numbers: Indices, rows: Rows, columns: Rows) -> None:
        self._blocks = blocks
        self._rows, self._columns = Ragged.of(rows), Ragged.of(columns)
        self._addresses = blocks.addresses(numbers, self._rows.lengths * self._columns.lengths)
        self._longest = int(max(s.lengths.max(initial=0) for s in (self._rows, self._columns)))
        self._shape = tuple(
            1 + int(side.values.max(initial=-1)) for side in (self._rows, self._columns)
        )

    @classmethod
    def of(
        cls, blocks: Sequence[Numbers], rows: Rows, columns: Rows, dtype: npt.DTypeLike = float
    ) -> "BlockOperator":
        """Return the operator of a list of blocks."""
        numbers = np.arange(len(blocks))
        return cls(Blocks.of(len(blocks), numbers, blocks, dtype), numbers, rows, columns)

    @classmethod
    def from_sparse(cls, matrix: scipy.sparse.csr_array, height: int = 16) -> "BlockOperator":
        """Cut a CSR matrix whose neighbouring rows have like patterns into dense strips."""
        blocks, rows, columns = [], [], []
        for first in range(0, matrix.shape[0], height):
            starts = matrix.indptr[first : first + height + 1]
            entries = slice(starts[0], starts[-1])
            used, column = np.unique(matrix.indices[entries], return_inverse=True)
            strip = np.zeros((len(starts) - 1, len(used)), matrix.dtype)
            strip[np.arange(len(strip)).repeat(np.diff(starts)), column] = matrix.data[entries]
            blocks.append(strip)
            rows.append(first + np.arange(len(strip)))
            columns.append(used)
        return cls.of(blocks, rows, columns, matrix.dtype)

    def add(self, x: Numbers, y: Numbers, transposed: bool = False) -> Numbers:
        """Add the operator's product with x to y, and return y.

        Args:
            x: `(rows, columns)`, real or complex.
            y: `(rows, columns)`, contiguous, and changed in place. It is complex if x or the blocks
                are.
            transposed: Whether to multiply by the transpose, without conjugation.
        """
        step = -1 if transposed else 1
        (outs, ins), (writes, reads) = (self._rows, self._columns)[::step], self._shape[::step]
        source, image = common_type(self._blocks.dtype, [np.ascontiguousarray(x, y.dtype), y])
        _check_sizes(source, image, reads, writes)
        source = source.view()
        source.flags.writeable = False  # As PETSc's are: one compiled loop then serves all.
        multiply = multiply_blocks
        if image.shape[1] * image.itemsize <= 16:
            is_real = image.dtype.kind == "f"
            multiply = multiply_blocks_by_pair if is_real else multiply_blocks_by_complex
        layout = ((outs.starts, outs.values), (ins.starts, ins.values), transposed, self._longest)
        multiply(self._addresses, *layout, source, image)
        return y


class StencilOperator:
    """The sum of real sparse matrices that share one CSR pattern, each on its own nodes.

    Args:
        entries: `(matrices, entries)`, whose rows are contiguous and may all be the same one.
        pattern: The starts of the rows, and the columns.
        nodes: `(matrices, nodes)`, their rows in a vector.
    """

    def __init__(self, entries: Reals, pattern: tuple[Indices, Indices], nodes: Indices) -> None:
        fits = entries.shape == (len(nodes), len(pattern[1])) and entries.dtype == float
        if not fits or not entries[:1].flags.c_contiguous:
            raise RuntimeError("A block is missing or has the wrong size; this is a bug in lodocp.")
        self._entries = entries
        self._addresses = entries.ctypes.data + entries.strides[0] * np.arange(len(entries))
        self._layout = (*pattern, nodes)
        self._size = 1 + nodes.max(initial=-1)

    def __matmul__(self, x: Numbers) -> Numbers:
        return self.add(x, np.zeros(x.shape, x.dtype))

    def add(self, x: Numbers, y: Numbers) -> Numbers:
        """Add the operator's product with x to y, and return y.

        Args:
            x: `(rows, columns)`, real or complex.
            y: Contiguous, of the same shape and type, and changed in place.
        """
        source, image = common_type(
            self._entries.dtype, [np.require(x, requirements=["C", "W"]), y]
        )
        _check_sizes(source, image, self._size, self._size)
        multiply = (
            loops.multiply_stencils if source.shape[1] > 2 else loops.multiply_stencils_by_pair
        )
        multiply(self._addresses, *self._layout, source, image)
        return y
