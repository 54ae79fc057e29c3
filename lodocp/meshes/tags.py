"""Cell and facet tags of the coarse mesh, replicated, and handed down to the fine mesh."""

import dolfinx
import numpy as np

from lodocp.arrays import Indices, Reals
from lodocp.meshes.hierarchy import Hierarchy
from lodocp.meshes.wrappers import cpp_object
from lodocp.parallel import collective

UNTAGGED = np.iinfo(np.int32).min


def gather_tags(
    name: str, tags: dolfinx.mesh.MeshTags, codimension: int, hierarchy: Hierarchy
) -> Indices:
    """Return the tags of all cells `(cells,)` or facets `(cells, facets of a cell)`. Collective."""
    mesh, coarse, lattice = hierarchy.coarse_mesh, hierarchy.coarse, hierarchy.lattice
    dimension = lattice.dimension - codimension
    with collective(mesh.comm):
        if not isinstance(tags, dolfinx.mesh.MeshTags):
            raise TypeError(f"{name} must be DOLFINx MeshTags, not {type(tags).__name__}.")
        if not tags_belong_to(tags, mesh) or tags.dim != dimension:
            raise ValueError(
                f"{name} must tag entities of dimension {dimension} of the coarse mesh, but "
                f"these are of dimension {tags.dim} or of another mesh."
            )
        require_whole(name, tags.values)
    if codimension == 0:
        owned = tags.indices < len(coarse.cell_of)
        result = np.full(len(coarse.cells), UNTAGGED, dtype=np.int32)
        mine = (coarse.cell_of[tags.indices[owned]], tags.values[owned])
        for cells, values in mesh.comm.allgather(mine):
            result[cells] = values
        return result

    mesh.topology.create_connectivity(dimension, lattice.dimension)
    mesh.topology.create_connectivity(lattice.dimension, dimension)
    nodes = dolfinx.mesh.entities_to_geometry(mesh, dimension, tags.indices)
    corners = lattice.facet_vertices
    vertices = np.sort(coarse.vertex_of[nodes[:, : corners.shape[1]]], axis=1)
    here = dict(zip(map(tuple, vertices.tolist()), tags.values.tolist(), strict=True))
    known = {facet: tag for part in mesh.comm.allgather(here) for facet, tag in part.items()}
    facets = np.sort(coarse.cells[:, corners], axis=2).tolist()
    return np.array([[known.get(tuple(f), UNTAGGED) for f in cell] for cell in facets], np.int32)


def require_whole(name: str, values: Indices | Reals) -> None:
    """Refuse `(n,)` tags that would change, and perhaps merge, when stored as 32-bit integers."""
    whole = (values == np.round(values)) & (abs(values.astype(float)) < 2**31)
    if not whole.all():
        raise ValueError(
            f"{name} has the tag {values[~whole][0]}, but tags must be integers below 2**31 in "
            "size. Number the parts 1, 2, ..., and give their values in a dict."
        )


def tags_belong_to(tags: dolfinx.mesh.MeshTags, mesh: dolfinx.mesh.Mesh) -> bool:
    """Return whether the tags were made on this mesh."""
    return cpp_object(tags.topology) is cpp_object(mesh.topology)


def make_tags(
    mesh: dolfinx.mesh.Mesh, dimension: int, entities: Indices, values: Indices
) -> dolfinx.mesh.MeshTags:
    """Return MeshTags from entities in any order, leaving out repeated and untagged ones."""
    tagged = values != UNTAGGED
    entities, first = np.unique(entities[tagged], return_index=True)
    return dolfinx.mesh.meshtags(mesh, dimension, entities.astype(np.int32), values[tagged][first])


def fine_facet_tags(tags: Indices, hierarchy: Hierarchy) -> dolfinx.mesh.MeshTags:
    """Return `(coarse cells, facets of a cell)` tags as MeshTags of the fine mesh. Collective."""
    topology, dimension = hierarchy.fine_mesh.topology, hierarchy.dimension
    topology.create_entities(dimension - 1)
    topology.create_connectivity(dimension, dimension - 1)
    facets = topology.connectivity(dimension, dimension - 1).array.reshape(-1, tags.shape[1])
    entities, values = [], []
    for facet, coarse_tags in enumerate(tags[hierarchy.coarse.owned].T):
        cells, sides = hierarchy.lattice.along_facet(facet)
        entities.append(facets[hierarchy.children[:, cells], sides].ravel())
        values.append(coarse_tags.repeat(len(cells)))
    return make_tags(
        hierarchy.fine_mesh, dimension - 1, np.concatenate(entities), np.concatenate(values)
    )
