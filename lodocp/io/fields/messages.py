"""The errors and warnings of all readers: one line with the file, the cause and the remedy."""

from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path

from lodocp.errors import warn_user
from lodocp.io.fields.notes import note


class FileContentError(ValueError):
    """A file that cannot be read as it stands, or not with these arguments."""


def refusal(path: Path, cause: str, line: int | None = None) -> FileContentError:
    """Return the error for a file that cannot be read, with its message on one line.

    Args:
        path: The file.
        cause: What is wrong, and after a semicolon the remedy.
        line: Where, counted from 1, if the file is text.
    """
    place = f"{path}" if line is None else f"{path}, line {line}"
    return FileContentError(f"{place}: {' '.join(cause.split())}")


def remark(path: Path, cause: str, line: int | None = None) -> None:
    """Warn of something in a file that is left out or guessed, in the form of a refusal."""
    note(path, "warnings", [" ".join(cause.split())])
    warn_user(str(refusal(path, cause, line)))


def remark_unknown(path: Path, names: Collection[str]) -> None:
    """Warn of the keywords or options, if any, that are neither applied nor known as harmless."""
    if names:
        remark(path, f"not applied: {', '.join(names)}, which may change the flow or the grid")


@contextmanager
def decoding(path: Path, kind: str) -> Iterator[None]:
    """Turn whatever a library raises into a refusal. The file need not be damaged for that."""
    try:
        yield
    except (FileContentError, PermissionError, Warning):  # The user may ask for warnings to raise.
        raise
    except Exception as error:
        detail = str(error)[:160] or type(error).__name__
        cause = f"cannot be read as {kind} ({detail}); check that it is complete"
        raise refusal(path, f"{cause}, or save it in another format") from error


def listing(items: Collection[object], most: int = 12) -> str:
    """Return the first few items, separated by commas."""
    shown = ", ".join(str(item) for item in list(items)[:most])
    return shown if len(items) <= most else f"{shown} and {len(items) - most} more"
