from statistics import fmean

import pytest
import torch
from PIL import Image

from tests.pictures import photo
from torchfractal import decode, encode, psnr, quantizer_usage
from torchfractal.fitting import quantizer as fitting
from torchfractal.fitting.cloud import Cloud
from torchfractal.fitting.lattices import flat_gaps
from torchfractal.fitting.quantizer import fit_quantizer
from torchfractal.fitting.sources import ImageSource
from torchfractal.methods import Adaptive, Jacquin
from torchfractal.models.quantizers import LinearQuantizer, RotatedQuantizer
from torchfractal.ops import domain_blocks, range_blocks, search

PHOTOS = [photo(48, 48, channels=1, seed=seed) for seed in range(10)]


def unrotated():
    return Jacquin(step=4, quantizer=RotatedQuantizer(2, 2, angle=0.0))


@pytest.fixture(scope="module")
def fit(device):
    return fit_quantizer(PHOTOS, unrotated(), epochs=2, device=device)


@pytest.mark.slow
def test_the_rotation_is_found(fit):
    assert 0.6 < 128 * fit.model.angle.item() < 1.4
    assert fit.psnr_after > fit.psnr_before + 1


def test_fitting_closes_the_gaps_between_flat_greys(device):
    start = RotatedQuantizer(3, 3, 0.7, 188, 0.0062)
    fit = fit_quantizer(PHOTOS[:6], Jacquin(quantizer=start), epochs=1, device=device)
    assert flat_gaps(fit.model).max() <= 2 < 10 < flat_gaps(start).max()


def test_a_fit_that_scores_below_its_start_is_dropped(monkeypatch, device):
    monkeypatch.setattr(fitting, "_refine", lambda start, *_: start.method.rounding.log_extent.data.add_(2))
    method = Jacquin(quantizer=RotatedQuantizer(3, 3))
    with pytest.warns(UserWarning, match="kept the given quantizer"):
        fit = fit_quantizer(PHOTOS[:3], method, device=device)
    assert fit.model.to_bytes() == method.quantizer.to_bytes() and fit.model is not method.quantizer
    ((_, held),) = ImageSource(PHOTOS[:3]).held_out()
    code = encode(held.pixels, method, device=device)
    assert fit.psnr_after == fit.psnr_before == psnr(held.pixels, decode(code))
    assert fit.usage.levels == quantizer_usage(code).levels


@pytest.mark.slow
def test_scores_come_from_files_of_the_held_out_images(fit, device):
    held = [picture.pixels for _, picture in ImageSource(PHOTOS).held_out()]
    for method, score in (unrotated(), fit.psnr_before), (Jacquin(8, 4, 8, fit.model), fit.psnr_after):
        decoded = [decode(encode(x, method, device=device).to_bytes(), device=device) for x in held]
        assert fmean(map(psnr, held, decoded)) == pytest.approx(score)
    assert 1 < 2**fit.usage.entropy <= fit.usage.levels <= 16


@pytest.mark.slow
def test_fitting_is_seeded_and_leaves_the_method_alone(fit, device):
    method = unrotated()
    with torch.inference_mode():
        again = fit_quantizer(PHOTOS, method, epochs=2, device=device)
    if device.type == "cpu":
        assert again.model.to_bytes() == fit.model.to_bytes()
    else:  # A GPU's backward pass adds in no fixed order.
        assert again.psnr_after == pytest.approx(fit.psnr_after, abs=0.5)
    assert method == unrotated()
    assert all(parameter.grad is None for parameter in method.quantizer.parameters())


def test_flat_tiny_colour_and_deep_images(device):
    flat = torch.zeros(1, 20, 20, dtype=torch.uint8)
    images = [flat, photo(5, 70), photo(33, 21) / 255, (photo().int() * 16).to(torch.uint16), PHOTOS[0]]
    fit = fit_quantizer(images, Jacquin(2, 8, quantizer=LinearQuantizer(3, 3)), epochs=1, device=device)
    assert all(parameter.isfinite().all() for parameter in fit.model.parameters())
    assert 0 < fit.psnr_after <= 100


def test_plot(fit, tmp_path):
    fit.plot(tmp_path / "cloud.png")
    with Image.open(tmp_path / "cloud.png") as image:
        assert (0xD5, 0x5E, 0) in {colour for _, colour in image.convert("RGB").getcolors(1 << 20)}


def test_a_cloud_knows_the_error_of_its_quantized_matches(device):
    plane, quantizer = PHOTOS[0].float().to(device), RotatedQuantizer(3, 3).to(device)
    cloud = Cloud.of(plane, Jacquin(step=4), quantizer)
    matches = search(
        range_blocks(plane, 8).flatten(0, 2), domain_blocks(plane, 8, 4).flatten(0, 2), 8, quantizer
    )
    errors = cloud.errors(*quantizer(cloud.scale, cloud.offset))
    torch.testing.assert_close(64 * errors, matches.error, rtol=1e-3, atol=0.1)


def test_what_cannot_be_fitted():
    with pytest.raises(ValueError, match="MeanScaleQuantizer has no parameters"):
        fit_quantizer(PHOTOS, Jacquin())
    with pytest.raises(TypeError, match="Jacquin"):
        fit_quantizer(PHOTOS, Adaptive())
    with pytest.raises(ValueError, match="epochs"):
        fit_quantizer(PHOTOS, unrotated(), epochs=0)
