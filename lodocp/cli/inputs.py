"""Turning the command's options into fields, meshes and a problem. All is collective."""

import math
from argparse import Namespace
from pathlib import Path

from mpi4py import MPI

import dolfinx
import numpy as np

import lodocp
from lodocp.arrays import Mask, Reals
from lodocp.cli.fitting import fit_box
from lodocp.errors import integer, positive
from lodocp.io.fields.phases import Label
from lodocp.meshes.nested import hierarchy_of
from lodocp.parallel import collective
from lodocp.problem.boundary import Boundary
from lodocp.problem.data_types import Coefficient, ScalarField, Selection

COMM = MPI.COMM_WORLD
_SIDES = ("left", "right", "bottom", "top", "front", "back")
_FIELD_OPTIONS = ("name", "shape", "phases", "block", "layer", "layer_axis", "transpose", "flip")
Names = dict[str, tuple[int, int]]


def _number(text: str) -> float | None:
    try:
        return float(text)
    except ValueError:
        return None


def _table(option: str, items: list[str]) -> dict[str, float]:
    """Return KEY=NUMBER items, separated by blanks or commas, as a dict."""
    pairs = [item.partition("=") for group in items for item in group.split(",")]
    table = {key: _number(value) for key, _, value in pairs}
    if None in table.values() or len(table) < len(pairs):
        raise ValueError(f"{option} takes distinct KEY=NUMBER pairs, not {' '.join(items)}.")
    return {key: float(value) for key, _, value in pairs}


def _range(text: str) -> slice:
    ends = text.split(":")
    if len(ends) != 2 or not all(end == "" or end.removeprefix("-").isdigit() for end in ends):
        raise ValueError(f"--block takes ranges such as 0:32 along x, y and z, not {text!r}.")
    return slice(*(int(end) if end else None for end in ends))


def _without_flat_axes(field: lodocp.Raster) -> lodocp.Raster:
    return field.squeeze() if field.values.size > 3 else field


def read_coefficient_field(path: str, options: Namespace) -> lodocp.Raster:
    """Read a field, and cut and turn it as the options say."""
    with collective(COMM):
        phases: dict[Label, float] | None = options.phases and {
            label if label.startswith("#") or _number(label) is None else float(label): value
            for label, value in _table("--phases", options.phases).items()
        }
        shape = options.shape and tuple(options.shape)
        field = lodocp.read_field(path, name=options.name, shape=shape, phases=phases)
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


def number_or_field(text: str | None) -> float | lodocp.Raster | None:
    """Return a number, None for nothing or "none", or the field in a file, fitted to the domain."""
    if text is None or text.lower() == "none" or _number(text) is not None:
        return None if text is None else _number(text)
    with collective(COMM):
        field = _without_flat_axes(lodocp.read_field(text))
    return lodocp.Raster(field.values, dimension=field.dimension)


def _tag(option: str, text: str, names: Names) -> int:
    if text in names:
        return names[text][1]
    if not text.removeprefix("-").isdigit():
        known = f"one of {', '.join(names)}" if names else "what --help lists"
        raise ValueError(f"{option} names {text!r}, which is not a tag. Use a number or {known}.")
    return int(text)


def _box_meshes(options: Namespace, field: lodocp.Raster | None) -> lodocp.NestedMeshes:
    given = [len(values) for values in (options.size, options.coarse) if values]
    dimension = field.dimension or 2 if field is not None else max(given, default=2)
    if dimension > 3 or any(count not in (1, dimension) for count in given):
        raise ValueError(
            f"--size and --coarse take one value, or one for each of {min(dimension, 3)} axes."
        )
    pixels = None if field is None else list(field.values.shape[::-1][:dimension])
    low, high = np.zeros(dimension), np.array(pixels or [1] * dimension) / max(pixels or [1])
    if options.size:
        high = np.broadcast_to([positive("--size", length) for length in options.size], dimension)
    elif field is not None and field.extent is not None:
        low, high = np.array(field.extent).T
    coarse = options.coarse and [integer("--coarse", count, 1) for count in options.coarse]
    coarse = coarse and coarse * (dimension // len(coarse))
    cells, refinement = fit_box((high - low).tolist(), pixels, coarse, options.refinement)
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
    tagged = lodocp.read_mesh(options.mesh, COMM, subdivide=subdivide)
    dimension = tagged.mesh.topology.dim
    cells = tagged.mesh.topology.index_map(dimension).size_global
    pixels = 0 if field is None else math.prod(field.values.shape[-dimension:])
    refinement = max(
        3 if dimension == 3 else 4, math.ceil(1.5 * (pixels / cells) ** (1 / dimension))
    )
    return lodocp.NestedMeshes(tagged, options.refinement or refinement), tagged.names


def _region(option: str, items: list[str] | None, names: Names, dimension: int) -> Selection | None:
    if items is None or not any(":" in item for item in items):
        return items and [_tag(option, item, names) for item in items]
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


def _boundary(
    options: Namespace, meshes: lodocp.NestedMeshes, names: Names
) -> tuple[Selection | None, ScalarField | None]:
    """Return the Dirichlet part and its values."""
    values: ScalarField | None = number_or_field(options.boundary_values)
    hierarchy = hierarchy_of(meshes)
    if not options.dirichlet:
        return None, values
    parts = [item.partition("=")[0] for item in options.dirichlet]
    table = _table("--dirichlet", [item for item in options.dirichlet if "=" in item])
    if table and values is not None:
        raise ValueError("Give values with --dirichlet PART=VALUE or --boundary-values, not both.")
    points = hierarchy.coarse.points

    def on_side(side: str, x: Reals) -> Mask:
        axis, upper = divmod(_SIDES.index(side), 2)
        end = points[:, axis].max() if upper else points[:, axis].min()
        return abs(x[axis] - end) <= 1e-9 * np.ptp(points[:, axis])

    def nodes_of(part: str) -> Mask:
        if sides:
            return on_side(part, hierarchy.points)
        return Boundary([_tag("--dirichlet", part, names)], hierarchy).nodes

    sides = all(part in _SIDES[: 2 * hierarchy.dimension] and part not in names for part in parts)
    if table:
        values = nodal = np.zeros(hierarchy.halo.size)
        for part, value in table.items():
            nodal[nodes_of(part)] = value
    if sides:
        return lambda x: np.any([on_side(part, x) for part in parts], axis=0), values
    return [_tag("--dirichlet", part, names) for part in parts], values


def make_problem(options: Namespace) -> lodocp.ControlProblem:
    """Return the problem that the options describe."""
    text, field, names = options.coefficient, None, Names()
    coefficient: Coefficient | None = _number(text)
    by_material = "=" in text and not Path(text).exists()
    if coefficient is None and not by_material:
        coefficient = field = _without_flat_axes(read_coefficient_field(text, options))
        if options.size:
            coefficient = lodocp.Raster(field.values, dimension=field.dimension)
    elif given := [name for name in _FIELD_OPTIONS if getattr(options, name) is not None]:
        raise ValueError(f"--{given[0].replace('_', '-')} needs a --coefficient that is a file.")
    gamma = 1.0 if options.gamma is None else positive("--gamma", options.gamma)
    if options.refinement is not None:
        integer("--refinement", options.refinement, 2)

    if options.mesh:
        meshes, names = _file_meshes(options, field)
    else:
        meshes = _box_meshes(options, field)
    if by_material:
        table = _table("--coefficient", [text])
        coefficient = {_tag("--coefficient", tag, names): value for tag, value in table.items()}
    dirichlet, boundary_values = _boundary(options, meshes, names)
    dimension = meshes.coarse.topology.dim
    return lodocp.ControlProblem(
        meshes,
        coefficient,
        gamma,
        dirichlet=dirichlet,
        boundary_values=boundary_values,
        source=number_or_field(options.source),
        observation=_region("--observation", options.observation, names, dimension),
        control_region=_region("--control-region", options.control_region, names, dimension),
    )
