"""Measure wells with sensors on spe10-layer, and the steps of state bounds and obstacles.

./run python benchmarks/kinds.py [--data DIR]
"""

import argparse
import logging
from functools import partial

from timing import median, seconds  # isort: skip

import numpy as np
import peers
import scipy.sparse.linalg
from problems import BoxCase, make_case

import lodocp

WELLS, SENSORS = 10, 20


def factored_rates(
    system: peers.FineSystem, points: np.ndarray, readings: np.ndarray
) -> np.ndarray:
    """Return the rates as a peer finds them: it factors A, and solves once for each well."""
    if peers.mkl_library():
        solver = peers.Pardiso(system, system.stiffness)
        solver.factor()
        responses = solver.inverse(_units(system, points))
    else:
        factors = scipy.sparse.linalg.splu(system.stiffness.tocsc(), "MMD_AT_PLUS_A", 0)
        responses = factors.solve(_units(system, points).T).T
    seen = responses[:, points[WELLS:]]
    return np.linalg.solve(seen @ seen.T + system.scale**2 * np.eye(WELLS), seen @ readings.T).T


def _units(system: peers.FineSystem, points: np.ndarray) -> np.ndarray:
    return 1.0 * (points[:WELLS, None] == np.arange(len(system.free)))


def low_rank(data: str) -> None:
    """Time the rates for 1,000 sets of readings, from the problem on, beside the peer's."""
    case, random = make_case("spe10-layer", data), np.random.RandomState(0)
    system, readings = peers.FineSystem(case), random.rand(1000, SENSORS)
    nodes = random.choice(len(system.free), WELLS + SENSORS, replace=False)
    wells, sensors = np.split(system.points[system.free[nodes], :2], [WELLS])
    meshes = case.problem().meshes
    problem = lodocp.ControlProblem(
        meshes, case.coefficient, case.gamma, wells=wells, sensors=sensors
    )
    exact = factored_rates(system, nodes, readings)
    peer = median(lambda: factored_rates(system, nodes, readings))
    print(f"the peer: {peer:.3g} s")
    for name, kind in {
        "best_solver": partial(lodocp.best_solver, targets=len(readings)),
        "MultiscaleSolver": lodocp.MultiscaleSolver,
        "FineSolver(rtol=0.01)": partial(lodocp.FineSolver, rtol=0.01),
        "FineSolver()": lodocp.FineSolver,
    }.items():
        solver = kind(problem)
        total = median(lambda kind=kind: kind(problem).solve_many(readings).rates)
        again = median(lambda solver=solver: solver.solve_many(readings).rates, 1)
        error = np.linalg.norm(solver.solve_many(readings).rates - exact) / np.linalg.norm(exact)
        print(f"{name}: {total:.3g} s, {total / peer:.2g} times the peer's", end="; ")
        print(f"further sets {again:.2g} s; error {error:.0e}", flush=True)


class Steps(logging.Handler):
    """Counts the interior point method's steps, and notes whether it fell back on factoring."""

    count, factored = 0, False

    def emit(self, record: logging.LogRecord) -> None:
        """Read one message."""
        self.count += record.msg.startswith("Step")
        self.factored |= "factoring" in record.msg


def inequalities() -> None:
    """Print the steps and times for h from 1/40 to 1/320."""
    logger = logging.getLogger("lodocp")
    logger.setLevel(logging.DEBUG)
    calls = {
        "state bounds": lambda solver: solver.solve(1.0, state_bounds=(None, 0.7)),
        "obstacle": lambda solver: solver.solve_state(-100.0, obstacle=-0.7),
    }
    for coarse, refinement in ((10, 4), (10, 8), (20, 8), (20, 16)):
        field = lodocp.examples.oscillatory(0.2)
        problem = BoxCase((coarse, coarse), refinement, field, 1e-5).problem()
        solver = lodocp.MultiscaleSolver(problem)
        for name, call in calls.items():
            logger.addHandler(steps := Steps())
            time = seconds(lambda call=call, solver=solver: call(solver))
            logger.removeHandler(steps)
            note = ", by factoring" * steps.factored
            print(
                f"h = 1/{coarse * refinement}, {name}: {steps.count} steps, {time:.3g} s{note}",
                flush=True,
            )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", metavar="DIR", help="the folder of the public fields")
    if data := parser.parse_args().data:
        low_rank(data)
    inequalities()
