import io

import numpy as np
import pytest
from PIL import Image

from tests.rasters import raster, same
from torchfractal._support.errors import LossWarning
from torchfractal.io.files import read_image, read_picture

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize("maximum", [1, 20, 255, 256, 4095, 65535])
@pytest.mark.parametrize(("kind", "channels"), [(2, 1), (3, 3), (5, 1), (6, 3)])
def test_the_maximum_is_white_unless_the_numbers_are_kept(kind, channels, maximum):
    samples = (raster("u4", channels) % (maximum + 1)).astype("u2" if maximum > 255 else "u1")
    stored = samples.transpose(1, 2, 0).astype(samples.dtype.newbyteorder(">"))
    body = stored.tobytes() if kind > 3 else b"# 5 a comment\r\n" + " ".join(map(str, stored.flat)).encode()
    file = io.BytesIO(b"P%d\n# 7 a comment\n23\t20 %d\n" % (kind, maximum) + body)
    scaled = np.rint(samples / maximum * np.iinfo(samples.dtype).max).astype(samples.dtype)
    assert same(read_image(file), scaled)
    assert same(read_picture(file, raw=True).pixels, samples)
    assert same(read_picture(file, lossless=True).pixels, samples)
    if channels == 1 or maximum <= 255:
        assert np.array_equal(np.atleast_3d(Image.open(file)), scaled.transpose(1, 2, 0))


@pytest.mark.parametrize(("scale", "dtype"), [(b"-1.0", "<f4"), (b"1", ">f4")])
@pytest.mark.parametrize(("kind", "channels"), [(b"f", 1), (b"F", 3)])
def test_floats(kind, channels, scale, dtype):
    body = raster("f4", channels).transpose(1, 2, 0)[::-1].astype(dtype).tobytes()
    assert same(read_image(io.BytesIO(b"P%s\n23 20\n%s\n" % (kind, scale) + body)), raster("f4", channels))


@pytest.mark.parametrize(
    ("image", "value"), [(b"P5 1 1 255\n\7", 7), (b"P5 1 1 20\n\7", 89), (b"P4 1 1\n\0", 255)]
)
def test_further_images_are_frames(image, value):
    with pytest.warns(LossWarning, match="several frames"):
        assert same(read_image(io.BytesIO(image * 2)), np.array([[[value]]], "u1"))


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"P5 2 2 4095\n" + bytes(7), "truncated"),
        (b"P2 2 2 4095\n1 2 3", "3 of its 4 samples"),
        (b"P5 2 2 70000\n" + bytes(8), "from 1 to 65535, got 70000"),
        (b"P5 99999 99999 4095\n", "MAX_IMAGE_PIXELS"),
    ],
)
def test_refusals_name_their_cause(data, message):
    with pytest.raises(ValueError, match=message):
        read_image(io.BytesIO(data))
