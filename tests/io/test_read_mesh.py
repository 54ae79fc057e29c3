from mpi4py import MPI

import dolfinx
import meshio
import numpy as np
import pytest

from lodocp.io.meshes.reader import read_mesh

COMM = MPI.COMM_WORLD
SQUARE = [(0, 0, 0), (1, 0, 0), (1, 1, 0), (0, 1, 0)]
TRIANGLES = [(2, 1, 1, 2, 3), (2, 2, 1, 3, 4)]

# Sparse node numbers; a curve in no group; surface 2 in the groups "all" and "upper".
VERSION_4 = """$MeshFormat\n4.1 0 8\n$EndMeshFormat
$PhysicalNames\n3\n1 7 "all"\n2 1 "all"\n2 2 "upper half"\n$EndPhysicalNames
$Entities\n0 2 2 0
1 0 0 0 1 0 0 1 7 0\n2 1 0 0 1 1 0 0 0\n1 0 0 0 1 1 0 1 1 0\n2 0 0 0 1 1 0 2 1 2 0\n$EndEntities
$Nodes\n1 4 1 9\n2 1 0 4\n1\n2\n9\n4\n0 0 0\n1 0 0\n1 1 0\n0 1 0\n$EndNodes
$Elements\n4 4 1 4
1 1 1 1\n1 1 2\n1 2 1 1\n2 2 9\n2 1 2 1\n3 1 2 9\n2 2 2 1\n4 1 9 4\n$EndElements
"""


@pytest.fixture
def folder(tmp_path):
    return COMM.bcast(tmp_path)


def version_2(points, elements):
    """Elements are (Gmsh type, physical tag, *nodes)."""
    lines = ["$MeshFormat", "2.2 0 8", "$EndMeshFormat", "$Nodes", str(len(points))]
    lines += [f"{i} {x} {y} {z}" for i, (x, y, z) in enumerate(points, 1)]
    lines += ["$EndNodes", "$Elements", str(len(elements))]
    for i, (kind, tag, *nodes) in enumerate(elements, 1):
        lines.append(" ".join(map(str, [i, kind, 2, tag, 1, *nodes])))
    return "\n".join([*lines, "$EndElements"])


def read(folder, content, file="mesh.msh"):
    if COMM.rank == 0:
        (folder / file).write_bytes(content.encode())
    return read_mesh(folder / file)


def tagged(mesh, tags):
    """Return the sorted tags and midpoints of the entities of all ranks."""
    mesh.topology.create_connectivity(tags.dim, mesh.topology.dim)
    owned = tags.indices < mesh.topology.index_map(tags.dim).size_local
    points = dolfinx.mesh.compute_midpoints(mesh, tags.dim, tags.indices[owned])
    rows = np.column_stack([tags.values[owned], points]).round(3)
    return sorted(np.concatenate(COMM.allgather(rows)).tolist())


@pytest.mark.filterwarnings("ignore:.*several groups")
@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_groups_of_version_4(folder, newline):
    mesh, cell_tags, facet_tags, names = read(folder, VERSION_4.replace("\n", newline))
    assert tagged(mesh, cell_tags) == [[1, 0.667, 0.333, 0], [2, 0.333, 0.667, 0]]
    assert tagged(mesh, facet_tags) == [[7, 0.5, 0, 0]]
    assert names == {"all": (2, 1), "upper half": (2, 2)}


def test_unused_nodes_and_repeated_elements(folder, recwarn):
    elements = [*TRIANGLES, (2, 1, 3, 4, 1), (15, 9, 5), (1, 4, 4, 5)]
    mesh, cell_tags, facet_tags, _ = read(folder, version_2([*SQUARE, (5, 5, 5)], elements))
    assert (mesh.geometry.dim, mesh.geometry.index_map().size_global) == (2, 4)
    assert [row[0] for row in tagged(mesh, cell_tags)] == [1, 2]
    assert facet_tags is None
    assert COMM.allreduce(sum("several groups" in str(w.message) for w in recwarn)) == 1


def test_intervals_without_cell_tags(folder):
    points = [(0, 0, 0), (1, 0, 0), (3, 0, 0)]
    result = read(folder, version_2(points, [(1, 0, 1, 2), (1, 0, 2, 3), (15, 4, 3)]))
    assert (result.mesh.geometry.dim, result.cell_tags) == (1, None)
    assert tagged(result.mesh, result.facet_tags) == [[4, 3, 0, 0]]


@pytest.mark.parametrize(
    ("file", "options"),
    [
        ("a.msh", {"file_format": "gmsh22", "binary": False}),
        ("a.msh", {"file_format": "gmsh22", "binary": True}),
        ("a.xdmf", {}),
        ("a.xdmf", {"data_format": "XML"}),
    ],
)
def test_a_hexahedron_from_meshio_is_not_twisted(folder, file, options):
    points = np.array([(x, y, z) for z in (0, 1) for x, y, _ in SQUARE], dtype=float)
    cells = [("quad", [[4, 5, 6, 7]]), ("hexahedron", [list(range(8))])]
    data = {"gmsh:physical": [[3], [5]], "gmsh:geometrical": [[1], [1]]}
    if COMM.rank == 0:
        meshio.write(folder / file, meshio.Mesh(points, cells, cell_data=data), **options)
    mesh, cell_tags, facet_tags, _ = read_mesh(folder / file)
    corners = mesh.geometry.x[mesh.geometry.dofmaps[0]]
    assert all(np.allclose(x + x[::-1], 1) for x in corners)  # i and 7 - i are opposite
    assert tagged(mesh, cell_tags) == [[5, 0.5, 0.5, 0.5]]
    assert tagged(mesh, facet_tags) == [[3, 0.5, 0.5, 1]]


def test_binary_version_4(folder):
    if COMM.rank == 0:
        source = meshio.Mesh(np.array(SQUARE, dtype=float), [("quad", [[0, 1, 2, 3]])])
        meshio.gmsh.write(folder / "a.msh", source, fmt_version="4.1", binary=True)
    mesh = read_mesh(folder / "a.msh").mesh
    assert mesh.topology.index_map(2).size_global == 1
    assert all(
        np.allclose(x + x[::-1], [1, 1, 0]) for x in mesh.geometry.x[mesh.geometry.dofmaps[0]]
    )


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", "tetrahedron", "hexahedron"])
def test_xdmf_from_dolfinx(folder, cell):
    cell_type = getattr(dolfinx.mesh.CellType, cell)
    if cell.endswith("hedron"):
        source = dolfinx.mesh.create_unit_cube(COMM, 2, 2, 2, cell_type)
    else:
        source = dolfinx.mesh.create_unit_square(COMM, 4, 3, cell_type)
    expected = []
    with dolfinx.io.XDMFFile(COMM, folder / "a.xdmf", "w") as file:
        file.write_mesh(source)
        for dim in (source.topology.dim, source.topology.dim - 1):
            entities = dolfinx.mesh.locate_entities(source, dim, lambda x: x[0] < 0.6)
            tags = dolfinx.mesh.meshtags(source, dim, entities, dim)
            tags.name = f"tags{dim}"
            expected.append(tagged(source, tags))
            file.write_meshtags(tags, source.geometry)
    mesh, cell_tags, facet_tags, _ = read_mesh(folder / "a.xdmf")
    assert mesh.topology.cell_type == cell_type
    for tags, rows in zip((cell_tags, facet_tags), expected, strict=True):
        np.testing.assert_allclose(tagged(mesh, tags), rows, atol=2e-3)


REFUSED = {
    "mixed": version_2(SQUARE, [TRIANGLES[0], (3, 1, 1, 2, 3, 4)]),
    "curved": version_2(SQUARE * 2, [(9, 1, 1, 2, 3, 4, 5, 6)]),
    "surface": version_2([*SQUARE[:3], (0, 1, 1)], TRIANGLES),
    "tangled": version_2(SQUARE, [(3, 1, 1, 2, 4, 3)]),
    "no cells": version_2(SQUARE, [(15, 1, 1)]),
    "damaged": version_2(SQUARE, [(2, 1, 1, 2, 9)]),
    "cut short": VERSION_4[:-30],
    "format 4;": VERSION_4.replace("4.1", "4"),
    "not a Gmsh": "1 2 3",
}


@pytest.mark.parametrize("words", REFUSED)
def test_refusals_reach_every_rank(folder, words):
    with pytest.raises(ValueError, match=rf"mesh\.msh: .*{words}"):
        read(folder, REFUSED[words])


def test_missing_and_foreign_files(folder):
    with pytest.raises(FileNotFoundError):
        read_mesh(folder / "absent.msh")
    with pytest.raises(ValueError, match="cannot be read as XDMF"):
        read(folder, "<Xdmf>", "mesh.xdmf")
    with pytest.raises(ValueError, match=r"ending in \.msh"):
        read(folder, "", "mesh.stl")
