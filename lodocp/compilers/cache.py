"""The folders in which compiled code is kept, and the compiler that fills them."""

import fcntl
import functools
import hashlib
import os
import shlex
import subprocess
import sysconfig
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import dolfinx


@contextmanager
def locked_folder(name: str) -> Iterator[Path]:
    """Yield a folder of DOLFINx's cache in which no other process compiles during the block.

    The lock ends with its process, so a process that is killed leaves none behind. If the cache is
    read-only, or on a file system without locks, the folder is a temporary one.
    """
    with ExitStack() as stack:
        try:
            folder = Path(dolfinx.jit.get_options()["cache_dir"]) / "lodocp" / name
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            fcntl.flock(stack.enter_context((folder / "lock").open("a")), fcntl.LOCK_EX)
        except OSError:
            folder = private_folder()
        yield folder


def private_folder() -> Path:
    """Return a temporary folder that lasts as long as this process."""
    return Path(_temporary_folder().name)


@functools.cache
def _temporary_folder() -> tempfile.TemporaryDirectory[str]:
    return tempfile.TemporaryDirectory(prefix="lodocp-", ignore_cleanup_errors=True)


def checksum(content: bytes) -> str:
    """Return 16 hexadecimal digits that change if the content does."""
    return hashlib.sha256(content).hexdigest()[:16]


def compiler() -> list[str]:
    """Return the command of the C compiler. FFCx chooses the same one."""
    return shlex.split(os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc")


def run_compiler(arguments: list[str], subject: str) -> None:
    """Run the C compiler.

    Args:
        arguments: The compiler's flags and files.
        subject: What is being compiled, for the message.

    Raises:
        RuntimeError: If the compiler is missing or fails.
    """
    command = compiler()
    try:
        subprocess.run([*command, *arguments], capture_output=True, text=True, check=True)
    except (OSError, subprocess.CalledProcessError) as error:
        complaint = getattr(error, "stderr", str(error))
        raise RuntimeError(
            f"The C compiler {command[0]} could not compile {subject}. Install GCC or Clang with "
            "Python's headers (Debian, Ubuntu: gcc python3-dev), or name a compiler in the "
            f"environment variable CC. It said: {complaint[-500:]}"
        ) from error
