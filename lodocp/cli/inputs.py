"""Turning the command's options into fields and a problem. All is collective."""

from argparse import Namespace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import lodocp
from lodocp.cli.meshes import Meshing, meshing
from lodocp.cli.shapes import beside_wells, listed_shapes, stated_shapes
from lodocp.cli.values import (
    COMM,
    Domain,
    is_table,
    number_of,
    region_of,
    stretched,
    table_of,
    tag_of,
    without_flat_axes,
)
from lodocp.cli.walls import BoundaryParts
from lodocp.data.columns import Columns
from lodocp.data.data_types import Coefficient
from lodocp.data.placed_raster import PlacedRaster
from lodocp.data.points import Points
from lodocp.data.shapes.columns import columns_of
from lodocp.data.shapes.loads import Setting
from lodocp.io.fields.phases import Label
from lodocp.io.points.places import PointTable, read_points
from lodocp.meshes.hierarchy import Hierarchy, Names
from lodocp.parallel import collective, maximum_norm
from lodocp.problem.control import checked_gamma, data_of, hierarchy_for
from lodocp.problem.fine import FineProblem

_FIELD_OPTIONS = (
    "name",
    "shape",
    "dtype",
    "phases",
    "block",
    "layer",
    "layer_axis",
    "transpose",
    "flip",
)
_POINTS = ("wells", "sensors")


class Inputs(NamedTuple):
    """A problem, with what the files of a call's targets and bounds are read against.

    Attributes:
        problem: As the options state it, or as a saved space holds it.
        domain: The box over which fields are laid.
        wells: The places, names, limits and prices of the wells and actuators, if there are any.
        sensors: The places, names, readings and noise of the sensors, if there are any.
        meshing: How its meshes were chosen, for the report.
    """

    problem: lodocp.ControlProblem
    domain: Domain
    wells: PointTable | None
    sensors: PointTable | None
    meshing: Meshing


def _range(text: str) -> slice:
    ends = text.split(":")
    if len(ends) != 2 or not all(end == "" or end.removeprefix("-").isdigit() for end in ends):
        raise ValueError(f"--block takes ranges such as 0:32 along x, y and z, not {text!r}.")
    return slice(*(int(end) if end else None for end in ends))


def read_coefficient_field(path: str, options: Namespace) -> lodocp.Raster:
    """Read a field, and cut and turn it as the options say."""
    with collective(COMM):
        phases: dict[Label, float] | None = options.phases and {
            label if label.startswith("#") or number_of(label) is None else float(label): value
            for label, value in table_of("--phases", options.phases).items()
        }
        shape = options.shape and tuple(options.shape)
        field = lodocp.read_field(
            path, name=options.name, shape=shape, phases=phases, dtype=options.dtype
        )
        if options.block:
            ranges = [_range(text) for group in options.block for text in group.split(",")]
            if len(ranges) > 3:
                raise ValueError("--block takes at most three ranges, along x, y and z.")
            field = field.block(**dict(zip("xyz", ranges, strict=False)))
        if options.layer is not None:
            field = field.layer(options.layer, options.layer_axis or "z")
        field = field.transpose() if options.transpose else field
        for axis in options.flip or ():
            field = field.flip(axis)
    return field


def _point_table(path: str | None, dimension: int, kind: str) -> PointTable | None:
    with collective(COMM):
        return None if path is None else read_points(Path(path), dimension, kind)


def _materials(option: str, text: str, names: Names, dimension: int) -> dict[int, float]:
    table = table_of(option, [text])
    return {tag_of(option, tag, names, dimension): value for tag, value in table.items()}


def scalar_coefficient(option: str, text: str | None, domain: Domain, names: Names) -> Any:
    """Return a number, a field or values by material; None for no text."""
    if text is not None and is_table(text):
        return _materials(option, text, names, len(domain.box))
    return domain.number_or_field(text)


def _velocity(words: list[str] | None, domain: Domain, hierarchy: Hierarchy) -> Coefficient | None:
    """Return the velocity whose components are these numbers or fields."""
    if words is None:
        return None
    if len(words) != hierarchy.dimension:
        raise ValueError(
            f"--velocity has {len(words)} component(s), but the domain is in "
            f"{hierarchy.dimension}D. Give one for each axis."
        )
    parts = [
        PlacedRaster("--velocity", part, hierarchy) if isinstance(part, lodocp.Raster) else part
        for part in map(domain.number_or_field, words)
    ]
    return lambda x: [part.at(x) if isinstance(part, PlacedRaster) else part for part in parts]


def _lists(table: PointTable, columns: Columns, fine: FineProblem) -> bool:
    """Return whether a table has the points or the screens that a saved space was built with."""
    if isinstance(columns, Points):
        return np.array_equal(table.x, columns.x) and np.array_equal(
            table.extras.get("bottom", table.x[:, -1]), table.x[:, -1]
        )
    setting = Setting(fine.hierarchy, fine.boundary.nodes, fine.walls, fine.samples)
    if len(table.x) != len(columns):
        return False
    difference = columns_of(columns.name, listed_shapes(table), setting).loads - columns.loads
    whole = fine.halo.assemble(difference @ np.linspace(1, 2, len(columns)))
    return maximum_norm(fine.comm, whole) < 1e-9


def _table_of(columns: Columns | None, listed: PointTable | None) -> PointTable | None:
    """Return the names and places of all actuators or sensors, with a file's further columns."""
    if columns is None or (listed is not None and len(listed.x) == len(columns)):
        return listed
    return PointTable(np.asarray(columns.positions), columns.names, listed.extras if listed else {})


def saved_inputs(problem: lodocp.ControlProblem, options: Namespace) -> Inputs:
    """Return the inputs of a saved space. Files of its own points give their names and limits."""
    fine = data_of(problem)
    box = fine.hierarchy.frame

    def table(kind: str, columns: Columns | None) -> PointTable | None:
        path = getattr(options, kind)
        if (given := _point_table(path, len(box), kind)) is None:
            return _table_of(columns, None)
        if columns is None or not _lists(given, columns, fine):
            raise ValueError(
                f"--{kind} cannot change a saved --space, and {path} lists other {kind} than it "
                "has. Pass the file that it was built with."
            )
        return given

    # A field without coordinates gets such a box.
    is_unit_box = np.allclose([abs(box[:, 0]).max(), box.max()], [0, 1], rtol=0, atol=1e-12)
    domain = Domain(box, None if is_unit_box else box)
    meshes = Meshing(problem.meshes, {}, fine.hierarchy.lattice.refinement)
    tables = table("wells", fine.control.columns), table("sensors", fine.observation.columns)
    return Inputs(problem, domain, *tables, meshes)


def stated_inputs(options: Namespace) -> Inputs:
    """Return the problem that the options describe, and what its further files refer to."""
    text = options.coefficient
    field = None
    coefficient: Coefficient | None = number_of(text)
    if coefficient is None and not is_table(text):
        coefficient = field = without_flat_axes(read_coefficient_field(text, options))
        if options.size:
            coefficient = stretched(field)
    elif given := [name for name in _FIELD_OPTIONS if getattr(options, name) is not None]:
        raise ValueError(f"--{given[0].replace('_', '-')} needs a --coefficient that is a file.")
    has_rates = bool(options.wells or options.actuators)
    gamma = None if options.gamma is None else checked_gamma(options.gamma, has_rates, "--gamma")

    meshes = meshing(options, field)
    hierarchy = hierarchy_for(meshes.meshes)
    names = meshes.names
    box = hierarchy.frame
    mapped = None if field is None or field.extent is None else np.array(field.extent)
    dimension = len(box)
    domain = Domain(box, box if options.mesh else mapped)
    if is_table(text):
        coefficient = _materials("--coefficient", text, names, dimension)
    reaction = scalar_coefficient("--reaction", options.reaction, domain, names)
    wells, sensors = (_point_table(getattr(options, kind), dimension, kind) for kind in _POINTS)
    parts = BoundaryParts(hierarchy, domain, meshes.has_holes)
    shapes: dict[str, Any] = {
        "wells": wells and listed_shapes(wells),
        "sensors": sensors and listed_shapes(sensors),
    }
    if options.actuators:
        actuators = stated_shapes("--actuators", options.actuators, hierarchy, parts)
        shapes |= {"wells": None, "actuators": beside_wells(wells, actuators)}
    if options.sensor_shapes:
        shapes["sensors"] = stated_shapes("--sensors", options.sensor_shapes, hierarchy, parts)
    observation = parts.observed(options.observation)
    if observation is None:
        observation = region_of("--observation", options.observation, names, dimension)
    problem = lodocp.ControlProblem(
        meshes.meshes,
        coefficient,
        gamma,
        **parts.arguments(options),
        **shapes,
        reaction=reaction,
        velocity=_velocity(options.velocity, domain, hierarchy),
        source=domain.one_of(options.source, None),
        observation=observation,
        control_region=region_of("--control-region", options.control_region, names, dimension),
    )
    fine = data_of(problem)
    tables = _table_of(fine.control.columns, wells), _table_of(fine.observation.columns, sensors)
    return Inputs(problem, domain, *tables, meshes)
