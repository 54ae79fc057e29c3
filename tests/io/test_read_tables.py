"""Tables of variables, maps as text, workbooks, and cells without data."""

import numpy as np
import openpyxl
import pytest

from lodocp import read_field

pytestmark = pytest.mark.serial

K = np.array([[3.5, 1.0, 4.0], [1.5, 9.0, 2.5]])
EXTENT = ((100, 130), (20, 30))
CELLS = [(i, j, 105 + 10 * i, 22.5 + 5 * j, K[j, i]) for i in range(3) for j in (1, 0)]


@pytest.fixture
def read(tmp_path):
    def read(content, file="k.csv", **options):
        (tmp_path / file).write_text(content)
        return read_field(tmp_path / file, **options)

    return read


def table(header, row, cells=CELLS):
    rows = (row.format(i=i, j=j, x=x, y=y, k=k, n=3 * j + i + 1) for i, j, x, y, k in cells)
    return "\n".join([header, *rows])


@pytest.mark.parametrize(
    ("header", "row", "extent"),
    [
        ("x,y,perm", "{x},{y},{k}", EXTENT),
        ("x,y,z", "{x},{y},{k}", EXTENT),
        ("x,y,k", "{x},{y},{k}", EXTENT),
        ("Run 7\nPerm;Northing;Easting\nmD;m;m", "{k};{y};{x}", EXTENT),
        ("X [m]  Y [m]  K (mD)", "{x} {y} {k}", EXTENT),
        ("# x y z perm", "{x} {y} 7.5 {k}", EXTENT),
        ("well,unit,rock,age,x,y,perm", "A b,top,fine sand,old,{x},{y},{k}", EXTENT),
        ("id\ti\tj\tx\ty\tperm\tnote", "{n}\t{i}\t{j}\t{x}\t{y}\t{k}\tok", EXTENT),
        ("x,y,id", "{x},{y},{k}", EXTENT),
        ("x,y,perm\n-,-,-", "{x},{y},{k}", EXTENT),
        ("j,i,perm", "{j},{i},{k}", None),
        ("I,J,K", "{i},{j},{k}", None),
        ("i,j,k,poro", "{i},{j},1,{k}", None),
        ("row,col,value", "{j},{i},{k}", None),
    ],
)
def test_rows_are_placed_by_their_coordinates_or_indices(read, header, row, extent):
    raster = read(table(header, row))
    assert (raster.values.tolist(), raster.extent, raster.active) == (K.tolist(), extent, None)


@pytest.mark.parametrize(
    ("header", "row", "name"),
    [
        ("id,poro,perm", "{n},0.2,{k}", "perm"),
        ("cell,rock,type,conductivity", "{n},sand,fine,{k}", None),
        ("index alpha beta", "{n} 1.5 {k}", "beta"),
    ],
)
def test_variables_are_no_matrix(read, header, row, name):
    with pytest.raises(ValueError, match="give shape"):
        read(table(header, row))
    assert read(table(header, row), shape=(2, 3), name=name).values.tolist() == K.tolist()


@pytest.mark.parametrize(
    "title", ["Permeability field mD", "# top layer only", "k of sand", "A B C"]
)
def test_a_title_as_wide_as_the_matrix(read, title):
    assert read(f"{title}\n3.5 1 4\n1.5 9 2.5\n").values.tolist() == K.tolist()


@pytest.mark.parametrize("rows", ["1.5,2\n3,4", "1,5;2\n3;4", "1,5\t2\n3\t4", "1.5, 2,\n3, 4,"])
def test_gslib_separators(read, rows):
    assert read(f"2 1 1\n2\na\nb\n{rows}", "k.gslib", name="a").values.tolist() == [[1.5, 3]]


@pytest.mark.parametrize(
    ("header", "row", "words"),
    [
        ("x,y,z,facies", "{x},{y},1,sand", "'facies' holds words"),
        ("x,y,poro,perm", "{x},{y},0.2,", "poro, perm; choose"),
        ("cell id poro perm", "{n} 0.2 {k}", "4 names for 3 columns"),
    ],
)
def test_no_other_column_stands_in_for_the_values(read, header, row, words):
    with pytest.raises(ValueError, match=words):
        read(table(header, row))


def test_rows_that_are_left_out_need_shape(read):
    for content in (
        table("x,y,k", "{x},{y},{k}", CELLS[1:]),
        table("i j v", "{i} {j} {k}", CELLS[1:]),
    ):
        with pytest.raises(ValueError, match=r"shape=\(2, 3\)"):
            read(content)
        assert read(content, shape=(2, 3)).active.tolist() == [[1, 1, 1], [0, 1, 1]]
    with pytest.raises(ValueError, match="even grid"):
        read(table("x,y,k", "{x},{y},{k}", CELLS + CELLS[:1]))


def test_a_profile_and_a_pivot_table(read):
    assert read("x,k\n0.75,2\n0.25,1\n").extent == ((0, 1),)
    raster = read("y\\x,5,15,25\n5,1,2,9\n3,4,0,6\n1,7,8,3\n")
    assert (raster.values[0].tolist(), raster.extent) == ([7, 8, 3], ((0, 30), (0, 6)))


@pytest.mark.parametrize("mark", ["nan", "NaN", "NA", "#N/A", "-9999", "-999.25", "1e30"])
def test_no_data_marks(read, mark):
    raster = read(f"0,1,2.5\n{mark},4,5\n")
    assert raster.active.tolist() == [[1, 1, 1], [0, 1, 1]]
    raster = read(f"0,1\n{mark},0\n", phases={0: 5, 1: 7})
    np.testing.assert_array_equal(raster.values, [[5, 7], [np.nan, 5]])


@pytest.mark.parametrize(
    "header",
    [
        "ncols 3\nnrows 2\nxllcorner 100\nyllcorner 20\ndx 10\ndy 5\nNODATA_value 9",
        "A map\nNROWS\t2\nNCOLS\t3\n\nXLLCENTER\t105\nYLLCENTER\t22,5\nDX\t10\nDY\t5\nNODATA\t9.0",
        "north: 30\nsouth: 20\neast: 130\nwest: 100\nrows: 2\ncols: 3\nnull: 9",
    ],
)
def test_ascii_grids(read, header):
    raster = read(f"{header}\n1.5 9 2.5 3.5\n1 4\n", "k.asc")
    np.testing.assert_array_equal(raster.values, np.where(K == 9, np.nan, K))
    assert raster.extent == EXTENT
    with pytest.raises(ValueError, match="2 rows of 3"):
        read(f"{header}\n1 2 3\n4 5\n", "k.asc")


def test_gslib_grid_line_and_realizations(read):
    values = "\n".join(map(str, [*K.ravel(), *(2 * K).ravel()]))
    raster = read(f"t\n1 3 2 1 105 22.5 0.5 10 5 1 2\nk\n{values}", "k.out", name="k_2")
    assert (raster.values.tolist(), raster.extent) == ((2 * K).tolist(), EXTENT)


def test_modflow(read):
    content = "INTERNAL 2.0 (2E12.4) -1 HK\n1 2\n3 4\n5 6\n"
    with pytest.raises(ValueError, match="shape"):
        read(content)
    raster = read(content + "CONSTANT 7\n", shape=(2, 2, 3))
    assert raster.values.ravel().tolist() == [2, 4, 6, 8, 10, 12, *[7] * 6]
    assert read("INTERNAL FACTOR 0.5\n2 4\n6 8\n").values.tolist() == [[1, 2], [3, 4]]


@pytest.mark.parametrize(
    ("content", "kind"),
    [
        ("P2\n2 2\n255\n1 2\n3 4\n", "Netpbm"),
        ("DSAA\n2 2\n0 1\n0 1\n1 4\n1 2\n3 4\n", "Surfer"),
        ("[[1, 2],\n[3, 4]]", "JSON"),
        ("%%MatrixMarket matrix array real general\n2 2\n1\n2\n3\n4\n", "Matrix Market"),
        ("*Heading\n*Node\n1, 0., 0.\n2, 1., 0.\n", "Abaqus.*read_mesh"),
        ('TITLE = "k"\nVARIABLES = "k"\nZONE I=2, J=2\n1 2\n3 4\n', "Tecplot"),
    ],
)
def test_other_formats_are_named(read, content, kind):
    with pytest.raises(ValueError, match=kind):
        read(content)


def test_workbooks(tmp_path):
    path, book = tmp_path / "k.xlsx", openpyxl.Workbook()
    book.active.append(["Notes only"])
    sheet = book.create_sheet("Layer 1")
    for row in [["Permeability; in mD"], [], *([None, *row] for row in K.tolist())]:
        sheet.append(row)
    book.save(path)
    assert read_field(path).values.tolist() == K.tolist()
    sheet = book.create_sheet("perm")
    for row in [
        ("x", "y", "poro", "perm"),
        ("m", "m", "-", "mD"),
        *((*c[2:4], 0.2, c[4]) for c in CELLS),
    ]:
        sheet.append(row)
    book.save(path)
    with pytest.raises(ValueError, match="Layer 1, perm; choose"):
        read_field(path)
    for name in ("layer 1", "perm", "perm/perm"):
        assert read_field(path, name=name).values.tolist() == K.tolist()
    sheet["D4"] = "=1+1"  # never evaluated
    book.save(path)
    with pytest.raises(ValueError, match="formula in perm!D4 has no saved result"):
        read_field(path, name="perm")
