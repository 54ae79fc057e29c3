"""Turning a target, a source or a control into the nodal values that carry its load.

Such a field f acts only through its load (f, z) over a region. Continuous data is interpolated at
the nodes. Data that lives on cells (a Raster; a DG or quadrature Function) would be smeared out by
that, so it is replaced by its L2 projection v onto the fine space over the region, which has the
same load. For any y of that space, |y - f|^2 = |y - v|^2 + |f - v|^2 there.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from ufl.core.expr import Expr

from lodocp.arrays import Mask, Reals
from lodocp.assembly.cell_matrices import CellMatrices
from lodocp.data import expressions, quadrature
from lodocp.data.agreement import require_agreement
from lodocp.data.data_types import ScalarField, is_ufl, require_finite
from lodocp.data.interpolation_check import warn_if_missed
from lodocp.data.sampling import interpolate
from lodocp.data.transfer import is_foreign, on_fine_mesh
from lodocp.errors import ConvergenceError
from lodocp.linalg.krylov import Krylov, reduction
from lodocp.meshes.hierarchy import Hierarchy
from lodocp.parallel import collective, summed
from lodocp.raster import Raster

# With the lumped mass as preconditioner the condition number is about 3^dimension on any mesh.
_MOST_STEPS = 500
_RTOL = 1e-14


class Sampled(NamedTuple):
    """A field as a function v of the fine space.

    Attributes:
        values: `(local dofs,)`, the consistent nodal values of v.
        unsampled: The integral of (f - v)^2 over the region for data on cells; otherwise 0.
        on_cells: The field f itself, if it is data on cells.
    """

    values: Reals
    unsampled: float
    on_cells: Raster | Expr | None = None


class Region(NamedTuple):
    """The part of the domain in which a field acts.

    Attributes:
        cells: `(owned fine cells,)`, the mask of the region; None for the whole domain.
        mass: The mass matrix over it.
        nodes: `(local dofs,)`, the mask of the nodes of the region.
    """

    cells: Mask | None
    mass: CellMatrices
    nodes: Mask


def sample_load(
    name: str,
    field: ScalarField,
    hierarchy: Hierarchy,
    region: Region,
    origin: float = 0.0,
    thorough: bool = False,
) -> Sampled:
    """Project a field that lives on cells, and interpolate any other. Collective.

    Args:
        name: The argument's name, for messages.
        field: What the user passed.
        hierarchy: The meshes.
        region: Where the field acts.
        origin: The value from which the field's size is measured, to judge what the nodes miss.
        thorough: Whether to look closely for that, as for data that is sampled once.
    """
    require_agreement(name, field, hierarchy, nodal=True)
    if isinstance(field, Raster):
        parts = quadrature.sample_raster(name, field, hierarchy)
        return _project(name, parts, hierarchy, region)._replace(on_cells=field)
    if (inherited := expressions.from_coarse_cells(field, hierarchy)) is not None:
        field = inherited
    elif is_ufl(field) and expressions.lives_on_cells(field):
        field = on_fine_mesh(name, field, hierarchy)
    if is_ufl(field) and expressions.lives_on_cells(field):
        parts = quadrature.sample_expression(name, field, hierarchy)
        return _project(name, parts, hierarchy, region)._replace(on_cells=field)
    values = interpolate(name, field, hierarchy, finite=False)
    with collective(hierarchy.comm):
        values = filled(name, values, region.nodes, origin, hierarchy.points[: hierarchy.dimension])
    if callable(field) and not is_foreign(field, hierarchy):
        warn_if_missed(name, field, values, hierarchy, region.cells, origin, thorough)
    return Sampled(values, 0.0)


def unsampled_between(
    name: str, first: Sampled, second: Sampled, hierarchy: Hierarchy, region: Region
) -> float:
    """Return the squared L2 norm of what the fine space misses of a difference. Collective.

    Args:
        name: The name of the difference, for messages.
        first: One field, as sampled.
        second: The field that is subtracted from it.
        hierarchy: The meshes.
        region: Where the norm is taken.
    """
    if first.on_cells is None or second.on_cells is None:
        return first.unsampled + second.unsampled
    parts = quadrature.sample_difference(name, first.on_cells, second.on_cells, hierarchy)
    return _project(name, parts, hierarchy, region).unsampled


def filled(name: str, values: Reals, needed: Mask, filler: float, x: Reals) -> Reals:
    """Return values at `(d, n)` points with their gaps filled; refuse any that is needed.

    Args:
        name: The argument's name, for messages.
        values: `(n,)`, in which a gap is any number that is not finite.
        needed: `(n,)`, the mask of the points at which a gap is an error.
        filler: What the other gaps become.
        x: `(d, n)`, the points.
    """
    finite = np.isfinite(values)
    if finite.all():
        return values
    hint = " To leave out where it has gaps, pass observation=..." if "target" in name else ""
    require_finite(name, values[needed], x[:, needed], len(x), hint)
    return np.where(finite, values, filler)


def _project(
    name: str, parts: list[quadrature.CellValues], hierarchy: Hierarchy, region: Region
) -> Sampled:
    """Return the L2 projection of data on cells onto the fine space over a region. Collective.

    The mean is set aside first, so that an offset costs no digits.

    Args:
        name: The argument's name, for messages.
        parts: The data at the quadrature points of all owned fine cells.
        hierarchy: The meshes.
        region: Where it acts. Gaps outside it are filled with zero.
    """
    comm = hierarchy.comm
    halo = hierarchy.halo
    inside = region.cells
    with collective(comm):
        for at, part in enumerate(parts):
            if not np.isfinite(part.values).all():
                needed = np.ones(len(part.cells), bool) if inside is None else inside[part.cells]
                x = hierarchy.midpoints()[: hierarchy.dimension, part.cells]
                parts[at] = replace(part, values=filled(name, part.values, needed, 0.0, x))
    weights = [p.weights if inside is None else p.weights * inside[p.cells, None] for p in parts]
    pairs = list(zip(parts, weights, strict=True))
    integral, volume = summed(comm, np.sum([[(w * p.values).sum(), w.sum()] for p, w in pairs], 0))
    mean = integral / volume
    load = np.zeros(halo.size)
    square = 0.0
    for part, weight in pairs:
        deviation = part.values - mean
        moments = (weight * deviation) @ part.hats
        load += np.bincount(hierarchy.cell_dofs[part.cells].ravel(), moments.ravel(), halo.size)
        square += (weight * deviation**2).sum()
    values = _solve_mass(region, load.copy(), hierarchy)
    return Sampled(values + mean, max(0.0, comm.allreduce(float(square - values @ load))))


def _solve_mass(region: Region, load: Reals, hierarchy: Hierarchy) -> Reals:
    """Take an additive `(local dofs,)` load to consistent values, zero where there is no mass."""
    halo = hierarchy.halo
    mass = region.mass
    lumped = halo.collect(mass @ np.ones((halo.size, 1)))
    inverse = np.divide(
        1, lumped, out=np.zeros_like(lumped), where=region.nodes[: halo.owned, None]
    )

    def multiply(x: Reals, y: Reals) -> None:
        y[:] = halo.collect(mass @ halo.spread(halo.padded(x)))

    def precondition(x: Reals, y: Reals) -> None:
        np.multiply(inverse, x, out=y)

    rhs = halo.collect(load[:, None])
    actions = (multiply, "mass matrix"), (precondition, "lumped mass")
    with Krylov(hierarchy.comm, "cg", "lodocp_projection_", rhs, *actions) as solver:
        x, converged = solver.solve(rhs, reduction(_RTOL), _MOST_STEPS)
    if not converged:
        raise ConvergenceError(
            f"The projection of data on cells did not converge in {_MOST_STEPS} steps. Leave out "
            "the PETSc options with the prefix lodocp_projection_."
        )
    return halo.spread(halo.padded(x.real))[:, 0]
