"""The subcommands and their options, with the texts of --help."""

import argparse
import re
from typing import IO, Any, NamedTuple, NoReturn

from mpi4py import MPI

import lodocp
from lodocp.cli.examples import epilog
from lodocp.cli.shapes import SYNTAX

_SCALE = "the factor on the mesh's coordinates; 0.001 for millimetres to metres"


class _Parser(argparse.ArgumentParser):
    """Raises its errors, speaks on one rank, and takes -1e-3 or -1:1 for a value."""

    def __init__(self, **options: Any) -> None:
        layout = argparse.RawDescriptionHelpFormatter
        super().__init__(allow_abbrev=False, formatter_class=layout, **options)
        self._negative_number_matcher = re.compile(r"-(\.?\d|inf)")

    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message}. See {self.prog} --help.")

    def _print_message(self, message: str, file: IO[str] | Any = None) -> None:
        if MPI.COMM_WORLD.rank == 0:
            super()._print_message(message, file)


def _field_options(parser: argparse.ArgumentParser) -> list[argparse.Action]:
    add = parser.add_argument_group("reading a field, in this order").add_argument
    return [
        add("--name", help="the array or keyword, where there are several; or KX,KY,KZ"),
        add("--shape", nargs="+", type=int, metavar="N", help="[NZ] NY NX of a flat column"),
        add("--dtype", metavar="TYPE", help="of a raw binary file, such as uint8 or '>f4'"),
        add("--phases", nargs="+", metavar="LABEL=VALUE", help="the value of each label"),
        add("--block", nargs="+", metavar="FROM:TO", help="the cells to keep along x, y [, z]"),
        add("--layer", type=int, metavar="K", help="the layer of a 3D field, from 0"),
        add("--layer-axis", choices="xyz", help="the axis that counts the layers (z)"),
        add("--transpose", action="store_true", default=None, help="reverse the axes"),
        add("--flip", nargs="+", choices="xyz", help="mirror along these axes"),
    ]


def _problem_options(parser: argparse.ArgumentParser) -> list[argparse.Action]:
    add = parser.add_argument_group("problem").add_argument
    region = "cell tags or their names, or boxes X0:X1,Y0:Y1"
    actions = [
        add("--coefficient", metavar="FILE|NUMBER", help="or by material: TAG=VALUE,TAG=VALUE"),
        add(
            "--dirichlet",
            nargs="+",
            metavar="PART[=VALUE]",
            help="where the state is prescribed: left right (x), bottom top (y), front back (z), "
            "facet tags or their names; or none. The rest are walls (default: everywhere)",
        ),
        add("--boundary-values", metavar="NUMBER|FILE", help="the state there (0)"),
        add("--source", metavar="NUMBER|FILE", help="added to the control (0)"),
        add(
            "--reaction", metavar="NUMBER|FILE", help="c (0); or by material, like the coefficient"
        ),
        add(
            "--flux", nargs="+", metavar="[PART=]VALUE", help="g, the inflow through the walls (0)"
        ),
        add("--robin", nargs="+", metavar="[PART=]VALUE", help="beta on the walls (0)"),
        add("--control-boundary", nargs="+", metavar="PART", help="the control is a flux there"),
        add(
            "--control-dirichlet", nargs="+", metavar="PART", help="the control is the state there"
        ),
        add("--velocity", nargs="+", metavar="NUMBER|FILE", help="w, one component for each axis"),
        add(
            "--wells",
            metavar="CSV",
            help="columns x, y [, z]; perhaps top, bottom, lower, upper, price",
        ),
        add("--actuators", nargs="+", metavar="SHAPE", help=SYNTAX),
        add(
            "--sensors",
            nargs="+",
            metavar="CSV|SHAPE",
            help="columns x, y [, z], and perhaps reading and noise; or shapes as for --actuators",
        ),
        add("--observation", nargs="+", metavar="REGION", help=f"{region}; or named walls"),
        add("--control-region", nargs="+", metavar="REGION", help=region),
        add(
            "--decoupled", action="store_true", default=None, help="plain Galerkin for any --gamma"
        ),
        add("--space-kind", choices=("moments", "paper"), help="the multiscale space (moments)"),
        add("--degree", type=int, choices=(0, 1, 2), help="of a cell's moments (chosen)"),
    ]
    add("--gamma", type=float, metavar="G", help="the price of the control (1)")
    return [*actions, *_mesh_options(parser), *_field_options(parser)]


def _mesh_options(parser: argparse.ArgumentParser) -> list[argparse.Action]:
    add = parser.add_argument_group("meshes; by default, ones that fit the field").add_argument
    return [
        add("--size", nargs="+", type=float, metavar="L", help="of the box, along x [y [z]]"),
        add("--coarse", nargs="+", type=int, metavar="N", help="the box's coarse cells along each"),
        add(
            "--refinement",
            type=int,
            metavar="N",
            help="the parts that each edge is cut into; 1 keeps the cells of the mesh or field",
        ),
        add("--mesh", metavar="FILE", help="a mesh in place of the box"),
        add("--facets", metavar="FILE", help="a separate file with its facet tags"),
        add("--subdivide", type=int, metavar="N", help="cut that mesh's edges into N parts first"),
        add("--scale", type=float, metavar="S", help=_SCALE),
    ]


def _time_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("time; tables may then have a column of times").add_argument
    add("--times", nargs="+", metavar="START:END:STEPS", help="or the times themselves, or a file")
    add("--storage", metavar="NUMBER|FILE", help="s of s dy/dt (1); or by material")
    add("--initial-state", metavar="NUMBER|FILE|steady", help="the state at the first time (0)")
    add("--schedule", metavar="CSV", help="write the rates and the readings at all times there")


def _inspect_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file")
    parser.add_argument("--wells", metavar="CSV", help="show where these lie on the field or mesh")
    parser.add_argument("--sensors", metavar="CSV", help="the same for sensors")
    parser.add_argument("--facets", metavar="FILE", help="a file with the mesh's facet tags")
    parser.add_argument("--scale", type=float, metavar="S", help=_SCALE)
    parser.set_defaults(mesh=None)
    _field_options(parser)


def _build_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--output", required=True, metavar="FILE", help="such as space.h5")
    parser.add_argument("--rtol", type=float, metavar="R", help="the space's own tolerance (0.01)")
    _problem_options(parser)


def _solve_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--target",
        nargs="+",
        action="extend",
        metavar="NUMBER|FILE",
        help="or NAME=VALUE,NAME=VALUE, as for each such option; none for no target",
    )
    add(
        "--misfit",
        type=float,
        metavar="M",
        help="choose gamma so that this share of the distance is left",
    )
    add("--bounds", nargs=2, metavar=("LOWER", "UPPER"), help="each NUMBER, FILE or none")
    add("--state-bounds", nargs=2, metavar=("LOWER", "UPPER"), help="the same for the state")
    add("--desired-control", metavar="NUMBER|FILE", help="from which its price is counted (0)")
    add("--price", metavar="NUMBER|FILE", help="of a unit of the control (0)")
    add("--sparsity", metavar="NUMBER|FILE", help="the price of the control's absolute value (0)")
    add("--total", nargs=2, metavar=("LOWER", "UPPER"), help="of the control; NUMBER or none")
    add(
        "--constraint",
        nargs=3,
        action="append",
        metavar=("LOWER", "NAME=WEIGHT,...", "UPPER"),
        help="limits on a weighted sum of the rates; may be repeated",
    )
    add("--noise", metavar="NUMBER|FILE", help="the standard deviation of each sensor (1)")
    add("--budget", action="store_true", help="print all that enters and leaves the domain")
    add(
        "--mesh-error",
        action="store_true",
        help="estimate the error of the mesh itself, by a solve on one twice as fine",
    )


def _terms_in_time(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--final-target", metavar="NUMBER|FILE", help="in time, for the state at the end")
    add("--final-weight", type=float, metavar="W", help="the weight on the distance from it (1)")
    add("--ramp", metavar="NUMBER|FILE", help="the most that a rate changes in a unit of time")
    add(
        "--cumulative",
        nargs=3,
        action="append",
        metavar=("LOWER", "NAME=WEIGHT,...", "UPPER"),
        help="as --constraint, for the rates' integrals over the time",
    )


def _state_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--control", required=True, metavar="NUMBER|FILE")
    parser.add_argument("--obstacle", metavar="NUMBER|FILE", help="the state stays above it")


def _run_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--solver",
        choices=("auto", "fine", "multiscale"),
        help="auto, the default without an option of the space, takes the quickest",
    )
    add("--space", metavar="FILE", help="a saved space, in place of the problem and the meshes")
    add(
        "--rtol",
        type=float,
        metavar="R",
        help="the relative error allowed (0.01, or the space's)",
    )
    add(
        "--output",
        metavar="FILE",
        help=".xdmf, .vtu, .bp or .npz; numbered if there are many targets",
    )
    add("--plot", metavar="PNG", help="a picture; numbered if there are many targets")
    _time_options(parser)


def _common_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--columns",
        nargs="+",
        action="append",
        metavar=("FILE", "ROLE=COLUMN"),
        help="name a table's columns by title or number, as in wells.csv x=East y=3 name=id, "
        "or heads.csv value=head; may be repeated",
    )
    parser.add_argument("--json", action="store_true", help="print JSON")


class Parsers(NamedTuple):
    """The parsers of the command.

    Attributes:
        main: The parser of the whole command line.
        commands: The parser of each subcommand, by name.
        problem_options: The options that state a problem, which a saved space has fixed.
    """

    main: argparse.ArgumentParser
    commands: dict[str, argparse.ArgumentParser]
    problem_options: list[argparse.Action]


def make_parsers() -> Parsers:
    """Declare the subcommands and their options."""
    main = _Parser(prog="lodocp", description=lodocp.__doc__, epilog=epilog("lodocp"))
    main.add_argument("--version", action="version", version=lodocp.__version__)
    commands = main.add_subparsers(dest="command", required=True)

    def add_command(name: str, help: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=help, epilog=epilog(name))

    inspect = add_command("inspect", help="describe a field, a mesh or a saved space")
    _inspect_options(inspect)
    build = add_command("build", help="build a multiscale space and save it")
    _build_options(build)
    solve = add_command("solve", help="solve for some targets")
    _solve_options(solve)
    _terms_in_time(solve)
    state = add_command("state", help="solve for the state of a given control")
    _state_options(state)
    for command in (solve, state):
        _run_options(command)
        problem_options = _problem_options(command)
    for command in (inspect, build, solve, state):
        _common_options(command)
    return Parsers(main, dict(commands.choices), problem_options)
