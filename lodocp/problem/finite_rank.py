"""A control or an observation that is a few numbers, such as the rates of wells."""

import copy
import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse

from lodocp.arrays import Reals
from lodocp.assembly.cell_matrices import CellMatrices
from lodocp.data.columns import Columns
from lodocp.data.data_types import Field, is_ufl, real_array
from lodocp.data.loads import Sampled
from lodocp.data.sampling import AtJumps, nodal_values
from lodocp.parallel import collective, require_same, summed
from lodocp.problem.operators import LowRank, OnCells, Operator
from lodocp.raster import Raster


class FiniteRank(Operator):
    """Some columns, with a weighted Euclidean norm. Its rows are alike on all ranks. Collective.

    Args:
        columns: The loads.
        matrices: The columns' block of the optimality system.
        domain: The whole domain, whose lumped mass turns a load into a density.
        stiffness: A. A column that sets the Dirichlet values g has the load -A g.

    Attributes:
        loads: `(local dofs, n)`, the additive loads on the state equation.
    """

    columns: Columns

    def __init__(
        self, columns: Columns, matrices: CellMatrices, domain: OnCells, stiffness: CellMatrices
    ) -> None:
        self.columns = columns
        self.matrices = matrices
        self.rows = np.ones(len(columns), dtype=bool)
        self._hierarchy = matrices.hierarchy
        self.measure = self._hierarchy.comm.allreduce(float(matrices.entries.sum()))
        self.unit = columns.totals[:, None]
        self._weights = np.ones((len(columns), 1))
        self._volumes = domain.weights
        self._whole_loads = self._consistent(columns.inflows)
        self.loads = columns.inflows
        for index in np.flatnonzero(columns.is_value):
            load = -stiffness.by_differences(columns.lifting[:, [index]].toarray())
            place = scipy.sparse.csc_array(np.eye(1, len(columns), index))
            self.loads = self.loads + scipy.sparse.csc_array(load) @ place

    @property
    def gain(self) -> float:
        """A bound on the norm of the readings of a function whose values are at most 1 in size."""
        return float(np.sqrt(self.squares(self.columns.sizes[:, None])[0]))

    @property
    def rank(self) -> int:
        """The number of columns that have a weight."""
        return int(self.rows.sum())

    @property
    def update(self) -> LowRank | None:
        """B W B^T less `matrices`, for columns that reach beyond one cell."""
        if self.columns.is_local:
            return None
        loads = scipy.sparse.hstack([self.columns.loads, self.columns.anchors], format="csc")
        return LowRank(loads, np.append(self._weights, -self._weights))

    def weighted(self, weights: Reals | float) -> "FiniteRank":
        """Return this operator with one weight for all columns, or `(n, 1)` weights."""
        other = copy.copy(self)
        other._weights = self._weights * weights
        other.rows = other._weights[:, 0] > 0
        other.largest_weight = float(other._weights.max())
        other.matrices = self.columns.matrices(other._weights[:, 0])
        return other

    def weigh(self, values: Reals) -> Reals:
        """Return `(n, columns)` values times the weights."""
        return self._weights * values

    def _consistent(self, loads: scipy.sparse.csc_array) -> scipy.sparse.csc_array:
        """Return additive loads with the ranks' shares summed, sixteen columns at a time."""
        halo = self._hierarchy.halo
        if halo.comm.size == 1:
            return loads
        parts = (loads[:, first : first + 16].toarray() for first in range(0, loads.shape[1], 16))
        return scipy.sparse.hstack([scipy.sparse.csc_array(halo.assemble(part)) for part in parts])

    def sample(
        self, name: str, field: Field, origin: float = 0.0, absent: float | None = None
    ) -> Sampled:
        """Return one finite value for each column. A dict must have all that count."""
        return Sampled(self.checked(name, self.limits(name, field, AtJumps.MEAN)[None])[0], 0.0)

    def limits(self, name: str, field: Field, jumps: AtJumps, absent: float | None = None) -> Reals:
        """Take one value for each column, one for all, or a field that the columns read."""
        columns = self.columns
        require_same(self._hierarchy.comm, **{name: "a field" if _is_field(field) else "numbers"})
        is_direct = columns.is_local and callable(field) and not is_ufl(field)
        if _is_field(field) and not is_direct:
            values = columns.values(nodal_values(name, field, self._hierarchy, False, jumps))
            is_masked = isinstance(field, Raster) and absent is not None
            return np.where(np.isnan(values), absent or 0.0, values) if is_masked else values
        with collective(self._hierarchy.comm):
            given: Any = field
            if is_direct and (x := columns.positions) is not None:
                given = given(np.pad(x.T, [(0, 3 - x.shape[1]), (0, 0)]))
            if isinstance(given, Mapping):
                given = columns.in_order(name, given, self.rows & (absent is None))
            if isinstance(given, list | tuple):
                gap = np.nan if absent is None else absent
                given = [gap if value is None else value for value in given]
            values = real_array(name, given, f"a number for each of the {columns.name}")
        rows = values[None] if values.ndim else np.full((1, len(columns)), values)
        return self.checked(name, rows, finite=False)[0]

    def checked(self, name: str, rows: Reals, finite: bool = True) -> Reals:
        """Return a copy of `(count, n)` values, which must be the same on every rank."""
        comm = self._hierarchy.comm
        kind = self.columns.name
        with collective(comm):
            rows = np.array(real_array(name, rows, "an array of real numbers"))
            if rows.shape[1:] != (len(self.columns),):
                raise ValueError(
                    f"{name} has values of shape {rows.shape[1:]}, but there are "
                    f"{len(self.columns)} {kind}. Pass one value for each, in their order."
                )
            for _, column in np.argwhere(~np.isfinite(rows) & self.rows & finite):
                raise ValueError(
                    f"{name} is not finite at {self.place(column)}. Replace the value, or leave "
                    f"that one out of {kind}."
                )
            if finite:
                rows[:, ~self.rows] = 0
        require_same(comm, **{f"The checksum of {name}": zlib.crc32(rows.tobytes())})
        return rows

    def place(self, row: int) -> str:
        """Return the column's name or number."""
        return self.columns.label(row)

    def trace(self, functions: Reals) -> Reals:
        """Return the `(n, columns)` readings of `(local dofs, columns)` functions."""
        return summed(self._hierarchy.comm, self.loads.T @ functions)

    def load(self, values: Reals) -> Reals:
        """Return the additive `(local dofs, columns)` load of `(n, columns)` numbers."""
        return self.loads @ self.weigh(values)

    def lifted(self, values: Reals) -> Reals:
        """Return the `(local dofs, columns)` Dirichlet values that some of the numbers set."""
        return self.columns.lifting @ values

    def integrals(self, values: Reals) -> Reals:
        """Return `(columns,)`, the sums of `(n, columns)` values."""
        return values.sum(axis=0)

    def products(self, left: Reals, right: Reals) -> Reals:
        """Return the Euclidean products between the columns of two arrays with n rows."""
        return left.T @ self.weigh(right)

    def squares(self, values: Reals) -> Reals:
        """Return `(columns,)`, the sums of the squares of `(n, columns)` values."""
        return self.weigh(values**2).sum(axis=0)

    def orthonormalised(self, values: Reals) -> tuple[Reals, Reals]:
        """Return an orthonormal Q `(n, k)` and a triangular R with `values = Q R`.

        Without weights, Q lies among the combinations of the columns that see anything.
        """
        if (self._weights != 1).any():
            heaviest_first = np.argsort(-self._weights[:, 0], kind="stable")[: self.rank]
            roots = np.sqrt(self._weights[heaviest_first])
            q, r = np.linalg.qr(roots * values[heaviest_first])
            basis = np.zeros((len(values), len(r)))
            basis[heaviest_first] = q / roots
            return basis, r
        seeing = self.columns.combinations[0]
        q, r = np.linalg.qr(seeing.T @ values)
        return seeing @ q, r

    def as_field(self, values: Reals) -> Reals:
        """Return the load of some numbers as a nodal density with the same integral."""
        return self._whole_loads @ values / self._volumes


def _is_field(value: object) -> bool:
    return callable(value) or isinstance(value, Raster)
