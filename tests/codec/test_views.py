"""``crop=``, ``size=`` and ``indices=``, each against decoding the whole image first."""

import random

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from torch.testing import assert_close

from experiments.accelerator import accelerator
from tests.devices import assert_same_pixels, distance
from tests.golden.test_golden import FILES
from tests.palettes import PALETTE_IMAGES, mask
from tests.pictures import photo, portrait, screenshot
from torchfractal import FormatError, FractalCode, decode, encode, load, methods, psnr
from torchfractal.kernels import collage
from torchfractal.methods import Adaptive

# Other dtypes are in test_measurements. Labels and no-data values are resized otherwise, and have tests too.
SMALL_FILES = [
    path
    for path in FILES
    if not any(kind in path.stem for kind in ("poster", "labels", "no-data"))
    and FractalCode(path.read_bytes()).dtype in (torch.uint8, torch.uint16)
]
every_file = pytest.mark.parametrize("path", SMALL_FILES, ids=lambda path: f"{path.parent.name}-{path.stem}")


def rectangles(height, width, count):
    generator = random.Random(0)
    yield from [(0, 0, height, width), (height - 1, width - 1, 1, 1)]
    for _ in range(count):
        top, left = generator.randrange(height), generator.randrange(width)
        yield top, left, generator.randint(1, height - top), generator.randint(1, width - left)


def cut(image, top, left, height, width):
    return image[:, top : top + height, left : left + width]


def resized(image, size):
    return F.interpolate(image[None].cpu().float(), size, mode="bilinear", antialias=True)[0]


@pytest.fixture(scope="module")
def large():
    """Large enough that a crop leaves most roots out, with text and a photograph."""
    image = F.interpolate(portrait()[None], (390, 450), mode="bilinear")[0]
    image[:, :128, :192] = screenshot()
    return image


@every_file
def test_a_crop_is_that_slice_of_every_golden_file(path, device):
    code = load(path)
    whole = decode(code, device=device)
    for crop in rectangles(*code.shape[1:], 3):
        assert distance(decode(code, crop=crop, device=device), cut(whole, *crop)) <= 1


@pytest.mark.parametrize(
    "method", [Adaptive(), Adaptive(7), Adaptive(tune="models"), Adaptive(1, residual=False)], ids=repr
)
@pytest.mark.parametrize("passes", [None, 1, 9])
def test_a_crop_of_a_large_image_has_all_that_it_depends_on(large, method, passes, device):
    code = encode(large.to(device), method, quality=35)
    tolerance = {} if device.type == "cpu" else {"atol": 1e-4, "rtol": 0}
    whole = decode(code, dtype=torch.float32, passes=passes)
    for crop in rectangles(390, 450, 25):
        assert_close(
            decode(code, crop=crop, dtype=torch.float32, passes=passes), cut(whole, *crop), **tolerance
        )


def test_a_crop_draws_little_more_than_itself(monkeypatch):
    drawn, iterate = [], collage.iterate
    code = encode(photo(512, 512), Adaptive(fast_decode=True))  # This tune has maps everywhere.
    monkeypatch.setattr(collage, "iterate", lambda *args: drawn.append(args) or iterate(*args))
    decode(code), decode(code, crop=(200, 200, 40, 40))
    (whole, _, whole_plan), (part, _, plan) = drawn
    assert part.size <= whole.size / 4 and 0 < plan.pixels < whole_plan.pixels / 4


@pytest.mark.parametrize("method", methods.BY_NAME)
@pytest.mark.parametrize("scale", [0.25, 0.5, 2, 3])
def test_a_crop_comes_before_the_scale(method, scale, device):
    code, crop = encode(photo(64, 96).to(device), method), (16, 32, 32, 48)
    expected = cut(decode(code, scale), *(round(length * scale) for length in crop))
    assert distance(decode(code, scale, crop=crop), expected) <= 1
    assert (
        decode(code, 0.3 * scale, crop=(3, 5, 11, 21)).shape
        == decode(encode(photo(11, 21)), 0.3 * scale).shape
    )


def test_an_enlarged_crop_of_a_large_image(large, device):
    code = encode(large.to(device), quality=35)
    whole = decode(code, 2)
    for crop in rectangles(390, 450, 6):
        assert distance(decode(code, 2, crop=crop), cut(whole, *(2 * length for length in crop))) <= 1


@every_file
def test_a_size_resizes_every_golden_file(path, device):
    code = load(path)
    for crop, size in zip(rectangles(*code.shape[1:], 1), [(19, 33), (2, 3), (40, 9)], strict=True):
        expected = resized(cut(decode(code, dtype=torch.float32), *crop), size)
        assert psnr(decode(code, crop=crop, size=size, dtype=torch.float32, device=device), expected) >= 40
        found = decode(code, crop=crop, size=size, device=device)
        assert (found.dtype, found.device) == (code.dtype, device)


@pytest.mark.parametrize("quality", [1, 15, 75])
@pytest.mark.parametrize("size", [(100, 85), (60, 50), (224, 224), (1, 1)], ids=str)
def test_a_size_is_faithful_at_any_quality(quality, size, device):
    code = encode(portrait().to(device), quality=quality)
    assert psnr(decode(code, size=size), resized(decode(code), size) / 255) >= 43


def test_a_list_equals_its_images_alone(large, device):
    large = large.to(device)
    codes = [encode(large, quality=quality) for quality in (5, 60, 62)] + [encode(large[:1, :300], "jacquin")]
    view = {"crop": (140, 100, 150, 210), "size": (50, 70)}
    for code, decoded in zip(codes, decode(codes, **view), strict=True):
        assert_same_pixels(decoded, decode(code, **view), device)


@pytest.mark.parametrize("method", ["adaptive", "jacquin"])
def test_gradients_reach_the_start(method, device):
    code = encode(portrait()[:, 60:124, 60:124].to(device), method)
    start = torch.rand(3, 64, 64).to(device).requires_grad_()
    options = {"start": start, "passes": 2, "dtype": torch.float32}
    found = decode(code, crop=(5, 9, 40, 30), size=(25, 25), **options)
    expected = resized(cut(decode(code, **options), 5, 9, 40, 30), (25, 25))
    gradients = [torch.autograd.grad(image.square().sum(), start)[0] for image in (found, expected)]
    assert gradients[0].any()
    assert_close(*gradients, atol=1e-4, rtol=1e-3)


@pytest.mark.parametrize(
    "name", ["adaptive-screenshot", "adaptive-outliers", "jacquin-outliers", "lossless-palette-plain"]
)
def test_on_a_simulated_accelerator(name):
    code, view = (
        load(next(path for path in FILES if path.stem == name)),
        {"crop": (2, 3, 17, 15), "size": (9, 20)},
    )
    with accelerator() as device:
        found = decode(code, **view, device=device)
        assert found.device == device
        assert distance(found.cpu(), decode(code, **view)) <= 1


@pytest.mark.parametrize("name", PALETTE_IMAGES)
def test_indices_are_never_blended(name, device):
    image = PALETTE_IMAGES[name]()
    code, labels = (
        encode(image, lossless=True, device=device),
        torch.from_numpy(np.atleast_3d(image)[None, ..., 0] * np.uint8(1)),
    )
    assert torch.equal(decode(code, indices=True).cpu(), labels)
    expected = F.interpolate(cut(labels, 3, 2, 15, 20)[None], (32, 7), mode="nearest-exact")[0]
    assert torch.equal(decode(code, crop=(3, 2, 15, 20), size=(32, 7), indices=True).cpu(), expected)


def test_indices_keep_their_numbers_in_any_dtype(device):
    code = encode(mask(), lossless=True, device=device)
    assert torch.equal(decode(code, dtype=torch.float32, indices=True), decode(code, indices=True).float())


@pytest.mark.parametrize("dtype", [torch.uint8, torch.uint16])
def test_a_lossless_grey_mask_is_not_blended_either(dtype, device):
    labels = (torch.randint(3, (1, 12, 12)) * 100).to(dtype)
    found = decode(encode(labels.to(device), lossless=True), size=(31, 5), indices=True)
    assert found.dtype == dtype and set(found.flatten().tolist()) == {0, 100, 200}


def test_other_images_ignore_indices(rgb, grey, device):
    for code in encode([rgb, grey], device=device):
        assert torch.equal(decode(code, size=(9, 9), indices=True), decode(code, size=(9, 9)))


@pytest.mark.parametrize(
    ("view", "error", "message"),
    [
        ({"crop": (0, 0, 41, 48)}, ValueError, "outside the image, which is 40 high and 48 wide"),
        ({"crop": (0, 48, 1, 1)}, ValueError, "outside the image"),
        ({"crop": (-1, 0, 4, 4)}, ValueError, "the top of crop must be from 0"),
        ({"crop": (0, 0, 4, 0)}, ValueError, "the width of crop must be from 1"),
        ({"crop": (0, 0, 4.5, 4)}, TypeError, "the height of crop must be an integer"),
        ({"crop": (4, 4)}, ValueError, r"\(top, left, height, width\)"),
        ({"size": 224}, TypeError, r"\(height, width\)"),
        ({"size": (8, 8), "scale": 2}, ValueError, "either scale or size"),
        ({"size": (20_000, 20_000)}, FormatError, "max_pixels"),
        ({"indices": 1}, TypeError, "True or False"),
    ],
)
def test_bad_views_are_named(rgb, view, error, message):
    with pytest.raises(error, match=message):
        decode(encode(rgb), **view)
