import math
import warnings

import pytest
import torch

from experiments.accelerator import accelerator
from tests.pictures import photo
from torchfractal import decode, encode, psnr
from torchfractal.methods import BY_NAME, Adaptive, Jacquin, grid
from torchfractal.models.predictor import PSNRPredictor
from torchfractal.models.quantizers import LinearQuantizer, MeanScaleQuantizer, RotatedQuantizer
from torchfractal.prediction import acer, meets_psnr, observe, predict_psnr, settings_key

LARGE = photo(157, 203)
ESTIMATORS = "full", "llpace", "sample", "two-pass"


@pytest.mark.parametrize("name", BY_NAME)
def test_every_method_is_predicted_without_a_warning(name):
    image = photo(70, 93)
    code = encode(image, name)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        full = predict_psnr(image, name, "full")
    real = psnr(image, decode(code))
    assert full.psnr == pytest.approx(real, abs=0.7)
    assert (full.acer, full.bpp) == pytest.approx((acer(image, code), code.bpp))
    assert observe(image, name) == pytest.approx((full.acer, real))


@pytest.mark.parametrize("quantizer", [None, MeanScaleQuantizer(1, 2, 1.0, 0.5), LinearQuantizer(2, 2)])
@torch.no_grad()
def test_block_errors_sum_to_the_acer_and_keep_under_their_ceilings(quantizer):
    image, method = photo(37, 50), Jacquin(4, 3, quantizer=quantizer)
    search = method.block_search(image.float())
    order = torch.randperm(len(search.ceilings))
    errors = search.errors(order)
    assert (errors <= search.ceilings[order] * 1.001 + 0.01).all()
    assert errors.sum() / image.numel() == pytest.approx(acer(image, encode(image, method)), rel=1e-4)


@pytest.mark.parametrize(("estimator", "most"), [("llpace", 0.95), ("sample", 0.1)])
def test_estimators_skip_the_work_that_they_report(estimator, most, monkeypatch):
    full, search, searched = predict_psnr(LARGE, "jacquin", "full"), grid.search, []

    def counting(ranges, *rest):
        searched.append(ranges.shape[:2].numel())
        return search(ranges, *rest)

    monkeypatch.setattr(grid, "search", counting)
    found = predict_psnr(LARGE, "jacquin", estimator)
    assert found.fraction == sum(searched) / (3 * 20 * 26) <= most
    assert found.psnr == pytest.approx(full.psnr, abs=0.25)
    assert found.interval[0] < full.psnr < found.interval[1]
    assert found == predict_psnr(LARGE, "jacquin", estimator)


def test_a_sure_miss_stops_early():
    whole = predict_psnr(LARGE, "jacquin", "llpace")
    met, near, far = (meets_psnr(LARGE, whole.psnr + more, "jacquin") for more in (-1, 1, 15))
    assert (bool(met), bool(near), bool(far)) == (True, False, False)
    assert met.psnr == pytest.approx(whole.psnr, abs=0.03)
    assert far.psnr is None
    assert far.fraction < 0.05 < near.fraction < met.fraction


@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize("level", [0, 100, 128])
@pytest.mark.parametrize("side", [1, 128])
def test_flat_and_tiny_images(estimator, level, side):
    image = torch.full((side, side), level, dtype=torch.uint8)
    found = predict_psnr(image, "jacquin", estimator)
    assert 45 < found.psnr < math.inf
    assert found.interval[0] <= psnr(image, decode(encode(image, "jacquin"))) <= found.interval[1]
    assert meets_psnr(image, 45, "jacquin")


def test_sixteen_bits_are_measured_against_their_own_white():
    image = (LARGE[:1].int() * 16).to(torch.uint16)
    code = encode(image, "jacquin")
    real, found = psnr(image, decode(code)), predict_psnr(image, "jacquin", "full")
    assert found.psnr == pytest.approx(real, abs=0.5)
    assert acer(image, code) == pytest.approx(found.acer)
    assert observe(image, "jacquin")[1] < real - 24
    assert meets_psnr(image, real - 1, "jacquin") and not meets_psnr(image, real + 1, "jacquin")


@pytest.mark.slow
@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_on_a_simulated_accelerator(estimator, rgb):
    with accelerator() as device:
        found = predict_psnr(rgb.to(device), "jacquin", estimator)
    assert found.psnr == pytest.approx(predict_psnr(rgb, "jacquin", estimator).psnr)


def test_other_settings_warn(rgb):
    with pytest.warns(UserWarning, match=r"fitted for jacquin\(block=4, step=8\)") as caught:
        predict_psnr(rgb, Jacquin(4, 6))
    assert caught[0].filename == __file__
    fitted = PSNRPredictor()
    fitted.fitted_for = settings_key(Adaptive(), 30)
    with pytest.warns(UserWarning, match="quality=30"):
        predict_psnr(rgb, predictor=fitted)


def test_keys_follow_values():
    assert settings_key(Jacquin(quantizer=MeanScaleQuantizer())) == settings_key("jacquin")
    assert settings_key(None, 75) == settings_key(Adaptive())
    assert len({settings_key(Jacquin(quantizer=RotatedQuantizer(3, 3, angle=a))) for a in (0, 0.01)}) == 2


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x: predict_psnr(x, None, "sample"), "cannot apply to the adaptive"),
        (lambda x: predict_psnr(x, "jacquin", "guess"), "unknown estimator"),
        (lambda x: predict_psnr(x, "jacquin", quality=50), "adaptive method only"),
        (lambda x: predict_psnr([x, x]), "one image"),
        (lambda x: predict_psnr(x, predictor=PSNRPredictor(48, 1)), "negative beta2"),
        (lambda x: meets_psnr(x, math.nan), "psnr must be"),
        (lambda x: acer(x[:1], encode(x, "jacquin")), "another image"),
    ],
)
def test_mistakes_are_explained(call, message, rgb):
    with pytest.raises(ValueError, match=message):
        call(rgb)
