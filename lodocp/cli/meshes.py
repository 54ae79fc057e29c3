"""The meshes that the command's options describe. All is collective."""

import math
from argparse import Namespace
from typing import NamedTuple

import dolfinx
import numpy as np

import lodocp
from lodocp.arrays import Reals
from lodocp.cli.fitting import fit_box
from lodocp.cli.values import COMM
from lodocp.cli.walls import with_sides
from lodocp.errors import integer, positive, warn_user
from lodocp.meshes.hierarchy import Names
from lodocp.problem.control import Meshes


class Meshing(NamedTuple):
    """Meshes, and how they came about.

    Attributes:
        meshes: What to state the problem on.
        names: The names of the mesh's tags.
        refinement: The parts into which each edge of a coarse cell, or of a field's, was cut.
        coarse: The coarse cells along each axis, for a box that has some.
        parts: How many the solver is to cut a mesh without coarse cells into; None for its choice.
        has_holes: Whether it is a box without a field's inactive cells.
    """

    meshes: Meshes
    names: Names
    refinement: int
    coarse: list[int] | None = None
    parts: int | None = None
    has_holes: bool = False


def meshing(options: Namespace, field: lodocp.Raster | None) -> Meshing:
    """Return the mesh of a file, or one for the coefficient's field if there is one, or a box."""
    if options.refinement is not None:
        integer("--refinement", options.refinement, 1)
    if options.mesh:
        return _from_file(options, field)
    coarse = options.coarse and [integer("--coarse", count, 1) for count in options.coarse]
    box = _box(options, field)
    coarse = coarse and coarse * (len(box) // len(coarse))
    if field is not None and (options.refinement == 1 or _is_uneven(field)):
        placed = lodocp.Raster(
            field.values, box.tolist(), active=field.active, spacing=field.spacing
        )
        return _of_cells(placed, options.refinement or 1, coarse)

    pixels = None if field is None else list(field.values.shape[::-1][: len(box)])
    cells, refinement = fit_box(np.diff(box)[:, 0].tolist(), pixels, coarse, options.refinement)
    if field is not None and not field.present().all():
        fine_cells = _of_cells(_resampled(field, box, np.multiply(cells, refinement)), 1, coarse)
        return fine_cells._replace(refinement=refinement, coarse=cells)
    mesh = _box_mesh(box, cells)
    meshes = mesh if refinement == 1 else lodocp.NestedMeshes(mesh, refinement)
    return Meshing(meshes, {}, refinement, cells)


def default_box(field: lodocp.Raster) -> Reals:
    """Return the `(dimension, 2)` box that a field gets without any option for the meshes."""
    return _box(Namespace(size=None, coarse=None), field)


def _is_uneven(field: lodocp.Raster) -> bool:
    return any(map(np.ndim, field.spacing or ()))


def default_cells(field: lodocp.Raster) -> list[int]:
    """Return the fine cells along x, y, z that a field gets without any option for the meshes."""
    box = default_box(field)
    pixels = list(field.values.shape[::-1][: len(box)])
    if _is_uneven(field):
        return pixels
    cells, refinement = fit_box(np.diff(box)[:, 0].tolist(), pixels, None, None)
    return [count * refinement for count in cells]


def least_refinement(dimension: int) -> int:
    """Return how often a mesh file's edges are cut by default, unless pixels need more."""
    return 3 if dimension == 3 else 4


def _from_file(options: Namespace, field: lodocp.Raster | None) -> Meshing:
    subdivide = 1 if options.subdivide is None else options.subdivide
    scale = 1.0 if options.scale is None else positive("--scale", options.scale)
    tagged = lodocp.read_mesh(
        options.mesh, COMM, subdivide=subdivide, facets=options.facets, scale=scale
    )
    if options.refinement == 1:
        return Meshing(tagged, tagged.names, 1)
    dimension = tagged.mesh.topology.dim
    cells = tagged.mesh.topology.index_map(dimension).size_global
    pixels = 0 if field is None else math.prod(field.values.shape[-dimension:])
    fitting = math.ceil(1.5 * (pixels / cells) ** (1 / dimension))
    refinement = options.refinement or max(least_refinement(dimension), fitting)
    if options.refinement is None:
        warn_user(
            f"Each edge of {options.mesh} is cut into {refinement} parts, which makes "
            f"{cells * refinement**dimension:,} cells of its {cells:,}. To solve on the mesh as it "
            f"is, pass --refinement 1; to keep these cells, --refinement {refinement}."
        )
    return Meshing(lodocp.NestedMeshes(tagged, refinement), tagged.names, refinement)


def _box(options: Namespace, field: lodocp.Raster | None) -> Reals:
    """Return `(dimension, 2)`: --size, or the field's extent, or a box whose longest side is 1."""
    given = [len(values) for values in (options.size, options.coarse) if values]
    dimension = field.dimension or 2 if field is not None else max(given, default=2)
    if dimension > 3 or any(count not in (1, dimension) for count in given):
        raise ValueError(
            f"--size and --coarse take one value, or one for each of {min(dimension, 3)} axes."
        )
    if field is None and dimension == 1:
        warn_user(
            "The domain is an interval, since --size and --coarse have one value. For a square "
            "give two, as in --coarse 4 4."
        )
    if options.size:
        sides = np.broadcast_to([positive("--size", length) for length in options.size], dimension)
    elif field is not None and field.extent is not None:
        return np.array(field.extent)
    else:
        sides = np.ones(dimension) if field is None else np.array([x[-1] for x in field.faces()])
        sides /= sides.max()
    return np.column_stack([np.zeros(dimension), sides])


def _box_mesh(box: Reals, cells: list[int]) -> dolfinx.mesh.Mesh:
    kinds = dolfinx.mesh.CellType
    if len(box) == 1:
        return dolfinx.mesh.create_interval(COMM, cells[0], box[0])
    if len(box) == 2:
        return dolfinx.mesh.create_rectangle(COMM, list(box.T), cells, kinds.quadrilateral)
    return dolfinx.mesh.create_box(COMM, list(box.T), cells, kinds.hexahedron)


def _resampled(field: lodocp.Raster, box: Reals, counts: Reals) -> lodocp.Raster:
    """Return which cells of an even grid, with these counts along x, y, z, are in a field."""
    present = field.present()
    for axis, count in enumerate(counts):
        pixels = (2 * np.arange(count) + 1) * present.shape[-1 - axis] // (2 * count)
        present = present.take(pixels, axis=-1 - axis)
    return lodocp.Raster(present, box.tolist())


def _of_cells(field: lodocp.Raster, refinement: int, coarse: list[int] | None) -> Meshing:
    """Mesh a field's active cells, for parts as large as those coarse cells would be."""
    mesh = lodocp.mesh_of(field, refinement, COMM)
    present = field.present()
    cells = int(present.sum()) * refinement**present.ndim
    has_holes = not present.all()
    parts = min(math.ceil(math.prod(coarse) * present.mean()), cells) if coarse else None
    meshes = with_sides(mesh, np.array(field.extent)) if has_holes else mesh
    return Meshing(meshes, {}, refinement, coarse, parts, has_holes)
