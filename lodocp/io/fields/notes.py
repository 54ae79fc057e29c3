"""What the readers took from each file and what they left out, for the command to print."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

# For each file, the entries under headings such as "read", "skipped" and "columns".
Notes = dict[str, dict[str, list[str]]]

_NOTES: ContextVar[Notes | None] = ContextVar("notes", default=None)


@contextmanager
def taking_notes() -> Iterator[Notes]:
    """Yield the notes that the readers make within the block."""
    notes: Notes = {}
    token = _NOTES.set(notes)
    try:
        yield notes
    finally:
        _NOTES.reset(token)


def note(path: Path, heading: str, entries: Iterable[str]) -> None:
    """Add entries to the notes on a file, if notes are being taken."""
    notes = _NOTES.get()
    if notes is not None and (entries := list(entries)):
        headings = notes.setdefault(str(path), {})
        headings[heading] = list(dict.fromkeys([*headings.get(heading, []), *entries]))
