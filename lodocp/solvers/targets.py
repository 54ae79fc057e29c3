"""The targets of `solve_many`, checked and copied."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from lodocp.linalg.halo import Halo
from lodocp.parallel import collective, require_same
from lodocp.problem.expressions import values_in
from lodocp.problem.fine import FineProblem, sample_target
from lodocp.problem.sampling import is_ufl, real_array, require_finite

# Columns that are handled together: enough for GEMM, few enough to reuse the work arrays.
CHUNK = 64


class Targets:
    """A number of targets, handed out as fine nodal values. Collective.

    Attributes:
        coarse: Their values `(coarse vertices, count)` on every rank, if they are coarse.
    """

    def __init__(self, targets: Any, on: str, fine: FineProblem) -> None:
        self._hierarchy = hierarchy = fine.hierarchy
        with collective(hierarchy.comm):
            if on not in ("fine", "coarse"):
                raise ValueError(f"on must be 'fine' or 'coarse', not {on!r}.")
            if is_ufl(targets) or isinstance(targets, str) or not isinstance(targets, Iterable):
                raise TypeError(
                    "targets must be a sequence of targets or an array (count, local dofs), not "
                    f"{type(targets).__name__}. For a single target use solve."
                )
            stacked = isinstance(targets, np.ndarray) and targets.ndim != 1
            targets = targets if stacked else list(targets)
        require_same(hierarchy.comm, on=on, **{"The number of targets": len(targets)})
        self.count: int = len(targets)
        self.remainders = np.zeros(self.count)
        self.coarse: np.ndarray | None = None
        if on == "coarse":
            self.coarse = self._from_coarse(targets if stacked else self._coarse_rows(targets))
        elif stacked:
            self._fine = self._from_fine(targets)
        else:
            self._fine = np.empty((self.count, hierarchy.halo.size))
            for index, target in enumerate(targets):
                self._fine[index], self.remainders[index] = sample_target(
                    f"targets[{index}]", target, fine
                )

    def parts(self) -> list[slice]:
        """Return the targets of each chunk."""
        return [slice(first, first + CHUNK) for first in range(0, self.count, CHUNK)]

    def rows(self, part: slice) -> np.ndarray:
        """Return the consistent values `(targets, local dofs)` of some targets."""
        if self.coarse is None:
            return self._fine[part]
        return np.ascontiguousarray((self._hierarchy.prolongation @ self.coarse[:, part]).T)

    def column(self, index: int) -> np.ndarray:
        """Return the consistent values `(local dofs, 1)` of one target."""
        return self.rows(slice(index, index + 1)).T

    def _from_fine(self, rows: np.ndarray) -> np.ndarray:
        hierarchy, halo = self._hierarchy, self._hierarchy.halo
        with collective(hierarchy.comm):
            rows = _checked(rows, "fine", halo)
            copies = np.empty((len(rows), halo.size))
            for index, (copy, row) in enumerate(zip(copies, rows[:, : halo.owned], strict=True)):
                copy[: halo.owned] = row
                require_finite(f"targets[{index}]", row, hierarchy.points, hierarchy.dimension)
        return halo.spread(copies.T).T

    def _from_coarse(self, rows: Any) -> np.ndarray:
        hierarchy = self._hierarchy
        with collective(hierarchy.comm):
            rows = _checked(rows, "coarse", hierarchy.coarse_halo)
        values = hierarchy.vertex_values(rows.T)
        for index in np.flatnonzero(~np.isfinite(values).all(axis=0)):
            points = hierarchy.coarse.points.T
            require_finite(f"targets[{index}]", values[:, index], points, hierarchy.dimension)
        return values

    def _coarse_rows(self, targets: list[Any]) -> np.ndarray:
        """Return the owned coarse nodal values of numbers, callables, Functions or rows."""
        space, halo = self._hierarchy.coarse_space, self._hierarchy.coarse_halo
        rows, x = np.empty((len(targets), halo.owned)), space.tabulate_dof_coordinates().T
        with collective(self._hierarchy.comm):
            for index, (row, target) in enumerate(zip(rows, targets, strict=True)):
                if (own := values_in(space, target)) is not None:
                    target = own
                elif callable(target) and not is_ufl(target):
                    target = target(x.copy()) if x.size else 0
                kinds = "a number, a callable, a Function of coarse_function_space or its values"
                values = real_array(f"With on='coarse', targets[{index}]", target, kinds)
                row[:] = (
                    _checked(values[None], "coarse", halo)[0, : len(row)] if values.ndim else values
                )
        return rows


def _checked(rows: Any, on: str, halo: Halo) -> np.ndarray:
    rows = real_array("targets", rows, "an array of real numbers")
    if rows.ndim != 2 or rows.shape[1] not in (halo.size, halo.owned):
        raise ValueError(
            f"targets has shape {rows.shape}, but with on={on!r} it must be (count, {halo.size}): "
            f"one row for each target, with this rank's nodal values on the {on} space."
        )
    return rows
