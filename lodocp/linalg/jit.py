"""Compiling loops with Numba."""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

Array = np.ndarray


def _compile(function: Callable[..., Any], liberties: set[str]) -> Any:
    options = {"fastmath": liberties, "error_model": "numpy"}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # No folder is writable, so there is nowhere to keep the result.
        return numba.njit(**options)(function)


def compiled(function: Callable[..., Any]) -> Any:
    """Compile on first use, free to reorder sums, and keep the result on disk."""
    return _compile(function, {"reassoc", "contract", "nsz"})


def compiled_in_order(function: Callable[..., Any]) -> Any:
    """Do the same but keep sums in order, for loops too short to gain from vector instructions."""
    return _compile(function, {"contract"})


@intrinsic
def pointer(_: Any, address: Any, like: Any) -> Any:
    """Read an integer as a pointer to the element type of the array `like`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], context.get_value_type(signature.return_type))

    return numba.types.CPointer(like.dtype)(address, like), generate


@intrinsic
def prefetch(_: Any, address: Any) -> Any:
    """Ask the processor to start loading the cache line at an address, which need not be valid."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        target, flag = builder.inttoptr(arguments[0], cgutils.voidptr_t), cgutils.int32_t
        kind = ir.FunctionType(ir.VoidType(), [target.type, flag, flag, flag])
        function = builder.module.declare_intrinsic("llvm.prefetch", [target.type], kind)
        builder.call(function, [target, flag(0), flag(2), flag(1)])

    return numba.types.void(address), generate
