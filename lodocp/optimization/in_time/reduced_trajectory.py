"""An answer for actuators, which is kept as a combination of the basis."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lodocp.arrays import Reals
from lodocp.multigrid.block_system import relative
from lodocp.optimization.in_time.dynamics import Dynamics
from lodocp.optimization.in_time.trajectory import Trajectory
from lodocp.parallel import summed
from lodocp.systems.tolerance import negligible_share

# The steps whose states are formed together, where all of them are not needed at once.
_BATCH = 16


@dataclass(frozen=True, eq=False, kw_only=True)
class ReducedTrajectory(Trajectory):
    """Some rates, and their state in a reduced model.

    Attributes:
        dynamics: The model.
        offset: `(local dofs, width or 1)`, the state without control.
        rates: `(steps, actuators)`.
        units: `(actuators,)`, rates of the size that the problem is about; None if not known.
    """

    dynamics: Dynamics
    offset: Reals
    rates: Reals
    units: Reals | None = None

    @cached_property
    def _combinations(self) -> Reals:
        return self.dynamics.combinations(self.rates)

    def states(self, which: slice) -> Reals:
        """Return `(steps, local dofs)`, the relative states at some steps."""
        states = self._combinations[which] @ self.dynamics.functions.T
        if self.offset.shape[1] == 1:
            return np.add(states, self.offset.T, out=states)
        numbers = range(len(self.rates))[which]
        for first in range(0, len(states), _BATCH):
            some = numbers[first : first + _BATCH]
            part = slice(some.start, some.stop, some.step)
            states[first : first + _BATCH] += self.evolution.steps.rows(self.offset, part)
        return states

    def control_history(self) -> Reals:
        """Return `(actuators, width)`, the rates."""
        return self.evolution.steps.history(self.rates)

    @cached_property
    def _added(self) -> Reals:
        """`(terms, width)`, R c: what the rates add to the observation."""
        return self.evolution.steps.history(self._combinations @ self.dynamics.observed.T)

    @cached_property
    def readings(self) -> Reals | None:
        """`(sensors, width)`, the relative readings; None without sensors."""
        observation = self.targets.observation
        return observation.trace(self.offset) + self._added if observation.columns else None

    @cached_property
    def squared_distance(self) -> float:
        """Twice the tracking terms of the cost."""
        targets = self.targets
        if self.readings is not None or targets.are_absent:
            return 0.0 if self.readings is None else targets.squared_distance(self.readings)
        weights, data = targets.lacking(self.offset, self.dynamics.in_terms)
        added = self.evolution.steps.rows(self._added)
        change = float((weights * added * (added - 2 * data)).sum())
        return max(targets.squared_distance(self.offset) + change, 0.0)

    def change_of_state(self, coarser: "ReducedTrajectory", offset_error: float) -> float:
        """Return the larger relative change from a coarser model's state, in energy or in L2.

        Args:
            coarser: An answer on the first functions of this one's basis.
            offset_error: The relative error of the state without control.
        """
        fine = self.evolution.fine
        steps = self.evolution.steps
        functions = self.dynamics.functions
        own = self._combinations
        change = own.copy()
        change[:, : coarser._combinations.shape[1]] -= coarser._combinations
        shares = steps.lengths / steps.duration

        errors = []
        squares = []
        for matrices in (fine.energy, fine.mass):
            gram = self.dynamics.grams[matrices]
            image = matrices @ self.offset
            cross = steps.rows(summed(fine.comm, functions.T @ image))
            by_step = summed(fine.comm, np.einsum("ij,ij->j", self.offset, image))
            of_offset = abs(steps.integral(by_step)) / steps.duration
            squares.append(of_offset + shares @ (own * (own @ gram + 2 * cross)).sum(axis=1))
            of_change = abs(shares @ (change * (change @ gram)).sum(axis=1))
            errors.append(of_change**0.5 + offset_error * of_offset**0.5)
        integrals = fine.equation.domain.integrals
        total = (
            shares @ own @ integrals(functions)
            + steps.integral(integrals(self.offset)) / steps.duration
        )
        energy, whole = np.maximum(squares, 0)
        wave = fine.equation.typical_stiffness / fine.equation.volume * whole
        floors = negligible_share(1e-2) ** 2 * np.array([wave * (energy <= 1e-18 * wave), whole])
        sizes = np.sqrt(np.maximum([energy, whole - total**2 / fine.equation.volume], floors))
        return float(relative(np.array(errors), sizes).max())
