"""Noticing that a function of x has features between the fine nodes, such as a small well."""

import math
from contextlib import suppress

import numpy as np
from ufl.core.expr import Expr

from lodocp.arrays import Indices, Mask, Reals
from lodocp.data import expressions
from lodocp.data.data_types import PointFunction, is_ufl, real_array
from lodocp.data.quadrature import even_rule, mapped_points
from lodocp.errors import warn_inaccurate
from lodocp.meshes.geometry import format_point
from lodocp.meshes.hierarchy import Hierarchy
from lodocp.meshes.lattice import hat_weights

# The error of interpolation in L1, relative to the field, that draws the warning.
_TOLERANCE = 0.1
# The cells that a quick check looks at.
_QUICK_CELLS = 1024
# The points that a thorough check may take, and the most along a cell's edge.
_THOROUGH_POINTS = 2**20
_MOST_PARTS = 5


def warn_if_missed(
    name: str,
    field: PointFunction | Expr,
    values: Reals,
    hierarchy: Hierarchy,
    region: Mask | None,
    origin: float,
    thorough: bool,
) -> None:
    """Compare a field with its interpolant inside the cells, and warn if they differ. Collective.

    A thorough check takes several points in every cell. A quick one takes the midpoints of a sample
    of the cells, or of all if the field is mostly at `origin`, with only small features.

    Args:
        name: The argument's name.
        field: A callable of x, or continuous UFL.
        values: `(local dofs,)`, the nodal values of the field.
        hierarchy: The meshes.
        region: `(owned fine cells,)`, the mask of the cells that count; None for all.
        origin: The value from which the field's size is measured.
        thorough: Whether the time is worth it, as for data that is sampled once.
    """
    if is_ufl(field) and expressions.is_its_interpolant(field):
        return
    comm = hierarchy.comm
    cell_type = hierarchy.fine_mesh.basix_cell()
    cells = np.arange(hierarchy.children.size) if region is None else np.flatnonzero(region)
    count = len(cells)
    parts = 1
    if thorough:
        each = _THOROUGH_POINTS / comm.allreduce(count)
        parts = int(np.clip(each ** (1 / hierarchy.dimension), 1, _MOST_PARTS))
    elif count > _QUICK_CELLS:
        # The golden ratio's multiples keep out of step with the rows of the mesh.
        sample = cells[(np.arange(_QUICK_CELLS) * (math.sqrt(5) - 1) / 2 % 1 * count).astype(int)]
        heights = abs(values[hierarchy.cell_dofs[sample, 0]] - origin)
        cells = cells if (heights <= 1e-6 * heights.max()).mean() > 0.9 else sample
    points = even_rule(cell_type, parts)[0]
    interpolated = (
        values.take(hierarchy.cell_dofs.take(cells, axis=0)) @ hat_weights(cell_type, points).T
    )
    exact = _inside(field, cells, points, interpolated, hierarchy)

    weights = hierarchy.cell_volumes[cells] * (count / max(1, len(cells)))
    gaps = abs(exact - interpolated).sum(axis=1)
    sizes = np.maximum(abs(exact - origin), abs(interpolated - origin)).sum(axis=1)
    where = mapped_points(hierarchy, cells[[gaps.argmax()]], points).mean(axis=1) if count else None
    mine = (
        weights @ gaps,
        weights @ sizes + 1e-9 * abs(origin) * weights.sum() * len(points),
        where,
    )
    everyone = comm.allgather(mine)
    gap, size = (sum(part[column] for part in everyone) for column in (0, 1))
    if gap > _TOLERANCE * size:
        worst = max(everyone, key=lambda part: part[0])[2][: hierarchy.dimension]
        warn_inaccurate(
            f"{name} changes between the fine nodes, as near {format_point(worst)}: its nodal "
            f"values miss about {gap / size:.0%} of it. {hierarchy.finer}, or pass it cell by "
            "cell, as a Raster or a DG0 Function, which keep their full value."
        )


def warn_if_stricter_inside(
    name: str, bound: PointFunction, values: Reals, sign: int, hierarchy: Hierarchy
) -> None:
    """Warn of a bound that is much stricter in the middle of a cell than at its nodes. Collective.

    Args:
        name: The argument's name.
        bound: A callable of x.
        values: `(local dofs,)`, the nodal values of the bound.
        sign: 1 for an upper bound, and -1 for a lower one.
        hierarchy: The meshes.
    """
    corners = sign * values[hierarchy.cell_dofs]
    cells = np.arange(hierarchy.children.size)
    strictest = corners.min(axis=1, keepdims=True)
    points = expressions.midpoint(hierarchy)
    middle = sign * _inside(bound, cells, points, sign * strictest, hierarchy)
    # A smooth bound dips inside a cell by far less than it varies over the domain.
    finite = corners[np.isfinite(corners)]
    ends = np.max(hierarchy.comm.allgather([(s * finite).max(initial=-np.inf) for s in (1, -1)]), 0)
    dips = middle + _TOLERANCE * max(ends.sum(), 0) + 1e-9 * abs(middle) < strictest
    mine = hierarchy.midpoints()[: hierarchy.dimension, dips[:, 0]].T[:1]
    for place in np.concatenate(hierarchy.comm.allgather(mine))[:1]:
        warn_inaccurate(
            f"{name} is stricter between the fine nodes than at them, as at {format_point(place)}, "
            f"but it holds only at the nodes. {hierarchy.finer}, or pass it as a Raster."
        )


def _inside(
    field: PointFunction | Expr,
    cells: Indices,
    points: Reals,
    fallback: Reals,
    hierarchy: Hierarchy,
) -> Reals:
    """Return the field's `(cells, points)` values, and the fallback where it has no finite one."""
    values = fallback
    if is_ufl(field):
        values = expressions.evaluate_ufl(field, points, hierarchy)[cells]
    elif len(cells):
        everywhere = fallback.shape == (hierarchy.children.size, 1)
        x = hierarchy.midpoints() if everywhere else mapped_points(hierarchy, cells, points)
        with suppress(Exception), np.errstate(all="ignore"):  # It may be a table of nodal values.
            returned = real_array("field", field(x), "real")
            values = np.broadcast_to(returned, (1, fallback.size)).reshape(fallback.shape)
    return np.where(np.isfinite(values), values, fallback)
