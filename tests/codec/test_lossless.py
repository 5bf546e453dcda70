import io

import numpy as np
import pytest
import torch
from PIL import Image

from experiments.accelerator import accelerator
from tests.palettes import PALETTE_IMAGES, facts
from tests.pictures import photo
from tests.rasters import same
from torchfractal import FractalCode, acer, decode, decode_passes, encode, read_image
from torchfractal.io.pillow import from_pil

pytestmark = pytest.mark.filterwarnings("error")
every_palette = pytest.mark.parametrize("make", PALETTE_IMAGES.values(), ids=PALETTE_IMAGES)


@pytest.mark.parametrize("channels", [1, 2, 3, 4, 16])
@pytest.mark.parametrize(
    ("dtype", "low", "high"), [(torch.uint8, 0, 256), (torch.uint16, 0, 65536), (torch.uint16, 65500, 65536)]
)
def test_every_sample_comes_back(channels, dtype, low, high):
    image = torch.randint(low, high, (channels, 19, 23)).to(dtype)
    code = FractalCode.from_bytes(encode(image, lossless=True).to_bytes())
    assert (code.version, code.dtype) == (2, dtype)
    assert torch.equal(decode(code), image)


def test_colours_under_transparent_pixels_and_hot_pixels_come_back():
    image = photo(channels=4)
    image[3] = 0
    deep = image.int() * 4
    deep[0, 3, 3] = 65535
    images = [image, deep.to(torch.uint16)]
    assert all(map(torch.equal, decode(encode(images, lossless=True)), images))


@pytest.mark.parametrize("dtype", [torch.float16, torch.float32, torch.float64])
def test_floats_that_8_bits_hold(rgb, dtype):
    assert encode(rgb.to(dtype) / 255, lossless=True) == encode(rgb, lossless=True)


@pytest.mark.parametrize("value", [0.5, 1e-6, 1.1, -0.1])
def test_other_floats_are_kept_as_measurements(value):
    for image in (torch.full((4, 4), value), np.full((4, 4, 1), value), Image.new("F", (4, 4), value)):
        decoded = decode(encode(image, lossless=True))
        assert same(decoded[0], np.asarray(image).reshape(4, 4))


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"quality": 50}, ValueError, "only one of"),
        ({"psnr": 50}, ValueError, "only one of"),
        ({"method": "jacquin"}, ValueError, "lossless applies"),
        ({"lossless": "yes"}, TypeError, "True or False"),
        ({"metadata": "yes"}, TypeError, "True or False"),
    ],
)
def test_refusals(rgb, arguments, error, message):
    with pytest.raises(error, match=message):
        encode(rgb, **{"lossless": True, **arguments})


def test_a_conversion_that_loses_warns():
    with pytest.warns(UserWarning, match="converted from CMYK"):
        encode(Image.new("CMYK", (4, 4)), lossless=True)


@every_palette
def test_a_palette_image_comes_back_through_pillow(make):
    file = io.BytesIO()
    make().save(file, "FRAC", lossless=True)
    assert facts(Image.open(file)) == facts(make())
    again = io.BytesIO()
    Image.open(file).save(again, "FRAC", lossless=True)
    assert again.getvalue() == file.getvalue() == encode(make(), lossless=True).to_bytes()


@every_palette
def test_a_palette_image_decodes_to_its_colours(make):
    code, colours = encode(make(), lossless=True), from_pil(make()).pixels
    assert code.shape == colours.shape and acer(make(), code) == 0
    assert torch.equal(decode(code), colours)
    assert torch.equal(decode(code, dtype=torch.float32, start=colours), colours / 255)
    assert torch.equal(decode(code, 0.5), colours[:, 1::2, 1::2])
    *_, last = decode_passes(code, 2)
    assert torch.equal(last, colours.repeat_interleave(2, 1).repeat_interleave(2, 2))
    assert decode(code, 0.3).shape == (len(colours), 6, 8)


def test_palettes_share_a_batch_with_other_images():
    images = [*(make() for make in PALETTE_IMAGES.values()), photo(20, 24, 1), photo(20, 24, 2)]
    codes = encode(images, lossless=True)
    assert codes == [encode(image, lossless=True) for image in images]
    assert all(map(torch.equal, decode(codes, 1.5), [decode(code, 1.5) for code in codes]))


def test_a_palette_image_is_turned_upright(tmp_path):
    exif = Image.Exif()
    exif[274] = 6
    PALETTE_IMAGES["plain"]().save(tmp_path / "a.png", exif=exif)
    assert torch.equal(decode(encode(tmp_path / "a.png", lossless=True)), read_image(tmp_path / "a.png"))


def test_a_palette_on_a_simulated_accelerator():
    code = encode(PALETTE_IMAGES["PA"](), lossless=True)
    with accelerator() as device:
        decoded = decode(FractalCode(code.to_bytes(), device), 1.5)
        assert decoded.device == device
        decoded = decoded.cpu()
    assert torch.equal(decoded, decode(code, 1.5))
