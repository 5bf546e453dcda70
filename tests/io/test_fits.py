import gzip
import io

import numpy as np
import pytest

from tests.rasters import fits_unit, raster, same
from torchfractal._support.errors import LossWarning
from torchfractal.io.files import read_picture

pytestmark = pytest.mark.filterwarnings("error")


def read(*units):
    """The samples with their rows from the bottom, as the file has them."""
    return read_picture(io.BytesIO(b"".join(units)), raw=True).pixels.numpy()[:, ::-1]


@pytest.mark.parametrize("dtype", ["u1", "i2", "i4", "i8", "f4", "f8"])
def test_planes_are_bands_of_the_files_dtype(dtype):
    assert same(read(fits_unit(raster(dtype)[0])), raster(dtype))
    assert same(read(fits_unit(None), fits_unit(raster(dtype, 5), first=False)), raster(dtype, 5))


@pytest.mark.parametrize(
    ("stored", "zero", "dtype"),
    [("u1", -128, "i1"), ("i2", 2**15, "u2"), ("i4", 2**31, "u4"), ("i8", 2**63, "u8")],
)
def test_bzero_gives_integers_of_the_other_sign(stored, zero, dtype):
    expected = (raster(stored).astype(object) + zero).astype(dtype)
    assert same(read(fits_unit(raster(stored), BZERO=zero, BSCALE="1.0")), expected)


def test_scaled_samples_are_floats_with_nan_for_blank():
    unit = fits_unit(np.array([[-4, 6, 99]], "i2"), BZERO="1.0D2", BSCALE=0.25, BLANK=99)
    assert same(read(unit), np.array([[[99, 101.5, np.nan]]]))


def test_a_deep_cube_and_further_images_are_frames():
    with pytest.warns(LossWarning, match="17 frames.*zarr"):
        assert same(read(fits_unit(raster("i2", 17))), raster("i2", 17)[:1])
    with pytest.warns(LossWarning, match="2 frames"):
        assert same(read(fits_unit(raster("i2")), fits_unit(raster("f4"), first=False)), raster("i2"))


def table(**cards):
    return fits_unit(None) + fits_unit(np.zeros((2, 8), "u1"), first=False, XTENSION="'BINTABLE'", **cards)


def gzipped(tile):
    cards = {"ZIMAGE": "T", "ZCMPTYPE": "'GZIP_1  '", "ZBITPIX": 8, "ZNAXIS": 2, "ZNAXIS1": 1, "ZNAXIS2": 1}
    return table(**cards)[: 2 * 2880 + 16] + gzip.compress(tile, mtime=0).ljust(2864, b"\0")


def test_the_compressed_tiles_that_pillow_reads_give_a_warning():
    with pytest.warns(LossWarning, match="funpack"):
        assert read(gzipped(b"\0\0\0\7")).tolist() == [[[7]]]


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (table(), "holds no image"),
        (table(ZIMAGE="T", ZCMPTYPE="'RICE_1  '"), "RICE_1, are not supported; unpack them with funpack"),
        (gzipped(bytes(1)), "GZIP_1, are not supported"),
        (fits_unit(raster("i2"))[:3000], "truncated"),
        (fits_unit(raster("i2"))[:200], "truncated"),
        (fits_unit(raster("i2"), BITPIX=12), "valid BITPIX"),
        (fits_unit(raster("i2"), NAXIS1=-99), "impossible size"),
        (fits_unit(raster("i2"), NAXIS1=10**9), "MAX_IMAGE_PIXELS"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_refusals_name_their_cause(data, message):
    with pytest.raises(ValueError, match=message):
        read(data)
