"""What the names above a table's columns say: variables and their places, or just positions."""

import re
import string

from lodocp.io.fields.dimensions import axis_called

_UNIT = re.compile(r"\s*[\[(][^\])]*[\])]$")
_UNITS = re.compile(
    r"""[\[(].*[\])] | [-%1]? | deg\w* | frac\w* | percent | met(er|re)s? | feet | darcy | none
      | ([kcmµu]?m|ft|md|d|s|day|[km]?pa|bar|psi|kg|g|w|k|v)(\^?-?\d|[²³])?
        ([/*.·(]+\w+(\^?-?\d)?\)?)*""",
    re.I | re.X,
)
_INDICES = (r"i|ix|i_?index|col(umn)?", r"j|[ij]y|j_?index|row", r"k|[ik]z|k_?index|lay(er)?")
_ROW_NUMBER = re.compile(r"|index|idx|id|n[or]\.?|cell([ _]?(id|no|index))?|unnamed: 0", re.I)
_QUANTITY = re.compile(r"perm\w*|poro\w*|phi|k[xyzhv]|ntg|facies|value", re.I)
_PROSE = re.compile(
    r"in|of|the|for|from|by|at|on|and|with|to|is|field|map|matrix|model|[-\d.]+|.*[,:.]|.*=.*", re.I
)


def bare(name: str) -> str:
    """Return a column's name without the unit in brackets behind it."""
    return _UNIT.sub("", name).strip() or name


def are_units(cells: list[str]) -> bool:
    """Return whether a row of a header gives units."""
    return all(_UNITS.fullmatch(cell) for cell in cells)


def is_row_number(name: str) -> bool:
    """Return whether a column's name says that it numbers the rows."""
    return _ROW_NUMBER.fullmatch(name) is not None


def coordinate_axis(name: str) -> int | None:
    """Return 0, 1 or 2 if a column's name is that of a coordinate x, y or z."""
    return None if re.fullmatch(r"n[xyz]|lay(er)?", name.lower()) else axis_called(bare(name))


def index_axis(name: str) -> int | None:
    """Return 0, 1 or 2 if a column's name is that of a cell's index along x, y or z."""
    return next((a for a, form in enumerate(_INDICES) if re.fullmatch(form, name.lower())), None)


def only_place(names: list[str]) -> bool:
    """Return whether columns are all coordinates, or all indices, so that none holds the values."""
    return any(
        all(axis(name) is not None or is_row_number(name) for name in names)
        for axis in (coordinate_axis, index_axis)
    )


def _is_usual(name: str) -> bool:
    placing = coordinate_axis(name) is not None or index_axis(name) is not None
    return placing or is_row_number(name) or _QUANTITY.fullmatch(bare(name)) is not None


def are_familiar(names: list[str]) -> bool:
    """Return whether words are surely names of columns: most are usual ones, or two are x and y."""
    if any(_PROSE.fullmatch(bare(name)) for name in names if not is_row_number(name)):
        return False
    placed = any({0, 1} <= set(map(axis, names)) for axis in (coordinate_axis, index_axis))
    return placed or 2 * sum(map(_is_usual, names)) > max(len(names), 2)


def _is_title(words: list[str]) -> bool:
    """Return whether words between spaces read as a phrase."""
    if any(_PROSE.fullmatch(bare(word)) for word in words):
        return True
    starts = re.fullmatch(r"[A-Z]\w{3,}", words[0]) and not is_row_number(words[0])
    return bool(starts and words[1][:1].islower() and not are_familiar(words))


def are_variables(names: list[str], separator: str | None) -> bool:
    """Tell the names of variables from a title and from labels such as `V1, V2` or `A, B`."""
    if len(names) < 2 or (separator is None and _is_title(names)):
        return False
    for labels in (names, names[1:]):  # The first may stand above the labels of the rows.
        lower = [label.lower() for label in labels]
        stems = {re.sub(r"[-+]?\d[\d.,]*", "0", label) for label in lower}
        numbered = len(stems) == 1 and ("0" in stems.pop() or len(labels) > 1)
        lettered = [label[-1:] for label in lower[:26]] == list(
            string.ascii_lowercase[: len(lower)]
        )
        lettered = lettered and len({label[:-1] for label in lower[:26]}) == 1
        if (numbered or lettered) and (labels is names or len(labels) > 1):
            return labels is not names and not _labels_rows(names[0])
    return True


def _labels_rows(name: str) -> bool:
    return is_row_number(name) or name.lower() in ("row", "j", "y", "y/x", "y\\x", "name", "label")
