"""The loads of actuators and sensors in a saved space, as lists of entries that every rank reads.

An entry is a cell of the space, a place in that cell's record, a column and a value.
"""

import numpy as np
import scipy.sparse

from lodocp.arrays import Indices, Reals
from lodocp.data.boundary import Boundary
from lodocp.data.columns import Columns
from lodocp.data.points import Points
from lodocp.data.shapes.columns import ShapeLoads, Shapes
from lodocp.data.shapes.kinds import ShapeSet
from lodocp.data.walls import Walls
from lodocp.io.saved.space_format import Arrays, Header
from lodocp.io.saved.stored_meshes import StoredMeshes
from lodocp.meshes.hierarchy import Hierarchy
from lodocp.parallel import for_large_messages
from lodocp.problem.fine import FineProblem
from lodocp.substructure.decomposition import Decomposition


def _rows(
    hierarchy: Hierarchy, walls: Walls, children: Indices, blocks: Indices
) -> dict[str, Indices]:
    """Return, for both matrices of `ShapeLoads`, the row at each `(owned cells, places)` or -1."""
    corners = np.arange(hierarchy.cell_dofs.size).reshape(hierarchy.cell_dofs.shape)
    facets = walls.by_cell(1 + np.arange(len(walls.nodes))) - 1
    tables = {"moments": corners[children], "on_walls": facets[blocks]}
    return {key: x.reshape(len(x), int(np.prod(x.shape[1:]))) for key, x in tables.items()}


def column_arrays(
    columns: Columns, fine: FineProblem, cells: Decomposition, blocks: Indices
) -> Arrays:
    """Return the arrays that describe some actuators or sensors. Collective."""
    if isinstance(columns, Points):
        return {columns.name: columns.x}
    if not isinstance(columns, Shapes):
        raise NotImplementedError(f"These {columns.name} have no place in a saved space.")
    arrays: Arrays = {f"{columns.name}_is_value": columns.is_value}
    for key, table in _rows(fine.hierarchy, fine.walls, cells.children, blocks).items():
        matrix = getattr(columns.parts, key).tocoo()
        # A short record repeats one of its rows, so any place of a row will do.
        places = np.zeros(matrix.shape[0] + 1, dtype=np.int64)
        places[table.ravel()] = np.arange(table.size)
        position, place = np.divmod(places[matrix.row], max(table.shape[1], 1))
        entries = np.column_stack([cells.graph.owned[position], place, matrix.col])
        everyone = for_large_messages(fine.comm).allgather((entries, matrix.data))
        all_entries, values = map(np.concatenate, zip(*everyone, strict=True))
        arrays[f"{columns.name}_{key}_entries"] = all_entries.astype(np.int64)
        arrays[f"{columns.name}_{key}_values"] = values
    return arrays


def stored_columns(
    name: str, header: Header, whole: Arrays, stored: StoredMeshes
) -> ShapeSet | ShapeLoads | None:
    """Return the argument `name` of the problem in a file, or None if it has none. Collective."""
    names = header.get("point_names", {}).get(name)
    if f"{name}_is_value" not in whole:
        return dict(zip(names, whole[name], strict=True)) if names else whole.get(name)
    hierarchy = stored.hierarchy
    walls = Walls(hierarchy, Boundary(stored.boundary, hierarchy), None)
    tables = _rows(hierarchy, walls, stored.children, stored.blocks)
    positions = np.full(len(whole["checksums"]), -1)
    positions[stored.wanted] = np.arange(len(stored.wanted))

    def matrix(key: str, size: int) -> scipy.sparse.csc_array:
        cell, place, column = whole[f"{name}_{key}_entries"].T
        values: Reals = whole[f"{name}_{key}_values"]
        mine = positions[cell] >= 0
        rows = tables[key][positions[cell[mine]], place[mine]]
        return scipy.sparse.csc_array((values[mine], (rows, column[mine])), (size, len(names)))

    moments = matrix("moments", hierarchy.cell_dofs.size)
    on_walls = matrix("on_walls", len(walls.nodes))
    return ShapeLoads(names, moments, on_walls, whole[f"{name}_is_value"].astype(bool))
