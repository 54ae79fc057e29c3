"""What a reader would leave out, move or mistake is applied, reported or refused."""

import gzip

import flopy
import h5py
import meshio
import netCDF4
import numpy as np
import openpyxl
import pytest
import tifffile
from cases import arrays_of

from lodocp import read_field, read_mesh

pytestmark = pytest.mark.serial
K = np.arange(1.0, 13).reshape(2, 2, 3)
DECK = "DIMENS\n3 2 2 /\nPERMX\n12*50 /\nPERMY\n12*40 /\nPERMZ\n12*5 /\n"


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def saved(name, text):
    with open(name, "w") as file:
        file.write(text)
    return name


def words(values):
    return " ".join(f"{value:g}" for value in np.ravel(values))


def test_net_to_gross_and_pore_volume():
    deck = saved("A.DATA", DECK + "NTG\n6*1 5*0.2 0 /\nPORO\n0 11*0.3 /\n")
    field = read_field(deck)
    assert field.values[:, 1, 0, 0].tolist() == [10, 8, 5] and field.values[0, 0, 0, 1] == 50
    assert np.flatnonzero(~field.active).tolist() == [0, 11]
    with pytest.warns(UserWarning, match="NTG .* is not applied to a named array"):
        assert read_field(deck, name="PERMX").values[1, 0, 0] == 50
    assert read_field(deck, name="PORO").active is None


def test_a_box_with_some_defaults_reaches_the_ends_of_the_grid():
    steps = "MULTIPLY\nPERMX 2 1 1 1 1 1 1 /\nPERMY 2 2 3 /\nPERMZ 2 /\n/\n"
    doubled = read_field(saved("A.DATA", DECK + steps)).values > [[[[50]]], [[[40]]], [[[5]]]]
    assert doubled.sum(axis=(1, 2, 3)).tolist() == [1, 8, 8]


def test_permx_stands_for_a_missing_permy():
    with pytest.warns(UserWarning, match="no PERMY"):
        field = read_field(saved("A.DATA", DECK.replace("PERMY\n12*40 /\n", "")))
    assert field.values[:, 0, 0, 0].tolist() == [50, 50, 5]


def corner_points(xs, ys):
    pillars = [[x, y, 500, x, y, 502] for y in ys for x in xs]
    geometry = f"COORD\n{words(pillars)} /\nZCORN\n24*500 48*501 24*502 /\n"
    return saved("g.grdecl", f"SPECGRID\n3 2 2 1 F /\n{geometry}PERMX\n{words(K)} /\n")


def test_a_corner_point_grid_rises_along_x_and_y():
    field = read_field(corner_points([30, 20, 10, 0], [8, 4, 0]))
    assert field.extent == ((0, 30), (0, 8), (0, 2))
    np.testing.assert_array_equal(field.values, K[:, ::-1, ::-1])
    with pytest.warns(UserWarning, match=r"corner \(7000, 92, 500\) is moved to the origin"):
        read_field(corner_points([7000, 7010, 7020, 7030], [100, 96, 92]))


@pytest.mark.parametrize("labels", [("HK", "VKA", "SS"), ("", "", "")])
def test_the_arrays_of_a_modflow_package_are_no_tensor(labels):
    text = "".join(f"INTERNAL 1 (FREE) -1 {s}\n{words(layer)}\n" for layer in K for s in labels)
    with pytest.raises(ValueError, match="save the conductivity alone"):
        read_field(saved("m.upw", text), shape=K.shape)


def test_a_modflow_6_model():
    simulation = flopy.mf6.MFSimulation(sim_ws="model", verbosity_level=0)
    model = flopy.mf6.ModflowGwf(simulation, modelname="m")
    grid = {"nlay": 2, "nrow": 2, "ncol": 3, "delr": 10, "delc": 5, "top": 30, "botm": [20, 10]}
    dis = flopy.mf6.ModflowGwfdis(model, **grid, xorigin=100, idomain=1 * (K != 2))
    npf = flopy.mf6.ModflowGwfnpf(model, k=K, k33=0.1, k33overk=True)
    npf.k.store_as_external_file("k.txt")
    dis.write(), npf.write()
    field, north_up = read_field("model/m.npf"), np.where(K == 2, np.nan, K)[:, ::-1]
    np.testing.assert_allclose(field.values, [north_up, north_up, 0.1 * north_up])
    assert field.extent == ((100, 130), (0, 10), (-30, -10))
    np.testing.assert_array_equal(read_field("model/m.npf", name="K").values, north_up)
    dis.delc, dis.botm = [1, 4], [28, 10]
    dis.write()
    faces = read_field("model/m.npf").faces()
    np.testing.assert_allclose(faces[1:], [[0, 4, 5], [-30, -28, -10]])


def test_a_modflow_6_package_without_its_grid():
    text = (
        "BEGIN GRIDDATA\nICELLTYPE\nCONSTANT 0\nK LAYERED\nCONSTANT 3\nCONSTANT 4\nEND GRIDDATA\n"
    )
    assert read_field(saved("f.npf", text), shape=(2, 2, 3)).values[:, 0, 0].tolist() == [3, 4]
    saved("g.npf", text.replace("CONSTANT 3", f"INTERNAL\n{words(K[0])}"))
    for shape in ((2, 2, 2), (2, 3)):
        with pytest.raises(ValueError, match="array K does not fit"):
            read_field("g.npf", shape=shape)
    with pytest.raises(ValueError, match=r"has no f\.dis beside it"):
        read_field("f.npf")


def netcdf(values, dimensions, kind="f8", labels=None, **attributes):
    with netCDF4.Dataset("k.nc", "w") as file:
        for name, size in zip(dimensions, values.shape, strict=True):
            file.createDimension(name, size)
        if labels is not None:
            coordinate = file.createVariable(dimensions[0], type(labels[0]), (dimensions[0],))
            coordinate[:] = np.array(labels, dtype=object if isinstance(labels[0], str) else float)
        variable = file.createVariable("k", kind, tuple(dimensions))
        variable.setncatts(attributes)
        variable[:] = values
    return "k.nc"


@pytest.mark.parametrize("kind", ["u1", "i1", "u2", "u4", "i2", "f4"])
@pytest.mark.parametrize("packing", [{}, {"scale_factor": 2.0**-50}])
def test_masked_cells_of_any_type(kind, packing):
    values = np.ma.masked_greater(K[0], 4) * packing.get("scale_factor", 1)
    path = netcdf(values, "yx", kind, **packing)
    if kind[1] == "1" and not packing:
        with pytest.warns(UserWarning, match="2 cells hold .* may mark no data"):
            read_field(path)
    else:
        np.testing.assert_array_equal(read_field(path).values, values.filled(np.nan))


def test_three_entries_are_a_tensor_only_if_the_file_says_so():
    values = np.array([K, 10 * K, 100 * K])
    for name, labels in [("case", None), ("p", ["low", "mid", "high"]), ("q", [0.1, 0.5, 0.9])]:
        with pytest.raises(ValueError, match="save one slice"):
            read_field(netcdf(values, (name, *"zyx"), labels=labels))
    with pytest.raises(ValueError, match="save one slice"):
        read_field(netcdf(values[:, 0], "pyx", labels=["low", "mid", "high"]))
    with pytest.warns(UserWarning, match="'n' is taken as the entries"):
        read_field(netcdf(values, "nzyx"))
    with pytest.warns(UserWarning, match="'n' is taken as z"):
        read_field(netcdf(values[:, 0], "nyx"))
    np.testing.assert_array_equal(read_field(netcdf(values, ("component", *"zyx"))).values, values)
    field = read_field(netcdf(values, "pzyx", labels=["kz", "kx", "ky"]))
    np.testing.assert_array_equal(field.values, values[[1, 2, 0]])


def test_formulas_without_results():
    book = openpyxl.Workbook()
    for row in ([1, 2, "=A1+B1"], [3, 4, "=A2+B2"]):
        book.active.append(row)
    book.save("k.xlsx")
    with pytest.raises(ValueError, match="formula in Sheet!C1 has no saved result"):
        read_field("k.xlsx")


def test_the_shape_of_a_voxel():
    stack = np.ones((5, 6, 6), "u1")
    imagej = {"axes": "ZYX", "spacing": 3.0, "unit": "um"}
    tifffile.imwrite("a.tif", stack, imagej=True, resolution=(2, 1), metadata=imagej)
    ome = {"axes": "ZYX", "PhysicalSizeX": 0.5, "PhysicalSizeY": 1, "PhysicalSizeZ": 3000}
    tifffile.imwrite("b.tif", stack, ome=True, metadata=ome | {"PhysicalSizeZUnit": "nm"})
    with h5py.File("c.h5", "w") as file:
        file.create_dataset("k", data=stack).attrs["element_size_um"] = [3, 1, 0.5]
    for name in ("a.tif", "b.tif", "c.h5"):
        field = read_field(name)
        assert (field.spacing, field.extent) == ((0.5, 1, 3), None)
    assert field.layer(0, "y").transpose().flip("x").spacing == (3, 0.5)


def test_channels_are_no_slices():
    tifffile.imwrite("c.tif", np.ones((2, 6, 6), "u1"), imagej=True, metadata={"axes": "CYX"})
    with pytest.raises(ValueError, match="has 2 channels"):
        read_field("c.tif")
    assert read_field("c.tif", shape=(2, 6, 6)).dimension == 3
    tifffile.imwrite("t.tif", np.ones((5, 6, 6), "u1"), imagej=True, metadata={"axes": "TYX"})
    with pytest.warns(UserWarning, match="5 frames in time are taken as slices"):
        read_field("t.tif")


def two_triangles(**data):
    points, cells = arrays_of("triangle", [1, 1])
    data = {name: [np.array(values)] for name, values in data.items()}
    return meshio.Mesh(np.pad(points, [(0, 0), (0, 1)]), [("triangle", cells)], cell_data=data)


@pytest.mark.parametrize("name", ["m.xdmf", "m.vtu"])
def test_whole_floats_are_tags(name):
    two_triangles(part=[3.0, 4.0], k=[0.5, 2.0]).write(name)
    assert sorted(read_mesh(name).cell_tags.values) == [3, 4]


def test_dolfin_xml_with_its_files_of_tags():
    def function(dimension, values):
        entities = "".join(f'<entity index="{i}" value="{v}"/>' for i, v in enumerate(values))
        head = f'<mesh_function type="uint" dim="{dimension}" size="{len(values)}">'
        return f"<dolfin>{head}{entities}</mesh_function></dolfin>"

    mesh = two_triangles()
    meshio.dolfin.write("plain.xml", meshio.Mesh(mesh.points[:, :2], mesh.cells))
    with open("plain.xml", "rb") as plain, gzip.open("m(1).xml.gz", "wb") as packed:
        packed.write(plain.read())
    saved("m(1)_physical_region.xml", function(2, [5, 6]))
    saved("m(1)_facet_region.xml", function(1, [0, 1, 0, 0, 0]))
    with pytest.warns(UserWarning, match=r"facet_region\.xml: is not read"):
        assert sorted(read_mesh("m(1).xml.gz").cell_tags.values) == [5, 6]
