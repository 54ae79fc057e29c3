"""The options of `lodocp solve` that state the cost and the limits. All is collective."""

from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np
from scipy.optimize import LinearConstraint

from lodocp.arrays import Reals
from lodocp.cli.inputs import Inputs
from lodocp.cli.values import COMM, Domain
from lodocp.cli.words import number_of, table_of
from lodocp.io.points.places import PointTable
from lodocp.io.points.series import read_series
from lodocp.optimization.bounds import checked_state_bounds
from lodocp.parallel import collective
from lodocp.problem.control import data_of
from lodocp.solvers.request import Request


def keywords_of(options: Namespace, inputs: Inputs) -> dict[str, Any]:
    """Return the keywords of every solve, from the options and the tables' columns."""
    domain = inputs.domain
    wells = inputs.wells
    bounds: Any = options.bounds and [domain.one_of(text, wells) for text in options.bounds]
    limits = [_column(wells, "lower", -np.inf), _column(wells, "upper", np.inf)]
    if any(side is not None for side in limits):
        bounds = _only_one(bounds, limits, "--bounds", options.wells, "limit the rates")
    price = domain.one_of(options.price, wells)
    if (prices := _column(wells, "price", 0.0)) is not None:
        price = _only_one(price, prices, "--price", options.wells, "give the prices")
    noise = domain.one_of(options.noise, inputs.sensors, "sensors")
    if (deviations := _column(inputs.sensors, "noise", 1.0)) is not None:
        noise = _only_one(noise, deviations, "--noise", options.sensors, "give the noise")
    on_state = options.state_bounds and [domain.one_of(x, None) for x in options.state_bounds]
    constraints = [
        constraint_of("--constraint", words, wells) for words in options.constraint or ()
    ]
    return {
        "gamma": options.gamma,
        "misfit": options.misfit,
        "rtol": options.rtol,
        "bounds": bounds,
        "state_bounds": on_state,
        "desired_control": domain.one_of(options.desired_control, wells),
        "price": price,
        "sparsity": domain.one_of(options.sparsity, wells),
        "total": options.total and tuple(_total(text, domain) for text in options.total),
        "constraints": constraints or None,
        "noise": noise,
    }


def check_early(keywords: dict[str, Any], targets: list[Any], inputs: Inputs) -> None:
    """Refuse a mistake in the keywords or the targets before a solver is set up."""
    fine = data_of(inputs.problem)
    if keywords["state_bounds"]:
        checked_state_bounds("--state-bounds", keywords["state_bounds"], fine)
    if keywords["desired_control"] is not None:
        fine.control.sample("--desired-control", keywords["desired_control"], absent=0.0)
    checked = ("misfit", "state_bounds", "desired_control")
    request = Request(**{name: x for name, x in keywords.items() if name not in checked})
    has_target = all(target is not None for target in targets)
    observation = request.options(inputs.problem, has_target).observation
    for target in targets:
        if target is not None:
            observation.sample("--target", target)


def _column(table: PointTable | None, name: str, absent: float) -> Reals | None:
    """Return a table's column, with a value for the actuators that follow the table's rows."""
    if table is None or name not in table.extras:
        return None
    values = table.extras[name]
    return np.pad(values, (0, len(table.x) - len(values)), constant_values=absent)


def _only_one[T](given: object, listed: T, option: str, path: str, what: str) -> T:
    if given is not None:
        raise ValueError(f"{option} and the columns of {path} both {what}. Keep one.")
    return listed


def _limit(option: str, text: str) -> float | None:
    if text.lower() == "none":
        return None
    if (limit := number_of(text)) is None:
        raise ValueError(f"A limit of {option} must be a number or none, not {text!r}.")
    return limit


def _total(text: str, domain: Domain) -> float | Reals | None:
    """Return one limit of --total. In time it may be a table with one column of values."""
    if domain.times is None or not Path(text).exists():
        return _limit("--total", text)
    with collective(COMM):
        return read_series(
            Path(text), domain.times, 1, "totals", choices=domain.choices(text)
        ).squeeze()[()]


def constraint_of(option: str, words: list[str], wells: PointTable | None) -> LinearConstraint:
    """Return the limits on a weighted sum that follow an option."""
    lower, terms, upper = words
    if wells is None:
        raise ValueError(f"{option} limits rates, so it needs --wells or --actuators.")
    names = list(wells.by_name(wells.x))
    weights = table_of(option, [terms])
    for name in sorted(weights.keys() - set(names)):
        raise ValueError(f"{option} names {name!r}. Use one of: {', '.join(names)}.")
    least = _limit(option, lower)
    most = _limit(option, upper)
    return LinearConstraint(
        [[weights.get(name, 0.0) for name in names]],
        -np.inf if least is None else least,
        np.inf if most is None else most,
    )


def targets_of(options: Namespace, inputs: Inputs) -> list[tuple[str, Any]]:
    """Return the targets, with their names."""
    sensors = inputs.sensors
    if options.target:
        sets = ((text, inputs.domain.sets_of(text, sensors, "sensors")) for text in options.target)
        return [(text, target) for text, each in sets for target in each]
    if sensors and "reading" in sensors.extras:
        return [(options.sensors, sensors.extras["reading"])]
    if options.final_target:
        return [("none", None)]
    raise ValueError(f"{options.sensors} has no column called reading. Add one, or give --target.")
