"""Writing a solution for ParaView or NumPy."""

import zipfile
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import dolfinx
import numpy as np

from lodocp.arrays import Reals
from lodocp.io.atomic import replacing, require_own, writable
from lodocp.io.results import vtu_result, vtx_result, xdmf_result
from lodocp.meshes.hierarchy import Hierarchy
from lodocp.parallel import collective, for_large_messages, require_same
from lodocp.problem.applied import applied_by_cell
from lodocp.problem.fine import FineProblem

RESULT_SUFFIXES = (".xdmf", ".vtu", ".npz", *[".bp"] * dolfinx.has_adios2)
_NPZ_ARRAYS = {"points", "cells", "state", "control", "adjoint", "coefficient", "cost", "gamma"}
_NPZ_IN_TIME = {"points", "cells", "times", "states", "coefficient", "cost", "gamma"}
# The arrays of each kind of points: their names, and their values.
_AT_POINTS = {"wells": "rates", "sensors": "readings"}


@dataclass(frozen=True)
class Result:
    """What a file or a picture of a solution shows.

    Attributes:
        fine: The problem that was solved.
        state: `(local dofs,)`, the consistent values of y.
        control: `(local dofs,)`, the consistent values of u.
        adjoint: `(local dofs,)`, the consistent values of p; None if it is not known.
        acting: `(rows, 1)`, u as the control operator takes it.
        cost: The cost of that state and control.
        gamma: The gamma that was solved for.
        wells: Each actuator's rate, by its name.
        sensors: Each one's reading, by its name.
        time: The time of a step; None for a steady solution.
    """

    fine: FineProblem
    state: Reals
    control: Reals
    adjoint: Reals | None
    acting: Reals
    cost: float
    gamma: float
    wells: dict[str, float] = field(default_factory=dict)
    sensors: dict[str, float] = field(default_factory=dict)
    time: float | None = None


def result_path(path: object) -> Path:
    """Return the path, having checked that a result can go there and destroys nothing else."""
    path = writable(path, RESULT_SUFFIXES)
    if (suffix := path.suffix.lower()) == ".xdmf":
        xdmf_result.require_free(path)
    else:
        tests = {".npz": _is_npz, ".vtu": vtu_result.is_own, ".bp": vtx_result.is_own}
        require_own(path, "a result", tests[suffix])
    return path


def agreed_path(fine: FineProblem, path: object, suffixes: tuple[str, ...]) -> Path:
    """Return a path that all ranks name, and that rank 0 may write a result to. Collective."""
    with collective(fine.comm):
        checked = writable(path, suffixes)
        if fine.comm.rank == 0:
            result_path(checked)
    require_same(fine.comm, path=str(checked))
    return checked


def write_result(result: Result, path: object) -> None:
    """Write the fields in the format that the name asks for; NaN where inactive. Collective."""
    fine = result.fine
    hierarchy = result.fine.hierarchy
    path = agreed_path(fine, path, RESULT_SUFFIXES)
    step = _step(result)
    coefficient = fine.samples.means()
    if (suffix := path.suffix.lower()) != ".npz":
        coefficient = _in_three_dimensions(coefficient)
    by_cell = {"coefficient": coefficient, "applied": step.applied}
    if suffix == ".xdmf":
        xdmf_result.write(path, hierarchy, [step], coefficient, is_series=False)
    elif suffix == ".bp":
        vtx_result.write(path, hierarchy, step.nodal, by_cell)
    else:
        whole = gathered(hierarchy, step.nodal, by_cell)
        with collective(fine.comm):
            if whole is not None:
                with replacing(path) as temporary:
                    if suffix == ".vtu":
                        vtu_result.write(temporary, hierarchy.fine_mesh.topology.cell_type, whole)
                    else:
                        _write_npz(temporary, whole, result)


def write_series(fine: FineProblem, results: Iterable[Result], count: int, path: object) -> None:
    """Write so many results of one problem as the time steps of an XDMF file. Collective."""
    path = agreed_path(fine, path, (".xdmf",))
    if not count:
        raise ValueError(f"Cannot write {path}: there are no solutions. Solve for some targets.")
    coefficient = _in_three_dimensions(fine.samples.means())
    xdmf_result.write(path, fine.hierarchy, map(_step, results), coefficient, is_series=True)


def _step(result: Result) -> xdmf_result.TimeStep:
    fields = zip(
        xdmf_result.NODAL_FIELDS, (result.state, result.control, result.adjoint), strict=True
    )
    inside = result.fine.equation.domain.rows
    nodal = {name: np.where(inside, x, np.nan) for name, x in fields if x is not None}
    notes = {"cost": result.cost, "gamma": result.gamma}
    notes |= {f"rate {name}": rate for name, rate in result.wells.items()}
    notes |= {f"reading {name}": reading for name, reading in result.sensors.items()}
    applied = applied_by_cell(result.fine, result.acting)
    return xdmf_result.TimeStep(nodal, applied, notes, result.time)


def _in_three_dimensions(values: Reals) -> Reals:
    """Pad `(cells, d)` vectors and `(cells, d, d)` tensors with zeros, as ParaView expects."""
    return np.pad(values, [(0, 0), *[(0, 3 - size) for size in values.shape[1:]]])


def _is_npz(path: Path) -> bool:
    with zipfile.ZipFile(path) as archive:
        names = {name.removesuffix(".npy") for name in archive.namelist()}
    return names - {"applied", "controls", *_AT_POINTS, *_AT_POINTS.values()} in (
        _NPZ_ARRAYS,
        _NPZ_IN_TIME,
    )


def _write_npz(path: Path, whole: dict[str, Any], result: Result) -> None:
    arrays: dict[str, Any] = whole | {"cost": result.cost, "gamma": result.gamma}
    for kind, values in _AT_POINTS.items():
        if named := getattr(result, kind):
            arrays |= {kind: list(named), values: list(named.values())}
    with path.open("wb") as file:
        np.savez(file, **arrays)


def gathered(
    hierarchy: Hierarchy, nodal: dict[str, Reals], on_cells: dict[str, Reals]
) -> dict[str, Any] | None:
    """Return the whole mesh and its fields on rank 0, in the same order on any number of ranks."""
    numbers = hierarchy.node_numbers
    nodal = {"points": hierarchy.points[: hierarchy.dimension].T} | nodal
    mine = {key: x[: hierarchy.halo.owned] for key, x in (nodal | {"numbers": numbers}).items()}
    by_cell = {"cells": numbers[hierarchy.cell_dofs]} | on_cells
    mine["cell_numbers"] = hierarchy.cell_numbers()
    parts = for_large_messages(hierarchy.comm).gather(mine | by_cell)
    whole = None
    with collective(hierarchy.comm):
        if parts is not None:
            whole = {key: np.concatenate([part[key] for part in parts]) for key in parts[0]}
            numbers = whole.pop("numbers")
            places = np.argsort(whole.pop("cell_numbers"))
            whole |= {key: whole[key][np.argsort(numbers)] for key in nodal}
            whole |= {key: whole[key][places] for key in by_cell}
            whole["cells"] = np.sort(numbers).searchsorted(whole["cells"])
    return whole
