"""Reading one option's value: a number, a field, a table or a tag. All is collective."""

from pathlib import Path

from mpi4py import MPI

import lodocp
from lodocp.arrays import Reals
from lodocp.io.point_tables import read_values
from lodocp.parallel import collective
from lodocp.problem.points import Points

COMM = MPI.COMM_WORLD
Names = dict[str, tuple[int, int]]


def number_of(text: str) -> float | None:
    """Return the number that a text is, if it is one."""
    try:
        return float(text)
    except ValueError:
        return None


def table_of(option: str, items: list[str]) -> dict[str, float]:
    """Return KEY=NUMBER items, separated by blanks or commas, as a dict."""
    pairs = [item.partition("=") for group in items for item in group.split(",")]
    table = {key: number_of(value) for key, _, value in pairs}
    if None in table.values() or len(table) < len(pairs):
        raise ValueError(f"{option} takes distinct KEY=NUMBER pairs, not {' '.join(items)}.")
    return {key: float(value) for key, _, value in pairs}


def tag_of(option: str, text: str, names: Names) -> int:
    """Return the tag that a number or a name stands for."""
    if text in names:
        return names[text][1]
    if not text.removeprefix("-").isdigit():
        known = f"one of {', '.join(names)}" if names else "what --help lists"
        raise ValueError(f"{option} names {text!r}, which is not a tag. Use a number or {known}.")
    return int(text)


def without_flat_axes(field: lodocp.Raster) -> lodocp.Raster:
    """Drop the axes of one cell, unless the field is a single tensor."""
    return field.squeeze() if field.values.size > 3 else field


def stretched(field: lodocp.Raster) -> lodocp.Raster:
    """Return a field without its extent, so that it fits the domain."""
    return lodocp.Raster(field.values, dimension=field.dimension, active=field.active)


def number_or_field(text: str | None) -> float | lodocp.Raster | None:
    """Return a number, None for nothing or "none", or the field in a file, fitted to the domain."""
    if text is None or text.lower() == "none" or number_of(text) is not None:
        return None if text is None else number_of(text)
    with collective(COMM):
        field = without_flat_axes(lodocp.read_field(text))
    return stretched(field)


def sets_of(text: str | None, points: Points | None) -> list[float | lodocp.Raster | Reals | None]:
    """Do the same, but for wells or sensors return each set of values that the file has."""
    if points is None or text is None or text.lower() == "none" or number_of(text) is not None:
        return [number_or_field(text)]
    with collective(COMM):
        return list(read_values(Path(text), len(points), points.name))


def one_of(text: str | None, points: Points | None) -> float | lodocp.Raster | Reals | None:
    """Do the same for an option that takes only one set."""
    if len(sets := sets_of(text, points)) > 1:
        raise ValueError(
            f"{text} has {len(sets)} sets of values, where one is needed. Keep one row."
        )
    return sets[0]
