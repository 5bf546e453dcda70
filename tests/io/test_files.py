import io
import subprocess
import sys

import numpy as np
import pytest
import torch
from PIL import Image, ImageCms

from tests.rasters import DTYPES, depth_map, raster, same
from torchfractal._support.errors import LossWarning
from torchfractal.images.picture import Picture
from torchfractal.io.files import read_image, read_picture, write_image, write_picture
from torchfractal.io.formats import default_suffix

pytestmark = pytest.mark.filterwarnings("error")

SRGB = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()


def noise(channels, dtype="uint8"):
    levels = np.random.default_rng(0).random((channels, 5, 7))
    return torch.from_numpy((levels if dtype == "float32" else levels * np.iinfo(dtype).max).astype(dtype))


@pytest.mark.parametrize(
    ("suffix", "channels", "dtype"),
    [(suffix, n, "uint8") for suffix in ("PNG", "tiff", "jp2", "tga") for n in (1, 2, 3, 4)]
    + [(suffix, 1, "uint16") for suffix in ("png", "tiff", "pgm", "jp2")]
    + [(suffix, n, "uint16") for suffix in ("png", "tif") for n in (2, 3, 4)]
    + [("tiff", 5, "uint8"), ("tiff", 16, "uint16"), ("tiff", 5, "float32")]
    + [("webp", 4, "uint8"), ("bmp", 3, "uint8"), ("npy", 3, "uint16"), ("npy", 16, "float32")],
)
def test_round_trip_is_exact(tmp_path, suffix, channels, dtype):
    image, path = noise(channels, dtype), tmp_path / f"a.{suffix}"
    with torch.device("meta"):
        write_image(image, path)
        back = read_image(path)
    assert back.dtype == image.dtype
    assert torch.equal(back, image)


def test_floats_are_clamped_and_rounded(tmp_path):
    write_image(torch.tensor([[-0.01, 0.999, 1.01]]), tmp_path / "a.png")
    assert read_image(tmp_path / "a.png").tolist() == [[[0, 255, 255]]]


@pytest.mark.parametrize("suffix", ["tiff", "npy"])
@pytest.mark.parametrize("channels", [1, 2, 3, 4, 16])
@pytest.mark.parametrize("dtype", DTYPES)
def test_raw_pixels_come_back_in_their_dtype(tmp_path, suffix, channels, dtype):
    pixels = torch.from_numpy(raster(dtype, channels))
    write_picture(Picture(pixels, raw=True), tmp_path / f"a.{suffix}")
    picture = read_picture(tmp_path / f"a.{suffix}", raw=True)
    assert picture.raw and same(picture.pixels, pixels)
    write_image(pixels, tmp_path / f"b.{suffix}")
    assert same(read_image(tmp_path / f"b.{suffix}"), pixels)


@pytest.mark.parametrize("suffix", ["tiff", "npy"])
def test_raw_floats_in_range_booleans_and_bfloat16_are_exact_too(tmp_path, suffix):
    path, unit = tmp_path / f"a.{suffix}", noise(3, "float32")
    for pixels, expected in [
        (unit.double() / 3,) * 2,
        (unit > 0.5,) * 2,
        (unit.bfloat16(), unit.bfloat16().float()),
    ]:
        write_picture(Picture(pixels, raw=True), path)
        assert same(read_picture(path, raw=True).pixels, expected)


def test_an_ordinary_image_keeps_the_dtype_that_release_2_gave_it(tmp_path):
    unit, levels = noise(3, "float32"), noise(1, "int16")
    write_image(unit, tmp_path / "a.tiff")
    assert same(read_image(tmp_path / "a.tiff"), (unit * 255).round().to(torch.uint8))
    write_image(unit.double(), tmp_path / "a.npy")
    assert same(read_image(tmp_path / "a.npy"), unit)
    write_picture(Picture(levels, raw=True), tmp_path / "a.tiff")
    assert same(read_image(tmp_path / "a.tiff"), levels.to(torch.uint16))
    write_image(levels, tmp_path / "a.png")
    assert same(read_image(tmp_path / "a.png"), levels.to(torch.uint16))


def test_a_depth_map_is_clamped_only_by_a_format_for_pictures_and_with_a_warning(tmp_path):
    for suffix in ("tiff", "npy"):
        write_image(depth_map(), tmp_path / f"a.{suffix}")
        assert same(read_image(tmp_path / f"a.{suffix}"), depth_map())
        with pytest.warns(LossWarning, match="22% of its samples.*max_error="):
            assert read_picture(tmp_path / f"a.{suffix}").pixels.max() == 1
    with pytest.warns(LossWarning, match=r"22% of its samples.*\.tiff or \.npy"):
        write_image(depth_map(), tmp_path / "a.png")


@pytest.mark.parametrize(
    ("image", "start"),
    [
        (noise(3, "float32"), b"\x89PNG"),
        (noise(3, "uint16"), b"\x93NUM"),
        (noise(5, "float32"), b"\x93NUM"),
        (noise(1, "int16") - 20000, b"II*\0"),
        (depth_map(), b"II*\0"),
    ],
)
def test_a_file_object_gets_a_format_that_holds_the_image(image, start):
    write_image(image, file := io.BytesIO())
    assert file.getvalue().startswith(start)


def test_default_suffixes():
    kinds = [(4, torch.uint8), (1, torch.uint16), (5, torch.uint8), (3, torch.uint16), (1, torch.int16)]
    assert [default_suffix(*kind, None) for kind in kinds] == [".png", ".png", ".npy", ".npy", ".tiff"]


@pytest.mark.parametrize("dtype", ["uint8", "uint16"])
@pytest.mark.parametrize("suffix", ["png", "tiff"])
def test_profile_is_kept_at_any_depth(tmp_path, suffix, dtype):
    write_image(noise(3, dtype), tmp_path / f"a.{suffix}", icc_profile=SRGB)
    assert read_picture(tmp_path / f"a.{suffix}").icc_profile == SRGB


@pytest.mark.parametrize("suffix", ["jpg", "webp", "avif"])
def test_profile_is_kept(tmp_path, suffix):
    write_image(noise(3), tmp_path / f"a.{suffix}", icc_profile=SRGB)
    assert read_picture(tmp_path / f"a.{suffix}").icc_profile == SRGB


@pytest.mark.parametrize(("name", "loss"), [("a.bmp", "profile"), ("a.npy", "profile"), ("a.gif", "256")])
def test_lesser_losses_warn(tmp_path, name, loss):
    with pytest.warns(UserWarning, match=loss):
        write_image(noise(3), tmp_path / name, icc_profile=SRGB if loss == "profile" else None)


@pytest.mark.parametrize(
    ("name", "image", "cause"),
    [
        ("a.jpg", noise(4), "alpha"),
        ("a.ppm", noise(4), "alpha"),
        ("a.webp", noise(1, "uint16"), "16 bits"),
        ("a.ppm", noise(3, "uint16"), "16 bits in 3 channels; use .png, .tiff or .npy"),
        ("a.png", noise(5), "5 channels; use .tiff or .npy"),
        ("a.png", noise(1, "int16") - 20000, "int16 samples; use .tiff or .npy"),
        ("a.jpg", noise(3, "float32") * 255, r"float32 samples; use .tiff or .npy.*\[0, 1\]"),
        ("a.txt", noise(3), "extension"),
    ],
)
def test_refuses_a_format_that_cannot_hold_the_image(tmp_path, name, image, cause):
    with pytest.raises(ValueError, match=f"{name}: .*{cause}"):
        write_image(image, tmp_path / name)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(("suffix", "dtype"), [("png", "uint8"), ("npy", "uint8"), ("png", "uint16")])
def test_truncated_files_give_one_line(tmp_path, suffix, dtype):
    path = tmp_path / f"a.{suffix}"
    write_image(noise(3, dtype), path)
    data = path.read_bytes()
    for length in (0, 10, 40, len(data) - 40):
        path.write_bytes(data[:length])
        with pytest.raises(ValueError, match=rf"^cannot read .*a\.{suffix}: .+$"):
            read_image(path)


@pytest.mark.parametrize(
    ("name", "image"), [("a.png", noise(1)), ("a.png", noise(3, "uint16")), ("a.tif", noise(6))]
)
def test_missing_and_oversized_files(tmp_path, monkeypatch, name, image):
    with pytest.raises(FileNotFoundError):
        read_image(tmp_path / name)
    write_image(image, tmp_path / name)
    monkeypatch.setattr(Image, "MAX_IMAGE_PIXELS", 4)
    with pytest.raises(ValueError, match="MAX_IMAGE_PIXELS"):
        read_image(tmp_path / name)


def test_an_unknown_format_is_not_called_damaged():
    with pytest.raises(
        ValueError, match="no header of a supported kind of image; if it is an image, convert"
    ):
        read_image(io.BytesIO(b"v/1\1" + bytes(400)))


@pytest.mark.slow
def test_ordinary_files_import_neither_tifffile_nor_imagecodecs(tmp_path):
    script = """
import sys, torch, torchfractal
for name in sys.argv[1:]:
    torchfractal.write_image(torch.zeros(3, 8, 8), name)
    torchfractal.read_image(name)
assert not {"tifffile", "imagecodecs"} & set(sys.modules)
"""
    assert (
        subprocess.run([sys.executable, "-c", script, tmp_path / "a.png", tmp_path / "a.jpg"]).returncode == 0
    )
