import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from lodocp.io.fields import read_field, text

pytestmark = pytest.mark.serial

MATRIX = [[1.5, 2.0, 3000.0], [0.25, 5.0, 6.0]]
QUICK = settings(derandomize=True, deadline=None, database=None, max_examples=60)


def fields(dimensions):
    shapes = array_shapes(min_dims=dimensions, max_dims=dimensions, min_side=2, max_side=5)
    return arrays(float, shapes, elements=st.floats(-900, 1e20))


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    folder = tmp_path_factory.mktemp("text")

    def read(content, file="k.txt", encoding="utf-8", **options):
        (folder / file).write_bytes(content.encode(encoding))
        return read_field(folder / file, **options)

    return read


@pytest.mark.parametrize(
    "content",
    [
        "1.5 2 3000\n0.25 5 6",
        "1.5,2,3000,\r\n\r\n.25,5,6,\r\n,,,\r\n",
        "1,5;2;3.000\r0,25;5;6\r",
        "1,5 2 3000\n0,25 5 6\n",
        "1.5\t2\t3,000.0\t\n0.25\t5\t6\t\n",
        "1.5\t\t2\t3000\n0.25\t5\t6\n",
        '"1,5","2","3000"\n"0,25","5","6"\n',
        "sep=;\nPermeability, layer 85\na;b;c\n1.5;2;3000\n0.25;5;6\n",
        "# 1 2 3\n% 4 5 6\n0.15D+01 2 3d3 ! first\n-- note\n2.5E-1 +5 6. # last\n",
        ",0,1,2\n0,1.5,2,3000\n1,0.25,5,6\n",
        "0,1,2\n1.5,2.0,3000.0\n0.25,5.0,6.0\n",
        '"V1" "V2" "V3"\n"1" 1.5 2 3000\n"2" 0.25 5 6\n',
        ",,,\n,1.5,2,3000\n,0.25,5,6\n",
        "row1,1.5,2,3000\nrow2,0.25,5,6\n",
        "x,y,k\n2,1,6\n0,0,1.5\n1,0,2\n2,0,3000\n0,1,0.25\n1,1,5\n",
    ],
)
def test_ways_of_saving_one_matrix(read, content):
    raster = read(content)
    assert (raster.values.tolist(), raster.dimension, raster.extent) == (MATRIX, 2, None)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("1 2 3\n4 5\n6 7 8\n", "line 2: this row has 2 values"),
        ("1,2,3\n\n4,,6\n", "line 3: a cell is empty"),
        (",2,3\n4,5,6\n7,8,9\n", "line 1: a cell is empty"),
        ("1\t\t3\n\t5\t6\n", "line 1: a cell is empty"),
        ("1 2.O 3\n4 5 6\n7 8 9\n", "line 1: '2.O'"),
        ("1 2\n3 inf\n", "line 2: 'inf'"),
        ("1,2\n#DIV/0!,4\n5,6\n", "line 2: '#DIV/0!'"),
        ("1 2\n3 1_0\n", "line 2: '1_0'"),
        ("1,234\t2\n3\t4\n", "line 1: .* decimals or thousands"),
        ("1,5;2\n3.5;4\n", "line 2: .* decimal mark"),
        ("1,5\n2,05\n", "two columns or mark decimals"),
        ("1\n2\n3\n4\n", "flat list of 4 values"),
        ("6 5 4 3 2 1\n" * 2000, "flat list"),
        ("1,,3\n4,,6\n", "line 1: a cell is empty"),
        ("a,b,c\n1,2,\n4,5,\n", "line 2: the column 'c' is empty"),
        (",a,b\n1,2,3\n9,5,6\n4,8,9\n", "no name"),
        ("".join(f"{i % 5} {i // 5} 7\n" for i in range(20)), "coordinates"),
        ("", "no rows"),
        ("\0\1\2\3\4", "binary"),
    ],
    ids=lambda value: repr(value[:20]),
)
def test_broken_or_ambiguous_text_is_refused(read, content, words):
    with pytest.raises(ValueError, match=words) as caught:
        read(content)
    assert "k.txt" in str(caught.value) and "\n" not in str(caught.value)


def test_numbers_that_may_be_a_header_give_a_warning(read):
    with pytest.warns(UserWarning, match="line 1"):
        assert read("0,1,2,3\n1,1,2,2\n").values.shape == (2, 4)


def test_flat_lists(read):
    flat = "1 2 3 4 5\n6 7 8 9 10\n11 12\n"
    assert read(flat, shape=(3, 4)).values[1].tolist() == [5, 6, 7, 8]
    tensor = read(flat, shape=(1, 2, 2))
    assert (tensor.values.shape, tensor.dimension) == ((3, 1, 2, 2), 3)
    assert read(flat, shape=(1, 2, 2), name="kz").values.ravel().tolist() == [9, 10, 11, 12]
    with pytest.raises(ValueError, match=r"12 values, but shape=\(5, 2\) needs 10"):
        read(flat, shape=(5, 2))
    with pytest.raises(ValueError, match="reverse"):
        read("1 2 3\n4 5 6\n", shape=(3, 2))


def test_named_columns(read):
    content = "poro,perm\n.1,1\n.2,2\n.3,3\n.4,4\n"
    assert read(content, shape=(2, 2), name="PERM").values.tolist() == [[1, 2], [3, 4]]
    with pytest.raises(ValueError, match="poro, perm"):
        read(content, shape=(2, 2))


def test_phases(read):
    assert read("0 1\n-999 0\n", phases={0: 5, 1: 7, -999: 9}).values.tolist() == [[5, 7], [9, 5]]
    with pytest.raises(ValueError, match="labels 1, 2 have no value"):
        read("0 1\n2 0\n", phases={0: 5})


@pytest.mark.parametrize(
    "options",
    [{"shape": (2.0, 2)}, {"shape": (0, 4)}, {"name": 3}, {"name": "k"}, {"phases": {"a": 1}}],
)
def test_bad_arguments_are_named(read, options):
    with pytest.raises((TypeError, ValueError), match=next(iter(options))):
        read("1 2\n3 4\n", **options)


def test_missing_and_oversized_files(read, tmp_path, monkeypatch):
    with pytest.raises(FileNotFoundError, match="absent"):
        read_field(tmp_path / "absent.txt")
    monkeypatch.setattr(text, "MAX_TEXT_BYTES", 4)
    with pytest.raises(ValueError, match="limit"):
        read("1 2\n3 4\n")


@QUICK
@given(
    fields(2),
    st.sampled_from([" .", "\t.", ",.", ";.", ";,", "\t,"]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-32", "cp1252"]),
    st.sampled_from(["\n", "\r\n", "\n\n"]),
    st.sampled_from("eEdD"),
)
def test_matrix_round_trip(read, values, marks, encoding, newline, exponent):
    rows = [marks[0].join(f"{v:.17e}".replace(".", marks[1]) for v in row) for row in values]
    content = newline.join(["Perméabilité", *(row.replace("e", exponent) for row in rows)])
    np.testing.assert_array_equal(read(content, encoding=encoding).values, values)


@QUICK
@given(
    fields(3),
    st.sampled_from(
        [
            "title\ngrid\n{0} {1} {2}\n0 0 0\n1 1 1\n2\nother\nk\n",
            "# comment\n{0} {1} {2}\n0 0 0\n1 1 1\nother k\n",
            "title\n2 {0} {1} {2} 0.5 0.5 0.5\nother\nk\n",
            "{0} {1} {2}\n2\nother\nk\n",
            "image ({0}x{1}x{2})\n2\nother\nk\n",
        ]
    ),
)
def test_gslib_round_trip(read, values, header):
    rows = "".join(f"0 {value!r}\n" for value in values.ravel().tolist())
    raster = read(header.format(*values.shape[::-1]) + rows, "k.gslib", name="k")
    np.testing.assert_array_equal(raster.values, values)


def test_gslib_grid_and_refusals(read):
    raster = read("t\ngrid\n2 1\n10 20\n5 2\n1\nk\n1\n2\n", "k.dat")
    assert (raster.values.tolist(), raster.extent) == ([[1, 2]], ((10, 20), (20, 22)))
    assert read("\n1\nk\n1\n2\n", "k.gslib", shape=(2, 1)).values.tolist() == [[1], [2]]
    for content, words in [
        ("t\n1\nk\n1\n2\n", "give shape"),
        ("2 1 1\n2\na\nb\n1 2\n3 4\n", "a, b"),
        ("2 1 1\n2\na\nb\n1 2\n3\n", "line 6"),
        ("2 2 1\n1\na\n1\n2\n", "lists 2 cells"),
    ]:
        with pytest.raises(ValueError, match=words):
            read(content, "k.gslib")
