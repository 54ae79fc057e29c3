"""Optima that are kept as a few coefficients, whose fine fields are made when they are read."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Self

import numpy as np

from lodocp.arrays import Complexes, Indices, Reals
from lodocp.optimization.optima import Optima
from lodocp.optimization.reduction.reduced_model import ReducedModel
from lodocp.optimization.reduction.sensitivity import Solved
from lodocp.systems.system import Equation

# The adjoint is solved to this share of the tolerance, and then corrected once.
_ADJOINT_SHARE = 0.01


@dataclass(frozen=True)
class Coefficients:
    """Some optima in the terms of a `ReducedModel`. Every array has a column for each.

    Attributes:
        control: `(n, columns)`, a = V* u.
        state: `(n, columns)`, the coefficients of Y in the state, beside `FiniteRankOptima.offset`.
        constants: `(k, columns)`, c.
        residual: `(m, columns)`, y_d - C y in the basis of the `Fit`.
        adjoint_constants: `(k, columns)`, the coefficients of N in the adjoint.
        wanted: `(n, columns)`, V* B* p / gamma for a distributed control. For rates, the rates.
        bound_multipliers: `(n, columns)`, for rates, the forces by which bounds hold them down.
    """

    control: Reals
    state: Reals
    constants: Reals
    residual: Reals
    adjoint_constants: Reals
    wanted: Reals
    bound_multipliers: Reals

    def column(self, index: int) -> Self:
        """Return the coefficients of one optimum."""
        return type(self)(*(getattr(self, field.name)[:, [index]] for field in fields(self)))


@dataclass(frozen=True, kw_only=True)
class FiniteRankOptima(Optima):
    """Optima of a problem of finite rank.

    Attributes:
        reduced: The model that the fields are combined from.
        coefficients: The optima in the terms of that model.
        offset: `(local dofs, 1)`, the part of the state that is not linear in the coefficients.
        unreached: `(columns,)`, the squared norm of the part of y_d that no control can give.
        forces: `(local dofs, 1)`, the additive forces by which bounds hold the state down, if any.
    """

    reduced: ReducedModel
    coefficients: Coefficients
    offset: Solved
    unreached: Reals
    forces: Reals | None = None

    @property
    def _has_rates(self) -> bool:
        return self.model.fine.control.columns is not None

    def column(self, index: int) -> Self:
        """Return the optimum for one target."""
        coefficients = self.coefficients.column(index)
        unreached = self.unreached[[index]]
        return replace(super().column(index), coefficients=coefficients, unreached=unreached)

    @cached_property
    def _adjoint_parts(self) -> tuple[Reals | None, Reals]:
        """The observation's responses with their coefficients; or None and the adjoint itself."""
        observation = self.options.observation
        responses = self.reduced.responses
        with self.model.working():
            fit = self.reduced.fit(observation)
            rest = fit.split(self.targets.values - self.reduced.uncontrolled_seen)[1]
            deviation = rest + fit.basis @ self.coefficients.residual
            is_combined = self.model.has_few_observations or not self._has_rates
            if observation.columns and is_combined and self.forces is None:
                loaded = observation.columns.combinations[0]
                return responses.of_observations.values, loaded.T @ observation.weigh(deviation)
            load = observation.load(deviation) - (0 if self.forces is None else self.forces)
            rtol = _ADJOINT_SHARE * min(self.options.rtol, 0.01)
            return None, responses.to(load, Equation.ADJOINT, rtol=rtol).values

    def settle(self) -> None:
        """Solve for the adjoint, or for the responses that it is combined from."""
        _ = self._adjoint_parts

    def adjoints(self) -> Reals:
        """Return `(local dofs, columns)`, the consistent values of p."""
        basis, parts = self._adjoint_parts
        adjoints = parts if basis is None else basis @ parts
        return self.reduced.with_constants(adjoints, self.coefficients.adjoint_constants)

    def relative_states(self) -> Reals:
        """Return `(local dofs, columns)`, the consistent values of y."""
        coefficients = self.coefficients
        values = self.reduced.combined(coefficients.state, coefficients.constants)
        values += self.offset.values
        bounds = self.options.state_bounds
        # Unless the solve has failed, the clip removes only rounding.
        return values if bounds is None or self.failure else bounds.project(values)

    @property
    def w(self) -> Complexes:
        """`(local dofs, columns)`, p + i s y. With gamma = 0 it is i y: p need not be unique."""
        states = 1j * self.options.scale * self.relative_states()
        return states + self.adjoints() if self.options.gamma else states

    def states(self, out: Reals) -> Reals:
        """Write the nodal values of y to `out`, and return that array."""
        out[:] = self.relative_states()
        return self.model.fine.equation.as_field(out)

    def unclipped(self) -> Reals:
        """Return the control before its bounds. It is not taken from p, whose terms may cancel."""
        coefficients = self.coefficients
        if self._has_rates:
            return coefficients.wanted + coefficients.bound_multipliers / self.options.gamma
        return self.options.origin + self.reduced.controls @ coefficients.wanted

    def active_set(self) -> Indices:
        """Return `(rows, columns)`: -1 at the lower bound, 1 at the upper one, and else 0."""
        if self._has_rates:
            return np.sign(self.coefficients.bound_multipliers).astype(np.int8)
        return super().active_set()

    def control_values(self) -> Reals:
        """Return `(rows, columns)`, the control u."""
        return self.coefficients.wanted if self._has_rates else super().control_values()

    def controls(self, out: Reals) -> Reals:
        """Write the nodal values of u to `out`, and return that array."""
        out[:] = self.model.fine.control.as_field(self.control_values())
        return out

    def observed(self) -> Reals:
        """Return C y."""
        return self.reduced.observed(self.coefficients.control, self.coefficients.constants)

    def _distances(self) -> Reals:
        return self.unreached + (self.coefficients.residual**2).sum(axis=0)

    def _efforts(self) -> Reals:
        options = self.options
        if self._has_rates or options.is_clipped or options.has_price:
            return super()._efforts()
        return (self.coefficients.wanted**2).sum(axis=0)
