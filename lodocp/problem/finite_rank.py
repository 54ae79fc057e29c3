"""A control or an observation that is a few numbers, such as the rates of wells."""

import zlib
from collections.abc import Mapping

import numpy as np
import scipy.sparse

from lodocp.arrays import Reals
from lodocp.assembly.cell_matrices import CellMatrices
from lodocp.data.columns import Columns
from lodocp.data.data_types import ScalarField, is_ufl, real_array
from lodocp.data.loads import Sampled
from lodocp.data.sampling import AtJumps, nodal_values
from lodocp.parallel import collective, require_same
from lodocp.problem.operators import OnCells, Operator
from lodocp.raster import Raster


class FiniteRank(Operator):
    """Some columns, with the Euclidean norm. Its rows are the same on every rank. Collective.

    Args:
        columns: The loads.
        matrices: The columns' block of the optimality system.
        domain: The whole domain, whose lumped mass turns a load into a density.
    """

    columns: Columns

    def __init__(self, columns: Columns, matrices: CellMatrices, domain: OnCells) -> None:
        self.columns = columns
        self.matrices = matrices
        self.rows = np.ones(len(columns), dtype=bool)
        self._hierarchy = matrices.hierarchy
        self.measure = self._hierarchy.comm.allreduce(float(matrices.entries.sum()))
        self._volumes = domain.weights
        self._whole_loads = self._consistent(columns.loads)

    def _consistent(self, loads: scipy.sparse.csc_array) -> scipy.sparse.csc_array:
        """Return additive loads with the ranks' shares summed, sixteen columns at a time."""
        halo = self._hierarchy.halo
        parts = (loads[:, first : first + 16].toarray() for first in range(0, loads.shape[1], 16))
        return scipy.sparse.hstack([scipy.sparse.csc_array(halo.assemble(part)) for part in parts])

    def sample(self, name: str, field: ScalarField, origin: float = 0.0) -> Sampled:
        """Return one finite value for each column."""
        return Sampled(self.checked(name, self.limits(name, field, AtJumps.MEAN)[None])[0], 0.0)

    def limits(self, name: str, field: ScalarField, jumps: AtJumps) -> Reals:
        """Take one value for each column, one for all, or a field to be read at their places."""
        columns = self.columns
        x = columns.positions
        if x is not None and (is_ufl(field) or isinstance(field, Raster)):
            return columns.values(nodal_values(name, field, self._hierarchy, False, jumps))
        with collective(self._hierarchy.comm):
            given = field
            if x is not None and callable(field):
                given = field(np.pad(x.T, [(0, 3 - x.shape[1]), (0, 0)]))
            if isinstance(given, Mapping):
                given = columns.in_order(name, given)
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
            for _, column in np.argwhere(~np.isfinite(rows) & finite):
                raise ValueError(
                    f"{name} is not finite at {self.place(column)}. Replace the value, or leave "
                    f"that point out of {kind}."
                )
        require_same(comm, **{f"The checksum of {name}": zlib.crc32(rows.tobytes())})
        return rows

    def place(self, row: int) -> str:
        """Return the column's name or number."""
        return self.columns.label(row)

    def trace(self, functions: Reals) -> Reals:
        """Return the `(n, columns)` readings of `(local dofs, columns)` functions."""
        return self.columns.values(functions)

    def load(self, values: Reals) -> Reals:
        """Return the additive `(local dofs, columns)` load of `(n, columns)` numbers."""
        return self.columns.loads @ values

    def products(self, left: Reals, right: Reals) -> Reals:
        """Return the Euclidean products between the columns of two arrays with n rows."""
        return left.T @ right

    def squares(self, values: Reals) -> Reals:
        """Return `(columns,)`, the sums of the squares of `(n, columns)` values."""
        return (values**2).sum(axis=0)

    def orthonormalised(self, values: Reals) -> tuple[Reals, Reals]:
        """Return an orthonormal Q `(n, k)` and a triangular R with `values = Q R`.

        Q lies among the combinations of the columns that can see a function at all.
        """
        seeing = self.columns.combinations[0]
        q, r = np.linalg.qr(seeing.T @ values)
        return seeing @ q, r

    def as_field(self, values: Reals) -> Reals:
        """Return the load of some numbers as a nodal density with the same integral."""
        return self._whole_loads @ values / self._volumes
