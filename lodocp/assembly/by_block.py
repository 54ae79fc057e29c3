"""A UFL form assembled separately on each block of the mesh."""

from collections.abc import Sequence
from typing import NamedTuple

import dolfinx
import numpy as np
import ufl

from lodocp.arrays import Indices, Reals
from lodocp.assembly.cell_matrices import CellMatrices
from lodocp.compilers.ffcx_cache import compile_form
from lodocp.loops import int32, int64, record, sparse_loops
from lodocp.meshes.hierarchy import Hierarchy
from lodocp.meshes.wrappers import cpp_object

_INTEGRALS = ("cell", "exterior_facet")


class _Integral(NamedTuple):
    """One integral of a form on this rank, as `Integral` in loops/sparse/assembly.c."""

    tabulate: int
    length: int
    cells: Indices
    facets: Indices
    width: int
    coefficients: Reals
    constants: Reals


def _integrals(given: ufl.Form, flags: Sequence[str]) -> list[_Integral]:
    """Compile a form, and return each integral that this rank has. Collective."""
    if others := {term.integral_type() for term in given.integrals()} - set(_INTEGRALS):
        raise ValueError(
            f"The form has {' and '.join(sorted(others))} integrals, which do not belong to "
            "one cell. Use only dx and ds."
        )
    form = compile_form(given, flags)
    found = []
    packed = dolfinx.fem.pack_coefficients(form)
    constants = np.ascontiguousarray(dolfinx.fem.pack_constants(form), float)
    ufcx = form.ufcx_form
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
            address = int(form.module.ffi.cast("uintptr_t", tabulate))
            values = packed[kind, number] if ufcx.num_coefficients else np.empty((len(cells), 0))
            values = np.ascontiguousarray(values, float)
            where = (len(cells), cells, facets)
            found.append(_Integral(address, *where, values.shape[1], values, constants))
    return found


def assemble_by_cell(
    form: ufl.Form, hierarchy: Hierarchy, flags: Sequence[str] = ()
) -> CellMatrices:
    """Give each owned block its share of a form's `dx` and `ds` integrals. Collective.

    Args:
        form: The form.
        hierarchy: The meshes.
        flags: Further ones for the C compiler.
    """
    lattice = hierarchy.lattice
    places = np.argsort(hierarchy.children, None)
    entries = np.zeros((len(hierarchy.nodes), len(lattice.columns)))
    _add_integrals(_integrals(form, flags), hierarchy, places, lattice.entry_of, entries)
    return CellMatrices(entries, hierarchy)


def cell_terms(form: ufl.Form, hierarchy: Hierarchy, flags: Sequence[str], width: int) -> Reals:
    """Return the first cell's matrix for each value of a form's Functions set to 1. Collective.

    Args:
        form: A form with one `dx` integral, on a mesh whose blocks are single cells.
        hierarchy: The mesh.
        flags: Further ones for the C compiler.
        width: The values that the Functions have in a cell; 1 if there are none.

    Returns:
        `(width, entries)`, which is zero on a rank without cells.
    """
    terms = np.zeros((width, len(hierarchy.lattice.columns)))
    first = np.zeros(1, np.int32)
    for integral in _integrals(form, flags):
        for unit, term in zip(np.eye(width), terms, strict=True):
            on_first = integral._replace(length=1, cells=first, coefficients=unit)
            _add_integrals([on_first], hierarchy, first, hierarchy.lattice.entry_of, term[None])
    return terms


def assemble_by_fine_cell(form: ufl.Form, hierarchy: Hierarchy) -> Reals:
    """Return a form's matrices `(owned fine cells, vertices, vertices)`. Collective."""
    count, size = hierarchy.cell_dofs.shape
    entries = np.zeros((count, size**2))
    entry_of = np.arange(size**2)[None]
    _add_integrals(_integrals(form, ()), hierarchy, np.arange(count), entry_of, entries)
    return entries.reshape(count, size, size)


def summed_into_blocks(matrices: Reals, hierarchy: Hierarchy) -> Reals:
    """Return the `(owned blocks, entries)` sums of what `assemble_by_fine_cell` gives."""
    lattice = hierarchy.lattice
    count = len(hierarchy.nodes)
    size = len(lattice.columns)
    places = size * np.arange(count)[:, None, None] + lattice.entry_of
    sums = np.bincount(places.ravel(), matrices[hierarchy.children].ravel(), count * size)
    return sums.astype(float).reshape(count, size)


def _add_integrals(
    integrals: list[_Integral],
    hierarchy: Hierarchy,
    places: Indices,
    entry_of: Indices,
    entries: Reals,
) -> None:
    """Add some integrals to some blocks' entries.

    Args:
        integrals: The integrals.
        hierarchy: The meshes.
        places: `(fine cells,)`, block * (cells of a block) + the cell's place in the block.
        entry_of: `(fine cells of a block, vertices^2)`, where each entry goes in its block.
        entries: `(blocks, entries)`, changed in place.
    """
    geometry = hierarchy.fine_mesh.geometry
    corners = int32(geometry.dofmaps[0])
    layout = (int64(places), *entry_of.shape, int64(entry_of))
    cells = record(geometry.x, corners.shape[1], corners, *layout)
    for integral in integrals:
        sparse_loops().call("add_integral", record(*integral), cells, *entries.shape, entries)
