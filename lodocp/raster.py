"""Cell data on a regular grid."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike


class Raster:
    """Cell data on a regular grid.

    Args:
        values: Indexed `[x]`, `[y, x]` or `[z, y, x]`, with index 0 at the lowest coordinate. One
            more leading axis holds the diagonal entries of a tensor in x, y, z order.
        extent: `[(x0, x1), ...]`; by default the bounding box of the mesh it is used on.
    """

    def __init__(
        self, values: ArrayLike, extent: Sequence[tuple[float, float]] | None = None
    ) -> None:
        self.values = np.array(values, dtype=float)
        self.extent = None if extent is None else tuple((float(a), float(b)) for a, b in extent)
        self.dimension = None if self.extent is None else len(self.extent)
