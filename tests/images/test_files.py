import numpy as np
import pytest
import torch
from PIL import Image, ImageCms

from torchfractal.images.files import read_image, read_picture, write_image

pytestmark = pytest.mark.filterwarnings("error")

SRGB = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()


def noise(channels, dtype="uint8"):
    levels = np.random.default_rng(0).random((channels, 5, 7))
    return torch.from_numpy((levels if dtype == "float32" else levels * np.iinfo(dtype).max).astype(dtype))


@pytest.mark.parametrize(
    ("suffix", "channels", "dtype"),
    [(suffix, n, "uint8") for suffix in ("PNG", "tiff", "jp2", "tga") for n in (1, 2, 3, 4)]
    + [(suffix, 1, "uint16") for suffix in ("png", "tiff", "pgm", "jp2")]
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


@pytest.mark.parametrize("suffix", ["png", "tiff", "jpg", "webp", "avif"])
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
        ("a.png", noise(3, "uint16"), "npy"),
        ("a.png", noise(5), "npy"),
        ("a.txt", noise(3), "extension"),
    ],
)
def test_refuses_a_format_that_cannot_hold_the_image(tmp_path, name, image, cause):
    with pytest.raises(ValueError, match=f"{name}: .*{cause}"):
        write_image(image, tmp_path / name)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("suffix", ["png", "npy"])
def test_truncated_files_give_one_line(tmp_path, suffix):
    path = tmp_path / f"a.{suffix}"
    write_image(noise(3), path)
    data = path.read_bytes()
    for length in (0, 10, 40, len(data) - 40):
        path.write_bytes(data[:length])
        with pytest.raises(ValueError, match=rf"^cannot read .*a\.{suffix}: .+$"):
            read_image(path)


def test_missing_and_oversized_files(tmp_path, monkeypatch):
    with pytest.raises(FileNotFoundError):
        read_image(tmp_path / "a.png")
    write_image(noise(1), tmp_path / "a.png")
    monkeypatch.setattr(Image, "MAX_IMAGE_PIXELS", 4)
    with pytest.raises(ValueError, match="MAX_IMAGE_PIXELS"):
        read_image(tmp_path / "a.png")
