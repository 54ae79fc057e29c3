"""One measurement in a process of its own, so that its peak memory is its own. See run.py."""

import json
import signal
import sys
import warnings
from typing import Any

from problems import COMM, Case, make_case, median, peak_memory, seconds  # isort: skip

import numpy as np
import peers

import lodocp

Figures = dict[str, Any]


def online(solve: Any, size: int, batches: bool) -> Figures:
    """Time one target and, per target, 128 of them: fine values in, state and control out."""
    targets = np.random.RandomState(0).uniform(size=(128 if batches else 1, size))
    solve(targets[:1])
    figures = {"one": median(lambda: solve(targets[:1]), 2)}
    if batches:
        solve(targets)  # The first touch of this much memory can cost more than the solve.
        figures["batch"] = median(lambda: solve(targets), 15) / 128
    return figures


def solving_with(solver: Any) -> Any:
    """Return the function that `online` times, for one of lodocp's solvers."""

    def solve(targets: np.ndarray) -> object:
        if len(targets) == 1:
            solution = solver.solve(targets[0])
            return solution.state, solution.control
        solutions = solver.solve_many(targets)
        return solutions.states, solutions.controls

    return solve


def peer(case: Case, kind: str, batches: bool = False, limit: int = 0) -> Figures:
    """Measure a direct solver. The process ends if one factorization outlasts `limit` seconds."""
    system = peers.FineSystem(case)
    solver = getattr(peers, kind)(system)
    signal.alarm(limit)
    first = seconds(solver.factor)
    signal.alarm(0)
    control, _ = solver.solve(np.ones((1, system.size)))[:, 0, system.free]
    figures = {"memory": peak_memory(), "control_norm": (control @ system.mass @ control) ** 0.5}
    figures["offline"] = median(solver.factor, times=[first])
    return figures | online(solver.solve, system.size, batches)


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

        first = seconds(build)
        self.solver.solve(1.0)
        self.figures = {"memory": peak_memory(), "offline": median(build, budget, [first])}


def fine(case: Case, batches: bool = False) -> Figures:
    """Measure FineSolver; its offline time includes assembly."""
    problem = case.problem()
    built = Built(lodocp.FineSolver, problem, 10)
    return built.figures | online(solving_with(built.solver), problem._data.halo.size, batches)


def multiscale(case: Case, batches: bool = False, budget: float = 10, **options: Any) -> Figures:
    """Measure MultiscaleSolver, and its error for the target 1."""
    problem = case.problem()
    built = Built(lodocp.MultiscaleSolver, problem, budget, **options)
    solver, figures, data = built.solver, built.figures, problem._data
    figures |= {"steps": solver.steps, "layers": solver.layers}
    if COMM.size > 1:
        return figures
    figures |= online(solving_with(solver), data.halo.size, batches)

    # The reference is the fine solution to 1e-6, and the ideal error is the load's in the kernel.
    reference = solver.solve(1.0, rtol=1e-6)
    with solver._core.working():
        ideal = solver._core._kernels[0].solve(data.mass @ np.ones((data.halo.size, 1)), 1e-3)
    figures["error"] = solver.solve(1.0).relative_error(reference).energy
    figures["ideal_error"] = data.energy(ideal) / reference.norm().energy
    figures["control_norm"] = data.squares(data.mass, reference.control.x.array[:, None])[0] ** 0.5
    if batches:
        figures["refined"] = median(lambda: solver.solve(1.0, rtol=1e-3), 5)
        figures["refined_error"] = solver.solve(1.0, rtol=1e-3).relative_error(reference).energy
        targets = np.random.RandomState(0).uniform(size=(1024, data.hierarchy.coarse_halo.size))
        times = [seconds(lambda: solver.solve_many(targets, "coarse").costs) for _ in range(12)]
        figures |= {"coarse_first": times[0] / 1024, "coarse": float(np.median(times)) / 1024}
        figures["coarse_total"] = sum(times)
    return figures


def multigrid(case: Case, error: float) -> Figures:
    """Measure MINRES with GAMG, stopped at the first step whose true error is at most `error`."""
    solver = peers.Multigrid(peers.FineSystem(case))
    steps = solver.steps_to(error)
    return {"steps": steps, "one": median(lambda: solver.solve(steps))}


def constrained(case: Case) -> Figures:
    """Measure the decoupled space: its build, a bounded solve, and a sweep in gamma."""
    problem, gammas = case.problem(), np.geomspace(1e-4, 1, 30)

    def build(coupled: bool) -> float:
        return seconds(lambda: lodocp.MultiscaleSolver(problem, coupled=coupled).close())

    # The two builds take turns, so that the machine's drift affects them alike.
    offline, coupled = np.median([(build(False), build(True)) for _ in range(9)], axis=0)
    figures, solutions = {"offline": offline, "coupled": coupled}, {}
    decoupled = lodocp.MultiscaleSolver(problem, coupled=False)
    for name, solver in (("multiscale", decoupled), ("fine", lodocp.FineSolver(problem))):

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
    return figures | {"error": solutions["multiscale"].relative_error(solutions["fine"]).energy}


if __name__ == "__main__":
    job, name, settings, spe10, quick = json.loads(sys.argv[1])
    warnings.simplefilter("ignore", lodocp.AccuracyWarning)
    case, measure = make_case(name, spe10), globals()[job]
    brief = settings | ({"budget": 0} if job == "multiscale" else {})
    result = measure(case.shrunk(), **brief)
    result = result if quick else measure(case, **settings)
    if COMM.rank == 0:
        print(json.dumps(result))
