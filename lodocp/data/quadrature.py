"""Data that lives on the fine cells, sampled at the points of quadrature rules."""

import functools
from dataclasses import dataclass

import basix
import numpy as np
from ufl.core.expr import Expr

from lodocp.arrays import Indices, Reals
from lodocp.data import expressions
from lodocp.data.placed_raster import PlacedRaster
from lodocp.meshes.hierarchy import Hierarchy
from lodocp.meshes.lattice import Lattice, hat_weights
from lodocp.parallel import collective
from lodocp.raster import Raster

# Reference points `(n, dimension)` and their weights `(n,)`.
Rule = tuple[Reals, Reals]
# The points that all the cells cut by a raster's pixels may share, and the most for one of them.
_RASTER_POINTS = 2**20
_CELL_POINTS = 2**12
# The highest degree for which a rule on an affine cell is exact.
_HIGHEST_DEGREE = 6


@dataclass(frozen=True)
class CellValues:
    """A field in some fine cells, ready to be integrated.

    Attributes:
        cells: `(cells,)`, owned fine cells.
        values: `(cells, points)`, or `(cells, 1)` if the field is constant in each.
        weights: `(cells, points)`, the volume that each point stands for.
        hats: `(points, vertices)`, a fine cell's basis functions at the points.
    """

    cells: Indices
    values: Reals
    weights: Reals
    hats: Reals


@functools.cache
def even_rule(cell_type: basix.CellType, parts: int) -> Rule:
    """Return the midpoint rule on a reference cell whose edges are cut into equal parts."""
    lattice = Lattice(cell_type, parts)
    points = lattice.hats[lattice.cells].mean(axis=1) @ basix.geometry(cell_type)
    return points, np.full(len(points), basix.cell.volume(cell_type) / len(points))


def mapped_points(hierarchy: Hierarchy, cells: Indices, points: Reals) -> Reals:
    """Return where some reference points lie in each of some fine cells.

    Args:
        hierarchy: The meshes.
        cells: `(cells,)`, owned fine cells.
        points: `(points, dimension)`, in the reference cell.

    Returns:
        `(3, cells * points)`, cell after cell.
    """
    hats = hat_weights(hierarchy.fine_mesh.basix_cell(), points)
    dofs = hierarchy.cell_dofs[cells]
    x = np.zeros((3, len(cells), len(points)))
    for axis in range(hierarchy.dimension):
        np.matmul(hierarchy.points[axis][dofs], hats.T, out=x[axis])
    return x.reshape(3, -1)


def _cell_values(hierarchy: Hierarchy, cells: Indices, values: Reals, rule: Rule) -> CellValues:
    (points, weights) = rule
    cell_type = hierarchy.fine_mesh.basix_cell()
    if hierarchy.is_affine:
        scales = hierarchy.cell_volumes[cells, None] / basix.cell.volume(cell_type)
    else:
        element = basix.create_element(basix.ElementFamily.P, cell_type, 1)
        gradients = np.asarray(element.tabulate(1, points))[1:, :, :, 0]
        corners = hierarchy.points[: hierarchy.dimension, hierarchy.cell_dofs[cells]]
        jacobians = np.einsum("dpv,xcv->cpxd", gradients, corners - corners[:, :, :1])
        scales = abs(np.linalg.det(jacobians))
    return CellValues(cells, values, scales * weights, hat_weights(cell_type, points))


def _gauss_rule(hierarchy: Hierarchy, degree: int) -> Rule:
    """Return a rule for a field of this degree, squared or times a basis function."""
    exact = min(max(2 * degree, 1), _HIGHEST_DEGREE) + 2 * (not hierarchy.is_affine)
    points, weights = basix.make_quadrature(hierarchy.fine_mesh.basix_cell(), exact)
    return np.asarray(points), np.asarray(weights)


def corner_volumes(hierarchy: Hierarchy) -> Reals:
    """Return `(owned fine cells, vertices)`, the integral of each corner's hat over its cell."""
    count, vertices = hierarchy.cell_dofs.shape
    if hierarchy.is_affine:
        return np.broadcast_to(hierarchy.cell_volumes[:, None] / vertices, (count, vertices))
    cells = _cell_values(
        hierarchy, np.arange(count), np.ones((count, 1)), _gauss_rule(hierarchy, 0)
    )
    return cells.weights @ cells.hats


def cell_means(hierarchy: Hierarchy, corners: Reals) -> Reals:
    """Return the mean over each owned fine cell of a field with `(cells, vertices)` values."""
    if hierarchy.is_affine:
        return corners.mean(axis=1)
    return np.average(corners, axis=1, weights=corner_volumes(hierarchy))


def _parts_of_an_edge(hierarchy: Hierarchy, cells: int) -> int:
    """Return how finely to sample this many of each rank's cells, which pixels cut. Collective."""
    each = min(_RASTER_POINTS / max(1, hierarchy.comm.allreduce(cells)), _CELL_POINTS)
    return max(2, int(each ** (1 / hierarchy.dimension) + 1e-9))


def _raster_values(
    placed: PlacedRaster, hierarchy: Hierarchy, cells: Indices, points: Reals
) -> Reals:
    """Return `(cells, points)` values. A cell's midpoint stands in for any gap at its edge."""
    x = mapped_points(hierarchy, cells, points)
    shape = (len(cells), len(points))
    middle = placed.at(hierarchy.midpoints()[:, cells])[:, None]
    return np.where(placed.active_at(x).reshape(shape), placed.at(x).reshape(shape), middle)


def sample_raster(name: str, raster: Raster, hierarchy: Hierarchy) -> list[CellValues]:
    """Sample a scalar raster in all owned fine cells, ready to be integrated. Collective.

    Returns:
        The cells in which the raster is constant, with one value each; then any cells
        that the pixels cut, with many values each.
    """
    dimension = hierarchy.dimension
    x = hierarchy.midpoints()
    with collective(hierarchy.comm):
        placed = PlacedRaster(name, raster, hierarchy)
        if raster.values.ndim > dimension:
            raise ValueError(
                f"{name} is a Raster of tensors, but it must be scalar. Pass one entry."
            )
        middle = placed.at(x)
        varying = placed.varying_cells()
    parts = _parts_of_an_edge(hierarchy, int(varying.sum()))
    whole = np.flatnonzero(~varying)
    cut = np.flatnonzero(varying)
    samples = [_cell_values(hierarchy, whole, middle[whole, None], _gauss_rule(hierarchy, 0))]
    with collective(hierarchy.comm):
        placed.warn_if_unresolved(parts)
        if len(cut):
            rule = even_rule(hierarchy.fine_mesh.basix_cell(), parts)
            values = _raster_values(placed, hierarchy, cut, rule[0])
            samples.append(_cell_values(hierarchy, cut, values, rule))
    return samples


def sample_expression(name: str, expression: Expr, hierarchy: Hierarchy) -> list[CellValues]:
    """Sample scalar UFL: by the rule of its quadrature Functions, or a Gauss rule. Collective."""
    expressions.check_ufl(name, expression, hierarchy)
    rule = expressions.own_rule(name, expression)
    if rule is None:
        degree = expressions.degree_of(expression)
        rule = _gauss_rule(hierarchy, degree)
        points = rule[0] if degree else expressions.midpoint(hierarchy)
    else:
        points = rule[0]
        rule = rule if len(points) > 1 else _gauss_rule(hierarchy, 0)
    values = expressions.evaluate_ufl(expression, points, hierarchy)
    return [_cell_values(hierarchy, np.arange(len(values)), values, rule)]


def sample_difference(
    name: str, first: Raster | Expr, second: Raster | Expr, hierarchy: Hierarchy
) -> list[CellValues]:
    """Sample the difference of two fields that have each been sampled alone. Collective."""
    if not isinstance(first, Raster) and not isinstance(second, Raster):
        return sample_expression(name, first - second, hierarchy)
    rasters = [PlacedRaster(name, f, hierarchy) for f in (first, second) if isinstance(f, Raster)]
    other = next((f for f in (first, second) if not isinstance(f, Raster)), None)
    cells = np.arange(hierarchy.children.size)
    is_cut = np.any([placed.varying_cells() for placed in rasters], axis=0)

    # The other field's own rule decides, or else that for the pixels, or else the field's degree.
    own = None if other is None else expressions.own_rule(name, other)
    rule = _gauss_rule(hierarchy, 0 if other is None else expressions.degree_of(other))
    if own is not None and len(own[1]) > 1:
        rule = own
    elif hierarchy.comm.allreduce(int(is_cut.any())):
        rule = even_rule(hierarchy.fine_mesh.basix_cell(), _parts_of_an_edge(hierarchy, len(cells)))
    terms = [_raster_values(placed, hierarchy, cells, rule[0]) for placed in rasters]
    if other is not None:
        terms.append(expressions.evaluate_ufl(other, (own or rule)[0], hierarchy))
    sign = 1 if isinstance(first, Raster) else -1
    return [_cell_values(hierarchy, cells, sign * (terms[0] - terms[1]), rule)]
