"""The solutions of a problem with wells."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from lodocp.arrays import Complexes, Reals
from lodocp.optimization.optima import Optima
from lodocp.optimization.responses.responses import Responses


@dataclass(frozen=True, kw_only=True)
class WellOptima(Optima):
    """Optimal rates, whose fine fields are made when they are read.

    Attributes:
        responses: The solutions of the state equation that the fields are combined from.
        x: `(wells + floating pieces, columns)`.
        rate_multipliers: `(wells, columns)`, the forces by which bounds hold the rates down.
        forces: `(local dofs, 1)`, the additive ones by which bounds hold the state down, if any.
    """

    responses: Responses
    x: Reals
    rate_multipliers: Reals
    forces: Reals | None = None

    @cached_property
    def _adjoint_parts(self) -> tuple[Reals | None, Reals]:
        """The sensors' responses and the adjoint's coefficients; or None and the adjoint itself."""
        fine = self.model.fine
        responses = self.responses
        deviation = self.targets.values - self.observed()
        with self.model.working():
            if fine.observation.columns and self.model.has_few_observations and self.forces is None:
                return responses.of_observations.values, fine.observation.columns.combinations[
                    0
                ].T @ deviation
            load = fine.observation.load(deviation)
            return None, responses.to(load if self.forces is None else load - self.forces).values

    @cached_property
    def _adjoint(self) -> Reals:
        fine = self.model.fine
        (basis, parts) = self._adjoint_parts
        adjoint = parts if basis is None else basis @ parts
        if not fine.equation.null_space.dimension:
            return adjoint
        # On a floating piece, the condition at the wells fixes the constant.
        at_wells = self.options.gamma * (self.unclipped() - self.options.origin)
        lack = at_wells - fine.control.trace(adjoint)
        constants = np.linalg.lstsq(self.responses.svd.pieces, lack)[0]
        return adjoint + fine.equation.null_space.basis @ constants

    def settle(self) -> None:
        """Solve for the adjoint, unless the sensors' responses give it."""
        _ = self._adjoint if self.model.fine.equation.null_space.dimension else self._adjoint_parts

    @property
    def w(self) -> Complexes:
        """`(local dofs, columns)`, the consistent p + i s y, from the responses."""
        return self._adjoint + 1j * math.sqrt(self.options.gamma) * self._states()

    def column(self, index: int) -> Self:
        """Return the optimum for one target."""
        return replace(
            super().column(index),
            x=self.x[:, [index]],
            rate_multipliers=self.rate_multipliers[:, [index]],
        )

    def unclipped(self) -> Reals:
        """Return u_d + p / gamma at the wells."""
        return self.control_values() + self.rate_multipliers / self.options.gamma

    def control_values(self) -> Reals:
        """Return the rates `(wells, columns)`."""
        return self.x[: len(self.rate_multipliers)]

    def controls(self, out: Reals) -> Reals:
        """Write the rates, spread over the nodes around the wells, to `out`."""
        out[:] = self.model.fine.control.as_field(self.control_values())
        return out

    def _states(self) -> Reals:
        values = self.responses.well_states(self.x)
        bounds = self.options.state_bounds
        # Unless the solve has failed, the clip removes only rounding.
        return values if bounds is None or self.failure else bounds.project(values)

    def states(self, out: Reals) -> Reals:
        """Write the `(local dofs, columns)` states of these rates to `out`, and return that."""
        out[:] = self._states()
        return self.model.fine.equation.as_field(out)

    def observed(self) -> Reals:
        """Return C y."""
        responses = self.responses
        fine = self.model.fine
        seen = responses.wells_seen @ responses.combined(self.control_values())
        seen += responses.uncontrolled_seen
        if fine.equation.null_space.dimension:
            seen += responses.pieces_seen @ self.x[len(self.rate_multipliers) :]
        return seen
