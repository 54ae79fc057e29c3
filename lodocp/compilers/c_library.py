"""Compiling C for this processor, with the compiler that FFCx needs anyway, and calling it."""

import ctypes
import platform
import tempfile
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from lodocp.compilers.cache import checksum, compiler, locked_folder, private_folder, run_compiler
from lodocp.progress import announce_compiling
from lodocp.threads import thread_count

_FLAGS = ("-ffp-contract=fast", "-fno-math-errno", "-shared", "-fPIC")
# Not every compiler has the flag for the processor, or OpenMP. The first set that works is taken.
_OPTIONAL = (["-march=native", "-fopenmp"], ["-march=native"], ["-fopenmp"])


class PerThread(NamedTuple):
    """An argument that stands for `(threads, length)` zeros: room for each thread."""

    length: int
    dtype: type


class CLibrary:
    """The functions of some C files, compiled once and kept in DOLFINx's cache.

    A cached library is named after its sources and the processor, since the machines of a cluster
    may differ and share a home. Its name also has its own checksum, so a damaged one is never run.
    One process compiles while the others wait, so none replaces a library that another has loaded.

    Args:
        folder: Where the `.c` and `.h` files are. One of them includes `threads.h`, which is among
            the `.h` files one folder up.
        flags: For the compiler, such as the level of optimisation and any macros.

    Raises:
        RuntimeError: If the files cannot be compiled.
    """

    def __init__(self, folder: Path, flags: Sequence[str] = ()) -> None:
        self._arguments = [*flags, *_FLAGS]
        sources = sorted([*folder.glob("*.[ch]"), *folder.parent.glob("*.h")])
        texts = [path.read_text() for path in sources]
        recipe = repr([compiler(), self._arguments, texts, _processor()])
        name = f"{folder.name}-{checksum(recipe.encode())}"
        self._arguments += map(str, sorted(folder.glob("*.c")))
        try:
            with locked_folder("loops") as cache:
                self._library = _cached(cache, name) or self._compile(cache, name)
        except OSError:  # The cache's file system is full, or runs no code.
            self._library = self._compile(private_folder(), name)

    def _compile(self, cache: Path, name: str) -> ctypes.CDLL:
        announce_compiling()
        with tempfile.TemporaryDirectory(dir=cache) as scratch:
            output = Path(scratch, "loops.so")
            arguments = [*self._arguments, "-o", str(output)]
            for optional in _OPTIONAL:
                with suppress(RuntimeError):
                    run_compiler([*optional, *arguments], "lodocp's loops")
                    break
            else:
                run_compiler(arguments, "lodocp's loops")
            kept = cache / f"{name}-{checksum(output.read_bytes())}.so"
            return ctypes.CDLL(str(output.replace(kept)))

    def call(self, name: str, *arguments: object) -> None:
        """Call a function. Arrays and structures go by address, integers as `int64_t`."""
        threads = thread_count()
        given = [
            np.zeros((threads, x.length), x.dtype) if type(x) is PerThread else x for x in arguments
        ]
        self._library.use_threads(ctypes.c_int64(threads))
        getattr(self._library, name)(*map(_converted, given))


def _cached(cache: Path, name: str) -> ctypes.CDLL | None:
    for path in cache.glob(f"{name}-*.so"):
        if path.stem == f"{name}-{checksum(path.read_bytes())}":
            return ctypes.CDLL(str(path))
    return None


def _processor() -> str:
    """Describe the instructions that this processor has. Only Linux lists them."""
    with suppress(OSError), open("/proc/cpuinfo") as lines:
        for line in lines:
            if line.startswith(("flags", "Features")):
                return line
    return f"{platform.machine()} {platform.processor()}"


def _converted(argument: Any) -> object:
    if isinstance(argument, ctypes.Structure):
        return ctypes.byref(argument)
    if isinstance(argument, np.ndarray):
        return ctypes.c_void_p(address(argument))
    if isinstance(argument, float):
        return ctypes.c_double(argument)
    return None if argument is None else ctypes.c_int64(int(argument))


def address(array: np.ndarray) -> int:
    """Return where a contiguous array starts."""
    try:  # This is several times quicker than `array.ctypes`, and checks the contiguity too.
        return ctypes.addressof(ctypes.c_char.from_buffer(array.data))
    except (TypeError, ValueError):  # The array is strided, read-only or empty.
        if array.flags.c_contiguous:
            return array.ctypes.data
    raise RuntimeError("A compiled loop was given a strided array; this is a bug in lodocp.")
