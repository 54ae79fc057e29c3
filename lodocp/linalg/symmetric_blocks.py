"""The sum of many dense symmetric blocks, or of their inverses, acting on complex vectors."""

import copy
from collections.abc import Iterable, Iterator
from typing import Self

import numba
import numpy as np

from lodocp.arrays import Complexes, Indices, Numbers, Reals
from lodocp.linalg import lanes, triangles
from lodocp.linalg.jit import compiled, pointer
from lodocp.linalg.lanes import LANES
from lodocp.linalg.ragged import Ragged

# Groups are cut from slabs of up to this many numbers: fresh memory is far cheaper in huge pages.
_LARGEST_SLAB = 2**22


def _alike(blocks: Iterable[Numbers]) -> Iterator[list[tuple[int, Numbers]]]:
    """Yield the numbered blocks in groups for the lanes, of one size as far as may be."""
    waiting: dict[int, list[tuple[int, Numbers]]] = {}
    for number, block in enumerate(blocks):
        waiting.setdefault(len(block), []).append((number, block))
        if len(waiting[len(block)]) == LANES:
            yield waiting.pop(len(block))
    rest = [member for size in sorted(waiting, reverse=True) for member in waiting[size]]
    yield from (rest[first : first + LANES] for first in range(0, len(rest), LANES))


class SymmetricBlocks:
    """Real or complex symmetric blocks, each at its own rows of a vector.

    Args:
        blocks: The blocks, of which only the lower triangles are read.
        dtype: Their type.
    """

    _is_inverse = False
    _precision: np.dtype = np.dtype(np.float64)

    def __init__(self, blocks: Iterable[Numbers], dtype: np.dtype) -> None:
        self._pattern = triangles.pattern_of(*np.tril_indices(0), 0)
        self._groups: list[Reals] = []
        self._like = lanes.zeros((0,), dtype).astype(self._precision)
        self._slab: Reals = np.empty(0)
        self._slab_size = _LARGEST_SLAB // 64
        members, sizes, scales, work = [], [], [], lanes.zeros((0,), dtype)
        for group in _alike(blocks):
            numbers, size = [number for number, _ in group], len(group[0][1])
            if size >= len(self._pattern[0]):  # A smaller block's pattern is the start of this.
                self._pattern = triangles.pattern_of(*np.tril_indices(size), size)
                work = lanes.zeros((len(self._pattern[1]),), dtype)
            entries = work[: size * (size + 1) // 2]
            self._fill(entries, [block for _, block in group])
            scales.append(self._prepare(entries, numbers, size))
            self._keep(entries)
            members.append(numbers + [-1] * (LANES - len(group)))
            sizes.append(size)
        self._members = np.array(members, dtype=np.int64).reshape(-1, LANES)
        self._sizes, self._scales = np.array(sizes, np.int64), np.reshape(scales, (-1, LANES))
        self._addresses = np.array([group.ctypes.data for group in self._groups], dtype=np.int64)

    def _fill(self, entries: Reals, blocks: list[Numbers]) -> None:
        """Put blocks into the lanes, and where they leave room a diagonal of their own size."""
        parts = entries.reshape(len(entries), self._like.ndim - 1, LANES)
        if len(blocks) < LANES or len(blocks[-1]) < len(blocks[0]):
            parts.fill(0)
            sizes = [abs(block[0, 0]) if len(block) else 1.0 for block in blocks]
            diagonal = self._pattern[0][1 : len(blocks[0]) + 1] - 1
            parts[diagonal, 0] = sizes + [1.0] * (LANES - len(blocks))
        for lane, block in enumerate(blocks):
            reals = np.ascontiguousarray(block).view(float)
            _copy_triangle(reals.reshape(len(block), len(block), parts.shape[1]), parts, lane)

    def _prepare(self, entries: Reals, numbers: list[int], size: int) -> Reals:
        """Turn a group into what `triangles` applies, and return a factor for each lane's image."""
        entries[self._pattern[0][1 : size + 1] - 1] /= 2
        return np.ones(LANES)

    def _keep(self, entries: Reals) -> None:
        if entries.size > len(self._slab):
            self._slab_size = min(2 * self._slab_size, _LARGEST_SLAB)
            self._slab = lanes.aligned(max(entries.size, self._slab_size), self._precision)
        self._groups.append(self._slab[: entries.size])
        self._groups[-1][:], self._slab = entries.ravel(), self._slab[entries.size :]

    def lane(self, number: int) -> tuple[Reals, Reals]:
        """Return views of what is kept of one block: its entries, and its one scale."""
        group, lane = np.argwhere(self._members == number)[0]
        return self._groups[group][lane::LANES], self._scales[group, lane : lane + 1]

    def detach(self) -> None:
        """Make this shallow copy the owner of its numbers."""
        groups, self._groups, self._slab = self._groups, [], np.empty(0)
        for group in groups:
            self._keep(group)
        self._addresses = np.array([group.ctypes.data for group in self._groups], dtype=np.int64)
        self._scales = self._scales.copy()

    def replaced(self, numbers: Indices, new: Self) -> Self:
        """Return a copy in which some blocks are those of `new`, in order and of the same sizes."""
        result = copy.copy(self)
        result.detach()
        for at, number in enumerate(numbers.tolist()):
            for ours, theirs in zip(result.lane(number), new.lane(at), strict=True):
                count = min(len(ours), len(theirs))  # Either may be padded.
                ours[:count] = theirs[:count]
        return result

    def add(self, rows: Ragged, x: Complexes, y: Complexes, weights: Reals | None = None) -> None:
        """Add `weights * (block @ x[rows])` to `y[rows]` for every block; -1 drops a row.

        Args:
            rows: Those of each block.
            x: `(n, columns)`.
            y: Likewise.
            weights: One for each of `rows.values`; None for ones.
        """
        vectors = (x.shape, y.shape, x.dtype, y.dtype)
        if vectors != (x.shape, x.shape, complex, complex) or rows.values.max(initial=-1) >= len(x):
            raise RuntimeError("Vectors do not fit their operator; this is a bug in lodocp.")
        groups = (self._addresses, self._sizes, self._members, self._scales, self._like)
        places = (rows.starts, rows.values, np.empty(0) if weights is None else weights)
        _apply(*groups, self._pattern, self._is_inverse, *places, np.ascontiguousarray(x), y)


class SingularBlock(np.linalg.LinAlgError):
    """A block cannot be factored. The argument is its number."""


class InverseBlocks(SymmetricBlocks):
    """The inverses of such blocks, whose real and imaginary parts must each be definite.

    They serve as a preconditioner. Their factors are computed in double precision and kept in
    single, which costs only the square root of a block's condition number times 1e-7.

    Raises:
        SingularBlock: If a pivot vanishes.
    """

    _is_inverse, _precision = True, np.dtype(np.float32)

    def _prepare(self, entries: Reals, numbers: list[int], size: int) -> Reals:
        triangles.factor(self._pattern, entries, size)
        diagonal = self._pattern[0][1 : size + 1] - 1
        scales = abs(entries[diagonal]).reshape(-1, LANES).max(axis=0, initial=0)
        if len(failed := np.flatnonzero(~np.isfinite(scales))):
            raise SingularBlock(numbers[failed[0]])
        entries[diagonal] /= scales  # The user's units need not fit single precision.
        return scales


@compiled
def _copy_triangle(block: Reals, entries: Reals, lane: int) -> None:
    """Copy a `(n, n, parts)` block's lower triangle to one lane of `(entries, parts, LANES)`."""
    for i in range(len(block)):
        for part in range(block.shape[2]):
            for j in range(i + 1):
                entries[i * (i + 1) // 2 + j, part, lane] = block[i, j, part]


@compiled
def _apply(
    addresses: Indices,
    sizes: Indices,
    members: Indices,
    scales: Reals,
    like: Reals,
    pattern: triangles.Pattern,
    is_inverse: bool,
    starts: Indices,
    rows: Indices,
    weights: Reals,
    x: Complexes,
    y: Complexes,
) -> None:
    """Run `SymmetricBlocks.add`: each group stays in the cache for all the columns."""
    sources, images = np.empty((len(pattern[0]), 2, LANES)), np.empty((len(pattern[0]), 2, LANES))
    for group, size in enumerate(sizes):
        shape = (size * (size + 1) // 2, *like.shape[1:])
        entries = numba.carray(pointer(addresses[group], like), shape)
        source, image = sources[:size], images[:size]
        blocks = members[group][members[group] >= 0]
        for column in range(x.shape[1]):
            source.ravel()[:] = 0
            for lane, block in enumerate(blocks):
                lanes.read_lane(x, rows[starts[block] : starts[block + 1]], column, source, lane)
            if is_inverse:
                triangles.substitute(pattern, entries, source)
                for i in range(size):
                    lanes.store(image, i, lanes.load(source, i) * lanes.load(scales, group))
            else:
                image.ravel()[:] = 0
                triangles.add_product(pattern, entries, source, image)
            for lane, block in enumerate(blocks):
                own = slice(starts[block], starts[block + 1])
                lanes.add_lane(image, lane, weights[own], y, rows[own], column)
