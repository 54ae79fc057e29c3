"""Optima that are made of responses, each checked against its tolerance.

Mostly the quick bound of `sensitivity` shows that an answer is good. If it does not, the responses
are refined with their residuals on the fine mesh, and the answer is found again. If the bound is
still too high, the difference of the two answers measures the error.
"""

import logging
import math
from dataclasses import replace

import numpy as np

from lodocp.multigrid.block_system import relative
from lodocp.optimization.finite_rank.method import FiniteRankProblem
from lodocp.optimization.finite_rank.optima import FiniteRankOptima
from lodocp.optimization.model import Model
from lodocp.optimization.optima import Optima
from lodocp.optimization.solve_options import SolveOptions
from lodocp.optimization.targets import SampledTargets
from lodocp.systems.solver import Failure, Status
from lodocp.systems.system import Products
from lodocp.systems.tolerance import Tolerance, negligible_share

logger = logging.getLogger("lodocp")

# A bound within this factor of the tolerance mostly needs only one more rough correction, which
# takes a fifth of the time of a round.
_NEAR = 10
# The first round takes the responses to rounding level, and the second shows what that leaves.
_ROUNDS = 2
# The error over the change between two rounds, which is one draw of a random number.
_MARGIN = 2


def finite_rank_optima(model: Model, options: SolveOptions, targets: SampledTargets) -> Optima:
    """Return the optima of a problem of finite rank, checked against the tolerance. Collective.

    The first call solves for the responses, and later ones only combine them.

    Args:
        model: It keeps the responses.
        options: Gamma, the bounds and the tolerance of this solve.
        targets: The y_d; with inequalities, only one.
    """
    reduced = model.reduced
    rtol = model.rtol_to_meet(options.rtol)
    found = FiniteRankProblem(model, reduced, options, targets).solve()
    if rtol == math.inf:
        return replace(found, error_bound=None)
    if rtol < _bound(found) <= _NEAR * rtol and not found.failure:
        found = FiniteRankProblem(model, reduced.corrected, options, targets).solve()
    for _ in range(_ROUNDS):
        if found.failure or _bound(found) <= rtol:
            return found
        if model.fine.comm.rank == 0:
            logger.debug(
                "The bound on the error is %.1e: refining the responses", found.error_bound
            )
        earlier = found
        reduced = reduced.refined
        found = FiniteRankProblem(model, reduced, options, targets).solve()
        if _bound(found) > rtol and not found.failure:
            change = _change(earlier, found, rtol)
            found = replace(found, error_bound=min(_bound(found), _MARGIN * change))
    if found.failure or _bound(found) <= rtol:
        return found
    return replace(found, failure=_failure(found, rtol))


def _bound(optima: Optima) -> float:
    return (
        math.inf
        if optima.error_bound is None or math.isnan(optima.error_bound)
        else optima.error_bound
    )


def _change(old: Optima, new: FiniteRankOptima, rtol: float) -> float:
    """Return the largest relative change of any column, in energy, state and control."""
    fine = new.model.fine
    w = new.w
    tolerance = Tolerance(fine, rtol)
    step = w - old.w
    if new.forces is not None:  # The forces at neighbouring nodes, and so p, need not be unique.
        step.real = 0
    changes = tolerance.changes(w, Products(step))
    changes[2] = 0  # The control is taken from the optima, and not from p.
    of_fields = tolerance.final_errors(changes, tolerance.sizes(Products(w)))

    # A control is negligible if, at the largest singular value, its effect is negligible beside the
    # data.
    operator = fine.control
    control = new.control_values()
    observation = new.options.observation
    data = np.sqrt(observation.squares(new.targets.values))
    singular_values = new.reduced.fit(observation).problem.values
    least = negligible_share(rtol) * data / max(singular_values, default=math.inf)
    change, size = np.sqrt(
        [operator.squares(control - old.control_values()), operator.squares(control)]
    )
    return float(np.max([of_fields, relative(change, np.maximum(size, least))]))


def _failure(optima: Optima, rtol: float) -> Failure:
    name = optima.model.reduced.responses.columns.name
    return Failure(
        Status.INACCURATE,
        f"rtol={rtol:g} was not reached: rounding changes the answer by "
        f"{_bound(optima):.1e}. Some combinations of the {name} have almost no effect, and "
        f"gamma={optima.options.gamma:g} is too small to settle them. Raise gamma, or use fewer "
        f"{name}.",
    )
