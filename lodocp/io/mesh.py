"""Reading a coarse mesh and its tags from Gmsh or XDMF."""

import os
from pathlib import Path
from typing import NamedTuple

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import ufl

from lodocp.arrays import Indices
from lodocp.errors import integer
from lodocp.io.elements import UNTAGGED, MeshArrays, mesh_arrays
from lodocp.io.fields.common import refusal
from lodocp.io.gmsh import Names, read_gmsh
from lodocp.io.xdmf_mesh import read_xdmf
from lodocp.meshes.nested import NestedMeshes
from lodocp.parallel import collective

MESH_SUFFIXES = (".msh", ".xdmf", ".xmf")


class TaggedMesh(NamedTuple):
    """A mesh with the tags of its file.

    Attributes:
        mesh: The distributed mesh, with as many coordinates as dimensions.
        cell_tags: The tags of the cells that have one, or None if none has.
        facet_tags: The same for facets.
        names: The dimension and tag of each named physical group.
    """

    mesh: dolfinx.mesh.Mesh
    cell_tags: dolfinx.mesh.MeshTags | None
    facet_tags: dolfinx.mesh.MeshTags | None
    names: dict[str, tuple[int, int]]


def read_mesh(
    path: str | os.PathLike[str], comm: MPI.Comm = MPI.COMM_WORLD, *, subdivide: int = 1
) -> TaggedMesh:
    """Read a Gmsh (2.2 or 4.1, ASCII or binary) or XDMF mesh. Collective.

    Rank 0 reads the file. An element in several physical groups gets the tag of the smallest.

    Args:
        path: A file that ends in one of `MESH_SUFFIXES`.
        comm: The ranks over which to distribute the mesh.
        subdivide: Cut every edge into this many parts, keeping the tags.

    Raises:
        OSError: If the file cannot be opened.
        ValueError: If it is damaged, or has mixed, curved or degenerate cells, or is a surface
            outside the coordinate planes.
    """
    if not isinstance(comm, MPI.Comm):
        raise TypeError(f"comm={comm!r} is not an MPI communicator; pass MPI.COMM_WORLD")
    content = None
    with collective(comm):
        subdivide = integer("subdivide", subdivide, 1)
        if comm.rank == 0:
            content = _read(path)
    arrays, names = comm.bcast(content)
    mesh = _distribute(arrays, comm)
    dimension = mesh.topology.dim
    cell_tags = arrays.cell_tags[mesh.topology.original_cell_index]
    tagged = TaggedMesh(
        mesh,
        _mesh_tags(mesh, dimension, cell_tags, "cell_tags"),
        _mesh_tags(mesh, dimension - 1, _local_facet_tags(mesh, arrays), "facet_tags"),
        names,
    )
    if subdivide == 1:
        return tagged
    cut = NestedMeshes(tagged, subdivide)
    return TaggedMesh(cut.fine, cut.fine_cell_tags, cut.fine_facet_tags, names)


def _read(path: str | os.PathLike[str]) -> tuple[MeshArrays, Names]:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must name a file, not be a {type(path).__name__}; pass a str")
    path = Path(path)
    if path.suffix.lower() not in MESH_SUFFIXES:
        raise refusal(path, f"is not a mesh file; pass one ending in {', '.join(MESH_SUFFIXES)}")
    if path.suffix.lower() == ".msh":
        points, blocks, names = read_gmsh(path)
    else:
        (points, blocks), names = read_xdmf(path), {}
    return mesh_arrays(path, points, blocks), names


def _distribute(arrays: MeshArrays, comm: MPI.Comm) -> dolfinx.mesh.Mesh:
    element = basix.ufl.element("Lagrange", arrays.cell_type, 1, shape=arrays.points.shape[1:])
    mine = slice(None if comm.rank == 0 else 0)
    return dolfinx.mesh.create_mesh(
        comm, arrays.cells[mine], ufl.Mesh(element), arrays.points[mine]
    )


def _local_facet_tags(mesh: dolfinx.mesh.Mesh, arrays: MeshArrays) -> Indices:
    """Return the tag of each facet on this rank, matched by its nodes. Collective."""
    topology, dimension = mesh.topology, mesh.topology.dim - 1
    topology.create_entities(dimension)
    topology.create_connectivity(dimension, dimension + 1)
    topology.create_connectivity(dimension + 1, dimension)
    index_map = topology.index_map(dimension)
    facets = np.arange(index_map.size_local + index_map.num_ghosts, dtype=np.int32)
    if len(facets) == 0 or len(arrays.facets) == 0:
        return np.full(len(facets), UNTAGGED)
    local = dolfinx.mesh.entities_to_geometry(mesh, dimension, facets)
    nodes = np.concatenate([arrays.facets, mesh.geometry.input_global_indices[local]])
    _, identity = np.unique(np.sort(nodes), axis=0, return_inverse=True)
    tags = np.full(len(nodes), UNTAGGED)
    tags[identity[: len(arrays.facets)]] = arrays.facet_tags
    return tags[identity[len(arrays.facets) :]]


def _mesh_tags(
    mesh: dolfinx.mesh.Mesh, dimension: int, tags: Indices, name: str
) -> dolfinx.mesh.MeshTags | None:
    """Wrap the tags of all local entities, or return None if no rank has any. Collective."""
    entities = np.flatnonzero(tags != UNTAGGED).astype(np.int32)
    if mesh.comm.allreduce(len(entities)) == 0:
        return None
    result = dolfinx.mesh.meshtags(mesh, dimension, entities, tags[entities].astype(np.int32))
    result.name = name
    return result
