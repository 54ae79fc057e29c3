"""Compiling C for this processor, with the compiler that FFCx needs anyway, and calling it."""

import ctypes
import platform
import tempfile
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np

from lodocp.compilers.cache import checksum, compiler, locked_folder, private_folder, run_compiler
from lodocp.progress import announce_compiling

_FLAGS = ("-ffp-contract=fast", "-fno-math-errno", "-shared", "-fPIC")
# Not every compiler knows the flag for the processor, so that is tried first and then left out.
_NATIVE = "-march=native"


class CLibrary:
    """The functions of some C files, compiled once and kept in DOLFINx's cache.

    A cached library is named after its sources and the processor, since the machines of a cluster
    may differ and share a home. Its name also has its own checksum, so a damaged one is never run.
    One process compiles while the others wait, so none replaces a library that another has loaded.

    Args:
        folder: Where the `.c` and `.h` files are. They may include the `.h` files one folder up.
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
            try:
                run_compiler([_NATIVE, *arguments], "lodocp's loops")
            except RuntimeError:
                run_compiler(arguments, "lodocp's loops")
            kept = cache / f"{name}-{checksum(output.read_bytes())}.so"
            return ctypes.CDLL(str(output.replace(kept)))

    def call(self, name: str, *arguments: object) -> None:
        """Call a function. Arrays and structures go by address, integers as `int64_t`."""
        getattr(self._library, name)(*map(_converted, arguments))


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


def _converted(argument: object) -> object:
    if isinstance(argument, np.ndarray):
        return ctypes.c_void_p(address(argument))
    if isinstance(argument, ctypes.Structure):
        return ctypes.byref(argument)
    if isinstance(argument, float):
        return ctypes.c_double(argument)
    return ctypes.c_int64(int(argument)) if isinstance(argument, int | np.integer) else argument


def address(array: np.ndarray) -> int:
    """Return where a contiguous array starts."""
    if not array.flags.c_contiguous:
        raise RuntimeError("A compiled loop was given a strided array; this is a bug in lodocp.")
    return array.ctypes.data


def aligned(shape: tuple[int, ...], dtype: type) -> np.ndarray:
    """Return zeros that start on a cache line, so that no vector straddles two."""
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize
    spare = np.zeros(size + 64, np.uint8)
    return spare[-spare.ctypes.data % 64 :][:size].view(dtype).reshape(shape)
