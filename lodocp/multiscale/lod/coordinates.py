"""How a space writes its functions in a coarse cell."""

from abc import ABC, abstractmethod
from typing import Protocol

import scipy.sparse

from lodocp.arrays import Complexes, Indices, Numbers, Reals
from lodocp.linalg.ragged import Ragged
from lodocp.multiscale.lod.details import Details
from lodocp.substructure.decomposition import Decomposition
from lodocp.systems.system import System


class Extension(Protocol):
    """The map from a vector of coordinates to a vector of fine values, and its transpose."""

    def values(self, x: Complexes, rows: int) -> Complexes:
        """Return the fine values of some functions.

        Args:
            x: `(coordinates, columns)`, for all owned cells.
            rows: The number of local dofs.

        Returns:
            `(rows, columns)`, consistent.
        """

    def loads(self, load: Complexes, rows: int) -> Complexes:
        """Return a fine load's action on each coordinate: the transpose of the map to fine values.

        Args:
            load: `(local dofs, columns)`, additive.
            rows: The number of coordinates.

        Returns:
            `(rows, columns)`, additive.
        """


class Coordinates(ABC):
    """A function in a cell, as a few *leading* coordinates followed by its *details*.

    The leading coordinates are coefficients of hats, or moments. A basis function has few that are
    not zero. The details are what the correctors change. Both give the values at all fine nodes.

    Attributes:
        operator: The system that the space is built for.
        functions: The number of basis functions.
        constant: `(functions,)`, the coefficients of the function 1.
        decomposition: The cells.
        detail_nodes: `(owned cells, most details)`, the dofs after which the details are named;
            -1 for one that is zero or not there.
        detail_counts: `(owned cells,)`, how many details each has.
    """

    operator: System
    functions: int
    constant: Reals
    decomposition: Decomposition
    detail_nodes: Indices
    detail_counts: Indices

    @abstractmethod
    def to_nodes(self, cell: int, x: Numbers) -> Numbers:
        """Return the `(nodes, columns)` values of `(coordinates, columns)` in an owned cell."""

    @abstractmethod
    def from_nodes(self, cell: int, load: Numbers) -> Numbers:
        """Return a load's action on each coordinate of a cell: the transpose of `to_nodes`.

        Args:
            cell: The number of an owned cell.
            load: `(nodes, columns)`, on that cell's fine nodes.

        Returns:
            `(coordinates, columns)`.
        """

    @abstractmethod
    def leading(self, details: Details) -> tuple[scipy.sparse.csr_array, Ragged]:
        """Return the leading coordinates of all basis functions in the owned cells.

        Args:
            details: The details of the functions, on which the leading coordinates may depend.

        Returns:
            The sparse matrix `(rows, functions)`, and the rows of each owned cell.
        """

    @abstractmethod
    def extension(self, slots: Ragged) -> Extension:
        """Return the map from a vector of coordinates to fine values.

        Args:
            slots: Where each owned cell's coordinates stand in that vector; -1 for zero.
        """

    @abstractmethod
    def image(self, cell: int, x: Numbers) -> Numbers:
        """Apply the condensed operator of one cell.

        Args:
            cell: The number of an owned cell.
            x: `(coordinates, columns)`.

        Returns:
            `(coordinates, columns)`, the loads.
        """
