import pytest
import torch
from PIL import Image
from torch.utils.data import DataLoader

from tests.pictures import photo
from torchfractal.fitting import fit_predictor
from torchfractal.methods import Adaptive, Jacquin
from torchfractal.prediction import settings_key

IMAGES = [photo(32, 32, channels=1, seed=seed) // (1 + seed % 4) for seed in range(10)]


def test_the_fit_predicts_held_out_images(tmp_path, device):
    fit = fit_predictor(IMAGES, "jacquin", device=device)
    assert (len(fit.training.acer), len(fit.held_out.acer)) == (8, 2)
    deviations = (fit.model(fit.held_out.acer).detach() - fit.held_out.psnr).abs()
    assert fit.mean_deviation == pytest.approx(float(deviations.mean()))
    assert fit.mean_deviation < 1 < fit.training.psnr.std()
    assert fit.within_half_db == (deviations <= 0.5).sum() / 2
    assert fit.model.fitted_for == settings_key(Jacquin())
    fit.plot(tmp_path / "fit.png")
    with Image.open(tmp_path / "fit.png") as plot:
        assert plot.format == "PNG"


def test_the_order_of_arrival_changes_nothing(device):
    first, second = (
        fit_predictor(DataLoader(images, batch_size=2), Adaptive(effort=1), device=device)
        for images in (IMAGES[:5], IMAGES[4::-1])
    )
    assert first.training.psnr.equal(second.training.psnr)
    assert first.model.beta1.equal(second.model.beta1)


def test_qualities_are_spread_unless_one_is_given(device):
    images = [photo(32, 32, channels=1, seed=seed).to(device) for seed in range(6)]
    spread, fixed = (fit_predictor(images, Adaptive(effort=1), quality=quality) for quality in (None, 50))
    assert spread.training.psnr.std() > 2 * fixed.training.psnr.std()


def test_flat_images_are_left_out(device):
    flat = [torch.zeros(1, side, 16, dtype=torch.uint8) for side in (16, 24, 32)]
    with pytest.warns(UserWarning, match="left out 1"):
        assert fit_predictor(IMAGES + flat[:1], "jacquin", device=device).mean_deviation < 1
    with pytest.raises(ValueError, match="add images with detail"):
        fit_predictor(flat, "jacquin", device=device)


def test_quality_is_for_the_adaptive_method():
    with pytest.raises(ValueError, match="adaptive"):
        fit_predictor(IMAGES, "jacquin", quality=50)


def test_two_training_images_are_too_few():
    with pytest.raises(ValueError, match="add images, or hold fewer out"):
        fit_predictor(IMAGES[:3], "jacquin")
