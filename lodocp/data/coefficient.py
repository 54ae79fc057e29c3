"""The coefficients of diffusion, reaction and storage: sampled, checked, and handed to UFL."""

from collections.abc import Mapping
from dataclasses import dataclass

from mpi4py import MPI

import basix
import numpy as np
import ufl

from lodocp.arrays import Mask, Reals
from lodocp.data import expressions
from lodocp.data.agreement import require_agreement
from lodocp.data.data_types import Coefficient, Tag, is_ufl, real_array, require_finite
from lodocp.data.placed_raster import PlacedRaster
from lodocp.data.regions import by_tag, present_tags
from lodocp.data.transfer import on_fine_mesh
from lodocp.errors import warn_inaccurate
from lodocp.meshes.geometry import format_point
from lodocp.meshes.hierarchy import Hierarchy
from lodocp.meshes.tags import UNTAGGED
from lodocp.parallel import collective
from lodocp.raster import Raster

_KINDS = "a number, a Raster, a callable of x, UFL, a Function or a dict of cell tags"
# The most that a UFL coefficient adds to the degree of quadrature.
_HIGHEST_DEGREE = 3
# The relative error from rounding, as estimated, that draws a warning.
_ROUNDING_LIMIT = 1e-3
# A zero on the diagonal of a Raster's tensor, such as PERMZ, becomes this share of the largest.
_SEALED = 1e-12


@dataclass(frozen=True)
class Samples:
    """A coefficient's values at the points where the stiffness form reads it.

    Attributes:
        values: `(owned fine cells, points)`, then no axis for a scalar, one for a diagonal tensor
            and two for a full one.
        degree: The degree of the quadrature rule whose points these are; None for the midpoint
            alone.
        active: `(owned fine cells,)`, the mask of the cells in the domain; None if all are.
    """

    values: Reals
    degree: int | None = None
    active: Mask | None = None

    def means(self) -> Reals:
        """Return one value or tensor for each cell, and NaN for an inactive one."""
        means = self.values.mean(axis=1)
        if self.active is not None:
            means[~self.active] = np.nan
        return means

    def as_ufl(self, hierarchy: Hierarchy) -> ufl.core.expr.Expr:
        """Return the tensor or the scalar that the values stand for. Collective."""
        function = hierarchy.cell_function("coefficient", self.values, self.degree)
        return ufl.diag(function) if self.values.ndim == 3 else function


def sample(coefficient: Coefficient | Samples, hierarchy: Hierarchy, base_degree: int) -> Samples:
    """Sample and check the diffusion coefficient in any of its forms. Collective.

    Args:
        coefficient: What the user passed.
        hierarchy: The meshes.
        base_degree: The degree of quadrature that a constant coefficient would need.
    """
    samples = _sample("coefficient", coefficient, hierarchy, base_degree)
    if isinstance(coefficient, Raster):
        samples = _without_inactive(samples.values, coefficient, hierarchy)
        if (values := samples.values).ndim == 3:
            values[:] = np.where(values == 0, _SEALED * values.max(axis=2, keepdims=True), values)
    with collective(hierarchy.comm):
        smallest = _checked_minimum(samples.values, hierarchy.midpoints(), hierarchy.dimension)
    _warn_of_rounding(samples.values, smallest, hierarchy)
    return samples


def _without_inactive(values: Reals, raster: Raster, hierarchy: Hierarchy) -> Samples:
    """Return a raster's samples and mask. Inactive cells take the least value of the rest."""
    comm = hierarchy.comm
    placed = PlacedRaster("coefficient", raster, hierarchy)
    active = placed.active_at(hierarchy.midpoints()) & values.any(axis=tuple(range(1, values.ndim)))
    if not comm.allreduce(int(not active.all())):
        return Samples(values)
    if not comm.allreduce(int(active.any())):
        raise ValueError("coefficient has no active cell: all are masked or zero. Check the file.")
    values[~active] = comm.allreduce(
        values[active][values[active] > 0].min(initial=1e300),
        MPI.MIN,
    )
    return Samples(values, active=active)


def sample_reaction(
    reaction: Coefficient | Samples | None,
    hierarchy: Hierarchy,
    base_degree: int,
    active: Mask | None,
) -> Samples | None:
    """Sample and check the reaction in the fine cells; return None if it is zero. Collective.

    Args:
        reaction: What the user passed, or what a saved space holds.
        hierarchy: The meshes.
        base_degree: The degree of quadrature that a constant reaction would need.
        active: `(owned fine cells,)`, the mask of the domain, outside which it is zero; None for
            all.
    """
    require_agreement("reaction", reaction, hierarchy)
    if reaction is None:
        return None
    samples = _sample("reaction", reaction, hierarchy, base_degree)
    x = hierarchy.midpoints()
    with collective(hierarchy.comm):
        if samples.values.ndim > 2:
            raise ValueError("reaction is a vector or a tensor. Pass one value for each point.")
        if active is not None:
            samples.values[~active] = 0
        require_finite("reaction", samples.values, x, hierarchy.dimension)
        for cell, point in np.argwhere(samples.values < 0):
            raise ValueError(
                f"reaction is negative at {format_point(x[: hierarchy.dimension, cell])}: it is "
                f"{samples.values[cell, point]:g}. Pass the c >= 0 of -div(A grad y) + c y."
            )
    return samples if hierarchy.comm.allreduce(int(samples.values.any())) else None


def sample_storage(
    storage: Coefficient | Samples, hierarchy: Hierarchy, base_degree: int, active: Mask | None
) -> Samples | None:
    """Sample and check the storage in the fine cells; return None if it is 1. Collective.

    The arguments are those of `sample_reaction`. Inactive cells take the least value of the rest.
    """
    samples = _sample("storage", storage, hierarchy, base_degree)
    values = samples.values
    inside = np.ones(len(values), dtype=bool) if active is None else active
    x = hierarchy.midpoints()[: hierarchy.dimension, inside]
    with collective(hierarchy.comm):
        if values.ndim > 2:
            raise ValueError("storage is a vector or a tensor. Pass one value for each point.")
        require_finite("storage", values[inside], x, hierarchy.dimension)
        for cell, point in np.argwhere(values[inside] <= 0):
            raise ValueError(
                f"storage is not positive at {format_point(x[:, cell])}: it is "
                f"{values[inside][cell, point]:g}. Pass the s > 0 of s dy/dt - div(A grad y)."
            )
    values[~inside] = hierarchy.comm.allreduce(values[inside].min(initial=np.inf), MPI.MIN)
    return samples if hierarchy.comm.allreduce(int((values != 1).any())) else None


def _sample(name: str, given: Coefficient | Samples, hierarchy: Hierarchy, degree: int) -> Samples:
    require_agreement(name, given, hierarchy)
    if isinstance(given, Samples):
        return given
    if is_ufl(given):
        return sample_ufl(
            name, on_fine_mesh(name, given, hierarchy, by_cell=True), hierarchy, degree
        )
    present = _present_tags(name, hierarchy) if isinstance(given, Mapping) else []
    with collective(hierarchy.comm):
        if isinstance(given, Mapping):
            values = _by_material(name, given, present, hierarchy)
        else:
            values = _at_points(name, given, hierarchy.midpoints(), hierarchy)
    order = hierarchy.comm.allreduce(values.ndim - 1, op=MPI.MAX)
    return Samples(_widen(values, order, hierarchy.dimension)[:, None])


def sample_ufl(
    name: str, expression: ufl.core.expr.Expr, hierarchy: Hierarchy, base_degree: int
) -> Samples:
    """Evaluate UFL at the quadrature points that a form of some base degree needs. Collective."""
    expressions.check_ufl(name, expression, hierarchy, scalar=False)
    cell = hierarchy.fine_mesh.basix_cell()
    if (rule := expressions.own_rule(name, expression)) is not None:
        points = rule[0]
        degree = None if len(points) == 1 else _degree_of_rule(name, points, cell)
    elif extra := min(expressions.degree_of(expression), _HIGHEST_DEGREE):
        degree = base_degree + extra
        points = basix.make_quadrature(cell, degree)[0]
    else:
        points = expressions.midpoint(hierarchy)
        degree = None
    return Samples(expressions.evaluate_ufl(expression, points, hierarchy), degree)


def _degree_of_rule(name: str, points: Reals, cell: basix.CellType) -> int:
    """Return a degree whose default quadrature rule has these `(n, dimension)` points."""
    for degree in range(2, 31):
        theirs = basix.make_quadrature(cell, degree)[0]
        if theirs.shape == points.shape and np.allclose(theirs, points):
            return degree
    raise ValueError(
        f"{name} holds a quadrature Function with points of its own. Use the default scheme, "
        "as in basix.ufl.quadrature_element(cell, degree=2)."
    )


def _at_points(name: str, value: object, x: Reals, hierarchy: Hierarchy) -> Reals:
    """Evaluate a coefficient that is a number, a tensor, a Raster or a function of x.

    Args:
        name: The argument's name, for messages.
        value: What the user passed.
        x: `(3, points)`.
        hierarchy: The meshes, over which a Raster is laid.

    Returns:
        `(points,)`, `(points, d)` for a diagonal tensor, or `(points, d, d)`.
    """
    dimension = hierarchy.dimension
    count = x.shape[1]
    shapes = ((), (dimension,), (dimension, dimension))
    if isinstance(value, Raster):
        placed = PlacedRaster(name, value, hierarchy)
        placed.warn_if_unresolved()
        return placed.at(x).T
    if callable(value) and not is_ufl(value):
        returned = value(x.copy()) if count else 1.0
        values = real_array(f"What {name} returns", returned, "an array of real numbers")
        if values.ndim == 0:
            return np.full(count, values)
        if values.shape[:-1] not in shapes or values.shape[-1] != count:
            raise ValueError(
                f"{name} returned shape {values.shape} for n = {count} points. Return (n,), "
                f"({dimension}, n) for a diagonal or ({dimension}, {dimension}, n)."
            )
        return np.moveaxis(values, -1, 0)
    values = real_array(name, value, _KINDS)
    if values.shape not in shapes:
        raise ValueError(
            f"{name} is an array of shape {values.shape}, not one {dimension}D tensor. Wrap data "
            "on a grid in lodocp.Raster."
        )
    return np.broadcast_to(values, (count, *values.shape))


def _present_tags(name: str, hierarchy: Hierarchy) -> list[int]:
    """Return the tags that the cells have, if all have one. Collective."""
    if hierarchy.cell_tags is None:
        raise ValueError(
            f"{name} is a dict of cell tags, but the meshes have none. Pass "
            "NestedMeshes(coarse, refinement, cell_tags=...), or what read_mesh returns."
        )
    present = present_tags(hierarchy.cell_tags, hierarchy).tolist()
    if UNTAGGED in present:
        raise ValueError(f"{name} is a dict of cell tags, but some cells have none. Tag all.")
    return present


def _by_material(
    name: str, given: Mapping[Tag, object], present: list[int], hierarchy: Hierarchy
) -> Reals:
    """Return `(owned fine cells, *tensor shape)` values from a table of cell tags or names."""
    table = by_tag(name, given, hierarchy.dimension, hierarchy)
    x = hierarchy.midpoints()
    if missing := [tag for tag in present if tag not in table]:
        called = {
            tag: text for text, (at, tag) in hierarchy.names.items() if at == hierarchy.dimension
        }
        lacking, known = ([called.get(tag, tag) for tag in some] for some in (missing, present))
        raise ValueError(
            f"{name} has no value for the cell tags {lacking}. Give one for each of {known}."
        )
    assert hierarchy.cell_tags is not None
    tags = hierarchy.inherit(hierarchy.cell_tags)
    parts = [_at_points(f"{name}[{t}]", table[t], x[:, tags == t], hierarchy) for t in present]
    order = max(part.ndim - 1 for part in parts)
    values = np.empty((len(tags), *[hierarchy.dimension] * order))
    for tag, part in zip(present, parts, strict=True):
        values[tags == tag] = _widen(part, order, hierarchy.dimension)
    return values


def _widen(values: Reals, order: int, dimension: int) -> Reals:
    """Write scalars as diagonals, and diagonals as matrices, until they have `order` axes."""
    if values.ndim == 1 and order > 0:
        values = np.repeat(values[:, None], dimension, axis=1)
    if values.ndim == 2 and order > 1:
        values = np.where(np.eye(dimension, dtype=bool), values[:, :, None], 0.0)
    return np.array(values, order="C")


def _checked_minimum(values: Reals, x: Reals, dimension: int) -> Reals:
    """Return the least eigenvalues `(cells, points)`; refuse what is not symmetric and definite.

    Args:
        values: `(cells, points, *tensor shape)`.
        x: `(3, cells)`, the midpoints, for messages.
        dimension: The dimension of the mesh.
    """

    def refuse(faulty: Mask, fault: str, remedy: str) -> None:
        if faulty.any():
            cell, point = np.argwhere(faulty)[0][:2]
            raise ValueError(
                f"coefficient is not {fault} at {format_point(x[:dimension, cell])}: it is "
                f"{values[cell, point].tolist()}. {remedy}"
            )

    require_finite("coefficient", values, x, dimension)
    smallest = values
    if values.ndim == 4:
        size = abs(values).max(axis=(2, 3), keepdims=True)
        skew = abs(values - values.swapaxes(2, 3)) > 1e-12 * size
        remedy = "Pass (A + A^T) / 2, or for a tensor that is meant to be so, your own UFL form."
        refuse(skew, "symmetric", remedy)
        smallest = np.linalg.eigvalsh(values)[..., 0] - 1e-15 * size[..., 0, 0]
    remedy = (
        "Give impermeable cells a small positive value, or 0 in a Raster; for a logarithm, pass "
        "its exponential."
    )
    refuse(smallest <= 0, "positive definite", remedy)
    return smallest.min(axis=2) if smallest.ndim == 3 else smallest


def _warn_of_rounding(values: Reals, smallest: Reals, hierarchy: Hierarchy) -> None:
    """Warn where the rounding of the large entries rivals the small ones.

    The rounding errors add up over the nodes of a conducting region, like a random walk. A cell
    is tied to the next cells along the best direction, so the worst one counts against that.
    """
    best = values.max(axis=tuple(range(2, values.ndim)))
    # A sealed direction is meant to vanish, so rounding cannot harm it.
    smallest = np.where(smallest == _SEALED * best, best, smallest)
    extremes = [best.max(initial=0), (1 / best).max(initial=0), (best / smallest).max(initial=0)]
    largest, inverse, anisotropy = np.max(hierarchy.comm.allgather(extremes), axis=0)
    contrast = max(largest * inverse, anisotropy)
    noise = np.finfo(float).eps * np.sqrt(hierarchy.node_count)
    if contrast * noise > _ROUNDING_LIMIT:
        warn_inaccurate(
            f"coefficient has a contrast of {contrast:.1e}, at which rounding may decide the "
            f"answer of any solver. Clip it to a contrast of {_ROUNDING_LIMIT / noise:.0e} or "
            "less."
        )
