"""One measurement in a process of its own, so that its peak memory is its own. See run.py."""

import json
import signal
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from timing import COMM, median, peak_memory, seconds  # isort: skip

import numpy as np
import peers
from problems import BoxCase, Case, DeckCase, make_case
from scipy.linalg import blas

import lodocp
from lodocp.problem.control import data_of

Figures = dict[str, Any]
COARSE_TARGETS = 10_000
SOLVERS: dict[str, Callable[[lodocp.ControlProblem], Any]] = {
    "multiscale": lodocp.MultiscaleSolver,
    "multigrid": lambda problem: lodocp.FineSolver(problem, rtol=0.01),
    "direct": lambda problem: lodocp.FineSolver(problem, "direct"),
}


def online(solve: Any, targets: np.ndarray) -> Figures:
    """Time one target and, per target, all of them: fine values in, state and control out."""
    first = seconds(lambda: solve(targets[:1]))
    figures = {"first": first, "one": median(lambda: solve(targets[:1]), 2)}
    return figures | {"batch": median(lambda: solve(targets), 8) / len(targets)}


def streamed(solve: Any, targets: np.ndarray, widths: tuple[int, ...]) -> float:
    """Time a target in a batch whose fields go into given arrays, at the best size of group."""
    out = np.full((2, *targets.shape), 0.0)

    def run(width: int) -> None:
        for first in range(0, len(targets), width):
            solve(targets[first : first + width], out[:, first : first + width])

    return min(median(partial(run, width), 4) for width in widths) / len(targets)


def worst(solution: lodocp.Solution, reference: lodocp.Solution) -> float:
    """Return the largest of the errors in energy, state and control."""
    error = solution.relative_error(reference)
    return max(error.energy, error.state, error.control)


def peer(case: Case, kind: str, count: int, limit: int = 0) -> Figures:
    """Measure a direct solver. The process ends if one factorization outlasts `limit` seconds."""
    system = peers.FineSystem(case)
    solver = getattr(peers, kind)(system)
    signal.alarm(limit)
    first = seconds(solver.factor)
    signal.alarm(0)
    control, _ = solver.solve(case.targets(system.points, 1))[:, 0, system.free]
    figures = {"memory": peak_memory(), "control_norm": (control @ system.mass @ control) ** 0.5}
    figures["offline"] = median(solver.factor, 5, [first])
    targets = case.targets(system.points, count)
    figures["streamed"] = streamed(solver.solve, targets, (8, count))
    return figures | online(solver.solve, targets)


def boomeramg(case: Case, python: str, errors: list[str]) -> Figures:
    """Measure the multigrid peer, by an interpreter whose PETSc has hypre."""
    system = peers.FineSystem(case)
    with tempfile.TemporaryDirectory() as folder:
        system.save(Path(folder), case.targets(system.points, 1)[0])
        del system
        command = [python, str(Path(__file__).with_name("boomeramg.py")), folder, *errors]
        figures = json.loads(subprocess.check_output(command).splitlines()[-1])
    return figures | {"control_norm": figures.pop("adjoint_norm") * case.gamma**-0.75}


def quadratic_form(case: BoxCase) -> Figures:
    """Measure the costs of the coarse targets, given the form that a peer keeps."""
    vertices, random = int(np.prod(np.add(case.coarse, 1))), np.random.RandomState(0)
    form, targets = random.rand(vertices, vertices).T, random.rand(vertices, COARSE_TARGETS).T
    time = seconds(lambda: np.einsum("ij,ij->i", blas.dtrmm(1.0, form, targets, side=1), targets))
    return {"vertices": vertices, "products": time}


def ours(case: Case, kind: str, count: int, coarse: bool = False) -> Figures:
    """Measure one of lodocp's solvers, and its errors. The offline time includes assembly."""
    problem, solvers = case.problem(), []

    def build() -> None:
        if solvers:
            solvers.pop().close()
        solvers.append(SOLVERS[kind](problem))

    def solve(targets: np.ndarray) -> object:
        if len(targets) == 1:
            solution = solvers[0].solve(targets[0])
            return solution.state, solution.control
        solutions = solvers[0].solve_many(targets)
        return solutions.states, solutions.controls

    nodes = problem.function_space.tabulate_dof_coordinates()
    targets, first = case.targets(nodes, 1), seconds(build)
    figures = {"nodes": len(nodes), "first_answer": first + seconds(lambda: solve(targets))}
    figures |= {"first_memory": peak_memory(), "offline": median(build, 8, [first])}
    targets, solver = case.targets(nodes, count), solvers[0]
    figures |= online(solve, targets) | {"memory": peak_memory()}
    figures["streamed"] = streamed(
        lambda some, out: solver.solve_many(some, out=tuple(out)), targets, (count,)
    )
    if COMM.size > 1:
        return figures

    # The reference is the solution to 1e-8, and run.py compares its control with the peers'.
    targets = targets[:4]
    references = [solver.solve(target, rtol=1e-8) for target in targets]
    batch, control = solver.solve_many(targets), references[0].control.x.array[:, None]
    figures["error"] = max(map(worst, batch, references))
    figures["steps"] = max(solution.iterations for solution in batch)
    figures["control_norm"] = data_of(problem).mass.squares(control)[0] ** 0.5
    figures["tight"] = median(lambda: solver.solve(targets[0], rtol=1e-6).state, 2)
    figures["tight_steps"] = solver.solve(targets[0], rtol=1e-6).iterations
    if coarse:
        vertices = problem.coarse_function_space.tabulate_dof_coordinates()
        targets = case.targets(vertices, COARSE_TARGETS)
        figures["coarse"] = seconds(lambda: solver.solve_many(targets, "coarse").costs)
    return figures


def many(case: Case, count: int) -> Figures:
    """Measure the most memory that a batch with `out=` takes, beyond the user's arrays."""
    problem = case.problem()
    solver = lodocp.MultiscaleSolver(problem)
    some = case.targets(problem.function_space.tabulate_dof_coordinates(), 8)
    targets, *out = np.tile(some, (3, count // 8, 1))
    Path("/proc/self/clear_refs").write_text("5")  # Linux then forgets the peak so far.
    solver.solve_many(targets, out=out)
    status = Path("/proc/self/status").read_text()
    return {"memory": int(status.split("VmHWM:")[1].split()[0]) * 1024e-9 - 3e-9 * targets.nbytes}


def from_file(case: DeckCase, kind: str) -> Figures:
    """Measure all that lies between a deck and the file of its result."""
    with tempfile.TemporaryDirectory() as folder:
        case.write(deck := Path(folder, "case.grdecl"))

        def run() -> None:
            field = lodocp.read_field(deck)
            problem = lodocp.ControlProblem(lodocp.mesh_of(field), field, case.gamma)
            SOLVERS[kind](problem).solve(1.0).write(Path(folder, "result.xdmf"))

        return {"whole": median(run)}


def constrained(case: Case) -> Figures:
    """Measure a bounded solve and a sweep in gamma, by default and by factoring."""
    problem, figures, solutions = case.problem(), {}, {}
    for kind in ("multiscale", "direct"):
        figures[f"{kind}_offline"] = median(lambda kind=kind: SOLVERS[kind](problem).close(), 5)
        solver = SOLVERS[kind](problem)

        def bounded(kind: str = kind, solver: Any = solver) -> None:
            solutions[kind] = solver.solve(1.0, gamma=1e-4, bounds=(0.0, 40.0))

        def sweep(solver: Any = solver) -> None:
            for gamma in np.geomspace(1e-4, 1, 30):
                solution = solver.solve(1.0, gamma=gamma)
                _ = solution.state, solution.control

        figures |= {f"{kind}_bounded": median(bounded, 5), f"{kind}_sweep": median(sweep, 3)}
    if not (solutions["direct"].active_set == 1).any():
        raise SystemExit("The bound is nowhere active, so Newton's method was not measured.")
    return figures | {"error": worst(solutions["multiscale"], solutions["direct"])}


if __name__ == "__main__":
    job, name, settings, data, quick = json.loads(sys.argv[1])
    warnings.simplefilter("ignore", lodocp.AccuracyWarning)
    case, measure = make_case(name, data), globals()[job]
    result = measure(case.shrunk(), **settings)
    result = result if quick else measure(case, **settings)
    if COMM.rank == 0:
        print(json.dumps(result))
