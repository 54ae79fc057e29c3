"""Measure problems with a flow or a wall's value as the control.

    ./run mpirun -n 3 python benchmarks/flow.py sweep [--count N]    # or on one rank
    ./run python benchmarks/flow.py cycles
    ./run python benchmarks/flow.py speed

The sweep exits with 1 if an answer misses its tolerance in silence. docs/accuracy.md and
docs/performance.md have the results.
"""

import argparse
import itertools
import sys
from collections.abc import Callable
from pathlib import Path

from timing import median  # isort: skip

import numpy as np
import peers
import scipy.sparse
import scipy.sparse.linalg
import ufl
from dolfinx import fem
from petsc4py import PETSc

import lodocp

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from accuracy import say
from actuator_cases import Case, Site, flow_forms, wind
from actuator_cases import measure as measure_rates
from flow_cases import Flow, measure
from transient_cases import Season
from transient_cases import measure as measure_season


def sweep(first: int, count: int) -> int:
    """Print the errors of each drawn case, and a summary for each solver.

    Of every six cases, one has steady actuators and one has actuators or sensors in time.
    """
    quiet: dict[str, list[float]] = {"multiscale": [], "multigrid": []}
    factored = 0
    for seed in range(first, first + count):
        peclet = 10 ** np.random.RandomState(seed).uniform(-1, 3)
        walls = ("fixed", "fixed", "robin", "reaction")[seed // 6 % 4]
        if seed % 6 == 4:
            case = Case(seed, walls=walls, peclet=peclet)
            rows = [(a, b, 0, d, False) for a, b, _, d in measure_rates(case, solvers=quiet)]
        elif seed % 6 == 5:
            case = Season(
                seed, "actuators" if seed % 18 != 5 else "sensors", walls=walls, peclet=peclet
            )
            rows = [(*row, False) for row in measure_season(case)]
        else:
            case = Flow(seed)
            rows = list(measure(case))
        for name, errors, steps, told, has_factored in rows:
            figures = ", ".join(f"{key} {value:.0e}" for key, value in errors.items())
            remarks = " ".join(["factored"] * has_factored + told)
            say(f"{case.name}; {name}: {figures}; {steps} iterations {remarks}")
            quiet[name] += [] if told else [max(x for key, x in errors.items() if key != "cost")]
        factored += any(row[-1] for row in rows)
    for name, errors in quiet.items():
        worst = max(errors, default=0)
        say(f"== {name}: worst {worst:.2%}; {count - len(errors)} of {count} warn or raise")
    say(f"== some system is factored in {factored}")
    return int(any(error > 0.01 for errors in quiet.values() for error in errors))


def fields(site: Site, kind: str, peclet: float) -> tuple[fem.Function, fem.Function]:
    """Return a coefficient with conducting bands, and a flow with a Peclet number for k = 1."""
    x = site.middles.T
    k = fem.Function(fem.functionspace(site.mesh, ("DG", 0)))
    in_band = np.sin(23 * x[0] + 3 * np.sin(7 * x[-1])) > 0.7
    k.x.array[:] = np.where(in_band, 1e3, np.exp(1.5 * np.sin(29 * x[1])))
    w = fem.Function(fem.functionspace(site.mesh, ("DG", 0, (site.dimension,))))
    w.x.array[:] = 2 * site.n * peclet * wind(kind, x).T.ravel()
    return k, w


def target(x: np.ndarray) -> np.ndarray:
    """Return a wave about a level."""
    return 0.3 + np.sin(3 * x[0] + 6 * x[1])


def cycles() -> None:
    """Print the most cycles that a solve to 1% takes, of three gammas."""
    numbers = (0.1, 1, 10, 30, 1000)
    say(f"| mesh | flow | {' | '.join(map(str, numbers))} |")
    meshes = [("triangle", 96), ("quadrilateral", 96), ("quadrilateral", 320), ("hexahedron", 32)]
    for (cell, n), kind in itertools.product(meshes, ("through", "round")):
        site = Site(cell, n)
        counts = []
        for peclet in numbers:
            k, w = fields(site, kind, peclet)
            solver = lodocp.FineSolver(lodocp.ControlProblem(site.mesh, k, velocity=w), rtol=0.01)
            steps = [solver.solve(target, gamma=gamma).iterations for gamma in (1, 1e-6, 1e-12)]
            counts.append(max(steps) if min(steps) else "factored")
        say(f"| {cell} {n} | {kind} | {' | '.join(map(str, counts))} |")


def _direct_solvers(matrix: scipy.sparse.csr_array, symmetric: scipy.sparse.csr_array) -> dict:
    """Return functions that factor and solve the KKT system: as it is, or in its symmetric form."""

    def by_mumps(load: np.ndarray) -> np.ndarray:
        operator = peers.petsc_matrix(symmetric)
        operator.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        pc = PETSc.PC().create()
        pc.setOperators(operator)
        pc.setType("cholesky")
        pc.setFactorSolverType("mumps")
        x = np.empty_like(load)
        pc.apply(PETSc.Vec().createWithArray(_swapped(load)), PETSc.Vec().createWithArray(x))
        pc.destroy()
        return x

    def by_superlu(load: np.ndarray) -> np.ndarray:
        options = {"SymmetricMode": True}
        factors = scipy.sparse.linalg.splu(matrix.tocsc(), "MMD_AT_PLUS_A", 0, options=options)
        return factors.solve(load)

    def by_pardiso(load: np.ndarray) -> np.ndarray:
        solver = peers.Pardiso(None, symmetric, kind=-2)
        solver.factor()
        return solver.inverse(_swapped(load)[None])[0]

    solvers = {"MUMPS": by_mumps} | ({"PARDISO": by_pardiso} if peers.mkl_library() else {})
    return solvers | ({"SuperLU": by_superlu} if matrix.nnz < 5e6 else {})


def _swapped(load: np.ndarray) -> np.ndarray:
    return load.reshape(-1, 2)[:, ::-1].ravel()


def speed(gamma: float = 1e-8) -> None:
    """Print the time to the first answer at a Peclet number of 10, beside the direct solvers."""
    for (cell, n), kind in itertools.product(
        [("quadrilateral", 320), ("hexahedron", 48)], ("through", "round")
    ):
        site = Site(cell, n)
        k, w = fields(site, kind, 10)
        y, z = ufl.TrialFunction(site.space), ufl.TestFunction(site.space)
        form = sum(
            flow_forms(site, k, w), k * ufl.dot(ufl.grad(y), ufl.grad(z)) * site.dx(degree=2)
        )
        x = site.space.tabulate_dof_coordinates().T
        free = np.flatnonzero((abs(x[: site.dimension] - 0.5) < 0.5 - 1e-9).all(axis=0))
        a, m = (
            scipy.sparse.csr_array(fem.assemble_matrix(fem.form(each)).to_scipy())[free]
            for each in (form, y * z * site.dx)
        )
        load = np.column_stack([m @ target(x), np.zeros(len(free))]).ravel()
        a, m = a[:, free], m[:, free] / gamma**0.5
        order = np.arange(2 * len(free)).reshape(2, -1).T.ravel()
        matrix = scipy.sparse.block_array([[a.T, m], [-m, a]], format="csr")[order][:, order]
        symmetric = scipy.sparse.csr_array(matrix[_swapped(np.arange(len(order)))]).sorted_indices()

        problem = lodocp.ControlProblem(site.mesh, k, gamma, velocity=w)
        state = lodocp.FineSolver(problem, rtol=1e-7).solve(target).state.x.array[free]
        times = {}
        for name, solve in _direct_solvers(matrix, symmetric).items():
            times[name], found = _timed(lambda solve=solve, load=load: solve(load))
            assert np.linalg.norm(found[1::2] / gamma**0.5 - state) < 1e-3 * np.linalg.norm(state)
        best = min(times.values())
        say(f"{cell} {n}, {kind}: " + ", ".join(f"{key} {x:.3g} s" for key, x in times.items()))
        for solver in (lodocp.best_solver, lodocp.MultiscaleSolver):
            took, found = _timed(lambda solver=solver, p=problem: _first_answer(solver, p))
            error = np.linalg.norm(found.state.x.array[free] - state) / np.linalg.norm(state)
            say(
                f"  {solver.__name__}: {took:.3g} s, {best / took:.1f} times faster; "
                f"{found.iterations} cycles, error {error:.2%}"
            )


def _first_answer(make: Callable, problem: lodocp.ControlProblem) -> lodocp.Solution:
    solution = make(problem).solve(target)
    _ = solution.state, solution.control
    return solution


def _timed[T](function: Callable[[], T]) -> tuple[float, T]:
    results: list[T] = []
    return median(lambda: results.append(function()), budget=3), results[-1]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("job", choices=["sweep", "cycles", "speed"])
    parser.add_argument("--first", type=int, default=0, help="the first seed of the sweep")
    parser.add_argument("--count", type=int, default=240, help="the cases of the sweep")
    options = parser.parse_args()
    if options.job == "sweep":
        sys.exit(sweep(options.first, options.count))
    {"cycles": cycles, "speed": speed}[options.job]()
