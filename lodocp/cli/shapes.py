"""Actuators and sensors on the command line: NAME=KIND:WHERE items, and tables of wells."""

import re
from pathlib import Path

import numpy as np

import lodocp
from lodocp.cli.values import COMM, Domain, region_of
from lodocp.cli.walls import BoundaryParts
from lodocp.cli.words import number_of
from lodocp.data.shapes.kinds import Shape, ShapeSet
from lodocp.io.points.places import PointTable
from lodocp.meshes.hierarchy import Hierarchy
from lodocp.parallel import collective

SYNTAX = "NAME=point:X,Y  NAME=screen:X,Y,X,Y  NAME=region:REGION  NAME=flux:PART  NAME=value:PART"
_ITEM = re.compile(r"(.+?)=(point|screen|region|flux|value):(.+)", re.DOTALL)


def is_shape(item: str) -> bool:
    """Return whether a word states a shape, and does not name a file."""
    return bool(_ITEM.fullmatch(item))


def stated_shapes(
    option: str, items: list[str], hierarchy: Hierarchy, parts: BoundaryParts, domain: Domain
) -> dict[str, Shape]:
    """Return the shapes of an option by name. Several regions or walls are joined by "+"."""
    shapes: dict[str, Shape] = {}
    for item in items:
        if not (match := _ITEM.fullmatch(item)):
            raise ValueError(f"{option} has {item!r}, which is no shape. Write one of: {SYNTAX}.")
        name, kind, where = match.groups()
        if name in shapes:
            raise ValueError(f"{option} has the name {name!r} twice. Give each its own.")
        words = [where] if where in hierarchy.names else where.split("+")
        if kind == "region":
            region = region_of(option, words, hierarchy.names, hierarchy.dimension)
            shapes[name] = set(region) if isinstance(region, list) else region
        elif kind in ("flux", "value"):
            wall = lodocp.WallFlux if kind == "flux" else lodocp.WallValue
            shapes[name] = wall(parts.selection(option, words))
        else:
            x = _points(option, item, where, 1 if kind == "point" else 2, hierarchy.dimension)
            if domain.layered:
                with collective(COMM):
                    x = domain.layered.placed(Path(f"{option} {name}"), x, "z")
            shapes[name] = x[0] if kind == "point" else lodocp.Screen(*x)
    return shapes


def _points(option: str, item: str, text: str, count: int, dimension: int) -> np.ndarray:
    numbers = [number_of(word) for word in text.split(",")]
    if None in numbers or len(numbers) != count * dimension:
        raise ValueError(
            f"{option} has {item!r}, but in {dimension}D that shape takes {count * dimension} "
            "numbers with commas between them."
        )
    return np.reshape(np.array(numbers, dtype=float), (count, dimension))


def listed_shapes(table: PointTable) -> ShapeSet:
    """Return a file's points and screens as a problem takes them: by name, if they have names."""
    if np.array_equal(table.extras.get("bottom", table.x[:, -1]), table.x[:, -1]):
        return table.by_name(table.x) if table.names else table.x
    bottoms = np.column_stack([table.x[:, :-1], table.extras["bottom"]])
    shapes: list[Shape] = [
        top if (top == bottom).all() else lodocp.Screen(top, bottom)
        for top, bottom in zip(table.x, bottoms, strict=True)
    ]
    return table.by_name(shapes)


def beside_wells(wells: PointTable | None, actuators: dict[str, Shape]) -> dict[str, Shape]:
    """Return the wells of a table, if there is one, and then some further actuators."""
    if wells is None:
        return actuators
    listed = listed_shapes(wells)
    named = listed if isinstance(listed, dict) else wells.by_name(wells.x)
    for name in named.keys() & actuators.keys():
        raise ValueError(f"--wells and --actuators both have the name {name!r}. Rename one.")
    return {**named, **actuators}
