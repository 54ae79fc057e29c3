"""However a table is saved, it gives the same result, or a message that names the cause."""

import numpy as np
import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lodocp import read_field
from lodocp.io.points.places import read_points
from lodocp.io.points.series import read_series
from lodocp.io.points.values import read_values

pytestmark = pytest.mark.serial
NAMES = ["Mühle \u2013 Ost", "O\u2019Neil", "P3 (deep)"]
X = [[12.5, 40.25], [7.75, 3.5], [0.5, 18.0]]
HEADS = [[1.5, -2.25, 3.5], [4.5, 5.75, 6.25]]
TITLES = [[], ["Survey 3, May 2031"], ["Pumping test", "Site: north; 2 crews", ""], ["# x in m"]]


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    def save(content):
        path = tmp_path_factory.getbasetemp() / "variant.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return save


@st.composite
def variants(draw, header, rows):
    """The bytes of a table. A * in a title marks the place for a unit."""
    separator = draw(st.sampled_from([",", ", ", ";", "\t", "|", "   "]))
    decimal = "." if "," in separator else draw(st.sampled_from(".,"))
    case = draw(st.sampled_from([str, str.upper, str.title]))
    unit = draw(st.sampled_from(["", " (m)", " [m]", "(ft)"]))
    order = draw(st.permutations(range(len(header))))

    def cell(value):
        if not isinstance(value, str):
            return repr(value).replace(".", decimal)
        return f'"{value}"' if " " in value and separator == "   " else value

    titles = [case(title).replace("*", unit) for title in header]
    lines = [separator.join(cell(row[at]) for at in order) for row in [titles, *rows]]
    text = draw(st.sampled_from(["\n", "\r\n"])).join([*draw(st.sampled_from(TITLES)), *lines, ""])
    return text.encode(draw(st.sampled_from(["utf-8", "utf-8-sig", "cp1252", "utf-16"])))


@settings(max_examples=150)
@given(
    variants(["name", "x*", "y*", "price"], [[n, *x, 2.5] for n, x in zip(NAMES, X, strict=True)])
)
def test_wells(saved, content):
    table = read_points(saved(content), 2)
    assert table.names == NAMES
    assert table.x.tolist() == X
    assert table.extras["price"].tolist() == [2.5] * 3


@settings(max_examples=150)
@given(variants(["sensor", "year", "head*"], [[NAMES[at], 2031, HEADS[0][at]] for at in (2, 0, 1)]))
def test_readings_with_a_row_for_each_sensor(saved, content):
    assert read_values(saved(content), 3, "sensors", NAMES).tolist() == HEADS[:1]


@settings(max_examples=150)
@given(variants(["time", *(f"{name}*" for name in NAMES)], [[0.5, *HEADS[0]], [1.5, *HEADS[1]]]))
def test_readings_with_a_row_for_each_time(saved, content):
    times = np.array([0, 0.5, 1.5])
    assert read_series(saved(content), times, 3, "sensors", NAMES).tolist() == HEADS


@settings(max_examples=150)
@given(
    variants(["x*", "y*", "perm"], [[x, y, x + y] for x in (2.5, 7.5, 12.5) for y in (1.5, 4.5)])
)
def test_a_field_with_a_row_for_each_cell(saved, content):
    field = read_field(saved(content))
    assert field.values.tolist() == [[4, 9, 14], [7, 12, 17]]
    assert field.extent == ((0, 15), (0, 6))


@pytest.mark.parametrize("titles", ['"X, m","Y, m"', "x_ft,y_ft", "x / km,y / km", "X in m,Y in m"])
def test_units_behind_the_coordinates(saved, titles):
    assert read_points(saved(f"well,{titles}\nA,3,4\n"), 2).x.tolist() == [[3, 4]]


def test_a_workbook_is_read_as_its_csv_file(tmp_path):
    book = openpyxl.Workbook()
    for row in [["name", "x", "y"], *([name, *x] for name, x in zip(NAMES, X, strict=True))]:
        book.active.append(row)
    book.save(tmp_path / "wells.xlsx")
    table = read_points(tmp_path / "wells.xlsx", 2)
    assert table.names == NAMES
    assert table.x.tolist() == X


def test_names_that_differ_only_in_brackets_or_case(saved):
    names = ["B2 (top)", "B2 (base)", "b2", "B2"]
    path = saved("B2,b2,B2 (base),B2 (top)\n4.5,3.5,2.5,1.5\n")
    assert read_values(path, 4, "sensors", names).tolist() == [[1.5, 2.5, 3.5, 4.5]]


def test_accents_that_are_stored_apart_match(saved):
    path = saved("weir,Mu\u0308hle\n2.5,1.5\n")
    assert read_values(path, 2, "sensors", ["M\u00fchle", "weir"]).tolist() == [[1.5, 2.5]]


def test_readings_find_their_sensors_by_id_or_by_name(saved):
    table = read_points(saved("id,name,x,y\n71,weir,1,2\n72,pond,3,4\n"), 2, "sensors")
    for text in ("id,head\n72,8.5\n71,6.5\n", "name,head\npond,8.5\nweir,6.5\n"):
        found = read_values(saved(text), 2, "sensors", table.names, table.aliases)
        assert found.tolist() == [[6.5, 8.5]]


def test_levels_are_readings(saved):
    path = saved("name,level,salinity\na,6.5,31\nb,8.5,33\n")
    assert read_values(path, 2, "sensors", ["a", "b"]).tolist() == [[6.5, 8.5], [31, 33]]


def test_a_level_beside_coordinates_must_be_named(saved):
    path = saved("name,x,y,level,head\na,0,0,2,6.5\nb,1,1,3,8.5\n")
    with pytest.raises(ValueError, match=r"'level' may be a coordinate.*--columns .* value=COLUMN"):
        read_values(path, 2, "sensors", ["a", "b"])
    found = read_values(path, 2, "sensors", ["a", "b"], choices=[("value", "head")])
    assert found.tolist() == [[6.5, 8.5]]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "variant.csv: holds no points"),
        ("x,y\n1,2\n".encode("utf-16-be"), "variant.csv: is neither text.*CSV in UTF-8"),
        (b"x\ty\n1,250\t2,500\n", "variant.csv, line 2: .*comma"),
    ],
)
def test_what_cannot_be_read_names_its_cause(saved, content, cause, caplog):
    with pytest.raises(ValueError, match=cause):
        read_points(saved(content), 2)
    assert not caplog.records
