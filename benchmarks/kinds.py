"""Measure wells with sensors on case D, and the steps that state bounds and obstacles take.

./run python benchmarks/kinds.py [--spe10 model2.npz]
"""

import argparse
import logging

from problems import Case, make_case, median, seconds  # isort: skip

import numpy as np

import lodocp


def low_rank(spe10: str) -> None:
    """Time 1,000 sets of readings for 10 wells and 20 sensors, beside one fine solve."""
    case, random = make_case("D", spe10), np.random.RandomState(0)
    plain, made = case.problem(), []
    points = random.uniform(0.05, 0.95, (30, 2)) * case.size
    problem = lodocp.ControlProblem(
        plain.meshes, case.coefficient, case.gamma, wells=points[:10], sensors=points[10:]
    )
    setup = seconds(lambda: made.append(lodocp.MultiscaleSolver(problem)))
    readings = random.rand(1000, 20)

    def solve(**options: object) -> object:
        batch = made[0].solve_many(readings, **options)
        return batch.rates, batch.costs

    first, fine = seconds(solve), lodocp.FineSolver(plain)
    one = median(lambda: fine.solve(1.0).state)
    exact = lodocp.FineSolver(problem).solve_many(readings).rates
    print(f"set-up {setup:.3g} s; one fine solve {one:.3g} s; 1,000 sets: first call {first:.3g} s")
    print(f"with bounds {seconds(lambda: solve(bounds=(0, None))):.3g} s")
    print(f"error of the rates {np.linalg.norm(solve()[0] - exact) / np.linalg.norm(exact):.1e}")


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
        problem = Case((coarse, coarse), refinement, field, 1e-5).problem()
        solver = lodocp.MultiscaleSolver(problem, coupled=False)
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
    parser.add_argument("--spe10", metavar="FILE", help="SPE10 as kx and kz, for case D")
    if spe10 := parser.parse_args().spe10:
        low_rank(spe10)
    inequalities()
