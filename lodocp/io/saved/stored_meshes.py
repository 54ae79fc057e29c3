"""The meshes in a saved space: a coarse mesh, or the user's own mesh part by part."""

from abc import ABC, abstractmethod

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np

from lodocp.arrays import Indices, Numbers
from lodocp.data.boundary import StoredBoundary
from lodocp.io.meshes.reader import TaggedMesh
from lodocp.io.saved.space_format import Arrays, Header, Reader
from lodocp.linalg.ragged import Ragged
from lodocp.meshes.creation import mesh_in_place
from lodocp.meshes.field_mesh import FieldMesh
from lodocp.meshes.hierarchy import Hierarchy
from lodocp.meshes.nested import NestedMeshes, hierarchy_of
from lodocp.meshes.tags import make_tags
from lodocp.problem.control import Meshes, hierarchy_for
from lodocp.problem.fine import FineProblem
from lodocp.substructure.coarse_cells import CoarseCells
from lodocp.substructure.decomposition import Decomposition
from lodocp.substructure.partition import Layout, Partition

# An array, with the `(owned cells, ...)` indices of each cell's rows in it.
Field = tuple[Numbers | None, Indices]


def mesh_data(fine: FineProblem, cells: Decomposition) -> tuple[Arrays, dict[str, Field], Indices]:
    """Return what describes a problem's meshes and Dirichlet part in a file. Collective.

    Returns:
        The arrays that every rank will read whole; the fields that are stored by cell; and the
        indices of each owned cell's rows in an array on the blocks.
    """
    hierarchy = fine.hierarchy
    comm = fine.comm
    on_blocks = {
        "dirichlet": fine.boundary.facets,
        "cell_tags": hierarchy.cell_tags,
        "facet_tags": hierarchy.facet_tags,
    }
    if not isinstance(cells, Partition):
        coarse = fine.nested.coarse
        whole = {
            k: np.concatenate(comm.allgather(x)) for k, x in on_blocks.items() if x is not None
        }
        whole |= {"points": coarse.points, "cells": coarse.cells.astype(np.int64)}
        return whole, {}, cells.positions

    counts = np.column_stack([rows.lengths for rows in cells.layout[:2]] + [cells.layout.widths])
    whole = {"counts": np.vstack(comm.allgather(counts)), "tile_starts": cells.graph.tile_starts}
    fields: dict[str, Field] = {
        "points": (hierarchy.points[: hierarchy.dimension].T, cells.nodes),
        "node_numbers": (hierarchy.node_numbers, cells.nodes),
        "fixed": (fine.boundary.nodes & ~fine.closed, cells.nodes),
        "corners": (cells.corners.astype(np.int32), cells.children),
        "cell_numbers": (hierarchy.cell_numbers(), cells.children),
    }
    return whole, fields | {k: (x, cells.blocks) for k, x in on_blocks.items()}, cells.blocks


def gathered(records: list[Arrays], blank: Arrays, name: str, rows: Indices) -> Numbers | None:
    """Take a field out of the owned cells' records, given each one's rows; None if it is absent.

    Args:
        records: The records of the owned cells.
        blank: The record of any cell, since a rank may own none.
        name: The field's.
        rows: `(owned cells, ...)`, where each cell's values go.
    """
    if (example := blank.get(f"cells/{name}")) is None:
        return None
    values = np.empty((rows.max(initial=-1) + 1, *example.shape[rows.ndim - 1 :]), example.dtype)
    for at, record in zip(rows, records, strict=True):
        values[at] = record.pop(f"cells/{name}")
    return values


class StoredMeshes(ABC):
    """The meshes of a file, made again on any number of ranks. Collective.

    Attributes:
        wanted: `(owned cells,)`, the numbers in the file of those that this rank is to read.
        meshes: What to state the problem on. It and the rest are set by `restore`.
        hierarchy: The hierarchy of the meshes.
        boundary: The Dirichlet part.
        nodes: With `children` and `blocks`, the rows for `gathered` of each kind of field.
    """

    wanted: Indices
    meshes: Meshes
    hierarchy: Hierarchy
    boundary: StoredBoundary
    nodes: Indices
    children: Indices
    blocks: Indices

    def __init__(self, header: Header, whole: Arrays, comm: MPI.Comm) -> None:
        self._header = header
        self._whole = whole
        self._comm = comm

    @staticmethod
    def of(reader: Reader) -> type["StoredMeshes"]:
        """Return the kind that a file has."""
        return _StoredPartition if "counts" in reader.mesh else _StoredCoarseMesh

    @abstractmethod
    def restore(self, records: list[Arrays], blank: Arrays) -> None:
        """Finish the meshes, given the records of the wanted cells and of any one."""

    @abstractmethod
    def decomposition(self, fine: FineProblem) -> Decomposition:
        """Return the cells of the problem that was stated on the meshes."""

    def _tagged(
        self, mesh: dolfinx.mesh.Mesh, on_cells: Numbers | None, on_facets: Numbers | None
    ) -> TaggedMesh | dolfinx.mesh.Mesh:
        """Return a mesh with its frame, and any tags `(local cells,)` and `(cells, facets)`."""
        if (frame := self._header.get("frame")) is not None:
            mesh = FieldMesh(mesh, np.array(frame))
        topology = mesh.topology
        dimension = mesh.topology.dim
        cell_tags = facet_tags = None
        if on_cells is not None:
            cell_tags = make_tags(mesh, dimension, np.arange(len(on_cells)), on_cells)
        if on_facets is not None:
            topology.create_entities(dimension - 1)
            topology.create_connectivity(dimension, dimension - 1)
            facets = topology.connectivity(dimension, dimension - 1).array
            facet_tags = make_tags(mesh, dimension - 1, facets, on_facets.ravel())
        names = {name: (at, tag) for name, (at, tag) in self._header.get("names", {}).items()}
        is_plain = cell_tags is None and facet_tags is None
        return mesh if is_plain else TaggedMesh(mesh, cell_tags, facet_tags, names)


class _StoredCoarseMesh(StoredMeshes):
    def __init__(self, header: Header, whole: Arrays, comm: MPI.Comm) -> None:
        super().__init__(header, whole, comm)
        points = whole["points"]
        cells = whole["cells"]
        mine = slice(None if comm.rank == 0 else 0)
        element = basix.ufl.element("Lagrange", header["cell_type"], 1, shape=points.shape[1:])
        coarse = dolfinx.mesh.create_mesh(comm, cells[mine], element, points[mine])
        numbers = coarse.topology.original_cell_index
        tags = (whole[k][numbers] if k in whole else None for k in ("cell_tags", "facet_tags"))
        self.meshes = meshes = NestedMeshes(self._tagged(coarse, *tags), header["refinement"])
        self.hierarchy = hierarchy = hierarchy_of(meshes)

        stored = np.empty(len(cells), dtype=np.int64)
        for here, there in comm.allgather((hierarchy.coarse.cell_of, numbers)):
            stored[here] = there[: len(here)]
        if not np.array_equal(hierarchy.coarse.cells, cells[stored]):
            raise RuntimeError("This DOLFINx renumbers the saved mesh. Load it with DOLFINx 0.11.")
        self.wanted = stored[hierarchy.coarse.owned]

    def restore(self, records: list[Arrays], blank: Arrays) -> None:
        self.boundary = StoredBoundary(self._whole["dirichlet"][self.wanted], None)
        self.nodes = self.hierarchy.nodes
        self.children = self.hierarchy.children
        self.blocks = np.arange(len(self.wanted))

    def decomposition(self, fine: FineProblem) -> Decomposition:
        return CoarseCells(fine)


class _StoredPartition(StoredMeshes):
    """Each rank takes a run of consecutive parts, and makes its share of the mesh of them."""

    def __init__(self, header: Header, whole: Arrays, comm: MPI.Comm) -> None:
        super().__init__(header, whole, comm)
        cells = whole["counts"][:, 0]
        ranks = (cells.cumsum() - cells / 2) * comm.size // cells.sum()
        self.wanted = np.flatnonzero(ranks == comm.rank)

    def restore(self, records: list[Arrays], blank: Arrays) -> None:
        cell_counts, node_counts, widths = self._whole["counts"][self.wanted].T
        children, copies = (Ragged.ranges(n.cumsum() - n, n) for n in (cell_counts, node_counts))
        cell_rows, copy_rows = (
            rows.padded(len(blank[f"cells/{name}"]), rows.starts[:-1, None])
            for rows, name in ((children, "corners"), (copies, "points"))
        )

        def field(name: str, rows: Indices) -> Numbers:
            return np.asarray(gathered(records, blank, name, rows))

        # Each part has its own copy of a node that it shares.
        corners = field("corners", cell_rows) + copies.starts[:-1].repeat(cell_counts)[:, None]
        numbers = field("node_numbers", copy_rows)
        mesh = mesh_in_place(
            self._comm,
            dolfinx.mesh.CellType[self._header["cell_type"]],
            numbers[corners],
            field("cell_numbers", cell_rows),
            field("points", copy_rows)[np.unique(numbers, return_index=True)[1]],
            np.unique(numbers[Ragged.ranges(copies.starts[:-1], widths).values]),
        )
        tags = (gathered(records, blank, k, cell_rows) for k in ("cell_tags", "facet_tags"))
        self.meshes = self._tagged(mesh, *tags)
        self.hierarchy = hierarchy_for(self.meshes)

        dofs = np.empty(len(numbers), dtype=np.int64)
        dofs[corners] = self.hierarchy.cell_dofs
        self.nodes = dofs[copy_rows]
        self.children = cell_rows
        self.blocks = cell_rows
        self.boundary = StoredBoundary(field("dirichlet", cell_rows), field("fixed", self.nodes))
        nodes = Ragged(copies.starts, dofs)
        self._layout = Layout(children, nodes, widths, self._whole["tile_starts"])

    def decomposition(self, fine: FineProblem) -> Decomposition:
        return Partition(fine.hierarchy, fine.boundary.nodes, self._layout)
