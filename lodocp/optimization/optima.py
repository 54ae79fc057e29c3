"""The arrays behind the solutions for some targets."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np

from lodocp.arrays import Complexes, Indices, Reals
from lodocp.loops import record, sparse_loops
from lodocp.optimization.model import Model
from lodocp.optimization.solve_options import Multipliers, SolveOptions
from lodocp.optimization.targets import SampledTargets
from lodocp.systems.solver import Failure


def _write_scaled(values: Reals, factor: float, out: Reals) -> None:
    """Set `out` to a multiple of some `(rows, columns)` values."""
    if out.shape != values.shape or out.strides[0] != out.itemsize or not out.flags.aligned:
        np.multiply(values, factor, out=out)
        return
    source, image = (record(x.ctypes.data, *(n // 8 for n in x.strides)) for x in (values, out))
    sparse_loops().call("write_scaled", *values.shape, source, float(factor), image)


@dataclass(frozen=True, kw_only=True)
class Optima(ABC):
    """The solutions for some targets, column by column.

    Attributes:
        iterations: `(columns,)`, the steps on the fine problem that each took.
        failure: How the solve fell short; None if it did not.
        newton_steps: With inequalities, the steps of the method that meets them.
        error_bound: The method's own bound on the relative errors, if it has one.
        multipliers: The shadow prices of `total` and `constraints`.
    """

    model: Model
    options: SolveOptions
    targets: SampledTargets
    iterations: Indices
    failure: Failure | None = None
    newton_steps: int | None = None
    error_bound: float | None = None
    multipliers: Multipliers = field(default_factory=lambda: Multipliers())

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

    def adjoints(self) -> Reals:
        """Return `(local dofs, columns)`, the consistent values of p."""
        return self.w.real

    def relative_states(self) -> Reals:
        """Return `(local dofs, columns)`, the consistent values of y, as the solvers have it."""
        return self.w.imag / self.options.scale

    def unclipped(self) -> Reals:
        """Return `(rows, columns)`, u_d + (p - price) / gamma, before any bounds or sparsity."""
        return self.options.unclipped(self.w.real)

    def active_set(self) -> Indices:
        """Return `(rows, columns)`: -1 at the lower bound, 1 at the upper one, and else 0."""
        return self.options.active_set(self.unclipped())

    def control_values(self) -> Reals:
        """Return `(rows, columns)`, the control u, within its bounds."""
        return self.options.clip(self.unclipped())

    def controls(self, out: Reals) -> Reals:
        """Write the nodal values of u, which are zero where it does not act.

        Args:
            out: `(local dofs, columns)`, overwritten and returned.
        """
        if self.options.is_proportional:
            _write_scaled(self.w.real, 1 / self.options.gamma, out)
        else:
            out[:] = self.control_values()
        return self.model.fine.control.as_field(out)

    def states(self, out: Reals) -> Reals:
        """Write the nodal values of y, which are zero outside the domain.

        Args:
            out: `(local dofs, columns)`, overwritten and returned.
        """
        _write_scaled(self.w.imag, 1 / self.options.scale, out)
        return self.model.fine.equation.as_field(out)

    def observed(self) -> Reals:
        """Return C y. Collective."""
        return self.model.fine.observation.trace(self.relative_states())

    def _distances(self) -> Reals:
        """Return |y - y_d|^2 for each column, with y_d as sampled. Collective."""
        return self.options.observation.squares(self.observed() - self.targets.values)

    def _efforts(self) -> Reals:
        """Return |u - u_d|^2 for each column, with u_d as sampled. Collective."""
        desired = self.options.desired_values
        control = self.control_values()
        return self.model.fine.control.squares(control if desired is None else control - desired)

    @cached_property
    def squared_distances(self) -> Reals:
        """`(columns,)`, |y - y_d|^2. Collective when first read."""
        return self._distances() + self.targets.unsampled

    @cached_property
    def squared_efforts(self) -> Reals:
        """`(columns,)`, |u - u_d|^2. Collective when first read."""
        return self._efforts() + (self.options.desired.unsampled if self.options.desired else 0)

    def costs(self) -> Reals:
        """Return the cost of each column, with all its terms. Collective."""
        options = self.options
        operator = self.model.fine.control
        costs = (self.squared_distances + options.gamma * self.squared_efforts) / 2
        if options.price is not None:
            costs += operator.products(options.price, self.control_values())[0]
        if options.sparsity is not None:
            costs += operator.integrals(options.sparsity * abs(self.control_values()))
        return costs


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

    @cached_property
    def _by_solver(self) -> Reals | None:
        """`(2, columns)`, |u|^2 and |y - y_d|^2, if the linear solver has a quick way to both."""
        options = self.options
        if not options.is_proportional or options.observation is not self.model.fine.observation:
            return None
        factors = (1 / options.gamma, 1 / options.scale)
        with self.model.working():
            return self.model.solver.squared_misses(self.values, factors, self.targets.values)

    def _distances(self) -> Reals:
        return super()._distances() if self._by_solver is None else self._by_solver[1]

    def _efforts(self) -> Reals:
        return super()._efforts() if self._by_solver is None else self._by_solver[0]
