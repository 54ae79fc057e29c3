"""The diffusion coefficient: sampled once, checked, and handed to UFL."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import basix
import basix.ufl
import dolfinx
import numpy as np
import ufl

from lodocp.meshes.coarse import format_point
from lodocp.meshes.hierarchy import Hierarchy
from lodocp.meshes.tags import UNTAGGED
from lodocp.parallel import collective
from lodocp.problem import sampling
from lodocp.raster import Raster

_KINDS = "a number, a Raster, a callable of x, a UFL expression, a Function or a dict of cell tags"
# The most that a UFL coefficient adds to the degree of quadrature.
_HIGHEST_DEGREE = 3


@dataclass(frozen=True)
class Samples:
    """The coefficient's values at the points where the stiffness form reads it.

    Attributes:
        values: `(local fine cells, points)`, then no axis for a scalar, one for a diagonal tensor
            and two for a full one.
        degree: That of the quadrature rule whose points these are; None for the midpoint alone.
    """

    values: np.ndarray
    degree: int | None = None

    def as_ufl(self, mesh: dolfinx.mesh.Mesh) -> tuple[dolfinx.fem.Function, Any]:
        """Return the values as a Function, and the tensor or scalar that it stands for."""
        cell, shape = mesh.basix_cell(), self.values.shape[2:]
        if self.degree is None:
            element = basix.ufl.element("DG", cell, 0, shape=shape or None)
        else:
            element = basix.ufl.quadrature_element(cell, shape, degree=self.degree)
        function = dolfinx.fem.Function(
            dolfinx.fem.functionspace(mesh, element), name="coefficient"
        )
        function.x.array.reshape(-1, *shape)[function.function_space.dofmap.list] = self.values
        return function, ufl.diag(function) if len(shape) == 1 else function


def sample(coefficient: Any, hierarchy: Hierarchy, base_degree: int) -> Samples:
    """Sample and check a coefficient in any of its forms. Collective.

    Args:
        coefficient: What the user passed.
        hierarchy: The meshes.
        base_degree: The degree of quadrature that a constant coefficient would need.
    """
    comm, x = hierarchy.comm, hierarchy.midpoints()
    if isinstance(coefficient, Samples):
        samples = coefficient
    elif sampling.is_ufl(coefficient):
        samples = _sample_ufl(coefficient, hierarchy, base_degree)
    else:
        with collective(comm):
            if isinstance(coefficient, Mapping):
                values = _by_material(coefficient, x, hierarchy)
            else:
                values = _at_points("coefficient", coefficient, x, hierarchy)
        order = comm.allreduce(values.ndim - 1, op=MPI.MAX)
        samples = Samples(_widen(values, order, hierarchy.dimension)[:, None])
    with collective(comm):
        _check(samples.values, x, hierarchy.dimension)
    return samples


def _sample_ufl(expression: Any, hierarchy: Hierarchy, base_degree: int) -> Samples:
    dimension, cell = hierarchy.dimension, hierarchy.fine_mesh.basix_cell()
    with collective(hierarchy.comm):
        sampling.check_ufl("coefficient", expression, hierarchy)
        if expression.ufl_shape not in ((), (dimension,), (dimension, dimension)):
            raise ValueError(
                f"coefficient has shape {expression.ufl_shape}. It must be scalar, of shape "
                f"({dimension},) for a diagonal or of shape ({dimension}, {dimension})."
            )
    lowered = ufl.algorithms.expand_derivatives(expression)
    extra = min(ufl.algorithms.estimate_total_polynomial_degree(lowered), _HIGHEST_DEGREE)
    if extra == 0:
        midpoint = np.mean(basix.geometry(cell), axis=0, keepdims=True)
        return Samples(sampling.evaluate_ufl(expression, midpoint, hierarchy))
    points = basix.make_quadrature(cell, base_degree + extra)[0]
    return Samples(sampling.evaluate_ufl(expression, points, hierarchy), base_degree + extra)


def _at_points(name: str, value: Any, x: np.ndarray, hierarchy: Hierarchy) -> np.ndarray:
    """Return `(points, *tensor shape)` values of a number, a tensor, a Raster or a callable."""
    dimension, count = hierarchy.dimension, x.shape[1]
    shapes = ((), (dimension,), (dimension, dimension))
    if isinstance(value, Raster):
        placed = sampling.PlacedRaster(name, value, hierarchy)
        placed.warn_if_unresolved()
        return placed.at(x).T
    if callable(value) and not sampling.is_ufl(value):
        returned = value(x.copy()) if count else 1.0
        values = sampling.real_array(f"What {name} returns", returned, "an array of real numbers")
        if values.ndim == 0:
            return np.full(count, values)
        if values.shape[:-1] not in shapes or values.shape[-1] != count:
            raise ValueError(
                f"{name} returned shape {values.shape} for n = {count} points. Return (n,), "
                f"({dimension}, n) for a diagonal or ({dimension}, {dimension}, n)."
            )
        return np.moveaxis(values, -1, 0)
    values = sampling.real_array(name, value, _KINDS)
    if values.shape not in shapes:
        raise ValueError(
            f"{name} is an array of shape {values.shape}, not one {dimension}D tensor. Wrap data "
            "on a grid in lodocp.Raster."
        )
    return np.broadcast_to(values, (count, *values.shape))


def _by_material(table: Mapping[int, Any], x: np.ndarray, hierarchy: Hierarchy) -> np.ndarray:
    """Return `(points, *tensor shape)` values from a table of cell tags."""
    if hierarchy.cell_tags is None:
        raise ValueError(
            "coefficient is a dict of cell tags, but the meshes have none. Pass "
            "NestedMeshes(coarse, refinement, cell_tags=...), or what read_mesh returns."
        )
    present = np.unique(hierarchy.cell_tags).tolist()
    if UNTAGGED in present:
        raise ValueError("coefficient is a dict of cell tags, but some cells have none. Tag all.")
    if missing := [tag for tag in present if tag not in table]:
        raise ValueError(
            f"coefficient has no value for the cell tags {missing}. Give one for each of {present}."
        )
    tags = hierarchy.inherit(hierarchy.cell_tags)
    parts = [_at_points(f"coefficient[{t}]", table[t], x[:, tags == t], hierarchy) for t in present]
    order = max(part.ndim - 1 for part in parts)
    values = np.empty((len(tags), *[hierarchy.dimension] * order))
    for tag, part in zip(present, parts, strict=True):
        values[tags == tag] = _widen(part, order, hierarchy.dimension)
    return values


def _widen(values: np.ndarray, order: int, dimension: int) -> np.ndarray:
    """Write scalars as diagonals, and diagonals as matrices, until they have `order` axes."""
    if values.ndim == 1 and order > 0:
        values = np.repeat(values[:, None], dimension, axis=1)
    if values.ndim == 2 and order > 1:
        values = np.where(np.eye(dimension, dtype=bool), values[:, :, None], 0.0)
    return np.array(values, order="C")


def _check(values: np.ndarray, x: np.ndarray, dimension: int) -> None:
    """Refuse values that are not finite, symmetric and positive definite, saying where."""

    def refuse(faulty: np.ndarray, fault: str, remedy: str) -> None:
        if faulty.any():
            cell, point = np.argwhere(faulty)[0][:2]
            raise ValueError(
                f"coefficient is not {fault} at {format_point(x[:dimension, cell])}: it is "
                f"{values[cell, point].tolist()}. {remedy}"
            )

    sampling.require_finite("coefficient", values, x, dimension)
    smallest = values
    if values.ndim == 4:
        size = abs(values).max(axis=(2, 3), keepdims=True)
        skew = abs(values - values.swapaxes(2, 3)) > 1e-12 * size
        refuse(skew, "symmetric", "Pass (A + A^T) / 2 if that is what you mean.")
        smallest = np.linalg.eigvalsh(values)[..., 0] - 1e-15 * size[..., 0, 0]
    remedy = "Give impermeable cells a small positive value; for a logarithm, pass its exponential."
    refuse(smallest <= 0, "positive definite", remedy)
