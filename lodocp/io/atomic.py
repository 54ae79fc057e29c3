"""Writing a file so that it is either whole or as it was before."""

import os
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any


def writable(path: Any, suffixes: tuple[str, ...] = ()) -> Path:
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


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a temporary path, whose file takes the place of `path` if the block succeeds."""
    path = path.resolve()
    temporary = path.with_name(f".{path.name[:100]}.{uuid.uuid4().hex[:8]}.partial")
    try:
        yield temporary
        with temporary.open("rb") as file:
            os.fsync(file.fileno())
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)
