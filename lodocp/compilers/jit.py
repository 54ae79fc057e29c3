"""Compiling loops with Numba."""

import pickle
import zlib
from collections.abc import Callable, Sequence
from contextlib import suppress
from inspect import ismodule
from pathlib import Path
from types import CodeType, FunctionType

import numba
from llvmlite import ir
from numba.core import caching, cgutils, serialize, types
from numba.core.base import BaseContext
from numba.core.compiler import CompileResult
from numba.core.dispatcher import Dispatcher
from numba.core.typing import Signature
from numba.extending import _Intrinsic, intrinsic

from lodocp.progress import announce_compiling

# What a Numba intrinsic returns: its signature, and the function that emits its LLVM code.
Intrinsic = tuple[Signature, Callable[..., ir.Value | None]]


class _Checksummed(caching.CompileResultCacheImpl):
    """Stores machine code with a checksum, since damaged code would crash the process."""

    def reduce(self, result: CompileResult) -> tuple[int, bytes]:
        content = serialize.dumps(super().reduce(result))
        return zlib.crc32(content), content

    def rebuild(self, context: BaseContext, payload: tuple[int, bytes]) -> CompileResult:
        checksum, content = payload
        if zlib.crc32(content) != checksum:
            raise ValueError("The cached code is damaged.")
        return super().rebuild(context, pickle.loads(content))


def _stamp(function: FunctionType) -> int:
    """Return a checksum of the constants that a loop names, and of its helpers' files."""
    names = {name for code in _codes(function.__code__) for name in code.co_names}
    scopes = [function.__globals__]
    scopes += [vars(m) for name in sorted(names) if ismodule(m := scopes[0].get(name))]
    stamp = zlib.crc32(Path(function.__code__.co_filename).read_bytes())
    for value in (scope[name] for scope in scopes for name in sorted(names & scope.keys())):
        if isinstance(value, Dispatcher | _Intrinsic) and value.__wrapped__ is not function:
            stamp = zlib.crc32(str(_stamp(value.__wrapped__)).encode(), stamp)
        elif isinstance(value, int | float | complex | str):
            stamp = zlib.crc32(repr(value).encode(), stamp)
    return stamp


def _codes(code: CodeType) -> list[CodeType]:
    """Return a function's code, and that of the functions and comprehensions inside it."""
    return [
        code,
        *(c for part in code.co_consts if isinstance(part, CodeType) for c in _codes(part)),
    ]


class _ForgivingCache(caching.FunctionCache):
    """Numba's cache on disk, except that whatever goes wrong with it only costs a compilation."""

    _impl_class = _Checksummed

    def _index_key(self, signature: Signature, codegen: object) -> tuple[object, ...]:
        # Numba watches only the loop's own file, although it compiles the helpers into the loop.
        return (*super()._index_key(signature, codegen), _stamp(self._py_func))

    def load_overload(self, signature: Signature, context: BaseContext) -> CompileResult | None:
        result = None
        try:
            result = super().load_overload(signature, context)
        except Exception:
            with suppress(OSError):
                self.flush()
        if result is None:
            announce_compiling()
        return result

    def save_overload(self, signature: Signature, result: CompileResult) -> None:
        with suppress(Exception):
            super().save_overload(signature, result)


def _compile(function: Callable[..., object], liberties: set[str]) -> Dispatcher:
    dispatcher = numba.njit(fastmath=liberties, error_model="numpy")(function)
    with suppress(RuntimeError, OSError):  # No folder is writable, so the result is not kept.
        dispatcher._cache = _ForgivingCache(function)  # Numba has no public way to choose a cache.
    return dispatcher


def compiled(function: Callable[..., object]) -> Dispatcher:
    """Compile on first use, free to reorder sums, and keep the result on disk."""
    return _compile(function, {"reassoc", "contract", "nsz"})


def compiled_in_order(function: Callable[..., object]) -> Dispatcher:
    """Compile on first use with sums kept in order, for loops too short for vector instructions."""
    return _compile(function, {"contract"})


@intrinsic
def pointer(_: object, address: types.Integer, like: types.Array) -> Intrinsic:
    """Read an integer as a pointer to the element type of the array `like`."""

    def generate(
        context: BaseContext,
        builder: ir.IRBuilder,
        signature: Signature,
        arguments: Sequence[ir.Value],
    ) -> ir.Value:
        return builder.inttoptr(arguments[0], context.get_value_type(signature.return_type))

    return types.CPointer(like.dtype)(address, like), generate


@intrinsic
def prefetch(_: object, address: types.Integer) -> Intrinsic:
    """Ask the processor to start loading the cache line at an address, which need not be valid."""

    def generate(
        context: BaseContext,
        builder: ir.IRBuilder,
        signature: Signature,
        arguments: Sequence[ir.Value],
    ) -> None:
        target, flag = builder.inttoptr(arguments[0], cgutils.voidptr_t), cgutils.int32_t
        kind = ir.FunctionType(ir.VoidType(), [target.type, flag, flag, flag])
        function = builder.module.declare_intrinsic("llvm.prefetch", [target.type], kind)
        builder.call(function, [target, flag(0), flag(2), flag(1)])

    return types.void(address), generate
