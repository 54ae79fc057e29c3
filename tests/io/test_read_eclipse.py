import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from lodocp.io.fields import read_field

pytestmark = pytest.mark.serial

BASE = "DIMENS\n2 1 2 /\nPERMX\n1 2 3 4/\n"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("decks")


def read(folder, content, **options):
    (folder / "case.data").write_text(content)
    return read_field(folder / "case.data", **options)


@settings(derandomize=True, deadline=None, database=None, max_examples=50)
@given(
    arrays(float, array_shapes(min_dims=3, max_dims=3), elements=st.floats(0, 1e9)),
    st.sampled_from([" ", "\n", "\t", " -- it's 1/2\n"]),
    st.sampled_from([str.upper, str.lower]),
)
def test_round_trip(folder, values, gap, case):
    runs = [(len(list(run)), value) for value, run in itertools.groupby(values.ravel().tolist())]
    body = gap.join(f"{n}*{value!r}" if n > 1 else repr(value) for n, value in runs)
    content = "SPECGRID\n{} {} {} 1 F /\nPERMX\n{}/\n".format(*values.shape[::-1], body)
    np.testing.assert_array_equal(read(folder, case(content)).values, values)


def test_deck_with_includes_operations_and_irrelevant_keywords(folder):
    (folder / "grid").mkdir()
    (folder / "grid" / "k.inc").write_text("PERMX -- mD\n1 2 3 4 / trailing 5 6\n")
    (folder / "grid" / "size.inc").write_text("DX\n4*5 /\nDY\n4*1 /\nDZV\n2*3 /\n")
    content = (
        "RUNSPEC\nTITLE\nBOX model\nDIMENS\n2 1 2 /\nPATHS\n'G' 'grid' /\n/\nGRID ====\n"
        "RPTGRID\nPERMX PERMY /\nINCLUDE\n'$G/k.inc' /\nINCLUDE\ngrid/size.inc /\nACTNUM\n4*1 /\n"
        "EQUALS\nPORO 0.2 /\n/\nSKIP\nPERMX\n4*9 /\nENDSKIP\n"
        "COPY\n'PERMX' 'PERMY' 1 2 1 1 1 2 /\nPERMX PERMZ /\n/\nMULTIPLY\nPERMZ 0.5 6* /\n/\n"
        "PROPS\nINCLUDE\n'absent.inc' /\n"
    )
    raster = read(folder, content)
    assert raster.values.reshape(3, 4).tolist() == [[1, 2, 3, 4], [1, 2, 3, 4], [0.5, 1, 1.5, 2]]
    assert raster.extent == ((0, 10), (0, 1), (0, 6))
    assert read(folder, content, name="permz").values.tolist() == [[[0.5, 1]], [[1.5, 2]]]


@pytest.mark.parametrize(
    ("tail", "words"),
    [
        ("EQUALREG\nPERMX 5 1 /\n/", "line 5: EQUALREG changes PERMX"),
        ("OPERATE\nACTNUM 6* MULTA PORO 1 2 /\n/", "OPERATE changes ACTNUM"),
        ("BOX\n1 1 1 1 1 1 /\nPERMX\n7 8 /", "2 values, but its BOX"),
        ("MULTIPLY\nPERMX 2 1 3 1 1 1 1 /\n/", "not in a grid"),
        ("MULTIPLY\nPERMX two /\n/", "write a number"),
        ("EQUALS\nPERMY 1 /\nPERMZ 1 1 1 /\n/", "leaves 2 active cells without PERMZ"),
        ("COPY\nPERMY PERMX /\n/", "COPY uses PERMY"),
        ("CARFIN\nLGR 1 1 1 1 1 1 2 2 2 /", "CARFIN"),
        ("DZ\n2*1 2*5 /", "DZ .* give shape"),
        ("PERMY\n4*1 /", "PERMX, PERMY"),
        ("PERMX\n1 2 3 /", "PERMX has 3 values"),
        ("PERMX\n1 2\n2* /", "line 7"),
        ("PERMX\n1 2\n3 x /", "line 7: 'x'"),
        ("PERMX\n1 2 3 4", "slash"),
        ("PERMX\n999999999999*1 /", "line 6: .* limit"),
        ("INCLUDE\ncase.data /", "cycle"),
    ],
)
def test_what_is_not_honoured_is_refused(folder, tail, words):
    with pytest.raises(ValueError, match=words):
        read(folder, BASE + tail)


def test_a_deck_cut_short_is_not_taken_for_a_matrix(folder):
    with pytest.raises(ValueError, match="slash"):
        read(folder, "-- from a/b\nPERMX\n1 2 3\n4 5 6\n")


def test_missing_and_deep_includes(folder):
    with pytest.raises(FileNotFoundError, match="line 5"):
        read(folder, BASE + "INCLUDE\n'0.inc' /")
    for level in range(40):
        (folder / f"{level}.inc").write_text(f"INCLUDE\n'{level + 1}.inc' /\n")
    with pytest.raises(ValueError, match="32 levels"):
        read(folder, BASE + "INCLUDE\n'0.inc' /")


def test_corner_point_grids(folder):
    pillars = " ".join(f"{x} {y} 0 {x} {y} 9" for y in (0, 3) for x in (0, 2, 4))
    content = f"{BASE}COORD\n{pillars} /\nZCORN\n8*10 16*11 8*{{}} /\n"
    assert read(folder, content.format(12)).extent == ((0, 4), (0, 3), (0, 2))
    assert read(folder, content.format(15)).faces()[2].tolist() == [0, 1, 5]
    tilted = content.replace("8*{}", "4*12 4*15")
    with pytest.warns(UserWarning, match="laid flat"):
        assert read(folder, tilted).faces()[2].tolist() == [0, 1, 3.5]


@pytest.mark.parametrize(
    "geometry",
    [
        "DX\n1 3 1 3 /\nDY\n4*2 /\nDZ\n2*0.5 2*6 /",
        "DXV\n1 3 /\nDYV\n2 /\nDZV\n0.5 6 /",
        "DXV\n1 3 /\nEQUALS\nDY 2 /\nDZ 0.5 /\nDZ 6 1 2 1 1 2 2 /\n/",
    ],
)
def test_uneven_cells_keep_their_widths(folder, geometry):
    faces = read(folder, BASE + geometry).faces()
    assert [x.tolist() for x in faces] == [[0, 1, 4], [0, 2], [0, 0.5, 6.5]]


def test_flow_multipliers_are_reported(folder):
    with pytest.warns(UserWarning, match="MULTZ"):
        assert read(folder, BASE + "MULTZ\n4*0 /").values.max() == 4
    with pytest.warns(UserWarning, match="TRANX"):
        read(folder, BASE + "MULTIPLY\nTRANX 0 /\n/")


@pytest.mark.parametrize(
    ("tail", "expected"),
    [
        ("ACTNUM\n3*1 0 /", [1, 2, 3, np.nan]),
        ("EQUALS\nACTNUM 0 1 1 1 1 1 1 /\n/", [np.nan, 2, 3, 4]),
        ("EQUALS\nPERMX 5 /\n/\nADD\n'PERMX', 1, 4*, 2, 2/\n/", [5, 5, 6, 6]),
        ("BOX\n2 2 1 1 1 2 /\nPERMX\n7,8 /\nENDBOX\nMULTIPLY\nPERMX 2 /\n/", [2, 14, 6, 16]),
        ("BOX\n1 1 1 1 1 1 /\nMULTIPLY\nPERMX 9 /\n/", [9, 2, 3, 4]),
        ("MULTIPLY\nMULTPV 2 1 1 1 1 2 2 /\nPERMX 2 /\n/", [1, 2, 6, 4]),
        ("MINVALUE\nPERMX 2 /\n/\nMAXVALUE\nPERMX 3 /\n/", [2, 2, 3, 3]),
        ("SKIP100\nADD\nPERMX 1 /\n/\nENDSKIP", [1, 2, 3, 4]),
        ("ADD\nSKIP300\nPERMX 1 /\nENDSKIP\n/", [2, 3, 4, 5]),
        ("COMPS\n3 /\nSKIP300\nADD\nPERMX 1 /\n/\nENDSKIP", [1, 2, 3, 4]),
        ("MULTIREG\nPERMX 2 1 /\n/\nPERMX\n4*8 /", [8, 8, 8, 8]),
    ],
)
def test_operations_and_inactive_cells(folder, tail, expected):
    raster = read(folder, BASE + tail)
    np.testing.assert_array_equal(raster.values.ravel(), expected)
    assert (raster.active is None) == np.isfinite(expected).all()


def test_a_deck_in_the_shape_of_the_egg_model(folder):
    y, x = np.mgrid[:60, :60] - 29.5
    active = np.broadcast_to((x / 28) ** 2 + (y / 22) ** 2 < 1, (7, 60, 60))
    k = np.random.default_rng(0).integers(100, 7000, active.shape)
    for file, keyword, values in (("active.inc", "ACTNUM", active), ("k.inc", "PERMX", k)):
        np.savetxt(
            folder / file, values.reshape(-1, 6), "%d", header=keyword, footer="/", comments=""
        )
    whole = "1 60 1 60 1 7 /"
    raster = read(
        folder,
        "RUNSPEC\nDIMENS\n60 60 7 /\nGRID\nINCLUDE\n'active.inc' /\nDX\n25200*8 /\nDY\n25200*8 /\n"
        f"DZ\n25200*4 /\nTOPS\n3600*4000 /\nBOX\n{whole}\nINCLUDE\n'k.inc' /\nENDBOX\n"
        f"COPY\n'PERMX' 'PERMY' {whole}\n'PERMX' 'PERMZ' {whole}\n/\n"
        f"MULTIPLY\n'PERMZ' 0.1 {whole}\n/\nPORO\n25200*0.2 /\n",
    )
    np.testing.assert_array_equal(raster.active, active)
    np.testing.assert_allclose(raster.values[:, active], np.outer([1, 1, 0.1], k[active]))
    assert raster.extent == ((0, 480), (0, 480), (0, 28))
