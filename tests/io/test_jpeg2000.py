import io

import imagecodecs
import pytest
from PIL import Image

from tests.rasters import raster, same
from torchfractal.io.files import read_image, read_picture

pytestmark = pytest.mark.filterwarnings("error")


def written(samples, bits, container="jp2"):
    array = samples.transpose(1, 2, 0).copy()
    options = {"bitspersample": bits, "codecformat": container, "planar": False, "reversible": True}
    return io.BytesIO(imagecodecs.jpeg2k_encode(array, **options))


@pytest.mark.parametrize("container", ["jp2", "j2k"])
@pytest.mark.parametrize(
    ("dtype", "bits", "bands"),
    [("u1", 8, 3), ("u1", 8, 6), ("i1", 8, 1), ("u2", 9, 1), ("u2", 12, 3), ("i2", 12, 1), ("u2", 16, 4)],
)
def test_samples_keep_their_values(dtype, bits, bands, container):
    samples = raster(dtype, bands) >> (-bits % 8)
    assert same(read_picture(written(samples, bits, container), raw=True).pixels, samples)


@pytest.mark.parametrize("bits", [9, 12, 15])
def test_a_deep_picture_fills_16_bits_as_in_pillow(bits):
    samples = raster("u2", 3) >> (16 - bits)
    assert same(read_image(written(samples, bits)), samples << (16 - bits))
    assert same(read_image(written(samples[:1], bits))[0], Image.open(written(samples[:1], bits, "j2k")))


@pytest.mark.parametrize(("dtype", "bands"), [("i2", 1), ("u2", 5)])
def test_measurements_are_never_scaled(dtype, bands):
    samples = raster(dtype, bands) >> 4
    assert same(read_image(written(samples, 12)), samples)


def test_limits(monkeypatch):
    with pytest.raises(ValueError, match="this one has 17"):
        read_image(written(raster("u1", 17), 8))
    monkeypatch.setattr(Image, "MAX_IMAGE_PIXELS", 100)
    with pytest.raises(ValueError, match="MAX_IMAGE_PIXELS"):
        read_image(written(raster("u2", 3), 16))
