"""What each column of a table is for: as `--columns` says, or else as its title does."""

import re
import shlex
from collections.abc import Collection, Sequence
from pathlib import Path

from lodocp.io.fields.headers import coordinate_axis
from lodocp.io.fields.messages import listing, refusal
from lodocp.io.fields.notes import note
from lodocp.io.points.rows import Row, Table

LABEL = re.compile(r"((well|sensor|station|gauge|site|point)[ _]?)?(name|id|label|no\.?)?|#")

_LENGTHS = "m|km|cm|mm|ft|feet|met(?:er|re)s?"
_UNIT = re.compile(rf"\s*[(\[].*|(\s*[,/]\s*|[ _]in[ _]|[ _])({_LENGTHS})$")
_SYNONYMS = {"min": "lower", "max": "upper", "value": "reading", "target": "reading"}
_SYNONYMS |= {"sigma": "noise", "bot": "bottom", "botm": "bottom"}
_SCREEN_END = re.compile(r"(screen|z)?[ _.-]?(top|bottom|botm?)([ _.-]?(of[ _])?screen)?")
_PLACE_WORDS = {"utm", "coord", "coordinate", "pos", "position", "loc", "location", "point", "m"}


def plain_title(cell: str) -> str:
    """Return a column's title in lower case, without its unit."""
    return _UNIT.sub("", cell.lower())


def column_name(cell: str) -> str:
    """Return the usual word for what a column's title says."""
    word = plain_title(cell)
    if end := _SCREEN_END.fullmatch(word):
        word = end[2]
    return _SYNONYMS.get(word, word)


def axis_of(cell: str) -> int | None:
    """Return the axis of a column with a title such as x, easting, x_utm or "x coordinate"."""
    name = column_name(cell)
    words = re.split(r"[ _.-]+", name)
    axes = {coordinate_axis(word) for word in words} - {None}
    is_plain = len(axes) == 1 and (len(words) == 1 or set(words) & _PLACE_WORDS)
    return axes.pop() if is_plain else coordinate_axis(name)


def flag(path: Path, *roles: str) -> str:
    """Return the option that names the columns of some roles, for a message."""
    return " ".join([f"--columns {shlex.quote(str(path))}", *(f"{role}=COLUMN" for role in roles)])


def has_titles(row: Row, titles: Collection[str]) -> bool:
    """Return whether a row has all of some titles. A title that is a number counts the columns."""
    words = [title for title in titles if not title.isdecimal() and title != "none"]
    return bool(words) and all(_positions(row, title) for title in words)


def _positions(header: Row, title: str) -> list[int]:
    for form in (str, str.casefold, plain_title):
        wanted = title if form is str else title.casefold()
        if found := [at for at, cell in enumerate(header.cells) if form(cell) == wanted]:
            return found
    return []


def chosen_columns(table: Table, header: Row, roles: Collection[str]) -> dict[str, list[int]]:
    """Return the columns that `--columns` gives for each role. The title "none" gives no column.

    Args:
        table: The table, with the user's choices.
        header: Its titles; a row without cells if it has none.
        roles: The roles that a table of this kind has.
    """
    chosen: dict[str, list[int]] = {}
    width = max((len(row.cells) for row in table.rows), default=0)
    for role, title in table.choices:
        if role not in roles:
            raise refusal(table.path, f"--columns has {role}=; use one of {listing(roles, 20)}")
        found = _positions(header, title)
        if not found and title.isdecimal() and 1 <= int(title) <= width:
            found = [int(title) - 1]
        if len(found) != 1 and title != "none":
            known = f"one of {listing(header.cells)}, or " if header.cells else ""
            cause = f"has {len(found) or 'no'} columns called {title!r}; give {role}= {known}"
            raise refusal(table.path, f"{cause} a column's number from 1 to {width}")
        if role in chosen and role != "value":
            raise refusal(table.path, f"--columns has {role}= twice; keep one")
        if any(set(found) & set(others) for others in chosen.values()):
            raise refusal(table.path, f"--columns has the column {title!r} twice; give it one role")
        chosen.setdefault(role, []).extend(found)
    return chosen


def column_for(path: Path, header: Row, role: str, free: Sequence[int]) -> int | None:
    """Return the free column whose title is a role, or else the only one that means that role."""
    exact = [at for at in free if plain_title(header[at]) == role]
    axis = "xyz".index(role) if role in ("x", "y", "z") else -1
    loose = [at for at in free if column_name(header[at]) == role or axis_of(header[at]) == axis]
    rivals = exact or loose
    if len(rivals) > 1:
        cause = f"has two columns for {role}: {listing([header[at] for at in rivals])} may each be"
        raise refusal(path, f"{cause} {role}; choose with {flag(path, role)}", header.line)
    return rivals[0] if rivals else None


def note_columns(path: Path, header: Row, roles: Sequence[tuple[str, int]]) -> None:
    """Note which column was taken for what, and which titles were not taken."""
    note(path, "columns", (f"{role}={header[at] or at + 1}" for role, at in roles))
    taken = {at for _, at in roles}
    note(path, "skipped", (c for at, c in enumerate(header.cells) if c and at not in taken))
