"""Solving for targets: the online stage, from top to bottom."""

import math
from dataclasses import replace

import numpy as np

from lodocp.arrays import Reals
from lodocp.problem.iteration import Iterates, Tolerance
from lodocp.problem.system import System
from lodocp.solvers.interior_point import InteriorPoint
from lodocp.solvers.low_rank.sensors import SensorProblem
from lodocp.solvers.low_rank.wells import WellProblem
from lodocp.solvers.model import Model
from lodocp.solvers.newton import Newton
from lodocp.solvers.optima import FieldOptima, Optima
from lodocp.solvers.solve_options import SolveOptions
from lodocp.solvers.targets import SampledTargets

# A method's own bound below this stands for the estimate: a tighter solve would show no more.
_ROUNDING = 1e-6


def find_optima(
    model: Model, options: SolveOptions, targets: SampledTargets, guess: Reals | None = None
) -> Optima:
    """Solve the optimality system for some targets, or with inequalities for one. Collective.

    Args:
        model: The space and its iteration.
        options: Those of the call.
        targets: The y_d.
        guess: `(local dofs, 1)`, values of u_d + p / gamma whose active set to start from.
    """
    fine, newton_steps, bound = model.fine, None, None
    if fine.wells:
        return WellProblem(model, options).solve(targets)
    if model.is_low_rank and options.state_bounds is None:
        return SensorProblem(model, options).solve(targets)

    if options.is_linear:
        # Form the loads. Solve in the space, then check and refine on the fine mesh.
        system, tolerance = options.system(fine), options.tolerance(fine, options.rtol)
        found = model.optima(system, targets.values, options.desired_values, tolerance)
    elif _suits_newton(model, options):
        # These two methods take the steps above for one linear system after another.
        newton = Newton(model, options, targets.values)
        found, newton_steps = newton.solve(guess), newton.steps
    else:
        system = options.system(fine)
        path = InteriorPoint(
            model, options, system, system.load(targets.values, options.desired_values)
        )
        found, newton_steps, bound = path.solve(), path.steps, path.bound
    return FieldOptima(
        model=model,
        options=options,
        targets=targets,
        values=found.w,
        iterations=found.steps,
        failure=found.failure,
        newton_steps=newton_steps,
        bound=bound,
    )


def _suits_newton(model: Model, options: SolveOptions) -> bool:
    """Return whether every active set has a solution; one on all of a floating piece has none."""
    return options.state_bounds is None and not model.fine.floating.count


def find_state(model: Model, options: SolveOptions, control: Reals) -> Iterates:
    """Solve the state equation for a `(rows, 1)` control, within any state bounds. Collective."""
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
    """Return the estimated energy error of a single solution. Collective."""
    model, options, targets, fine = (
        optimum.model,
        optimum.options,
        optimum.targets,
        optimum.model.fine,
    )
    if not model.iteration.improves:
        return 0.0
    if optimum.bound is not None and optimum.bound < _ROUNDING:
        return optimum.bound
    with model.working():
        if model.is_low_rank or not (options.is_linear or _suits_newton(model, options)):
            tighter = replace(options, rtol=min(optimum.bound or 1, 0.03) / 30)
            checked = find_optima(model, tighter, targets).w
            return fine.energy(optimum.w - checked) / (fine.energy(checked) or math.inf)
        if options.is_linear:
            system = options.system(fine)
            load = system.load(targets.values, options.desired_values)
        else:
            system, load, _ = Newton(model, options, targets.values).linearized(optimum.w)
        return model.iteration.estimate(system, load, np.ascontiguousarray(optimum.w))
