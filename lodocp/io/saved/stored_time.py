"""What a problem in time adds to a saved space: its times, its storage and its data."""

from collections.abc import Callable

import numpy as np

from lodocp.arrays import Indices, Numbers, Reals
from lodocp.data.coefficient import Samples
from lodocp.io.saved.space_format import Header
from lodocp.io.saved.stored_meshes import Field, StoredMeshes
from lodocp.problem.control import ControlProblem
from lodocp.problem.evolution import Drive, Evolution, Start
from lodocp.problem.transient import TransientProblem, evolution_of
from lodocp.substructure.decomposition import Decomposition


def time_header(evolution: Evolution) -> Header:
    """Return the entry "time" of the header."""
    storage = evolution.storage_samples
    return {
        "times": evolution.timeline.times.tolist(),
        "storage_degree": storage and storage.degree,
        "has_own_flux": evolution.has_own_flux,
    }


def time_fields(evolution: Evolution, cells: Decomposition) -> dict[str, Field]:
    """Return the arrays that are stored by cell. Collective.

    The load and the boundary values have a column for the first time. Then they have one for each
    step, or one for all steps.
    """
    fine = evolution.fine

    def in_order(first: Reals, history: Reals) -> Reals:
        return np.hstack(
            [first, history[:, evolution.steps.columns] if history.shape[1] > 1 else history]
        )

    forcing, on_boundary = map(in_order, evolution.first_drive, evolution.drive)
    boundary = np.zeros((fine.halo.size, on_boundary.shape[1]))
    boundary[fine.boundary.nodes] = fine.equation.absolute(on_boundary)
    initial = evolution.initial
    storage = evolution.storage_samples
    return {
        "storage": (storage.values if storage else None, cells.children),
        "initial_state": (
            None if initial is Start.STEADY else fine.equation.absolute(initial)[:, 0],
            cells.nodes,
        ),
        "load_in_time": (fine.halo.assemble(forcing), cells.nodes),
        "boundary_in_time": (boundary, cells.nodes),
    }


def stored_transient(
    problem: ControlProblem,
    header: Header,
    field: Callable[[str, Indices], Numbers | None],
    stored: StoredMeshes,
) -> TransientProblem:
    """State the problem in time again. Collective.

    Args:
        problem: The steady problem.
        header: What `time_header` has returned.
        field: Takes the name of an array and each cell's rows in it to that array.
        stored: The meshes.
    """
    storage = field("storage", stored.children)
    initial = field("initial_state", stored.nodes)
    transient = TransientProblem(
        problem,
        header["times"],
        1.0 if storage is None else Samples(storage, header["storage_degree"]),
        Start.STEADY.value if initial is None else initial,
    )
    evolution = evolution_of(transient)
    assert evolution is not None
    evolution.has_own_flux = header["has_own_flux"]
    fine = evolution.fine
    forcing, boundary = (
        np.asarray(field(name, stored.nodes)) for name in ("load_in_time", "boundary_in_time")
    )
    forcing[fine.halo.owned :] = 0
    parts = forcing, fine.equation.relative(boundary[fine.boundary.nodes])
    evolution.first_drive = Drive(*(x[:, :1].copy() for x in parts))
    evolution.drive = Drive(
        *(evolution.steps.history(x[:, 1:].T) if x.shape[1] > 2 else x[:, 1:].copy() for x in parts)
    )
    return transient
