"""The options that make a problem one in time, and the commands for it. All is collective."""

from argparse import Namespace
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

import lodocp
from lodocp.arrays import Reals
from lodocp.cli.entries import entry_in_time, mesh_error_entry, summary
from lodocp.cli.inputs import Inputs, scalar_coefficient
from lodocp.cli.outputs import numbered, output_names
from lodocp.cli.reports import Report
from lodocp.cli.solvers import chosen_solver
from lodocp.cli.terms import constraint_of, keywords_of, targets_of
from lodocp.cli.values import COMM, Domain
from lodocp.cli.walls import sides_of
from lodocp.cli.words import number_of
from lodocp.io.points.series import read_times
from lodocp.parallel import collective
from lodocp.problem.control import data_of
from lodocp.solvers.forecast import job_of
from lodocp.solvers.transient_solution import budget_in_time

_ONLY_IN_TIME = (
    *("storage", "initial_state", "schedule"),
    *("final_target", "final_weight", "ramp", "cumulative"),
)
_SYNTAX = "START:END:STEPS such as 0:30:60, two or more numbers, or a file with a column of times"


def _times_of(words: list[str], domain: Domain) -> Reals:
    """Return the times that follow --times."""
    numbers = [number_of(word) for word in (words if len(words) > 1 else words[0].split(":"))]
    if len(words) == 1 and Path(words[0]).exists():
        with collective(COMM):
            return read_times(Path(words[0]), domain.choices(words[0]))
    given = np.array(numbers, dtype=float)
    if len(words) > 1 and None not in numbers:
        return given
    if len(words) == 1 and len(given) == 3 and 1 <= given[2] < 1e9 and given[2].is_integer():
        return np.linspace(given[0], given[1], int(given[2]) + 1)
    raise ValueError(f"--times takes {_SYNTAX}, not {' '.join(words)!r}.")


def _problem_in_time(
    options: Namespace, inputs: Inputs, saved: object
) -> tuple[lodocp.TransientProblem, Inputs]:
    """Return the problem in time, and the inputs whose tables are read at its times.

    Args:
        options: The command's.
        inputs: The steady problem, and what files refer to.
        saved: The problem of a saved space, if there is one.
    """
    if isinstance(saved, lodocp.TransientProblem):
        if options.times or options.storage:
            raise ValueError(
                f"{options.space} has times and a storage of its own. Leave out --times and "
                "--storage."
            )
        problem = saved
    else:
        hierarchy = data_of(inputs.problem).hierarchy
        storage = scalar_coefficient(
            "--storage", options.storage or "1", inputs.domain, hierarchy.names
        )
        problem = lodocp.TransientProblem(
            inputs.problem, _times_of(options.times, inputs.domain), storage
        )
    return problem, inputs._replace(domain=replace(inputs.domain, times=problem.times))


def _initial_state_of(options: Namespace, inputs: Inputs) -> Any:
    """Return the keyword `initial_state`."""
    text = options.initial_state
    return text if text == "steady" else inputs.domain.one_of(text, None)


def _keywords_in_time(options: Namespace, inputs: Inputs) -> dict[str, Any]:
    """Return the keywords that only a solve in time takes."""
    steady = replace(inputs.domain, times=None)
    sums = [constraint_of("--cumulative", x, inputs.wells) for x in options.cumulative or ()]
    return {
        "final_target": steady.one_of(options.final_target, inputs.sensors, "sensors"),
        "final_weight": options.final_weight,
        "ramp": inputs.domain.one_of(options.ramp, inputs.wells),
        "cumulative": sums or None,
        "initial_state": _initial_state_of(options, inputs),
    }


def is_in_time(options: Namespace, loaded: lodocp.MultiscaleSolver | None) -> bool:
    """Return whether the problem has times. If it has none, refuse the options that need them."""
    if options.times or (loaded and isinstance(loaded.problem, lodocp.TransientProblem)):
        return True
    for name in (name for name in _ONLY_IN_TIME if vars(options).get(name) is not None):
        raise ValueError(f"--{name.replace('_', '-')} belongs to a problem in time. Add --times.")
    return False


def run_in_time(
    options: Namespace, loaded: lodocp.MultiscaleSolver | None, inputs: Inputs, started: float
) -> Report:
    """Do `solve` or `state` for a problem in time."""
    if vars(options).get("obstacle"):
        raise ValueError("--obstacle is for steady problems. Leave it out, or leave out --times.")
    if options.schedule and not (inputs.wells or inputs.sensors):
        raise ValueError(
            "--schedule is a table of rates and readings. Give --wells, --actuators or --sensors."
        )
    problem, inputs = _problem_in_time(options, inputs, loaded and loaded.problem)
    is_solve = options.command == "solve"
    if is_solve:
        data = targets_of(options, inputs)
        call = keywords_of(options, inputs) | _keywords_in_time(options, inputs)
    else:
        data = [(options.control, inputs.domain.one_of(options.control, inputs.wells))]
        call = {"rtol": options.rtol, "initial_state": _initial_state_of(options, inputs)}
    outputs = zip(
        output_names(options, len(data), has_times=True),
        numbered(options.schedule, len(data)),
        strict=True,
    )
    if loaded is not None and loaded.problem is not problem:
        with loaded:
            loaded = loaded.updated(problem)
    with loaded or chosen_solver(problem, inputs, options, job_of(len(data), call), True) as solver:
        report: Report = summary(solver, inputs.meshing, options, started) | {"solutions": []}
        for (text, datum), ((output, plot), table) in zip(data, outputs, strict=True):
            solution = (solver.solve if is_solve else solver.simulate)(datum, **call)
            assert isinstance(solution, lodocp.TransientSolution)
            entry = {"target" if is_solve else "control": text} | entry_in_time(solution, is_solve)
            if vars(options).get("budget"):
                entry["budget"] = dict(budget_in_time(solution, sides_of(data_of(inputs.problem))))
            for path in filter(None, (table, output)):
                solution.write(path)
            if plot:
                from lodocp.plotting import animate, plot_solution

                (animate if plot.lower().endswith(".gif") else plot_solution)(solution, plot)
            files = {"schedule_file": table, "output": output, "plot": plot}
            entry |= {key: name for key, name in files.items() if name}
            report["solutions"].append(entry | mesh_error_entry(solution, options))
    return report
