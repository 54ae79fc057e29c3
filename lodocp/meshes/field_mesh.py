"""The mesh of a field's active cells."""

import functools

from mpi4py import MPI

import basix
import dolfinx
import numpy as np
import scipy.sparse.csgraph

from lodocp.arrays import Indices, Mask, Reals
from lodocp.communicators import lasting_communicator, require_communicators
from lodocp.errors import integer
from lodocp.memory import require_countable, require_memory
from lodocp.meshes.creation import mesh_in_place
from lodocp.meshes.geometry import bounding_box
from lodocp.meshes.tiles import even_groups
from lodocp.meshes.wrappers import cpp_object
from lodocp.parallel import collective, explained_allocations, require_same
from lodocp.raster import Raster, checksum_of

_CELL_TYPES = {1: "interval", 2: "quadrilateral", 3: "hexahedron"}


class FieldMesh(dolfinx.mesh.Mesh):
    """A mesh that knows the box of the field. Inactive cells may make that the larger box.

    Attributes:
        margins: `(dimension, 2)`, the field's bounds less the mesh's, over the mesh's lengths.
            They stay true when the mesh is moved or scaled.
        outer_facets: `(owned cells, facets of a cell)`, whether a facet lies on the boundary; None
            if that is not known.
    """

    def __init__(
        self, mesh: dolfinx.mesh.Mesh, frame: Reals, outer_facets: Mask | None = None
    ) -> None:
        super().__init__(cpp_object(mesh), mesh.ufl_domain())
        box = bounding_box(mesh)
        self.margins: Reals = (frame - box) / np.diff(box)
        self.outer_facets = outer_facets


def mesh_of(
    field: Raster, refinement: int = 1, comm: MPI.Comm = MPI.COMM_WORLD
) -> dolfinx.mesh.Mesh:
    """Return a mesh of a field's active cells, in its coordinates and spacing. Collective.

    Cells that are masked or exactly zero are left out. Two cells that touch only at a corner or
    along an edge get nodes of their own there, so that nothing flows between them.

    A field without an extent starts at the origin. The cells have the widths of the field's
    `spacing`, or else are cubes whose longest row has the length 1. On this mesh, any Raster
    without an extent covers the box of the whole field.

    Args:
        field: The same on every rank.
        refinement: Cut each edge of a cell into this many parts.
        comm: The ranks over which to distribute the mesh.
    """
    if not isinstance(comm, MPI.Comm):
        raise TypeError(f"comm={comm!r} is not an MPI communicator; pass MPI.COMM_WORLD")
    comm = lasting_communicator(comm)
    require_communicators(comm)
    with collective(comm):
        if not isinstance(field, Raster):
            raise TypeError(
                f"field must be a Raster, not {type(field).__name__}. Wrap an array in "
                "lodocp.Raster, or read a file with lodocp.read_field."
            )
        refinement = integer("refinement", refinement, 1)
    require_same(comm, refinement=refinement, **{"The checksum of field": checksum_of(field)})
    present = field.present()
    faces = field.faces()
    if not (count := int(present.sum()) * refinement**present.ndim):
        raise ValueError("field has no active cell: all are masked or zero. Check the file.")
    remedy = "Lower the refinement, or take a block of the field"
    require_memory(comm, 150 * present.ndim * count, f"A mesh of {count:,} cells", remedy)
    require_countable(comm, 2**present.ndim * count // comm.size, "The table of the cells' nodes")

    with explained_allocations():
        for axis, coordinates in enumerate(faces):
            present = present.repeat(refinement, axis=-1 - axis)
            places = np.arange((len(coordinates) - 1) * refinement + 1) / refinement
            faces[axis] = np.interp(places, np.arange(len(coordinates)), coordinates)
        return _mesh_of_cells(present, faces, comm)


def _mesh_of_cells(present: Mask, faces: list[Reals], comm: MPI.Comm) -> FieldMesh:
    """Mesh the cells of a `[z, y, x]` mask, given the coordinates of the faces along x, y, z."""
    dimension = present.ndim
    corner_count = 2**present.ndim
    # Corner c of a cell lies one step further along each axis whose bit is set in c, x lowest.
    steps = (np.arange(corner_count)[:, None] >> np.arange(dimension) & 1)[:, ::-1]
    shape = np.add(present.shape, 1)
    padded = np.pad(present, 1)
    patterns = np.zeros(shape, np.uint8)
    for corner, step in enumerate(steps):
        having_it = tuple(slice(1 - s, 1 - s + n) for s, n in zip(step, shape, strict=True))
        patterns |= padded[having_it].astype(np.uint8) << corner

    # A grid point gets one node for each group of the cells around it that share faces.
    groups = _groups_by_pattern(dimension)
    everyone = np.argwhere(present)
    copies = (groups.max(axis=1) + 1)[patterns.ravel()]
    firsts = copies.cumsum() - copies
    mine = even_groups(everyone, comm.size)[comm.rank]
    origins = np.asarray(np.ravel_multi_index(everyone[mine].T, shape))
    places = origins[:, None] + np.ravel_multi_index(steps.T, shape)
    around = patterns.ravel()[places]
    cells = firsts[places]
    if copies.max() > 1:
        cells += groups[around, np.arange(corner_count)]

    uses = np.bincount(cells.ravel(), minlength=copies.sum())
    nodes = np.flatnonzero(uses)
    indices = np.unravel_index(np.arange(len(copies)).repeat(copies)[nodes], shape)[::-1]
    points = np.column_stack([x[index] for x, index in zip(faces, indices, strict=True)])
    cell_type = dolfinx.mesh.CellType[_CELL_TYPES[dimension]]
    shared = nodes[uses[nodes] < corner_count]
    mesh = mesh_in_place(comm, cell_type, cells, mine, points, shared)
    return FieldMesh(mesh, np.array([x[[0, -1]] for x in faces]), _outer_facets(around, mesh))


def _outer_facets(around: Indices, mesh: dolfinx.mesh.Mesh) -> Mask:
    """Return the `(cells, facets of a cell)` that have no active cell on their other side.

    Args:
        around: `(cells, corners)`, the pattern of the active cells around each corner.
        mesh: The mesh, whose cells' facets are numbered by Basix.
    """
    outer = []
    for corners in basix.topology(mesh.basix_cell())[-2]:
        # The neighbour has the facet's first corner at the other end of the axis across the facet.
        across = (around.shape[1] - 1) ^ corners[0] ^ corners[-1]
        outer.append(around[:, corners[0]] >> (corners[0] ^ across) & 1 == 0)
    return np.column_stack(outer)


@functools.cache
def _groups_by_pattern(dimension: int) -> Indices:
    """Return `(patterns, corners)`: the group of each cell around a point, or -1 if it is absent.

    Bit c of a pattern says whether the cell that has the point as its corner c is active.
    """
    corners = np.arange(2**dimension)
    share_a_face = np.bitwise_count(corners[:, None] ^ corners) == 1
    groups = np.full((2 ** len(corners), len(corners)), -1)
    for pattern in range(1, len(groups)):
        active = np.flatnonzero(pattern >> corners & 1)
        links = share_a_face[np.ix_(active, active)]
        groups[pattern, active] = scipy.sparse.csgraph.connected_components(links)[1]
    return groups
