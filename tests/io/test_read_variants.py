"""HDF5 links and virtual datasets, and PNG and TIFF as other programs write them."""

import struct
import zlib

import h5py
import numpy as np
import pytest
import tifffile
from PIL import Image

from lodocp import read_field

pytestmark = pytest.mark.serial
FIELD = np.arange(1.0, 49.0).reshape(6, 8) / 7


@pytest.fixture
def model(tmp_path):
    with h5py.File(tmp_path / "rock.h5", "w") as file:
        file["layer/k"] = FIELD
    return tmp_path / "model.h5"


def test_links_count_as_fields(model):
    with h5py.File(model, "w") as file:
        file["poro"] = 0 * FIELD
        file["perm"] = h5py.ExternalLink("rock.h5", "layer/k")
        file["group"] = h5py.ExternalLink("rock.h5", "layer")
        file["alias"] = h5py.SoftLink("/perm")
        file["loop"] = h5py.SoftLink("/")
    with pytest.raises(ValueError, match="several fields: alias, group/k, perm, poro"):
        read_field(model)
    for name in ("perm", "group/k", "alias"):
        np.testing.assert_array_equal(read_field(model, name=name).values, FIELD)
    (model.parent / "rock.h5").unlink()
    with pytest.raises(ValueError, match="several fields"):
        read_field(model)
    with pytest.raises(ValueError, match="perm is a link to a missing file"):
        read_field(model, name="perm")


def test_virtual_datasets_must_be_whole(model):
    source = h5py.VirtualSource("rock.h5", "layer/k", FIELD.shape)
    whole, part = (h5py.VirtualLayout((12, 8), float) for _ in range(2))
    whole[::2] = whole[1::2] = part[:6] = source
    with h5py.File(model, "w") as file:
        file.create_virtual_dataset("whole", whole, fillvalue=1)
        file.create_virtual_dataset("part", part, fillvalue=1)
    np.testing.assert_array_equal(read_field(model, name="whole").values, FIELD.repeat(2, axis=0))
    with pytest.raises(ValueError, match="leave a part of it empty"):
        read_field(model, name="part")
    (model.parent / "rock.h5").unlink()
    with pytest.raises(ValueError, match=r"rock\.h5:layer/k is missing"):
        read_field(model, name="whole")


@pytest.mark.parametrize("depth", [1, 2, 4, 8])
def test_grey_png_keeps_its_labels(tmp_path, depth):
    def chunk(kind, data):
        return (
            struct.pack(">I", len(data)) + kind + data + struct.pack(">I", zlib.crc32(kind + data))
        )

    labels = (np.arange(24, dtype=np.uint8) % min(2**depth, 24)).reshape(3, 8)
    rows = np.packbits(
        np.unpackbits(labels[..., None], axis=2)[..., -depth:].reshape(3, -1), axis=1
    )
    header = chunk(b"IHDR", struct.pack(">IIBBBBB", 8, 3, depth, 0, 0, 0, 0))
    pixels = chunk(b"IDAT", zlib.compress(np.pad(rows, [(0, 0), (1, 0)]).tobytes()))
    (tmp_path / "k.png").write_bytes(b"\x89PNG\r\n\x1a\n" + header + pixels + chunk(b"IEND", b""))
    np.testing.assert_array_equal(read_field(tmp_path / "k.png").values, labels[::-1])


@pytest.mark.parametrize("compression", ["lzw", "zstd", "deflate"])
@pytest.mark.parametrize("dtype", ["<f8", ">f4", ">u2"])
@pytest.mark.parametrize("overview", [False, True])
def test_compressed_tiff(tmp_path, compression, dtype, overview):
    values = (1000 * FIELD).astype(dtype)
    options = {"compression": compression, "predictor": True, "metadata": None, "tile": (16, 16)}
    with tifffile.TiffWriter(tmp_path / "k.tif", byteorder=dtype[0]) as file:
        file.write(values, **options)
        if overview:
            file.write(values[::2, ::2], subfiletype=1, **options)
    np.testing.assert_array_equal(read_field(tmp_path / "k.tif").values, values[::-1])


def test_tiff_compressed_by_libtiff(tmp_path):
    Image.fromarray(FIELD.astype("f4")).save(tmp_path / "k.tif", compression="tiff_lzw")
    np.testing.assert_array_equal(read_field(tmp_path / "k.tif").values, FIELD.astype("f4")[::-1])
    Image.fromarray(FIELD > 3).save(tmp_path / "k.tif", compression="group4")
    np.testing.assert_array_equal(read_field(tmp_path / "k.tif").values, FIELD[::-1] > 3)
