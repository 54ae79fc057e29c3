"""The vertex patches of the Schwarz methods, and their local solvers.

A patch is the set of cells around a coarse vertex. The patch's unknowns are the nodes strictly
inside the patch.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator

import numpy as np
import numpy.typing as npt

from lodocp.arrays import Indices, Mask, Numbers, Reals
from lodocp.compilers.c_library import address
from lodocp.linalg.blocks import BlockOperator, Blocks
from lodocp.linalg.ragged import Ragged
from lodocp.loops import dense_loops, int64
from lodocp.meshes.geometry import format_point
from lodocp.substructure.decomposition import CellKeys

# The patches whose unknowns are sorted out together.
BATCH = 256


class Patches[K: CellKeys](ABC):
    """The inverses of an operator on the patches, each computed when it is first needed.

    Args:
        keys: The names of the unknowns.
        centres: `(vertices,)`, the mask of the vertices that have a patch.
        dtype: The type of the inverses.
    """

    def __init__(self, keys: K, centres: Mask, dtype: npt.DTypeLike = float) -> None:
        self.keys = keys
        self.centres = centres
        self.graph = keys.graph
        self._inverses = Blocks(len(centres), dtype)
        self._unknowns: dict[int, Indices] = {}

    @abstractmethod
    def _invert(self, centres: Indices) -> Iterator[tuple[Indices, Numbers]]:
        """Yield the sorted keys inside each of these patches, with the inverse on them."""

    def unknowns(self, centres: Indices) -> Ragged:
        """Return the sorted keys inside each of some patches, given by their centre vertices.

        A patch that has no inverse yet is assembled and inverted here, which is most of the cost.
        """
        missing = self._inverses.missing(centres)
        for first in range(0, len(missing), BATCH):
            batch = missing[first : first + BATCH]
            for vertex, (keys, inverse) in zip(batch.tolist(), self._invert(batch), strict=True):
                self._unknowns[vertex] = keys
                self._inverses[vertex] = inverse
        return Ragged.of([self._unknowns[vertex] for vertex in centres.tolist()])

    def solver(self, centres: Indices, rows: Ragged) -> BlockOperator:
        """Return the additive Schwarz operator of some patches: the sum of their inverses.

        Args:
            centres: The vertices of the patches. `unknowns` must have been called for them.
            rows: Where each patch's unknowns stand in a vector.
        """
        return BlockOperator(self._inverses, centres, rows, rows)

    def keep(self, centres: Indices) -> None:
        """Drop the inverses of all patches that are not at these vertices."""
        self._inverses.keep(centres)
        kept = self._unknowns.keys() & set(centres.tolist())
        self._unknowns = {vertex: self._unknowns[vertex] for vertex in kept}

    def drop(self, centres: Indices) -> None:
        """Drop the inverses of the patches at these vertices. They are made again if need be."""
        self._inverses.drop(centres)
        for vertex in centres.tolist():
            self._unknowns.pop(vertex, None)


def principal_blocks(
    keys: CellKeys, widths: Indices, matrices: Blocks, centres: Indices
) -> Iterator[tuple[Indices, Numbers]]:
    """Assemble a skeleton matrix inside some patches.

    Args:
        keys: The names of the cells' boundary nodes.
        widths: `(cells,)`, how many boundary nodes each cell has.
        matrices: Each cell's matrix on these boundary nodes.
        centres: The patches.

    Yields:
        For each patch the sorted keys and the matrix.
    """
    stars = keys.graph.stars.take(centres)
    span = keys.span
    patch = np.arange(len(centres)).repeat(stars.lengths)
    names = keys.in_patches(stars.values, centres[patch])
    inside = names >= 0
    codes, rows = np.unique((patch[:, None] * span + names)[inside], return_inverse=True)
    starts = codes.searchsorted(np.arange(len(centres) + 1) * span)
    slots = np.full(names.shape, -1)
    slots[inside] = rows
    places = Ragged.trimmed(np.where(inside, slots - starts[patch, None], -1), widths[stars.values])
    for number in range(len(centres)):
        cells = slice(*stars.starts[number : number + 2])
        mine = slice(*starts[number : number + 2])
        matrix = np.zeros((mine.stop - mine.start,) * 2, matrices.dtype)
        own = Ragged(places.starts[cells.start : cells.stop + 1], places.values)
        matrices.add_to(matrix, stars.values[cells], own, own)
        yield codes[mine] % span, matrix


def invert_definite(matrices: list[Reals], points: Reals) -> None:
    """Replace the positive definite matrices of some local problems by their inverses.

    Args:
        matrices: Each is `(n, n)` and contiguous.
        points: `(matrices, dimension)`, where the problems are, for the message.

    Raises:
        ValueError: If one is singular to working precision.
    """
    failures = np.zeros(len(matrices), np.intc)
    addresses, sizes = (int64(np.array([f(x) for x in matrices])) for f in (address, len))
    dense_loops().call("invert_definite", len(matrices), addresses, sizes, failures)
    if failures.any():
        raise singular(points[failures.nonzero()[0][0]])


def singular(point: Reals) -> ValueError:
    """Return the error for a local problem near this point that cannot be factored."""
    return ValueError(
        f"The local problem near {format_point(point)} is singular to working precision. Limit "
        "the contrast and the anisotropy of the coefficient to about 1e12."
    )
