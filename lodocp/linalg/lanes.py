"""Applying a sparse linear map in every coarse cell, eight cells at a time.

The map is a product with a cell's matrix, or a solve with its triangular factors. In one cell a
solve waits on each row before the next, which leaves the processor's vector registers idle. But all
cells have the same sparsity pattern. So their entries are stored side by side, one cell in each
*lane* of a register, and every operation is a full vector instruction.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.typing import Signature
from numba.extending import intrinsic
from numpy.typing import NDArray

from lodocp.arrays import Indices, Reals
from lodocp.linalg.jit import Array, Intrinsic, compiled_in_order, prefetch

LANES = 8
# The entry that has to be 1 if a recurrence is to be transposed.
ONE = 0
# The pairs of columns that share each load of an entry, where there are that many.
_PAIRS = 2


def _aligned_zeros(*shape: int) -> Reals:
    """Return an array `(*shape, LANES)` whose vectors do not straddle cache lines."""
    size = int(np.prod(shape)) * LANES
    memory = np.zeros(size + LANES)
    return memory[-memory.ctypes.data // 8 % LANES :][:size].reshape(*shape, LANES)


def side_by_side(cells: int, size: int, entries: Callable[[int], Reals]) -> Reals:
    """Return `(groups, size, LANES)`, with cell c in lane `c % LANES` of group `c // LANES`."""
    table = _aligned_zeros(-(-cells // LANES), size)
    for cell in range(cells):
        table[cell // LANES, :, cell % LANES] = entries(cell)
    return table


def by_column(x: NDArray[np.inexact]) -> Reals:
    """Return a real view `(columns, parts, rows)` of a real or complex `(rows, columns)` array."""
    return x[:, :, None].view(float).transpose(1, 2, 0)


@dataclass(frozen=True)
class Recurrence:
    """A sparse linear map, written as the steps that compute it.

    The first values v are the inputs, and each later one is v[i] = sum of entry[e] * v[j] over some
    earlier j. Both a matrix product and a triangular solve have this form. It holds only the
    pattern; each cell supplies its own entries.

    Attributes:
        inputs: The number of inputs.
        terms: `(3, terms)`. Each column `(i, j, e)` adds entry `e` times value `j` to value `i`.
        outputs: `(outputs,)`, the numbers of the values that are the result.
    """

    inputs: int
    terms: Indices
    outputs: Indices

    @property
    def size(self) -> int:
        """The number of values."""
        return 1 + int(self.terms[0].max())

    def transposed(self, matrix: Indices | None = None) -> "Recurrence":
        """Return the transposed map, applied after a square matrix if its terms are given."""
        count, (i, j, e) = len(self.outputs), self.terms
        identity = (np.arange(count), np.arange(count), np.full(count, ONE))
        rows, columns, entries = identity if matrix is None else matrix
        last = count + self.size - 1
        terms = np.hstack([[last - self.outputs[rows], columns, entries], [last - j, last - i, e]])
        return Recurrence(count, terms, last - np.arange(self.inputs))


class LaneOperator:
    """The operator y = sum over cells c of W_c^T L_c R_c x, applied without assembling it.

    R_c picks the cell's rows of x, L_c is the recurrence with the cell's entries, and W_c^T puts
    its outputs into the cell's rows of y.

    Args:
        recurrence: The map in one cell.
        entries: `(groups, entries, LANES)`, those of all cells, as `side_by_side` stores them.
        reads: `(cells, inputs)`, rows of the first vector; -1 for zero.
        writes: `(cells, outputs)`, rows of the second; -1 drops one.
    """

    def __init__(
        self, recurrence: Recurrence, entries: Reals, reads: Indices, writes: Indices
    ) -> None:
        i, j, e = recurrence.terms[:, np.lexsort(recurrence.terms[1::-1])]
        rows, starts = np.unique(i, return_index=True)
        program = (rows, np.append(starts, len(i)), j, e)
        self._program = tuple(part.astype(np.uint32) for part in program)
        self._reads = _transfers(np.arange(recurrence.inputs), reads)
        self._writes = _transfers(recurrence.outputs, writes)
        self._recurrence, self._entries = recurrence, entries
        self._shape = 1 + reads.max(initial=-1), 1 + writes.max(initial=-1)

    def product[T: np.inexact](self, x: NDArray[T], rows: int) -> NDArray[T]:
        """Return the image of real or complex `(rows, columns)`, in an array of this many rows."""
        y = np.zeros((rows, x.shape[1]), dtype=x.dtype)
        self.apply(by_column(x), by_column(y), add=True)
        return y

    def apply(self, x: Reals, y: Reals, add: bool) -> None:
        """Add the image of `x` to `y`, or store it. Both are real, `(columns, parts, rows)`."""
        long_enough = x.shape[2] >= self._shape[0] and y.shape[2] >= self._shape[1]
        if not (x.dtype == y.dtype == float and x.shape[:2] == y.shape[:2] and long_enough):
            raise RuntimeError("Vectors do not fit their operator; this is a bug in lodocp.")
        pairs = tuple(range(_PAIRS if x.shape[0] * x.shape[1] > 2 else 1))
        work = _aligned_zeros(self._recurrence.size, len(pairs), 2)
        inputs = work[: self._recurrence.inputs].ravel()
        layout = (self._program, self._reads, self._writes, self._entries)
        _loop(len(pairs))(*layout, pairs, work.ravel(), inputs, x, y, add)


def _transfers(values: Indices, rows: Indices) -> tuple[Indices, ...]:
    """List the copies between a recurrence's `(n,)` values and the `(cells, n)` rows of a vector.

    Returns:
        The first copy of each group of cells, and for every copy its value, its lane and its row.
    """
    rows = np.pad(rows, ((0, -len(rows) % LANES), (0, 0)), constant_values=-1)
    rows = rows.reshape(-1, LANES, len(values)).swapaxes(1, 2)
    groups, which, lanes = used = np.nonzero(rows >= 0)
    starts = groups.searchsorted(np.arange(len(rows) + 1)).astype(np.uint64)
    return starts, values[which].astype(np.uint32), lanes.astype(np.uint8), rows[used].astype("u4")


@intrinsic
def _sum_terms(
    _: object,
    pairs: types.UniTuple,
    work: types.Array,
    entries: types.Array,
    j: types.Array,
    e: types.Array,
    i: types.Integer,
    start: types.Integer,
    stop: types.Integer,
) -> Intrinsic:
    """Set value `i` to the sum of entry `e[t]` times value `j[t]`, for t from `start` to `stop`.

    A value is two vectors for each of the `pairs`. Numba has no vectors, so this speaks LLVM.
    """
    vector, integer, width = ir.VectorType(ir.DoubleType(), LANES), cgutils.intp_t, 2 * len(pairs)

    def generate(
        context: BaseContext,
        builder: ir.IRBuilder,
        signature: Signature,
        arguments: Sequence[ir.Value],
    ) -> None:
        work, entries, j, e, i, start, stop = (
            context.make_array(kind)(context, builder, value).data
            if isinstance(kind, types.Array)
            else builder.zext(value, integer)
            for kind, value in zip(signature.args[1:], arguments[1:], strict=True)
        )
        values = builder.bitcast(work, ir.ArrayType(vector, width).as_pointer())
        entries = builder.bitcast(entries, vector.as_pointer())

        def at(row: ir.Value, column: int) -> ir.Value:
            return builder.gep(values, [row, integer(column)])

        totals = [cgutils.alloca_once_value(builder, vector(None)) for _ in range(width)]
        with cgutils.for_range(builder, stop, start) as loop:
            source, place = (
                builder.zext(builder.load(builder.gep(indices, [loop.index])), integer)
                for indices in (j, e)
            )
            entry = builder.load(builder.gep(entries, [place]))
            for column, total in enumerate(totals):
                product = builder.fmul(entry, builder.load(at(source, column)))
                builder.store(builder.fadd(builder.load(total), product), total)
        for column, total in enumerate(totals):
            builder.store(builder.load(total), at(i, column))

    return types.void(pairs, work, entries, j, e, i, start, stop), generate


@functools.cache
def _loop(pairs: int) -> Callable[..., None]:
    """Return `_run` for vectors of any strides. Called directly, it would compile for each."""
    index, flat, vectors = types.uint32[::1], types.float64[::1], types.float64[:, :, :]
    transfers = types.Tuple([types.uint64[::1], index, types.uint8[::1], index])
    layout = (types.UniTuple(index, 4), transfers, transfers, types.float64[:, :, ::1])
    width = types.UniTuple(types.int64, pairs)
    return _run.compile((*layout, width, flat, flat, vectors, vectors, types.boolean))


@compiled_in_order
def _pair(x: Array, work: Array, first: int, a: int) -> tuple[Array, Array, Array, Array]:
    """Return columns `a` and `a + 1`, or the last twice, and their lanes in a pass from `first`."""
    parts = x.shape[1]
    b = min(a + 1, len(x) * parts - 1)
    u, v = x[a // parts, a % parts], x[b // parts, b % parts]
    return u, v, work[(a - first) * LANES :], work[(b - first) * LANES :]


@compiled_in_order
def _run(
    program: tuple[Array, ...],
    reads: tuple[Array, ...],
    writes: tuple[Array, ...],
    entries: Array,
    pairs: tuple[int, ...],
    work: Array,
    inputs: Array,
    x: Array,
    y: Array,
    add: bool,
) -> None:
    """Apply a `LaneOperator`. `pairs` is a tuple so that its length is known when compiling."""
    rows, starts, j, e = program
    count, width = x.shape[0] * x.shape[1], 2 * len(pairs)
    stride = np.uint64(width * LANES)
    for group in range(len(entries)):
        mine = entries[group]
        ahead = np.int64(mine.ctypes.data) + mine.size * 8
        inputs.fill(0)
        for first in range(0, count, width):
            columns = range(first, min(first + width, count), 2)
            for a in columns:
                u, v, us, vs = _pair(x, work, first, a)
                for t in range(reads[0][group], reads[0][group + 1]):
                    place, row = stride * reads[1][t] + reads[2][t], reads[3][t]
                    us[place], vs[place] = u[row], v[row]

            lines = len(mine) // len(rows) + 1 if first + width >= count else 0
            for r in range(len(rows)):
                for _ in range(lines):  # The next group's entries arrive during the last pass.
                    prefetch(ahead)
                    ahead += 64
                _sum_terms(pairs, work, mine, j, e, rows[r], starts[r], starts[r + 1])

            for a in columns:
                u, v, us, vs = _pair(y, work, first, a)
                for t in range(writes[0][group], writes[0][group + 1]):
                    place, row = stride * writes[1][t] + writes[2][t], writes[3][t]
                    if add:
                        u[row], v[row] = u[row] + us[place], v[row] + vs[place]
                    else:
                        u[row], v[row] = us[place], vs[place]
