"""Small matrices kept by cell or by patch, and the operators made of them."""

from collections.abc import Callable, Iterable, Sequence

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
import scipy.sparse

from lodocp.arrays import Indices, Numbers, Reals
from lodocp.compilers.c_library import PerThread
from lodocp.linalg.ragged import Ragged, Rows
from lodocp.loops import dense_loops, int32, int64, record
from lodocp.parallel import for_large_messages

# Blocks are cut from slabs of at most this many bytes. A slab is freed only with its last block, so
# larger slabs would raise the peak memory.
_LARGEST_SLAB = 2**25


class Blocks:
    """Small dense arrays of one type, by number, with their addresses for the compiled loops.

    A rank holds only some of them, such as the arrays of the rank's own cells, and may `fetch`
    others.

    Args:
        count: The numbers run from 0 to below this.
        dtype: The type of all arrays.
    """

    def __init__(self, count: int, dtype: npt.DTypeLike = float) -> None:
        self.dtype = np.dtype(dtype)
        self._arrays: dict[int, Numbers] = {}
        self._addresses = np.zeros(count, dtype=np.int64)
        self._sizes = np.full(count, -1, dtype=np.int64)
        self._slab = np.empty(0, self.dtype)
        self._slab_bytes = _LARGEST_SLAB // 32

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
        self._addresses[number] = array.ctypes.data
        self._sizes[number] = array.size

    def store(self, number: int, array: Numbers) -> None:
        """Keep a copy, cut from a large slab: fresh memory is far cheaper in huge pages."""
        if array.size > len(self._slab):
            self._slab_bytes = min(2 * self._slab_bytes, _LARGEST_SLAB)
            self._slab = np.empty(
                max(array.size, self._slab_bytes // self.dtype.itemsize), self.dtype
            )
        copy = self._slab[: array.size].reshape(array.shape)
        self._slab = self._slab[array.size :]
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
        """Return the numbers that have no array here."""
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
            rows: For each block, the rows of the target that it is added to; -1 drops one.
            columns: For each block, the columns of the target that it is added to; -1 drops one.
        """
        outs = Ragged.of(rows)
        ins = Ragged.of(columns)
        addresses = self.addresses(numbers, outs.lengths * ins.lengths)
        _require_type(self.dtype, [target])
        lists = (record(side.starts, side.values) for side in (outs, ins))
        layout = (parts_of(self.dtype), target.shape[1], target)
        dense_loops().call("add_blocks", len(addresses), addresses, *lists, *layout)

    @property
    def nbytes(self) -> int:
        """The memory that the arrays take."""
        return sum(array.nbytes for array in self._arrays.values())


def parts_of(dtype: np.dtype) -> int:
    """Return the doubles in one number of a type: 1, or 2 if it is complex."""
    return dtype.itemsize // 8


def add_block(target: Numbers, rows: Indices, columns: Indices, block: Numbers) -> None:
    """Add a dense block to some rows and columns of a dense matrix.

    Args:
        target: The matrix, changed in place.
        rows: `(m,)`, where the block's rows go; -1 drops one.
        columns: `(n,)`, where the block's columns go; -1 drops one.
        block: `(m, n)`.
    """
    values = np.ascontiguousarray(block, target.dtype).reshape(len(rows), len(columns))
    places = (len(rows), int64(rows), len(columns), int64(columns))
    dense_loops().call(
        "add_block", values, *places, parts_of(target.dtype), target.shape[1], target
    )


def add_block_to_sparse(target: scipy.sparse.csr_array, at: Indices, block: Numbers) -> None:
    """Add a dense square block to a sparse matrix.

    Args:
        target: The matrix, with sorted rows and an entry at each place. It is changed in place.
        at: `(n,)`, the rising rows and columns that the block goes to.
        block: `(n, n)`.
    """
    values = np.ascontiguousarray(block, target.dtype).reshape(len(at), len(at))
    matrix = (int32(target.indptr), int32(target.indices), target.data)
    layout = (len(at), int64(at), parts_of(target.dtype))
    dense_loops().call("add_block_to_sparse", values, *layout, *matrix)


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
        owners: Takes numbers to the ranks that hold the arrays.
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
    _require_type(dtype, views)
    return views


def _require_type(dtype: np.dtype, arrays: list[Numbers]) -> None:
    if not all(x.dtype == dtype and x.flags.c_contiguous for x in arrays):
        raise RuntimeError("Vectors do not fit their operator; this is a bug in lodocp.")


def require_sizes(x: Numbers, y: Numbers, reads: int, writes: int) -> None:
    """Refuse vectors that would make a compiled loop touch memory outside them."""
    if x.shape[1] != y.shape[1] or len(x) < reads or len(y) < writes:
        raise RuntimeError("Vectors do not fit their operator; this is a bug in lodocp.")


class BlockOperator:
    """A sparse matrix that is a sum of dense blocks, each placed at its own rows and columns.

    Args:
        blocks: The store, which must keep the blocks for as long as this is used.
        numbers: `(blocks,)`, which of them to take.
        rows: For each block, where the rows stand in the image; -1 drops one.
        columns: For each block, where the columns stand in the argument; -1 reads as zero.
    """

    def __init__(self, blocks: Blocks, numbers: Indices, rows: Rows, columns: Rows) -> None:
        self._blocks = blocks
        outs = Ragged.of(rows)
        ins = Ragged.of(columns)
        addresses = blocks.addresses(numbers, outs.lengths * ins.lengths)
        self._longest = int(max(side.lengths.max(initial=0) for side in (outs, ins)))
        self._shape = tuple(1 + int(side.values.max(initial=-1)) for side in (outs, ins))
        # The operator and its transpose, as `Operator` in loops/dense/products.c.
        self._records = [
            record(
                len(addresses),
                addresses,
                *(first.starts, first.values, second.starts, second.values),
                is_transposed,
                parts_of(blocks.dtype),
                self._longest,
            )
            for is_transposed, (first, second) in enumerate([(outs, ins), (ins, outs)])
        ]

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
        blocks = []
        rows = []
        columns = []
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
        writes, reads = self._shape[::-1] if transposed else self._shape
        source, image = common_type(self._blocks.dtype, [np.ascontiguousarray(x, y.dtype), y])
        require_sizes(source, image, reads, writes)
        width = image.shape[1] * parts_of(image.dtype)
        work = PerThread(4 * self._longest * width, float)
        dense_loops().call(
            "add_block_products", self._records[transposed], width, source, image, work
        )
        return y
