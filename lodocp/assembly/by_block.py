"""A UFL form assembled separately on each block of the mesh."""

import ctypes
from collections.abc import Callable, Iterator, Sequence

import dolfinx
import numpy as np
import ufl

from lodocp.arrays import Indices, Reals
from lodocp.assembly.cell_matrices import CellMatrices
from lodocp.compilers.ffcx_cache import compile_form
from lodocp.compilers.jit import compiled
from lodocp.meshes.hierarchy import Hierarchy
from lodocp.meshes.wrappers import cpp_object

# FFCx's functions take the addresses of the result, the coefficients, the constants, the
# coordinates, the facet's number in its cell, its permutation, and data of the user's.
_Tabulator = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 7)
_INTEGRALS = ("cell", "exterior_facet")


@compiled
def _assemble(
    tabulator: Callable[..., None],
    cells: Indices,
    facets: Indices,
    coefficients: Reals,
    constants: Reals,
    x: Reals,
    corners: Indices,
    places: Indices,
    entry_of: Indices,
    entries: Reals,
) -> None:
    """Add the matrices of one integral to the CSR entries of the blocks.

    Args:
        tabulator: FFCx's function for the integral.
        cells: `(n,)`, the fine cells that it runs over.
        facets: `(n,)`, the facet of each, for an integral over the boundary.
        coefficients: `(n, values)`, as DOLFINx packs them.
        constants: The values of the form's Constants, as DOLFINx packs them.
        x: `(geometry nodes, 3)` coordinates.
        corners: `(fine cells, vertices)`, their geometry nodes.
        places: `(fine cells,)`, where each is in the flattened `Hierarchy.children`.
        entry_of: `(fine cells of a block, vertices^2)`, where each entry goes in its block.
        entries: `(owned blocks, entries)`, the result.
    """
    matrix, coordinates = np.empty(entry_of.shape[1]), np.empty((corners.shape[1], 3))
    zero = np.zeros(1, dtype=np.int64)
    for number, cell in enumerate(cells):
        for corner in range(len(coordinates)):
            for axis in range(3):
                coordinates[corner, axis] = x[corners[cell, corner], axis]
        matrix[:] = 0
        tabulator(
            matrix.ctypes.data,
            coefficients[number].ctypes.data,
            constants.ctypes.data,
            coordinates.ctypes.data,
            facets[number:].ctypes.data,
            zero.ctypes.data,
            zero.ctypes.data,
        )
        parent, child = divmod(places[cell], len(entry_of))
        for entry in range(len(matrix)):
            entries[parent, entry_of[child, entry]] += matrix[entry]


def _integrals(
    form: dolfinx.fem.Form,
) -> Iterator[tuple[Callable[..., None], Indices, Indices, Reals]]:
    """Yield the tabulator, cells, facets and coefficients of each integral that this rank has."""
    packed, ufcx = dolfinx.fem.pack_coefficients(form), form.ufcx_form
    for name in _INTEGRALS:
        kind = dolfinx.fem.IntegralType[name]
        first, last = (ufcx.form_integral_offsets[kind.value + end] for end in (0, 1))
        for number in range(last - first):
            domain = np.array(cpp_object(form).domains(kind, number), dtype=np.int32)
            if not domain.size:
                continue
            cells, facets = (
                (domain, 0 * domain) if name == "cell" else domain.reshape(-1, 2).T.copy()
            )
            tabulate = ufcx.form_integrals[first + number].tabulate_tensor_float64
            tabulator = _Tabulator(int(form.module.ffi.cast("uintptr_t", tabulate)))
            values = packed[kind, number] if ufcx.num_coefficients else np.empty((len(cells), 1))
            yield tabulator, cells, facets, values


def assemble_by_cell(
    form: ufl.Form, hierarchy: Hierarchy, flags: Sequence[str] = ()
) -> CellMatrices:
    """Give each owned block its share of a symmetric form's `dx` and `ds` integrals. Collective.

    Args:
        form: The form.
        hierarchy: The meshes.
        flags: Further ones for the C compiler.
    """
    lattice, places = hierarchy.lattice, np.argsort(hierarchy.children, None)
    entries = np.zeros((len(hierarchy.nodes), len(lattice.columns)))
    _add_integrals(form, hierarchy, flags, places, lattice.entry_of, entries)
    return CellMatrices(entries, hierarchy)


def assemble_by_fine_cell(form: ufl.Form, hierarchy: Hierarchy) -> Reals:
    """Return a form's matrices `(owned fine cells, vertices, vertices)`. Collective."""
    count, size = hierarchy.cell_dofs.shape
    entries = np.zeros((count, size**2))
    _add_integrals(form, hierarchy, (), np.arange(count), np.arange(size**2)[None], entries)
    return entries.reshape(count, size, size)


def summed_into_blocks(matrices: Reals, hierarchy: Hierarchy) -> Reals:
    """Return the `(owned blocks, entries)` sums of what `assemble_by_fine_cell` gives."""
    lattice, count = hierarchy.lattice, len(hierarchy.nodes)
    size = len(lattice.columns)
    places = size * np.arange(count)[:, None, None] + lattice.entry_of
    sums = np.bincount(places.ravel(), matrices[hierarchy.children].ravel(), count * size)
    return sums.astype(float).reshape(count, size)


def _add_integrals(
    form: ufl.Form,
    hierarchy: Hierarchy,
    flags: Sequence[str],
    places: Indices,
    entry_of: Indices,
    entries: Reals,
) -> None:
    """Compile a form, and run `_assemble` for each of its integrals. Collective."""
    if others := {term.integral_type() for term in form.integrals()} - set(_INTEGRALS):
        raise ValueError(
            f"The form has {' and '.join(sorted(others))} integrals, which do not belong to "
            "one cell. Use only dx and ds."
        )
    built, geometry = compile_form(form, flags), hierarchy.fine_mesh.geometry
    constants = dolfinx.fem.pack_constants(built)
    for integral in _integrals(built):
        _assemble(*integral, constants, geometry.x, geometry.dofmaps[0], places, entry_of, entries)
