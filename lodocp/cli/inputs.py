"""Turning the command's options into fields and a problem. All is collective."""

from argparse import Namespace
from pathlib import Path
from typing import NamedTuple

import numpy as np

import lodocp
from lodocp.cli.meshes import Meshing, meshing
from lodocp.cli.values import (
    COMM,
    Domain,
    number_of,
    stretched,
    table_of,
    tag_of,
    without_flat_axes,
)
from lodocp.cli.walls import BoundaryParts
from lodocp.data.data_types import Coefficient, Selection
from lodocp.data.points import Points, PointSet
from lodocp.errors import positive
from lodocp.io.fields.phases import Label
from lodocp.io.points.places import PointTable, read_points
from lodocp.meshes.hierarchy import Names
from lodocp.parallel import collective
from lodocp.problem.control import data_of, hierarchy_for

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
        wells: Their places, names and limits, if it has any.
        sensors: Their places, names and readings, if it has any.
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


def _region(option: str, items: list[str] | None, names: Names, dimension: int) -> Selection | None:
    if items is None or not any(":" in item for item in items):
        return items and [tag_of(option, item, names, dimension) for item in items]
    try:
        ranges = [[side.split(":") for side in item.split(",")] for item in items]
        boxes = np.array(ranges, dtype=float).reshape(len(items), dimension, 2, 1)
    except ValueError:
        example = ",".join(["0.2:0.4"] * dimension)
        raise ValueError(
            f"{option} takes boxes such as {example}, not {' '.join(items)}."
        ) from None
    return lambda x: (
        ((boxes[:, :, 0] <= x[:dimension]) & (x[:dimension] <= boxes[:, :, 1])).all(1).any(0)
    )


def _point_table(path: str | None, dimension: int, kind: str) -> PointTable | None:
    with collective(COMM):
        return None if path is None else read_points(Path(path), dimension, kind)


def _by_material(text: str | None) -> bool:
    return text is not None and "=" in text and not Path(text).exists()


def _materials(option: str, text: str, names: Names, dimension: int) -> dict[int, float]:
    table = table_of(option, [text])
    return {tag_of(option, tag, names, dimension): value for tag, value in table.items()}


def _places(table: PointTable | None) -> PointSet | None:
    """Return a file's points as a problem takes them: by name, if they have names."""
    if table is None:
        return None
    return table.by_name(table.x) if table.names else table.x


def saved_inputs(problem: lodocp.ControlProblem, options: Namespace) -> Inputs:
    """Return the inputs of a saved space. Files of its own points give their names and limits."""
    fine = data_of(problem)
    box = fine.hierarchy.frame

    def table(kind: str, points: Points | None) -> PointTable | None:
        path = getattr(options, kind)
        if (given := _point_table(path, len(box), kind)) is None:
            return PointTable(points.x, points.names, {}) if points else None
        if points is None or not np.array_equal(given.x, points.x):
            raise ValueError(
                f"--{kind} cannot change a saved --space, and {path} lists other {kind} than it "
                "has. Pass the file that it was built with."
            )
        return given

    # A field without coordinates gets such a box.
    is_unit_box = np.allclose([abs(box[:, 0]).max(), box.max()], [0, 1], rtol=0, atol=1e-12)
    domain = Domain(box, None if is_unit_box else box)
    meshes = Meshing(problem.meshes, {}, fine.hierarchy.lattice.refinement)
    tables = table("wells", fine.wells), table("sensors", fine.sensors)
    return Inputs(problem, domain, *tables, meshes)


def stated_inputs(options: Namespace) -> Inputs:
    """Return the problem that the options describe, and what its further files refer to."""
    text = options.coefficient
    field = None
    coefficient: Coefficient | None = number_of(text)
    if coefficient is None and not _by_material(text):
        coefficient = field = without_flat_axes(read_coefficient_field(text, options))
        if options.size:
            coefficient = stretched(field)
    elif given := [name for name in _FIELD_OPTIONS if getattr(options, name) is not None]:
        raise ValueError(f"--{given[0].replace('_', '-')} needs a --coefficient that is a file.")
    gamma = None if options.gamma is None else positive("--gamma", options.gamma)

    meshes = meshing(options, field)
    hierarchy = hierarchy_for(meshes.meshes)
    names = meshes.names
    box = hierarchy.frame
    mapped = None if field is None or field.extent is None else np.array(field.extent)
    dimension = len(box)
    domain = Domain(box, box if options.mesh else mapped)
    if _by_material(text):
        coefficient = _materials("--coefficient", text, names, dimension)
    reaction: Coefficient | None = (
        _materials("--reaction", options.reaction, names, dimension)
        if _by_material(options.reaction)
        else domain.number_or_field(options.reaction)
    )
    wells, sensors = (_point_table(getattr(options, kind), dimension, kind) for kind in _POINTS)
    problem = lodocp.ControlProblem(
        meshes.meshes,
        coefficient,
        gamma,
        **BoundaryParts(hierarchy, domain, meshes.has_holes).arguments(options),
        reaction=reaction,
        wells=_places(wells),
        sensors=_places(sensors),
        source=domain.number_or_field(options.source),
        observation=_region("--observation", options.observation, names, dimension),
        control_region=_region("--control-region", options.control_region, names, dimension),
    )
    return Inputs(problem, domain, wells, sensors, meshes)
