"""What the cells' matrices show of the user's own form.

A form is *symmetric* here if every cell's matrix is symmetric and positive semidefinite. The form
is then its own energy. Any other form is taken too, unless some cell shows a plain mistake.
"""

import numpy as np

from lodocp.arrays import Mask, Reals
from lodocp.data.data_types import require_finite
from lodocp.meshes.geometry import format_point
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


def checked_symmetry(matrices: Reals, hierarchy: Hierarchy) -> bool:
    """Return whether a form is symmetric, given `(owned fine cells, vertices, vertices)`.

    It is collective.

    Raises:
        ValueError: If the diffusion of some cell is negative, or lacks a direction.
    """
    with collective(hierarchy.comm):
        is_symmetric = _checked_cells(matrices, hierarchy)
    return not hierarchy.comm.allreduce(int(not is_symmetric.all()))


def _checked_cells(matrices: Reals, hierarchy: Hierarchy) -> Mask:
    """Return the mask of the cells whose matrices are symmetric and positive semidefinite."""
    x = hierarchy.midpoints()

    def refuse(faulty: Mask, fault: str, remedy: str) -> None:
        if faulty.any():
            place = format_point(x[: hierarchy.dimension, faulty.argmax()])
            raise ValueError(f"The form is {fault} on the cell at {place}. {remedy}")

    require_finite("The form", matrices, x, hierarchy.dimension)
    largest = abs(matrices).max(axis=(1, 2))
    transposed = matrices.swapaxes(1, 2)
    has_skew = abs(matrices - transposed).max(axis=(1, 2)) > _SKEW * largest
    rows_cancel, columns_cancel = (
        abs(matrices.sum(axis=axis)).max(axis=1) <= _SKEW * largest for axis in (2, 1)
    )
    is_diffusion = rows_cancel & columns_cancel

    # Convection is indefinite on every cell, so only the others have anything to show.
    cells = np.flatnonzero(is_diffusion | ~has_skew)
    parts = matrices if not has_skew.any() else (matrices[cells] + transposed[cells]) / 2
    diagonals = abs(parts.diagonal(axis1=1, axis2=2))
    # On a sliver one row is far the least, and has the rounding errors of the others.
    floored = np.maximum(diagonals, _SLIVER_ROW * largest[cells, None])
    is_indefinite = np.zeros(len(matrices), dtype=bool)
    is_indefinite[cells] = _scaled_eigenvalues(parts, floored)[:, 0] < -_NEGATIVE
    refuse(
        is_indefinite & is_diffusion,
        "not coercive: its diffusion is negative or indefinite",
        "Check the signs: the term is + inner(k * grad(y), grad(z)), with a positive k.",
    )

    energies = _scaled_eigenvalues(parts, diagonals)
    is_singular = np.zeros(len(matrices), dtype=bool)
    is_singular[cells] = np.where(rows_cancel[cells], energies[:, 1], energies[:, 0]) < _NO_ENERGY
    is_singular &= ~is_indefinite
    corners = hierarchy.points[: hierarchy.dimension].T[hierarchy.cell_dofs[is_singular]]
    lengths = np.linalg.svd(corners - corners[:, :1], compute_uv=False)
    is_singular[is_singular] = lengths[:, -1] > _FLAT * lengths[:, 0]
    refuse(
        is_singular | (largest == 0),
        "singular",
        "Give every cell a positive diffusion in all directions; check that dx(tag) terms cover "
        "all tags, and that the degree of quadrature is not too low.",
    )
    return ~has_skew & ~is_indefinite


def _scaled_eigenvalues(matrices: Reals, diagonals: Reals) -> Reals:
    """Return the rising eigenvalues of D^(-1/2) K D^(-1/2) for each cell's K and diagonal D."""
    scales = np.where(diagonals > 0, diagonals, 1) ** -0.5
    return np.linalg.eigvalsh(matrices * scales[:, None] * scales[:, :, None])
