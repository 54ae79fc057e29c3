"""Turning the command's options into fields, meshes and a problem. All is collective."""

import math
from argparse import Namespace
from pathlib import Path
from typing import NamedTuple

import dolfinx
import numpy as np

import lodocp
from lodocp.arrays import Reals
from lodocp.cli.fitting import fit_box
from lodocp.cli.values import (
    COMM,
    Domain,
    Names,
    number_of,
    stretched,
    table_of,
    tag_of,
    without_flat_axes,
)
from lodocp.cli.walls import BoundaryParts
from lodocp.errors import integer, positive, warn_user
from lodocp.io.fields.phases import Label
from lodocp.io.points.places import PointTable, read_points
from lodocp.meshes.nested import hierarchy_of
from lodocp.parallel import collective
from lodocp.problem.control import data_of
from lodocp.problem.data_types import Coefficient, Selection
from lodocp.problem.points import Points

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
    """A problem, with what the files of a call's targets and bounds are read against."""

    problem: lodocp.ControlProblem
    domain: Domain
    wells: PointTable | None
    sensors: PointTable | None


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


def _box_meshes(options: Namespace, field: lodocp.Raster | None) -> lodocp.NestedMeshes:
    given = [len(values) for values in (options.size, options.coarse) if values]
    dimension = field.dimension or 2 if field is not None else max(given, default=2)
    if dimension > 3 or any(count not in (1, dimension) for count in given):
        raise ValueError(
            f"--size and --coarse take one value, or one for each of {min(dimension, 3)} axes."
        )
    pixels = None if field is None else list(field.values.shape[::-1][:dimension])
    sides = np.multiply(pixels or [1] * dimension, (field and field.spacing) or 1.0)
    low, high = np.zeros(dimension), sides / sides.max()
    if options.size:
        high = np.broadcast_to([positive("--size", length) for length in options.size], dimension)
    elif field is not None and field.extent is not None:
        low, high = np.array(field.extent).T
    coarse = options.coarse and [integer("--coarse", count, 1) for count in options.coarse]
    coarse = coarse and coarse * (dimension // len(coarse))
    cells, refinement = fit_box((high - low).tolist(), pixels, coarse, options.refinement)
    if field is None and dimension == 1:
        warn_user(
            "The domain is an interval, since --size and --coarse have one value. For a square "
            "give two, as in --coarse 4 4."
        )
    if dimension == 1:
        mesh = dolfinx.mesh.create_interval(COMM, cells[0], [low[0], high[0]])
    elif dimension == 2:
        mesh = dolfinx.mesh.create_rectangle(
            COMM, [low, high], cells, dolfinx.mesh.CellType.quadrilateral
        )
    else:
        mesh = dolfinx.mesh.create_box(COMM, [low, high], cells, dolfinx.mesh.CellType.hexahedron)
    options.coarse = cells
    return lodocp.NestedMeshes(mesh, refinement)


def _file_meshes(
    options: Namespace, field: lodocp.Raster | None
) -> tuple[lodocp.NestedMeshes, Names]:
    subdivide = 1 if options.subdivide is None else options.subdivide
    tagged = lodocp.read_mesh(options.mesh, COMM, subdivide=subdivide, facets=options.facets)
    dimension = tagged.mesh.topology.dim
    cells = tagged.mesh.topology.index_map(dimension).size_global
    pixels = 0 if field is None else math.prod(field.values.shape[-dimension:])
    refinement = max(
        3 if dimension == 3 else 4, math.ceil(1.5 * (pixels / cells) ** (1 / dimension))
    )
    return lodocp.NestedMeshes(tagged, options.refinement or refinement), tagged.names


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


def _box_of(meshes: lodocp.NestedMeshes) -> Reals:
    points = hierarchy_of(meshes).coarse.points
    return np.column_stack([points.min(axis=0), points.max(axis=0)])


def saved_inputs(problem: lodocp.ControlProblem, options: Namespace) -> Inputs:
    """Return the inputs of a saved space. Files of its own points give their names and limits."""
    fine, box = data_of(problem), _box_of(problem.meshes)

    def table(kind: str, points: Points | None) -> PointTable | None:
        path = getattr(options, kind)
        if (given := _point_table(path, len(box), kind)) is None:
            return PointTable(points.x, [], {}) if points else None
        if points is None or not np.array_equal(given.x, points.x):
            raise ValueError(
                f"--{kind} cannot change a saved --space, and {path} lists other {kind} than it "
                "has. Pass the file that it was built with."
            )
        return given

    is_unit_box = not box[:, 0].any() and box.max() == 1  # As a field without coordinates gets.
    domain = Domain(box, None if is_unit_box else box)
    return Inputs(problem, domain, table("wells", fine.wells), table("sensors", fine.sensors))


def stated_inputs(options: Namespace) -> Inputs:
    """Return the problem that the options describe, and what its further files refer to."""
    text, field, names = options.coefficient, None, Names()
    coefficient: Coefficient | None = number_of(text)
    if coefficient is None and not _by_material(text):
        coefficient = field = without_flat_axes(read_coefficient_field(text, options))
        if options.size:
            coefficient = stretched(field)
    elif given := [name for name in _FIELD_OPTIONS if getattr(options, name) is not None]:
        raise ValueError(f"--{given[0].replace('_', '-')} needs a --coefficient that is a file.")
    gamma = 1.0 if options.gamma is None else positive("--gamma", options.gamma)
    if options.refinement is not None:
        integer("--refinement", options.refinement, 2)

    if options.mesh:
        meshes, names = _file_meshes(options, field)
    else:
        meshes = _box_meshes(options, field)
    box = _box_of(meshes)
    mapped = None if field is None or field.extent is None else np.array(field.extent)
    dimension, domain = len(box), Domain(box, box if options.mesh else mapped)
    if _by_material(text):
        coefficient = _materials("--coefficient", text, names, dimension)
    reaction: Coefficient | None = (
        _materials("--reaction", options.reaction, names, dimension)
        if _by_material(options.reaction)
        else domain.number_or_field(options.reaction)
    )
    wells, sensors = (_point_table(getattr(options, kind), dimension, kind) for kind in _POINTS)
    problem = lodocp.ControlProblem(
        meshes,
        coefficient,
        gamma,
        **BoundaryParts(meshes, names, domain).arguments(options),
        reaction=reaction,
        wells=wells.x if wells else None,
        sensors=sensors.x if sensors else None,
        source=domain.number_or_field(options.source),
        observation=_region("--observation", options.observation, names, dimension),
        control_region=_region("--control-region", options.control_region, names, dimension),
    )
    return Inputs(problem, domain, wells, sensors)
