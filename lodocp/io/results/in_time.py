"""Writing a solution in time as NumPy's arrays, and its rates and readings as a table."""

import csv
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from lodocp.arrays import Reals
from lodocp.io.atomic import replacing, require_own, writable
from lodocp.io.results.writer import agreed_path, gathered
from lodocp.parallel import collective, require_same
from lodocp.problem.fine import FineProblem

SUFFIXES_IN_TIME = (".xdmf", ".npz", ".csv")
# The first cell of a table.
_TIME = "time"


class Series(NamedTuple):
    """The numbers of a solution in time.

    Attributes:
        times: `(steps,)`, the end of each step.
        rates: The `(steps,)` rates of each actuator, by its name.
        readings: The `(steps,)` readings of each sensor, by its name.
    """

    times: Reals
    rates: dict[str, Reals]
    readings: dict[str, Reals]


def table_path(path: object) -> Path:
    """Return the path, having checked that a table can go there and destroys nothing else."""
    path = writable(path, (".csv",))
    require_own(path, "a table of rates and readings", _is_own_table)
    return path


def _is_own_table(path: Path) -> bool:
    with path.open(encoding="utf-8", newline="") as file:
        first, *others = next(csv.reader(file))
    return (
        first == _TIME and all(x.startswith(("rate ", "reading ")) for x in others) and bool(others)
    )


def write_table(fine: FineProblem, series: Series, path: object) -> None:
    """Write a row for each step: its time, the rates and the readings. Collective.

    Each name follows the word "rate" or "reading", so no spreadsheet takes it for a formula.
    """
    columns = {_TIME: series.times}
    columns |= {f"rate {name}": values for name, values in series.rates.items()}
    columns |= {f"reading {name}": values for name, values in series.readings.items()}
    with collective(fine.comm):
        checked = table_path(path) if fine.comm.rank == 0 else writable(path)
        if len(columns) == 1:
            raise ValueError(
                f"Cannot write {checked}: a table has rates and readings, and this problem has no "
                "actuators and no sensors. Write .xdmf or .npz."
            )
    require_same(fine.comm, path=str(checked))
    with collective(fine.comm):
        if fine.comm.rank == 0:
            with (
                replacing(checked) as temporary,
                temporary.open("w", encoding="utf-8", newline="") as file,
            ):
                rows = np.column_stack(list(columns.values())).tolist()
                csv.writer(file, lineterminator="\n").writerows([list(columns), *rows])


def write_arrays(
    fine: FineProblem,
    series: Series,
    fields: dict[str, Reals],
    numbers: dict[str, float],
    path: object,
) -> None:
    """Write the mesh, `(steps, local dofs)` fields, the series and some numbers. Collective."""
    checked = agreed_path(fine, path, (".npz",))
    inside = fine.equation.domain.rows[:, None]
    nodal = {name: np.where(inside, values.T, np.nan) for name, values in fields.items()}
    whole = gathered(fine.hierarchy, nodal, {"coefficient": fine.samples.means()})
    with collective(fine.comm):
        if whole is not None:
            arrays: dict[str, Any] = whole | {name: whole[name].T for name in fields} | numbers
            arrays["times"] = series.times
            for kind, name in (("wells", "rates"), ("sensors", "readings")):
                if named := getattr(series, name):
                    arrays |= {kind: list(named), name: np.column_stack(list(named.values()))}
            with replacing(checked) as temporary, temporary.open("wb") as file:
                np.savez(file, **arrays)
