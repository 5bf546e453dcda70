"""``fast_decode`` changes a file's bytes, and nothing else."""

import itertools
import warnings
from contextlib import nullcontext
from dataclasses import replace

import pytest
import torch

from tests.inside import exact_share
from tests.pictures import photo, portrait, screenshot, text
from tests.tiling import small_tiles
from torchfractal import FormatError, FractalCode, decode, encode, nn, predict_psnr, psnr
from torchfractal.bitstream import container
from torchfractal.codec.code import file_of
from torchfractal.methods import Adaptive

TUNES = "psnr", "perceptual", "models"
every_tune = pytest.mark.parametrize("tune", TUNES)


def assert_same_picture(image, quality=None, **settings):
    """Return the code in the static layout."""
    slow, fast = (encode(image, Adaptive(fast_decode=f, **settings), quality=quality) for f in (False, True))
    assert slow.version < fast.version == 4
    expected = decode(slow.to_bytes(), dtype=torch.float32)
    assert torch.equal(decode(fast.to_bytes(), dtype=torch.float32), expected)
    assert torch.equal(decode(fast), decode(slow))
    return fast


@every_tune
@pytest.mark.parametrize("effort", [1, 5, 9])
def test_the_same_picture_at_any_effort(rgb, tune, effort):
    assert_same_picture(rgb, tune=tune, effort=effort)


@pytest.mark.parametrize(
    ("quality", "tune"), list(zip([1, 2, *range(10, 100, 10), 99, 100], itertools.cycle(TUNES)))
)
def test_the_same_picture_at_any_quality(quality, tune):
    assert_same_picture(portrait()[:, 40:110, 50:130], quality, tune=tune, effort=2)


@every_tune
@pytest.mark.parametrize("part", ["residual", "fractal"])
def test_the_same_picture_from_the_pure_and_the_transform_coder(rgb, tune, part):
    assert_same_picture(rgb, tune=tune, **{part: False})


@pytest.mark.parametrize("shape", [(1, 1, 3), (9, 70, 1), (70, 5, 2), (33, 33, 4), (20, 24, 16)], ids=str)
@pytest.mark.parametrize("dtype", [torch.uint8, torch.uint16, torch.int16, torch.float32], ids=str)
def test_the_same_picture_at_any_shape_and_depth(shape, dtype):
    factor = {torch.uint8: 1, torch.float32: 1 / 255}.get(dtype, 97)
    assert_same_picture(
        (photo(*shape).float() * factor).to(dtype), tune="models", effort=2, fractal=shape[0] > 1
    )


@every_tune
def test_the_same_picture_beside_exact_cells(tune):
    page = text(140, 200)
    page[:, 70:110, 70:120] = photo(40, 50)
    assert 0 < exact_share(assert_same_picture(page, 50, tune=tune, effort=2)) < 1


def test_the_same_picture_in_tiles_of_which_some_have_no_tree():
    with small_tiles():
        code = assert_same_picture(screenshot(80, 192), 60, effort=2)
    file = file_of(code)
    payloads = [file.header.tiles.tile_in(code.to_bytes(), n) for n in file.header.tiles.tiling.numbers]
    assert set(map(file.coder.is_lossless, payloads)) == {False, True}
    assert torch.equal(decode(code, crop=(50, 60, 25, 90)), decode(code)[:, 50:75, 60:150])


def test_lists_may_mix_the_layouts():
    images = [photo(64, 96), text(), screenshot(64, 96), photo(64, 96, seed=1), photo(20, 30, channels=1)]
    slow, fast = (encode(images, Adaptive(2, fast_decode=f)) for f in (False, True))
    assert fast == [encode(image, Adaptive(2, fast_decode=True)) for image in images]
    for view in {}, {"crop": (3, 5, 15, 20)}, {"size": (9, 9)}:
        expected = [decode(code, **view) for code in slow]
        found = decode([code.to_bytes() for code in slow + fast], **view)
        assert all(itertools.starmap(torch.equal, zip(found, 2 * expected, strict=True)))


@every_tune
def test_a_size_and_a_psnr_are_met(tune):
    image, method = portrait()[:, 20:140, 30:150], Adaptive(2, tune=tune, fast_decode=True)
    sized, faithful = encode(image, method, bpp=1), encode(image, method, psnr=33)
    assert sized.version == faithful.version == 4
    assert 0.96 <= 8 * len(sized.to_bytes()) / 120**2 <= 1
    assert 33 <= psnr(image, decode(faithful.to_bytes())) <= 33.3


def test_a_size_is_met_in_tiles():
    with small_tiles():
        code = encode(portrait()[:, :128, :128], Adaptive(1, tune="models"), bpp=1.5)
    assert code.version == 4 and 0.95 * 1.5 <= code.bpp <= 1.5


@every_tune
@pytest.mark.parametrize("estimator", [None, "full"])
def test_predictions_and_their_warnings_are_the_same(tune, estimator):
    def predicted(fast_decode):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            found = predict_psnr(portrait(), Adaptive(tune=tune, fast_decode=fast_decode), estimator)
        return found, [str(warning.message) for warning in caught]

    (slow, expected_warnings), (fast, found_warnings) = predicted(False), predicted(True)
    assert (fast.psnr, fast.estimator, found_warnings) == (slow.psnr, slow.estimator, expected_warnings)
    assert fast.bpp == pytest.approx(slow.bpp, rel=0.15)


@pytest.mark.parametrize("tracked", [False, True])
def test_the_layer_gives_the_size_of_the_real_file(tracked):
    images = torch.stack([photo(64, 96), screenshot(64, 96), text()]) / 255
    methods = [Adaptive(2, fast_decode=f) for f in (False, True)]
    slow, fast = (nn.FractalCodec(method)(images.requires_grad_(tracked)) for method in methods)
    sizes = [len(code.to_bytes()) for code in encode(images, methods[1])]
    assert (fast.bpp * 64 * 96 / 8).tolist() == pytest.approx(sizes)
    assert torch.equal(fast.x_hat, slow.x_hat)


@every_tune
@pytest.mark.parametrize("fast_decode", [None, False, True])
def test_a_file_states_the_method_that_makes_it_again(rgb, tune, fast_decode):
    method = Adaptive(1, tune=tune, fast_decode=fast_decode)
    code = FractalCode.from_bytes(encode(rgb, method).to_bytes())
    is_static = fast_decode or (fast_decode is None and tune == "models")
    assert (code.version == 4) == code.method.fast_decode == is_static
    assert code.method == method and hash(code.method) == hash(method)
    assert code.method != replace(method, fast_decode=not is_static)
    assert encode(rgb, code.method) == code


@pytest.mark.parametrize("tune", ["psnr", "models"])
@pytest.mark.parametrize("tiled", [False, True])
@pytest.mark.parametrize(
    ("image", "target"),
    [
        pytest.param(photo(66, 70), {"lossless": True}, id="lossless"),
        pytest.param(photo(66, 70).float().log1p(), {"max_error": 0.01}, id="measurements"),
        pytest.param(text(128, 128), {"quality": 95}, id="wholly-exact"),
    ],
)
def test_a_file_without_a_tree_does_not_need_version_4(image, target, tiled, tune):
    with small_tiles() if tiled else nullcontext():
        slow, fast = (encode(image, Adaptive(2, tune=tune, fast_decode=f), **target) for f in (False, True))
    assert fast.to_bytes() == slow.to_bytes() and fast.version < 4


@pytest.mark.parametrize("target", [{}, {"lossless": True}, {"max_error": 2}], ids=str)
def test_settings_that_name_the_static_layout_need_version_4(rgb, target):
    header, body = container.unpack(encode(rgb, Adaptive(1, fast_decode=True), **target).to_bytes())
    Adaptive.unpack(body)
    body = Adaptive(1, fast_decode=True).pack() + body.rest()
    assert decode(container.pack(header._replace(version=4), body)).shape == rgb.shape
    with pytest.raises(FormatError, match="version 4"):
        decode(container.pack(header._replace(version=3), body))


@pytest.mark.parametrize("more", [0x00, 0x80, 0x03, 0x21, 0xC1])
def test_unknown_settings_ask_for_a_newer_release(rgb, more):
    header, body = container.unpack(encode(rgb, Adaptive(1, tune="models")).to_bytes())
    first, _ = body.take(2)
    with pytest.raises(FormatError, match="needs a newer torchfractal"):
        decode(container.pack(header, bytes([first, more]) + body.rest()))


def test_the_setting_is_checked():
    with pytest.raises((TypeError, ValueError), match="fast_decode"):
        Adaptive(fast_decode="yes")
