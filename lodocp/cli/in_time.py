"""The options that make a problem one in time, and the commands for it. All is collective."""

import math
from argparse import Namespace
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

import lodocp
from lodocp.arrays import Reals
from lodocp.cli.inputs import Inputs, scalar_coefficient
from lodocp.cli.reports import Report
from lodocp.cli.terms import constraint_of
from lodocp.cli.values import COMM, Domain
from lodocp.cli.words import number_of
from lodocp.io.points.series import read_times
from lodocp.parallel import collective
from lodocp.problem.control import data_of

_SYNTAX = "START:END:STEPS such as 0:30:60, two or more numbers, or a file with a column of times"


def times_of(words: list[str], domain: Domain) -> Reals:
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


def in_time(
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
            inputs.problem, times_of(options.times, inputs.domain), storage
        )
    return problem, inputs._replace(domain=replace(inputs.domain, times=problem.times))


def initial_state_of(options: Namespace, inputs: Inputs) -> Any:
    """Return the keyword `initial_state`."""
    text = options.initial_state
    return text if text == "steady" else inputs.domain.one_of(text, None)


def keywords_in_time(options: Namespace, inputs: Inputs) -> dict[str, Any]:
    """Return the keywords that only a solve in time takes."""
    steady = replace(inputs.domain, times=None)
    sums = [constraint_of("--cumulative", x, inputs.wells) for x in options.cumulative or ()]
    return {
        "final_target": steady.one_of(options.final_target, inputs.sensors, "sensors"),
        "final_weight": options.final_weight,
        "ramp": inputs.domain.one_of(options.ramp, inputs.wells),
        "cumulative": sums or None,
        "initial_state": initial_state_of(options, inputs),
    }


def entry_in_time(solution: lodocp.TransientSolution, is_optimum: bool = True) -> Report:
    """Return what is printed of one solution."""
    entry: Report = {}
    if is_optimum:
        misfit = None if math.isnan(solution.misfit) else solution.misfit
        entry = {
            "cost": solution.cost,
            "gamma": solution.gamma,
            "misfit": misfit,
            "effort": solution.effort,
        }
    entry |= {
        "error_estimate": float(f"{solution.error_estimate:.3g}"),
        "iterations": solution.iterations,
    }
    if prices := solution.multipliers.get("cumulative"):
        entry["multipliers"] = {f"cumulative {n}": float(x[0]) for n, x in enumerate(prices)}
    series = {"time": solution.times[1:]}
    series |= {f"rate {name}": values for name, values in solution.actuators.items()}
    series |= {f"reading {name}": values for name, values in solution.sensors.items()}
    if len(series) > 1:
        entry["schedule"] = {name: values.tolist() for name, values in series.items()}
    return entry
