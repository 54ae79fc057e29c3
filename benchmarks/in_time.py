"""Measure problems in time: the promise against SciPy, and the time and memory beside the peers.

    ./run mpirun -n 3 python benchmarks/in_time.py sweep [--count N]    # or on one rank
    ./run python benchmarks/in_time.py fields CASE --data DIR [--hypre PYTHON]
    ./run python benchmarks/in_time.py schedule --data DIR
    ./run python benchmarks/in_time.py scaling

The sweep exits with 1 if an answer misses its tolerance in silence. docs/accuracy.md and
docs/performance.md have the results.
"""

import argparse
import json
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

from timing import peak_memory, resident, seconds  # isort: skip

import numpy as np
import peers
import peers_in_time
import scipy.sparse
from problems import Case, make_case

import lodocp
from lodocp.optimization.in_time.schedule import SchedulePrograms

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from accuracy import say
from cases import logged
from transient_cases import Season, measure

# By the kind of a case: gamma, the final time and the steps.
SEASONS = {"oscillatory": (1e-6, 0.1, 200), "spe10": (1e-7, 0.01, 200), "random": (1e-9, 1e-3, 50)}
SOLVERS = {
    "MultiscaleSolver": lodocp.MultiscaleSolver,
    "FineSolver": lambda problem: lodocp.FineSolver(problem, rtol=0.01),
    "best_solver": lodocp.best_solver,
}


def sweep(count: int) -> int:
    """Print the errors of each drawn case, and a summary for each solver."""
    quiet: dict[str, list[float]] = {"multiscale": [], "multigrid": []}
    factored = 0
    for season in map(Season, range(count)):
        with logged("in time") as messages:
            for name, errors, steps, told in measure(season, quiet):
                figures = ", ".join(f"{key} {value:.0e}" for key, value in errors.items())
                say(f"{season.name}; {name}: {figures}; {steps} iterations {' '.join(told)}")
                quiet[name] += (
                    [] if told else [max(errors[key] for key in ("energy", "state", "control"))]
                )
        factored += bool(messages)
    for name, errors in quiet.items():
        say(f"== {name}: worst {max(errors):.2%}; {count - len(errors)} of {count} warn or raise")
    say(f"== some system is factored in {factored}")
    return int(max(map(max, quiet.values())) > 0.01)


def moving_target(case: Case, end: float) -> Callable[[np.ndarray, float], np.ndarray]:
    """Return a hot spot that winds across the domain."""

    def target(x: np.ndarray, t: float) -> np.ndarray:
        across = x[0] / case.size[0] - 0.2 - 0.6 * t / end
        along = x[1] / case.size[1] - 0.5 - 0.25 * np.sin(7 * t / end)
        return np.exp(-(across**2 + along**2) / 0.012)

    return target


def season_of(
    name: str, data: str | None, steps: int | None = None, small: bool = False
) -> tuple[Case, lodocp.TransientProblem]:
    """Return a case with its gamma in time, and its problem."""
    case = make_case(name, data)
    case.gamma, end, usual = SEASONS[name.partition("-")[0]]
    case = case.shrunk() if small else case
    return case, lodocp.TransientProblem(case.problem(), np.linspace(0, end, (steps or usual) + 1))


def ours(name: str, kind: str, data: str | None, steps: int | None) -> dict[str, float]:
    """Measure one solver in this process: from the problem to the states and the controls."""
    _, tiny = season_of(name, data, 9, small=True)
    _ = SOLVERS[kind](tiny).solve(1.0).states  # That compiles the loops.
    case, season = season_of(name, data, steps)
    target, solvers, iterations = moving_target(case, season.times[-1]), [], []

    def solve() -> object:
        solution = solvers[0].solve(target)
        iterations.append(solution.iterations)
        return solution.states, solution.controls

    before = resident()
    figures = {
        "set_up": seconds(lambda: solvers.append(SOLVERS[kind](season))),
        "first": seconds(solve),
    }
    figures |= {"memory": peak_memory() - before, "further": min(seconds(solve) for _ in range(3))}
    nodes = season.function_space.dofmap.index_map.size_global
    return figures | {"cycles": iterations[0], "nodes": nodes, "steps": len(season.times) - 1}


def steady_memory(name: str, kind: str, data: str | None) -> float:
    """Return the memory that the steady solver takes for one answer, in this process."""
    SOLVERS[kind](season_of(name, data, 9, small=True)[1].problem).solve(1.0)
    problem = season_of(name, data)[1].problem
    before = resident()
    _ = SOLVERS[kind](problem).solve(1.0).state
    return peak_memory() - before


def in_process(function: Callable, *arguments: object, ranks: int = 1) -> dict[str, float]:
    """Call one of this file's functions in a process of its own, so that its memory is its own."""
    launcher = ["mpirun", "-n", str(ranks)] * (ranks > 1)
    job = json.dumps([function.__name__, *arguments])
    output = subprocess.check_output([*launcher, sys.executable, __file__, "job", job])
    return json.loads(output.splitlines()[-1])


def rows_of(system: peers.FineSystem, space: object) -> np.ndarray:
    """Return lodocp's dof for each of the peer's interior nodes."""
    theirs, mine = (
        np.lexsort(x.round(9).T) for x in (system.points, space.tabulate_dof_coordinates())
    )
    return mine[np.argsort(theirs)][system.free]


def write_peer_problem(name: str, data: str | None, folder: str) -> dict[str, float]:
    """Write the peer's matrices, its load and the solution. Return its time for data in and out."""
    case, season = season_of(name, data)
    system, target = peers.FineSystem(case), moving_target(case, season.times[-1])
    rows, clock = rows_of(system, season.function_space), peers_in_time.Clock()
    reference = lodocp.FineSolver(season, rtol=1e-5).solve(target)
    exact = np.array(
        [case.gamma * reference.controls[:, rows], system.scale * reference.states[:, rows]]
    )
    errors = {
        f"error of {kind}": max(SOLVERS[kind](season).solve(target).relative_error(reference))
        for kind in ("MultiscaleSolver", "FineSolver")
    }
    x = system.points.T.copy()
    with clock.running():
        load = np.array([system.load @ target(x, t) for t in season.times[1:]])
        system.fields(*exact, out=None)
    for key, values in {
        "exact": exact,
        "load": load,
        "numbers": [case.gamma, season.times[1]],
    }.items():
        np.save(Path(folder, f"{key}.npy"), values)
    for key, matrix in {"stiffness": system.stiffness, "mass": system.mass}.items():
        scipy.sparse.save_npz(Path(folder, f"{key}.npz"), matrix, compressed=False)
    return errors | {"data": clock.seconds}


def factored_peers(folder: str) -> dict[str, dict[str, float]]:
    """Measure the peers that this environment has, in this process."""
    return peers_in_time.measure_fields(Path(folder))


def fields(name: str, data: str | None, hypre: str | None) -> None:
    """Follow a moving target with a distributed control."""
    with tempfile.TemporaryDirectory() as folder:
        say(shared := in_process(write_peer_problem, name, data, folder))
        theirs = in_process(factored_peers, folder)
        if hypre:
            command = [hypre, Path(__file__).with_name("peers_in_time.py"), folder]
            theirs |= json.loads(subprocess.check_output(command).splitlines()[-1])
    for kind, figures in theirs.items():
        say(f"{kind}: {figures}")
    reached = [figures for figures in theirs.values() if figures["error"] <= 0.01]
    first = shared["data"] + min(each["set_up"] + each["solve"] for each in reached)
    further = shared["data"] + min(each["solve"] for each in reached)
    say(f"the peer: {first:.3g} s, and {further:.3g} s for a further solve")
    for kind in SOLVERS:
        runs = [in_process(ours, name, kind, data, None) for _ in range(2)]
        own = min(runs, key=lambda each: each["set_up"] + each["first"])
        total, again = own["set_up"] + own["first"], min(each["further"] for each in runs)
        extra = own["memory"] - in_process(steady_memory, name, kind, data)
        say(f"{kind}: {total:.3g} s, {first / total:.2g} times faster; set-up {own['set_up']:.2g}")
        say(f"  a further solve: {again:.3g} s, {further / again:.2g} times faster")
        each = 1e9 * extra / own["nodes"] / own["steps"]
        say(f"  {own['cycles']} cycles, and {each:.0f} bytes for a node and a step")


def scaling() -> None:
    """Take ten times the steps, ten times the cells, and two ranks."""
    for kind in ("FineSolver", "MultiscaleSolver"):
        for label, small, large in (
            ("10 times the steps", ("oscillatory-320", 48, 1), ("oscillatory-320", 480, 1)),
            ("10.2 times the cells", ("oscillatory-320", 48, 1), ("oscillatory-1024", 48, 1)),
            ("1 rank over 2", ("oscillatory-320", 200, 2), ("oscillatory-320", 200, 1)),
        ):
            one, other = (
                in_process(ours, name, kind, None, steps, ranks=ranks)
                for name, steps, ranks in (small, large)
            )
            first = (other["set_up"] + other["first"]) / (one["set_up"] + one["first"])
            further, memory = (other[key] / one[key] for key in ("further", "memory"))
            say(f"{kind}, {label}: first {first:.3g}, further {further:.3g}, memory {memory:.3g}")


def schedule(data: str) -> None:
    """Pump a rising demand from ten wells at least cost, and keep the head above a floor."""
    case, random, steps = make_case("spe10-layer", data), np.random.RandomState(0), 200
    system = peers.FineSystem(case)
    wells = random.choice(len(system.free), 10, replace=False)
    times = np.linspace(0, 0.02, steps + 1)
    t = times[1:, None] / times[-1]
    demand = 150 * (1 + np.sin(np.pi * t[:, 0]))
    call = {
        "bounds": (-100, 0),
        "total": (None, -demand),
        "ramp": 2e4,
        "state_bounds": (-1.0, None),
    }
    call["price"] = -random.uniform(1, 2, 10) * (1 + 0.3 * np.sin(9 * t + np.arange(10)))
    small = lodocp.ControlProblem(case.shrunk().problem().meshes, 1.0, wells=[[0.5, 0.5]])
    lodocp.solve(lodocp.TransientProblem(small, times[:9]), 1.0, gamma=1e-6)
    problem = lodocp.ControlProblem(
        case.problem().meshes, case.coefficient, 1e-3, wells=system.points[system.free[wells], :2]
    )
    season = lodocp.TransientProblem(problem, times)

    # The peer is charged with our own time in the programs.
    programs, solve = {}, SchedulePrograms.solve

    def timed_solve(self: SchedulePrograms, *arguments: object) -> object:
        with programs.setdefault(self, peers_in_time.Clock()).running():
            return solve(self, *arguments)

    SchedulePrograms.solve = timed_solve
    plans = []
    total = seconds(lambda: plans.append(lodocp.solve(season, None, **call)) or plans[0].states)
    (plan,) = plans
    in_programs = sum(clock.seconds for clock in programs.values())
    say(f"lodocp.solve: {total:.3g} s, of which {in_programs:.3g} s in {plan.iterations} programs")

    held = scipy.sparse.csr_array(system.mass / times[1])
    loads = 1.0 * (wells[:, None] == np.arange(len(system.free)))
    trials = {}
    for name, solver in peers_in_time.step_solvers().items():
        set_up, batch = peers_in_time.Clock(), peers_in_time.Clock()
        with set_up.running():
            inverse = solver(scipy.sparse.csr_array(system.stiffness + held))
        with batch.running():
            inverse(inverse(loads))
        trials[name] = set_up.seconds + steps * batch.seconds / 2, set_up.seconds, inverse
    name = min(trials, key=lambda name: trials[name][0])
    _, set_up, inverse = trials[name]
    responses, states = peers_in_time.Clock(), peers_in_time.Clock()
    with responses.running():
        response = inverse(loads)
        for _ in range(steps - 1):
            response = inverse((held @ response.T).T)
    with states.running():
        y = np.zeros((steps + 1, len(system.free)))
        for n, rates in enumerate(plan.rates):
            y[n + 1] = inverse((held @ y[n] + rates @ loads)[None])[0]
    peer = set_up + responses.seconds + in_programs + states.seconds
    error = np.linalg.norm(
        plan.states[:, rows_of(system, season.function_space)] - y[1:]
    ) / np.linalg.norm(y)
    say(f"the peer, by {name}: {peer:.3g} s; ours is {peer / total:.2g} times faster")
    say(f"  {responses.seconds:.3g} s for the responses, and {states.seconds:.3g} s for the states")
    say(f"its states for our rates differ by {error:.1e}, and their least head is {y.min():.5f}")
    say(f"{(plan.states.min(axis=1) < -0.999).sum()} steps reach the floor")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("task", choices=("sweep", "fields", "schedule", "scaling", "job"))
    parser.add_argument("case", nargs="?", default="oscillatory-320")
    parser.add_argument("--count", type=int, default=200, help="the cases of the sweep")
    parser.add_argument("--data", metavar="DIR", help="the folder of the public fields")
    parser.add_argument("--hypre", metavar="PYTHON", help="an interpreter whose PETSc has hypre")
    options = parser.parse_args()
    if options.task == "job":
        function, *arguments = json.loads(options.case)
        say(json.dumps(globals()[function](*arguments)))
    elif options.task == "sweep":
        sys.exit(sweep(options.count))
    elif options.task == "fields":
        fields(options.case, options.data, options.hypre)
    else:
        schedule(options.data) if options.task == "schedule" else scaling()
