"""Tables of wells, sensors and readings, as people and loggers save them."""

import itertools
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lodocp.io.points.places import read_points
from lodocp.io.points.values import read_values

pytestmark = pytest.mark.serial
NAMES, X = ["east", "Pad X", "weir"], [[0.25, 0.5], [1.5, 0.75], [2.0, -1.0]]
SETS = [[1.5, 2.5, -3.5], [4.0, 5.25, 6.0]]


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    def save(text):
        (path := tmp_path_factory.getbasetemp() / "table.csv").write_text(text)
        return path

    return save


@st.composite
def layouts(draw, rows):
    """A table with a header, in some separator, decimal mark, case and order, with extra lines."""
    separator = draw(st.sampled_from([",", ";", "\t", "|", "  "]))
    case, order = (
        draw(st.sampled_from([str, str.upper])),
        draw(st.permutations(range(len(rows[0])))),
    )
    decimal = "." if separator == "," else draw(st.sampled_from(".,"))

    def cell(value):
        if isinstance(value, float):
            return repr(value).replace(".", decimal)
        return case(f'"{value}"' if " " in value else value)

    lines = [separator.join(cell(row[at]) for at in order) for row in rows]
    lines.insert(draw(st.integers(0, len(lines))), draw(st.sampled_from(["", separator * 2])))
    title = draw(st.sampled_from([[], ["Site 12, spring 2031"], ["# x and y in km", ""]]))
    return "\n".join(title + lines)


@settings(max_examples=200)
@given(
    layouts([["name", "x", "y", "upper"], *([n, *x, 7.5] for n, x in zip(NAMES, X, strict=True))])
)
def test_points_in_any_layout(saved, text):
    table = read_points(saved(text), 2)
    assert table.x.tolist() == X and table.extras["upper"].tolist() == [7.5] * 3
    assert [name.lower() for name in table.names] == [name.lower() for name in NAMES]


@settings(max_examples=200)
@given(
    layouts([["date", *NAMES], *(["2031-04-01", *row] for row in SETS)])
    | layouts([["sensor", "may", "june"], *map(list, zip(NAMES, *SETS, strict=True))])
)
def test_readings_in_any_layout(saved, text):
    assert sorted(read_values(saved(text), 3, "sensors", NAMES).tolist()) == SETS


@pytest.mark.parametrize(
    ("text", "told"),
    [
        ("Well,Easting (m),Northing (m)\na,.25,.5\nb,1.5,.75\nc,2,-1", None),
        ("id,lat,lon\n-,deg,deg\n1,.5,.25\n2,.75,1.5\n3,-1,2", None),
        ("name,x,y\na,.25,.5\nname,x,y\nb,1.5,.75\nNAME,X,Y\nc,2,-1", None),
        ("# x y\n.25 .5\n1.5 .75 # spare\n2 -1", None),
        ("Well,UTM_Y,X coordinate\nI1 # a,.5,.25\nb,.75,1.5\nc,-1,2", None),
        ("in\nid,x,y\na,.25,.5\nout\nid,x,y\nb,1.5,.75\nc,2,-1", "'out' is taken as the title"),
        ("a .25 .5\nb 1.5 .75\nc 2 -1", None),
        ("well,x,y\n#1,.25,.5\n#2,1.5,.75\n#3,2,-1", None),
        ("well,x,y\n#1,.25,.5\nb,1.5,.75\nc,2,-1", "#1 are taken as names"),
        ("well,x,y\na,.25,.5\n# old,9,9\nb,1.5,.75\nc,2,-1", "lines 3 are left out"),
        ("x,y\n.25,.5\n#9,9\n1.5,.75\n2,-1", "lines 3 are left out"),
        ("name,x,y\nplanned,tbd,tbd\na,.25,.5\nb,1.5,.75\nc,2,-1", "line 2: this row has no coord"),
        ("x,y,depth,reading\n.25,.5,9,1\n1.5,.75,9,1\n2,-1,9,1", "depth, reading are skipped"),
    ],
)
def test_points_are_read_or_reported(saved, text, told):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert read_points(saved(text), 2).x.tolist() == X
    assert [told in str(warning.message) for warning in caught] == [True] * bool(told)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a,1,2\nname,x,y\nb,3,4", "line 1: this point stands above the header"),
        ("name,x,y\na,1,2\nname,y,x\nb,3,4", "line 3: this second header differs"),
        ("name,x,y\nplanned,,\nb,3,4", "line 2: a cell is empty"),
        ("name,x,y\nplanned,-,-\nb,3,4", "line 2: '-' marks a missing"),
        ("well,across,along\na,1,2", "line 1: this header does not name the coordinates"),
        ("easting,lon,y\n1,2,3", "easting, lon may each be x"),
        ("x,y,reading\n1,2,0.5\n3,4,-9999", "line 3: -9999 marks a missing reading"),
    ],
)
def test_points_that_are_refused(saved, text, message):
    with pytest.raises(ValueError, match=message):
        read_points(saved(text), 2, "sensors")


@pytest.mark.parametrize(
    ("text", "names", "told"),
    [
        ("1.5,2.5,-3.5\n4,5.25,6", NAMES, None),
        ("30,10,20\n-3.5,1.5,2.5\n6,4,5.25", ["10", "20", "30"], None),
        ("time,3,1,2\n0,-3.5,1.5,2.5\n1,6,4,5.25", ["1", "2", "3"], None),
        ("id,a,b\n2,2.5,5.25\n1,1.5,4\n3,-3.5,6", ["1", "2", "3"], None),
        ("TOA5,CR1000,7\nTIMESTAMP,RECORD,b,a,c\nTS,RN,m,m,m\n2031-01-01 00:00,0,2.5,1.5,-3.5\n"
         "2031-01-01 01:00,1,5.25,4,6", "abc", None),
        ("id,x,age,value,reading\nb,0,1,2.5,5.25\na,0,1,1.5,4\nc,0,1,-3.5,6", "abc", "age are"),
        ("# c b a\n-3.5 2.5 1.5\n6 5.25 4", "abc", None),
        ("a,b,volts,c\n1.5,2.5,12,-3.5\n4,5.25,12,6", "abc", "volts name no point"),
        ("s1,s2,s3\n1.5,2.5,-3.5\n4,5.25,6", NAMES, "s1, s2, s3 are not the names"),
        ("day,p,q,r\n1.4.2031,1.5,2.5,-3.5\n2.4.2031,4,5.25,6", [], "p, q, r are not the names"),
        ("1.5,2.5,-3.5\n#9,9,9\n4,5.25,6", [], "lines 2 are left out"),
    ],
)  # fmt: skip
def test_readings_are_read_or_reported(saved, text, names, told):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert read_values(saved(text), 3, "sensors", list(names)).tolist() == SETS
    assert [told in str(warning.message) for warning in caught] == [True] * bool(told)


@pytest.mark.parametrize("text", ["7,3,9\n1.5,2.5,3.5", "11,12,13\n4,4,9", "507,311,920\n1,2,3"])
def test_a_row_that_may_number_unnamed_sensors_is_reported(saved, text):
    with pytest.warns(UserWarning, match="line 1: .* may number the sensors"):
        assert len(read_values(saved(text), 3, "sensors")) == 2


def test_one_set_in_a_column_goes_by_name_in_any_order(saved):
    for order in itertools.permutations(range(3)):
        text = "".join(f"{NAMES[at]},{SETS[0][at]}\n" for at in order)
        assert read_values(saved(text), 3, "wells", NAMES).tolist() == SETS[:1]
    np.testing.assert_array_equal(read_values(saved("rate\n1\n2\n3"), 3, "wells"), [[1, 2, 3]])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a,b,d\n1,2,3", "no column for the sensors c"),
        ("a,b,c,a\n1,2,3,4", "two columns for a"),
        ("a,b,c\n1,,3", "line 2: a cell is empty"),
        ("a,b,c\nNaN,NaN,NaN\n1,2,3", "line 2: 'NaN' marks a missing"),
        ("a,b,c\n1,2,3\n1,-999.25,3", "line 3: -999.25 marks a missing reading"),
        ("1,2,1e30", "marks a missing reading"),
        ("a,1\nb,\nc,3", "line 2: a cell is empty"),
        ("a,b,c", "no values below its header"),
        ("a,1\nb,2\nb,3", "no row, or several, for the sensors b, c"),
        ("day,a,b,c\nmon,1,2,3\nMean,1,2,3", "line 3: the row 'Mean' is not a set"),
        ("1,2\n3,4", "2 rows of 2, but there are 3 sensors"),
    ],
)
def test_readings_that_are_refused(saved, text, message):
    with pytest.raises(ValueError, match=message):
        read_values(saved(text), 3, "sensors", list("abc"))


@pytest.mark.parametrize(
    "text",
    [
        "name,x,y,top,bottom,price\nA,1,2,-3,-9,0.5\nB,4,5,-6,-6,2",
        "Well;X;Y;Screen top (m);Screen bottom (m);Price\nA;1;2;-3;-9;0,5\nB;4;5;-6;-6;2",
        "name,x,y,z,z_top,z_bot,price\nA,1,2,,-3,-9,0.5\nB,4,5,-6,,,2",
    ],
)
def test_screens_and_prices(saved, text):
    table = read_points(saved(text), 3)
    assert table.x.tolist() == [[1, 2, -3], [4, 5, -6]] and table.names == ["A", "B"]
    assert {k: x.tolist() for k, x in table.extras.items()} == {
        "bottom": [-9, -6],
        "price": [0.5, 2],
    }


def test_a_well_with_all_its_coordinates_stays_a_point(saved):
    with pytest.warns(UserWarning, match="top and bottom are skipped in the lines 2"):
        table = read_points(saved("x,y,top,bottom\n1,2,30,10"), 2)
    assert table.x.tolist() == [[1, 2]] and table.extras["bottom"].tolist() == [2]


@pytest.mark.parametrize(
    ("text", "kind", "words"),
    [
        ("x,top\n1,2", "wells", "not its other end"),
        ("x,top,bottom\n1,2,3\n1,2,", "wells", "line 3"),
        ("x,y,price\n1,2,3\n1,2,", "wells", "line 3"),
        ("x,y,noise\n1,2,0.1\n1,2,0", "sensors", "line 3.*noise must be positive"),
    ],
)
def test_faults_in_the_further_columns(saved, text, kind, words):
    with pytest.raises(ValueError, match=words):
        read_points(saved(text), 2, kind)
