"""The arrays behind the solutions for some targets."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from lodocp.arrays import Complexes, Indices, Reals
from lodocp.optimization.model import Model
from lodocp.optimization.solve_options import SolveOptions
from lodocp.optimization.targets import SampledTargets
from lodocp.systems.solver import Failure


def _write_scaled(values: Reals, factor: float, out: Reals) -> None:
    """Set `out` to a multiple of `(rows, columns)` values, read in the order in which they lie."""
    np.multiply(
        values, factor, out=out, order="C" if values.strides[0] > values.strides[1] else "K"
    )


@dataclass(frozen=True, kw_only=True)
class Optima(ABC):
    """The solutions for some targets, column by column.

    Attributes:
        iterations: `(columns,)`, the steps on the fine problem that each took.
        failure: How the solve fell short; None if it did not.
        newton_steps: With inequalities, the steps of the method that meets them.
        error_bound: The method's own bound on the relative errors, if it has one.
    """

    model: Model
    options: SolveOptions
    targets: SampledTargets
    iterations: Indices
    failure: Failure | None = None
    newton_steps: int | None = None
    error_bound: float | None = None

    @property
    @abstractmethod
    def w(self) -> Complexes:
        """`(local dofs, columns)`, the consistent values of p + i s y."""

    def settle(self) -> None:  # noqa: B027
        """Do now whatever of `w` would communicate later. Collective."""

    def column(self, index: int) -> Self:
        """Return the optimum for one target."""
        return replace(
            self, targets=self.targets.column(index), iterations=self.iterations[[index]]
        )

    def unclipped(self) -> Reals:
        """Return `(rows, columns)`, u_d + p / gamma, before any bounds."""
        return self.options.unclipped(self.w.real)

    def control_values(self) -> Reals:
        """Return `(rows, columns)`, the control u, within its bounds."""
        return self.options.clip(self.unclipped())

    def controls(self, out: Reals) -> Reals:
        """Write the nodal values of u, which are zero where it does not act.

        Args:
            out: `(local dofs, columns)`, overwritten and returned.
        """
        if self.options.bounds is None and self.options.desired is None:
            _write_scaled(self.w.real, 1 / self.options.gamma, out)
        else:
            out[:] = self.control_values()
        return self.model.fine.control.as_field(out)

    def states(self, out: Reals) -> Reals:
        """Write the nodal values of y, which are zero outside the domain.

        Args:
            out: `(local dofs, columns)`, overwritten and returned.
        """
        _write_scaled(self.w.imag, self.options.gamma**-0.5, out)
        return self.model.fine.equation.as_field(out)

    def observed(self) -> Reals:
        """Return C y. Collective."""
        return self.model.fine.observation.trace(self.w.imag * self.options.gamma**-0.5)

    def _distances(self) -> Reals:
        """Return |y - y_d|^2 for each column, with y_d as sampled. Collective."""
        fine = self.model.fine
        return fine.observation.squares(self.observed() - self.targets.values)

    def _efforts(self) -> Reals:
        """Return |u - u_d|^2 for each column, with u_d as sampled. Collective."""
        return self.model.fine.control.squares(self.control_values() - self.options.origin)

    @cached_property
    def squared_distances(self) -> Reals:
        """`(columns,)`, |y - y_d|^2. Collective when first read."""
        return self._distances() + self.targets.unsampled

    @cached_property
    def squared_efforts(self) -> Reals:
        """`(columns,)`, |u - u_d|^2. Collective when first read."""
        return self._efforts() + (self.options.desired.unsampled if self.options.desired else 0)

    def costs(self) -> Reals:
        """Return |y - y_d|^2 / 2 + gamma |u - u_d|^2 / 2 for each column. Collective."""
        return (self.squared_distances + self.options.gamma * self.squared_efforts) / 2


@dataclass(frozen=True, kw_only=True)
class FieldOptima(Optima):
    """Solutions that were found as fine fields.

    Attributes:
        values: `(local dofs, columns)`, the consistent p + i s y.
    """

    values: Complexes

    @property
    def w(self) -> Complexes:
        """`(local dofs, columns)`, the consistent values of p + i s y."""
        return self.values

    def column(self, index: int) -> Self:
        """Return the optimum for one target."""
        return replace(super().column(index), values=self.values[:, [index]])
