"""Turning the command's options into fields and a problem. All is collective."""

from argparse import Namespace
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

import lodocp
from lodocp.arrays import Reals
from lodocp.cli.field_files import CoefficientFile, read_coefficient_file
from lodocp.cli.meshes import Meshing, meshing
from lodocp.cli.shapes import beside_wells, listed_shapes, stated_shapes
from lodocp.cli.values import (
    COMM,
    Domain,
    region_of,
    stretched,
    tag_of,
    without_flat_axes,
)
from lodocp.cli.walls import BoundaryParts
from lodocp.cli.words import is_table, number_of, table_of
from lodocp.data.columns import Columns
from lodocp.data.data_types import Coefficient
from lodocp.data.placed_raster import PlacedRaster
from lodocp.data.points import Points
from lodocp.data.shapes.columns import columns_of
from lodocp.data.shapes.loads import Setting
from lodocp.errors import warn_user
from lodocp.io.fields.layers import is_between
from lodocp.io.points.places import PointTable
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
    ends = np.column_stack([table.x[:, -1], table.extras.get("bottom", table.x[:, -1])])
    low, high = fine.hierarchy.frame.T
    is_inside = is_between(table.x, low, high).all() and is_between(ends, low[-1], high[-1]).all()
    if len(table.x) != len(columns) or not is_inside:
        return False
    difference = columns_of(columns.name, listed_shapes(table), setting).loads - columns.loads
    whole = fine.halo.assemble(difference @ np.linspace(1, 2, len(columns)))
    return maximum_norm(fine.comm, whole) < 1e-9


def _may_be_true_places(table: PointTable, columns: Columns) -> bool:
    """Return whether a table in 3D has the saved names, and the saved x and y but for a shift."""
    saved = np.asarray(columns.positions)
    if table.x.shape != saved.shape or saved.shape[1] != 3:
        return False
    shifts = (table.x - saved)[:, :2]
    has_names = not table.names or list(table.by_name(table.x)) == columns.names
    return has_names and np.allclose(shifts, shifts[0])


def domain_of(box: Reals, file: CoefficientFile | None, options: Namespace) -> Domain:
    """Return what the further files refer to, given the mesh's box and the coefficient's file."""
    if file is None:
        return Domain(box, box if options.mesh else None, columns=options.columns)
    extent = without_flat_axes(file.field).extent
    mapped = None if extent is None else np.array(extent)
    return Domain(
        box,
        box if options.mesh else mapped,
        columns=options.columns,
        layered=file.layered if len(box) == 3 else None,
        is_north_up=file.is_north_up,
    )


def _table_of(columns: Columns | None, listed: PointTable | None) -> PointTable | None:
    """Return the names and places of all actuators or sensors, with a file's further columns."""
    if columns is None or (listed is not None and len(listed.x) == len(columns)):
        return listed
    return PointTable(np.asarray(columns.positions), columns.names, listed.extras if listed else {})


def saved_inputs(problem: lodocp.ControlProblem, options: Namespace) -> Inputs:
    """Return the inputs of a saved space. Files of its own points give their names and limits."""
    fine = data_of(problem)
    box = fine.hierarchy.frame

    # A field without coordinates gets such a box.
    is_unit_box = np.allclose([abs(box[:, 0]).max(), box.max()], [0, 1], rtol=0, atol=1e-12)
    domain = Domain(box, None if is_unit_box else box, columns=options.columns)

    def table(kind: str, columns: Columns | None) -> PointTable | None:
        path = getattr(options, kind)
        if (given := domain.point_table(path, kind)) is None:
            return _table_of(columns, None)
        if columns is None or not _lists(given, columns, fine):
            if columns is not None and not is_unit_box and _may_be_true_places(given, columns):
                warn_user(
                    f"{path} has the names of the saved {kind}, at other depths or all shifted, as "
                    "in a layered model's own coordinates. The saved places are used."
                )
                return replace(given, x=np.asarray(columns.positions))
            raise ValueError(
                f"--{kind} cannot change a saved --space, and {path} lists other {kind} than it "
                "has. Pass the file that it was built with."
            )
        return given

    meshes = Meshing(problem.meshes, {}, fine.hierarchy.lattice.refinement)
    tables = table("wells", fine.control.columns), table("sensors", fine.observation.columns)
    return Inputs(problem, domain, *tables, meshes)


def _read_coefficient(
    options: Namespace,
) -> tuple[Coefficient | None, CoefficientFile | None, lodocp.Raster | None]:
    """Return a coefficient that is a number or a field, and then any file and its own field."""
    text = options.coefficient
    file = None
    field = None
    coefficient: Coefficient | None = number_of(text)
    if coefficient is None and not is_table(text):
        with collective(COMM):
            file = read_coefficient_file(text, options)
        coefficient = field = without_flat_axes(file.field)
        if options.size:
            coefficient = stretched(field)
    elif given := [name for name in _FIELD_OPTIONS if getattr(options, name) is not None]:
        raise ValueError(f"--{given[0].replace('_', '-')} needs a --coefficient that is a file.")
    return coefficient, file, field


def _shapes(
    options: Namespace,
    wells: PointTable | None,
    sensors: PointTable | None,
    hierarchy: Hierarchy,
    parts: BoundaryParts,
    domain: Domain,
) -> dict[str, Any]:
    """Return the arguments `wells`, `actuators` and `sensors` of the problem."""
    shapes: dict[str, Any] = {
        "wells": wells and listed_shapes(wells),
        "sensors": sensors and listed_shapes(sensors),
    }
    if options.actuators:
        actuators = stated_shapes("--actuators", options.actuators, hierarchy, parts, domain)
        shapes |= {"wells": None, "actuators": beside_wells(wells, actuators)}
    if options.sensor_shapes:
        shapes["sensors"] = stated_shapes(
            "--sensors", options.sensor_shapes, hierarchy, parts, domain
        )
    return shapes


def stated_inputs(options: Namespace) -> Inputs:
    """Return the problem that the options describe, and what its further files refer to."""
    text = options.coefficient
    coefficient, file, field = _read_coefficient(options)
    has_rates = bool(options.wells or options.actuators)
    gamma = None if options.gamma is None else checked_gamma(options.gamma, has_rates, "--gamma")

    meshes = meshing(options, field)
    hierarchy = hierarchy_for(meshes.meshes)
    names = meshes.names
    box = hierarchy.frame
    dimension = len(box)
    domain = domain_of(box, file, options)
    if is_table(text):
        coefficient = _materials("--coefficient", text, names, dimension)
    reaction = scalar_coefficient("--reaction", options.reaction, domain, names)
    wells, sensors = (domain.point_table(getattr(options, kind), kind) for kind in _POINTS)
    parts = BoundaryParts(hierarchy, domain, meshes.has_holes)
    shapes = _shapes(options, wells, sensors, hierarchy, parts, domain)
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
