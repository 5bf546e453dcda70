from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image
from torchvision.transforms import v2

import torchfractal
from tests.palettes import mask
from tests.pictures import portrait
from torchfractal.io.pillow import to_pil


@pytest.mark.parametrize(
    ("option", "target"), [("", "photo.frac"), ("-o b.frac", "b.frac"), ("-o out", "out/photo.frac")]
)
def test_where_the_file_goes(run, option, target):
    Path("out").mkdir()
    status, out, _ = run(f"encode photo.png {option}")
    data = Path(target).read_bytes()
    assert status == 0
    assert data == torchfractal.encode("photo.png").to_bytes()
    assert f"{len(data):,} bytes" in out


def test_only_force_replaces_a_file(run, refused):
    Path("photo.frac").write_text("precious")
    assert "--force" in refused("encode photo.png")
    assert run("encode photo.png --force --quiet") == (0, "", "")
    assert torchfractal.load("photo.frac").shape == (3, 40, 48)


def test_the_output_is_checked_before_the_input_is_read(refused):
    Path("broken.png").write_text("not an image")
    assert "--force" in refused("encode broken.png -o photo.png")
    assert "broken.png" in refused("encode broken.png")


def test_the_input_is_never_replaced(refused):
    Path("out").mkdir()
    assert "is the input" in refused("encode photo.png -o out/../photo.png --force")


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("absent.png", "absent.png does not exist"),
        (".", "is a folder"),
        ("photo.png -o absent/a.frac", "no folder absent"),
        ("photo.png -o absent/", "no folder absent"),
        ("photo.png --device abacus", "abacus"),
    ],
)
def test_bad_arguments(refused, arguments, words):
    assert words in refused(f"encode {arguments}")


@pytest.mark.skipif(torch.cuda.is_available(), reason="needs a machine without a GPU")
def test_cuda_without_a_gpu(refused):
    assert "cuda" in refused("encode photo.png --device cuda").lower()


@pytest.mark.filterwarnings("default")
def test_a_misleading_extension_gives_a_warning(run):
    status, _, errors = run("encode photo.png -o small.jpg")
    assert status == 0
    assert "small.jpg is a .frac file" in errors
    assert run("encode photo.png -o small.bin --quiet") == (0, "", "")


@pytest.mark.filterwarnings("default")
@pytest.mark.parametrize(
    ("flags", "remedy"), [("--quality 95", "lower --quality"), ("--lossless", "leave it out")]
)
def test_growth_gives_one_warning_with_a_remedy(run, flags, remedy):
    Path("in").mkdir()
    for name in "ab":
        to_pil(portrait()).save(f"in/{name}.jpg", quality=30)
    before = Path("in/a.jpg").stat().st_size
    for line, count, result in (("in/a.jpg", 1, "in/a.frac"), ("in -o out -j 1", 2, "out/a.jpg.frac")):
        status, out, errors = run(f"encode {line} {flags}")
        sizes = f"{count * before:,} bytes became {count * Path(result).stat().st_size:,}"
        assert status == 0 and errors.count("warning") == 1 and sizes in errors and remedy in errors
        assert f"{count * before:,} bytes" in out
    assert sizes in run(f"encode {line} {flags}").out  # Skipped files count too.
    assert run("encode in -o small --quality 10 -j 1").err == ""


@pytest.mark.parametrize("dtype", [torch.uint8, torch.uint16, torch.float32])
def test_a_short_side_reduces_with_antialiasing_and_never_enlarges(run, dtype):
    image = v2.functional.to_dtype(portrait(), dtype, scale=True)
    np.save("in.npy", image.permute(1, 2, 0).numpy())
    run("encode in.npy -o small.frac --short-side 50 --quality 100")
    expected = v2.Resize(50, v2.InterpolationMode.BICUBIC)(portrait() / 255).clamp(0, 1)
    assert torchfractal.psnr(torchfractal.decode("small.frac"), expected) > 48
    run("encode in.npy -o same.frac --short-side 171")
    assert torchfractal.load("same.frac") == torchfractal.encode(image)


@pytest.mark.parametrize("flags", ["--lossless", "--quality 100"])
def test_a_reduced_mask_takes_the_nearest_index(run, flags):
    mask().save("mask.png")
    run(f"encode mask.png --short-side 7 {flags}")
    expected = mask().resize((8, 7), Image.Resampling.NEAREST)
    assert torchfractal.psnr(torchfractal.decode("mask.frac"), expected.convert("RGB")) > 45
    if flags == "--lossless":
        assert np.array_equal(torchfractal.decode("mask.frac", indices=True)[0], expected)


@pytest.mark.filterwarnings("default")
def test_reducing_a_grey_mask_gives_a_warning(run):
    Image.fromarray(np.asarray(mask())).save("mask.png")
    assert "class numbers" in run("encode mask.png --short-side 7 --lossless").err


def test_the_limit_on_pixels_has_a_flag(run, refused):
    before = Image.MAX_IMAGE_PIXELS
    error = refused("encode photo.png --max-pixels 1000")
    assert "--max-pixels none" in error and "PIL" not in error
    assert (
        run("encode photo.png --max-pixels 1920")[::2]
        == run("encode photo.png -f --max-pixels none")[::2]
        == (0, "")
    )
    assert before == Image.MAX_IMAGE_PIXELS
