"""Saving a multiscale solver, and loading it on any number of ranks.

Everything of fine size is stored by coarse cell, in the lattice's order, so a rank reads only the
cells that it owns. Condensed cells and the coarse matrix are cheap, and are computed again.
"""

import math
from contextlib import ExitStack
from dataclasses import asdict
from typing import Any

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np

from lodocp.io.hdf5 import creating_space
from lodocp.io.space_format import Arrays, Writer, reading
from lodocp.meshes.hierarchy import Hierarchy
from lodocp.meshes.nested import NestedMeshes
from lodocp.multiscale.build import Options, assemble_space
from lodocp.multiscale.correctors import Piece
from lodocp.multiscale.kernel import Kernel
from lodocp.multiscale.schedule import Effort
from lodocp.multiscale.space import BasisSpace
from lodocp.parallel import collective, numerical_work
from lodocp.problem.coefficient import Samples
from lodocp.problem.control import ControlProblem
from lodocp.problem.regions import StoredMask
from lodocp.problem.space import Space
from lodocp.solvers.ideal import IdealSpace
from lodocp.solvers.multiscale import MultiscaleSolver

# Cells travel to the writing rank this many at a time.
_BATCH = 32


def save_solver(solver: MultiscaleSolver, path: Any) -> None:
    """Write the file from rank 0, to which the others send their cells in turn. Collective."""
    space, comm = solver._core.space, solver._core.data.comm
    coarse, mesh = space.data.hierarchy.coarse, _mesh_arrays(space)
    with ExitStack() as stack:
        with collective(comm):
            if comm.rank == 0:
                file = stack.enter_context(creating_space(path))
                writer = Writer(file, _header(solver), mesh)
        for first in range(0, len(coarse.cells), _BATCH):
            positions = np.flatnonzero((first <= coarse.owned) & (coarse.owned < first + _BATCH))
            with collective(comm):
                records = [_record(space, position) for position in positions.tolist()]
            parts = comm.gather(records)
            with collective(comm):
                if parts is not None:
                    writer.add([record for part in parts for record in part])
        with collective(comm):
            if comm.rank == 0:
                writer.finish()
                stack.close()


def _header(solver: MultiscaleSolver) -> dict[str, Any]:
    meshes = solver.problem.meshes
    return {
        "cell_type": meshes.coarse.topology.cell_name(),
        "refinement": meshes.refinement,
        "gamma": solver.problem.gamma,
        "quadrature_degree": solver.problem._data.samples.degree,
        "basis_functions": solver.dimension,
        "fine_nodes": solver.problem.function_space.dofmap.index_map.size_global,
        "options": asdict(solver._options),
        "effort": solver._effort and asdict(solver._effort),
    }


def _mesh_arrays(space: Space) -> Arrays:
    hierarchy, coarse = space.data.hierarchy, space.data.hierarchy.coarse
    counts = 0 * coarse.owned
    if isinstance(space, BasisSpace):
        counts = space.basis.details.functions.lengths
    arrays = {
        "points": coarse.points,
        "cells": coarse.cells.astype(np.int64),
        "dirichlet": space.data.boundary.facets,
        "cell_tags": hierarchy.cell_tags,
        "facet_tags": hierarchy.facet_tags,
        "starts": np.cumsum(np.concatenate([[0], *hierarchy.comm.allgather(counts)])),
    }
    return {name: array for name, array in arrays.items() if array is not None}


def _record(space: Space, position: int) -> Arrays:
    """Return the arrays of one owned cell."""
    data = space.data
    children, nodes = data.hierarchy.children[position], data.hierarchy.nodes[position]
    fields = {
        "coefficient": (data.samples.values, children),
        "observation": (data.observation, children),
        "control_region": (data.control_region, children),
        "boundary_values": (data.boundary_values, nodes),
        "source": (data.source, nodes),
        "lift": (space.lift, nodes),
    }
    record = {f"cells/{name}": x[at] for name, (x, at) in fields.items() if x is not None}
    if isinstance(space, BasisSpace):
        record["basis/functions"] = space.basis.details.functions[position]
        record["basis/details"] = space.basis.details.of(position).T
    return record


def load_solver(solver: MultiscaleSolver, path: Any, comm: MPI.Comm) -> MultiscaleSolver:
    """Fill a blank solver from a file. Collective."""
    if not isinstance(comm, MPI.Comm):
        raise TypeError(f"comm must be an MPI communicator, not {comm!r}. Pass MPI.COMM_WORLD.")
    with collective(comm), reading(path) as reader:
        header, mesh, blank = reader.header, reader.mesh, reader.cell(0)
    meshes, stored = _restore_meshes(header, mesh, comm)
    hierarchy, owned = meshes._hierarchy, meshes._hierarchy.coarse.owned
    with collective(comm), reading(path) as reader:
        records = [reader.cell(number) for number in stored[owned]]
        if not np.array_equal(reader.mesh["checksums"], mesh["checksums"]):
            raise ValueError("it changed while it was being read")

    def field(name: str, layout: np.ndarray) -> Any:
        example = blank.get(f"cells/{name}")
        if example is None:
            return None
        values = np.empty((layout.max(initial=-1) + 1, *example.shape[1:]), example.dtype)
        for at, record in zip(layout, records, strict=True):
            values[at] = record.pop(f"cells/{name}")
        return values

    masks = {name: field(name, hierarchy.children) for name in ("observation", "control_region")}
    problem = ControlProblem(
        meshes,
        Samples(field("coefficient", hierarchy.children), header["quadrature_degree"]),
        header["gamma"],
        dirichlet=StoredMask(mesh["dirichlet"][stored]),
        **{name: field(name, hierarchy.nodes) for name in ("boundary_values", "source")},
        **{name: StoredMask(mask) for name, mask in masks.items() if mask is not None},
    )
    options, lift = Options(**header["options"]), field("lift", hierarchy.nodes)
    with numerical_work():
        shift = 1 / math.sqrt(problem.gamma) if options.coupled else 0
        kernel = Kernel(problem._data, shift, options.paper)
        space: Space
        if "basis/details" in blank:
            pieces = [_piece(cell, records.pop()) for cell in owned[::-1]]
            space = assemble_space(kernel, pieces)
        else:
            space = IdealSpace(kernel)
        space.lift = lift
    solver._adopt(problem, options, header["effort"] and Effort(**header["effort"]), space, kernel)
    return solver


def _piece(cell: int, record: Arrays) -> Piece:
    values = np.ascontiguousarray(record["basis/details"].T)
    rows = np.arange(len(values), dtype=np.int32)[None]
    return Piece(np.array([cell]), record["basis/functions"], rows, values)


def _restore_meshes(
    header: dict[str, Any], mesh: Arrays, comm: MPI.Comm
) -> tuple[NestedMeshes, np.ndarray]:
    """Return the meshes, and the number in the file of each of their coarse cells."""
    points, cells, mine = mesh["points"], mesh["cells"], slice(None if comm.rank == 0 else 0)
    element = basix.ufl.element("Lagrange", header["cell_type"], 1, shape=points.shape[1:])
    coarse = dolfinx.mesh.create_mesh(comm, cells[mine], element, points[mine])
    meshes = NestedMeshes(coarse, header["refinement"])
    hierarchy: Hierarchy = meshes._hierarchy
    stored = np.empty(len(cells), dtype=np.int64)
    pairs = (hierarchy.coarse.cell_of, coarse.topology.original_cell_index)
    for here, there in comm.allgather(pairs):
        stored[here] = there[: len(here)]
    if not np.array_equal(hierarchy.coarse.cells, cells[stored]):
        raise RuntimeError("This DOLFINx renumbers the saved mesh. Load it with DOLFINx 0.11.")
    hierarchy.cell_tags, hierarchy.facet_tags = (
        mesh[name][stored] if name in mesh else None for name in ("cell_tags", "facet_tags")
    )
    return meshes, stored
