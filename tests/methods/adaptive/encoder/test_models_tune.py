"""What only the tune for models does: a step for each image, masking by colour, and sharpening."""

from dataclasses import replace

import pytest
import torch
import torch.nn.functional as F
from torch.testing import assert_close

from tests.inside import symbols_of
from tests.pictures import photo
from torchfractal import decode, encode, psnr
from torchfractal.methods import Adaptive
from torchfractal.methods.adaptive.encoder import rates
from torchfractal.methods.adaptive.encoder.masking import masked_steps
from torchfractal.methods.adaptive.encoder.sharpening import box_blur, sharpened
from torchfractal.methods.adaptive.encoder.source import Source
from torchfractal.methods.adaptive.encoder.tunes import TUNES
from torchfractal.methods.adaptive.format.steps import PER_OCTAVE
from torchfractal.methods.adaptive.format.tools import Tools

MODELS = Adaptive(tune="models")


def calm_and_busy():
    calm = photo(64, 72)
    return torch.stack([calm, (calm + 40 * torch.randn(64, 72)).clamp(0, 255).byte()])


def step_of(image, method):
    return symbols_of(encode(image, method)).tree.heads[0].step


def source_of(planes, channels, residual=True):
    tools = Tools(channels, residual, True, weights=TUNES["models"].weights)
    return Source(planes, tools, TUNES["models"], planes.shape[1:], {}, None, None)


def test_a_busy_image_gets_a_larger_step():
    calm, busy = calm_and_busy()
    assert step_of(busy, MODELS) > step_of(calm, MODELS) + PER_OCTAVE // 4


@pytest.mark.parametrize("tune", ["psnr", "perceptual"])
def test_other_tunes_give_every_image_the_step_of_its_quality(tune):
    method = Adaptive(1, tune=tune)
    assert {step_of(image, method) for image in calm_and_busy()} == {method.step(None)}


def test_an_image_keeps_its_file_in_a_batch_with_other_steps():
    images = calm_and_busy()
    assert list(encode(images, MODELS)) == [encode(image, MODELS) for image in images]


def test_the_survey_reckons_with_the_step_of_its_image():
    for image in calm_and_busy():
        encoder = MODELS.encoder(image[None].float(), [None])
        own = encoder.survey().at(MODELS.step(75))
        (factor,), encoder.step_factors = encoder.step_factors, [1.0]
        moved = encoder.survey().at(step_of(image, MODELS))
        assert abs(factor - 1) > 0.1
        assert own[:2] == pytest.approx(moved[:2], rel=0.01)


def test_busy_colour_raises_only_the_steps_of_chroma():
    images = torch.full((2, 3, 32, 32), 128.0)
    images[1] += torch.tensor([1, 0, -1])[:, None, None] * torch.randint(-30, 31, (32, 32))  # of even luma
    masking = TUNES["models"].masking._replace(colour=0.14, colour_saliency=0)
    grey, coloured = masked_steps(images, masking, (32, 32), [32, 4]).blocks[4].chunk(2)
    assert torch.equal(coloured[0], grey[0]) and (coloured[1:] > 1.3 * grey[1:]).all()


@pytest.mark.parametrize(("shade", "planes"), [((60, 60, 60), 1), ((60, 0, -60), 3)], ids=["grey", "colour"])
def test_steps_are_finer_around_an_object(shade, planes):
    images = torch.tensor([116.0, 140.0]).repeat(1, 3, 64, 128)  # stripes, or steps would be at their finest
    images[0, :, 16:48, 16:48] += torch.tensor(shade)[:, None, None]
    steps = masked_steps(images, TUNES["models"].masking, (64, 256), [32, 4]).blocks[4]
    beside, afar = steps[:, 8, 15], steps[:, 8, 60]
    assert (beside[:planes] < 0.85 * afar[:planes]).all() and torch.equal(beside[planes:], afar[planes:])


@pytest.mark.parametrize("side", [3, 7])
def test_a_box_blur_is_the_mean_of_each_box(side):
    planes = torch.rand(2, 4, 9)
    assert_close(box_blur(planes, side), F.avg_pool2d(F.pad(planes, (side // 2,) * 4, "replicate"), side, 1))


@pytest.mark.parametrize(("channels", "colours"), [(1, 1), (2, 1), (3, 3), (5, 3)])
def test_sharpening_adds_contrast_of_under_half_a_step_to_colours_alone(channels, colours):
    source = source_of(20 * torch.randn(2 * channels, 16, 16), channels)
    added = (sharpened(source).planes - source.planes).unflatten(0, (2, channels))
    assert ((added.flatten(0, 1) * source.planes).sum((1, 2)).view(2, -1)[:, :colours] > 0).all()
    assert added.abs().max() < 0.5 and not added[:, colours:].any()
    assert sharpened(plain := replace(source, tune=TUNES["perceptual"])) is plain


def test_sharpening_puts_no_ceiling_on_psnr(rgb):
    image = (rgb + torch.rand(rgb.shape)) / 256  # between levels, so that no lossless file can stand in
    code = encode(image, MODELS, psnr=55)
    assert symbols_of(code).tree and psnr(image, decode(code, dtype=torch.float32)) >= 55


def test_the_tune_has_its_own_rates_unless_the_coder_is_pure():
    planes = torch.zeros(1, 8, 8)
    assert source_of(planes, 1).rates.tables == "models" and "models/split" in rates.shipped()
    assert source_of(planes, 1, residual=False).rates.tables == "pure"
