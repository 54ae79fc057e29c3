"""A dict of fields by material or by wall, made into one field."""

from collections.abc import Mapping

import dolfinx
import numpy as np

from lodocp.arrays import Mask, Reals
from lodocp.data import expressions, quadrature
from lodocp.data.agreement import require_agreement
from lodocp.data.data_types import ScalarField, Tag, is_ufl
from lodocp.data.regions import by_tag, chosen_facets, tagged_cells
from lodocp.data.sampling import AtJumps, nodal_values, of_sides
from lodocp.data.transfer import on_fine_mesh
from lodocp.meshes.geometry import format_point
from lodocp.meshes.hierarchy import Hierarchy
from lodocp.parallel import collective
from lodocp.raster import Raster

type Table = Mapping[Tag, ScalarField | None]


def _entries(table: Table) -> list[tuple[Tag, ScalarField]]:
    """Return the entries that have a field, in the same order on every rank."""
    return [(key, field) for key in sorted(table, key=str) if (field := table[key]) is not None]


def by_material(
    name: str, table: Table, hierarchy: Hierarchy, needed: Mask | None, absent: float | None
) -> dolfinx.fem.Function:
    """Return a DG1 Function that has each material's field in that material's cells. Collective.

    Args:
        name: The name of the argument, for messages.
        table: A field for each of some cell tags or their names.
        hierarchy: The meshes.
        needed: `(owned fine cells,)`, the mask of the cells in which the field counts; None for
            all.
        absent: The value in the cells of other materials; None to refuse a needed one.
    """
    require_agreement(name, table, hierarchy)
    by_tag(name, table, hierarchy.dimension, hierarchy)  # No material may come twice.
    corners = np.full(hierarchy.cell_dofs.shape, absent or 0.0)
    is_missing = np.ones(len(corners), dtype=bool) if needed is None else needed.copy()
    for key, field in _entries(table):
        cells = tagged_cells(name, key, hierarchy)
        corners[cells] = _at_corners(f"{name}[{key!r}]", field, hierarchy)[cells]
        is_missing &= ~cells
    with collective(hierarchy.comm):
        if absent is None and is_missing.any():
            place = format_point(hierarchy.midpoints()[: hierarchy.dimension, is_missing.argmax()])
            raise ValueError(
                f"{name} has no value for the material at {place}. Add that material, or leave it "
                f"out of the cost with observation={list(table)!r}."
            )
    return hierarchy.corner_function(name, corners)


def _at_corners(name: str, field: ScalarField, hierarchy: Hierarchy) -> Reals:
    """Return `(owned fine cells, vertices)` values, which keep any jumps between the cells."""
    if isinstance(field, Raster):
        parts = quadrature.sample_raster(name, field, hierarchy)
    elif is_ufl(field) and expressions.lives_on_cells(field):
        inherited = expressions.from_coarse_cells(field, hierarchy)
        field = on_fine_mesh(name, field, hierarchy) if inherited is None else inherited
        parts = quadrature.sample_expression(name, field, hierarchy)
    else:
        return nodal_values(name, field, hierarchy, finite=False)[hierarchy.cell_dofs]
    corners = np.empty(hierarchy.cell_dofs.shape)
    for part in parts:  # The lumped L2 projection in each cell.
        corners[part.cells] = (part.weights * part.values) @ part.hats / (part.weights @ part.hats)
    return corners


def nodes_of_group(name: str, key: Tag, hierarchy: Hierarchy, tags_facets: bool) -> Mask:
    """Return the `(local dofs,)` mask of the nodes of a material or a wall. Collective.

    Args:
        name: The name of the argument, for messages.
        key: The name of the group, or a tag.
        hierarchy: The meshes.
        tags_facets: Whether a tag is one of facets, and not one of cells.
    """
    if isinstance(key, str) and key in hierarchy.names:
        tags_facets = hierarchy.names[key][0] == hierarchy.dimension - 1
    if tags_facets:
        return hierarchy.nodes_on(chosen_facets(name, key, hierarchy))
    return hierarchy.nodes_of(tagged_cells(name, key, hierarchy))


def nodal_by_group(
    name: str, table: Table, hierarchy: Hierarchy, jumps: AtJumps, tags_facets: bool
) -> Reals:
    """Return each group's field at that group's nodes, and NaN at all other nodes. Collective.

    Args:
        name: The name of the argument, for messages.
        table: A field for each of some materials or walls.
        hierarchy: The meshes.
        jumps: What a node takes that several groups share.
        tags_facets: Whether a tag among the keys is one of facets, and not one of cells.
    """
    require_agreement(name, table, hierarchy)
    sides = [np.full(hierarchy.halo.size, np.nan)]
    for key, field in _entries(table):
        nodes = nodes_of_group(name, key, hierarchy, tags_facets)
        label = f"{name}[{key!r}]"
        values = nodal_values(label, field, hierarchy, finite=False, jumps=jumps)
        with collective(hierarchy.comm):
            if not isinstance(field, Raster) and (gaps := nodes & np.isnan(values)).any():
                place = format_point(hierarchy.points[: hierarchy.dimension, gaps.argmax()])
                raise ValueError(f"{label} is not a number at {place}. Replace missing values.")
        sides.append(np.where(nodes, values, np.nan))
    return of_sides(np.array(sides), jumps)
