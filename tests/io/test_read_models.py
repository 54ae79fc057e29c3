"""Decks, MODFLOW 6 models and maps: all that bears on the field is applied or reported."""

from pathlib import Path

import netCDF4
import numpy as np
import pytest
import tifffile
from model_files import aquifer, block, by_layer, deck, saved
from PIL import Image

from lodocp import read_field

pytestmark = pytest.mark.serial
K = np.arange(1.0, 7.0).reshape(2, 3)


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def widths(field):
    return [np.diff(faces).tolist() for faces in field.faces()]


@pytest.mark.parametrize("words", ["tuned in May", "Array  Factor", "-- a/b"])
def test_words_behind_a_keyword_leave_its_first_record(words):
    field = read_field(deck(f"MULTIPLY  {words}\n PERMY 3 /\n PERMZ 2 /\n/\n"))
    assert field.values[:, 1, 1, 2].tolist() == [50, 180, 14]


@pytest.mark.parametrize(
    ("edits", "name"),
    [
        ("DZNET\n12*1 /\n", "DZNET"),
        ("MULTNUM\n12*1 /\nMULTREGP\n1 0 M /\n/\n", "MULTREGP"),
        ("EQUALS\nMULTZ 0 /\n/\n", "MULTZ"),
        ("EDIT\nTRANX\n12*0 /\n", "TRANX"),
        ("NEWWORD\n1 /\n", "NEWWORD"),
    ],
)
def test_a_keyword_that_is_not_known_as_harmless_is_named(edits, name):
    with pytest.warns(UserWarning, match=f"not applied: {name}, which"):
        read_field(deck(edits))


def test_harmless_keywords_and_later_sections_pass_without_a_word():
    edits = "INIT\nRPTGRID\nTRANX MULTZ /\nFAULTS\nF1 1 1 1 1 1 1 X /\n/\nPROPS\nSWOF\n0 0 1 0 /\n"
    assert widths(read_field(deck(edits))) == [[20] * 3, [30] * 2, [4, 8]]


def test_the_top_layer_holds_in_the_layers_that_have_no_values():
    text = "DIMENS\n2 1 3 /\nBOX\n1 2 1 1 1 1 /\nPERMX\n5 9 /\nENDBOX\n"
    assert read_field(saved("top.DATA", text)).values.tolist() == [[[5, 9]]] * 3


@pytest.mark.parametrize(
    ("depths", "moved"),
    [
        ("TOPS\n1500 1503 1506 1500 1503 1506 /\n", "3"),
        ("DEPTHZ\n" + "1500 1502 1504 1506 " * 3 + "/\n", "3"),
        ("DEPTHZ\n" + "1500 1504 1500 1504 " * 3 + "/\n", "2"),  # The cells' middles are level.
    ],
)
def test_a_dipping_deck_keeps_its_cell_sizes(depths, moved):
    with pytest.warns(UserWarning, match=f"laid flat.* as much as {moved}$"):
        field = read_field(deck(depths=depths))
    assert widths(field) == [[20] * 3, [30] * 2, [4, 8]]


def test_a_model_under_terrain_keeps_its_cell_sizes():
    with pytest.warns(UserWarning, match="laid flat.*differ by up to 20%"):
        field = read_field(aquifer(3, [[[28, 30, 32]], 20, 5]))
    assert widths(field) == [[20, 40, 60], [30, 30], [10, 15]]
    assert widths(field.layer(0)) == [[20, 40, 60], [30, 30]]


def test_a_model_of_one_row_keeps_its_widths():
    field = read_field(aquifer(3, [9, 0], delr=(3, 5, 11), delc=(7,)))
    assert widths(field.squeeze()) == [[3, 5, 11]]


@pytest.mark.parametrize("entry", ["mfsim.nam", "gw/a.nam", "gw/a.npf"])
def test_a_model_is_read_through_its_name_files(entry, monkeypatch):
    saved("arrays/k.txt", "1 2 3\n4 5 6\n")
    aquifer("OPEN/CLOSE 'arrays\\k.txt' FACTOR 2", [9, 0], idomain=[[0, 1, 1], [1, 1, 1]])
    right = [[8, 10, 12], [np.nan, 4, 6]]
    np.testing.assert_array_equal(read_field(entry).values, right)
    monkeypatch.chdir("gw")
    np.testing.assert_array_equal(read_field(Path("..", entry).resolve()).values, right)
    if entry.startswith("gw/"):
        np.testing.assert_array_equal(read_field(Path(entry).name).values, right)


@pytest.mark.parametrize(
    "records",
    [
        "INTERNAL FACTOR 1\n3*0.5\n4.0D0 5d0 0.6D+01",
        "INTERNAL FACTOR 0\n.5 .5 .5 4 5 6",
        "internal factor 5.0D-1 iprn 3\n1,1,1\n8,10,12",
    ],
)
def test_arrays_are_fortran_lists(records):
    assert read_field(aquifer(records, [9, 0])).values.tolist() == [[4, 5, 6], [0.5] * 3]


def test_an_array_for_another_grid_is_refused():
    with pytest.raises(ValueError, match=r"K does not fit a grid of shape \(1, 2, 3\).* 8 values"):
        read_field(aquifer("INTERNAL\n8*1", [9, 0]))


def test_pass_through_cells_join_active_cells_only():
    idomain = by_layer(1, -1, 1) * np.ones((3, 2, 3))
    idomain[2, :, 0] = 0
    with pytest.warns(UserWarning, match="4 pass-through cells"):
        field = read_field(aquifer(by_layer(2, 1e-9, 7), [9, 6, 5, 0], idomain=idomain))
    np.testing.assert_array_equal(field.values[1], [[np.nan, 7, 7]] * 2)


def test_packages_and_options_that_are_not_known_as_harmless_are_named():
    read_field(aquifer(K, [9, 0], options="SAVE_FLOWS", packages="WEL6 a.wel\nOC6 a.oc"))
    with pytest.warns(UserWarning, match="a.nam: not applied: HFB6,"):
        read_field(aquifer(K, [9, 0], packages="HFB6 a.hfb"))
    with pytest.warns(UserWarning, match="a.npf: not applied: TVK6,"):
        read_field(aquifer(K, [9, 0], options="TVK6 FILEIN a.tvk"))
    path = aquifer(K, [9, 0])
    links = block("exchanges", "GWF6-GWT6 t.exg a t\nGWF6-GWF6 b.exg a b")
    saved("mfsim.nam", Path("mfsim.nam").read_text() + links)
    with pytest.warns(UserWarning, match="not applied: GWF6-GWF6,"):
        read_field(path)


def layered_map(labels, has_levels):
    with netCDF4.Dataset("m.nc", "w") as file:
        for key, axis in {"layer": labels, "y": [775, 725], "x": [125, 175, 225]}.items():
            kind = str if isinstance(axis[0], str) else "f8"
            file.createDimension(key, len(axis))
            file.createVariable(key, kind, (key,))[:] = np.array(axis, object)
        file.createVariable("k", "f8", ("layer", "y", "x"))[:] = by_layer(1, 10) * K
        if has_levels:
            file.createVariable("top", "f8", ("y", "x"))[:] = 12
            file.createVariable("botm", "f8", ("layer", "y", "x"))[:] = by_layer(7, -13) + 0 * K
    return "m.nc"


@pytest.mark.parametrize("labels", [[1, 2], ["loam", "chalk"]])
def test_layers_in_netcdf_lie_on_their_map(labels):
    field = read_field(layered_map(labels, has_levels=True), name="k")
    assert [faces.tolist() for faces in field.faces()] == [
        [100, 150, 200, 250],
        [700, 750, 800],
        [-12, -7, 13],
    ]
    np.testing.assert_array_equal(field.values[1], 10 * K[::-1])
    with pytest.warns(UserWarning, match="'layer' gives no depths"):
        field = read_field(layered_map(labels, has_levels=False))
    assert field.layer(0).extent == ((100, 250), (700, 800))


@pytest.mark.parametrize("names", ["k.tif k.tfw", "k.png k.pgw", "k.png k.wld"])
def test_a_world_file_places_its_image(names):
    image, world = names.split()
    Image.fromarray(K.astype("u1")).save(image)
    saved(world, "4\n0\n0\n-6\n102\n209\n")
    saved("k.prj", "LOCAL_CS[]")
    field = read_field(image)
    assert field.extent == ((100, 112), (200, 212))
    np.testing.assert_array_equal(field.values, K[::-1])


@pytest.mark.parametrize("beside", ["k.tif.aux.xml", "k.tif.msk", "k.tab"])
def test_other_files_beside_an_image_are_named(beside):
    tifffile.imwrite("k.tif", K)
    with pytest.warns(UserWarning, match=f"not applied: {saved(beside, '')}"):
        read_field("k.tif")


def test_a_file_of_an_unknown_kind_is_not_called_damaged():
    K.tofile("k.bin")
    with pytest.raises(ValueError, match=r"neither text nor a binary format.*give dtype and shape"):
        read_field("k.bin")
    np.testing.assert_array_equal(read_field("k.bin", dtype=float, shape=K.shape).values, K)
