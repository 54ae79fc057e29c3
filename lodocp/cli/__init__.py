"""The `lodocp` command."""

import json
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from mpi4py import MPI

from lodocp.cli import commands
from lodocp.cli.arguments import parse
from lodocp.errors import ConvergenceError


def _complain(kind: str, message: object) -> None:
    if MPI.COMM_WORLD.rank == 0:
        print(f"lodocp: {kind}: {' '.join(str(message).split())}", file=sys.stderr, flush=True)


def _lines(report: dict[str, Any]) -> list[str]:
    def text(value: Any) -> str:
        return f"{value:.10g}" if isinstance(value, float) else str(value)

    lines = [f"{key}: {text(value)}" for key, value in report.items() if key != "solutions"]
    for solution in report.get("solutions", ()):
        lines.append(", ".join(f"{key}: {text(value)}" for key, value in solution.items()))
    return [line.replace("error_estimate", "error estimate") for line in lines]


def _as_json(report: dict[str, Any]) -> str:
    """Return JSON, with null for the numbers that it has no words for."""
    return json.dumps(json.loads(json.dumps(report), parse_constant=lambda _: None), indent=2)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command; return 0, 1 if an iteration fails, or 2 for a mistake in its input."""
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: _complain("warning", message)
        try:
            arguments = parse(argv)
            report = getattr(commands, arguments.command)(arguments)
        except (ValueError, TypeError, IndexError, OSError, MemoryError) as error:
            name, reason = getattr(error, "filename", None), getattr(error, "strerror", None)
            _complain("error", f"{name}: {reason}." if name else error)
            return 2
        except ConvergenceError as error:
            _complain("error", error)
            return 1
    if MPI.COMM_WORLD.rank == 0:
        print(_as_json(report) if arguments.json else "\n".join(_lines(report)))
    return 0
