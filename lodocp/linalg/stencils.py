"""Real sparse matrices that share one pattern, each on its own rows of a vector."""

import ctypes
from typing import NamedTuple

import numpy as np

from lodocp.arrays import Indices, Numbers, Reals
from lodocp.linalg.blocks import common_type, real_view, require_sizes
from lodocp.loops import int64, record, sparse_loops


def stencils_record(pattern: tuple[Indices, Indices], nodes: Indices) -> ctypes.Structure:
    """Return the `Stencils` of loops/sparse/stencils.h.

    Args:
        pattern: The starts of the rows, and the columns.
        nodes: `(matrices, rows)`, where each matrix acts in a vector.
    """
    starts, columns = pattern
    return record(len(nodes), len(starts) - 1, int64(starts), int64(columns), int64(nodes))


class Combinations(NamedTuple):
    """The `(matrices, entries)` values `weights @ terms` of single cells, kept as the two factors.

    Attributes:
        weights: `(matrices, terms)`.
        terms: `(terms, entries)`.
    """

    weights: Reals
    terms: Reals

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of the product."""
        return len(self.weights), self.terms.shape[1]


def entries_record(entries: Reals | Combinations) -> ctypes.Structure:
    """Return the `Entries` of loops/sparse/stencils.h.

    Args:
        entries: `(matrices, entries)`, whose rows are contiguous and may all be the same one.
    """
    if isinstance(entries, Combinations):
        return record(entries.terms, *entries.terms.shape[::-1], entries.weights)
    if entries.dtype != float or not entries[:1].flags.c_contiguous:
        raise RuntimeError("A block is missing or has the wrong size; this is a bug in lodocp.")
    return record(entries[:1], entries.strides[0] // entries.itemsize, 0, None)


def stencil_product(pattern: tuple[Indices, Indices], entries: Reals, x: Numbers) -> Numbers:
    """Return the product of one matrix with some vectors.

    Args:
        pattern: The starts of the rows, and the columns.
        entries: `(entries,)`, the values.
        x: `(rows, columns)`, real or complex.
    """
    y = np.empty(x.shape, x.dtype)
    source, image = common_type(np.dtype(float), [np.ascontiguousarray(x), y])
    require_sizes(source, image, len(pattern[0]) - 1, len(pattern[0]) - 1)
    one = stencils_record(pattern, np.empty(0, np.int64))
    values = np.ascontiguousarray(entries, float)
    sparse_loops().call("multiply_stencil", one, values, source.shape[1], source, image)
    return y


class StencilOperator:
    """The sum of such matrices.

    Args:
        entries: `(matrices, entries)`, whose rows are contiguous and may all be the same one.
        pattern: The starts of the rows, and the columns.
        nodes: `(matrices, rows)`, where each matrix acts in a vector; -1 reads as zero.
    """

    def __init__(
        self, entries: Reals | Combinations, pattern: tuple[Indices, Indices], nodes: Indices
    ) -> None:
        if entries.shape != (len(nodes), len(pattern[1])):
            raise RuntimeError("A block is missing or has the wrong size; this is a bug in lodocp.")
        self._entries = entries_record(entries)
        self._stencils = stencils_record(pattern, nodes)
        self._rows = nodes.shape[1]
        self._size = 1 + int(nodes.max(initial=-1))

    def __matmul__(self, x: Numbers) -> Numbers:
        return self.add(x, np.zeros(x.shape, x.dtype))

    def add(self, x: Numbers, y: Numbers) -> Numbers:
        """Add the operator's product with x to y, and return y.

        Args:
            x: `(rows, columns)`, real or complex.
            y: Contiguous, of the same shape and type, and changed in place.
        """
        source, image = common_type(np.dtype(float), [np.ascontiguousarray(x), y])
        require_sizes(source, image, self._size, self._size)
        work = np.empty(2 * self._rows * source.shape[1])
        matrices = (self._stencils, self._entries)
        sparse_loops().call("add_stencil_products", *matrices, source.shape[1], source, image, work)
        return y

    def by_differences(self, x: Numbers, row_sums: Reals) -> Numbers:
        """Return the product with x as sum_j a_ij (x_j - x_i) + row_sums_i x_i.

        Args:
            x: `(rows, columns)`, real or complex. No node of the operator may be -1.
            row_sums: `(matrices, rows)`.
        """
        y = np.zeros(x.shape, x.dtype)
        source = real_view(np.ascontiguousarray(x))
        require_sizes(source, source, self._size, self._size)
        matrices = (self._stencils, self._entries, np.ascontiguousarray(row_sums, float))
        sparse_loops().call("add_differences", *matrices, source.shape[1], source, y)
        return y
