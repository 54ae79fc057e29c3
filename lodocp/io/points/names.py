"""Which cells of a table are the names of which points."""

import re
from collections import defaultdict
from collections.abc import Callable, Sequence

from lodocp.io.fields.headers import bare
from lodocp.io.points.rows import Table


def _plain(name: str) -> str:
    """Return a name without its case, a leading #, leading zeros or a trailing .0."""
    return re.sub(r"^0+(?=\d+$)|(?<=\d)\.0$", "", name.removeprefix("#").casefold())


def _without_unit(name: str) -> str:
    return _plain(bare(name))


def _without_quantity(name: str) -> str:
    """Return a title of the tables that lodocp writes, without its "rate" or "reading"."""
    return _plain(re.sub(r"(?i)^(rate|reading) ", "", name))


# The forms of a cell and of a name that are compared, from the strictest pair to the loosest.
# Brackets never go from both, since they may be all that tells two points apart.
_COMPARISONS: tuple[tuple[Callable[[str], str], Callable[[str], str]], ...] = (
    (str, str),
    (_plain, _plain),
    (_without_quantity, _plain),
    (_without_unit, _plain),
    (_plain, _without_unit),
)


def spellings(table: Table, names: Sequence[str]) -> dict[str, str]:
    """Return the name that each cell stands for, among the cells that stand for one.

    A name is looked for exactly first, and more loosely only if it is not found. A cell that could
    be two names is neither.
    """
    cells = {cell for row in table.rows for cell in row.cells}
    found: dict[str, str] = {}
    for of_cell, of_name in _COMPARISONS:
        wanted = set(names) - set(found.values())
        if not wanted:
            break
        forms = defaultdict(list)
        for name in names:
            forms[of_name(name)].append(name)
        for cell in cells - found.keys():
            matches = forms.get(of_cell(cell), [])
            if len(matches) == 1 and matches[0] in wanted:
                found[cell] = matches[0]
    return found
