"""A problem, stated again on a refined mesh and with halved time steps."""

import warnings
from dataclasses import replace

import numpy as np
import ufl

from lodocp.data.coefficient import Samples
from lodocp.data.own_form import OwnForm
from lodocp.data.refined_data import RefinedData, cannot_refine
from lodocp.problem.control import data_of, with_data
from lodocp.problem.fine import FineProblem
from lodocp.problem.statement import Arguments
from lodocp.problem.transient import AnyProblem, TransientProblem, given_in_time, steady_part


def require_refinable(problem: AnyProblem) -> None:
    """Refuse a problem whose data exist only as samples on its own mesh. Not collective."""
    coefficient = data_of(steady_part(problem)).given.coefficient
    if isinstance(coefficient, ufl.Form):
        raise cannot_refine("its coefficient is a form of your own")
    if isinstance(coefficient, Samples | OwnForm):
        raise cannot_refine("a saved space keeps only the samples of the data on its own mesh")


def refined_problem(problem: AnyProblem, refined: RefinedData) -> AnyProblem:
    """Return the same problem on the refined mesh. Collective."""
    steady = steady_part(problem)
    arguments = _refined_arguments(data_of(steady), refined)
    with warnings.catch_warnings(action="ignore"):  # The first statement has drawn them all.
        steady = with_data(steady, FineProblem(refined.refinement.new, arguments))
        if not isinstance(problem, TransientProblem):
            return steady
        given = given_in_time(problem)
        steps = len(problem.times) - 1
        return TransientProblem(
            steady,
            np.interp(np.arange(2 * steps + 1) / 2, np.arange(steps + 1), problem.times),
            refined.coefficient(given["storage"]),
            refined.field(given["initial_state"]),
            **{
                name: refined.in_time(given[name]) for name in ("source", "flux", "boundary_values")
            },
        )


def _refined_arguments(fine: FineProblem, refined: RefinedData) -> Arguments:
    given = fine.given
    kinds = [
        (refined.coefficient, ("coefficient", "reaction", "velocity", "flux", "robin")),
        (refined.field, ("source", "boundary_values")),
        (refined.region, ("observation", "control_region")),
        (refined.facets, ("dirichlet", "control_boundary", "control_dirichlet")),
        (refined.shapes, ("wells", "actuators", "sensors")),
    ]
    changes = {name: carry(getattr(given, name)) for carry, names in kinds for name in names}
    if fine.boundary.values is not None:
        changes["dirichlet"] = refined.conditions(fine.boundary)
        changes["boundary_values"] = refined.field(fine.boundary.values)
    return replace(given, **changes)
