import h5py
import numpy as np
import pytest
import scipy.io
import tifffile
from PIL import Image

from lodocp.io.fields import read_field

pytestmark = pytest.mark.serial

MATRIX = np.arange(1.0, 7.0).reshape(2, 3)
MASK = np.array([[1, 0, 0], [0, 0, 1], [0, 1, 1]], dtype=np.uint8)
STACK = np.arange(60, dtype=np.uint8).reshape(2, 5, 6)


def test_npy(tmp_path):
    path = tmp_path / "k.npy"
    np.save(path, np.asfortranarray(MATRIX, dtype=">f4"))
    np.testing.assert_array_equal(read_field(path).values, MATRIX)
    with pytest.raises(ValueError, match=r"has shape \(2, 3\)"):
        read_field(path, shape=(3, 2))
    np.save(path, MATRIX.ravel())
    np.testing.assert_array_equal(read_field(path, shape=(2, 3)).values, MATRIX)


@pytest.mark.parametrize(
    ("array", "words"),
    [
        (np.array([{}, 1], dtype=object), "pickled"),
        (MATRIX * 1j, "real"),
        (np.array([1, np.inf]), r"index \(1,\) is infinite"),
        (np.array([np.nan, -9999]), "no data in any cell"),
        (np.ones((2, 2, 2, 2)), "shape"),
    ],
)
def test_arrays_that_are_no_field(tmp_path, array, words):
    np.save(tmp_path / "k.npy", array)
    with pytest.raises(ValueError, match=words):
        read_field(tmp_path / "k.npy")


def test_npz(tmp_path):
    path = tmp_path / "k.npz"
    np.savez(path, kx=MATRIX, poro=2 * MATRIX, spacing=1.0, note="mD")
    with pytest.raises(ValueError, match="kx, poro; choose"):
        read_field(path)
    np.testing.assert_array_equal(read_field(path, name="poro").values, 2 * MATRIX)
    np.savez(path, kx=STACK, kz=2 * STACK)
    tensor = read_field(path, name="kx, KX,kz").values
    with pytest.warns(UserWarning, match="no KY, so KX stands for it"):
        np.testing.assert_array_equal(read_field(path).values, tensor)
    np.testing.assert_array_equal(tensor, [STACK, STACK, 2 * STACK])
    with pytest.raises(ValueError, match="name='ky' is not in it; choose from kx, kz"):
        read_field(path, name="kx,ky,kz")
    np.savez(path, permz=3 * STACK, permx=STACK, permy=2 * STACK)
    np.testing.assert_array_equal(read_field(path).values, [STACK, 2 * STACK, 3 * STACK])


@pytest.mark.parametrize("version", ["4", "5"])
def test_matlab(tmp_path, version):
    scipy.io.savemat(tmp_path / "k.mat", {"K": MATRIX, "n": 3.0, "unit": "mD"}, format=version)
    np.testing.assert_array_equal(read_field(tmp_path / "k.mat").values, MATRIX)


def test_matlab_struct_with_a_row_for_each_cell(tmp_path):
    rock = {"perm": MATRIX.reshape(6, 1) * [1, 2, 3], "poro": np.ones(6)}
    scipy.io.savemat(tmp_path / "k.mat", {"rock": rock})
    raster = read_field(tmp_path / "k.mat", name="rock.perm", shape=(1, 2, 3))
    np.testing.assert_array_equal(raster.values[:, 0], [MATRIX, 2 * MATRIX, 3 * MATRIX])


def test_matlab_7_3_is_indexed_as_in_matlab(tmp_path):
    with h5py.File(tmp_path / "k.mat", "w", userblock_size=512) as file:
        file["K"] = MATRIX.T
        file["unit"] = np.array([109, 68], dtype=np.uint16)
        file["unit"].attrs["MATLAB_class"] = np.bytes_("char")
    with (tmp_path / "k.mat").open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    np.testing.assert_array_equal(read_field(tmp_path / "k.mat").values, MATRIX)


@pytest.mark.parametrize(
    ("mode", "white"), [("1", 1), ("L", 255), ("LA", 255), ("P", 255), ("RGB", 255), ("RGBA", 255)]
)
def test_png_keeps_its_top_row_at_the_top(tmp_path, mode, white):
    Image.fromarray(255 * MASK).convert(mode).save(tmp_path / "k.png")
    raster = read_field(tmp_path / "k.png", phases={0: 1, white: 10})
    np.testing.assert_array_equal(raster.values, 1 + 9 * MASK[::-1])


def test_png_of_16_bits(tmp_path):
    Image.fromarray(MASK.astype(np.uint16) * 40001).save(tmp_path / "k.png")
    np.testing.assert_array_equal(read_field(tmp_path / "k.png").values, MASK[::-1] * 40001.0)


def test_colours_and_transparency(tmp_path):
    path, image = tmp_path / "k.png", Image.fromarray(MASK)
    image.putpalette([255, 0, 0, 0, 0, 255])
    image.save(path)
    np.testing.assert_array_equal(read_field(path).values, MASK[::-1])
    for saved in (image, image.convert("RGB")):
        saved.save(path)
        raster = read_field(path, phases={"#ff0000": 0, (0, 0, 255): 1})
        np.testing.assert_array_equal(raster.values, MASK[::-1])
    with pytest.raises(ValueError, match="#0000ff, #ff0000"):
        read_field(path)
    Image.fromarray(np.dstack([0 * MASK, 255 * MASK])).save(path)
    with pytest.raises(ValueError, match="transparent"):
        read_field(path)


@pytest.mark.parametrize("compression", [None, "tiff_lzw", "tiff_adobe_deflate", "packbits"])
def test_tiff_stack(tmp_path, compression):
    first, *rest = map(Image.fromarray, STACK)
    first.save(tmp_path / "k.tif", save_all=True, append_images=rest, compression=compression)
    np.testing.assert_array_equal(read_field(tmp_path / "k.tif").values, STACK[:, ::-1])


def test_tiff_written_page_by_page(tmp_path):
    for page in STACK:
        tifffile.imwrite(tmp_path / "k.tif", page / 4, append=True)
    np.testing.assert_array_equal(read_field(tmp_path / "k.tif").values, STACK[:, ::-1] / 4)


@pytest.mark.parametrize(
    ("file", "write"),
    [
        ("k.npy", np.save),
        ("k.npz", np.savez),
        ("k.mat", lambda path, array: scipy.io.savemat(path, {"k": array})),
        ("k.png", lambda path, array: Image.fromarray(array[0]).save(path)),
        ("k.tif", tifffile.imwrite),
        ("fiji.tif", lambda path, array: tifffile.imwrite(path, array, imagej=True, truncate=True)),
        ("pages.tif", lambda path, array: [tifffile.imwrite(path, p, append=True) for p in array]),
    ],
)
def test_files_cut_short_are_refused(tmp_path, file, write):
    write(tmp_path / file, np.random.default_rng(1).integers(0, 255, (5, 20, 20), dtype=np.uint8))
    content = (tmp_path / file).read_bytes()
    for share in (0.4, 0.6, 0.8):
        (tmp_path / file).write_bytes(content[: int(share * len(content))])
        with pytest.raises(ValueError, match=file):
            read_field(tmp_path / file)
