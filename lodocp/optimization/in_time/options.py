"""The checked options of one call in time."""

from dataclasses import dataclass
from typing import NamedTuple

from lodocp.arrays import Reals
from lodocp.optimization.solve_options import LinearLimits, SolveOptions


class Initial(NamedTuple):
    """An initial state.

    Attributes:
        values: `(local dofs, 1)`, y_0.
        stays: Whether the state stays as it is without a control.
    """

    values: Reals
    stays: bool


@dataclass(frozen=True, eq=False, kw_only=True)
class OptionsInTime(SolveOptions):
    """The options of a steady call, in which every `(rows, 1)` array may be a history instead.

    Attributes:
        initial: The initial state.
        desired_history: u_d, if that is not zero.
        desired_unsampled: The integral over time of what the fine space misses of u_d, squared.
        totals: `(2, width or 1)`, the limits on the sum of the rates, if any.
        ramp: `(rates, width or 1)`, the limits on the rates' change in a unit of time, if any.
        cumulative: Limits on the rates' integrals over the time.
    """

    initial: Initial
    desired_history: Reals | None = None
    desired_unsampled: float = 0.0
    totals: Reals | None = None
    ramp: Reals | None = None
    cumulative: tuple[LinearLimits, ...] = ()

    @property
    def desired_values(self) -> Reals | None:
        """u_d as a history; None for zero."""
        return self.desired_history

    @property
    def is_linear(self) -> bool:
        """Whether the optimum solves one linear system."""
        has_limits = self.totals is not None or self.ramp is not None or self.cumulative
        return super().is_linear and not has_limits
