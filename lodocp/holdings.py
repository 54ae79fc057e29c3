"""How much memory an object keeps alive, for its `repr`."""

import gc
from collections.abc import Iterable
from ctypes import Structure
from types import MethodType

import numpy as np
import scipy.sparse


def held_bytes(owner: object, shared: Iterable[object] = ()) -> int:
    """Return the bytes of this rank's arrays and factors that an object reaches.

    The search follows the package's own objects and plain containers, so no class need list what
    it has. One whose memory belongs to a library states it in an attribute `library_bytes`.

    Args:
        owner: The object.
        shared: Others that it refers to, whose memory is not its own.
    """
    seen: set[int] = set()
    _bytes_from(list(shared), seen)
    return _bytes_from([owner], seen)


def _bytes_from(pending: list[object], seen: set[int]) -> int:
    """Count what some objects reach, apart from those `seen`, to which all are then added."""
    total = 0
    while pending:
        if id(item := pending.pop()) in seen:
            continue
        seen.add(id(item))
        if isinstance(item, np.ndarray) and isinstance(item.base, np.ndarray):
            pending.append(item.base)
        elif isinstance(item, np.ndarray):
            total += item.nbytes
        elif _is_followed(item):
            total += getattr(item, "library_bytes", 0)
            pending += gc.get_referents(item)
    return total


def _is_followed(item: object) -> bool:
    containers = dict | list | tuple | set | MethodType | Structure | scipy.sparse.sparray
    module = type(item).__module__
    return isinstance(item, containers) or module.startswith(("lodocp.", "weakref"))


def format_bytes(count: float, ranks: int) -> str:
    """Return what to print for one rank's bytes."""
    return f"{count / 1e6:,.1f} MB{' on this rank' * (ranks > 1)}"
