"""Saving a multiscale solver, and loading it on any number of ranks.

Everything of fine size is stored by coarse cell, in the lattice's order, so a rank reads only the
cells that it owns. The multigrid levels and the coarse factors are cheap, and are computed again.
"""

import os
from contextlib import ExitStack
from dataclasses import asdict

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np

from lodocp.arrays import Indices, Numbers
from lodocp.io import start_file
from lodocp.io.hdf5 import creating_space
from lodocp.io.space_format import Arrays, Header, Writer, reading
from lodocp.meshes.nested import NestedMeshes, hierarchy_of
from lodocp.multigrid.iteration import MultigridIteration
from lodocp.multiscale.basis_space import BasisSpace
from lodocp.multiscale.build import make_kernel, restore_space
from lodocp.multiscale.correctors import BasisPart
from lodocp.multiscale.options import Options
from lodocp.multiscale.schedule import Localization
from lodocp.multiscale.spaces import Spaces
from lodocp.multiscale.start.build import Start
from lodocp.parallel import collective, for_large_messages, numerical_work
from lodocp.problem.coefficient import Samples
from lodocp.problem.control import ControlProblem, data_of
from lodocp.problem.regions import Stored

# Cells travel to the writing rank this many at a time.
_BATCH = 32
_ON_WALLS = ("flux", "robin", "control_boundary")


def save_space(problem: ControlProblem, spaces: Spaces, path: object) -> None:
    """Write the file from rank 0, to which the others send their cells in turn. Collective."""
    fine, comm = spaces.fine, spaces.fine.comm
    coarse, mesh = fine.hierarchy.coarse, _mesh_arrays(spaces)
    fields = {name: getattr(fine, name) for name in _ON_WALLS}
    walls = {name: fine.walls.by_cell(x) for name, x in fields.items() if x is not None}
    with ExitStack() as stack:
        with collective(comm):
            if comm.rank == 0:
                file = stack.enter_context(creating_space(path))
                writer = Writer(file, _header(problem, spaces), mesh)
        for first in range(0, len(coarse.cells), _BATCH):
            positions = np.flatnonzero((first <= coarse.owned) & (coarse.owned < first + _BATCH))
            with collective(comm):
                records = [_record(spaces, walls, position) for position in positions.tolist()]
            parts = for_large_messages(comm).gather(records)
            with collective(comm):
                if parts is not None:
                    writer.add([record for part in parts for record in part])
        with collective(comm):
            if comm.rank == 0:
                writer.finish()
                stack.close()


def _header(problem: ControlProblem, spaces: Spaces) -> Header:
    effort = spaces.localization
    return {
        "cell_type": problem.meshes.coarse.topology.cell_name(),
        "refinement": problem.meshes.refinement,
        "gamma": problem.gamma,
        "quadrature_degree": spaces.fine.samples.degree,
        "reaction_degree": (reaction := spaces.fine.reaction) and reaction.degree,
        "basis_functions": len(spaces.points),
        "fine_nodes": problem.function_space.dofmap.index_map.size_global,
        "options": asdict(spaces.options),
        "effort": effort and asdict(effort),
        "start": spaces.start and {"stale": spaces.start.stale},
    }


def _mesh_arrays(spaces: Spaces) -> Arrays:
    fine, space = spaces.fine, spaces.whole.space if spaces.whole else None
    hierarchy, coarse = fine.hierarchy, fine.hierarchy.coarse
    counts = 0 * coarse.owned
    if isinstance(space, BasisSpace):
        counts = space.basis.details.functions.lengths
    modes = None
    if spaces.modes is not None:
        mine = np.array([len(rows) for rows in spaces.modes], dtype=np.int64)
        modes = np.cumsum(np.concatenate([[0], *hierarchy.comm.allgather(mine)]))
    arrays = {
        "mode_starts": modes,
        "points": coarse.points,
        "cells": coarse.cells.astype(np.int64),
        "dirichlet": fine.boundary.facets,
        "wells": fine.wells and fine.wells.x,
        "sensors": fine.sensors and fine.sensors.x,
        "cell_tags": hierarchy.cell_tags,
        "facet_tags": hierarchy.facet_tags,
        "starts": np.cumsum(np.concatenate([[0], *hierarchy.comm.allgather(counts)])),
    }
    if spaces.start and spaces.start.basis:
        arrays |= start_file.shared_arrays(spaces.start.basis)
    return {name: array for name, array in arrays.items() if array is not None}


def _record(spaces: Spaces, walls: Arrays, position: int) -> Arrays:
    """Return the arrays of one owned cell, given the fields on the walls of all of them."""
    fine, space = spaces.fine, spaces.whole.space if spaces.whole else None
    children, nodes = fine.hierarchy.children[position], fine.hierarchy.nodes[position]
    fields = {
        "coefficient": (fine.samples.values, children),
        "reaction": (fine.reaction.values if fine.reaction else None, children),
        "active": (fine.active, children),
        "observation": (fine.observation, children),
        "control_region": (fine.control_region, children),
        "boundary_values": (fine.boundary_values, nodes),
        "source": (fine.source, nodes),
    }
    fields |= {name: (table, position) for name, table in walls.items()}
    record = {f"cells/{name}": x[at] for name, (x, at) in fields.items() if x is not None}
    if space is not None and space.offset is not None:
        record["cells/lift"] = space.offset[nodes] + 1j * fine.level
    if spaces.modes is not None:
        record["modes/functionals"] = spaces.modes[position]
    if spaces.start and spaces.start.basis:
        record |= start_file.cell_arrays(spaces.start.basis, position)
    if isinstance(space, BasisSpace):
        record["basis/functions"] = space.basis.details.functions[position]
        record["basis/details"] = space.basis.details.of(position).T
    return record


def load_space(path: str | os.PathLike[str], comm: MPI.Comm) -> tuple[ControlProblem, Spaces]:
    """Read a problem and its space. Collective."""
    if not isinstance(comm, MPI.Comm):
        raise TypeError(f"comm must be an MPI communicator, not {comm!r}. Pass MPI.COMM_WORLD.")
    with collective(comm), reading(path) as reader:
        header, mesh, blank = reader.header, reader.mesh, reader.cell(0)
    meshes, stored = _restore_meshes(header, mesh, comm)
    hierarchy = hierarchy_of(meshes)
    owned = hierarchy.coarse.owned
    with collective(comm), reading(path) as reader:
        records = [reader.cell(number) for number in stored[owned]]
        if not np.array_equal(reader.mesh["checksums"], mesh["checksums"]):
            raise ValueError("it changed while it was being read")

    def field(name: str, layout: Indices) -> Numbers | None:
        example = blank.get(f"cells/{name}")
        if example is None:
            return None
        shape = example.shape[layout.ndim - 1 :]
        values = np.empty((layout.max(initial=-1) + 1, *shape), example.dtype)
        for at, record in zip(layout, records, strict=True):
            values[at] = record.pop(f"cells/{name}")
        return values

    masks = {name: field(name, hierarchy.children) for name in ("observation", "control_region")}
    masks |= {name: field(name, np.arange(len(owned))) for name in _ON_WALLS}
    reaction = field("reaction", hierarchy.children)
    problem = ControlProblem(
        meshes,
        Samples(
            np.asarray(field("coefficient", hierarchy.children)),
            header["quadrature_degree"],
            field("active", hierarchy.children),
        ),
        header["gamma"],
        dirichlet=Stored(mesh["dirichlet"][stored]),
        reaction=None if reaction is None else Samples(reaction, header["reaction_degree"]),
        wells=mesh.get("wells"),
        sensors=mesh.get("sensors"),
        **{name: field(name, hierarchy.nodes) for name in ("boundary_values", "source")},
        **{name: Stored(mask) for name, mask in masks.items() if mask is not None},
    )
    fine, options = data_of(problem), Options(**header["options"])
    lift, effort = (
        field("lift", hierarchy.nodes),
        header["effort"] and Localization(**header["effort"]),
    )
    modes = [record["modes/functionals"] for record in records if "modes/functionals" in record]
    start = whole = None
    if header.get("start"):
        basis = None
        if (profiles := blank.get("cells/profiles")) is not None:
            basis = start_file.restore_basis(hierarchy, mesh, records, profiles.shape[1])
        start = Start(modes, basis, effort, header["start"]["stale"])
    with numerical_work():
        if start is None or "basis/details" in blank:
            kernel = make_kernel(fine, problem.gamma, options, modes)
            parts = [_part(cell, records.pop()) for cell in owned[::-1] if "basis/details" in blank]
            offset = None if lift is None else lift - 1j * fine.level
            whole = restore_space(kernel, options, parts, offset, effort)
        return problem, Spaces(MultigridIteration(fine), problem.gamma, options, start, whole)


def _part(cell: int, record: Arrays) -> BasisPart:
    values = np.ascontiguousarray(record["basis/details"].T)
    rows = np.arange(len(values), dtype=np.int32)[None]
    return BasisPart(np.array([cell]), record["basis/functions"], rows, values)


def _restore_meshes(header: Header, mesh: Arrays, comm: MPI.Comm) -> tuple[NestedMeshes, Indices]:
    """Return the meshes, and the number in the file of each of their coarse cells."""
    points, cells, mine = mesh["points"], mesh["cells"], slice(None if comm.rank == 0 else 0)
    element = basix.ufl.element("Lagrange", header["cell_type"], 1, shape=points.shape[1:])
    coarse = dolfinx.mesh.create_mesh(comm, cells[mine], element, points[mine])
    meshes = NestedMeshes(coarse, header["refinement"])
    hierarchy = hierarchy_of(meshes)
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
