"""Hierarchical coordinates of a function in a coarse cell, and their way back to fine nodes."""

from dataclasses import dataclass

import numpy as np

from lodocp.linalg.blocks import BlockOperator, Blocks
from lodocp.meshes.lattice import Lattice


@dataclass(frozen=True)
class Coordinates:
    """A function in a cell as one coefficient for each coarse hat, followed by *details*.

    The details describe what is added to the hats, which vanishes at the coarse vertices. The
    first of them are its values at the lattice's nodes up to number `kept`. The values at the
    later nodes follow from all coordinates through a dense extension.

    Attributes:
        lattice: The nodes.
        size: The number of coordinates.
        kept: The number of nodes, vertices included, that have a coordinate of their own.
        extension: `(later nodes, size)` for each cell.
        averaged: The coordinates that Pi_H reads.
        averaging: `(vertices, averaged)` for each cell, its share of -Pi_H on the details.
    """

    lattice: Lattice
    size: int
    kept: int
    extension: Blocks
    averaged: slice
    averaging: Blocks

    def to_nodes(self, cell: int, x: np.ndarray) -> np.ndarray:
        """Return the `(nodes, columns)` values of `(size, columns)` coordinates in one cell."""
        vertices, kept = self.lattice.vertex_count, self.kept
        values = np.empty((self.lattice.size, x.shape[1]), dtype=x.dtype)
        values[:kept] = self.lattice.hats[:kept] @ x[:vertices]
        values[vertices:kept] += x[vertices:kept]
        if kept < self.lattice.size:
            np.matmul(self.extension[cell], x.view(float), out=values[kept:].view(float))
        return values

    def from_nodes(self, cell: int, load: np.ndarray) -> np.ndarray:
        """Return the `(size, columns)` action of a real `(nodes, columns)` load in one cell."""
        vertices, kept = self.lattice.vertex_count, self.kept
        loads = np.zeros((self.size, load.shape[1]))
        loads[:vertices] = self.lattice.hats[:kept].T @ load[:kept]
        loads[vertices:kept] = load[vertices:kept]
        return loads + self.extension[cell].T @ load[kept:] if kept < len(load) else loads


def hat_operator(lattice: Lattice, nodes: np.ndarray, vertices: np.ndarray) -> BlockOperator:
    """Return the map from rows `vertices` of hat coefficients to the first `nodes` of each cell."""
    hats = Blocks.of(1, [0], [lattice.hats[: nodes.shape[1]]])
    return BlockOperator(hats, np.zeros(len(nodes), dtype=int), nodes, vertices)


class Extension:
    """The map from a vector of coordinates to a vector of fine values, and its transpose.

    Args:
        coordinates: Their meaning.
        cells: The cells covered.
        slots: `(cells, coordinates)`, rows of the first vector; -1 for zero.
        nodes: `(cells, nodes)`, rows of the second, each named once; -1 elsewhere.
    """

    def __init__(
        self, coordinates: Coordinates, cells: np.ndarray, slots: np.ndarray, nodes: np.ndarray
    ) -> None:
        lattice, kept = coordinates.lattice, coordinates.kept
        vertices = lattice.vertex_count
        self._parts = [hat_operator(lattice, nodes[:, :kept], slots[:, :vertices])]
        if kept < lattice.size:
            self._parts.append(BlockOperator(coordinates.extension, cells, nodes[:, kept:], slots))
        nodes, slots = nodes[:, vertices:kept], slots[:, vertices:kept]
        copied = (nodes >= 0) & (slots >= 0)
        self._nodes, self._slots = nodes[copied], slots[copied]

    def values(self, x: np.ndarray, rows: int) -> np.ndarray:
        """Return the fine values of the coordinates `x`, in an array of this many rows."""
        values = np.zeros((rows, x.shape[1]), dtype=x.dtype)
        values[self._nodes] = x[self._slots]
        for part in self._parts:
            part.add(x, values)
        return values

    def loads(self, load: np.ndarray, rows: int) -> np.ndarray:
        """Return a fine load's action on each coordinate, in an array of this many rows."""
        loads = np.zeros((rows, load.shape[1]), dtype=load.dtype)
        loads[self._slots] = load[self._nodes]
        for part in self._parts:
            part.add(load, loads, transposed=True)
        return loads
