"""Forms whose matrix in each cell is a combination of a few matrices that all cells share.

If the cells are translates of each other, and a form is linear in some piecewise constant
Functions, then a cell's matrix is sum_t k_t R_t. The k_t are the values of the Functions in that
cell, and R_t is the first cell's matrix for k_t = 1 alone. So FFCx integrates only the R_t.
"""

from collections.abc import Sequence

import numpy as np
import ufl

from lodocp.arrays import Reals
from lodocp.assembly.by_block import assemble_by_cell, cell_terms
from lodocp.assembly.cell_matrices import CellMatrices
from lodocp.linalg.stencils import Combinations
from lodocp.meshes.hierarchy import Hierarchy


def assemble_linear(
    form: ufl.Form, hierarchy: Hierarchy, flags: Sequence[str] = ()
) -> CellMatrices:
    """Do as `assemble_by_cell` does, by terms where the mesh and the form allow. Collective.

    Args:
        form: Its `dx` integrals must be linear in its Functions, and must not depend on x.
        hierarchy: The meshes.
        flags: Further ones for the C compiler.
    """
    if hierarchy.is_uniform and _is_on_all_cells(form):
        return _combined(form, hierarchy, flags, _values_by_cell(form, hierarchy))
    return assemble_by_cell(form, hierarchy, flags)


def assemble_mass(form: ufl.Form, hierarchy: Hierarchy) -> CellMatrices:
    """Do the same for the mass, perhaps with a weight, which on affine cells scales with volume."""
    if hierarchy.lattice.refinement > 1 or not hierarchy.is_affine:
        return assemble_by_cell(form, hierarchy).shared()
    shares = hierarchy.cell_volumes[hierarchy.children]
    shares = np.ones_like(shares) if hierarchy.is_uniform else shares / hierarchy.cell_volumes[:1]
    if form.coefficients():
        shares *= _values_by_cell(form, hierarchy)
    matrices = _combined(form, hierarchy, (), shares)
    if abs(shares - 1).max(initial=0) > 1e-12:
        return matrices
    one = matrices.of_blocks(slice(1))
    return CellMatrices(np.broadcast_to(one, matrices.stored.shape), hierarchy)


def _is_on_all_cells(form: ufl.Form) -> bool:
    return all(
        term.integral_type() == "cell" and term.subdomain_id() == "everywhere"
        for term in form.integrals()
    )


def _values_by_cell(form: ufl.Form, hierarchy: Hierarchy) -> Reals:
    """Return `(owned cells, values)`: the values of a form's Functions, as FFCx takes them."""
    cells = hierarchy.children[:, 0]
    columns = []
    for function in form.coefficients():
        dofmap = function.function_space.dofmap
        values = function.x.array.reshape(-1, dofmap.bs).take(dofmap.list[cells], axis=0)
        columns.append(values.reshape(len(cells), dofmap.list.shape[1] * dofmap.bs))
    return np.hstack(columns)


def _combined(
    form: ufl.Form, hierarchy: Hierarchy, flags: Sequence[str], weights: Reals
) -> CellMatrices:
    """Return the combinations with `(owned cells, terms)` weights. The mesh keeps the terms."""
    key = form.signature()
    terms = hierarchy.kept(key, lambda: cell_terms(form, hierarchy, flags, weights.shape[1]))
    return CellMatrices(Combinations(weights, terms), hierarchy)
