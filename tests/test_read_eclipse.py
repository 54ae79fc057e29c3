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
        ("ACTNUM\n3*1 0 /", "line 5: ACTNUM"),
        ("EQUALS\nACTNUM 0 1 1 1 1 1 1 /\n/", "EQUALS"),
        ("EQUALS\nPERMX 5 /\n/", "EQUALS"),
        ("ADD\nPERMX 5 /\n/", "ADD"),
        ("BOX\n1 1 1 1 1 1 /\nPERMX\n7 /\nENDBOX", "BOX"),
        ("BOX\n1 1 1 1 1 1 /\nMULTIPLY\nPERMX 2 /\n/", "BOX"),
        ("MULTIPLY\nMULTPV 2 1 1 1 1 1 1 /\nPERMX 2 /\n/", "MULTIPLY on a part"),
        ("COPY\nPERMY PERMX /\n/", "COPY uses PERMY"),
        ("CARFIN\nLGR 1 1 1 1 1 1 2 2 2 /", "CARFIN"),
        ("DZ\n2*1 2*5 /", "DZ .* give shape"),
        ("PERMZ\n4*1 /", "PERMX, PERMZ"),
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
    with pytest.raises(ValueError, match="ZCORN"):
        read(folder, content.format(15))
    assert read(folder, content.format(15), shape=(2, 1, 2)).extent is None


def test_flow_multipliers_are_reported(folder):
    with pytest.warns(UserWarning, match="MULTZ"):
        assert read(folder, BASE + "MULTZ\n4*0 /").values.max() == 4
