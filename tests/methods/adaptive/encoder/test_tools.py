"""What each coding tool of version 2 is for."""

import io
import math

import pytest
import torch
from PIL import Image

from experiments.similarity import ms_ssim
from tests.inside import symbols_of
from tests.pictures import photo, portrait
from torchfractal import decode, encode, nn, psnr
from torchfractal.io.pillow import to_pil
from torchfractal.methods import Adaptive
from torchfractal.methods.adaptive.encoder import filtering, trees
from torchfractal.methods.adaptive.format import residuals, synthesis
from torchfractal.methods.adaptive.format.limits import BASES, LUMA, SYMMETRIES
from torchfractal.ops.dct import dct
from torchfractal.transforms import FractalCompression

PERCEPTUAL = Adaptive(tune="perceptual")


def tiers(code):
    return symbols_of(code).tree.tiers


def two_tints():
    """Detail whose colour follows its brightness, but differently in each half."""
    grey = photo(128, 128, channels=1).float() + 6 * torch.randn(128, 128)
    tints = torch.tensor([[1, 0.3], [0.5, 0.7], [0.2, 1]]).repeat_interleave(64, 1)[:, None]
    return (grey * tints).round().clamp(0, 255).to(torch.uint8)


def test_chroma_takes_luma_as_its_domain():
    image = two_tints()
    code, without = (encode(image, Adaptive(fractal=on), psnr=38) for on in (True, False))
    assert sum((tier.domain[1:] == LUMA).sum() * tier.size**2 for tier in tiers(code)) > 128 * 128
    assert code.bpp < 0.8 * without.bpp


@pytest.mark.parametrize(
    "method",
    [Adaptive(), Adaptive(1), PERCEPTUAL, Adaptive(residual=False), Adaptive(fractal=False)],
    ids=repr,
)
def test_grey_detail_stays_grey(method):
    image = torch.cat(
        [
            two_tints()[:, :, :64].repeat(1, 1, 2),
            (photo(128, 128, 1) + torch.randint(60, (128, 128))).byte().expand(3, -1, -1),
        ],
        1,
    )
    grey = decode(encode(image / 256, method))[:, 160:].int()
    assert (grey.amax(0) - grey.amin(0)).max() <= 4


def test_an_image_too_large_to_code_at_once_gives_the_same_file(monkeypatch):
    images = [photo(70, 90, channels=5, seed=seed) for seed in range(2)]
    expected = encode(images, PERCEPTUAL)
    monkeypatch.setattr(trees, "_PLANE_SAMPLES", 1)
    assert encode(images, PERCEPTUAL) == expected


@pytest.mark.parametrize("size", [4, 8, 16, 64])
def test_secondary_transforms_are_orthonormal_and_follow_the_symmetries(size):
    count, side = 1 + BASES * SYMMETRIES, min(size, 32)
    block, numbers = torch.randn(1, size, size), torch.arange(count)
    spectra = dct(block, side).expand(count, -1, -1)
    outputs = residuals.transformed(spectra, size, numbers)
    torch.testing.assert_close(residuals.transformed(outputs, size, numbers, inverse=True), spectra)
    torch.testing.assert_close(outputs.norm(dim=(1, 2)), spectra.norm(dim=(1, 2)))
    lowest = residuals.places(size, block.device)[0]
    for symmetry, turned in enumerate(
        [block, block.flip(2), block.flip(1), block.flip(1, 2), block.mT, block.flip(2).mT]
    ):
        expected = residuals.transformed(dct(turned, side), size, numbers[1:2])
        torch.testing.assert_close(outputs[1 + symmetry].flatten()[lowest], expected.flatten()[lowest])


def test_perceptual_files_give_up_psnr_for_structure():
    image = photo(192, 192)
    image[:, :96] = (image[:, :96] + 25 * torch.randn(96, 192)).clamp(0, 255).byte()
    plain, tuned = (decode(encode(image, method, bpp=1)) for method in (Adaptive(), PERCEPTUAL))
    assert ms_ssim(image, tuned) > ms_ssim(image, plain) + 0.2 and psnr(image, tuned) < psnr(image, plain)


def test_perceptual_chroma_leaves_brightness_alone():
    tree = symbols_of(encode(two_tints(), PERCEPTUAL)).tree
    basis = synthesis.colour_of(tree.heads, tree.tools, torch.device("cpu")).basis[0]
    assert (torch.tensor([9.0, 20, 3]) @ basis)[1:].abs().max() < 1e-5


def test_allowing_for_the_filter_lowers_the_error(monkeypatch):
    image, scores = portrait(), []
    for reliance in (filtering._RELIANCE, 0):
        monkeypatch.setattr(filtering, "_RELIANCE", reliance)
        code = encode(image, quality=40)
        scores.append(psnr(image, decode(code)) - 7 * math.log(code.bpp))  # the slope of this image's curve
    assert scores[0] > scores[1] + 0.02


def test_busy_places_get_larger_steps():
    image = photo(128, 128, channels=1)
    image[:, :64] = (image[:, :64] + 30 * torch.randn(64, 128)).clamp(0, 255).byte()
    halves = [
        [
            tier.step_scale.chunk(2, 1)[half][tier.last.chunk(2, 1)[half] > 0]
            for tier in tiers(encode(image, PERCEPTUAL))
        ]
        for half in (0, 1)
    ]
    busy, calm = (torch.cat(scales).float().mean() for scales in halves)
    assert busy > calm + 1


@pytest.mark.parametrize("tune", ["perceptual", "models"])
def test_everything_takes_the_tune(rgb, tune):
    method = Adaptive(tune=tune)
    code = encode(rgb, method, quality=60)
    assert code.method == method != Adaptive() and code != encode(rgb, quality=60)
    assert torch.equal(FractalCompression(60, method)(rgb), decode(code))
    assert nn.FractalCodec(method, quality=60)(rgb[None] / 255).bpp.item() == pytest.approx(code.bpp)
    to_pil(rgb).save(file := io.BytesIO(), "FRAC", quality=60, tune=tune)
    assert file.getvalue() == code.to_bytes() and Image.open(file).size == (48, 40)
    assert 0.97 * 1.5 <= encode(rgb, method, bpp=1.5).bpp <= 1.5
    assert math.isclose(psnr(rgb, decode(encode(rgb, method, psnr=36))), 36.1, abs_tol=0.1)
    with pytest.raises(ValueError, match="choose from 'psnr', 'perceptual', 'models'"):
        Adaptive(tune="ssim")


def test_the_tune_for_models_has_no_filter_at_any_effort(rgb):
    for effort in (1, 5, 9):
        code = encode(rgb, effort=effort, tune="models")
        assert symbols_of(code).tree.heads[0].strength == (0, 0)


@pytest.mark.parametrize("channels", [2, 4])
def test_the_perceptual_tune_keeps_hard_edges_in_alpha(channels):
    image = photo(64, 128, channels)
    image[-1] = 0
    image[-1, 5:-9, 7:-11] = 255
    decoded = decode(encode(image, Adaptive(tune="perceptual")))
    assert (decoded[-1].int() - image[-1]).abs().max() <= 1
