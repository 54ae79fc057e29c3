"""Files that state their axes: NetCDF, HDF5, GeoTIFF, NRRD and VTK; also raw files and pictures."""

import base64
import gzip
import itertools
import zlib

import h5py
import meshio
import netCDF4
import nrrd
import numpy as np
import pytest
import scipy.io
import tifffile
from PIL import Image

from lodocp import read_field
from lodocp.io.fields import common
from lodocp.io.meshes.reader import is_mesh_file

pytestmark = [pytest.mark.serial, pytest.mark.filterwarnings("ignore:.*utcnow")]

K = np.random.default_rng(0).permutation(24).reshape(2, 3, 4) + 1.0
EXTENT = ((10, 18), (-3, 0), (1, 2))
CENTRES = {"x": [11.0, 13, 15, 17], "y": [-2.5, -1.5, -0.5], "z": [1.25, 1.75]}
GAPPY = np.where(K[0, 1, 2] == K, np.nan, K)


def check(raster, values, extent):
    np.testing.assert_allclose(raster.values, values)
    assert raster.extent == extent
    assert (raster.active is None) == np.isfinite(values).all()


def write_netcdf(path, order="zyx", form="NETCDF4", centres=CENTRES):
    """Write packed values whose y falls, at one time."""
    with netCDF4.Dataset(path, "w", format=form) as file:
        file.createDimension("time", 1)
        for axis, values in centres.items():
            file.createDimension(axis, len(values))
            file.createVariable(axis, "f4", (axis,))[:] = values[:: -1 if axis == "y" else 1]
        variable = file.createVariable("k", "i2", ("time", *order), fill_value=-1)
        variable.setncatts({"scale_factor": 0.5, "add_offset": 1.0})
        values = np.ma.array(K, mask=np.isnan(GAPPY))[:, ::-1]
        variable[0] = values.transpose(["zyx".index(axis) for axis in order])


@pytest.mark.parametrize("form", ["NETCDF4", "NETCDF3_CLASSIC", "NETCDF3_64BIT_DATA"])
@pytest.mark.parametrize("order", ["zyx", "xyz", "yxz"])
def test_netcdf(tmp_path, form, order):
    write_netcdf(tmp_path / "k.nc", order, form)
    check(read_field(tmp_path / "k.nc"), GAPPY, EXTENT)
    assert not is_mesh_file(tmp_path / "k.nc")


def test_netcdf_with_uneven_cells(tmp_path):
    path = tmp_path / "k.nc"
    write_netcdf(path, centres=CENTRES | {"y": [1, 2, 6]})
    with pytest.warns(UserWarning, match="uneven points along y"):
        assert read_field(path).faces()[1].tolist() == [0.5, 1.5, 4, 8]
    check(read_field(path, shape=K.shape), GAPPY, None)
    with netCDF4.Dataset(path, "a") as file:
        file.createDimension("ends", 2)
        file.createVariable("y_bounds", "f8", ("y", "ends"))[:] = [[9, 3], [3, 1.25], [1.25, 0]]
        file["y"].bounds = "y_bounds"
    check(field := read_field(path), GAPPY, (EXTENT[0], (0, 9), EXTENT[2]))
    assert field.faces()[1].tolist() == [0, 1.25, 3, 9]


@pytest.mark.parametrize(
    ("suffix", "kind"), [("vtr", "RectilinearGrid"), ("vts", "StructuredGrid")]
)
def test_vtk_with_uneven_cells(tmp_path, suffix, kind):
    def array(values, attributes=""):
        text = " ".join(map(str, np.ravel(values)))
        return f'<DataArray type="Float64" format="ascii" {attributes}>{text}</DataArray>'

    faces = [[0, 1, 3, 4, 9], [5, 2, 1, 0], [0, 0.5, 2]]
    points = np.stack(np.meshgrid(*faces[::-1], indexing="ij")[::-1], axis=-1)
    places = {
        "vtr": f"<Coordinates>{''.join(map(array, faces))}</Coordinates>",
        "vts": f"<Points>{array(points, 'NumberOfComponents="3"')}</Points>",
    }
    (path := tmp_path / f"k.{suffix}").write_text(
        f'<VTKFile type="{kind}"><{kind} WholeExtent="0 4 0 3 0 2"><Piece Extent="0 4 0 3 0 2">'
        f"<CellData>{array(K, 'Name="k"')}</CellData>{places[suffix]}</Piece></{kind}></VTKFile>"
    )
    check(field := read_field(path), K[:, ::-1], ((0, 9), (0, 5), (0, 2)))
    for found, given in zip(field.faces(), faces, strict=True):
        np.testing.assert_allclose(found, sorted(given))


def test_netcdf_refusals(tmp_path):
    path = tmp_path / "k.nc"
    write_netcdf(path, form="NETCDF3_CLASSIC")
    path.write_bytes(path.read_bytes()[:-8])
    with pytest.raises(ValueError, match="cut short"):
        read_field(path)
    with netCDF4.Dataset(path, "w") as file:
        for name, size in {"time": 2, "lat": 3, "lon": 4, "n": 2**20}.items():
            file.createDimension(name, size)
        file.createVariable("series", "f8", ("time", "lat", "lon"))[:] = K
        file.createVariable("huge", "f8", ("n", "n"), compression="zlib")
        file.createVariable("labels", "u1", ("lon", "lat"))[:] = 255
    for name, words in (("series", "time, lat, lon"), ("huge", "limit")):
        with pytest.raises(ValueError, match=words):
            read_field(path, name=name)
    with pytest.warns(UserWarning, match="12 cells hold 255"):
        check(read_field(path, name="labels"), np.full((3, 4), 255), None)
    check(read_field(path, name="labels", phases={255: 2}), np.full((3, 4), 2), None)


def test_hdf5_with_scales_and_packing(tmp_path):
    with h5py.File(tmp_path / "k.h5", "w") as file:
        file["k"] = np.nan_to_num(2 * GAPPY.T).astype(">u2")
        file["k"].attrs.update({"scale_factor": 0.5, "_FillValue": 0})
        for number, (axis, values) in enumerate(CENTRES.items()):
            file.create_dataset(axis, data=values).make_scale(axis)
            file["k"].dims[number].attach_scale(file[axis])
    check(read_field(tmp_path / "k.h5"), GAPPY, EXTENT)


SCALE, NO_DATA = (33550, "d", 3, (2, 1, 0)), (42113, "s", 0, "0")


@pytest.mark.parametrize(
    ("tags", "rows"),
    [
        ([SCALE, (33922, "d", 6, (1, 1, 0, 12, -1, 0))], -1),
        (
            [
                SCALE,
                (33922, "d", 6, (0, 0, 0, 11, -0.5, 0)),
                (34735, "H", 8, (1, 1, 0, 1, 1025, 0, 1, 2)),
            ],
            -1,
        ),
        ([(34264, "d", 16, (2, 0, 0, 10, 0, 1, 0, -3, *[0] * 7, 1))], 1),
    ],
)
def test_geotiff(tmp_path, tags, rows):
    pixels = np.nan_to_num(4 * GAPPY[0, ::rows]).astype("u2")
    scale = '<GDALMetadata><Item name="SCALE" sample="0" role="scale">0.25</Item></GDALMetadata>'
    tags = [*tags, NO_DATA, (42112, "s", 0, scale)]
    tifffile.imwrite(tmp_path / "k.tif", pixels, extratags=tags, byteorder=">")
    check(read_field(tmp_path / "k.tif"), GAPPY[0], EXTENT[:2])


def test_rotated_geotiff(tmp_path):
    tags = [(34264, "d", 16, (2, 1, 0, 0, 1, -2, 0, 0, *[0] * 7, 1))]
    tifffile.imwrite(tmp_path / "k.tif", K[0], extratags=tags)
    with pytest.raises(ValueError, match=r"rotated.* shape"):
        read_field(tmp_path / "k.tif")
    check(read_field(tmp_path / "k.tif", shape=(3, 4)), K[0, ::-1], None)


@pytest.mark.parametrize("file", ["k.nrrd", "k.nhdr"])
@pytest.mark.parametrize("encoding", ["raw", "gzip", "bzip2", "ascii"])
def test_nrrd(tmp_path, file, encoding):
    header = {  # The first axis runs down y.
        "encoding": encoding,
        "space directions": [[0, -1, 0], [2, 0, 0], [0, 0, 0.5]],
        "space origin": [11, -0.5, 1.25],
    }
    nrrd.write(str(tmp_path / file), K[:, ::-1].transpose(1, 2, 0).astype(">f4"), header)
    check(read_field(tmp_path / file), K, EXTENT)


def test_nrrd_tensor_and_excess(tmp_path):
    path = tmp_path / "k.nrrd"
    header = {"kinds": ["vector", "domain", "domain"], "spacings": [np.nan, 2, 1]}
    nrrd.write(str(path), K.swapaxes(1, 2), header)
    check(read_field(path), K, ((0, 8), (0, 3)))
    text = b"NRRD0004\ntype: uchar\ndimension: 1\nsizes: 4\nencoding: gzip\n\n"
    path.write_bytes(text + gzip.compress(bytes(2**22)))
    with pytest.raises(ValueError, match="more data than its header"):
        read_field(path)


def write_image(path, values, place="Cell", order="<", appended=False):
    data = values.astype(f"{order}f4").tobytes()
    packed = zlib.compress(data)
    header = np.array([1, 2**15, len(data), len(packed)], f"{order}u8").tobytes()
    inline = b"" if appended else base64.b64encode(header) + base64.b64encode(packed)
    extent = "1 5 0 3 0 2" if place == "Cell" else "1 4 0 2 0 1"
    path.write_bytes(
        f"""<VTKFile type="ImageData" header_type="UInt64" compressor="vtkZLibDataCompressor"
        byte_order="{"Little" if order == "<" else "Big"}Endian">
        <ImageData Origin="{"8 -3 1" if place == "Cell" else "9 -2.5 1.25"}" Spacing="2 1 .5"
        WholeExtent="{extent}">
        <Piece Extent="{extent}"><{place}Data><DataArray type="Float32" Name="k"
        {'format="appended" offset="0"' if appended else 'format="binary"'}
        >{inline.decode()}</DataArray>
        </{place}Data></Piece></ImageData>""".encode()
        + appended * (b'<AppendedData encoding="raw">_' + header + packed + b"</AppendedData>")
        + b"</VTKFile>"
    )


@pytest.mark.parametrize("options", [*itertools.product(["Cell", "Point"], "<>", [False, True])])
def test_vtk_image(tmp_path, options):
    write_image(tmp_path / "k.vti", GAPPY, *options)
    check(read_field(tmp_path / "k.vti"), GAPPY, EXTENT)


def test_vtk_array_larger_than_its_grid(tmp_path):
    write_image(tmp_path / "k.vti", np.zeros(2**16))
    with pytest.raises(ValueError, match="size of the grid"):
        read_field(tmp_path / "k.vti")


@pytest.mark.parametrize(
    "grid",
    [
        "STRUCTURED_POINTS\nDIMENSIONS 5 4 1\nORIGIN 10 0 0\nSPACING 2 -1 1",
        "RECTILINEAR_GRID\nDIMENSIONS 5 4 1\nX_COORDINATES 5 float\n10 12 14 16 18\n"
        "Y_COORDINATES 4 float\n0 -1 -2 -3\nZ_COORDINATES 1 float\n0",
        "STRUCTURED_GRID\nDIMENSIONS 5 4 1\nPOINTS 20 float\n"
        + "\n".join(f"{10 + 2 * i} {-j} 0" for j in range(4) for i in range(5)),
    ],
)
def test_vtk_legacy(tmp_path, grid):
    values = "\n".join(map(str, GAPPY[0, ::-1].ravel()))
    (tmp_path / "k.vtk").write_text(
        f"# vtk DataFile Version 3.0\n\nASCII\nDATASET {grid}\nCELL_DATA 12\n"
        f"SCALARS my%20k float\nLOOKUP_TABLE default\n{values}\nMETADATA\nINFORMATION 0\n\n"
        f"VECTORS t float\n{'1 2 3 ' * 12}"
    )
    check(read_field(tmp_path / "k.vtk", name="my k"), GAPPY[0], EXTENT[:2])
    assert read_field(tmp_path / "k.vtk", name="t").values[:, 0, 0].tolist() == [1, 2]


@pytest.mark.parametrize(
    ("file", "options"),
    [
        ("k.vtu", {}),
        ("k.vtu", {"compression": "lzma"}),
        ("k.vtu", {"compression": None}),
        ("k.vtk", {}),
        ("k.vtk", {"file_format": "vtk42"}),
    ],
)
def test_vtk_boxes_in_any_order(tmp_path, file, options):
    points = np.array([(10 + 2 * i, j - 3, 0) for j in range(4) for i in range(5)], float)
    j, i = np.nonzero(np.isfinite(GAPPY[0]))
    quads = (5 * j + i)[::-1, None] + [0, 1, 6, 5]
    data = {"k": [K[0, j, i][::-1]]}
    meshio.write(tmp_path / file, meshio.Mesh(points, [("quad", quads)], cell_data=data), **options)
    check(read_field(tmp_path / file), GAPPY[0], EXTENT[:2])
    assert not is_mesh_file(tmp_path / file)
    mesh = meshio.Mesh(points, [("triangle", quads[:, :3])], cell_data=data)
    meshio.write(tmp_path / file, mesh, **options)
    with pytest.raises(ValueError, match="read_mesh"):
        read_field(tmp_path / file)
    assert is_mesh_file(tmp_path / file)


def test_raw(tmp_path):
    path = tmp_path / "k.raw"
    K.astype(">f4").tofile(path)
    check(read_field(path, shape=K.shape, dtype=">f4"), K, None)
    for options, words in [
        ({}, "dtype"),
        ({"dtype": ">f4"}, "give shape"),
        ({"dtype": "f8", "shape": K.shape}, "96 bytes"),
        ({"dtype": "<f4", "shape": K.shape}, "byte order"),
        ({"dtype": object, "shape": K.shape}, "real numbers"),
    ]:
        with pytest.raises(ValueError, match=words):
            read_field(path, **options)
    with scipy.io.FortranFile(path, "w") as file:
        file.write_record(K)
    check(read_field(path, shape=K.shape, dtype=float), K, None)


@pytest.mark.parametrize("file", ["k.jpg", "k.bmp"])
@pytest.mark.parametrize("mode", ["L", "RGB"])
def test_jpeg_and_bmp(tmp_path, file, mode):
    Image.fromarray((10 * K[0]).astype("u1")).convert(mode).save(tmp_path / file, quality=100)
    np.testing.assert_allclose(read_field(tmp_path / file).values, 10 * K[0, ::-1], atol=2)


@pytest.mark.parametrize(
    ("file", "write"),
    [
        ("k.nc", write_netcdf),
        ("k.vti", lambda path: write_image(path, K)),
        ("k.nrrd", lambda path: nrrd.write(str(path), K)),
        ("k.jpg", lambda path: Image.new("L", (5, 5)).save(path)),
    ],
)
def test_limit_and_damage(tmp_path, monkeypatch, file, write):
    write(tmp_path / file)
    with monkeypatch.context() as patch, pytest.raises(ValueError, match="limit"):
        patch.setattr(common, "MAX_VALUES", 20)
        read_field(tmp_path / file)
    (tmp_path / file).write_bytes((tmp_path / file).read_bytes()[:-30])
    with pytest.raises(ValueError, match=file):
        read_field(tmp_path / file)
