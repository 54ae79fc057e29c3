import numpy as np
import pytest

from lodocp.raster import Raster

pytestmark = pytest.mark.serial

EXTENT = ((0.0, 8.0), (1.0, 4.0), (-2.0, 0.0))
TENSOR = np.arange(72.0).reshape(3, 2, 3, 4)


def test_values_are_an_own_float_copy():
    source = np.array([[-1.0, 2.0]])
    raster = Raster(source)
    source[0, 0] = 5
    assert raster.values.tolist() == [[-1, 2]]
    assert Raster([True, False]).values.dtype == np.float64
    assert (raster.extent, raster.dimension) == (None, None)


@pytest.mark.parametrize(
    ("arguments", "error", "words"),
    [
        ({"values": "k.txt"}, TypeError, "read_field"),
        ({"values": [1j]}, TypeError, "real"),
        ({"values": [[1, 2], [3]]}, ValueError, "unequal"),
        ({"values": []}, ValueError, "non-empty"),
        ({"values": 1.0}, ValueError, "shape"),
        ({"values": np.ones((2, 2, 2, 2))}, ValueError, "four axes"),
        ({"values": [1, 2], "active": [True]}, ValueError, "one entry for each cell"),
        ({"values": [1, 2], "active": [0.5, 1]}, TypeError, "booleans"),
        ({"values": [1], "extent": [(1, 0)]}, ValueError, "increasing"),
        ({"values": [1], "extent": [(0, np.inf)]}, ValueError, "finite"),
        ({"values": [1], "extent": "unit"}, TypeError, "extent"),
        ({"values": [1], "extent": [(0, 1), (0, 1)]}, ValueError, "does not fit extent"),
        ({"values": [1], "extent": [(0, 1)], "dimension": 2}, ValueError, "contradicts"),
        ({"values": np.ones((3, 2, 2)), "dimension": 2}, ValueError, "diagonal"),
        ({"values": [1], "dimension": 0}, ValueError, "dimension=0"),
    ],
)
def test_bad_input_is_named(arguments, error, words):
    with pytest.raises(error, match=words):
        Raster(**arguments)


def test_layer_keeps_the_entries_and_extent_of_the_other_axes():
    layer = Raster(TENSOR, EXTENT).layer(1, "y")
    np.testing.assert_array_equal(layer.values, TENSOR[[0, 2], :, 1, :])
    assert (layer.extent, layer.dimension) == ((EXTENT[0], EXTENT[2]), 2)
    np.testing.assert_array_equal(Raster(TENSOR[0]).layer(-1).values, TENSOR[0, 1])


def test_transpose_exchanges_entries_with_the_axes():
    turned = Raster(TENSOR, EXTENT).transpose()
    np.testing.assert_array_equal(turned.values, [TENSOR[2].T, TENSOR[1].T, TENSOR[0].T])
    assert turned.extent == EXTENT[::-1]


def test_flip_leaves_the_entries_in_order():
    flipped = Raster(TENSOR, EXTENT).flip("z")
    np.testing.assert_array_equal(flipped.values, TENSOR[:, ::-1])
    assert flipped.extent == EXTENT


def test_block_covers_its_part_of_the_extent():
    block = Raster(TENSOR, EXTENT).block(x=slice(1, 3), z=slice(-1, None))
    np.testing.assert_array_equal(block.values, TENSOR[:, 1:, :, 1:3])
    assert block.extent == ((2, 6), (1, 4), (-1, 0))


def test_squeeze_drops_an_axis_with_its_entry():
    flat = Raster(TENSOR[:, :, :1], EXTENT).squeeze()
    np.testing.assert_array_equal(flat.values, TENSOR[[0, 2], :, 0])
    assert flat.extent == (EXTENT[0], EXTENT[2])
    assert Raster([[7.0]]).squeeze().values.tolist() == [7]


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda raster: raster.layer(0), "axis 'z'"),
        (lambda raster: raster.layer(3, "y"), "0 to 2"),
        (lambda raster: raster.block(x=slice(0, 5)), r"slice\(0, 4\)"),
        (lambda raster: raster.block(x=slice(2, 2)), "empty"),
        (lambda raster: raster.block(x=slice(0, 4, 2)), "step"),
    ],
)
def test_cuts_outside_the_raster_are_refused(call, words):
    with pytest.raises(ValueError, match=words):
        call(Raster(TENSOR[0, 0]))


def test_repr_gives_cells_range_and_extent():
    text = repr(Raster(TENSOR, EXTENT))
    assert all(part in text for part in ("4 x 3 x 2", "tensor", "0 to 71", "[0, 8]"))


def test_the_mask_follows_the_values():
    values = np.arange(72.0).reshape(3, 2, 3, 4)
    raster = Raster(np.ma.masked_where(values % 24 % 5 == 0, values))
    assert raster.active.shape == (2, 3, 4)
    raster = Raster(values, active=values[0] % 5 > 0)
    for changed in (
        raster.flip("y"),
        raster.transpose(),
        raster.layer(1, "x"),
        raster.block(x=slice(1, 3), z=slice(1, 2)).squeeze(),
    ):
        np.testing.assert_array_equal(changed.active, changed.values[0] % 24 % 5 > 0)
    assert "5 inactive" in repr(raster)
