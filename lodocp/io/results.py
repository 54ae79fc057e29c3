"""Writing a solution for ParaView or NumPy."""

from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import dolfinx
import numpy as np

from lodocp.io.atomic import replacing, writable
from lodocp.io.space_format import is_space_file
from lodocp.parallel import collective
from lodocp.problem.coefficient import Samples
from lodocp.solvers.solution import Solution

RESULT_SUFFIXES = (".xdmf", ".npz", *[".bp"] * dolfinx.has_adios2)


def write_solution(solution: Solution, path: Any) -> None:
    """Write the fields in the format that the file's name asks for. Collective."""
    data = solution._data
    with collective(data.comm):
        path = writable(path, RESULT_SUFFIXES)
    fields = [solution.state, solution.control, solution.adjoint]
    by_cell = data.samples.values.mean(axis=1, keepdims=True)
    if path.suffix.lower() == ".npz":
        _write_npz(path, solution, fields, by_cell[:, 0])
        return
    fields.append(Samples(by_cell).as_ufl(data.hierarchy.fine_mesh)[0])
    if path.suffix.lower() == ".bp":
        with dolfinx.io.VTXWriter(data.comm, path, fields, engine="BP4") as writer:
            writer.write(0.0)
        return
    with collective(data.comm):
        _refuse_to_replace_a_space(path)
    with dolfinx.io.XDMFFile(data.comm, path, "w") as file:
        file.write_mesh(data.hierarchy.fine_mesh)
        for field in fields:
            file.write_function(field)
    with collective(data.comm):
        if data.comm.rank == 0:
            _merge_grids(path)


def _refuse_to_replace_a_space(path: Path) -> None:
    if is_space_file(path.with_suffix(".h5")):
        raise FileExistsError(
            f"Cannot write {path}: its arrays would replace the saved space "
            f"{path.with_suffix('.h5')}. Choose another name."
        )


def _merge_grids(path: Path) -> None:
    """Put all fields on the mesh's grid. DOLFINx gives each its own, which few readers take."""
    tree = ElementTree.parse(path)
    domain = tree.getroot()[0]
    mesh, *series = list(domain)
    for grid in series:
        mesh.extend(grid.iter("Attribute"))
        domain.remove(grid)
    ElementTree.indent(tree)
    tree.write(path, xml_declaration=True, encoding="utf-8")


def _write_npz(path: Path, solution: Solution, fields: list[Any], coefficient: np.ndarray) -> None:
    """Gather on rank 0, in an order that does not depend on the number of ranks."""
    hierarchy, cost = solution._data.hierarchy, solution.cost
    numbers = hierarchy.node_numbers(hierarchy.coarse.owned)
    of_dof = np.empty(hierarchy.halo.size, dtype=np.int64)
    of_dof[hierarchy.nodes] = numbers
    owned = slice(hierarchy.halo.owned)
    nodal = {"points": hierarchy.points[: hierarchy.dimension].T[owned]}
    nodal |= {field.name: field.x.array[owned] for field in fields}
    by_cell = {
        "cells": numbers[:, hierarchy.lattice.cells].reshape(-1, hierarchy.lattice.vertex_count),
        "coefficient": coefficient[hierarchy.children.ravel()],
    }
    parts = hierarchy.comm.gather({"numbers": of_dof[owned]} | nodal | by_cell)
    with collective(hierarchy.comm):
        if parts is not None:
            whole: dict[str, Any] = {
                key: np.concatenate([p[key] for p in parts]) for key in parts[0]
            }
            order = np.argsort(whole.pop("numbers"))
            whole |= {key: whole[key][order] for key in nodal}
            with replacing(path) as temporary, temporary.open("wb") as file:
                np.savez(file, cost=cost, gamma=solution.gamma, **whole)
