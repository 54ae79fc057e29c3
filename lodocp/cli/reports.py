"""What a subcommand has found, as lines of text or as JSON."""

import json
from typing import Any

from lodocp.io.fields.notes import Notes

Report = dict[str, Any]

# Each entry that is a table, with any list that repeats its values, and with its heading.
_TABLES = {
    "wells": ("rates", "well", "rate"),
    "sensors": ("readings", "sensor", "reading"),
    "listed_wells": (None, "well", "as read"),
    "listed_sensors": (None, "sensor", "as read"),
    "mesh_error": (None, "mesh error", "relative"),
    "multipliers": (None, "limit", "shadow price"),
    "budget": (None, "budget", "inflow"),
}
# What the readers note of a file, in the order in which it is printed.
_HEADINGS = ("read", "columns", "rows", "points", "origin", "skipped", "warnings")


def with_notes(report: Report, notes: Notes, in_full: bool) -> Report:
    """Return a report with what was taken from each file; unless in full, only from the tables."""
    files = {}
    for path, headings in notes.items():
        taken = [entry.partition("=")[2] for entry in headings.get("columns", [])]
        taken += headings.get("read", [])
        skipped = [entry for entry in headings.get("skipped", []) if entry not in taken]
        headings = headings | {"skipped": skipped}
        entries = {key: headings[key] for key in _HEADINGS if headings.get(key)}
        if not in_full:
            entries.pop("warnings", None)
        if in_full or entries.keys() & {"columns", "points", "rows"}:
            files[path] = entries
    return report | ({"files": files} if files else {})


def as_json(report: Report) -> str:
    """Return JSON, with null for the numbers that it has no words for."""
    return json.dumps(json.loads(json.dumps(report), parse_constant=lambda _: None), indent=2)


def as_text(report: Report) -> str:
    """Return a line for each entry that has a value and for each solution, and the tables."""
    entries = {key: value for key, value in report.items() if key not in ("solutions", "files")}
    lines = [
        f"{path}, {heading}: {', '.join(items)}"
        for path, headings in report.get("files", {}).items()
        for heading, items in headings.items()
        if heading != "warnings"  # Those are on standard error.
    ]
    lines += _entries(entries) + _tables(entries)
    for solution in report.get("solutions", ()):
        lines += [", ".join(_entries(solution)), *_tables(solution)]
    return "\n".join(lines)


def _tables_in(report: Report) -> list[str]:
    return [kind for kind in _TABLES if isinstance(report.get(kind), dict)]


def _entries(report: Report) -> list[str]:
    in_tables = {key for kind in _tables_in(report) for key in (kind, _TABLES[kind][0])}
    in_tables.add("schedule")
    return [
        f"{key.replace('error_estimate', 'error estimate')}: {_text(value)}"
        for key, value in report.items()
        if value is not None and key not in in_tables
    ]


def _tables(report: Report) -> list[str]:
    lines = []
    for kind in _tables_in(report):
        rows = [_TABLES[kind][1:], *report[kind].items()]
        width = max(len(name) for name, _ in rows)
        lines += [f"  {name:<{width}}  {_text(value)}" for name, value in rows]
    if "schedule" in report and "schedule_file" not in report:
        columns = [
            [name, *(f"{x:.6g}" for x in values)] for name, values in report["schedule"].items()
        ]
        columns = [[cell.rjust(max(map(len, column))) for cell in column] for column in columns]
        lines += ["  " + "  ".join(row) for row in zip(*columns, strict=True)]
    return lines


def _text(value: object) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{key}={_text(each)}" for key, each in value.items())
    return f"{value:.10g}" if isinstance(value, float) else str(value)
