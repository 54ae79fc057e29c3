"""Saving a multiscale solver, and loading it on any number of ranks.

Everything of fine size is stored by coarse cell, so a rank reads only the cells that it owns. The
multigrid levels and the coarse factors are cheap, and are computed again.
"""

import os
import zlib
from contextlib import ExitStack
from dataclasses import asdict
from functools import partial
from typing import Any

from mpi4py import MPI

import numpy as np

from lodocp.arrays import Numbers
from lodocp.communicators import lasting_communicator, require_communicators
from lodocp.data.coefficient import Samples
from lodocp.data.columns import Columns
from lodocp.data.own_form import OwnForm
from lodocp.data.regions import Stored
from lodocp.io.hdf5 import creating_space
from lodocp.io.saved import compressed_file
from lodocp.io.saved.space_format import Arrays, Header, Writer, reading
from lodocp.io.saved.stored_meshes import Field, StoredMeshes, gathered, mesh_data
from lodocp.io.saved.stored_shapes import column_arrays, stored_columns
from lodocp.io.saved.stored_time import stored_transient, time_fields, time_header
from lodocp.meshes.field_mesh import FieldMesh
from lodocp.multiscale.compressed.build import Compressed, with_initial_guess
from lodocp.multiscale.lod.basis_space import BasisSpace
from lodocp.multiscale.lod.correctors import Summand
from lodocp.multiscale.lod.kernel import Localization
from lodocp.multiscale.lod.options import Options
from lodocp.multiscale.spaces import Spaces
from lodocp.multiscale.whole_space import make_kernel, restore_space
from lodocp.parallel import collective, for_large_messages, numerical_work, require_same
from lodocp.problem.control import ControlProblem, data_of, has_default_gamma
from lodocp.problem.transient import AnyProblem, evolution_of, steady_part
from lodocp.systems.multigrid import MultigridSolver

# Cells travel to the writing rank this many at a time.
_BATCH = 32
_ON_WALLS = ("flux", "robin", "control_boundary", "observed_walls")


def save_space(stated: AnyProblem, spaces: Spaces, path: object) -> None:
    """Write the file from rank 0, to which the others send their cells in turn. Collective."""
    comm = spaces.fine.comm
    graph = spaces.cells.graph
    whole, fields, blocks = mesh_data(spaces.fine, spaces.cells)
    whole = whole | _shared_arrays(spaces)
    for columns in _columns(spaces):
        whole |= column_arrays(columns, spaces.fine, spaces.cells, blocks)
    fields = fields | _problem_fields(spaces, blocks)
    header = _header(steady_part(stated), spaces)
    if (evolution := evolution_of(stated)) is not None:
        header["time"] = time_header(evolution)
        fields |= time_fields(evolution, spaces.cells)
    with ExitStack() as stack:
        with collective(comm):
            if comm.rank == 0:
                file = stack.enter_context(creating_space(path))
                writer = Writer(file, header, whole, graph.count)
        for first in range(0, graph.count, _BATCH):
            positions = np.flatnonzero((first <= graph.owned) & (graph.owned < first + _BATCH))
            with collective(comm):
                records = [_record(spaces, fields, position) for position in positions.tolist()]
            parts = for_large_messages(comm).gather(records)
            with collective(comm):
                if parts is not None:
                    writer.add([record for part in parts for record in part])
        with collective(comm):
            if comm.rank == 0:
                writer.finish()
                stack.close()


def _columns(spaces: Spaces) -> list[Columns]:
    operators = (spaces.fine.control, spaces.fine.observation)
    return [operator.columns for operator in operators if operator.columns]


def _header(problem: ControlProblem, spaces: Spaces) -> Header:
    effort = spaces.localization
    hierarchy = spaces.fine.hierarchy
    return {
        "cell_type": problem.mesh.topology.cell_name(),
        "refinement": hierarchy.lattice.refinement,
        "names": hierarchy.names,
        "frame": hierarchy.frame.tolist() if isinstance(hierarchy.given, FieldMesh) else None,
        "gamma": problem.gamma,
        "default_gamma": has_default_gamma(problem),
        "point_names": {x.name: x.names for x in _columns(spaces)},
        "quadrature_degree": spaces.fine.samples.degree,
        "reaction_degree": (reaction := spaces.fine.reaction) and reaction.degree,
        "velocity_degree": (velocity := spaces.fine.velocity) and velocity.degree,
        "form_is_symmetric": (form := spaces.fine.own_form) is None or form.is_symmetric,
        "basis_functions": len(spaces.points),
        "fine_nodes": hierarchy.node_count,
        "options": asdict(spaces.options),
        "effort": effort and asdict(effort),
        "start": spaces.compressed and {"stale": spaces.compressed.stale},
    }


def _shared_arrays(spaces: Spaces) -> Arrays:
    """Return the arrays of the problem and its spaces that every rank will read. Collective."""
    fine = spaces.fine
    space = spaces.whole.space if spaces.whole else None

    def starts(counts: Numbers) -> Numbers:
        return np.cumsum(np.concatenate([[0], *fine.comm.allgather(counts)]))

    arrays: Arrays = {"starts": np.zeros(spaces.cells.graph.count + 1, dtype=np.int64)}
    if isinstance(space, BasisSpace):
        arrays["starts"] = starts(space.basis.details.functions.lengths)
    if spaces.modes is not None:
        arrays["mode_starts"] = starts(np.array(list(map(len, spaces.modes)), dtype=np.int64))
    if spaces.compressed and spaces.compressed.basis:
        arrays |= compressed_file.shared_arrays(spaces.compressed.basis)
    return arrays


def _problem_fields(spaces: Spaces, blocks: Numbers) -> dict[str, Field]:
    """Return the data that is stored by cell, given each cell's rows in an array on the blocks."""
    fine = spaces.fine
    children = spaces.cells.children
    nodes = spaces.cells.nodes
    offset = spaces.whole.space.offset if spaces.whole else None
    is_flux = fine.controlled_wall is None
    on_walls = (
        fine.flux,
        fine.robin,
        fine.controlled_facets if is_flux else None,
        fine.observed_facets,
    )
    walls = dict(zip(_ON_WALLS, on_walls, strict=True))
    return {
        "coefficient": (fine.samples.values, children),
        "reaction": (fine.reaction.values if fine.reaction else None, children),
        "velocity": (fine.velocity.values if fine.velocity else None, children),
        "control_dirichlet": (fine.controlled_wall, blocks),
        "form": (fine.own_form.entries if fine.own_form else None, blocks),
        "form_on_walls": (fine.own_form.wall_weights if fine.own_form else None, blocks),
        "active": (fine.active, children),
        "observation": (fine.observed_cells, children),
        "control_region": (fine.controlled_cells, children),
        "boundary_values": (fine.boundary_values, nodes),
        "source": (fine.source, nodes),
        "lift": (None if offset is None else offset + 1j * fine.equation.absolute(0.0), nodes),
    } | {name: (fine.walls.by_cell(x), blocks) for name, x in walls.items() if x is not None}


def _record(spaces: Spaces, fields: dict[str, Field], position: int) -> Arrays:
    """Return the arrays of one owned cell. Rows on its boundary nodes are filled up with zeros."""
    record = {f"cells/{k}": x[rows[position]] for k, (x, rows) in fields.items() if x is not None}
    space = spaces.whole.space if spaces.whole else None
    if spaces.modes is not None:
        record["modes/functionals"] = _widened(
            spaces.modes[position], spaces.cells.skeleton.shape[1]
        )
    if spaces.compressed and spaces.compressed.basis:
        record |= compressed_file.cell_arrays(spaces.compressed.basis, position)
    if isinstance(space, BasisSpace):
        details = space.basis.details
        width = space.basis.coordinates.detail_nodes.shape[1]
        record["basis/functions"] = details.functions[position]
        record["basis/details"] = _widened(details.of(position).T, width)
    return record


def _widened(rows: Numbers, width: int) -> Numbers:
    return np.pad(rows, [(0, 0), (0, width - rows.shape[1])])


def load_space(path: str | os.PathLike[str], comm: MPI.Comm) -> tuple[AnyProblem, Spaces]:
    """Read a problem and its space. Collective."""
    if not isinstance(comm, MPI.Comm):
        raise TypeError(f"comm must be an MPI communicator, not {comm!r}. Pass MPI.COMM_WORLD.")
    comm = lasting_communicator(comm)
    require_communicators(comm)
    with collective(comm), reading(path) as reader:
        header = reader.header
        whole = reader.mesh
        blank = reader.cell(0)
    require_same(comm, **{"The checksum of the file": zlib.crc32(whole["checksums"].tobytes())})
    stored = StoredMeshes.of(reader)(header, whole, comm)
    with collective(comm), reading(path) as reader:
        records = [reader.cell(number) for number in stored.wanted]
        if not np.array_equal(reader.mesh["checksums"], whole["checksums"]):
            raise ValueError("it changed while it was being read")
    stored.restore(records, blank)

    problem = _problem(header, whole, stored, records, blank)
    stated: AnyProblem = problem
    if "time" in header:
        stated = stored_transient(
            problem, header["time"], partial(gathered, records, blank), stored
        )
    fine = data_of(problem)
    options = Options(**header["options"])
    cells = stored.decomposition(fine)
    effort = header["effort"] and Localization(**header["effort"])
    modes = [
        record["modes/functionals"][:, :width]
        for record, width in zip(records, cells.widths[cells.graph.owned], strict=True)
        if "modes/functionals" in record
    ]
    compressed = built = None
    if header.get("start"):
        basis = None
        if (pod_vectors := blank.get("cells/profiles")) is not None:
            basis = compressed_file.restore_basis(cells, whole, records, pod_vectors.shape[1])
        compressed = Compressed(modes, basis, effort, header["start"]["stale"])
    with numerical_work(comm):
        if compressed is None or "basis/details" in blank:
            stored_offset = gathered(records, blank, "lift", stored.nodes)
            kernel = make_kernel(fine, cells, problem.gamma, options, modes)
            owned = cells.graph.owned[::-1] if "basis/details" in blank else ()
            summands = [_summand(cell, records.pop()) for cell in owned]
            offset = (
                None if stored_offset is None else stored_offset - 1j * fine.equation.absolute(0.0)
            )
            built = restore_space(kernel, options, summands, offset, effort)
        solver = MultigridSolver(fine)
        if compressed is not None and stated is problem:
            solver = with_initial_guess(solver, compressed, problem.gamma)
        return stated, Spaces(solver, cells, problem.gamma, options, compressed, built)


def _problem(
    header: Header, whole: Arrays, stored: StoredMeshes, records: list[Arrays], blank: Arrays
) -> ControlProblem:
    """State the problem again, from the fields in the owned cells' records. Collective."""
    field = partial(gathered, records, blank)
    masks = {name: field(name, stored.children) for name in ("observation", "control_region")}
    masks |= {name: field(name, stored.blocks) for name in (*_ON_WALLS, "control_dirichlet")}
    if (observed_walls := masks.pop("observed_walls")) is not None:
        masks["observation"] = observed_walls
    values, active, reaction, velocity = (
        field(name, stored.children) for name in ("coefficient", "active", "reaction", "velocity")
    )
    samples = Samples(np.asarray(values), header["quadrature_degree"], active)
    form, on_walls = (field(name, stored.blocks) for name in ("form", "form_on_walls"))

    given: dict[str, Any] = {
        name: stored_columns(name, header, whole, stored)
        for name in ("wells", "actuators", "sensors")
    }
    given |= {name: field(name, stored.nodes) for name in ("boundary_values", "source")}
    given |= {name: Stored(mask) for name, mask in masks.items() if mask is not None}
    return ControlProblem(
        stored.meshes,
        samples
        if form is None or on_walls is None
        else OwnForm(form, on_walls, samples, header.get("form_is_symmetric", True)),
        None if header.get("default_gamma") else header["gamma"],
        dirichlet=stored.boundary,
        reaction=None if reaction is None else Samples(reaction, header["reaction_degree"]),
        velocity=None if velocity is None else Samples(velocity, header["velocity_degree"]),
        **given,
    )


def _summand(cell: int, record: Arrays) -> Summand:
    values = np.ascontiguousarray(record["basis/details"].T)
    rows = np.arange(len(values), dtype=np.int32)[None]
    return Summand(np.array([cell]), record["basis/functions"], rows, values)
