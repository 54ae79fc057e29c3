"""The tags of cells and facets, and their names."""

from typing import Protocol, runtime_checkable

import dolfinx
import numpy as np

from lodocp.arrays import Indices, Reals
from lodocp.meshes.hierarchy import Hierarchy, Names
from lodocp.meshes.wrappers import cpp_object
from lodocp.parallel import collective, require_same

UNTAGGED = np.iinfo(np.int32).min


@runtime_checkable
class MeshWithTags(Protocol):
    """What `read_mesh` returns, and DOLFINx's reader of Gmsh files too."""

    @property
    def mesh(self) -> dolfinx.mesh.Mesh:
        """The DOLFINx mesh that the tags belong to."""

    @property
    def cell_tags(self) -> dolfinx.mesh.MeshTags | None:
        """The tags of the cells."""

    @property
    def facet_tags(self) -> dolfinx.mesh.MeshTags | None:
        """The tags of the facets."""


def names_of(tagged: object) -> Names:
    """Return the names of a mesh's groups; DOLFINx's reader calls them `physical_groups`."""
    groups = getattr(tagged, "names", None) or getattr(tagged, "physical_groups", None) or {}
    return {name: (int(dimension), int(tag)) for name, (dimension, tag) in groups.items()}


def attach_tags(
    hierarchy: Hierarchy,
    cell_tags: dolfinx.mesh.MeshTags | None,
    facet_tags: dolfinx.mesh.MeshTags | None,
    names: Names,
) -> None:
    """Give a hierarchy the tags of its given mesh, with their names. Collective.

    Args:
        hierarchy: It gets `cell_tags`, `facet_tags` and `names`.
        cell_tags: The tags of the cells of the mesh that the user gave, if any.
        facet_tags: The tags of that mesh's facets, if any.
        names: The dimension and the tag of each named group.
    """
    kinds = {"cell_tags": type(cell_tags).__name__, "facet_tags": type(facet_tags).__name__}
    require_same(hierarchy.comm, names=names, **kinds)
    hierarchy.names = names
    hierarchy.cell_tags, hierarchy.facet_tags = (
        None if tags is None else gather_tags(name, tags, codimension, hierarchy)
        for name, tags, codimension in (("cell_tags", cell_tags, 0), ("facet_tags", facet_tags, 1))
    )


def gather_tags(
    name: str, tags: dolfinx.mesh.MeshTags, codimension: int, hierarchy: Hierarchy
) -> Indices:
    """Check some tags of the given mesh, and lay them out by block. Collective.

    Args:
        name: The name of the argument, for messages.
        tags: What the user gave.
        codimension: 0 for tags of cells, and 1 for tags of facets.
        hierarchy: The meshes.

    Returns:
        `(owned blocks,)` or `(owned blocks, facets)`, with `UNTAGGED` where there is none.
    """
    dimension = hierarchy.dimension - codimension
    mesh = "mesh" if hierarchy.given is hierarchy.fine_mesh else "coarse mesh"
    with collective(hierarchy.comm):
        if not isinstance(tags, dolfinx.mesh.MeshTags):
            raise TypeError(f"{name} must be DOLFINx MeshTags, not {type(tags).__name__}.")
        if not tags_belong_to(tags, hierarchy.given) or tags.dim != dimension:
            raise ValueError(
                f"{name} must tag entities of dimension {dimension} of the {mesh}, but "
                f"these are of dimension {tags.dim} or of another mesh."
            )
        require_whole(name, tags.values)
    return hierarchy.tags_by_block(tags)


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
