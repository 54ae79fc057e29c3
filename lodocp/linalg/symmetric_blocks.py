"""The sum of many dense symmetric blocks, or of their inverses, acting on complex vectors."""

from collections.abc import Iterable, Iterator

import numba
import numpy as np

from lodocp.arrays import Complexes, Indices, Numbers, Reals
from lodocp.linalg import lanes, triangles
from lodocp.linalg.jit import compiled, pointer
from lodocp.linalg.lanes import LANES
from lodocp.linalg.ragged import Ragged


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

    def __init__(self, blocks: Iterable[Numbers], dtype: np.dtype) -> None:
        self._pattern = triangles.pattern_of(*np.tril_indices(0), 0)
        self._groups: list[Reals] = []
        self._like, members, sizes = lanes.zeros((0,), dtype), [], []
        for group in _alike(blocks):
            size = len(group[0][1])
            if size >= len(self._pattern[0]):  # A smaller block's pattern is the start of this.
                self._pattern = triangles.pattern_of(*np.tril_indices(size), size)
            numbers = [number for number, _ in group]
            self._groups.append(lanes.zeros((size * (size + 1) // 2,), dtype))
            self._fill(self._groups[-1], [block for _, block in group])
            self._prepare(self._groups[-1], numbers, size)
            members.append(numbers + [-1] * (LANES - len(group)))
            sizes.append(size)
        self._members = np.array(members, dtype=np.int64).reshape(-1, LANES)
        self._sizes = np.array(sizes, dtype=np.int64)
        self._addresses = np.array([group.ctypes.data for group in self._groups], dtype=np.int64)

    def _fill(self, entries: Reals, blocks: list[Numbers]) -> None:
        """Put blocks into the lanes, and the identity where they leave room."""
        parts = entries.reshape(len(entries), self._like.ndim - 1, LANES)
        parts[self._pattern[0][1 : len(blocks[0]) + 1] - 1, 0] = 1
        for lane, block in enumerate(blocks):
            reals = np.ascontiguousarray(block).view(float)
            _copy_triangle(reals.reshape(len(block), len(block), parts.shape[1]), parts, lane)

    def _prepare(self, entries: Reals, numbers: list[int], size: int) -> None:
        entries[self._pattern[0][1 : size + 1] - 1] /= 2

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
        groups = (self._addresses, self._sizes, self._members, self._like, self._pattern)
        places = (rows.starts, rows.values, np.empty(0) if weights is None else weights)
        _apply(*groups, self._is_inverse, *places, np.ascontiguousarray(x), y)


class SingularBlock(np.linalg.LinAlgError):
    """A block cannot be factored. The argument is its number."""


class InverseBlocks(SymmetricBlocks):
    """The inverses of such blocks, whose real and imaginary parts must each be definite.

    Raises:
        SingularBlock: If a pivot vanishes.
    """

    _is_inverse = True

    def _prepare(self, entries: Reals, numbers: list[int], size: int) -> None:
        triangles.factor(self._pattern, entries, size)
        pivots = entries[self._pattern[0][1 : size + 1] - 1].reshape(-1, LANES)
        if len(failed := np.flatnonzero(~np.isfinite(pivots).all(axis=0))):
            raise SingularBlock(numbers[failed[0]])


@compiled
def _copy_triangle(block: Reals, entries: Reals, lane: int) -> None:
    """Copy a `(n, n, parts)` block's lower triangle to one lane of `(entries, parts, LANES)`."""
    for part in range(block.shape[2]):
        for i in range(len(block)):
            for j in range(i + 1):
                entries[i * (i + 1) // 2 + j, part, lane] = block[i, j, part]


@compiled
def _apply(
    addresses: Indices,
    sizes: Indices,
    members: Indices,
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
        source, image = sources[:size], sources[:size] if is_inverse else images[:size]
        blocks = members[group][members[group] >= 0]
        for column in range(x.shape[1]):
            source.ravel()[:] = 0
            for lane, block in enumerate(blocks):
                lanes.read_lane(x, rows[starts[block] : starts[block + 1]], column, source, lane)
            if is_inverse:
                triangles.substitute(pattern, entries, source)
            else:
                image.ravel()[:] = 0
                triangles.add_product(pattern, entries, source, image)
            for lane, block in enumerate(blocks):
                own = slice(starts[block], starts[block + 1])
                lanes.add_lane(image, lane, weights[own], y, rows[own], column)
