"""The user's own bilinear form: checked, assembled once, and kept as matrices."""

from dataclasses import dataclass

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl

from lodocp.arrays import Reals
from lodocp.assembly.by_block import assemble_by_fine_cell, summed_into_blocks
from lodocp.assembly.cell_matrices import CellMatrices, UnsymmetricMatrices
from lodocp.data.agreement import require_agreement
from lodocp.data.coefficient import Samples
from lodocp.data.form_checks import checked_symmetry
from lodocp.errors import warn_inaccurate
from lodocp.meshes.geometry import has_dofs_in_order
from lodocp.meshes.hierarchy import Hierarchy

# A row of the assembled matrix sums to zero if the sum is below this share of its entries.
_CANCELLED = 1e-12
# A form that is not symmetric is given at least this share of a cell's entries as its diffusion.
_LEAST_DIFFUSION = 1e-8


@dataclass(frozen=True)
class OwnForm:
    """What is kept of the user's form.

    Attributes:
        entries: `(owned blocks, entries)`, the form's matrices in the lattice's pattern.
        wall_weights: `(owned blocks, nodes)`, the form's `ds` terms, lumped at the nodes.
        samples: The mean diffusion tensor that it has in each fine cell. Pictures show it, and it
            serves the coarsening. If the form is not symmetric, it also defines the energy.
        is_symmetric: Whether every cell's matrix is symmetric and positive semidefinite.
    """

    entries: Reals
    wall_weights: Reals
    samples: Samples
    is_symmetric: bool = True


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
    whole = inner + walls
    is_symmetric = checked_symmetry(whole, hierarchy)

    weights = CellMatrices(summed_into_blocks(walls, hierarchy), hierarchy).row_sums()
    tensors = _mean_tensors(inner, hierarchy, is_symmetric)
    samples = Samples(_simplest(tensors, hierarchy.comm)[:, None])
    entries = summed_into_blocks(whole, hierarchy)
    if not is_symmetric:
        _even_out_row_sums(entries, hierarchy)
    return OwnForm(entries, np.maximum(weights, 0), samples, is_symmetric)


def _even_out_row_sums(entries: Reals, hierarchy: Hierarchy) -> None:
    """Move diagonal entries between the blocks, so that all row sums at a node have one sign.

    The assembled matrix stays as it is. In a term such as -y w . grad z the blocks' row sums
    cancel. Afterwards a block absorbs something only where the whole form does. Collective.
    """
    matrices = UnsymmetricMatrices(entries, hierarchy)
    sums = matrices.row_sums()
    sizes = matrices.row_sizes()
    whole, gross = (hierarchy.summed_at_nodes(part)[hierarchy.nodes] for part in (sums, sizes))
    shares = np.divide(whole * sizes, gross, out=0 * sums, where=abs(whole) > _CANCELLED * gross)
    entries[:, hierarchy.lattice.rows == hierarchy.lattice.columns] += shares - sums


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


def _mean_tensors(matrices: Reals, hierarchy: Hierarchy, is_symmetric: bool) -> Reals:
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
    if not is_symmetric:  # A velocity that varies within a cell adds a term of either sign.
        values, vectors = np.linalg.eigh(tensors)
        sizes = abs(matrices).max(axis=(1, 2)) * (corners**2).mean(axis=(1, 2)) / volumes.ravel()
        values = np.maximum(abs(values), _LEAST_DIFFUSION * sizes[:, None])
        tensors = vectors * values[:, None] @ vectors.swapaxes(1, 2)
        return (tensors + tensors.swapaxes(1, 2)) / 2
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
