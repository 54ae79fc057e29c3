"""The solver of a command: loaded, built or chosen. All is collective."""

import math
from argparse import Namespace

import lodocp
from lodocp.cli.inputs import Inputs, saved_inputs, stated_inputs
from lodocp.cli.values import COMM
from lodocp.errors import positive
from lodocp.problem.transient import AnyProblem, steady_part
from lodocp.solvers.first_answer import solver_for
from lodocp.solvers.forecast import Job

type AnySolver = lodocp.FineSolver | lodocp.MultiscaleSolver


def check_rtol(options: Namespace) -> None:
    """Refuse an --rtol that is neither between 0 and 1 nor infinite."""
    if options.rtol not in (None, math.inf):
        positive("--rtol", options.rtol, below=1)


def built_solver(
    problem: AnyProblem, inputs: Inputs, options: Namespace, decoupled: bool, rtol: float | None
) -> lodocp.MultiscaleSolver:
    """Build the multiscale space that the options describe."""
    kind = {"space": options.space_kind, "degree": options.degree, "parts": inputs.meshing.parts}
    coupled = False if decoupled else None
    return lodocp.MultiscaleSolver(problem, coupled=coupled, rtol=rtol, **kind)


def chosen_solver(
    problem: AnyProblem, inputs: Inputs, options: Namespace, job: Job, decoupled: bool
) -> AnySolver:
    """Set up the solver that --solver names."""
    if options.solver == "multiscale":
        # A single run does not repay a richer space, so the tolerance goes to the solves alone.
        return built_solver(problem, inputs, options, decoupled, None)
    return solver_for(problem, job._replace(may_build=options.solver == "auto"))


def loaded_or_stated(options: Namespace) -> tuple[lodocp.MultiscaleSolver | None, Inputs]:
    """Return the solver that --space names, if any, and the inputs of the problem."""
    check_rtol(options)
    if options.space and vars(options).get("mesh_error"):
        raise ValueError(
            "--mesh-error needs the data themselves, and a saved space keeps only their samples on "
            "its own mesh. Give the coefficient and the other data in the place of --space."
        )
    solver = lodocp.MultiscaleSolver.load(options.space, COMM) if options.space else None
    if solver is None:
        return None, stated_inputs(options)
    return solver, saved_inputs(steady_part(solver.problem), options)
