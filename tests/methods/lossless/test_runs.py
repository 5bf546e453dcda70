"""Masks coded by their runs."""

import io

import numpy as np
import pytest
import torch
from PIL import Image

from experiments.masks import regions
from tests.pictures import photo, text
from tests.reference import runs as reference
from torchfractal import FormatError, FractalCode, decode, encode
from torchfractal.io.pillow import to_pil
from torchfractal.methods import Adaptive, lossless
from torchfractal.methods.lossless.encoder.runs import MAX_WIDTH
from torchfractal.methods.lossless.format import runs as layout
from torchfractal.methods.lossless.format.runs import RUN

FAST = Adaptive(fast_decode=True)


@pytest.mark.parametrize("dtype", [np.uint8, np.uint16])
def test_any_image_comes_back_from_both_decoders(dtype):
    random = np.random.default_rng(0)
    for seed in range(60):
        channels, height, width = random.integers(1, [5, 30, 60]).tolist()
        classes = regions(height, width, roughness=random.choice([0, 0.5, 3]), seed=seed)[0].numpy()
        noisy = np.where(random.random(classes.shape) < random.choice([0, 0.05, 1]), classes[::-1], classes)
        pixels = random.integers(np.iinfo(dtype).max, size=(channels, 12), dtype=dtype, endpoint=True)[
            :, noisy
        ]
        pixels = np.pad(pixels, ((0, 0), (0, 0), (0, 5 * width)), "edge")  # Runs must be long on average.
        data = lossless.write_runs(pixels)
        assert np.array_equal(lossless.read_runs(data, pixels.shape, dtype), pixels)
        assert np.array_equal(reference.decode(data, pixels.shape), pixels)


def test_an_edge_may_swing_across_the_widest_image():
    pixels = np.zeros((1, 6, MAX_WIDTH), np.uint8)
    pixels[:, ::2, 1:] = pixels[:, 1::2, -1:] = 1
    assert np.array_equal(lossless.read_runs(lossless.write_runs(pixels), pixels.shape, np.uint8), pixels)
    assert lossless.write_runs(np.zeros((1, 1, MAX_WIDTH + 1), np.uint8)) is None


def test_damage_is_refused():
    pixels = regions().numpy()
    data = lossless.write_runs(pixels)
    for damaged, shape in [
        (data[:-1], (1, 60, 80)),
        (data + b"\0", (1, 60, 80)),
        (data, (1, 59, 80)),
        (b"", (1, 1, 1)),
    ]:
        with pytest.raises(FormatError, match="exact pixels"):
            lossless.read_runs(damaged, shape, np.uint8)
    with pytest.raises(FormatError, match="above 255"):
        lossless.read_runs(lossless.write_runs(pixels + np.uint16(300)), pixels.shape, np.uint8)


def test_too_many_runs_are_refused_before_they_are_allocated():
    stripes = np.zeros(40, RUN)
    stripes["end"], stripes["colour"], stripes["follows"] = np.arange(1, 41), np.arange(40) % 2, -1
    data = layout.write(layout.Runs(np.array([[0, 1]]), stripes), 1, 40)
    with pytest.raises(FormatError, match="runs"):
        lossless.read_runs(data, (1, 1, 40), np.uint8)


def test_a_mask_takes_runs_only_when_asked_and_stays_far_below_png():
    mask = regions(480, 640)
    to_pil(mask).save(png := io.BytesIO(), "PNG")
    usual, fast = encode(mask, lossless=True), encode(mask, FAST, lossless=True)
    assert (usual.version, fast.version) == (2, 4) and fast.method == FAST
    assert len(fast.to_bytes()) < min(len(usual.to_bytes()), 0.4 * png.tell())
    assert encode(mask, tune="models", lossless=True).version == 4
    assert torch.equal(decode(FractalCode.from_bytes(fast.to_bytes())), mask)


@pytest.mark.parametrize("image", [photo(), text(200, 300)], ids=["photograph", "text"])
def test_other_images_keep_their_cells(image):
    assert encode(image, FAST, lossless=True) == encode(image, lossless=True)


@pytest.mark.parametrize(
    "view",
    [{"crop": (3, 5, 30, 41)}, {"size": (17, 23)}, {"size": (17, 23), "indices": True}, {"scale": 0.5}],
    ids=str,
)
def test_views_are_those_of_cells(view):
    indexed = Image.fromarray(regions()[0].numpy())
    indexed.putpalette(bytes(range(0, 252, 7)))
    for mask in (regions(), indexed, (regions().int() * 300).to(torch.uint16)):
        codes = [encode(mask, method, lossless=True) for method in (FAST, Adaptive())]
        assert codes[0].version == 4 and torch.equal(*decode(codes, **view))
