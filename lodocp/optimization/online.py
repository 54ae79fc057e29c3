"""Solving for targets: the online stage, from top to bottom."""

import logging
import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from lodocp.arrays import Complexes, Reals
from lodocp.optimization.bounds import free_of_clamps
from lodocp.optimization.finite_rank.checked import finite_rank_optima
from lodocp.optimization.interior_point import InteriorPoint
from lodocp.optimization.model import Model
from lodocp.optimization.newton import Newton
from lodocp.optimization.optima import FieldOptima, Optima
from lodocp.optimization.solve_options import SolveOptions
from lodocp.optimization.targets import SampledTargets
from lodocp.optimization.total import meet_total
from lodocp.problem.compatibility import balancing_constants, require_solvable
from lodocp.systems.solver import Iterates
from lodocp.systems.system import Products, System
from lodocp.systems.tolerance import Tolerance

logger = logging.getLogger("lodocp")

# A method's own bound below this stands for the estimate: a tighter solve would show no more.
_ROUNDING = 1e-6


def find_optima(
    model: Model,
    options: SolveOptions,
    targets: SampledTargets,
    guess: Optima | None = None,
    near: Optima | None = None,
) -> Optima:
    """Solve the optimality system for some targets, or with inequalities for one. Collective.

    Args:
        model: The problem and its linear solver.
        options: Gamma, the bounds and the tolerance of this solve.
        targets: The y_d.
        guess: An earlier solution on these meshes, whose active set to start from.
        near: The solution of this problem and target for a nearby gamma, to iterate from.
    """
    fine = model.fine
    newton_steps = None
    bound = None
    if options.total is not None and not fine.control.columns:
        return meet_total(partial(find_optima, model, targets=targets), options, guess)
    if _is_finite_rank(model, options):
        return finite_rank_optima(model, options, targets)

    if options.is_linear:
        # The default solver starts from the Galerkin solution, and takes cycles from there.
        system = options.system(fine)
        first = None if near is None else _rescaled(near, options.gamma)
        stop = options.tolerance(fine, options.rtol)
        found = model.solver.solve(system, options.loads(system, targets.values), first, stop)
        if fine.observation.columns and not _is_sound(model, options, targets, found.w):
            return finite_rank_optima(model, options, targets)
    else:
        # These methods take the steps above for one linear system after another.
        found, newton_steps, bound = _with_inequalities(model, options, targets, guess)
    return FieldOptima(
        model=model,
        options=options,
        targets=targets,
        values=_balanced(model, options, found),
        iterations=found.steps,
        failure=found.failure,
        newton_steps=newton_steps,
        error_bound=bound,
    )


class _Reached(NamedTuple):
    """What a method for inequalities has reached, in so many steps, and any bound on its error."""

    found: Iterates
    steps: int
    error_bound: float | None


def _with_inequalities(
    model: Model, options: SolveOptions, targets: SampledTargets, guess: Optima | None
) -> _Reached:
    """Solve by Newton's method if that suits and settles, or else by the interior point method."""
    if not _suits_newton(model, options):
        return _by_interior_point(model, options, targets)
    newton = Newton(model, options, targets.values)
    control = None if guess is None or guess.model.fine.control.columns else guess.unclipped()
    found = newton.solve(control)
    if newton.is_unsettled:
        if model.fine.comm.rank == 0:
            logger.info("The active set does not settle; taking the interior point method instead")
        other = _by_interior_point(model, options, targets)
        if not other.found.failure:
            return other._replace(steps=newton.steps + other.steps)
    return _Reached(found, newton.steps, None)


def _by_interior_point(model: Model, options: SolveOptions, targets: SampledTargets) -> _Reached:
    system = options.system(model.fine)
    path = InteriorPoint(model, options, system, system.load(targets.values, options.origin_values))
    found = path.solve()
    return _Reached(found, path.steps, path.error_bound)


def _balanced(model: Model, options: SolveOptions, found: Iterates) -> Complexes:
    """Return w with the constant in p for which the state equation has a solution.

    An error of 1% in the control can be a far larger one in its net flow. The adjoint equation does
    not see the constant.
    """
    fine = model.fine
    if not fine.equation.is_singular or not model.solver.is_iterative or found.failure:
        return found.w
    clip = options.clip if options.is_clipped else None
    control = options.unclipped(found.w.real)
    return found.w + options.gamma * balancing_constants(fine.equation, fine.control, control, clip)


def _rescaled(optima: Optima, gamma: float) -> Complexes:
    """Return p + i s y for another gamma, with the same y, and p / s."""
    return optima.w * math.sqrt(gamma / optima.options.gamma)


def _is_finite_rank(model: Model, options: SolveOptions) -> bool:
    """Return whether the optima are to be combined from a few solutions of the state equation.

    With bounds on the control, even many such solutions cost less than a factorization a step.
    """
    if model.fine.control.columns:
        return True
    is_cheaper = model.has_few_observations or options.is_clipped
    return bool(model.fine.observation.columns) and options.state_bounds is None and is_cheaper


def _is_sound(model: Model, options: SolveOptions, targets: SampledTargets, w: Complexes) -> bool:
    """Return whether the factored optimality system of many sensors has met the tolerance.

    The observed block is C^T C. At a small gamma it therefore loses twice the digits that the
    responses to the rows of C do. One step of refinement shows whether that matters.
    """
    fine = model.fine
    rtol = model.rtol_to_meet(options.rtol)
    if rtol == math.inf:
        return True
    system = options.system(fine)
    tolerance = options.tolerance(fine, rtol)
    load = system.load(targets.values, options.origin_values)
    step = Products(model.solver.solve(system, load, w, tolerance).w - w)
    errors = tolerance.errors(tolerance.changes(w, step), tolerance.sizes(Products(w)))
    is_sound = bool((errors <= rtol / 10).all())
    if not is_sound and fine.comm.rank == 0:
        logger.info("Rounding spoils the factored system; answering each sensor instead")
    return is_sound


def _suits_newton(model: Model, options: SolveOptions) -> bool:
    """Return whether every active set has a solution. With a singular A, some have none."""
    return options.state_bounds is None and not model.fine.equation.is_singular


def find_state(model: Model, options: SolveOptions, control: Reals) -> Iterates:
    """Solve the state equation for a given control, within any state bounds. Collective.

    Args:
        model: The problem and its linear solver.
        options: Gamma, the bounds and the tolerance of this solve.
        control: `(rows, 1)`.

    Raises:
        ValueError: If the state equation has no solution for this control.
    """
    fine = model.fine
    has_obstacle = options.state_bounds is not None
    require_solvable(fine.equation, fine.control.load(control), has_obstacle)
    system = System(fine, 0)
    load = system.load(None, control)
    lifted = fine.control.lifted(control)
    if options.state_bounds is None:
        found = model.solver.solve(system, load, None, Tolerance(fine, options.rtol))
    else:
        # The obstacle is checked where the control sets the state, and holds everywhere else.
        values = lifted if fine.controlled_wall is None else control
        on_state = free_of_clamps(options.state_bounds, fine, values)
        found = InteriorPoint(model, replace(options, state_bounds=on_state), system, load).solve()
    return replace(found, w=found.w + 1j * lifted)


def estimate_error(optimum: Optima) -> float:
    """Return the estimated energy error of a single solution. Collective.

    It is how far the solution moves when the iteration goes on, unless its method has a bound of
    its own.
    """
    model = optimum.model.exact
    fine = model.fine
    options = optimum.options
    targets = optimum.targets
    if not model.solver.is_iterative and not optimum.failure:
        return 0.0
    if optimum.error_bound == math.inf:  # There is no solution to compare with.
        return math.inf
    is_of_responses = not isinstance(optimum, FieldOptima)
    if optimum.error_bound is not None and (is_of_responses or optimum.error_bound < _ROUNDING):
        return optimum.error_bound
    with optimum.model.working():
        is_newtons = _suits_newton(model, options) and optimum.error_bound is None
        if is_of_responses or not (options.is_linear or is_newtons):
            tighter = replace(options, rtol=min(optimum.error_bound or 1, 0.03) / 30)
            checked = find_optima(model, tighter, targets).w
            return fine.equation.energy(optimum.w - checked) / (
                fine.equation.energy(checked) or math.inf
            )
        if options.is_linear:
            system = options.system(fine)
            load = system.load(targets.values, options.origin_values)
        else:
            system, load, _ = Newton(model, options, targets.values).linearized(optimum.w)
        return model.solver.energy_error(system, load, np.ascontiguousarray(optimum.w))
