"""Where the control acts, or where the state is observed: on cells, on facets or at points.

A control or a target is an array `(rows, columns)` on its site. On cells and on facets the rows are
the local dofs, with consistent values. At points they are the points, the same on every rank.
"""

import zlib
from abc import ABC, abstractmethod
from collections.abc import Mapping

import numpy as np
import scipy.linalg
import scipy.sparse

from lodocp.arrays import Mask, Reals
from lodocp.assembly.cell_matrices import CellMatrices
from lodocp.data.data_types import ScalarField, is_ufl, real_array
from lodocp.data.loads import Region, Sampled, filled, sample_load
from lodocp.data.points import Points
from lodocp.data.sampling import AtJumps, nodal_values
from lodocp.linalg.orthogonal import tall_qr
from lodocp.meshes.geometry import format_point
from lodocp.meshes.hierarchy import Hierarchy
from lodocp.parallel import collective, require_same, summed
from lodocp.raster import Raster


class Site(ABC):
    """The interface of the three kinds. All methods are collective but `place` and `as_field`.

    Attributes:
        matrices: The site's block of the optimality system, which is `load` after `trace`.
        rows: `(rows,)`, the mask of those that count.
    """

    matrices: CellMatrices
    rows: Mask

    @abstractmethod
    def sample(self, name: str, field: ScalarField, baseline: float = 0.0) -> Sampled:
        """Return a target or a control as finite values on the site.

        Args:
            name: The argument's, for messages.
            field: What the user gave.
            baseline: A constant that does not count as the field's size.
        """

    @abstractmethod
    def limits(self, name: str, field: ScalarField, jumps: AtJumps) -> Reals:
        """Return the `(rows,)` values of a bound, which need not be finite.

        Args:
            name: The argument's, for messages.
            field: What the user gave.
            jumps: Which value a node takes where a field on cells jumps.
        """

    @abstractmethod
    def place(self, row: int) -> str:
        """Return where a row is, for messages."""

    @abstractmethod
    def trace(self, functions: Reals) -> Reals:
        """Return what the site sees of some functions.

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
        """Return the inner products, in the site's norm, between the columns of two arrays.

        Args:
            left: `(rows, m)`.
            right: `(rows, n)`.

        Returns:
            `(m, n)`, the same on every rank.
        """

    @abstractmethod
    def squares(self, values: Reals) -> Reals:
        """Return `(columns,)`, the squares of the site's norm of `(rows, columns)` values."""

    @abstractmethod
    def orthonormalised(self, values: Reals) -> tuple[Reals, Reals]:
        """Return Q and a triangular R with `values = Q R` on the site, where Q is orthonormal.

        Args:
            values: `(rows, columns)`, the traces of functions that vanish on the Dirichlet part.
        """

    @abstractmethod
    def as_field(self, values: Reals) -> Reals:
        """Return a control as nodal values that vanish off the site, perhaps in place."""


class OnFacets(Site):
    """A part of the boundary, with its mass matrix. Collective.

    Args:
        mass: The mass matrix of the facets.
        hierarchy: The fine mesh.

    Attributes:
        weights: `(local dofs, 1)`, the lumped mass: the measure that each node stands for.
    """

    def __init__(self, mass: CellMatrices, hierarchy: Hierarchy) -> None:
        self.matrices, self._hierarchy = mass, hierarchy
        self.weights = hierarchy.halo.assemble(mass @ np.ones((hierarchy.halo.size, 1)))
        self.rows = self.weights[:, 0] > 0

    def sample(self, name: str, field: ScalarField, baseline: float = 0.0) -> Sampled:
        """Interpolate a target or a control at the nodes; where it jumps they take the mean."""
        values, hierarchy = self.limits(name, field, AtJumps.MEAN), self._hierarchy
        with collective(hierarchy.comm):
            x = hierarchy.points[: hierarchy.dimension]
            return Sampled(filled(name, values, self.rows, baseline, x), 0.0)

    def limits(self, name: str, field: ScalarField, jumps: AtJumps) -> Reals:
        """Return the `(local dofs,)` values of a bound at the nodes, infinite ones included."""
        return nodal_values(name, field, self._hierarchy, False, jumps)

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
        """Return Q `(local dofs, k)`, orthonormal in L2 on the site, and R with `values = Q R`.

        It factors in the lumped mass first, after which the true Gram matrix is well conditioned.
        """
        halo = self._hierarchy.halo
        own = np.flatnonzero(self.rows[: halo.owned])
        roots = np.sqrt(self.weights[own])
        lumped, r = tall_qr(halo.comm, np.multiply(values[own], roots, order="F"))
        q = np.zeros((halo.size, len(r)))
        q[own] = np.divide(lumped, roots, out=lumped)
        del lumped
        rest = scipy.linalg.cholesky(self.products(halo.spread(q), q))
        return q @ np.linalg.inv(rest), rest @ r

    def as_field(self, values: Reals) -> Reals:
        """Set `(local dofs, columns)` values to zero off the site, in place, and return them."""
        return values if self.rows.all() else np.multiply(values, self.rows[:, None], out=values)


class OnCells(OnFacets):
    """The domain, or the fine cells of a mask. Collective.

    Args:
        mass: The mass matrix of those cells.
        hierarchy: The fine mesh.
        cells: `(owned fine cells,)`, the mask; None for all.
    """

    def __init__(self, mass: CellMatrices, hierarchy: Hierarchy, cells: Mask | None) -> None:
        super().__init__(mass, hierarchy)
        self.rows = hierarchy.nodes_of(cells)
        self.region = Region(cells, mass, self.rows)

    def sample(self, name: str, field: ScalarField, baseline: float = 0.0) -> Sampled:
        """Project data that lives on cells, and interpolate any other."""
        return sample_load(name, field, self._hierarchy, self.region, baseline)


class AtPoints(Site):
    """Wells or sensors, with the Euclidean norm. Collective.

    Args:
        points: Where they are.
        matrices: Their block of the optimality system.
        domain: The whole domain, whose lumped mass turns a rate into a density.
    """

    def __init__(self, points: Points, matrices: CellMatrices, domain: OnCells) -> None:
        self.points, self.matrices, self.rows = points, matrices, np.ones(len(points), dtype=bool)
        self._hierarchy, self._volumes = matrices.hierarchy, domain.weights
        self._shares = self._whole_loads()

    def _whole_loads(self) -> scipy.sparse.csc_array:
        """Return the points' loads as consistent vectors."""
        loads, halo = self.points.loads, self._hierarchy.halo
        parts = (loads[:, first : first + 16].toarray() for first in range(0, loads.shape[1], 16))
        return scipy.sparse.hstack([scipy.sparse.csc_array(halo.assemble(part)) for part in parts])

    def sample(self, name: str, field: ScalarField, baseline: float = 0.0) -> Sampled:
        """Return one finite value for each point."""
        return Sampled(self.checked(name, self.limits(name, field, AtJumps.MEAN)[None])[0], 0.0)

    def limits(self, name: str, field: ScalarField, jumps: AtJumps) -> Reals:
        """Take one value for each point, one for all, or a field to be read at the points."""
        if is_ufl(field) or isinstance(field, Raster):
            nodal = nodal_values(name, field, self._hierarchy, False, jumps)
            return self.points.values(nodal)
        x = np.pad(self.points.x.T, [(0, 3 - self._hierarchy.dimension), (0, 0)])
        with collective(self._hierarchy.comm):
            given = field(x) if callable(field) else field
            if isinstance(given, Mapping):
                given = self.points.in_order(name, given)
            values = real_array(name, given, f"a number for each of the {self.points.name}")
        rows = values[None] if values.ndim else np.full((1, len(self.points)), values)
        return self.checked(name, rows, finite=False)[0]

    def checked(self, name: str, rows: Reals, finite: bool = True) -> Reals:
        """Return a copy of `(count, points)` values, which must be the same on every rank."""
        count, kind = len(self.points), self.points.name
        with collective(self._hierarchy.comm):
            rows = np.array(real_array(name, rows, "an array of real numbers"))
            if rows.shape[1:] != (count,):
                raise ValueError(
                    f"{name} has values of shape {rows.shape[1:]}, but there are {count} {kind}. "
                    "Pass one value for each, in their order."
                )
            for _, point in np.argwhere(~np.isfinite(rows) & finite):
                raise ValueError(
                    f"{name} is not finite at {self.place(point)}. Replace the value, or leave "
                    f"that point out of {kind}."
                )
        require_same(
            self._hierarchy.comm, **{f"The checksum of {name}": zlib.crc32(rows.tobytes())}
        )
        return rows

    def place(self, row: int) -> str:
        """Return the point's name or number."""
        return self.points.label(row)

    def trace(self, functions: Reals) -> Reals:
        """Return the `(points, columns)` values of `(local dofs, columns)` functions."""
        return self.points.values(functions)

    def load(self, values: Reals) -> Reals:
        """Return the additive `(local dofs, columns)` load of `(points, columns)` rates."""
        return self.points.loads @ values

    def products(self, left: Reals, right: Reals) -> Reals:
        """Return the `(m, n)` Euclidean products of `(points, m)` and `(points, n)` values."""
        return left.T @ right

    def squares(self, values: Reals) -> Reals:
        """Return `(columns,)`, the sums of the squares of `(points, columns)` values."""
        return (values**2).sum(axis=0)

    def orthonormalised(self, values: Reals) -> tuple[Reals, Reals]:
        """Return an orthonormal Q `(points, k)` and a triangular R with `values = Q R`.

        Q lies among the combinations of points that can see a function at all.
        """
        seeing = self.points.combinations[0]
        q, r = np.linalg.qr(seeing.T @ values)
        return seeing @ q, r

    def as_field(self, values: Reals) -> Reals:
        """Spread each rate over the nodes around its point, as a density with that integral."""
        return self._shares @ values / self._volumes
