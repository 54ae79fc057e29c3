"""Writing a solution for ParaView or NumPy."""

import zipfile
from dataclasses import dataclass
from pathlib import Path

import dolfinx
import numpy as np

from lodocp.arrays import Reals
from lodocp.io import vtx_result, xdmf_result
from lodocp.io.atomic import replacing, require_own, writable
from lodocp.meshes.hierarchy import Hierarchy
from lodocp.parallel import collective, for_large_messages, require_same
from lodocp.problem.fine import FineProblem

RESULT_SUFFIXES = (".xdmf", ".npz", *[".bp"] * dolfinx.has_adios2)
_NPZ_ARRAYS = {"points", "cells", "state", "control", "adjoint", "coefficient", "cost", "gamma"}


@dataclass(frozen=True)
class Result:
    """What a file or a picture of a solution shows.

    Attributes:
        fine: The problem that was solved.
        state: `(local dofs,)` consistent values.
        control: Likewise.
        adjoint: Likewise.
        cost: The cost of that state and control.
        gamma: The gamma that was solved for.
    """

    fine: FineProblem
    state: Reals
    control: Reals
    adjoint: Reals
    cost: float
    gamma: float


def result_path(path: object) -> Path:
    """Return the path, having checked that a result can go there and destroys nothing else."""
    path = writable(path, RESULT_SUFFIXES)
    if path.suffix.lower() == ".xdmf":
        xdmf_result.require_free(path)
    else:
        require_own(
            path, "a result", _is_npz if path.suffix.lower() == ".npz" else vtx_result.is_own
        )
    return path


def write_result(result: Result, path: object) -> None:
    """Write the fields in the format that the name asks for; NaN where inactive. Collective."""
    data = result.fine
    hierarchy = data.hierarchy
    with collective(data.comm):
        path = result_path(path) if data.comm.rank == 0 else writable(path, RESULT_SUFFIXES)
    require_same(data.comm, path=str(path))
    fields = [result.state, result.control, result.adjoint]
    fields = [np.where(data.domain.rows, values, np.nan) for values in fields]
    nodal = dict(zip(xdmf_result.NODAL_FIELDS, fields, strict=True))
    coefficient = data.samples.means()
    if path.suffix.lower() == ".npz":
        numbers = {"cost": result.cost, "gamma": result.gamma}
        _write_npz(path, hierarchy, nodal, coefficient, numbers)
    else:
        module = xdmf_result if path.suffix.lower() == ".xdmf" else vtx_result
        module.write(path, hierarchy, nodal, _in_three_dimensions(coefficient))


def _in_three_dimensions(values: Reals) -> Reals:
    """Pad `(cells, d)` vectors and `(cells, d, d)` tensors with zeros, as ParaView expects."""
    return np.pad(values, [(0, 0), *[(0, 3 - size) for size in values.shape[1:]]])


def _is_npz(path: Path) -> bool:
    with zipfile.ZipFile(path) as archive:
        return {name.removesuffix(".npy") for name in archive.namelist()} == _NPZ_ARRAYS


def _write_npz(
    path: Path,
    hierarchy: Hierarchy,
    nodal: dict[str, Reals],
    coefficient: Reals,
    scalars: dict[str, float],
) -> None:
    """Gather on rank 0, in an order that does not depend on the number of ranks."""
    numbers = hierarchy.node_numbers
    nodal = {"points": hierarchy.points[: hierarchy.dimension].T} | nodal
    mine = {key: x[: hierarchy.halo.owned] for key, x in (nodal | {"numbers": numbers}).items()}
    by_cell = {"cells": numbers[hierarchy.cell_dofs], "coefficient": coefficient}
    mine["cell_numbers"] = hierarchy.cell_numbers()
    parts = for_large_messages(hierarchy.comm).gather(mine | by_cell)
    with collective(hierarchy.comm):
        if parts is not None:
            whole = {key: np.concatenate([part[key] for part in parts]) for key in parts[0]}
            numbers, places = whole.pop("numbers"), np.argsort(whole.pop("cell_numbers"))
            whole |= {key: whole[key][np.argsort(numbers)] for key in nodal}
            whole |= {key: whole[key][places] for key in by_cell}
            whole["cells"] = np.sort(numbers).searchsorted(whole["cells"])
            whole |= {key: np.array(value) for key, value in scalars.items()}
            with replacing(path) as temporary, temporary.open("wb") as file:
                np.savez(file, **whole)  # type: ignore[arg-type]
