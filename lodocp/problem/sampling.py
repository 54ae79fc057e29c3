"""Evaluating what users pass (numbers, rasters, callables, UFL) at points of the fine mesh."""

from collections.abc import Iterator
from itertools import product
from typing import Any

import dolfinx
import numpy as np
import ufl

from lodocp.errors import warn_inaccurate
from lodocp.meshes.coarse import format_point
from lodocp.meshes.hierarchy import Hierarchy
from lodocp.parallel import collective
from lodocp.raster import Raster

# In pixels: closer than this to the edge of a pixel counts as on it.
_ON_EDGE = 1e-7


def real_array(name: str, value: Any, kinds: str) -> np.ndarray:
    """Return the value as an array of floats, or say that it must be one of `kinds`."""
    try:
        array = np.asarray(value)
    except ValueError:
        array = np.empty(0, dtype=object)
    if array.dtype.kind not in "biuf":
        found = "complex numbers" if array.dtype.kind == "c" else f"{value!r:.60}"
        raise TypeError(f"{name} must be {kinds}, not {found}.")
    if np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries. Fill them, with .filled(value).")
    return array.astype(float, copy=False)


def is_ufl(value: Any) -> bool:
    """Return whether this is a UFL expression, a `Function` or a `Constant`."""
    return isinstance(value, ufl.core.expr.Expr)


def check_ufl(name: str, expression: Any, hierarchy: Hierarchy) -> None:
    """Refuse an expression that cannot be evaluated on the fine mesh."""
    domain = hierarchy.fine_mesh.ufl_domain()
    if any(other != domain for other in ufl.domain.extract_domains(expression)):
        raise ValueError(
            f"{name} is defined on another mesh. Define it on meshes.fine, or pass a callable "
            "of x or a Raster."
        )
    if ufl.algorithms.extract_arguments(expression) or expression.ufl_free_indices:
        raise ValueError(f"{name} holds a test or trial function or a free index. Remove it.")
    for function in ufl.algorithms.extract_coefficients(expression):
        if function.x.array.dtype != float:
            raise TypeError(f"{name} must be of type float64, not {function.x.array.dtype}.")


def evaluate_ufl(expression: Any, points: np.ndarray, hierarchy: Hierarchy) -> np.ndarray:
    """Return `(local cells, points, *shape)` values at reference points. Collective."""
    if not ufl.domain.extract_domains(expression):
        expression = dolfinx.fem.Constant(hierarchy.fine_mesh, 1.0) * expression
    for function in ufl.algorithms.extract_coefficients(expression):
        function.x.scatter_forward()
    compiled = dolfinx.fem.Expression(expression, points, comm=hierarchy.comm)
    cells = np.arange(hierarchy.children.size, dtype=np.int32)
    shape = (len(cells), len(points), *expression.ufl_shape)
    return (
        compiled.eval(hierarchy.fine_mesh, cells).reshape(shape) if len(cells) else np.empty(shape)
    )


class PlacedRaster:
    """A raster laid over a mesh, which it must cover."""

    def __init__(self, name: str, raster: Raster, hierarchy: Hierarchy) -> None:
        self._name, self._hierarchy, self._values = name, hierarchy, raster.values
        dimension, points = hierarchy.dimension, hierarchy.coarse.points
        shape = raster.values.shape
        fits = shape[:-dimension] in ((), (dimension,)) and len(shape) >= dimension
        if not fits or raster.dimension not in (None, dimension):
            axes = ", ".join("zyx"[-dimension:])
            raise ValueError(
                f"{name} is a Raster of shape {shape} that does not fit a {dimension}D mesh. Index "
                f"it [{axes}], with a leading axis of length {dimension} for a diagonal tensor; "
                "Raster.layer takes a 2D layer from a 3D field."
            )
        box = np.column_stack([points.min(axis=0), points.max(axis=0)])
        self._low, high = (box if raster.extent is None else np.array(raster.extent)).T
        self._counts = np.array(shape[::-1][:dimension])
        self._pixel = (high - self._low) / self._counts
        slack = 1e-6 * (high - self._low)
        if (box[:, 0] < self._low - slack).any() or (box[:, 1] > high + slack).any():
            raise ValueError(
                f"{name} is a Raster with extent {raster.extent} that does not cover the domain "
                f"{box.tolist()}. Widen the extent, or leave it out to fit the mesh."
            )

    def at(self, x: np.ndarray, side: Any = 1) -> np.ndarray:
        """Return the values at `(3, n)` points; on an edge, from the upper or lower `side`."""
        position = (x[: len(self._low)].T - self._low) / self._pixel + _ON_EDGE * np.asarray(side)
        index = np.clip(np.floor(position).astype(int), 0, self._counts - 1)
        return self._values[(..., *index.T[::-1])]

    def sides(self, x: np.ndarray) -> Iterator[np.ndarray]:
        """Yield the values at the points as seen from each of the surrounding orthants."""
        return (self.at(x, side) for side in product((-1, 1), repeat=len(self._low)))

    def warn_if_unresolved(self) -> None:
        """Warn if the fine cells are wider than the pixels along an axis where values change."""
        coarse, refinement = self._hierarchy.coarse, self._hierarchy.lattice.refinement
        ratios = np.ptp(coarse.points[coarse.cells], axis=1).mean(axis=0) / refinement / self._pixel
        varies = [np.diff(self._values, axis=-1 - axis).any() for axis in range(len(ratios))]
        ratio = (ratios * varies).max()
        if ratio > 1.01:
            warn_inaccurate(
                f"{self._name} is a Raster finer than the fine mesh: a fine cell spans {ratio:.3g} "
                "pixels and sees one of them. Raise the refinement from "
                f"{refinement} to {int(np.ceil(refinement * ratio - 1e-6))}."
            )


def require_finite(name: str, values: np.ndarray, x: np.ndarray, dimension: int) -> None:
    """Refuse `(n, ...)` values that are not finite, naming one of their `(3, n)` points."""
    finite = np.isfinite(values)
    if not finite.all():
        at = np.argwhere(~finite)[0]
        raise ValueError(
            f"{name} is not finite at {format_point(x[:dimension, at[0]])}: it is "
            f"{values[tuple(at)]}. Replace missing or infinite values."
        )


def nodal_values(name: str, field: Any, hierarchy: Hierarchy, finite: bool = True) -> np.ndarray:
    """Return a scalar field's consistent values `(local dofs,)` at the fine nodes. Collective.

    Where a Raster or a UFL expression jumps at a node, the node takes the mean of the sides.
    """
    values = _interpolate(name, field, hierarchy) if is_ufl(field) else None
    with collective(hierarchy.comm):
        if values is None:
            values = _evaluate(name, field, hierarchy)
        if finite:
            owned = hierarchy.halo.owned
            require_finite(name, values[:owned], hierarchy.points, hierarchy.dimension)
    return hierarchy.halo.spread(values)


def _evaluate(name: str, field: Any, hierarchy: Hierarchy) -> np.ndarray:
    """Evaluate anything but UFL at the nodes, into a new array."""
    x, halo = hierarchy.points, hierarchy.halo
    kinds = "a number, a callable of x, a Function, a UFL expression, a Raster or nodal values"
    if isinstance(field, Raster):
        placed = PlacedRaster(name, field, hierarchy)
        placed.warn_if_unresolved()
        values = np.mean(list(placed.sides(x)), axis=0)
    elif callable(field):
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


def _interpolate(name: str, expression: Any, hierarchy: Hierarchy) -> np.ndarray:
    """Evaluate a UFL expression or a Function at the nodes, into a new array. Collective."""
    space = getattr(expression, "function_space", None)
    if space is not None and expression.x.array.dtype == float:
        if space == hierarchy.space:
            return expression.x.array.copy()
        if space.mesh is hierarchy.coarse_mesh and (
            space.ufl_element() == hierarchy.coarse_space.ufl_element()
        ):
            vertex_values = hierarchy.vertex_values(expression.x.array[:, None])
            return hierarchy.prolongation @ vertex_values[:, 0]
    with collective(hierarchy.comm):
        check_ufl(name, expression, hierarchy)
        if expression.ufl_shape:
            raise ValueError(f"{name} has shape {expression.ufl_shape}, but it must be scalar.")
    corners = evaluate_ufl(expression, hierarchy.space.element.interpolation_points, hierarchy)
    dofs, size = hierarchy.space.dofmap.list.ravel(), hierarchy.halo.size
    sums = [np.bincount(dofs, corners.ravel(), size), np.bincount(dofs, minlength=size)]
    total, count = hierarchy.halo.assemble(np.column_stack(sums).astype(float)).T
    return total / count
