"""Compiling C for this processor, with the compiler that FFCx needs anyway, and calling it."""

import ctypes
import hashlib
import os
import shlex
import subprocess
import sysconfig
import tempfile
from contextlib import suppress
from pathlib import Path

import dolfinx
import llvmlite.binding
import numpy as np

from lodocp.progress import announce_compiling

# The loops use vector types of their own, which the compiler's vectorizer would only get in the way
# of. Not every compiler knows the flag for the processor, so that is tried first and then left out.
_FLAGS, _NATIVE = (
    "-O2 -fno-tree-vectorize -ffp-contract=fast -fno-math-errno -shared -fPIC",
    "-march=native",
)


class CLibrary:
    """The functions of some C files, compiled once and kept in DOLFINx's cache.

    A cached library is named after its sources and the processor, since the machines of a cluster
    may differ and share a home. Its name also has its own checksum, so a damaged one is never run.

    Args:
        folder: Where the `.c` and `.h` files are.
        macros: Values for the preprocessor.

    Raises:
        RuntimeError: If the files cannot be compiled.
    """

    def __init__(self, folder: Path, **macros: int) -> None:
        compiler = os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc"
        self._command = shlex.split(f"{compiler} {_FLAGS}")
        self._command += [f"-D{name}={value}" for name, value in macros.items()]
        self._sources = sorted(folder.glob("*.c"))
        texts = [path.read_text() for path in sorted(folder.glob("*.[ch]"))]
        name = f"loops-{_digest(repr([self._command, texts, _processor()]).encode())}"
        try:
            cache = Path(dolfinx.jit.get_options()["cache_dir"]) / "lodocp"
            cache.mkdir(parents=True, exist_ok=True)
            self._library = _cached(cache, name) or self._compile(cache, name)
        except OSError:  # The cache is read-only, or its file system runs no code.
            with tempfile.TemporaryDirectory(prefix="lodocp-", ignore_cleanup_errors=True) as own:
                self._library = self._compile(Path(own), name)

    def _compile(self, cache: Path, name: str) -> ctypes.CDLL:
        announce_compiling()
        with tempfile.TemporaryDirectory(dir=cache) as scratch:
            output, complaint = Path(scratch, "loops.so"), ""
            for extra in ([_NATIVE], []):
                command = [*self._command, *extra, *map(str, self._sources), "-o", str(output)]
                try:
                    subprocess.run(command, capture_output=True, text=True, check=True)
                except (FileNotFoundError, subprocess.CalledProcessError) as error:
                    complaint = getattr(error, "stderr", str(error))
                    continue
                kept = cache / f"{name}-{_digest(output.read_bytes())}.so"
                return ctypes.CDLL(str(output.replace(kept)))
        raise RuntimeError(
            f"{self._command[0]} could not compile lodocp's loops. Install GCC or Clang, or name "
            f"one in the environment variable CC. It said: {complaint[-500:]}"
        )

    def call(self, name: str, *arguments: object) -> None:
        """Call a function. Arrays and structures go by address, integers as `int64_t`."""
        getattr(self._library, name)(*map(_converted, arguments))


def _cached(cache: Path, name: str) -> ctypes.CDLL | None:
    for path in cache.glob(f"{name}-*.so"):
        if path.stem == f"{name}-{_digest(path.read_bytes())}":
            return ctypes.CDLL(str(path))
    return None


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]


def _processor() -> str:
    features = ""
    with suppress(RuntimeError):  # LLVM cannot list those of every processor.
        features = llvmlite.binding.get_host_cpu_features().flatten()
    return f"{llvmlite.binding.get_host_cpu_name()} {features}"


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
