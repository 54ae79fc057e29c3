"""What the construction of a space needs to know about its coarse cells."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Protocol

import numpy as np

from lodocp.arrays import Indices, Mask, Numbers, Reals
from lodocp.assembly.cell_matrices import CellMatrices, stencil_product
from lodocp.meshes.cell_graph import CellGraph
from lodocp.meshes.hierarchy import Hierarchy

# The entries of the dense work arrays of a run of cells, which should fit in the cache. With 16
# times fewer, a build on 320^2 cells takes half as long again. More only take memory.
_RUN_ENTRIES = 2**17


@dataclass(frozen=True, eq=False)
class CellShape:
    """The pattern of a coarse cell's matrices. The boundary nodes come first.

    Attributes:
        row_starts: `(nodes + 1,)`, where each row starts among the entries.
        columns: `(entries,)`, the column of each.
        planes: The first node of each plane of interior nodes, and then the number of all nodes.
            A plane couples to its two neighbours and to the boundary nodes only.
        across: About how many fine cells lie across the cell.
        slow: The ratio of energy to weight, times `across`, below which a mode is slow.
    """

    row_starts: Indices
    columns: Indices
    planes: Indices
    across: float
    slow: float

    @property
    def size(self) -> int:
        """The number of nodes."""
        return int(self.planes[-1])

    @property
    def boundary_size(self) -> int:
        """The number of boundary nodes."""
        return int(self.planes[0])

    @property
    def rows(self) -> Indices:
        """`(entries,)`, the row of each entry."""
        return np.arange(self.size, dtype=self.columns.dtype).repeat(np.diff(self.row_starts))

    @cached_property
    def diagonal(self) -> Indices:
        """`(nodes,)`, where the diagonal is among the entries."""
        return np.flatnonzero(self.rows == self.columns)


class CellKeys(Protocol):
    """Names for the cells' unknowns, which any rank can give for any cell.

    Attributes:
        graph: The cells.
        span: A number above all keys.
    """

    graph: CellGraph
    span: int

    def of(self, cells: Indices) -> Indices:
        """Return the `(cells, most unknowns)` keys; -1 for one that is fixed or not there."""

    def in_patches(self, cells: Indices, vertices: Indices) -> Indices:
        """Return the keys of some cells that lie strictly inside a patch.

        Args:
            cells: `(n,)`.
            vertices: `(n,)`, for each cell the corner that is the patch's centre.

        Returns:
            `(n, most unknowns)`, with -1 for an unknown that is not inside.
        """

    def first_cell(self, keys: Indices) -> Indices:
        """Return the lowest cell that has each key."""


class Decomposition(ABC):
    """The fine mesh in coarse cells. It belongs to meshes and a Dirichlet part, not to a form.

    Owned cells are named by their *position* among this rank's. Cells may differ in size, so the
    rows of the arrays below are filled up by repeating their first entry.

    Attributes:
        hierarchy: The fine mesh.
        graph: Which cells meet where, on all ranks.
        keys: The names of the boundary nodes of the cells, which make up the *skeleton*.
        widths: `(cells,)`, how many boundary nodes each has, on all ranks.
        nodes: `(owned cells, most nodes)`, the local dofs, in the order of the cell's `shape`.
        homes: `(owned cells, most nodes)`, whether the cell is the first of all that have the node.
            Fillers are not.
        skeleton: `(owned cells, most boundary nodes)`, the dofs of the boundary nodes; -1 if fixed
            or a filler.
        children: `(owned cells, most fine cells)`, the fine cells in each.
        blocks: `(owned cells, most blocks)`, the hierarchy's blocks in each cell.
    """

    hierarchy: Hierarchy
    graph: CellGraph
    keys: CellKeys
    widths: Indices
    nodes: Indices
    homes: Mask
    skeleton: Indices
    children: Indices
    blocks: Indices

    @abstractmethod
    def shape(self, position: int) -> CellShape:
        """Return the pattern of an owned cell."""

    @abstractmethod
    def alike(self, positions: Indices) -> list[Indices]:
        """Split some owned cells, in their order, into groups that have one shape."""

    @abstractmethod
    def entries(self, matrices: CellMatrices, positions: Indices) -> Reals:
        """Return a form's matrices on some owned cells of one shape.

        Args:
            matrices: The form, assembled by block.
            positions: `(cells,)`.

        Returns:
            `(cells, entries)`, in the order of that shape's `columns`.
        """

    @abstractmethod
    def polynomials(self, position: int, degree: int) -> Reals:
        """Return orthonormal `(nodes, count)` polynomials up to a degree, the constant first."""

    @property
    def positions(self) -> Indices:
        """The positions of all owned cells."""
        return np.arange(len(self.graph.owned))

    def runs(self, positions: Indices, columns: int) -> list[Indices]:
        """Split some owned cells into runs of one shape whose work arrays fit the cache.

        Args:
            positions: The cells.
            columns: How many numbers the work holds for each node.
        """
        return [
            group[batch]
            for group in self.alike(positions)
            for batch in batches(len(group), self.shape(group[0]).size * columns)
        ]

    def product(self, matrices: CellMatrices, position: int, values: Numbers) -> Numbers:
        """Return a form's matrix on an owned cell times `(nodes, columns)` values."""
        entries = self.entries(matrices, np.array([position]))[0]
        return stencil_product(self.shape(position), entries, values)

    def having(self, blocks: Mask) -> Mask:
        """Return `(owned cells,)`, the mask of the cells that hold any of some blocks of the mesh.

        Args:
            blocks: `(owned blocks,)`, the mask of these blocks.
        """
        return blocks[self.blocks].any(axis=1)


def batches(count: int, entries: int) -> list[slice]:
    """Cut `count` cells into runs, given the entries of the work arrays of each."""
    size = max(1, _RUN_ENTRIES // entries)
    return [slice(first, first + size) for first in range(0, count, size)]


def monomials(x: Reals, degree: int) -> Reals:
    """Return `(nodes, count)` powers of `(nodes, dimension)` coordinates, by rising degree."""
    powers = [p for p in product(range(degree + 1), repeat=x.shape[1]) if sum(p) <= degree]
    return np.column_stack([(x**p).prod(axis=1) for p in sorted(powers, key=sum)])
