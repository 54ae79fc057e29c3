"""The memory of fine vectors. Fresh memory is slow: the system must find and clear each page."""

import math
import weakref
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np

_CACHE_LINE = 64


class _Buffers(defaultdict[int, list[np.ndarray]]):
    """The buffers that nothing refers to, by their size."""


_spare = ContextVar[_Buffers | None]("spare buffers", default=None)


def aligned(shape: tuple[int, ...], dtype: type, is_zero: bool = True) -> np.ndarray:
    """Return an array that starts on a cache line, so that no vector straddles two.

    Args:
        shape: The shape.
        dtype: The type of the entries.
        is_zero: Whether the entries must be zero. Otherwise they may be anything.
    """
    size = math.prod(shape) * np.dtype(dtype).itemsize
    spare = _spare.get()
    if spare and spare[size]:
        buffer = spare[size].pop()
        if is_zero:
            buffer.fill(0)
    else:
        # NumPy asks Linux for huge pages for a large array.
        buffer = (np.zeros if is_zero else np.empty)(size + _CACHE_LINE, np.uint8)
        buffer = buffer[-buffer.ctypes.data % _CACHE_LINE :][:size]
    if spare is None or not size:
        return buffer.view(dtype).reshape(shape)
    # Every view of this array refers to this array, so it is the last to go.
    array: np.ndarray = np.frombuffer(buffer.data, dtype)
    weakref.finalize(array, _give_back, weakref.ref(spare), buffer)
    return array.reshape(shape)


def _give_back(reference: weakref.ref[_Buffers], buffer: np.ndarray) -> None:
    if (spare := reference()) is not None:
        spare[buffer.size].append(buffer)


@contextmanager
def recycling() -> Iterator[None]:
    """Within the block, let `aligned` hand out again the memory of arrays that are gone."""
    token = _spare.set(_Buffers(list))
    try:
        yield
    finally:
        _spare.reset(token)
