"""The `lodocp` command.

A run goes through these modules in turn:

1. `options` declares the options, and `arguments` parses them.
2. `outputs` checks the files that are to be written.
3. `inputs` and `meshes` state the problem, and `terms` gives the keywords of a solve.
4. `solvers` sets up the solver.
5. `commands`, `in_time` and `inspection` do the work.
6. `entries` collects the figures, and `reports` prints them.

It may import every other folder.
"""

import sys
import warnings
from collections.abc import Sequence

from mpi4py import MPI

from lodocp.cli.arguments import parse
from lodocp.cli.commands import build, solve, state
from lodocp.cli.inspection import inspect
from lodocp.cli.reports import as_json, as_text, with_notes
from lodocp.errors import BEST_ITERATE, ConvergenceError
from lodocp.io.fields.notes import taking_notes

_COMMANDS = {"inspect": inspect, "build": build, "solve": solve, "state": state}


def _complain(kind: str, message: object) -> None:
    if MPI.COMM_WORLD.rank == 0:
        words = str(message).removesuffix(BEST_ITERATE).split()
        print(f"lodocp: {kind}: {' '.join(words)}", file=sys.stderr, flush=True)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command; return 0, 1 if an iteration fails, or 2 for a mistake in its input."""
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: _complain("warning", message)
        try:
            arguments = parse(argv)
            with taking_notes() as notes:
                report = _COMMANDS[arguments.command](arguments)
            report = with_notes(report, notes, in_full=arguments.command == "inspect")
        except (ValueError, TypeError, IndexError, OSError, MemoryError) as error:
            name = getattr(error, "filename", None)
            reason = getattr(error, "strerror", None)
            _complain("error", f"{name}: {reason}." if name else error)
            # Limits that a solve could not meet are no mistake, unless the data alone show it.
            return 1 if getattr(error, "solution", None) is not None else 2
        except ConvergenceError as error:
            _complain("error", error)
            return 1
    if MPI.COMM_WORLD.rank == 0:
        print(as_json(report) if arguments.json else as_text(report))
    return 0
