"""NumPy, Matrix Market, MATLAB and image files."""

import io

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
import tifffile
from imagecodecs import png_encode
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image, ImageOps

import fpmodel as fp

MATRIX = np.array([[1.5, 0, 2], [0, -3, 0]])
WRITERS = {
    "a.npy": np.save,
    "one.npz": lambda path, value: np.savez(path, anything=value),
    "several.npz": lambda path, value: np.savez_compressed(path, b=[1], A=value),
    "sparse.npz": lambda path, value: sp.save_npz(path, sp.csc_array(value)),
    "dense.mtx": scipy.io.mmwrite,
    "sparse.mtx": lambda path, value: scipy.io.mmwrite(path, sp.coo_array(value)),
    "dense.mat": lambda path, value: scipy.io.savemat(path, {"b": 1, "A": value}),
    "sparse.mat": lambda path, value: scipy.io.savemat(path, {"S": sp.csc_array(value)}, do_compression=True),
    "old.mat": lambda path, value: scipy.io.savemat(path, {"A": value}, format="4"),
}


def saved(write, *args, **keywords):
    file = io.BytesIO()
    write(file, *args, **keywords)
    return file.getvalue()


def png(pixels, **keywords):
    return saved(Image.fromarray(pixels).save, format="PNG", **keywords)


@pytest.mark.parametrize("name", WRITERS)
def test_matrices_and_vectors(read, tmp_path, name):
    WRITERS[name](tmp_path / name, MATRIX)
    value = read(name=name)
    assert sp.issparse(value) == name.startswith("sparse")
    assert_array_equal(value.toarray() if sp.issparse(value) else value, MATRIX)
    for vector in (MATRIX[:1], MATRIX[:1].T):
        WRITERS[name](tmp_path / name, vector)
        assert read(name=name).tolist() == [1.5, 0, 2]


def test_an_array_is_picked_by_name(read):
    assert read(saved(np.savez, p=[1, 2], q=[3, 4]), 'name="q"', "a.npz").tolist() == [3, 4]
    assert read(saved(scipy.io.savemat, {"p": [1, 2], "q": 7}), 'name="q"', "a.mat").tolist() == 7


def test_a_symmetric_matrix_market_file_from_windows(read):
    text = "%%MatrixMarket matrix coordinate real symmetric\r\n% note\r\n2 2 2\r\n1 1 1\r\n\r\n2 1 .5 "
    assert read(text.encode("utf-16"), name="a.mtx").toarray().tolist() == [[1, 0.5], [0.5, 0]]


def test_images_run_from_black_to_white(read):
    grey = np.array([[0, 51], [102, 255]], np.uint8)
    for pixels in (grey, np.dstack([grey] * 3), grey.astype(np.uint16) * 257):
        assert_allclose(read(png(pixels), name="a.png"), [[0, 0.2], [0.4, 1]])
    upside_down = Image.Exif()
    upside_down[0x0112] = 3
    assert_allclose(read(png(grey, exif=upside_down), name="a.png"), [[1, 0.4], [0.2, 0]])


class Trap:
    """Unpickling this would create a file."""

    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return open, (str(self.path), "w")


@pytest.mark.parametrize(("name", "write"), [("a.npy", np.save), ("a.npz", np.savez)])
def test_nothing_is_unpickled(read, tmp_path, name, write):
    with pytest.raises(fp.ModelError, match="Python objects"):
        read(saved(write, np.array([Trap(tmp_path / "sprung")])), name=name)
    assert not (tmp_path / "sprung").exists()


COORDINATE = b"%%MatrixMarket matrix coordinate real general\n"
HUGE = {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}


@pytest.mark.parametrize(
    ("name", "content", "words"),
    [
        ("nan.npy", saved(np.save, [[1, 2], [np.nan, 3]]), "row 2, column 1: the value is NaN"),
        ("nan.npz", saved(sp.save_npz, sp.csr_array([[0, np.nan], [1, 0]])), "row 1, column 2"),
        ("huge.npy", saved(np.lib.format.write_array_header_1_0, HUGE), "the limit is"),
        ("cut.npy", saved(np.save, MATRIX)[:-9], "Cannot read"),
        ("two.npz", saved(np.savez, p=[1], q=[2]), r"only \['p', 'q'\]"),
        ("comma.mtx", COORDINATE + b"2 2 1\n1 1 1,5\n", "row 3: '1 1 1,5' is not an entry"),
        ("cut.mtx", COORDINATE + b"2 2 2\n1 1 1\n", "declares 2 entries but has 1"),
        ("huge.mtx", COORDINATE + b"9999999999 2 1\n1 1 1\n", "the limit is"),
        ("text.mat", saved(scipy.io.savemat, {"A": "words"}), "MATLAB char"),
        ("new.mat", b"MATLAB 7.3".ljust(124) + b"\0\2IM", "-v7"),
        (
            "red.png",
            png(np.array([[[9, 9, 9], [255, 0, 0]]], np.uint8)),
            "row 1, column 2: the pixel is coloured",
        ),
        ("a.numbers", b"", "Save it as .csv"),
        *(
            (f"wrong.{kind}", b"1,2,3\n" * 50, "Cannot read")
            for kind in ("npy", "npz", "mat", "mtx", "xlsx", "xls", "ods", "png")
        ),
    ],
    ids=lambda value: value if isinstance(value, str) and "." in value[-5:] else "",
)
def test_refusals(read, name, content, words):
    with pytest.raises(fp.ModelError, match=words):
        read(content, name=name)


def test_a_mat_file_that_crashes_scipy_is_refused(read):
    content = bytearray(saved(scipy.io.savemat, {"A": MATRIX}))
    assert content[176] == 9  # The type of the matrix's values: double.
    content[176] = 0
    with pytest.raises(fp.ModelError, match="damaged"):
        read(bytes(content), name="a.mat")


LEVELS = np.array([[0, 1000, 2000], [3000, 4000, 4095]])


@pytest.mark.parametrize("orientation", range(1, 9))
@pytest.mark.parametrize(("kind", "bits"), [("TIFF", 8), ("TIFF", 16), ("PNG", 8), ("PNG", 16)])
def test_images_are_turned_as_a_viewer_turns_them(read, kind, bits, orientation):
    image = Image.fromarray((LEVELS // 17 * (257 if bits == 16 else 1)).astype(f"uint{bits}"))
    image.getexif()[0x0112] = orientation
    expected = np.asarray(ImageOps.exif_transpose(image)) / (2**bits - 1)
    assert_allclose(read(saved(image.save, format=kind, exif=image.getexif()), name="a.tif"), expected)


@pytest.mark.parametrize(
    ("pixels", "keywords", "expected"),
    [
        (LEVELS * 16, {"photometric": "miniswhite", "byteorder": ">"}, 1 - LEVELS * 16 / 65535),
        (LEVELS, {"bitspersample": 12}, LEVELS / 4095),
        (LEVELS, {"extratags": [(281, "H", 1, 4095)]}, LEVELS / 4095),
        (np.dstack([LEVELS * 15] * 3), {"photometric": "rgb", "compression": "lzw"}, LEVELS * 15 / 65535),
        ([LEVELS * 15] * 3, {"photometric": "rgb", "planarconfig": "separate"}, LEVELS * 15 / 65535),
    ],
)
def test_deep_tiffs(read, pixels, keywords, expected):
    assert_allclose(
        read(saved(tifffile.imwrite, np.array(pixels, "uint16"), **keywords), name="a.tif"), expected
    )


def test_other_deep_and_inverted_images(read):
    levels = (LEVELS * 15).astype("uint16")
    for channels in ([levels] * 3, [levels, 0 * levels + 65535]):
        assert_allclose(read(bytes(png_encode(np.dstack(channels))), name="a.png"), levels / 65535)
    assert_allclose(read(b"P5 3 2 4095\n" + LEVELS.astype(">u2").tobytes(), name="a.pgm"), LEVELS / 4095)
    for pixels, white in (((LEVELS // 17).astype("uint8"), 255), (LEVELS.astype("float32") / 4096, 1)):
        content = saved(tifffile.imwrite, pixels, photometric="miniswhite")
        assert_allclose(read(content, name="a.tif"), 1 - pixels / white)
    with pytest.warns(UserWarning, match="12-bit camera"):
        read(png(LEVELS.astype("uint16")), name="a.png")


def test_a_large_sparse_matrix_of_truth_values(read):
    assert (
        read(saved(scipy.io.savemat, {"A": sp.eye_array(20_000, dtype=bool).tocsc()}), name="a.mat").sum()
        == 20_000
    )
