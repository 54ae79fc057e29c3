"""The syntax of Eclipse decks: keywords, records, repeat counts and included files.

OPM's parser refuses some decks that the tests hold, such as one with a SKIP inside a keyword.
"""

import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from lodocp.arrays import Reals
from lodocp.io.fields.common import MAX_VALUES, check_count
from lodocp.io.fields.messages import refusal, remark
from lodocp.io.fields.notes import note
from lodocp.io.fields.text import line_finder, read_text, to_numbers

MAX_INCLUDE_DEPTH = 32
MAX_INCLUDES = 10_000

_KEYWORD = re.compile(r"\s*([A-Za-z][\w+-]*?)(?=\s|/|--|$)")
_SKIP = re.compile(r"\s*(SKIP(?:[13]00)?(?=\s*(?:--|/|$))|ENDSKIP\b)", re.I)
_ITEM = re.compile(r"""'([^']*)'|"([^"]*)"|(--|/)|((?:(?!--)[^\s/,])+)""")
_BARE_PATH = re.compile(r"\s*([^\s'\"/-]\S*?|/\S+?)\s*/?\s*(?:--.*|(?<=\s/)\s.*)?$")
_VALUE = re.compile(r"(\d*\*)?([-+]?[\d.][\d.eEdD+-]*)?|[FT]")

Lines = Iterator[tuple[int, str]]


@dataclass(frozen=True)
class Record:
    """The items up to a slash, with the line number and item count of each line they are on."""

    keyword: str
    path: Path
    line: int
    items: list[str]
    lines: list[int]
    widths: list[int]

    def refusal(self, cause: str) -> ValueError:
        """Return an error that names this record's keyword and line."""
        return refusal(self.path, f"{self.keyword} {cause}", self.line)

    def expanded(self) -> list[str]:
        """Return a short record's items with the repeat counts written out, "" for a default."""
        result: list[str] = []
        for item in self.items:
            match = re.fullmatch(r"(\d?)\*(.*)", item)
            result += [match[2]] * int(match[1] or 1) if match else [item.strip()]
        return result

    def numbers(self) -> Reals:
        """Return the items as numbers, with `n*value` written out."""
        line_of = line_finder(self.lines, self.widths)
        words = list(self.items)
        counts = np.ones(len(self.items), int)
        total = len(self.items)
        for index in [i for i, word in enumerate(words) if "*" in word]:
            count, _, value = words[index].partition("*")
            if not (re.fullmatch(r"0*[1-9]\d{0,99}", count) and value):
                cause = f"{words[index][:40]!r} in {self.keyword} gives no value; write n*value"
                raise refusal(self.path, cause, line_of(index))
            total += int(count) - 1
            if total > MAX_VALUES:
                check_count(self.path, total, line_of(index))
            words[index] = value
            counts[index] = int(count)
        return np.repeat(to_numbers(self.path, words, line_of), counts)


class Deck:
    """A deck, read in order through its included files.

    Args:
        path: The main file.
        single: Keywords that are followed by one record.
        multiple: Keywords that are followed by records up to an empty one.
    """

    def __init__(self, path: Path, single: Collection[str], multiple: Collection[str]) -> None:
        self._main = path
        self._root = path.parent
        self._single = {*single, "INCLUDE"}
        self._multiple = {*multiple, "PATHS"}
        self._aliases: dict[str, str] = {}
        self._open: list[Path] = []
        self._includes = 0
        self._skip = (
            "SKIP100"  # Each simulator skips only its own blocks; COMPS calls for the other.
        )

    def keywords(self, path: Path, text: str) -> Iterator[tuple[Record, list[Record]]]:
        """Yield each keyword, as a record without items, and its records if it is a known one."""
        self._open.append(path.resolve())
        lines = self._unskipped(text)
        for number, line in lines:
            match = _KEYWORD.match(line)
            if match is None:
                continue
            head = Record(match[1].upper(), path, number, [], [], [])
            records = self._records(head, line[match.end() :], lines)
            if head.keyword == "ENDINC":
                break
            if head.keyword == "COMPS":
                self._skip = "SKIP300"
            if head.keyword == "INCLUDE":
                included = self._locate(records[0])
                note(self._main, "read", [str(included)])
                yield from self.keywords(included, read_text(included))
            elif head.keyword == "PATHS":
                self._aliases.update({r.items[0]: r.items[-1] for r in records})
            else:
                yield head, records
        self._open.pop()

    def _unskipped(self, text: str) -> Lines:
        """Yield the numbered lines outside SKIP blocks, which may also lie within a keyword."""
        skipping = False
        for number, line in enumerate(text.split("\n"), 1):
            if mark := _SKIP.match(line):
                word = mark[1].upper()
                skipping = word != "ENDSKIP" and (skipping or word in ("SKIP", self._skip))
            elif not skipping:
                yield number, line

    def _records(self, head: Record, rest: str, lines: Lines) -> list[Record]:
        keyword = head.keyword
        records = []
        if keyword == "TITLE" and not rest.partition("--")[0].strip():
            next((line for _, line in lines if line.partition("--")[0].strip()), None)
        elif keyword in self._single:
            records.append(_record(head, rest if _is_data(keyword, rest) else "", lines))
        elif keyword in self._multiple:
            items, closed = _items(rest, False)
            if not closed or (items and not _is_operation(keyword, items)):
                rest = ""
            elif items:
                cause = f"the record on the line of {keyword} is read, but a simulator ignores it"
                remark(head.path, f"{cause}; move it to the next line, or delete it", head.line)
            while (record := _record(head, "" if records else rest, lines)).items:
                records.append(record)
        return records

    def _locate(self, record: Record) -> Path:
        if len(record.items) != 1:
            raise record.refusal("needs one file name; put it in quotes")
        name = re.sub(r"\$(\w+)", lambda m: self._aliases.get(m[1], m[0]), record.items[0])
        name = name.strip().replace("\\", "/")
        # Simulators look beside the main file; some exporters mean the including one.
        places = (self._root / name, record.path.parent / name)
        path = next((place for place in places if place.is_file()), None)
        if path is None:
            cause = f"INCLUDE names {places[0]}, which is not a file; put it there"
            raise FileNotFoundError(str(refusal(record.path, cause, record.line)))
        self._includes += 1
        if path.resolve() in self._open:
            raise record.refusal(f"of {name} forms a cycle; remove it")
        if len(self._open) > MAX_INCLUDE_DEPTH or self._includes > MAX_INCLUDES:
            limit = f"{MAX_INCLUDE_DEPTH} levels or {MAX_INCLUDES} files"
            raise record.refusal(f"goes past the limit of {limit}; merge the files")
        return path


def _is_data(keyword: str, rest: str) -> bool:
    """Return whether the rest of a keyword's line is data. Otherwise it is a comment."""
    items, closed = _items(rest, keyword == "INCLUDE")
    if keyword == "INCLUDE":
        return len(items) == 1 and (closed or bool(re.search(r"['\"./]", rest.partition("--")[0])))
    is_ended = closed and re.search(r"/\s*(--.*)?$", rest) is not None
    return is_ended or all(map(_VALUE.fullmatch, items))


def _is_operation(keyword: str, items: list[str]) -> bool:
    """Return whether the words before a slash have the form of a record, and are no comment."""
    words = 2 if keyword.startswith(("COPY", "PATHS")) else 1
    return len(items) > 1 and all(map(_VALUE.fullmatch, items[words : words + 1]))


def _record(head: Record, rest: str, lines: Lines) -> Record:
    """Read items from the rest of the keyword's line and the following ones, up to a slash."""
    items: list[str] = []
    numbers = []
    widths = []
    number = head.line
    line = rest
    while True:
        parts, closed = _items(line, head.keyword == "INCLUDE")
        if parts:
            items += parts
            numbers.append(number)
            widths.append(len(parts))
        if closed:
            return Record(head.keyword, head.path, head.line, items, numbers, widths)
        number, line = next(lines, (0, ""))
        if not number:
            raise head.refusal("is not closed by a slash; add it, or check for a cut-off file")


def _items(line: str, is_path: bool) -> tuple[list[str], bool]:
    """Return the items on a line, and whether a slash ends them."""
    if is_path and (match := _BARE_PATH.match(line)):
        return [match[1]], "/" in line[match.end(1) :].partition("--")[0]
    if "'" not in line and '"' not in line:
        data, slash, _ = line.partition("--")[0].partition("/")
        return data.replace(",", " ").split(), bool(slash)
    items: list[str] = []
    for single, double, end, word in _ITEM.findall(line):
        if end:
            return items, end == "/"
        items.append(single or double or word)
    return items, False
