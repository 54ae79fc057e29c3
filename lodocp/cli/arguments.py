"""Parsing the command line, and refusing options that contradict each other."""

import argparse
import math
import re
import sys
from collections.abc import Sequence
from pathlib import Path

from lodocp.cli.options import make_parsers
from lodocp.cli.shapes import is_shape
from lodocp.io.points.rows import Choices
from lodocp.linalg.petsc_options import split_command_line

# The options that may name a table of points, or of values for points.
_TABLES = (
    *("wells", "sensors", "target", "final_target", "control", "desired_control", "bounds"),
    *("price", "sparsity", "noise", "ramp", "total", "times"),
)


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    """Return the options, having refused those that contradict each other."""
    parsers = make_parsers()
    for_petsc, words = split_command_line(sys.argv[1:] if argv is None else argv)
    arguments = parsers.main.parse_args(words)
    name = arguments.command
    command = parsers.commands[name]
    if name != "inspect":
        _split_sensors(command, arguments)
    arguments.columns = _columns(command, arguments)
    if name == "solve":
        _check_cost(command, arguments)
    if name in ("solve", "state"):
        _settle_solver(command, arguments, list(for_petsc))
    if getattr(arguments, "space", None):
        _check_beside_space(command, arguments, parsers.problem_options)
    elif name != "inspect":
        _check_problem(command, arguments)
    return arguments


def _check_cost(command: argparse.ArgumentParser, arguments: argparse.Namespace) -> None:
    if not (arguments.target or arguments.sensors or arguments.final_target):
        command.error("--target is required; for a cost without one, give --target none")
    if None not in (arguments.misfit, arguments.gamma):
        command.error("--misfit chooses gamma; leave out --gamma")


def _check_beside_space(
    command: argparse.ArgumentParser, arguments: argparse.Namespace, fixed: list[argparse.Action]
) -> None:
    """Refuse the options that a saved space has fixed."""
    for action in fixed:
        # The files of the space's points may come again, for their names, limits and readings.
        is_table = action.dest in ("wells", "sensors")
        if getattr(arguments, action.dest) is not None and not is_table:
            command.error(f"{action.option_strings[0]} cannot change a saved --space")


def _check_problem(command: argparse.ArgumentParser, arguments: argparse.Namespace) -> None:
    if arguments.coefficient is None:
        command.error("--coefficient is needed" + ", or --space" * (arguments.command != "build"))
    if arguments.mesh and (arguments.size or arguments.coarse):
        command.error("--size and --coarse describe a box; leave them out with --mesh")
    if arguments.facets and not arguments.mesh:
        command.error("--facets needs --mesh")
    if arguments.scale is not None and not arguments.mesh:
        command.error("--scale needs --mesh; for a box, give --size")
    if arguments.subdivide is not None and not arguments.mesh:
        command.error("--subdivide needs --mesh; for a box, raise --coarse")


def _columns(
    command: argparse.ArgumentParser, arguments: argparse.Namespace
) -> dict[Path, Choices]:
    """Return the roles and titles that --columns gives, under the full path of each table."""
    columns: dict[Path, Choices] = {}
    for file, *items in arguments.columns or ():
        pairs = [item.partition("=") for item in items]
        if not pairs or not all(role and title for role, _, title in pairs):
            command.error("--columns takes a file and then ROLE=COLUMN, as in wells.csv x=East")
        path = Path(file).resolve()
        columns[path] = [*columns.get(path, ()), *((role, title) for role, _, title in pairs)]
    tables = [
        Path(word).resolve()
        for key, words in vars(arguments).items()
        if key in _TABLES and words
        for word in ([words] if isinstance(words, str) else words)
    ]
    for path in (path for path in columns if path not in tables):
        command.error(f"--columns names {path.name}, which no option reads as a table of points")
    return columns


def _split_sensors(command: argparse.ArgumentParser, arguments: argparse.Namespace) -> None:
    """Leave the name of a file in `sensors`, and put any shapes in `sensor_shapes`."""
    words = arguments.sensors or []
    has_shapes = len(words) > 1 or any(map(is_shape, words))
    if has_shapes and getattr(arguments, "space", None):
        command.error("--sensors cannot change a saved --space")
    arguments.sensor_shapes = words if has_shapes else None
    arguments.sensors = words[0] if words and not has_shapes else None


def _settle_solver(
    command: argparse.ArgumentParser, arguments: argparse.Namespace, for_petsc: list[str]
) -> None:
    """Make --solver multiscale if an option concerns the space, and else auto unless given."""
    names = ("space", "space_kind", "degree", "decoupled")
    given = [f"--{key.replace('_', '-')}" for key in names if getattr(arguments, key) is not None]
    given += ["--rtol inf"] * (arguments.rtol == math.inf)
    given += [key for key in for_petsc if not re.match("-lodocp_(direct|projection)_", key)]
    if given and arguments.solver in ("auto", "fine"):
        command.error(f"{given[0]} concerns the multiscale space; leave it out, or --solver")
    arguments.solver = "multiscale" if given else arguments.solver or "auto"
