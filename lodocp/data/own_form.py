"""The user's own bilinear form: checked, assembled once, and kept as matrices.

The solvers need a(., .) to be symmetric and positive semidefinite on every fine cell, with no
function but the constant free of energy there. All of that is read off the cells' matrices.
"""

from dataclasses import dataclass

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl

from lodocp.arrays import Mask, Reals
from lodocp.assembly.by_block import assemble_by_fine_cell, summed_into_blocks
from lodocp.assembly.cell_matrices import CellMatrices
from lodocp.data.agreement import require_agreement
from lodocp.data.coefficient import Samples
from lodocp.data.data_types import require_finite
from lodocp.errors import warn_inaccurate
from lodocp.meshes.geometry import format_point, has_dofs_in_order
from lodocp.meshes.hierarchy import Hierarchy
from lodocp.parallel import collective

# Beside a matrix whose diagonal is 1: more skew or negative energy than this is not rounding, and
# less energy than the last is none.
_SKEW = 1e-10
_NEGATIVE = 1e-10
_NO_ENERGY = 2e-15
# A row counts as at least this share of the largest entry of its cell.
_SLIVER_ROW = 1e-3
# On a cell whose height is below this share of its length, rounding hides the energy along the
# cell, which is the square of that share. Such a cell cannot show that a form is singular.
_FLAT = 3e-5


@dataclass(frozen=True)
class OwnForm:
    """What is kept of the user's form.

    Attributes:
        entries: `(owned blocks, entries)`, the form's matrices in the lattice's pattern.
        wall_weights: `(owned blocks, nodes)`, the form's `ds` terms, lumped at the nodes.
        samples: The mean diffusion tensor that it has in each fine cell. Pictures show it, and it
            serves the coarsening, but no answer depends on it.
    """

    entries: Reals
    wall_weights: Reals
    samples: Samples


def space_of(form: ufl.Form, mesh: dolfinx.mesh.Mesh) -> dolfinx.fem.FunctionSpace:
    """Return the space of a bilinear form, if that is the scalar P1 or Q1 space of the mesh."""
    arguments = form.arguments()
    if [argument.number() for argument in arguments] != [0, 1]:
        raise ValueError(
            f"The form has {len(arguments)} test and trial function(s), so it is not bilinear. "
            "Pass a(y, z) alone, with one of each; give a right-hand side as source= or flux=."
        )
    test, trial = (argument.ufl_function_space() for argument in arguments)
    for space in (test, trial):
        element = space.ufl_element()
        remedy = "Define it on functionspace(mesh, ('Lagrange', 1))."
        if element.is_mixed or space.value_shape:
            raise ValueError(f"The form is vector-valued or mixed; the state is scalar. {remedy}")
        if element.embedded_superdegree > 1:
            raise ValueError(
                f"The form is of degree {element.embedded_superdegree}, but only degree 1 is "
                f"supported. {remedy} For more accuracy, refine the mesh."
            )
        if element.is_quadrature or element not in ufl.H1 or element.family_name != "P":
            raise ValueError(f"The form is on discontinuous or non-Lagrange elements. {remedy}")
    terminals = [*form.coefficients(), *form.constants(), *arguments]
    domains = {*form.ufl_domains(), *map(ufl.domain.extract_unique_domain, terminals)}
    if domains != {mesh.ufl_domain()} or not isinstance(test, dolfinx.fem.FunctionSpace):
        raise ValueError(
            "The form, or a Function in it, is on another mesh. Define all of it on the problem's "
            "own; for NestedMeshes, that is meshes.fine."
        )
    if not np.array_equal(test.dofmap.list, trial.dofmap.list) or len(test.component()):
        raise ValueError(
            "The form's test and trial function must belong to one space, and not to a part of a "
            "larger one. Define both on functionspace(mesh, ('Lagrange', 1))."
        )
    if not has_dofs_in_order(test.dofmap.dof_layout, mesh):
        raise ValueError(
            "The form's element does not have its dofs in the order of the vertices, as with "
            "Basix's tensor-product elements. Define it on functionspace(mesh, ('Lagrange', 1))."
        )
    return test


def assembled(form: ufl.Form, hierarchy: Hierarchy) -> OwnForm:
    """Assemble a form that `space_of` has taken, and refuse it if it is unfit. Collective."""
    require_agreement("The form", form, hierarchy)
    require_usable_data("The form", form, hierarchy.comm)
    on_cells = ufl.Form(form.integrals_by_type("cell"))
    others = ufl.Form([term for term in form.integrals() if term.integral_type() != "cell"])
    if on_cells.empty():
        raise ValueError("The form has no dx term, so it is singular. Add the diffusion.")
    inner = assemble_by_fine_cell(on_cells, hierarchy)
    walls = 0 * inner if others.empty() else assemble_by_fine_cell(others, hierarchy)
    with collective(hierarchy.comm):
        _require_definite(whole := inner + walls, hierarchy)

    weights = CellMatrices(summed_into_blocks(walls, hierarchy), hierarchy).row_sums()
    samples = Samples(_simplest(_mean_tensors(inner, hierarchy), hierarchy.comm)[:, None])
    return OwnForm(summed_into_blocks(whole, hierarchy), np.maximum(weights, 0), samples)


def require_usable_data(name: str, form: ufl.Form, comm: MPI.Comm) -> None:
    """Check the Functions and the tags of a user's form, and update its ghosts. Collective."""
    arrays = [f.x.array for f in form.coefficients()] + [c.value for c in form.constants()]
    for array in (array for array in arrays if array.dtype != float):
        raise TypeError(f"{name} has data of type {array.dtype}. Use float64 throughout.")
    for function in form.coefficients():
        function.x.scatter_forward()
    _require_tags(name, form, comm)


def _require_tags(name: str, form: ufl.Form, comm: MPI.Comm) -> None:
    """Refuse a term such as `ds(7)` that has no tags, and warn if none is 7. Collective."""
    (tags_by_type,) = form.subdomain_data().values()
    for term in form.integrals():
        measure = "dx" if term.integral_type() == "cell" else "ds"
        given = [tags for tags in tags_by_type[term.integral_type()] if tags is not None]
        for tag in np.atleast_1d(term.subdomain_id()).tolist():
            if isinstance(tag, str):  # The term holds everywhere.
                continue
            if not given:
                raise ValueError(
                    f"{name} has a term on {measure}({tag}), but that measure has no tags. Make "
                    f"it with ufl.Measure('{measure}', mesh, subdomain_data=tags)."
                )
            if isinstance(given[0], dolfinx.mesh.MeshTags) and not comm.allreduce(
                len(given[0].find(tag))
            ):
                warn_inaccurate(
                    f"{name} has a term on {measure}({tag}), but nothing has the tag {tag}, so "
                    "the term is zero. Check the tag, and the subdomain_data of the measure."
                )


def _require_definite(matrices: Reals, hierarchy: Hierarchy) -> None:
    """Refuse `(owned fine cells, vertices, vertices)` that are not as the solvers need them."""
    x = hierarchy.midpoints()

    def refuse(faulty: Mask, fault: str, remedy: str) -> None:
        if faulty.any():
            place = format_point(x[: hierarchy.dimension, faulty.argmax()])
            raise ValueError(f"The form is {fault} on the cell at {place}. {remedy}")

    require_finite("The form", matrices, x, hierarchy.dimension)
    diagonals = abs(matrices.diagonal(axis1=1, axis2=2))
    largest = abs(matrices).max(axis=(1, 2), keepdims=True)
    refuse(
        (abs(matrices - matrices.swapaxes(1, 2)) > _SKEW * largest).any(axis=(1, 2)),
        "not symmetric",
        "Advection and unsymmetric tensors are not supported, and no form is symmetrised.",
    )
    # On a sliver one row is far the least, and has the rounding errors of the others.
    floored = np.maximum(diagonals, _SLIVER_ROW * largest[:, 0])
    refuse(
        _scaled_eigenvalues(matrices, floored)[:, 0] < -_NEGATIVE,
        "indefinite",
        "Check the signs: diffusion must be positive, and a reaction or a Robin term not negative.",
    )
    is_constant = abs(matrices.sum(axis=2)).max(axis=1) <= _SKEW * largest.ravel()
    energies = _scaled_eigenvalues(matrices, diagonals)
    is_singular = np.where(is_constant, energies[:, 1], energies[:, 0]) < _NO_ENERGY
    corners = hierarchy.points[: hierarchy.dimension].T[hierarchy.cell_dofs[is_singular]]
    lengths = np.linalg.svd(corners - corners[:, :1], compute_uv=False)
    is_singular[is_singular] = lengths[:, -1] > _FLAT * lengths[:, 0]
    refuse(
        is_singular | (largest.ravel() == 0),
        "singular",
        "Give every cell a positive diffusion in all directions; check that dx(tag) terms cover "
        "all tags, and that the degree of quadrature is not too low.",
    )


def _scaled_eigenvalues(matrices: Reals, diagonals: Reals) -> Reals:
    """Return the rising eigenvalues of D^(-1/2) K D^(-1/2) for each cell's K and diagonal D."""
    scales = np.where(diagonals > 0, diagonals, 1) ** -0.5
    return np.linalg.eigvalsh(matrices * scales[:, None] * scales[:, :, None])


def _mean_tensors(matrices: Reals, hierarchy: Hierarchy) -> Reals:
    """Return `(cells, d, d)`: the energy of linear functions, less any reaction's, per volume."""
    y = ufl.TrialFunction(hierarchy.space)
    z = ufl.TestFunction(hierarchy.space)
    masses = assemble_by_fine_cell(y * z * ufl.dx(degree=2), hierarchy)
    volumes, absorbed = (m.sum(axis=(1, 2), keepdims=True) for m in (masses, matrices))
    corners = hierarchy.points[: hierarchy.dimension].T[hierarchy.cell_dofs]
    corners -= corners.mean(axis=1, keepdims=True)
    whole, reaction = (corners.swapaxes(1, 2) @ m @ corners / volumes for m in (matrices, masses))
    tensors = whole - absorbed / volumes * reaction
    tensors = (tensors + tensors.swapaxes(1, 2)) / 2
    # Where a reaction dwarfs the diffusion, what is left of that need not be positive.
    least = 1e-12 * np.trace(whole, axis1=1, axis2=2)
    lack = np.maximum(least - np.linalg.eigvalsh(tensors)[:, 0], 0)
    return tensors + lack[:, None, None] * np.eye(hierarchy.dimension)


def _simplest(tensors: Reals, comm: MPI.Comm) -> Reals:
    """Return `(cells, d, d)` as diagonals or as scalars, if all are that but for rounding."""
    diagonals = tensors.diagonal(axis1=1, axis2=2)
    slight = 1e-6 * diagonals.min(axis=1, keepdims=True)
    across = abs(tensors * (1 - np.eye(tensors.shape[1]))).max(axis=2)
    if comm.allreduce(int((across > slight).any())):
        return tensors
    is_uneven = comm.allreduce(int((np.ptp(diagonals, axis=1, keepdims=True) > slight).any()))
    return diagonals.copy() if is_uneven else diagonals.mean(axis=1)
