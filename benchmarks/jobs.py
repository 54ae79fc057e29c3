"""One measurement in a process of its own, so that its peak memory is its own. See run.py."""

import json
import signal
import sys
import time
import warnings
from typing import Any
from unittest import mock

from problems import COMM, Case, make_case, median, peak_memory, resident, seconds  # isort: skip

import numpy as np
import peers

import lodocp
from lodocp.memory import require_memory
from lodocp.multiscale import footprint
from lodocp.problem.control import data_of

Figures = dict[str, Any]
BATCH, COARSE_TARGETS = 64, 10_000


def online(solve: Any, targets: np.ndarray) -> Figures:
    """Time one target and, per target, all of them: fine values in, state and control out."""
    first = seconds(lambda: solve(targets[:1]))
    figures = {"first": first, "one": median(lambda: solve(targets[:1]), 2)}
    if len(targets) > 1:
        figures["batch"] = median(lambda: solve(targets), 5) / len(targets)
    return figures


def nodes(problem: lodocp.ControlProblem) -> np.ndarray:
    """Return the fine nodes `(n, 3)`."""
    return problem.function_space.tabulate_dof_coordinates()


def worst(solution: lodocp.Solution, reference: lodocp.Solution) -> float:
    """Return the largest of the errors in energy, state and control."""
    error = solution.relative_error(reference)
    return max(error.energy, error.state, error.control)


def solving_with(solver: Any) -> Any:
    """Return the function that `online` times, for one of lodocp's solvers."""

    def solve(targets: np.ndarray) -> object:
        if len(targets) == 1:
            solution = solver.solve(targets[0])
            return solution.state, solution.control
        solutions = solver.solve_many(targets)
        return solutions.states, solutions.controls

    return solve


def peer(case: Case, kind: str, count: int = 1, limit: int = 0) -> Figures:
    """Measure a direct solver. The process ends if one factorization outlasts `limit` seconds."""
    system = peers.FineSystem(case)
    solver = getattr(peers, kind)(system)
    signal.alarm(limit)
    first = seconds(solver.factor)
    signal.alarm(0)
    control, _ = solver.solve(case.targets(system.points, 1))[:, 0, system.free]
    figures = {"memory": peak_memory(), "control_norm": (control @ system.mass @ control) ** 0.5}
    figures["offline"] = median(solver.factor, 5, [first])
    return figures | online(solver.solve, case.targets(system.points, count))


class Built:
    """Builds a solver again and again, keeping only the last."""

    def __init__(
        self, kind: Any, problem: lodocp.ControlProblem, budget: float, **options: Any
    ) -> None:
        self.solver: Any = None

        def build() -> None:
            if self.solver is not None:
                self.solver.close()
            self.solver = kind(problem, **options)

        before, estimates = resident(), [0.0]

        def note(comm: Any, needed: float, *words: str) -> None:
            estimates.append(resident() + needed / 1e9 - before)
            require_memory(comm, needed, *words)

        with mock.patch.object(footprint, "require_memory", note):
            first = seconds(build)
        self.figures = {"estimated": max(estimates), "taken": peak_memory() - before}
        self.solver.solve(1.0)
        self.figures |= {"memory": peak_memory(), "offline": median(build, budget, [first])}


def fine(case: Case, count: int) -> Figures:
    """Measure FineSolver; its offline time includes assembly."""
    problem = case.problem()
    built = Built(lodocp.FineSolver, problem, 5)
    return built.figures | online(solving_with(built.solver), case.targets(nodes(problem), count))


def multiscale(case: Case, count: int = 1) -> Figures:
    """Measure MultiscaleSolver with default options, and its errors."""
    problem = case.problem()
    built = Built(lodocp.MultiscaleSolver, problem, 8)
    solver, figures, targets = built.solver, built.figures, case.targets(nodes(problem), count)
    if COMM.size > 1:
        return figures
    figures |= online(solving_with(solver), targets)

    # The reference is the solution to 1e-9, and run.py compares its control with the peers'.
    target, fine = targets[0], data_of(problem)
    solution, reference = solver.solve(target), solver.solve(target, rtol=1e-9)
    figures |= {"error": worst(solution, reference), "iterations": solution.iterations}
    figures["control_norm"] = fine.mass.squares(reference.control.x.array[:, None])[0] ** 0.5
    figures["tight"] = median(lambda: solver.solve(target, rtol=1e-6), 3)
    figures["tight_error"] = worst(solver.solve(target, rtol=1e-6), reference)
    if count > 1:
        many = COARSE_TARGETS * count // BATCH
        coarse = case.targets(problem.coarse_function_space.tabulate_dof_coordinates(), many)
        figures["coarse"] = seconds(lambda: solver.solve_many(coarse, "coarse").costs) / many
    return figures


def large(case: Case) -> Figures:
    """Measure one build and one solve, or report that the build is refused."""
    problem = case.problem()
    started = time.perf_counter()
    try:
        solver = lodocp.MultiscaleSolver(problem)
    except MemoryError as error:
        return {"refused": str(error), "after": time.perf_counter() - started}
    figures = {"offline": time.perf_counter() - started}
    target = case.targets(nodes(problem), 1)[0]
    figures["one"] = seconds(lambda: solver.solve(target).state)
    figures["error"] = worst(solver.solve(target), solver.solve(target, rtol=1e-6))
    return figures | {"memory": COMM.size * peak_memory()}


def multigrid(case: Case, errors: dict[str, float]) -> Figures:
    """Measure the Krylov method, stopped at the first step that is within each of some errors."""
    system = peers.FineSystem(case)
    solver, target = peers.Multigrid(system), case.targets(system.points, 1)
    figures = {"setup": seconds(solver.factor)}
    for name, error in errors.items():
        solver.stop_at(target[0], error)
        figures |= {f"{name}_steps": solver.steps, name: median(lambda: solver.solve(target), 2)}
    return figures | {"residual": solver.residual}


def constrained(case: Case) -> Figures:
    """Measure the decoupled space: its build, a bounded solve, and a sweep in gamma."""
    problem, gammas = case.problem(), np.geomspace(1e-4, 1, 30)
    built = Built(lodocp.MultiscaleSolver, problem, 5, coupled=False)
    figures, solutions = {"offline": built.figures["offline"]}, {}
    for name, solver in (("multiscale", built.solver), ("fine", lodocp.FineSolver(problem))):

        def bounded(name: str = name, solver: Any = solver) -> None:
            solutions[name] = solver.solve(1.0, gamma=1e-4, bounds=(0.0, 40.0))

        def sweep(solver: Any = solver) -> None:
            for gamma in gammas:
                solution = solver.solve(1.0, gamma=gamma)
                _ = solution.state, solution.control

        figures |= {f"{name}_bounded": median(bounded, 5), f"{name}_sweep": median(sweep, 3)}
        figures[f"{name}_newton_steps"] = solutions[name].iterations
    figures["active_share"] = float((solutions["fine"].active_set == 1).mean())
    if not figures["active_share"]:
        raise SystemExit("The bound is nowhere active, so Newton's method was not measured.")
    return figures | {"error": worst(solutions["multiscale"], solutions["fine"])}


if __name__ == "__main__":
    job, name, settings, spe10, quick = json.loads(sys.argv[1])
    warnings.simplefilter("ignore", lodocp.AccuracyWarning)
    case, measure = make_case(name, spe10), globals()[job]
    result = measure(case.shrunk(), **settings)
    result = result if quick else measure(case, **settings)
    if COMM.rank == 0:
        print(json.dumps(result))
