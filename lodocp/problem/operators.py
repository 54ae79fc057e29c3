"""The control operator B and the observation operator C, and the two that are mass matrices.

A control or a target is an array `(rows, columns)`. For a mass matrix on cells or on facets the
rows are the local dofs, with consistent values. `finite_rank` has the third kind of operator.
"""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse

from lodocp.arrays import Mask, Reals
from lodocp.assembly.cell_matrices import CellMatrices
from lodocp.data.columns import Columns
from lodocp.data.data_types import Field
from lodocp.data.groups import by_material, nodal_by_group
from lodocp.data.loads import Region, Sampled, filled, sample_load
from lodocp.data.sampling import AtJumps, nodal_values
from lodocp.linalg.orthogonal import tall_qr
from lodocp.meshes.geometry import format_point
from lodocp.meshes.hierarchy import Hierarchy
from lodocp.parallel import collective, summed
from lodocp.raster import Raster


class LowRank(NamedTuple):
    """The matrix L diag(weights) L^T, with additive `(local dofs, n)` loads L."""

    loads: scipy.sparse.csc_array
    weights: Reals


class Operator(ABC):
    """A map between fine functions and the space of controls or of targets.

    With R for `trace` and W for the inner product of that space, `load` is R^T W. So B u is
    `load(u)`, and its adjoint B* p is `trace(p)`. Likewise C y is `trace(y)`, and C* is `load`.

    All methods are collective but `place` and `as_field`.

    Attributes:
        matrices: R^T W R, the operator's block of the optimality system, but for any `update`.
        rows: `(rows,)`, the mask of the rows that count.
        measure: The sum of the block's entries: a volume, an area, or the number of points.
        columns: For an operator of finite rank, the columns of R^T; otherwise None.
        unit: The trace of the function 1.
        largest_weight: The largest factor by which `weighted` has changed W; at first 1.
    """

    matrices: CellMatrices
    rows: Mask
    measure: float
    columns: Columns | None = None
    unit: Reals | float = 1.0
    largest_weight: float = 1.0

    @property
    def gain(self) -> float:
        """A bound on the norm of the trace of a function whose values are at most 1 in size."""
        return math.sqrt(self.measure)

    @property
    def column_count(self) -> int | None:
        """The number of actuators or sensors; None for a field."""
        return None if self.columns is None else len(self.columns)

    @property
    def rank(self) -> int | None:
        """The number of rows that count, if they are a few numbers; otherwise None."""
        return None

    @property
    def update(self) -> LowRank | None:
        """The part of R^T W R that joins nodes of different cells, if there is one."""
        return None

    @abstractmethod
    def weighted(self, weights: Reals | float) -> "Operator":
        """Return this operator with W times one number, or for columns times one for each."""

    def weigh(self, values: Reals) -> Reals:
        """Return `(rows, columns)` values times the factors of `weighted`. Not collective."""
        return self.largest_weight * values

    @abstractmethod
    def integrals(self, values: Reals) -> Reals:
        """Return `(columns,)`, the integrals or the sums of `(rows, columns)` values."""

    def lifted(self, values: Reals) -> Reals | float:
        """Return what a control adds to the Dirichlet values, `(local dofs, columns)` or zero."""
        return 0.0

    @abstractmethod
    def sample(
        self, name: str, field: Field, origin: float = 0.0, absent: float | None = None
    ) -> Sampled:
        """Return a target or a control as finite values.

        Args:
            name: The name of the argument, for messages.
            field: What the user gave.
            origin: A constant that does not count as the field's size.
            absent: The value of the materials or walls that a dict leaves out; None to refuse that.
        """

    @abstractmethod
    def limits(self, name: str, field: Field, jumps: AtJumps, absent: float | None = None) -> Reals:
        """Return the `(rows,)` values of a bound, which need not be finite.

        Args:
            name: The name of the argument, for messages.
            field: What the user gave.
            jumps: Which value a node takes where a field on cells jumps.
            absent: The value where a dict or a masked Raster has none; None to leave a gap.
        """

    @abstractmethod
    def place(self, row: int) -> str:
        """Return where a row is, for messages."""

    @abstractmethod
    def trace(self, functions: Reals) -> Reals:
        """Return what the operator sees of some functions.

        Args:
            functions: `(local dofs, columns)`, consistent.

        Returns:
            `(rows, columns)`.
        """

    @abstractmethod
    def load(self, values: Reals) -> Reals:
        """Return the load of a control or a target: its integrals against the fine hats.

        Args:
            values: `(rows, columns)`.

        Returns:
            `(local dofs, columns)`, additive.
        """

    @abstractmethod
    def products(self, left: Reals, right: Reals) -> Reals:
        """Return the inner products, in the operator's norm, between the columns of two arrays.

        Args:
            left: `(rows, m)`.
            right: `(rows, n)`.

        Returns:
            `(m, n)`, the same on every rank.
        """

    @abstractmethod
    def squares(self, values: Reals) -> Reals:
        """Return `(columns,)`, the squares of the operator's norm of `(rows, columns)` values."""

    @abstractmethod
    def orthonormalised(self, values: Reals) -> tuple[Reals, Reals]:
        """Return Q and a triangular R with `values = Q R`, where Q is orthonormal.

        Args:
            values: `(rows, columns)`, the traces of functions that vanish on the Dirichlet part.
        """

    @abstractmethod
    def as_field(self, values: Reals) -> Reals:
        """Return a control as nodal values that vanish where it does not act, perhaps in place."""


class OnFacets(Operator):
    """A part of the boundary, with its mass matrix. Collective.

    Args:
        mass: The mass matrix of the facets.
        hierarchy: The fine mesh.

    Attributes:
        weights: `(local dofs, 1)`, the lumped mass: the measure that each node stands for.
    """

    _tags_facets = True  # Whether a number among the keys of a dict is a tag of facets.

    def __init__(self, mass: CellMatrices, hierarchy: Hierarchy) -> None:
        self.matrices = mass
        self._hierarchy = hierarchy
        self.weights = hierarchy.halo.assemble(mass @ np.ones((hierarchy.halo.size, 1)))
        self.rows = self.weights[:, 0] > 0
        self.measure = hierarchy.comm.allreduce(float(self.weights[: hierarchy.halo.owned].sum()))

    def sample(
        self, name: str, field: Field, origin: float = 0.0, absent: float | None = None
    ) -> Sampled:
        """Interpolate a target or a control at the nodes; where it jumps they take the mean."""
        values = self.limits(name, field, AtJumps.MEAN, absent)
        hierarchy = self._hierarchy
        with collective(hierarchy.comm):
            x = hierarchy.points[: hierarchy.dimension]
            return Sampled(filled(name, values, self.rows, origin, x), 0.0)

    def limits(self, name: str, field: Field, jumps: AtJumps, absent: float | None = None) -> Reals:
        """Return the `(local dofs,)` values of a bound at the nodes, infinite ones included."""
        if isinstance(field, Mapping):
            values = nodal_by_group(name, field, self._hierarchy, jumps, self._tags_facets)
        else:
            values = nodal_values(name, field, self._hierarchy, False, jumps)
        if absent is not None and isinstance(field, Mapping | Raster):
            values[np.isnan(values)] = absent
        return values

    def weighted(self, weights: Reals | float) -> "OnFacets":
        """Return this operator with its mass matrix times a number."""
        other = copy.copy(self)
        other.largest_weight = float(weights) * self.largest_weight
        other.matrices = CellMatrices(weights * self.matrices.entries, self._hierarchy)
        other.weights = weights * self.weights
        other.measure = float(weights) * self.measure
        return other

    def integrals(self, values: Reals) -> Reals:
        """Return `(columns,)`, the integrals of `(local dofs, columns)` values."""
        own = np.flatnonzero(self.rows[: self._hierarchy.halo.owned])
        return summed(self._hierarchy.comm, self.weights[own, 0] @ values[own])

    def place(self, row: int) -> str:
        """Return the node's coordinates."""
        return format_point(self._hierarchy.points[: self._hierarchy.dimension, row])

    def trace(self, functions: Reals) -> Reals:
        """Return `(local dofs, columns)` functions as they are, since the rows are the dofs."""
        return functions

    def load(self, values: Reals) -> Reals:
        """Return the additive load of `(local dofs, columns)` values, by the mass matrix."""
        return self.matrices @ values

    def products(self, left: Reals, right: Reals) -> Reals:
        """Return the `(m, n)` products in L2 of `(local dofs, m)` and `(local dofs, n)` values."""
        return summed(self._hierarchy.comm, left.T @ self.load(right))

    def squares(self, values: Reals) -> Reals:
        """Return `(columns,)`, the squared norms in L2 of `(local dofs, columns)` values."""
        return self.matrices.squares(values)

    def orthonormalised(self, values: Reals) -> tuple[Reals, Reals]:
        """Return Q `(local dofs, k)`, orthonormal in L2, and R with `values = Q R`.

        It factors in the lumped mass first, after which the true Gram matrix is well conditioned.
        """
        halo = self._hierarchy.halo
        if not self.largest_weight:
            return values[:, :0], np.zeros((0, values.shape[1]))
        own = np.flatnonzero(self.rows[: halo.owned])
        roots = np.sqrt(self.weights[own])
        lumped, r = tall_qr(halo.comm, np.multiply(values[own], roots, order="F"))
        q = np.zeros((halo.size, len(r)))
        q[own] = np.divide(lumped, roots, out=lumped)
        del lumped
        rest = scipy.linalg.cholesky(self.products(halo.spread(q), q))
        return q @ np.linalg.inv(rest), rest @ r

    def as_field(self, values: Reals) -> Reals:
        """Set `(local dofs, columns)` values to zero outside `rows`, in place, and return them."""
        return values if self.rows.all() else np.multiply(values, self.rows[:, None], out=values)


class OnCells(OnFacets):
    """The domain, or the fine cells of a mask. Collective.

    Args:
        mass: The mass matrix of the cells.
        hierarchy: The fine mesh.
        cells: `(owned fine cells,)`, the mask; None for all.
    """

    _tags_facets = False

    def __init__(self, mass: CellMatrices, hierarchy: Hierarchy, cells: Mask | None) -> None:
        super().__init__(mass, hierarchy)
        self.rows = hierarchy.nodes_of(cells)
        self.region = Region(cells, mass, self.rows)

    def sample(
        self, name: str, field: Field, origin: float = 0.0, absent: float | None = None
    ) -> Sampled:
        """Project data that lives on cells, and interpolate any other."""
        if isinstance(field, Mapping):
            field = by_material(name, field, self._hierarchy, self.region.cells, absent)
        return sample_load(name, field, self._hierarchy, self.region, origin)
