from pathlib import Path

import pytest
import torch
from PIL import Image, ImageCms

import torchfractal


@pytest.fixture(autouse=True)
def encoded(workspace):
    torchfractal.encode("photo.png").save("a.frac")


@pytest.mark.parametrize(
    ("flags", "options"),
    [("", {}), ("--scale 2", {"scale": 2}), ("--scale 0.5", {"scale": 0.5}), ("--passes 1", {"passes": 1})],
)
def test_pixels_equal_the_librarys(run, flags, options):
    assert run(f"decode a.frac {flags}").status == 0
    assert torch.equal(torchfractal.read_image("a.png"), torchfractal.decode("a.frac", **options))


def test_the_icc_profile_survives(run):
    profile = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    Image.new("RGB", (9, 9), "teal").save("tagged.png", icc_profile=profile)
    run("encode tagged.png")
    run("decode tagged.frac -o back.png")
    with Image.open("back.png") as image:
        assert image.info["icc_profile"] == profile


def test_max_pixels_limits_the_output(run, refused):
    assert "pixels" in refused("decode a.frac --scale 2 --max-pixels 4000")
    assert run("decode a.frac --max-pixels 4000").status == 0
    assert run("decode a.frac --scale 2 --max-pixels none --force").status == 0


def test_bad_input_writes_nothing(refused):
    Path("cut.frac").write_bytes(Path("a.frac").read_bytes()[:-5])
    refused("decode cut.frac")
    refused("decode photo.png -o b.png")
    assert "scale" in refused("decode a.frac --scale 0")
    assert ".nonsense" in refused("decode a.frac -o b.nonsense")
    assert "--force" in refused("decode a.frac -o photo.png")


def test_a_crop_and_a_size(run, refused):
    run("encode photo.png")
    assert run("decode photo.frac -o part.png --crop 3 4 20 30 --size 10 12").status == 0
    expected = torchfractal.decode("photo.frac", crop=(3, 4, 20, 30), size=(10, 12))
    assert torchfractal.read_image("part.png").equal(expected)
    assert "outside the image" in refused("decode photo.frac -o b.png --crop 30 4 20 30")
    assert "not allowed with" in refused("decode photo.frac -o b.png --scale 2 --size 8 8", 2)
