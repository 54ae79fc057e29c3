"""Decoding text and numbers, the same way for every text format."""

import re
from collections.abc import Callable
from pathlib import Path

import numpy as np
from bs4.dammit import UnicodeDammit

from lodocp.arrays import Reals
from lodocp.io.fields.messages import refusal

MAX_TEXT_BYTES = 2**29

# A byte-order mark comes first. Latin-1 has the five bytes that Windows' code page lacks.
_ENCODINGS = ["utf-8", "windows-1252", "latin-1"]
_PLAIN = {"\r\n": "\n", "\r": "\n", "\ufeff": "", "\u200b": "", "\u2212": "-", "\x1a": ""}
_GAP = re.compile(r"[+-]?nan|#?n/a|na", re.I)
_MISSING = re.compile(r"[+-]?(nan|inf(inity)?)|n/?a|n\.a\.|null|none|missing|#.*|[-?*.]+", re.I)


def decoded(data: bytes) -> str:
    """Return the text that some bytes stand for."""
    if not data:  # The library would log a complaint.
        return ""
    return UnicodeDammit(data, user_encodings=_ENCODINGS).unicode_markup or ""


def read_text(path: Path, remedy: str = "save it as text in UTF-8") -> str:
    """Return the text of a file, with plain newlines and minus signs.

    Args:
        path: The file.
        remedy: What to do if the file is no text.
    """
    if path.stat().st_size > MAX_TEXT_BYTES:
        limit = f"{MAX_TEXT_BYTES >> 20} MiB"
        raise refusal(path, f"is larger than the limit of {limit} for text; save it as .npy")
    text = decoded(path.read_bytes())
    if re.search(r"[\0-\x08]", text[:4096]) or "\0" in text:
        raise refusal(path, f"is neither text nor a binary format that is read here; {remedy}")
    for old, new in _PLAIN.items():
        text = text.replace(old, new)
    return text


def to_number(word: str) -> float | None:
    """Return the value of a number in C or Fortran notation, or None if it is none."""
    try:
        return None if "_" in word else float(word.lower().replace("d", "e"))
    except ValueError:
        return None


def is_missing(word: str) -> bool:
    """Return whether a word is one of the usual marks for a missing value."""
    return _MISSING.fullmatch(word) is not None


def to_numbers(
    path: Path, words: list[str], line_of: Callable[[int], int], *, gaps: bool = False
) -> Reals:
    """Return the finite values of words, or refuse the first bad one on `line_of(its index)`.

    With `gaps`, the words for "not a number" and "not available" give NaN.
    """
    try:
        values = np.fromiter(map(float, words), float, len(words))
        if "_" in "".join(words):
            raise ValueError("float() takes underscores between digits")
    except ValueError:
        values = np.array([to_number(word) for word in words], dtype=float)
    finite = np.isfinite(values)
    if gaps:
        for index in np.flatnonzero(~finite).tolist():
            if not _GAP.fullmatch(words[index].strip()):
                break
            finite[index] = True
    if finite.all():
        return values
    index = int(finite.argmin())
    word = words[index].strip()
    otherwise = ", or NaN for no data" if gaps else ""
    if not word:
        cause = f"a cell is empty; give every cell a value{otherwise}"
    elif is_missing(word):
        cause = f"{word!r} marks a missing or infinite value; give every cell a finite value"
        cause += otherwise
    else:
        cause = f"{word[:40]!r} is not a finite number; correct it, or make the line a comment"
    raise refusal(path, cause, line_of(index))


def line_finder(lines: list[int], widths: list[int]) -> Callable[[int], int]:
    """Return the map from a word's index to its line, given the words on each line."""
    return lambda index: lines[int(np.searchsorted(np.cumsum(widths), index, side="right"))]
