"""A result as XDMF: an XML index, and its arrays in an HDF5 file of the same name.

The layout is that of DOLFINx's `XDMFFile`, with all fields on the mesh's grid. That class is not
used: it empties the HDF5 file before it writes, and a failure on one rank ends or hangs the run.
"""

import json
import os
from collections.abc import Callable, Iterable, Mapping
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree

import dolfinx
import h5py

from lodocp.arrays import Indices, Reals
from lodocp.io import atomic, hdf5
from lodocp.meshes.hierarchy import Hierarchy
from lodocp.parallel import collective, for_large_messages

NODAL_FIELDS = ("state", "control", "adjoint")
# Release 0.3 wrote no `applied`, and some solutions in time have no adjoint.
_OPTIONAL = ("applied", "adjoint")
_TOPOLOGY = "Mesh/mesh/topology"
_GEOMETRY = "Mesh/mesh/geometry"
_COEFFICIENT = "Function/coefficient/0"
_KINDS = {1: "Scalar", 3: "Vector", 9: "Tensor"}

Shapes = dict[str, tuple[int, int]]


class TimeStep(NamedTuple):
    """One solution in a file.

    Attributes:
        nodal: The `(local dofs,)` values of `NODAL_FIELDS`, perhaps without the adjoint.
        applied: `(owned fine cells,)`, each cell's mean of the applied control.
        notes: Numbers by name, which the index carries in a comment, as JSON.
        time: When it holds, in a series; None for its number.
    """

    nodal: dict[str, Reals]
    applied: Reals
    notes: dict[str, float]
    time: float | None = None


def _datasets(step: int) -> dict[str, str]:
    """Return where the fields of one step are in the HDF5 file, by their names."""
    nodal = {name: f"Function/{name}/{step}" for name in NODAL_FIELDS}
    return nodal | {"coefficient": _COEFFICIENT, "applied": f"Function/applied/{step}"}


def require_free(path: Path) -> None:
    """Refuse a name whose index or whose arrays would replace anything but an earlier result."""
    arrays = atomic.writable(path.with_suffix(".h5"))
    if ":" in path.name:
        raise ValueError(f"Cannot write {path}: XDMF allows no colon in a name. Choose another.")
    # The index names its arrays in XML, whose readers also trim that name.
    if not path.name.isprintable() or path.name != path.name.strip():
        raise ValueError(
            f"Cannot write {str(path)!a}: XDMF needs a name of printable UTF-8 characters that "
            "does not start with a space. Choose another."
        )
    if arrays.is_file() and hdf5.has_space_mark(arrays):
        raise FileExistsError(
            f"Cannot write {path}: its arrays would replace the saved space {arrays}. Choose "
            "another name."
        )
    atomic.require_own(path, "a result", _is_own_index)
    atomic.require_own(arrays, f"the arrays of a result {path.name}", _is_own_arrays)


def _is_own_index(path: Path) -> bool:
    """Return whether an index has just the fields of a result. Two of them may be absent."""
    names = {item.get("Name") for item in ElementTree.parse(path).iter("Attribute")}
    return names | {*_OPTIONAL} == {*_datasets(0)}


def _is_own_arrays(path: Path) -> bool:
    # Through a Python file, HDF5 neither takes a lock nor minds that a reader has it open.
    with path.open("rb") as raw, h5py.File(raw, "r") as file:
        found = set(hdf5.members(file))
        steps = range(len(file["Function/state"]))
    found |= {_datasets(step)[name] for step in steps for name in _OPTIONAL}
    return found == {_TOPOLOGY, _GEOMETRY, *(x for k in steps for x in _datasets(k).values())}


def write(
    path: Path, hierarchy: Hierarchy, steps: Iterable[TimeStep], coefficient: Reals, is_series: bool
) -> None:
    """Write both files from rank 0, to which the others send their rows in turn. Collective.

    Args:
        path: The index.
        hierarchy: The meshes.
        steps: The solutions. Drawing the next may be collective.
        coefficient: `(owned fine cells,)`, `(owned fine cells, 3)` or `(owned fine cells, 3, 3)`.
        is_series: Whether they are to be time steps. If not, there is one.
    """
    comm = hierarchy.comm
    owned = hierarchy.halo.owned
    file = None
    notes = []
    with ExitStack() as cleanup, ExitStack() as opened:
        with collective(comm), atomic.explaining(path):
            if comm.rank == 0:
                temporary = atomic.partial_name(path.with_suffix(".h5").resolve())
                cleanup.callback(atomic.remove, temporary)
                file = opened.enter_context(hdf5.creating(temporary))
        shapes = _add_datasets(path, file, hierarchy, _mesh_rows(hierarchy, coefficient))
        for number, step in enumerate(steps):
            mine = {_datasets(number)[name]: x[:owned, None] for name, x in step.nodal.items()}
            mine[_datasets(number)["applied"]] = step.applied[:, None]
            shapes |= _add_datasets(path, file, hierarchy, mine)
            notes.append((number if step.time is None else step.time, step.notes))
        with collective(comm), atomic.explaining(path):
            if comm.rank == 0:
                opened.close()
                cell = hierarchy.fine_mesh.topology.cell_name()
                _install(path, temporary, partial(_index, cell, shapes, notes, is_series))


def _add_datasets(
    path: Path, file: h5py.File | None, hierarchy: Hierarchy, mine: Mapping[str, Reals | Indices]
) -> Shapes:
    """Write every rank's rows of some datasets to rank 0's file, and return their shapes."""
    comm = hierarchy.comm
    starts = dict.fromkeys(mine, 0)
    shapes = {name: (comm.allreduce(len(rows)), rows.shape[1]) for name, rows in mine.items()}
    for rank in range(comm.size):
        parts = for_large_messages(comm).gather(mine if rank == comm.rank > 0 else None)
        with collective(comm), atomic.explaining(path):
            if file is not None and parts is not None:
                for name, rows in (parts[rank] or mine).items():
                    dataset = file.require_dataset(name, shapes[name], rows.dtype)
                    dataset[starts[name] : starts[name] + len(rows)] = rows
                    starts[name] += len(rows)
    return shapes


def _mesh_rows(hierarchy: Hierarchy, coefficient: Reals) -> dict[str, Reals | Indices]:
    """Return this rank's rows of the datasets that all steps share."""
    owned = hierarchy.halo.owned
    cells = hierarchy.cell_dofs
    order = dolfinx.cpp.io.perm_vtk(hierarchy.fine_mesh.topology.cell_type, cells.shape[1])
    numbers = hierarchy.space.dofmap.index_map.local_to_global(cells[:, order].ravel())
    return {
        _TOPOLOGY: numbers.reshape(cells.shape),
        _GEOMETRY: hierarchy.points[: max(2, hierarchy.dimension), :owned].T,
        _COEFFICIENT: coefficient.reshape(len(cells), 3 ** (coefficient.ndim - 1)),
    }


def _install(path: Path, temporary: Path, index_for: Callable[[str], bytes]) -> None:
    """Put the index and the arrays in place, so that at every moment the index has its arrays.

    Two files cannot be renamed at once. So the new arrays get a second, hidden name, and an index
    that points there stands in while the file of arrays is replaced.
    """
    arrays = path.with_suffix(".h5")
    hidden = atomic.partial_name(arrays)
    atomic.synchronize(temporary)
    with atomic.replacing(path) as index:
        index.write_bytes(index_for(arrays.name))
        atomic.synchronize(index)
        if path.exists() and _link(temporary, hidden):
            try:
                with atomic.replacing(path) as stand_in:
                    stand_in.write_bytes(index_for(hidden.name))
            except OSError:
                atomic.remove(hidden)
                raise
        atomic.install(temporary, arrays.resolve())
    atomic.remove(hidden)


def _link(path: Path, name: Path) -> bool:
    """Give a file a second name, and return whether the file system allows that."""
    try:
        os.link(path, name)
    except OSError:
        return False
    return True


def _index(
    cell: str,
    shapes: Shapes,
    notes: list[tuple[float, dict[str, float]]],
    is_series: bool,
    arrays: str,
) -> bytes:
    """Return the XML for the file named `arrays`, given the time and the notes of each step."""
    root = ElementTree.Element("Xdmf", Version="3.0")
    parent = ElementTree.SubElement(root, "Domain")
    if is_series:
        kind = {"GridType": "Collection", "CollectionType": "Temporal"}
        parent = ElementTree.SubElement(parent, "Grid", kind, Name="solutions")
    for step, (time, numbers) in enumerate(notes):
        grid = ElementTree.SubElement(parent, "Grid", Name="mesh", GridType="Uniform")
        _describe(grid, cell, shapes, step, arrays)
        if is_series:
            ElementTree.SubElement(grid, "Time", Value=repr(time))
        # As a comment, since meshio refuses the format's own element for information.
        grid.append(ElementTree.Comment(json.dumps(numbers).replace("--", r"-\u002d")))
    ElementTree.indent(root)
    return ElementTree.tostring(root, encoding="utf-8", xml_declaration=True)


def _describe(grid: ElementTree.Element, cell: str, shapes: Shapes, step: int, arrays: str) -> None:
    """Give a grid the mesh, and the fields of one step."""

    def add(tag: str, dataset: str, **attributes: str) -> None:
        item = ElementTree.SubElement(
            ElementTree.SubElement(grid, tag, attributes),
            "DataItem",
            Dimensions=" ".join(map(str, shapes[dataset])),
            NumberType="Int" if dataset == _TOPOLOGY else "Float",
            Precision="8",
            Format="HDF",
        )
        item.text = f"{arrays}:/{dataset}"

    kind = "Polyline" if cell == "interval" else cell.capitalize()
    count, corners = map(str, shapes[_TOPOLOGY])
    add("Topology", _TOPOLOGY, TopologyType=kind, NumberOfElements=count, NodesPerElement=corners)
    add("Geometry", _GEOMETRY, GeometryType="XYZ"[: shapes[_GEOMETRY][1]])
    for name, dataset in _datasets(step).items():
        if dataset not in shapes:
            continue
        centre = "Node" if name in NODAL_FIELDS else "Cell"
        add(
            "Attribute", dataset, Name=name, AttributeType=_KINDS[shapes[dataset][1]], Center=centre
        )
