"""What every demo needs besides lodocp: its options, a clock, and output from one rank."""

import argparse
import csv
import sys
import time
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import mesh

import lodocp
from lodocp.linalg.petsc_options import split_command_line

COMM = MPI.COMM_WORLD


class _Parser(argparse.ArgumentParser):
    """Leaves the options that start with -lodocp_ to PETSc."""

    def parse_known_args(
        self, args: Sequence[str] | None = None, namespace: argparse.Namespace | None = None
    ) -> tuple[argparse.Namespace, list[str]]:
        _, others = split_command_line(sys.argv[1:] if args is None else args)
        return super().parse_known_args(others, namespace)


def parser(description: str | None) -> argparse.ArgumentParser:
    """Return a parser with the options that all demos take."""

    def folder(name: str) -> Path:
        Path(name).mkdir(parents=True, exist_ok=True)
        return Path(name)

    result = _Parser(
        description=description and description.split("\n\n")[1],
        epilog="Options such as -lodocp_ksp_view go to PETSc.",
    )
    result.add_argument("--quick", action="store_true", help="use small meshes")
    result.add_argument("--output", type=folder, default="output", metavar="DIR")
    return result


def say(text: object) -> None:
    """Print on rank 0."""
    if COMM.rank == 0:
        print(text, flush=True)


def timed[T](function: Callable[..., T], *arguments: object, **options: object) -> tuple[T, float]:
    """Return a call's result and the seconds that the slowest rank took."""
    started = time.perf_counter()
    result = function(*arguments, **options)
    return result, COMM.allreduce(time.perf_counter() - started, op=MPI.MAX)


def unit_square(coarse: int, fine: int) -> lodocp.NestedMeshes:
    """Return quadrilateral meshes of the unit square with H = 1 / coarse and h = 1 / fine."""
    cells = mesh.create_unit_square(COMM, coarse, coarse, mesh.CellType.quadrilateral)
    return lodocp.NestedMeshes(cells, fine // coarse)


def warm_up() -> None:
    """Solve a tiny problem, so that compiling the loops is not timed as part of a real one."""
    problem = lodocp.ControlProblem(unit_square(8, 32), 1.0, gamma=1.0)
    for kind in (
        lodocp.FineSolver,
        lodocp.MultiscaleSolver,
        partial(lodocp.MultiscaleSolver, space="paper"),
    ):
        with kind(problem) as solver:
            _ = solver.solve_many([1.0] * 20).states


def rate(sizes: Sequence[float], errors: Sequence[float]) -> float:
    """Return the power of H that fits the errors best."""
    return float(np.polyfit(np.log(sizes), np.log(errors), 1)[0])


def report(rows: Sequence[dict[str, object]], path: Path) -> None:
    """Print a table, and write it as CSV with all its digits."""
    if COMM.rank > 0:
        return
    with path.open("w", newline="") as file:
        writer = csv.DictWriter(file, rows[0], lineterminator="\n")
        writer.writeheader()
        writer.writerows(rows)
    cells = [[f"{x:.3g}" if isinstance(x, float) else str(x) for x in row.values()] for row in rows]
    lines = [list(rows[0]), *cells]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        say("  ".join(cell.rjust(width) for cell, width in zip(line, widths, strict=True)))


def compare_solvers(
    problem: lodocp.ControlProblem, target: object, stem: Path, space: str = "moments"
) -> None:
    """Solve by fine FEM, coarse FEM and the multiscale method; tabulate and draw the three."""
    warm_up()
    say(problem)
    kinds = {"fine": lodocp.FineSolver, "coarse": lodocp.CoarseSolver}
    solutions, rows = {}, []
    for name, kind in (
        kinds | {"multiscale": partial(lodocp.MultiscaleSolver, space=space)}
    ).items():
        solver, offline = timed(kind, problem)
        with solver:
            say(solver)
            solutions[name], online = timed(solver.solve, target)
        error = solutions[name].relative_error(solutions["fine"])
        row = {"method": name, "unknowns": solver.dimension, "energy_error": error.energy}
        row |= {"l2_error": error.l2, "state_error": error.state}
        row |= {"control_error": error.control}
        rows.append(row | {"offline_s": offline, "online_s": online})
    report(rows, stem.with_suffix(".csv"))
    states = {f"{name} state": solution.state for name, solution in solutions.items()}
    lodocp.plotting.plot_fields(
        states, stem.with_suffix(".png"), label="state", coefficient=problem
    )
    say(f"Wrote {stem}.csv and {stem}.png")
