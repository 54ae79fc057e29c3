"""The velocity w of the term w . grad y: sampled, checked, and given its streamline diffusion."""

from collections.abc import Mapping

import numpy as np
import ufl

from lodocp.arrays import Mask, Reals
from lodocp.data import expressions
from lodocp.data.agreement import require_agreement
from lodocp.data.coefficient import Samples, sample_ufl
from lodocp.data.data_types import Coefficient, Tag, is_ufl, real_array, require_finite
from lodocp.data.placed_raster import PlacedRaster
from lodocp.data.regions import by_tag, tagged_cells
from lodocp.data.transfer import on_fine_mesh
from lodocp.meshes.hierarchy import Hierarchy
from lodocp.parallel import collective
from lodocp.raster import Raster

_KINDS = "a vector, a function of x, a Raster, a Function, UFL or a dict by material"


def sample_velocity(
    velocity: Coefficient | Samples | None, hierarchy: Hierarchy, degree: int, active: Mask | None
) -> Samples | None:
    """Sample and check the velocity in the fine cells; return None if it is zero. Collective.

    Args:
        velocity: What the user passed, or what a saved space holds.
        hierarchy: The meshes.
        degree: The degree of quadrature that a constant velocity would need.
        active: `(owned fine cells,)`, the mask of the domain; None for all.

    Returns:
        Values `(owned fine cells, points, dimension)`, which are zero outside the domain.
    """
    require_agreement("velocity", velocity, hierarchy)
    if velocity is None or isinstance(velocity, Samples):
        return velocity
    if isinstance(velocity, Mapping):
        samples = Samples(_by_material(velocity, hierarchy, degree)[:, None])
    else:
        samples = _sampled("velocity", velocity, hierarchy, degree)
    if active is not None:
        samples.values[~active] = 0
    with collective(hierarchy.comm):
        require_finite("velocity", samples.values, hierarchy.midpoints(), hierarchy.dimension)
    return samples if hierarchy.comm.allreduce(int(samples.values.any())) else None


def _by_material(table: Mapping[Tag, object], hierarchy: Hierarchy, degree: int) -> Reals:
    """Return `(owned fine cells, dimension)` values. A material that is left out is at rest."""
    by_tag("velocity", table, hierarchy.dimension, hierarchy)  # No group may come twice.
    values = np.zeros((hierarchy.children.size, hierarchy.dimension))
    for key in sorted(table, key=str):
        name = f"velocity[{key!r}]"
        cells = tagged_cells(name, key, hierarchy)
        values[cells] = _sampled(name, table[key], hierarchy, degree).values[cells].mean(axis=1)
    return values


def _sampled(name: str, given: object, hierarchy: Hierarchy, degree: int) -> Samples:
    """Return the samples of any velocity but a dict."""
    if isinstance(given, list | tuple) and any(map(is_ufl, given)):
        given = ufl.as_vector(given)
    if is_ufl(given):
        samples = sample_ufl(name, on_fine_mesh(name, given, hierarchy), hierarchy, degree)
        with collective(hierarchy.comm):
            return Samples(_as_vectors(name, samples.values, hierarchy), samples.degree)
    with collective(hierarchy.comm):
        return Samples(_as_vectors(name, _at_midpoints(name, given, hierarchy)[:, None], hierarchy))


def _at_midpoints(name: str, given: object, hierarchy: Hierarchy) -> Reals:
    """Return the `(owned fine cells, ...)` values of a vector, a function of x or a Raster."""
    x = hierarchy.midpoints()
    count = x.shape[1]
    if isinstance(given, Raster):
        placed = PlacedRaster(name, given, hierarchy)
        placed.warn_if_unresolved()
        return np.where(placed.active_at(x), placed.at(x), 0).T
    if not callable(given):
        vector = real_array(name, given, _KINDS)
        return np.broadcast_to(vector, (count, *vector.shape))
    returned = given(x) if count else np.zeros((hierarchy.dimension, 0))
    if isinstance(returned, list | tuple):  # Some components may be numbers.
        returned = [np.full(count, part) if np.isscalar(part) else part for part in returned]
    values = real_array(f"What {name} returns", returned, "an array of real numbers")
    if values.shape[-1:] != (count,):
        raise ValueError(
            f"{name} returned shape {values.shape} for n = {count} points. Return "
            f"({hierarchy.dimension}, n)."
        )
    return np.moveaxis(values, -1, 0)


def _as_vectors(name: str, values: Reals, hierarchy: Hierarchy) -> Reals:
    """Return a copy of `(cells, points, ...)` values with one component for each axis.

    DOLFINx pads points to three components, so a velocity may have further ones that are zero.
    """
    dimension = hierarchy.dimension
    if values.ndim == 2 and dimension == 1:
        values = values[..., None]
    is_padded = values.shape[2:] == (3,) and not values[..., dimension:].any()
    if values.shape[2:] != (dimension,) and not is_padded:
        found = f"has the shape {values.shape[2:]}" if values.ndim > 2 else "is a scalar"
        raise ValueError(
            f"{name} {found}, but the mesh is in {dimension}D. Give a vector of {dimension} "
            "components at each point."
        )
    return np.array(values[..., :dimension], order="C")


def streamline_weights(velocity: Samples, coefficient: Samples, hierarchy: Hierarchy) -> Reals:
    """Return `(owned fine cells,)`, the tau of the term tau (w . grad y) (w . grad z). Collective.

    With the cell's length h and its coefficient k, both along w,

        tau |w|^2 = max(|w| h / 2 - k, 0).

    That is zero up to a Peclet number |w| h / (2 k) of 1. In 1D it is the least diffusion with
    which no solution oscillates.
    """
    w = velocity.values.mean(axis=1)
    squares = (w**2).sum(axis=1)
    tensors = coefficient.values.mean(axis=1)
    subscripts = ("c,ci,ci->c", "ci,ci,ci->c", "cij,ci,cj->c")[tensors.ndim - 1]
    diffusions = np.einsum(subscripts, tensors, w, w)  # k |w|^2
    rates = abs(_along_flow(w, hierarchy)).sum(axis=1)  # 2 |w| / h
    moves = rates > 0
    weights = np.zeros(len(w))
    weights[moves] = 1 / rates[moves] - diffusions[moves] / squares[moves] / squares[moves]
    return np.maximum(weights, 0)


def _along_flow(w: Reals, hierarchy: Hierarchy) -> Reals:
    """Return `(owned fine cells, vertices)`, w . grad of each hat at the cell's midpoint."""
    element = hierarchy.space.element.basix_element
    slopes = np.asarray(element.tabulate(1, expressions.midpoint(hierarchy)))[1:, 0, :, 0]
    corners = hierarchy.points[: hierarchy.dimension, hierarchy.cell_dofs]
    jacobians = (corners @ slopes.T).swapaxes(0, 1)
    return np.linalg.solve(jacobians, w[..., None])[..., 0] @ slopes
