"""Answers from reduced models, each checked against its tolerance.

An answer is found on two levels of the basis. If it changes by less than the tolerance, the finer
one is returned, which is mostly far nearer still. Otherwise the poles are doubled again. Each level
also has a more accurate state without control.
"""

import logging
from dataclasses import replace
from typing import Protocol

from lodocp.arrays import Reals
from lodocp.optimization.in_time.dynamics import Dynamics
from lodocp.optimization.in_time.krylov_basis import TOLERANCES
from lodocp.optimization.in_time.model import ModelInTime
from lodocp.optimization.in_time.options import OptionsInTime
from lodocp.optimization.in_time.trajectory import Trajectory
from lodocp.systems.multigrid import unvouched
from lodocp.systems.solver import Failure, Status
from lodocp.systems.tolerance import DEFAULT_RTOL

logger = logging.getLogger("lodocp")

# A solver that is asked for less, or for nothing, aims at this. Optima magnify the rounding errors
# of a reduced model.
_TIGHTEST = 1e-6


class Reduction[T: Trajectory](Protocol):
    """A way to answer one call on any reduced model."""

    def solve(self, dynamics: Dynamics, offset: Reals) -> T:
        """Return the answer on a model, given the history of the state without control."""

    def change(self, old: T, new: T, offset_error: float) -> float:
        """Return the largest relative change between the answers on two levels."""


def checked[T: Trajectory](
    model: ModelInTime, options: OptionsInTime, reduction: Reduction[T]
) -> T:
    """Return the answer on the first level at which it stays. Collective."""
    goal = options.rtol if options.named else max(options.rtol, _TIGHTEST)
    # A solver whose own tolerance is tighter than the promise only aims at that.
    allowed = (
        options.rtol
        if options.named
        else max(options.rtol, DEFAULT_RTOL * (options.rtol < _TIGHTEST))
    )
    old = None
    for level, rtol in enumerate(TOLERANCES):
        offset, offset_error = model.uncontrolled(options.initial, rtol)
        new = reduction.solve(model.basis.dynamics(level), offset)
        if old is not None:
            error = max(
                reduction.change(old, new, offset_error), 0 if new.failure else new.error_bound
            )
            if model.fine.comm.rank == 0:
                logger.debug("On level %d of the basis the answer changes by %.1e", level, error)
            if error <= (DEFAULT_RTOL if new.failure else goal):
                break
        old = new
    failure = new.failure
    if failure is None and max(model.basis.error_bound, offset_error) > DEFAULT_RTOL:
        failure = unvouched(allowed)
    if failure is None and not error <= allowed:
        failure = Failure(
            Status.INACCURATE,
            f"rtol={allowed:g} was not reached: between the two finest reduced models the answer "
            f"changes by {error:.1e}. Some controls have almost no effect, and gamma="
            f"{options.gamma:g} is too small to settle them. Raise gamma, or take longer steps.",
        )
    return replace(new, error_bound=error, failure=failure)
