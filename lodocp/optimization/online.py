"""Solving for targets: the online stage, from top to bottom."""

import logging
import math
from dataclasses import replace

import numpy as np

from lodocp.arrays import Complexes, Reals
from lodocp.optimization.interior_point import InteriorPoint
from lodocp.optimization.low_rank.checked import low_rank_optima
from lodocp.optimization.model import Model
from lodocp.optimization.newton import Newton
from lodocp.optimization.optima import FieldOptima, Optima
from lodocp.optimization.solve_options import SolveOptions
from lodocp.optimization.targets import SampledTargets
from lodocp.systems.iteration import Iterates, Tolerance
from lodocp.systems.system import Products, System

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
        model: The space and its iteration.
        options: Those of the call.
        targets: The y_d.
        guess: An earlier solution on these meshes, whose active set to start from.
        near: The solution of this problem and target for a nearby gamma, to iterate from.
    """
    fine, newton_steps, bound = model.fine, None, None
    if _is_low_rank(model, options):
        return low_rank_optima(model, options, targets)

    if options.is_linear:
        # `MultigridIteration` forms the loads, solves in the start and takes cycles from there.
        system, tolerance = options.system(fine), options.tolerance(fine, options.rtol)
        first = None if near is None else _rescaled(near, options.gamma)
        found = model.optima(system, targets.values, options.desired_values, tolerance, first)
        if fine.sensors and not _is_sound(model, options, targets, found.w):
            return low_rank_optima(model, options, targets)
    elif _suits_newton(model, options):
        # These two methods take the steps above for one linear system after another.
        newton = Newton(model, options, targets.values)
        control = None if guess is None or guess.model.fine.wells else guess.unclipped()
        found, newton_steps = newton.solve(control), newton.steps
    else:
        system = options.system(fine)
        path = InteriorPoint(
            model, options, system, system.load(targets.values, options.desired_values)
        )
        found, newton_steps, bound = path.solve(), path.steps, path.error_bound
    return FieldOptima(
        model=model,
        options=options,
        targets=targets,
        values=found.w,
        iterations=found.steps,
        failure=found.failure,
        newton_steps=newton_steps,
        error_bound=bound,
    )


def _rescaled(optima: Optima, gamma: float) -> Complexes:
    """Return p + i s y for another gamma, with the same y, and p / s."""
    return optima.w * math.sqrt(gamma / optima.options.gamma)


def _is_low_rank(model: Model, options: SolveOptions) -> bool:
    """Return whether the optima are made of responses.

    With bounds on the control, even many sensors' responses cost less than a factorization a step.
    """
    if model.fine.wells:
        return True
    is_cheaper = model.has_few_sensors or options.bounds is not None
    return bool(model.fine.sensors) and options.state_bounds is None and is_cheaper


def _is_sound(model: Model, options: SolveOptions, targets: SampledTargets, w: Complexes) -> bool:
    """Return whether the factored optimality system of many sensors has met the tolerance.

    Its block for the sensors is a product of their matrix with itself, so at a small gamma it loses
    twice the digits that their responses do. One step of refinement shows whether that matters.
    """
    fine, rtol = model.fine, model.rtol_to_meet(options.rtol)
    if rtol == math.inf:
        return True
    system, tolerance = options.system(fine), options.tolerance(fine, rtol)
    load = system.load(targets.values, options.desired_values)
    step = Products(model.solve(system, load, tolerance, w).w - w)
    errors = tolerance.errors(tolerance.changes(w, step), tolerance.sizes(Products(w)))
    is_sound = bool((errors <= rtol / 10).all())
    if not is_sound and fine.comm.rank == 0:
        logger.info("Rounding spoils the factored system; answering each sensor instead")
    return is_sound


def _suits_newton(model: Model, options: SolveOptions) -> bool:
    """Return whether every active set has a solution; one on all of a floating piece has none."""
    return options.state_bounds is None and not model.fine.floating.count


def find_state(model: Model, options: SolveOptions, control: Reals) -> Iterates:
    """Solve the state equation for a given control, within any state bounds. Collective.

    Args:
        model: The space and its iteration.
        options: Those of the call.
        control: `(rows, 1)`, on the control's site.

    Raises:
        ValueError: If the control does not balance the data on a floating piece.
    """
    fine, system = model.fine, System(model.fine, 0)
    load = system.load(None, control)
    if fine.floating.count:
        net, gross = fine.inflows(fine.control_site.load(control))
        if options.state_bounds is None:
            fine.floating.require_balance("This control", net, net, gross)
        else:  # The obstacle takes up any load that presses the state onto it.
            fine.floating.require_balance("This control and the obstacle", net, net + np.inf, gross)
    if options.state_bounds is not None:
        return InteriorPoint(model, options, system, load).solve()
    found = model.solve(system, system.solvable(load), Tolerance(fine, options.rtol))
    return replace(found, w=fine.floating.centred(found.w))


def estimate_error(optimum: Optima) -> float:
    """Return the estimated energy error of a single solution. Collective.

    It is how far the solution moves when the iteration goes on, unless its method has a bound of
    its own.
    """
    model, options, targets, fine = (
        optimum.model,
        optimum.options,
        optimum.targets,
        optimum.model.fine,
    )
    if not model.iteration.improves and not optimum.failure:
        return 0.0
    if optimum.error_bound == math.inf:  # There is no solution to compare with.
        return math.inf
    is_of_responses = not isinstance(optimum, FieldOptima)
    if optimum.error_bound is not None and (is_of_responses or optimum.error_bound < _ROUNDING):
        return optimum.error_bound
    with model.working():
        if is_of_responses or not (options.is_linear or _suits_newton(model, options)):
            tighter = replace(options, rtol=min(optimum.error_bound or 1, 0.03) / 30)
            checked = find_optima(model, tighter, targets).w
            return fine.energy(optimum.w - checked) / (fine.energy(checked) or math.inf)
        if options.is_linear:
            system = options.system(fine)
            load = system.load(targets.values, options.desired_values)
        else:
            system, load, _ = Newton(model, options, targets.values).linearized(optimum.w)
        return model.iteration.estimate(system, load, np.ascontiguousarray(optimum.w))
