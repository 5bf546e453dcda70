import io

import numpy as np
import pytest
import torch
from PIL import Image, ImageOps

from tests.rasters import png_file
from torchfractal.io.pillow import from_pil

pytestmark = pytest.mark.filterwarnings("error")


def saved(image, file_format, **options):
    buffer = io.BytesIO()
    image.save(buffer, file_format, **options)
    return Image.open(buffer)


def png_row(width, bits, colour_type, row, key=None):
    return Image.open(png_file(width, bits, colour_type, [row], *[b"tRNS" + key] if key else []))


def samples(image):
    return from_pil(image).pixels.flatten(1).T.tolist()


@pytest.mark.parametrize("mode", ["P", "CMYK", "YCbCr", "LAB", "HSV", "RGBX"])
def test_colour_modes_become_rgb(mode):
    image = Image.new("RGB", (1, 1), (204, 102, 51)).convert(mode)
    assert samples(image)[0] == pytest.approx([204, 102, 51], abs=3)


@pytest.mark.parametrize(
    ("mode", "value", "expected", "dtype"),
    [("1", 1, 255, torch.uint8), ("F", 0.5, 0.5, torch.float32)]
    + [(mode, 40000, 40000, torch.uint16) for mode in ("I", "I;16", "I;16B")],
)
def test_grey_modes_keep_their_depth(mode, value, expected, dtype):
    pixels = from_pil(Image.new(mode, (1, 1), value)).pixels
    assert (pixels.item(), pixels.dtype) == (expected, dtype)


def test_signed_integers_are_shifted():
    picture = from_pil(Image.new("I", (1, 1), -5))
    assert picture.pixels.item() + picture.shift.offset == -5


def test_transparency_becomes_alpha():
    colour = Image.frombytes("RGB", (2, 1), bytes([1, 2, 3, 1, 2, 4]))
    palette = Image.frombytes("P", (2, 1), bytes([0, 1]))
    palette.putpalette(colour.tobytes())
    expected = [[1, 2, 3, 0], [1, 2, 4, 255]]
    assert samples(saved(colour, "PNG", transparency=(1, 2, 3))) == expected
    assert samples(saved(palette, "PNG", transparency=0)) == expected
    assert samples(png_row(2, 4, 0, b"\x1f", key=b"\0\x01")) == [[17, 0], [255, 255]]
    assert samples(png_row(2, 16, 0, b"\1\0\1\1", key=b"\1\0")) == [[256, 0], [257, 65535]]


@pytest.mark.parametrize("file_format", ["PNG", "TIFF"])
@pytest.mark.parametrize("orientation", range(1, 9))
def test_exif_orientation(file_format, orientation):
    image = Image.frombytes("L", (3, 2), bytes(range(6)))
    image.getexif()[0x0112] = orientation
    upright = np.asarray(ImageOps.exif_transpose(image)).tolist()
    assert from_pil(saved(image, file_format, exif=image.getexif())).pixels[0].tolist() == upright
    assert from_pil(image).pixels[0].tolist() == upright
    assert image.tobytes() == bytes(range(6))


def test_an_unusable_cmyk_profile_is_dropped():
    image = Image.new("CMYK", (1, 1))
    image.info["icc_profile"] = bytes(16) + b"CMYK"
    with pytest.warns(UserWarning, match="profile"):
        assert from_pil(image).icc_profile is None


def test_dropped_frames_and_depth_warn():
    frames = [Image.new("L", (1, 1), level) for level in (7, 9)]
    with pytest.warns(UserWarning, match="2 frames"):
        assert samples(saved(frames[0], "TIFF", save_all=True, append_images=frames[1:])) == [[7]]
    with pytest.warns(UserWarning, match="16-bit"):
        assert samples(png_row(1, 16, 4, b"\1\0\2\0")) == [[1, 2]]
    with pytest.warns(UserWarning, match="16-bit"):
        assert samples(Image.open(io.BytesIO(b"P6 1 1 65535\n" + b"\xff" * 6))) == [[255] * 3]


@pytest.mark.parametrize("suffix", ["gif", "tiff", "png", "jp2"])
def test_a_loaded_image_outlives_its_file(tmp_path, suffix):
    Image.new("L", (1, 1), 7).save(tmp_path / f"a.{suffix}")
    with Image.open(tmp_path / f"a.{suffix}") as image:
        image.load()
    assert samples(image) == [[7]]
