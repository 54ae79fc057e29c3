"""The content of a VTK file, whichever way it is written."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from lodocp.arrays import Indices, Reals
from lodocp.io.fields.common import Stored

# Gives an array `(tuples, components)`, which is not decoded before it is needed.
Loader = Callable[[], Stored]

GHOSTS = "vtkGhostType"


@dataclass
class Dataset:
    """A grid and its arrays. An image has none of `coordinates`, `points` and `types`.

    Attributes:
        sizes: The points along i, j and k; empty for an unstructured grid.
        origin: `(3,)`, an image's first point.
        steps: `(3, 3)`, from a point of an image to the next along i, j and k.
        coordinates: The coordinates of a rectilinear grid along x, y and z.
        points: `(points, 3)`, of a structured or unstructured grid.
        types: `(cells,)`, VTK's number for each cell of an unstructured grid.
        offsets: `(cells + 1,)`, where each cell's nodes start in `connectivity`.
        connectivity: The nodes of all cells.
        cell_data: The arrays on the cells, by name.
        point_data: Those on the points.
    """

    sizes: tuple[int, ...] = ()
    origin: Reals = field(default_factory=lambda: np.zeros(3))
    steps: Reals = field(default_factory=lambda: np.eye(3))
    coordinates: list[Stored] = field(default_factory=list)
    points: Reals = field(default_factory=lambda: np.empty((0, 3)))
    types: Indices = field(default_factory=lambda: np.empty(0, int))
    offsets: Indices = field(default_factory=lambda: np.zeros(1, int))
    connectivity: Indices = field(default_factory=lambda: np.empty(0, int))
    cell_data: dict[str, Loader] = field(default_factory=dict)
    point_data: dict[str, Loader] = field(default_factory=dict)

    def blocks(self) -> list[tuple[str, int, Indices, Indices]]:
        """Return for each kind of cell meshio's name, the dimension, the rows and their nodes."""
        blocks: list[tuple[str, int, Indices, Indices]] = []
        counts = np.diff(self.offsets)
        keys = 2**32 * self.types.astype(np.int64) + counts
        for code, count in (divmod(key, 2**32) for key in np.unique(keys).tolist()):
            rows = np.flatnonzero(keys == 2**32 * code + count)
            kind, dimension, order = _CELLS.get(code, (f"VTK cell ({code})", 3, ()))
            if code == _POLYGON and count == 4:
                kind, dimension, order = _CELLS[9]
            if count != len(order):
                kind = f"{kind}{count}" if order else kind
                order = tuple(range(count))
            nodes = self.connectivity[self.offsets[rows, None] + np.array(order, int)]
            blocks.append((kind, dimension, rows, nodes))
        return blocks


_POLYGON = 7
# By VTK's number: the kind, its dimension, and its vertices in the order that goes round a face.
_CELLS: dict[int, tuple[str, int, tuple[int, ...]]] = {
    **dict.fromkeys((1, 2), ("vertex", 0, (0,))),
    **dict.fromkeys((3, 4, 21, 68), ("line", 1, (0, 1))),
    **dict.fromkeys((5, _POLYGON, 22, 69), ("triangle", 2, (0, 1, 2))),
    **dict.fromkeys((9, 23, 28, 70), ("quad", 2, (0, 1, 2, 3))),
    **dict.fromkeys((10, 24, 71), ("tetra", 3, (0, 1, 2, 3))),
    **dict.fromkeys((12, 25, 29, 72), ("hexahedron", 3, tuple(range(8)))),
    8: ("quad", 2, (0, 1, 3, 2)),
    11: ("hexahedron", 3, (0, 1, 3, 2, 4, 5, 7, 6)),
    13: ("wedge", 3, tuple(range(6))),
    14: ("pyramid", 3, tuple(range(5))),
}
