"""A UFL form assembled separately on each coarse cell."""

import ctypes
from typing import Any

import dolfinx
import numpy as np
import ufl

from lodocp.linalg.blocks import Blocks
from lodocp.linalg.jit import compiled
from lodocp.linalg.lanes import LaneOperator, Recurrence, side_by_side
from lodocp.meshes.hierarchy import Hierarchy

# The signature of FFCx's kernels: the result, coefficients, constants, coordinates, three unused.
_Kernel = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 7)


@compiled
def _assemble(
    kernel: Any,
    children: np.ndarray,
    coefficients: np.ndarray,
    x: np.ndarray,
    corners: np.ndarray,
    entry_of: np.ndarray,
    entries: np.ndarray,
) -> None:
    """Sum the matrices of the fine cells into the CSR entries of their parents."""
    matrix, coordinates = np.empty(entry_of.shape[1]), np.empty((corners.shape[1], 3))
    unused = np.zeros(1, dtype=np.int64)
    for parent in range(len(children)):
        for child, cell in enumerate(children[parent]):
            for corner in range(len(coordinates)):
                for axis in range(3):
                    coordinates[corner, axis] = x[corners[cell, corner], axis]
            matrix[:] = 0
            kernel(
                matrix.ctypes.data,
                coefficients[cell].ctypes.data,
                unused.ctypes.data,
                coordinates.ctypes.data,
                unused.ctypes.data,
                unused.ctypes.data,
                unused.ctypes.data,
            )
            for entry in range(len(matrix)):
                entries[parent, entry_of[child, entry]] += matrix[entry]


class CellMatrices:
    """The sparse matrix of a symmetric form on each owned coarse cell. Collective.

    `matrices @ x` takes consistent `(local dofs, columns)` values to an additive load.

    Attributes:
        entries: `(owned cells, entries)`, in the lattice's pattern.
        blocks: The same, by cell number.
    """

    def __init__(self, form: ufl.Form, hierarchy: Hierarchy) -> None:
        lattice, coarse, geometry = (
            hierarchy.lattice,
            hierarchy.coarse,
            hierarchy.fine_mesh.geometry,
        )
        built = dolfinx.fem.form(form)
        tabulate = built.ufcx_form.form_integrals[0].tabulate_tensor_float64
        kernel = _Kernel(int(built.module.ffi.cast("uintptr_t", tabulate)))
        self.entries = np.zeros((len(coarse.owned), len(lattice.columns)))
        if len(coarse.owned):
            packed = list(dolfinx.fem.pack_coefficients(built).values())
            values = packed[0] if form.coefficients() else np.empty((hierarchy.children.size, 1))
            layout = (geometry.x, geometry.dofmaps[0], lattice.entry_of)
            _assemble(kernel, hierarchy.children, values, *layout, self.entries)
        self.blocks = Blocks.of(len(coarse.cells), coarse.owned, self.entries)

        (upper, places), size = lattice.symmetric_pattern(), lattice.size
        terms = np.array([size + lattice.rows, lattice.columns, places])
        product = Recurrence(size, terms, size + np.arange(size))
        table = side_by_side(len(coarse.owned), len(upper), lambda c: self.entries[c, upper])
        self._operator = LaneOperator(product, table, hierarchy.nodes, hierarchy.nodes)

    def __matmul__(self, x: np.ndarray) -> np.ndarray:
        return self._operator.product(x, len(x))
