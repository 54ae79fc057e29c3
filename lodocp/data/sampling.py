"""Interpolating what users pass (numbers, rasters, callables, UFL) at the fine nodes."""

from enum import Enum, auto

import numpy as np
from ufl.core.expr import Expr

from lodocp.arrays import Reals
from lodocp.data import expressions
from lodocp.data.agreement import require_agreement
from lodocp.data.data_types import ScalarField, is_ufl, real_array, require_finite
from lodocp.data.placed_raster import PlacedRaster
from lodocp.data.transfer import on_fine_mesh
from lodocp.meshes.hierarchy import Hierarchy
from lodocp.meshes.nested_hierarchy import NestedHierarchy
from lodocp.parallel import collective
from lodocp.raster import Raster

__all__ = ["interpolate", "is_ufl", "nodal_values", "real_array", "require_finite"]


class AtJumps(Enum):
    """What a node takes where a Raster or a UFL expression has several values there."""

    MEAN = auto()
    LEAST = auto()
    MOST = auto()


def nodal_values(
    name: str,
    field: ScalarField,
    hierarchy: Hierarchy,
    finite: bool = True,
    jumps: AtJumps = AtJumps.MEAN,
) -> Reals:
    """Return a scalar field's consistent values `(local dofs,)` at the fine nodes. Collective.

    Args:
        name: The argument's name, for messages.
        field: What the user passed.
        hierarchy: The meshes.
        finite: Whether to refuse values that are not finite.
        jumps: What a node takes where the field jumps.
    """
    require_agreement(name, field, hierarchy, nodal=True)
    return interpolate(name, field, hierarchy, finite, jumps)


def interpolate(
    name: str, field: ScalarField, hierarchy: Hierarchy, finite: bool, jumps: AtJumps = AtJumps.MEAN
) -> Reals:
    """Return a scalar field's consistent values `(local dofs,)` at the fine nodes. Collective.

    The ranks must be known to agree on the field; `nodal_values` checks that first, and explains
    the arguments.
    """
    values = _from_ufl(name, field, hierarchy, jumps) if is_ufl(field) else None
    with collective(hierarchy.comm):
        if isinstance(field, Raster):
            placed = PlacedRaster(name, field, hierarchy)
            placed.warn_if_unresolved()
            field = of_sides(placed.around(hierarchy.points), jumps)
        if values is None:
            values = _evaluate(name, field, hierarchy)
        if finite:
            owned = hierarchy.halo.owned
            require_finite(name, values[:owned], hierarchy.points, hierarchy.dimension)
    return hierarchy.halo.spread(values)


def of_sides(sides: Reals, jumps: AtJumps) -> Reals:
    """Return one value for each column of `(sides, ...)`, leaving out NaN."""
    if jumps is not AtJumps.MEAN:
        return (np.fmin if jumps is AtJumps.LEAST else np.fmax).reduce(sides)
    counts = (~np.isnan(sides)).sum(axis=0)
    return np.where(counts, np.nansum(sides, axis=0), np.nan) / np.maximum(counts, 1)


def _evaluate(name: str, field: ScalarField, hierarchy: Hierarchy) -> Reals:
    """Evaluate a number, a callable or nodal values at the nodes, into a new array."""
    x = hierarchy.points
    halo = hierarchy.halo
    kinds = "a number, a callable of x, a Function, a UFL expression, a Raster or nodal values"
    if callable(field):
        values = real_array(
            f"What {name} returns", field(x.copy()) if x.size else 0, "real numbers"
        )
    else:
        values = real_array(name, field, kinds)
        if values.shape == (halo.owned,):
            return halo.padded(values)
    if values.shape not in ((), (halo.size,), (1, halo.size)):
        raise ValueError(
            f"{name} has values of shape {values.shape}, but it must be scalar: one value for each "
            f"of this rank's {halo.size} fine nodes. Wrap data on a grid in a Raster."
        )
    return np.broadcast_to(values, (1, halo.size))[0].copy()


def _from_ufl(name: str, expression: Expr, hierarchy: Hierarchy, jumps: AtJumps) -> Reals:
    """Evaluate a UFL expression or a Function at the nodes, into a new array. Collective."""
    if (values := expressions.values_in(hierarchy.space, expression)) is not None:
        return values
    if (
        isinstance(hierarchy, NestedHierarchy)
        and (values := expressions.values_in(hierarchy.coarse_space, expression)) is not None
    ):
        return hierarchy.prolongation @ hierarchy.vertex_values(values[:, None])[:, 0]
    expression = on_fine_mesh(name, expression, hierarchy)
    expressions.check_ufl(name, expression, hierarchy)
    points = hierarchy.space.element.interpolation_points
    rule = expressions.own_rule(name, expression)
    if rule is not None and len(rule[1]) > 1:
        raise ValueError(
            f"{name} holds a quadrature Function, which has no values at the nodes. Project it "
            "onto problem.function_space first."
        )
    corners = expressions.evaluate_ufl(expression, points if rule is None else rule[0], hierarchy)
    corners = np.broadcast_to(corners, hierarchy.cell_dofs.shape)
    dofs = hierarchy.cell_dofs.ravel()
    size = hierarchy.halo.size
    if jumps is not AtJumps.MEAN:
        sign = 1 if jumps is AtJumps.MOST else -1
        most = np.full(size, np.nan)
        np.fmax.at(most, dofs, sign * corners.ravel())
        return sign * hierarchy.halo.largest(most)
    sums = [np.bincount(dofs, corners.ravel(), size), np.bincount(dofs, minlength=size)]
    total, count = hierarchy.halo.assemble(np.column_stack(sums).astype(float)).T
    return total / count
