"""One call to an answer: thin layers that choose a solver, and use it."""

import logging
from typing import Any

from lodocp.data.data_types import Field
from lodocp.errors import integer, positive
from lodocp.parallel import collective, require_same
from lodocp.problem.control import (
    agreed_data_of,
    checked_gamma,
    data_of,
)
from lodocp.problem.transient import AnyProblem, evolution_of, for_gamma, steady_part
from lodocp.solvers.forecast import Forecast, Job, forecasts, job_of, size_of
from lodocp.solvers.multiscale_solver import MultiscaleSolver
from lodocp.solvers.solution import Solution
from lodocp.solvers.standard import FineSolver
from lodocp.solvers.transient_solution import TransientSolution
from lodocp.systems.tolerance import DEFAULT_RTOL

logger = logging.getLogger("lodocp")


def best_solver(
    problem: AnyProblem, targets: int = 1, rtol: float = DEFAULT_RTOL
) -> FineSolver | MultiscaleSolver:
    """Return the solver that is expected to finish some targets first, with its set-up. Collective.

    It chooses among the multigrid cycle, a factorization and the multiscale space, as far as they
    fit in the memory. The logger `lodocp` gives the reason, at the level INFO.

    Args:
        problem: The problem, steady or in time.
        targets: How many you will solve for: by `solve_many`, or in time one by one.
        rtol: The tolerance of the solves.

    Example:
        >>> import lodocp
        >>> field = lodocp.examples.channels(1e3)
        >>> problem = lodocp.ControlProblem(lodocp.mesh_of(field), field, gamma=1e-4)
        >>> with lodocp.best_solver(problem, targets=3) as solver:
        ...     solver.solve_many([1.0, 2.0, 3.0])
        Solutions(3 targets, gamma=0.0001)
    """
    comm = agreed_data_of(steady_part(problem)).comm
    with collective(comm):
        job = Job(integer("targets", targets, 1), positive("rtol", rtol, below=1))
    require_same(comm, targets=job.targets, rtol=job.rtol)
    return solver_for(problem, job)


def solve(
    problem: AnyProblem, target: Field | None, **options: Any
) -> Solution | TransientSolution:
    """Return the optimal state and control for one target, by the quickest solver. Collective.

    Args:
        problem: The problem, steady or in time.
        target: y_d, in any form that `MultiscaleSolver.solve` takes.
        options: The keywords of that method. `rtol` is 0.01 by default.

    Example:
        >>> import lodocp
        >>> field = lodocp.examples.channels(1e3)
        >>> problem = lodocp.ControlProblem(lodocp.mesh_of(field), field, gamma=1e-4)
        >>> round(lodocp.solve(problem, target=1.0, misfit=0.5).misfit, 1)
        0.5
    """
    comm = agreed_data_of(steady_part(problem)).comm
    with collective(comm):
        job = job_of(1, options)
        has_rates = data_of(steady_part(problem)).control.columns is not None
        if options.get("gamma") is not None:  # So that the set-up serves the solve.
            problem = for_gamma(problem, checked_gamma(options["gamma"], has_rates))
    require_same(comm, gamma=problem.gamma, **{"The kind of options": job})
    with solver_for(problem, job) as solver:
        return solver.solve(target, **options)


def solver_for(problem: AnyProblem, job: Job) -> FineSolver | MultiscaleSolver:
    """Set up the solver with the best forecast for a job. Collective."""
    fine = data_of(steady_part(problem))
    evolution = evolution_of(problem)
    size = size_of(fine)._replace(steps=len(evolution.steps) if evolution else 0)
    best, *others = forecasts(size, job)
    if fine.comm.rank == 0:
        rivals = "; ".join(map(_described, others))
        logger.info("For %d target(s), choosing %s, over %s", job.targets, _described(best), rivals)
    if best.method == "multiscale":
        return MultiscaleSolver(problem, degree=0, rtol=job.rtol)
    return FineSolver(problem, best.method, job.rtol)


def _described(forecast: Forecast) -> str:
    need = f"{forecast.bytes / 1e9:.2g} GB{'' if forecast.fits else ', which do not fit'}"
    return f"{forecast.method} (about {forecast.seconds:.2g} s and {need})"
