"""A result as XDMF: an XML index, and its arrays in an HDF5 file of the same name.

The layout is that of DOLFINx's `XDMFFile`, with all fields on the mesh's grid. That class is not
used: it empties the HDF5 file before it writes, and a failure on one rank ends or hangs the run.
"""

import os
from contextlib import ExitStack
from pathlib import Path
from xml.etree import ElementTree

import dolfinx
import h5py

from lodocp.arrays import Indices, Reals
from lodocp.io import atomic, hdf5
from lodocp.meshes.hierarchy import Hierarchy
from lodocp.parallel import collective, for_large_messages

NODAL_FIELDS = ("state", "control", "adjoint")
_TOPOLOGY, _GEOMETRY = "Mesh/mesh/topology", "Mesh/mesh/geometry"
_FIELDS = {name: f"Function/{name}/0" for name in (*NODAL_FIELDS, "coefficient")}
_KINDS = {1: "Scalar", 3: "Vector", 9: "Tensor"}

Shapes = dict[str, tuple[int, int]]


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
    return {item.get("Name") for item in ElementTree.parse(path).iter("Attribute")} == set(_FIELDS)


def _is_own_arrays(path: Path) -> bool:
    # Through a Python file, HDF5 neither takes a lock nor minds that a reader has it open.
    with path.open("rb") as raw, h5py.File(raw, "r") as file:
        return set(hdf5.members(file)) == {_TOPOLOGY, _GEOMETRY, *_FIELDS.values()}


def write(path: Path, hierarchy: Hierarchy, nodal: dict[str, Reals], coefficient: Reals) -> None:
    """Write both files from rank 0, to which the others send their rows in turn. Collective.

    Args:
        path: The index.
        hierarchy: The meshes.
        nodal: The `(local dofs,)` values of `NODAL_FIELDS`.
        coefficient: `(owned fine cells,)`, `(owned fine cells, 3)` or `(owned fine cells, 3, 3)`.
    """
    comm, mine = hierarchy.comm, _own_rows(hierarchy, nodal, coefficient)
    shapes = {name: (comm.allreduce(len(rows)), rows.shape[1]) for name, rows in mine.items()}
    arrays = path.with_suffix(".h5")
    with ExitStack() as cleanup, ExitStack() as opened:
        with collective(comm), atomic.explaining(path):
            if comm.rank == 0:
                temporary = atomic.partial_name(arrays.resolve())
                cleanup.callback(atomic.remove, temporary)
                file = opened.enter_context(hdf5.creating(temporary))
                for name, rows in mine.items():
                    file.create_dataset(name, shapes[name], rows.dtype)
        starts = dict.fromkeys(mine, 0)
        for rank in range(comm.size):
            parts = for_large_messages(comm).gather(mine if rank == comm.rank > 0 else None)
            with collective(comm):
                for name, rows in (parts[rank] or mine).items() if parts else ():
                    file[name][starts[name] : starts[name] + len(rows)] = rows
                    starts[name] += len(rows)
        with collective(comm), atomic.explaining(path):
            if comm.rank == 0:
                opened.close()
                _install(path, temporary, hierarchy.fine_mesh.topology.cell_name(), shapes)


def _own_rows(
    hierarchy: Hierarchy, nodal: dict[str, Reals], coefficient: Reals
) -> dict[str, Reals | Indices]:
    """Return this rank's rows of each dataset."""
    owned, cells = hierarchy.halo.owned, hierarchy.cell_dofs
    order = dolfinx.cpp.io.perm_vtk(hierarchy.fine_mesh.topology.cell_type, cells.shape[1])
    numbers = hierarchy.space.dofmap.index_map.local_to_global(cells[:, order].ravel())
    return {
        _TOPOLOGY: numbers.reshape(cells.shape),
        _GEOMETRY: hierarchy.points[: max(2, hierarchy.dimension), :owned].T,
        _FIELDS["coefficient"]: coefficient.reshape(len(cells), 3 ** (coefficient.ndim - 1)),
        **{_FIELDS[name]: values[:owned, None] for name, values in nodal.items()},
    }


def _install(path: Path, temporary: Path, cell: str, shapes: Shapes) -> None:
    """Put the index and the arrays in place, so that at every moment the index has its arrays.

    Two files cannot be renamed at once. So the new arrays get a second, hidden name, and an index
    that points there stands in while the file of arrays is replaced.
    """
    arrays = path.with_suffix(".h5")
    hidden = atomic.partial_name(arrays)
    atomic.synchronize(temporary)
    with atomic.replacing(path) as index:
        index.write_bytes(_index(arrays.name, cell, shapes))
        atomic.synchronize(index)
        if path.exists() and _link(temporary, hidden):
            try:
                with atomic.replacing(path) as stand_in:
                    stand_in.write_bytes(_index(hidden.name, cell, shapes))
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


def _index(arrays: str, cell: str, shapes: Shapes) -> bytes:
    """Return the XML that describes the datasets of the file named `arrays`."""
    root = ElementTree.Element("Xdmf", Version="3.0")
    domain = ElementTree.SubElement(root, "Domain")
    grid = ElementTree.SubElement(domain, "Grid", Name="mesh", GridType="Uniform")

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
    for name, dataset in _FIELDS.items():
        centre = "Node" if name in NODAL_FIELDS else "Cell"
        add(
            "Attribute", dataset, Name=name, AttributeType=_KINDS[shapes[dataset][1]], Center=centre
        )
    ElementTree.indent(root)
    return ElementTree.tostring(root, encoding="utf-8", xml_declaration=True)
