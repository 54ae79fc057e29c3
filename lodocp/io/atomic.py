"""Writing a file or a folder so that it is either whole or as it was before."""

import ctypes
import os
import shutil
import tempfile
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

# Linux's constants for renameat2.
_AT_FDCWD = -100
_RENAME_EXCHANGE = 2


def writable(path: object, suffixes: tuple[str, ...] = ()) -> Path:
    """Return the path, having checked that a file of one of these kinds can be written there."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must name a file, not be a {type(path).__name__}. Pass a str.")
    path = Path(path)
    if suffixes and path.suffix.lower() not in suffixes:
        raise ValueError(f"Cannot write {path}: its name must end in {' or '.join(suffixes)}.")
    if path.is_dir() and path.suffix.lower() != ".bp":
        raise IsADirectoryError(f"Cannot write {path}: it is a folder. Name a file in it.")
    try:
        tempfile.TemporaryFile(dir=path.parent).close()
    except OSError as error:
        remedy = "Choose a folder that exists and is writable."
        raise type(error)(f"Cannot write {path}: {error.strerror}. {remedy}") from None
    if path.exists() and not os.access(path, os.W_OK):
        raise PermissionError(f"Cannot write {path}: it is read-only. Choose another name.")
    return path


def require_own(path: Path, kind: str, is_own: Callable[[Path], bool]) -> None:
    """Refuse to replace anything but an empty file or earlier output of the same kind.

    Args:
        path: What is about to be written.
        kind: What that is, as in "a result".
        is_own: Says whether an existing file is of that kind. If it raises, the file is not.
    """
    if not path.exists() or (path.is_file() and path.stat().st_size == 0):
        return
    with suppress(Exception):
        if (path.is_file() or path.is_dir()) and is_own(path):
            return
    raise FileExistsError(
        f"Cannot write {path}: it exists and is not {kind} that lodocp wrote. Choose another "
        "name, or remove it first."
    )


@contextmanager
def explaining(path: Path) -> Iterator[None]:
    """Name the user's path and the remedy in what the operating system raises in the block."""
    try:
        yield
    except OSError as error:
        if error.errno is None:
            raise
        remedy = "What was there is unchanged. Make room, or choose another folder"
        cause = f"cannot be written ({os.strerror(error.errno)}). {remedy}"
        raise OSError(error.errno, cause, str(path)) from error


def partial_name(path: Path) -> Path:
    """Return an unused hidden name beside a path, for output that is not complete yet."""
    return path.with_name(f".{path.name[:50]}.{uuid.uuid4().hex[:8]}.partial")


def synchronize(path: Path) -> None:
    """Wait until a file, or each file of a folder, is on the disk."""
    for part in path.iterdir() if path.is_dir() else [path]:
        with part.open("rb") as file:
            os.fsync(file.fileno())


def remove(path: Path) -> None:
    """Delete a temporary file or folder, if it exists."""
    if path.is_dir():
        shutil.rmtree(path, ignore_errors=True)
    with suppress(OSError):
        path.unlink()


def install(temporary: Path, path: Path) -> None:
    """Give a complete file or folder the name `path`. An old folder gets the temporary name."""
    synchronize(temporary)
    if path.exists() and path.is_dir() == temporary.is_dir():
        with suppress(OSError):  # Some file systems have no permissions.
            shutil.copymode(path, temporary)
    if temporary.is_dir() and path.exists():
        _exchange(temporary, path)
    else:
        os.replace(temporary, path)


def _exchange(new: Path, old: Path) -> None:
    """Swap two names: in one step where the system can, otherwise by way of a third name."""
    swap = getattr(ctypes.CDLL(None), "renameat2", None)
    if swap and swap(_AT_FDCWD, bytes(new), _AT_FDCWD, bytes(old), _RENAME_EXCHANGE) == 0:
        return
    aside = partial_name(old).with_suffix(".previous")
    os.replace(old, aside)
    try:
        os.replace(new, old)
    except BaseException:
        os.replace(aside, old)
        raise
    os.replace(aside, new)


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a temporary path, whose content takes the place of `path` if the block succeeds."""
    target = path.resolve()
    temporary = partial_name(target)
    try:
        with explaining(path):
            yield temporary
            install(temporary, target)
    finally:
        remove(temporary)
