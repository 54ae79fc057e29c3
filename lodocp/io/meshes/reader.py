"""Reading a mesh and its tags."""

import os
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import ufl

from lodocp.arrays import Indices
from lodocp.communicators import communicator_of, lasting_communicator, require_communicators
from lodocp.errors import integer, positive
from lodocp.io.fields.messages import refusal
from lodocp.io.meshes.elements import UNTAGGED, MeshArrays, Names, mesh_arrays
from lodocp.io.meshes.facet_file import with_facets
from lodocp.io.meshes.mesh_formats import MESH_SUFFIXES as MESH_SUFFIXES
from lodocp.io.meshes.mesh_formats import holds_a_mesh, read_mesh_file
from lodocp.meshes.nested import NestedMeshes
from lodocp.parallel import collective, for_large_messages, require_same


class TaggedMesh(NamedTuple):
    """A mesh with the tags of its file.

    Attributes:
        mesh: The distributed mesh, with as many coordinates as dimensions.
        cell_tags: The tags of the cells that have one, or None if none has.
        facet_tags: The tags of the facets that have one, or None if none has.
        names: The dimension and tag of each named physical group.
    """

    mesh: dolfinx.mesh.Mesh
    cell_tags: dolfinx.mesh.MeshTags | None
    facet_tags: dolfinx.mesh.MeshTags | None
    names: dict[str, tuple[int, int]]

    def __repr__(self) -> str:
        topology = self.mesh.topology
        parts = [f"{topology.index_map(topology.dim).size_global:,} {topology.cell_name()} cells"]
        parts += [key for key in ("cell_tags", "facet_tags") if getattr(self, key) is not None]
        return f"TaggedMesh({', '.join(parts)}, names={list(self.names)})"


def read_mesh(
    path: str | os.PathLike[str],
    comm: MPI.Comm = MPI.COMM_WORLD,
    *,
    subdivide: int = 1,
    facets: str | os.PathLike[str] | None = None,
    scale: float = 1.0,
) -> TaggedMesh:
    """Read a mesh from Gmsh, XDMF, VTK, Medit, Abaqus, Exodus or through meshio. Collective.

    Rank 0 reads the file. An element in several physical groups gets the tag of the smallest.

    Args:
        path: The file, whose suffix tells its format.
        comm: The ranks over which to distribute the mesh.
        subdivide: Cut every edge into this many parts, keeping the tags.
        facets: A second file whose tagged facets replace those of the first.
        scale: The factor on all coordinates: 0.001 gives metres for a part drawn in millimetres.

    Raises:
        OSError: If the file cannot be opened.
        ValueError: If it is damaged, or has mixed, curved or degenerate cells, or is a surface
            outside the coordinate planes.
    """
    if not isinstance(comm, MPI.Comm):
        raise TypeError(f"comm={comm!r} is not an MPI communicator; pass MPI.COMM_WORLD")
    comm = lasting_communicator(comm)
    require_communicators(comm)
    with collective(comm):
        subdivide = integer("subdivide", subdivide, 1)
        scale = positive("scale", scale)
    require_same(comm, subdivide=subdivide, scale=scale)
    content = None
    with collective(comm):
        if comm.rank == 0:
            second = None if facets is None else _checked_path("facets", facets)
            content = _read(_checked_path("path", path), second)
    arrays, names = for_large_messages(comm).bcast(content)
    mesh = _distribute(replace(arrays, points=scale * arrays.points), comm)
    dimension = mesh.topology.dim
    cell_tags = arrays.cell_tags[mesh.topology.original_cell_index]
    tagged = TaggedMesh(
        mesh,
        _mesh_tags(mesh, dimension, cell_tags, "cell_tags"),
        _mesh_tags(mesh, dimension - 1, _local_facet_tags(mesh, arrays), "facet_tags"),
        names,
    )
    if subdivide > 1:
        cut = NestedMeshes(tagged, subdivide)
        tagged = TaggedMesh(cut.fine, cut.fine_cell_tags, cut.fine_facet_tags, names)
    tagged.mesh.topology.create_connectivity(dimension - 1, dimension)  # For DirichletBCs.
    return tagged


def is_mesh_file(path: str | os.PathLike[str]) -> bool:
    """Return whether a file is for `read_mesh` rather than `read_field`. Not collective.

    A VTK file is a mesh if it is unstructured, unless it has real-valued data on the boxes of an
    even grid. A NetCDF file is one if it is Exodus. One of these that cannot be read is none.
    """
    try:
        return holds_a_mesh(Path(path))
    except (OSError, ValueError):
        return False


def _checked_path(argument: str, path: str | os.PathLike[str]) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"{argument} must name a file, not be a {type(path).__name__}; pass a str")
    return Path(path)


def _read(path: Path, facets: Path | None) -> tuple[MeshArrays, Names]:
    listed = read_mesh_file(path)
    if len(listed.points) == 0:
        raise refusal(path, "holds no nodes; pass a file with a mesh, and one of tags as facets")
    if facets is not None:
        listed = with_facets(path, listed, facets, read_mesh_file(facets))
    return mesh_arrays(path, listed.points, listed.blocks, listed.names), listed.names


def _distribute(arrays: MeshArrays, comm: MPI.Comm) -> dolfinx.mesh.Mesh:
    element = basix.ufl.element("Lagrange", arrays.cell_type, 1, shape=arrays.points.shape[1:])
    mine = slice(None if comm.rank == 0 else 0)
    return dolfinx.mesh.create_mesh(
        comm, arrays.cells[mine], ufl.Mesh(element), arrays.points[mine]
    )


def _local_facet_tags(mesh: dolfinx.mesh.Mesh, arrays: MeshArrays) -> Indices:
    """Return the tag of each facet on this rank, matched by its nodes. Collective."""
    topology = mesh.topology
    dimension = mesh.topology.dim - 1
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
    if communicator_of(mesh).allreduce(len(entities)) == 0:
        return None
    result = dolfinx.mesh.meshtags(mesh, dimension, entities, tags[entities].astype(np.int32))
    result.name = name
    return result
