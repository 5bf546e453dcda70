"""The default coder's PSNR and size, without running it."""

import io

import pytest
import torch
from PIL import Image

from experiments.accelerator import accelerator
from tests.pictures import photo, portrait, screenshot
from torchfractal import decode, encode, fit_predictor, load_model, meets_psnr, predict_psnr, psnr, save_model
from torchfractal.images.picture import Picture
from torchfractal.io.pillow import to_pil
from torchfractal.methods import Adaptive
from torchfractal.methods.adaptive.encoder import survey
from torchfractal.methods.adaptive.encoder.encoder import Encoder
from torchfractal.nn import PSNRPredictor

FAST = Adaptive(effort=1)
PORTRAIT = portrait()
KINDS = {
    "colour": PORTRAIT,
    "grey": PORTRAIT[1:2],
    "opaque": torch.cat([PORTRAIT, torch.full_like(PORTRAIT[:1], 255)]),
    "12-bit": (PORTRAIT[1:2].int() * 16).to(torch.uint16),
    "with a profile": Picture(
        PORTRAIT,
        torch.randint(256, (3000,), generator=torch.Generator().manual_seed(0)).byte().numpy().tobytes(),
    ),
}


def assert_close(found, image, code):
    """Within about two standard deviations, which for so small an image are large."""
    pixels = image.pixels if isinstance(image, Picture) else image
    assert (found.estimator, found.fraction) == ("learned", 0)
    assert found.psnr == pytest.approx(psnr(pixels, decode(code)), abs=0.7)
    assert found.bpp == pytest.approx(code.bpp, rel=0.12)


@pytest.mark.parametrize("quality", [20, 55, 90])
@pytest.mark.parametrize("method", [Adaptive(), FAST, Adaptive(tune="perceptual")], ids=repr)
def test_psnr_and_size_come_without_coding(method, quality, monkeypatch):
    code = encode(PORTRAIT, method, quality=quality)
    monkeypatch.delattr(Encoder, "at")
    assert_close(predict_psnr(PORTRAIT, method, quality=quality), PORTRAIT, code)


@pytest.mark.parametrize("image", KINDS.values(), ids=KINDS)
def test_kinds_of_image(image):
    assert_close(predict_psnr(image), image, encode(image))


def test_the_acer_is_predicted_too():
    assert predict_psnr(PORTRAIT).acer == pytest.approx(
        predict_psnr(PORTRAIT, estimator="full").acer, rel=0.15
    )


@pytest.mark.parametrize(
    "image",
    [
        screenshot(64, 96),
        photo(9, 200),
        photo(64, 64, channels=4),
        torch.zeros(3, 64, 64),
        torch.rand(1, 64, 64, generator=torch.Generator().manual_seed(0)) / 50,
    ],
    ids=["graphics", "tiny", "alpha", "flat", "faint noise"],
)
@pytest.mark.parametrize("estimator", [None, "learned"])
def test_content_unlike_the_fit_is_coded(image, estimator):
    found = predict_psnr(image, estimator=estimator)
    code = encode(image)
    assert (found.estimator, found.fraction, found.bpp) == ("full", 1, code.bpp)
    assert found.measured
    assert found.interval[0] <= psnr(image, decode(code)) <= found.interval[1]


def test_a_result_says_whether_full_was_measured_or_estimated():
    image = photo(9, 200)
    fallen_back, asked = predict_psnr(image), predict_psnr(image, estimator="full")
    assert fallen_back.estimator == asked.estimator == "full"
    assert (fallen_back.measured, asked.measured) == (True, False)
    assert fallen_back.psnr == pytest.approx(psnr(image, decode(encode(image))), abs=1e-6) != asked.psnr
    assert not any(
        predict_psnr(x, method).measured
        for x in (PORTRAIT[:, :64], 0 * image)
        for method in ("jacquin", "quadtree")
    )
    assert not predict_psnr(PORTRAIT).measured


@pytest.mark.parametrize("jpeg_quality", [60, 90])
def test_a_former_jpeg_lies_in_its_interval(jpeg_quality):
    to_pil(PORTRAIT).save(file := io.BytesIO(), "JPEG", quality=jpeg_quality)
    image = Image.open(file)
    found, code = predict_psnr(image), encode(image)
    assert found.interval[0] <= psnr(image, decode(code)) <= found.interval[1]
    assert found.bpp == pytest.approx(code.bpp, rel=0.12)


def test_the_collage_error_holds_beside_exact_cells():
    image = screenshot(96, 160)
    real = psnr(image, decode(encode(image, quality=40)))
    assert predict_psnr(image, estimator="full", quality=40).psnr == pytest.approx(real, abs=0.7)


def test_a_large_image_is_sampled(monkeypatch):
    image = PORTRAIT.repeat(1, 2, 2).roll((7, 13), (1, 2))
    image[:, 200:] = image[:, 200:].flip(2)
    whole = predict_psnr(image)
    monkeypatch.setattr(survey, "_MOST_SAMPLES", image.numel() // 2)
    half = predict_psnr(image)
    assert half != whole and half.estimator == "learned"
    assert (half.psnr, half.bpp) == (pytest.approx(whole.psnr, abs=0.3), pytest.approx(whole.bpp, rel=0.08))


def test_only_a_close_call_is_coded():
    found = predict_psnr(PORTRAIT)
    met, close, missed = (meets_psnr(PORTRAIT, found.psnr + more) for more in (-2, 0, 2))
    assert (bool(met), bool(missed)) == (True, False)
    assert (met.fraction, close.fraction, missed.fraction) == (0, 1, 0)


@pytest.mark.slow
@pytest.mark.parametrize("tune", ["psnr", "perceptual"])
def test_on_a_simulated_accelerator(tune):
    with accelerator() as device:
        found = predict_psnr(PORTRAIT.to(device), Adaptive(tune=tune))
    expected = predict_psnr(PORTRAIT, Adaptive(tune=tune))
    assert (found.psnr, found.bpp) == pytest.approx((expected.psnr, expected.bpp), rel=1e-4)


def test_a_fit_suits_its_images_and_is_stored():
    images, other = [photo(96, 96, seed=seed) for seed in range(10)], photo(96, 96, seed=10)
    fit, real = fit_predictor(images, FAST, quality=60), encode(other, FAST, quality=60)
    assert "learned: mean deviation" in str(fit)
    found, shipped = (predict_psnr(other, FAST, quality=60, predictor=model) for model in (fit.model, None))
    assert found.estimator == "learned" and found != shipped
    assert found.psnr == pytest.approx(psnr(other, decode(real)), abs=0.2)
    save_model(fit.model, file := io.BytesIO())
    copy = PSNRPredictor()
    copy.load_state_dict(fit.model.state_dict())
    for stored in (load_model(io.BytesIO(file.getvalue())), copy):
        assert predict_psnr(other, FAST, quality=60, predictor=stored) == found
    copy.load_state_dict(PSNRPredictor().state_dict())
    assert copy.learned is None


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"method": "jacquin"}, "applies to the adaptive method"),
        ({"method": Adaptive(residual=False)}, "with its residual"),
        ({"predictor": PSNRPredictor()}, "only the line in ACER"),
    ],
)
def test_mistakes_are_explained(arguments, message):
    with pytest.raises(ValueError, match=message):
        predict_psnr(PORTRAIT, estimator="learned", **arguments)
