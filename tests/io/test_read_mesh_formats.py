"""Medit, Abaqus, Exodus and VTK meshes, files of facets, and Gmsh's less usual nodes."""

from mpi4py import MPI

import dolfinx
import meshio
import netCDF4
import numpy as np
import pytest
from test_read_mesh import SQUARE, VERSION_4, read, tagged

from lodocp.io.meshes.reader import is_mesh_file, read_mesh

COMM = MPI.COMM_WORLD
POINTS = np.array(SQUARE, float)
CUBE = np.array([(x, y, z) for z in (0, 1) for x, y, _ in SQUARE], float)
CELL_TAGS = [[1, 0.667, 0.333, 0], [2, 0.333, 0.667, 0]]
TRIANGLES = ("triangle", np.array([[0, 1, 2], [0, 2, 3]]))


def write(path, points, cells, tags, key="gmsh:physical"):
    if COMM.rank == 0:
        meshio.write(path, meshio.Mesh(points, cells, cell_data={key: tags}))


@pytest.mark.parametrize("suffix", ["mesh", "meshb", "vtu", "vtk", "med", "vol", "avs"])
def test_tags_as_meshio_writes_them(shared_path, suffix):
    path = shared_path / f"a.{suffix}"
    write(path, POINTS, [("line", np.array([[0, 1], [1, 2]])), TRIANGLES], [[7, 0], [1, 2]])
    mesh, cell_tags, facet_tags, _ = read_mesh(path)
    assert tagged(mesh, cell_tags) == CELL_TAGS
    assert tagged(mesh, facet_tags) == [[7, 0.5, 0, 0]]
    assert is_mesh_file(path)


@pytest.mark.serial
@pytest.mark.parametrize("suffix", ["mesh", "vtu", "vtk", "off", "ply", "inp", "node"])
def test_empty_files(tmp_path, suffix):
    for name in (f"a.{suffix}", "a.ele"):
        (tmp_path / name).write_text({"off": "OFF\n", "ply": "ply\n"}.get(suffix, ""))
    with pytest.raises(ValueError, match=rf"a\.{suffix}"):
        read_mesh(tmp_path / f"a.{suffix}")


ABAQUS = """*Heading
** a comment
*Part, name=Plate
*Node
10, 0., 0.
20, 1., 0.
*NODE
30, 1., 1.
5, 0., 1.
*Element, type=DC2D3,
  elset=Sand
7, 10, 20, 30
*Element, type=CPE3
9, 10, 30, 5
*Elset, elset=Clay, generate
9, 9, 1
*End Part
*Instance, name=Plate-1, part=Plate
*End Instance
*Elset, elset=_Base_S1, internal, instance=Plate-1
Plate-1.SAND,
*Surface, type=ELEMENT, name=Base
_Base_S1, S1
"""


def test_abaqus(shared_path):
    mesh, cell_tags, facet_tags, names = read(shared_path, ABAQUS, "a.inp")
    assert names == {"Sand": (2, 1), "Clay": (2, 2), "Base": (1, 3)}
    assert (tagged(mesh, cell_tags), tagged(mesh, facet_tags)) == (CELL_TAGS, [[3, 0.5, 0, 0]])
    with pytest.raises(ValueError, match="several parts"):
        read(shared_path, 2 * ABAQUS, "a.inp")


def test_faces_of_an_abaqus_brick(shared_path):
    nodes = "".join(f"{n}, {x}, {y}, {z}\n" for n, (x, y, z) in enumerate(CUBE, 1))
    faces = "".join(f"*Surface, name=F{n}\n1, S{n}\n" for n in range(1, 7))
    content = f"*Node\n{nodes}*Element, type=C3D8R\n1, 1, 2, 3, 4,\n5, 6, 7, 8\n{faces}"
    mesh, _, facet_tags, _ = read(shared_path, content, "a.inp")
    centres = [
        [0.5, 0.5, 0],
        [0.5, 0.5, 1],
        [0.5, 0, 0.5],
        [1, 0.5, 0.5],
        [0.5, 1, 0.5],
        [0, 0.5, 0.5],
    ]
    assert [row[1:] for row in tagged(mesh, facet_tags)] == centres


@pytest.mark.parametrize("form", ["NETCDF4", "NETCDF3_64BIT_OFFSET"])
def test_exodus(shared_path, form):
    def add(key, values):
        values = np.asarray(values)
        sizes = [file.createDimension(f"{key}{i}", n) for i, n in enumerate(values.shape)]
        variable = file.createVariable(key, "i4" if values.dtype == int else values.dtype, sizes)
        variable[:] = values
        return variable

    if COMM.rank == 0:
        with netCDF4.Dataset(shared_path / "a.exo", "w", format=form) as file:
            file.createDimension("num_el_blk", 2)
            arrays = {"coordx": POINTS[:, 0], "coordy": POINTS[:, 1], "eb_prop1": [1, 2]}
            arrays |= {
                "ss_prop1": [11],
                "elem_ss1": [2],
                "side_ss1": [3],
                "ss_names": [[b"w", b""]],
            }
            for key, values in arrays.items():
                add(key, values)
            for number, nodes in enumerate(TRIANGLES[1] + 1, 1):
                add(f"connect{number}", [nodes]).elem_type = "TRI3"
    mesh, cell_tags, facet_tags, names = read_mesh(shared_path / "a.exo")
    assert (tagged(mesh, cell_tags), tagged(mesh, facet_tags)) == (CELL_TAGS, [[11, 0, 0.5, 0]])
    assert names == {"w": (1, 11)}


@pytest.mark.parametrize("suffix", ["xdmf", "vtu"])
def test_facets_with_points_of_their_own(shared_path, suffix):
    cells, facets = shared_path / f"cells.{suffix}", shared_path / f"facets.{suffix}"
    write(cells, POINTS, [TRIANGLES], [[1, 2]], "marker")
    write(facets, POINTS[[3, 2, 1]], [("line", [[0, 1]])], [[5]], "marker")
    mesh, cell_tags, facet_tags, _ = read_mesh(cells, facets=facets)
    assert (tagged(mesh, cell_tags), tagged(mesh, facet_tags)) == (CELL_TAGS, [[5, 0.5, 1, 0]])
    write(facets, POINTS, [("line", [[1, 3]])], [[5]], "marker")
    with pytest.raises(ValueError, match="1 of its facets are not in cells"):
        read_mesh(cells, facets=facets)
    with pytest.raises(ValueError, match="no tagged facets"):
        read_mesh(cells, facets=cells)


def test_facets_that_dolfinx_wrote_alone(shared_path):
    source = dolfinx.mesh.create_unit_square(COMM, 4, 3)
    entities = dolfinx.mesh.locate_entities(source, 1, lambda x: x[0] < 0.3)
    tags = dolfinx.mesh.meshtags(source, 1, entities, 4)
    expected = tagged(source, tags)
    with dolfinx.io.XDMFFile(COMM, shared_path / "a.xdmf", "w") as file:
        file.write_mesh(source)
    with dolfinx.io.XDMFFile(COMM, shared_path / "b.xdmf", "w") as file:
        file.write_meshtags(tags, source.geometry)
    mesh, _, facet_tags, _ = read_mesh(shared_path / "a.xdmf", facets=shared_path / "b.xdmf")
    np.testing.assert_allclose(tagged(mesh, facet_tags), expected, atol=2e-3)


@pytest.mark.filterwarnings("ignore:.*several groups")
def test_gmsh_with_parametric_nodes_and_large_tags(shared_path):
    plain = "2 1 0 4\n1\n2\n9\n4\n0 0 0\n1 0 0\n1 1 0\n0 1 0\n"
    parametric = "2 1 1 4\n1\n2\n9\n4\n0 0 0 5 5\n1 0 0 6 5\n1 1 0 6 6\n0 1 0 5 6\n"
    content = VERSION_4.replace(plain, parametric).replace("9", "90000000000")
    mesh, cell_tags, _, _ = read(shared_path, content)
    assert tagged(mesh, cell_tags) == CELL_TAGS
