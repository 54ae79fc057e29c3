"""Tables with a column of times: a logger's readings, a tariff or a plan of rates."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from lodocp.arrays import Reals
from lodocp.io.fields.messages import refusal, remark
from lodocp.io.fields.notes import note
from lodocp.io.points.roles import chosen_columns, column_name, flag, has_titles
from lodocp.io.points.rows import Choices, Row, Table, is_number, read_rows
from lodocp.io.points.values import located_values, report_remarks, values_at

_TIME = re.compile(r"t|times?|(time[ _]?)?(seconds?|minutes?|hours?|days?|years?)")
# A row belongs to a step if its time is within this share of the shortest step.
_SAME_TIME = 1e-3


def _time_column(table: Table, above: int) -> int | None:
    """Return the column that a row before the line `above` calls the time; None if none does."""
    rows = [row for row in reversed(table.rows) if row.line < above]
    if titles := [title for role, title in table.choices if role == "time"]:
        header = next((row for row in rows if has_titles(row, titles)), (*rows, Row(0, []))[0])
        found = chosen_columns(table, header, ("time", "name", "value"))["time"]
        note(table.path, "columns", (f"time={header[at] or at + 1}" for at in found))
        return found[0] if found else None
    for row in rows:
        found = [at for at, cell in enumerate(row.cells) if _TIME.fullmatch(column_name(cell))]
        if len(found) > 1:
            cause = f"has two columns of times; choose with {flag(table.path, 'time')}"
            raise refusal(table.path, cause, row.line)
        if found:
            note(table.path, "columns", [f"time={row[found[0]]}"])
            return found[0]
    return None


def _rising(table: Table, rows: list[Row], column: int) -> Reals:
    for row in rows:
        if not is_number(row[column]):
            cause = f"the time {row[column]!r} is no number; give it in the problem's unit of time"
            raise refusal(table.path, cause, row.line)
    times = table.numbers(rows, [column])[:, 0]
    for at in np.flatnonzero(np.diff(times) <= 0).tolist():
        cause = f"the time {times[at + 1]:g} follows {times[at]:g}"
        raise refusal(
            table.path, f"{cause}; sort the rows, and keep one for each time", rows[at + 1].line
        )
    return times


def read_times(path: Path, choices: Choices = ()) -> Reals:
    """Return the column of times of a table, or a file's only column."""
    table = read_rows(path, choices)
    rows = [row for row in table.rows if not row.mark]
    first = next((at for at, row in enumerate(rows) if 2 * row.numbers >= len(row.cells)), None)
    if first is None:
        raise refusal(path, "holds no rows of numbers; give one time in each row")
    rows = rows[first:]
    column = _time_column(table, rows[0].line)
    if column is None and any(len(row.cells) > 1 for row in rows):
        raise refusal(
            path, f"has several columns, and none is called time; give {flag(path, 'time')}"
        )
    report_remarks(path, table.rows, [column or 0])
    return _rising(table, rows, column or 0)


def read_series(
    path: Path,
    times: Reals,
    count: int,
    kind: str,
    names: Sequence[str] = (),
    aliases: Sequence[Sequence[str]] = (),
    choices: Choices = (),
) -> Reals:
    """Return `(steps, count)` values from a table in time, or `(count,)` from one without times.

    Args:
        path: The file.
        times: The times of the problem. The table needs a row for each but the first.
        count: The number of points.
        kind: "wells" or "sensors".
        names: The names of the points, if they have any.
        aliases: Further lists of names for the same points.
        choices: The columns that the user names.
    """
    table = read_rows(path, choices)
    rows, columns, is_wide = located_values(table, count, kind, [names, *aliases])
    values = values_at(table, rows, columns, kind)
    column = _time_column(table, rows[0].line) if is_wide else None
    if column is None:
        if values.size > count:
            cause = "has several sets of values and no times"
            raise refusal(path, f"{cause}; give each a row, with a column called time")
        return values.ravel()
    if column in columns:
        raise refusal(
            path, f"has {count - 1} columns beside the times, but there are {count} {kind}"
        )

    listed = _rising(table, rows, column)
    slack = _SAME_TIME * np.diff(times).min()
    nearest = np.minimum(listed.searchsorted(times[1:] - slack), len(listed) - 1)
    for time in times[1:][abs(listed[nearest] - times[1:]) > slack].tolist():
        cause = f"has no row for the time {time:.10g}; add one for the end of every step"
        raise refusal(path, f"{cause}, or choose steps that end at its times")
    if unused := int((listed > times[0] + slack).sum()) - len(nearest):
        remark(path, f"{unused} of its rows are at times at which no step ends, and are left out")
    return values[nearest]
